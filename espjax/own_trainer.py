"""A run's folds, leak check and scoring for a model that is trained elsewhere. Needs no JAX."""

import dataclasses
import os
from collections.abc import Iterator, Sequence, Sized
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float32
from numpy.typing import ArrayLike

from espjax.config import base_config
from espjax.config.loading import apply_changes, flatten
from espjax.config.settings import Settings, settings_of
from espjax.core.cohort import UNLABELLED, Skipped
from espjax.errors import InputError
from espjax.evaluation.alarms import above_usual_risk, alarm_rule, raise_alarms
from espjax.evaluation.controls import Design
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from espjax.files import atomic
from espjax.protocol import leaks
from espjax.protocol.folds import TooLittleDataError, inside
from espjax.protocol.plan import Plan, make_plans
from espjax.protocol.readings import count_columns
from espjax.report import write_report
from espjax.run_folder.weaknesses import of_settings
from espjax.sources.common.findings import log_notices
from espjax.sources.registry import load_cohort

_ONLY_FOR_RUNS = ("store", "beam_runner", "clip_score", "alarms.budget")


class Windows:
    """Some rows of a plan's grid. Their labels and times are at hand; `read` reads their signal."""

    def __init__(self, plan: Plan, rows: np.ndarray, has_signal: np.ndarray) -> None:
        self._plan, self._rows, self._has_signal = plan, rows, has_signal
        self.has_signal = has_signal.copy()  # A user's `&=` on it must not choose what is scored.
        table = Predictions.of_windows(plan, plan.grid[rows])
        self.subject, self.session, self.recording = table.subject, table.session, table.recording
        self.start, self.duration, self.label = table.start, table.duration, table.label
        self.channels, self.rate = plan.layout.channels, plan.layout.rate

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: Any) -> "Windows":
        return Windows(self._plan, *np.atleast_1d(self._rows[rows], self._has_signal[rows]))

    def batches(self, size: int = 256) -> Iterator["Windows"]:
        if size < 1:
            raise InputError(f"batches: the size is {size}. It must be at least 1.")
        return (self[first : first + size] for first in range(0, len(self), size))

    def read(self) -> Float32[np.ndarray, "window channel ..."]:
        """A window without signal is NaN throughout: zeros would pass for calm EEG."""
        if not len(self):
            return np.zeros((0, *self._plan.layout.shape), np.float32)
        reader, grid = self._plan.reader(), self._plan.grid[self._rows]
        values, has_signal, *_ = reader.read(grid.recording, grid.start)
        values[~(has_signal & self._has_signal)] = np.nan
        return values


class Fold(NamedTuple):
    holds_out: str
    train: Windows
    validation: Windows
    test: Windows


class Dataset:
    """Labelled windows in `folds` that have passed the leak check."""

    def __init__(self, settings: Settings) -> None:
        self._folds: list[Fold] = []
        self._plans: list[Plan] = []
        self._splits: list[str] = []
        self._skipped: list[Skipped] = []
        self._settings = settings
        for plan in make_plans(load_cohort(settings), settings):
            self._skipped += plan.cohort.skipped
            try:
                self._split(plan)
            except TooLittleDataError as error:
                self._skipped.append(Skipped(str(plan.subject), str(error)))
        if not self.folds:
            raise InputError(self._skipped[-1].reason)
        log_notices(self._notices(), self._skipped, "the report")

    @property
    def folds(self) -> tuple[Fold, ...]:
        """They cannot be changed, since scoring only the good ones would flatter a model."""
        return tuple(self._folds)

    def score(
        self,
        probabilities: Sequence[ArrayLike],
        *,
        threshold: float | None = None,
        report: str | os.PathLike | None = None,
    ) -> dict[str, Any]:
        """Takes an array for each fold's test windows, and returns what metrics.json would hold."""
        if not isinstance(probabilities, Sized) or len(probabilities) != len(self.folds):
            raise InputError(
                f"score: there are {len(self.folds)} folds. "
                "Give a list with one array for each fold, in their order."
            )
        if threshold is not None and not 0 <= threshold <= 1:
            raise InputError(f"threshold: {threshold} is no probability. Give one from 0 to 1.")
        if report is not None:
            if (path := atomic.from_home(Path(report))).suffix.lower() not in (".html", ".htm"):
                raise InputError(f"{report}: the report is a web page. End its name in .html.")
            atomic.claim(path, "report")
        plan, split = self._plans[0], ", ".join(dict.fromkeys(self._splits))
        parts = [_scored(n, fold.test, probabilities[n]) for n, fold in enumerate(self.folds)]
        table = Predictions.concatenate(parts).sorted(plan.cohort.has_timeline)
        positive = table.probability >= (0.5 if threshold is None else threshold)
        rule, seizures, design = None, None, None
        marks: dict[str, Any] = {"simulated": plan.cohort.simulated, "leaky": split == "random"}
        protocol = self._settings.protocol
        marks["weaknesses"] = of_settings(protocol.shuffle_labels, protocol.drop_duplicates, None)
        table = dataclasses.replace(table, positive=positive)
        diaries = {key: diary for own in self._plans for key, diary in own.diaries().items()}
        if diaries and not (marks["leaky"] or protocol.shuffle_labels):
            if threshold is None:
                table = dataclasses.replace(table, positive=above_usual_risk(table))
            rule = alarm_rule(self._settings.alarms, plan.timing, plan.layout.seconds)
            table, design = raise_alarms(table, rule), Design(split, plan.subject is None, diaries)
            seizures = {key: diary.seizures for key, diary in diaries.items()}
        metrics = evaluate(table, seizures, plan.timing, design=design, rule=rule, **marks)
        metrics["skipped"] = [dataclasses.asdict(item) for item in dict.fromkeys(self._skipped)]
        metrics |= {"split": split, "alarm_rule": rule and str(rule), "notices": self._notices()}
        metrics["columns"] = count_columns(plan.cohort.tables)
        if report is not None:
            write_report(path, metrics, table, seizures, plan.timing, rule)
        return metrics

    def _split(self, plan: Plan) -> None:
        """Reads every window once, to find those without signal and those that are copies."""
        reader, grid = plan.reader(), plan.grid
        found: list[tuple[int, bool]] = []
        for piece in reader.pieces(grid.recording, grid.start, batch=1):
            for window, usable in zip(piece.microvolts, piece.has_signal, strict=True):
                signal, start = reader.signals[grid.recording[len(found)]], grid.start[len(found)]
                found.append((leaks.digest_of(signal, start, window), usable))
        self._skipped += plan.unreadable(reader)
        seen = np.array(found, [("digest", np.uint64), ("has_signal", bool)])
        labelled = np.flatnonzero(grid.label != UNLABELLED)  # The rows of `plan.windows`.
        digests = leaks.Digests(seen["digest"][labelled], seen["has_signal"][labelled])
        plan, folds = leaks.split_plan(plan, digests, self._settings)
        for fold in folds.folds:
            fitted = leaks.checked_rows(plan, fold, folds, digests, self._settings)
            test = np.flatnonzero(inside(plan.grid, fold.test, plan))
            parts = (labelled[fitted[0]], labelled[fitted[1]], test)
            windows = (Windows(plan, rows, seen["has_signal"][rows]) for rows in parts)
            self._folds.append(Fold(fold.holds_out, *windows))
        self._plans.append(plan)
        self._splits.append(folds.split)
        self._skipped += folds.skipped

    def _notices(self) -> list[str]:
        return list(dict.fromkeys(text for plan in self._plans for text in plan.cohort.notices))


def open_dataset(path: str | os.PathLike | None = None, **settings: Any) -> Dataset:
    """Reads, labels and splits a dataset, or the simulated cohort.

    Args:
        settings: Keys of a config's `data` and `protocol`, such as `window` and `horizon`.
    """
    config, changes = base_config(), {"data.path": None if path is None else os.fspath(path)}
    known = flatten(config.to_dict())
    keys = {key.partition(".")[2]: key for key in known if key.startswith(("data.", "protocol."))}
    keys |= {key: key for key in known if key.startswith(("seed", "simulated.", "alarms."))}
    for name, value in flatten(settings).items():
        if name not in keys or name in _ONLY_FOR_RUNS:
            raise InputError(
                f"open_dataset: there is no setting {name}. docs/reference/api.md lists them."
            )
        is_names = name in ("channels", "subjects", "without") and isinstance(value, list | tuple)
        changes[keys[name]] = ",".join(value) if is_names else value
    return Dataset(settings_of(apply_changes(config, changes)))


def _scored(fold: int, test: Windows, given: ArrayLike) -> Predictions:
    probability = np.asarray(given, np.float64)
    if probability.shape != (len(test),):
        raise InputError(
            f"Fold {fold}: the probabilities have shape {probability.shape}, not ({len(test)},). "
            "Give one for each test window: that of the preictal class, as predict_proba(x)[:, 1]."
        )
    # NaN is refused too: a model that may pass on hard windows would look better than it is.
    if (bad := np.flatnonzero(test._has_signal & ~((probability >= 0) & (probability <= 1)))).size:
        raise InputError(
            f"Fold {fold}: window {bad[0]} has the probability {probability[bad[0]]:g}. "
            "Give 0 to 1 for every window with signal: no logit, no percentage and no NaN."
        )
    table = Predictions.of_windows(test._plan, test._plan.grid[test._rows], fold)
    return table.scored(np.where(test._has_signal, probability, np.nan))
