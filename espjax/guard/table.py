"""Every window of a plan, with what reading it showed, and the folds that are cut from them."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, UInt64

from espjax.config.settings import Settings
from espjax.core.cohort import UNLABELLED, Skipped
from espjax.core.layout import Layout
from espjax.eeg.feature_signal import FeatureSignal
from espjax.eeg.signal import Signal
from espjax.evaluation.events import Seizures
from espjax.protocol import leaks
from espjax.protocol.folds import Folds
from espjax.protocol.leaks import Digests
from espjax.protocol.plan import Plan, read_as
from espjax.protocol.windows import Windows
from espjax.run_folder.weaknesses import of_settings

_SIGNATURE_BYTES = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class WindowTable:
    """The regular windows, labelled or not, and the overlapping ones, in order of time.

    Attributes:
        plan: With identical clips in one group, and shuffled labels if they were asked for.
        digests: Of every row. One that was not read has the digest 0, and is taken to have signal.
        checks_unlabelled: Whether the leak check covers unlabelled windows, so that they may be
            learnt from.
        inputs: A `datasets.inputs.Inputs`, where front ends can be run. It needs JAX.
    """

    settings: Settings
    plan: Plan
    folds: Folds
    digests: Digests
    checks_unlabelled: bool = False
    inputs: Any = None

    @functools.cached_property
    def windows(self) -> Windows:
        return all_windows(self.plan)

    @functools.cached_property
    def labelled(self) -> Bool[np.ndarray, " row"]:
        return self.windows.label != UNLABELLED

    @functools.cached_property
    def stored_row(self) -> Int[np.ndarray, " row"]:
        """Each row's place in `plan.windows`, or -1."""
        return np.where(self.labelled, np.cumsum(self.labelled) - 1, -1)

    @functools.cached_property
    def checked(self) -> Digests:
        """The digests that the leak check compares; the other rows count as having no signal."""
        digest, has_signal = self.digests.digest, self.digests.has_signal
        return Digests(digest, has_signal & (self.labelled | self.checks_unlabelled))

    @functools.cached_property
    def person(self) -> Int[np.ndarray, " row"]:
        return self.plan.subject_of_recording[self.windows.recording]

    @functools.cached_property
    def group(self) -> Int[np.ndarray, " row"]:
        """A test on later time groups by the seizures so far, which later EEG cannot change."""
        if self.folds.split != "chronological" or self.plan.revision < 3:
            return self.windows.group
        group, first = np.zeros(len(self.windows), np.int64), 0
        for person in np.unique(self.person):
            ends, own = self.plan.seizure_spans(person)[:, 1], self.person == person
            group[own] = first + np.searchsorted(ends, self.windows.time[own], side="right")
            first += len(ends) + 1
        return group

    @functools.cached_property
    def signatures(self) -> UInt64[np.ndarray, " recording"]:
        """Tells a recording in another run too, wherever it lies and however it is filtered."""
        sample = functools.cache(_sample_of)
        texts = (
            PurePath(placed.recording.name).name.encode(errors="replace")
            + (s.identity().encode() if isinstance(s, FeatureSignal) else sample(s.path))
            for placed in self.plan.recordings
            for s in [placed.recording.signal]
        )
        return np.array([int.from_bytes(hashlib.sha256(t).digest()[:8]) for t in texts], np.uint64)

    @property
    def weaknesses(self) -> list[str]:
        protocol, train = self.settings.protocol, self.settings.train
        return of_settings(protocol.shuffle_labels, protocol.drop_duplicates, train.init_from)

    def cautions(self) -> dict[str, Any]:
        """Returns what marks a result on these windows, as `evaluate` takes it."""
        simulated, leaky = self.plan.cohort.simulated, self.folds.leaky
        return {"simulated": simulated, "leaky": leaky, "weaknesses": self.weaknesses}

    def seizures(self) -> Seizures | None:
        """Returns None where held-out time cannot be scored as events."""
        if self.folds.leaky or self.settings.protocol.shuffle_labels:
            return None
        return {key: own.seizures for key, own in self.plan.histories().items()} or None

    def digests_as(self, layout: Layout) -> UInt64[np.ndarray, " row"]:
        """Returns the digests that the labelled windows have through the filter of `layout`."""
        if layout.full_band == self.plan.layout.full_band:
            return self.digests.digest
        return self._through_other_filter

    @functools.cached_property
    def _through_other_filter(self) -> UInt64[np.ndarray, " row"]:
        layout, digest = self.plan.layout, np.zeros(len(self.windows), np.uint64)
        other = read_as(self.plan, dataclasses.replace(layout, full_band=not layout.full_band))
        digest[self.labelled] = read_digests(other, self.plan.windows)[0].digest
        return digest


def split_windows(
    settings: Settings,
    plan: Plan,
    labelled: Digests | None = None,
    *,
    reads_unlabelled: bool = False,
    checks_unlabelled: bool = False,
    inputs: Any = None,
) -> tuple[WindowTable, list[Skipped]]:
    """Cuts the folds from the windows that have signal; also returns the unreadable files.

    Args:
        labelled: Of `plan.windows`, where a build has read them already.
    """
    windows = all_windows(plan)
    digest, has_signal = np.zeros(len(windows), np.uint64), np.ones(len(windows), bool)
    is_labelled = windows.label != UNLABELLED
    unread = np.where(is_labelled, labelled is None, reads_unlabelled or checks_unlabelled)
    found, unreadable = read_digests(plan, windows[unread])
    digest[unread], has_signal[unread] = found.digest, found.has_signal
    if labelled:
        digest[is_labelled], has_signal[is_labelled] = labelled.digest, labelled.has_signal
    own = Digests(digest[is_labelled], has_signal[is_labelled])
    plan, folds = leaks.split_plan(plan, own, settings)
    digests = Digests(digest, has_signal)
    return WindowTable(settings, plan, folds, digests, checks_unlabelled, inputs), unreadable


def seizures_of(tables: Iterable[WindowTable]) -> Seizures | None:
    return {key: own for table in tables for key, own in (table.seizures() or {}).items()} or None


def all_windows(plan: Plan) -> Windows:
    return Windows.join([plan.grid, plan.windows[plan.windows.overlapping]])


def read_digests(plan: Plan, windows: Windows) -> tuple[Digests, list[Skipped]]:
    reader = dataclasses.replace(plan.reader(), marks_channels=False)
    digest, has_signal, row = np.zeros(len(windows), np.uint64), np.zeros(len(windows), bool), 0
    for piece in reader.pieces(windows.recording, windows.start, batch=1):
        has_signal[row : row + len(piece.has_signal)] = piece.has_signal
        for window in piece.microvolts:
            signal: Signal = reader.signals[windows.recording[row]]
            digest[row] = leaks.digest_of(signal, windows.start[row], window)
            row += 1
    return Digests(digest, has_signal), plan.unreadable(reader)


def _sample_of(path: Path) -> bytes:
    """Returns a file's size, its beginning and its middle."""
    try:
        with path.open("rb") as file:
            head, size = file.read(_SIGNATURE_BYTES), file.seek(0, 2)
            file.seek(size // 2)
            return hashlib.sha256(b"%d" % size + head + file.read(_SIGNATURE_BYTES)).digest()
    except OSError:
        return str(path).encode(errors="replace")
