"""The table of windows, and how a subject's recordings are cut into it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from espjax.core import spans
from espjax.core.cohort import INTERICTAL, PREICTAL, Recording
from espjax.core.layout import Layout
from espjax.protocol.labels import Timeline

NO_SEIZURE = -1


@dataclasses.dataclass(frozen=True)
class PlacedRecording:
    """A recording with its place in a plan.

    Attributes:
        offset: Added to the session's clock, it gives the plan's axis. That axis
            holds all sessions and clips far apart, so that one set of spans can
            describe a fold.
    """

    subject: str
    session: str
    recording: Recording
    offset: float


@dataclasses.dataclass(frozen=True)
class Windows:
    """One row per window, in order of time.

    Attributes:
        recording: Index into the plan's recordings.
        start: First sample within the recording, at the layout's rate.
        time: Start in seconds on the plan's axis.
        seizure: Number in its session of the seizure that a preictal window precedes.
        group: The smallest unit that a fold holds out: a seizure with its share
            of the subject's other time, or a group of clips.
        overlapping: Cut between the regular windows, for training only.
    """

    recording: Int[np.ndarray, " row"]
    start: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    label: Int[np.ndarray, " row"]
    seizure: Int[np.ndarray, " row"]
    group: Int[np.ndarray, " row"]
    overlapping: Bool[np.ndarray, " row"]

    def __len__(self) -> int:
        return len(self.recording)

    def __getitem__(self, rows: Shaped[np.ndarray, " row"] | slice) -> Self:
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        joined = cls(
            **{name: np.concatenate([vars(t)[name] for t in tables]) for name in vars(tables[0])}
        )
        return joined[np.argsort(joined.time, kind="stable")]


class Located(NamedTuple):
    """Where some windows of `layout` lie.

    Attributes:
        key: A number for each of the plan's windows, or of the tiles that they are cut into.
        stored: The same among the labelled ones, which datasets hold; -1 for the others.
    """

    layout: Layout
    key: Int[np.ndarray, " window"]
    stored: Int[np.ndarray, " window"]
    recording: Int[np.ndarray, " window"]
    start: Int[np.ndarray, " window"]

    def at(self, places: Int[np.ndarray, " place"]) -> "Located":
        return Located(self.layout, *(column[places] for column in self[1:]))


def cut(
    index: int, placed: PlacedRecording, timeline: Timeline | None, layout: Layout, stride: int
) -> Windows:
    """Cuts a recording from its first sample on. Groups are left at 0."""
    recording = placed.recording
    starts = np.arange(0, recording.signal.length(layout.rate) - layout.samples + 1, stride)
    seconds = recording.start + layout.seconds_at(starts)
    seizure = np.full(len(starts), NO_SEIZURE if recording.seizure is None else recording.seizure)
    if timeline is None:
        label = np.full(len(starts), recording.label, dtype=np.int8)
    else:
        label = timeline.label(seconds, seconds + layout.seconds)
        if (label == PREICTAL).any():
            onsets = [labelled.seizure.onset for labelled in timeline.seizures]
            following = np.searchsorted(onsets, seconds + layout.seconds - spans.TOLERANCE)
            seizure = np.where(label == PREICTAL, following, NO_SEIZURE)
    return Windows(
        recording=np.full(len(starts), index),
        start=starts,
        time=placed.offset + seconds,
        label=label,
        seizure=seizure,
        group=np.zeros(len(starts), dtype=np.int64),
        overlapping=starts % layout.samples != 0,
    )


def groups_by_time(
    grid: Windows, seizures: Float[np.ndarray, "seizure 2"], shared: spans.Spans, parts: int
) -> Int[np.ndarray, " row"]:
    """Gives each of a subject's windows to one seizure, by the time at which it starts.

    So windows of any length fall into the same groups.

    Args:
        seizures: From the start of the preictal span to the seizure's end, on the plan's axis.
        shared: The time that is cut into `parts` consecutive, equal ones. All other time goes to
            the nearest seizure.
    """
    starts = grid.time + spans.TOLERANCE
    group = np.searchsorted((seizures[:-1, 1] + seizures[1:, 0]) / 2, starts)
    rows = spans.contains(shared, starts, starts + 2 * spans.TOLERANCE)
    group[rows] = spans.share_before(shared, grid.time[rows]) * parts
    # A long window may start well before the preictal span that it ends in.
    return np.where(grid.label == PREICTAL, np.searchsorted(seizures[:, 1], starts), group)


def groups_by_count(
    grid: Windows, seizures: Float[np.ndarray, "seizure 2"], parts_without_seizure: int
) -> Int[np.ndarray, " row"]:
    """Like `groups_by_time`, counting windows as revisions 1 and 2 and the named datasets do."""
    if not len(seizures):
        return np.arange(len(grid)) * parts_without_seizure // len(grid)
    borders = (seizures[:-1, 1] + seizures[1:, 0]) / 2
    group = np.searchsorted(borders, grid.time + spans.TOLERANCE)
    interictal = np.flatnonzero(grid.label == INTERICTAL)
    group[interictal] = np.arange(len(interictal)) * len(seizures) // max(len(interictal), 1)
    return group
