"""A run folder while a run works in it: its lock, its bucket, its hosts, and stale models."""

import contextlib
import dataclasses
import errno
import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from ml_collections import ConfigDict

from espjax.core.cohort import Cohort, Skipped
from espjax.datasets.computation import file_states
from espjax.eeg.signal import Signal
from espjax.errors import InputError
from espjax.features.front_end import FrontEnd
from espjax.files import atomic, buckets
from espjax.run_folder import model_folder, workdir
from espjax.run_folder.model_card import CARD_FILE, read_versioned, write_versioned
from espjax.run_folder.model_folder import Origin
from espjax.runtime import hosts

# The system's reasons for refusing a read that may well succeed later.
_PASSING = "EIO ESTALE ETIMEDOUT ENOTCONN ECONNABORTED EHOSTDOWN EAGAIN EBUSY EACCES EMFILE ENOMEM"
_PASSING_REASONS = [os.strerror(getattr(errno, n)) for n in _PASSING.split() if hasattr(errno, n)]
_log = logging.getLogger(__name__)


@dataclasses.dataclass
class RunFolder:
    """`config` has the earlier defaults of a run that an earlier espjax began."""

    path: Path
    config: ConfigDict
    _unread: list[str] = dataclasses.field(default_factory=list)
    _watched: list[tuple[Signal, list]] = dataclasses.field(default_factory=list)

    @property
    def is_finished(self) -> bool:
        return (self.path / "metrics.json").exists()

    @property
    def speaks(self) -> bool:
        """Whether this process is the one that tells the user what happens."""
        return hosts.is_first()

    def read_cohort(self, load: Callable[[], Cohort]) -> Cohort:
        """Reads the headers a second time if the system refused one, as network drives may."""
        if _failed_reads(cohort := load()):
            cohort = load()
        self._unread = _failed_reads(cohort)
        workdir.check_workdir(self.path, self.config, contest=cohort.contest is not None)
        return cohort

    def watch(self, signals: Iterable[Signal]) -> None:
        self._watched = [(signal, file_states([signal])) for signal in signals]

    def begin(
        self,
        models: Mapping[Path, Origin],
        baseline: Mapping[Path, Origin],
        unreadable: Iterable[Skipped],
        front_end: FrontEnd,
    ) -> None:
        """Refuses models of other data before anything is written, and then writes the config.

        Data that grew only because a read now succeeds is no reason to stop.
        """
        unread = sorted({*self._unread, *(item.path for item in unreadable)})
        stale = {folder: model_folder.why_stale(folder, own) for folder, own in models.items()}
        for folder in sorted(self.path.glob("folds/*")):
            if folder not in models and folder.name.isdecimal() and model_folder.is_begun(folder):
                stale[folder] = "on other data, which gave more folds than this run has now"
        stale = {folder: why for folder, why in stale.items() if why}
        if stale and not self._has_recovered(unread):
            folder, why = next(iter(stale.items()))
            again = "Try again once the files named above can be read. " * bool(unread)
            raise InputError(
                f"{folder}: was trained {why}. Nothing was changed. "
                f"{again}For a new run, choose another --workdir."
            )
        stale |= {folder: model_folder.why_stale(folder, own) for folder, own in baseline.items()}
        workdir.check_workdir(self.path, self.config)

        def prepare() -> None:
            self._note_budgets()
            if workdir.judges_otherwise(self.path, self.config):  # A kill must not leave them.
                for name in ("metrics.json", "report.html"):
                    (self.path / name).unlink(missing_ok=True)
            workdir.write_config(self.path, self.config, front_end)
            for folder in dict.fromkeys([*stale, *models]):
                _clear_if_stale(folder, stale.get(folder))
            workdir.write_unread(self.path, unread)
            buckets.push()

        hosts.on_first(prepare)
        if not hosts.is_first():
            buckets.fetch(self.path)

    def require_unchanged(self) -> None:
        for signal, then in self._watched:
            if file_states([signal]) != then:
                raise InputError(
                    f"{signal.path}: the file changed while the run was reading it, so no result "
                    "was written. Run the same command again once nothing writes to the data."
                )

    def write(self, results: Callable[[Path], object]) -> None:
        hosts.on_first(lambda: results(self.path))

    def _has_recovered(self, unread: list[str]) -> bool:
        """Whether a file that an earlier start had to do without has now been read."""
        try:
            earlier = json.loads((self.path / workdir.UNREAD_FILE).read_bytes())
            return bool(set(earlier) - set(unread))
        except (FileNotFoundError, ValueError, TypeError):
            return False

    def _note_budgets(self) -> None:
        """Earlier releases kept a threshold's budget only in the config, which may now change."""
        if not (self.path / workdir.CONFIG_FILE).exists():
            return
        if (budget := workdir.read_config(self.path).alarms.budget) is not None:
            for card in (
                *self.path.glob(f"f*/*/{CARD_FILE}"),
                *self.path.glob(f"baseline/*/*/{CARD_FILE}"),
            ):
                with contextlib.suppress(InputError):  # A damaged card's model is trained again.
                    if "budget" not in (fields := read_versioned(card)):
                        write_versioned(card, fields | {"budget": budget})


@contextlib.contextmanager
def opened(
    config: ConfigDict, place: str | os.PathLike | None, *, shared: bool
) -> Iterator[RunFolder]:
    """Yields the folder of `config`'s run, and refuses one that holds anything else.

    Args:
        shared: Whether other processes may train other folds of it meanwhile.
    """
    workdir.require_storable(config)
    alone = not shared and hosts.is_first()
    with buckets.working_in(place or workdir.default_workdir(config), alone=alone) as path:
        config = workdir.config_for(path, config)
        workdir.check_workdir(path, config)
        if shared and workdir.judges_otherwise(path, config):
            raise InputError(
                f"{path}: holds a run with other alarm settings, and one fold cannot be judged "
                "apart from the rest. Run the command without --fold, which trains nothing again."
            )
        try:
            with atomic.locked(path) if alone else contextlib.nullcontext():
                yield RunFolder(path, config)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"What is done is saved in {path}. Run the same command again to go on."
            ) from None


def _clear_if_stale(folder: Path, why: str | None) -> None:
    if why:
        _log.warning("%s was trained %s. Training it again.", folder, why)
    elif model_folder.is_unknown(folder):
        _log.warning("%s does not say what it was trained on. Training it again.", folder)
    else:
        return
    model_folder.clear(folder)


def _failed_reads(cohort: Cohort) -> list[str]:
    """Returns those reasons and notices that blame the system, and not a file's contents."""
    remarks = [*(f"{item.path}: {item.reason}" for item in cohort.skipped), *cohort.notices]
    return sorted({text for text in remarks if any(why in text for why in _PASSING_REASONS)})
