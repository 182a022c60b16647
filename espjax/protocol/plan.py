"""From a cohort and a config to the table of windows that one model works with."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from espjax.config.settings import DataSettings, Settings
from espjax.core.cohort import INTERICTAL, PREICTAL, UNLABELLED, Cohort, Skipped
from espjax.core.diary import Diary
from espjax.core.layout import FeatureLayout, Layout, WindowReader
from espjax.core.timing import Timing, format_duration, resolve_timing
from espjax.errors import InputError
from espjax.protocol.channels import account_for_channels, with_released_channels
from espjax.protocol.labels import Timeline, label_sessions, unused_seizures
from espjax.protocol.marks import mark_notices
from espjax.protocol.selection import (
    choose_layout,
    feature_layouts,
    select_recordings,
    select_subjects,
)
from espjax.protocol.windows import PlacedRecording, Windows, cut, seizure_groups

_MOST_OVERSAMPLING = 20
_PARTS_WITHOUT_SEIZURE = 5


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about one model's data that needs no signal.

    Attributes:
        cohort: Only the subjects and recordings in use; its `skipped` names the rest.
        timelines: By subject and session id. Empty for clips.
        grid: Every regular window, labelled or not. These are scored.
        windows: The labelled regular windows and the overlapping ones. These are stored.
        subject: Whose model this is, or None for a pooled one.
    """

    cohort: Cohort
    timing: Timing
    layout: Layout
    recordings: tuple[PlacedRecording, ...]
    timelines: Mapping[tuple[str, str], Timeline]
    grid: Windows
    windows: Windows
    subject: str | None = None

    @functools.cached_property
    def subject_of_recording(self) -> Int[np.ndarray, " recording"]:
        """Indexes `cohort.subjects`."""
        number = {subject.id: index for index, subject in enumerate(self.cohort.subjects)}
        return np.array([number[placed.subject] for placed in self.recordings])

    def reader(self) -> WindowReader:
        return WindowReader([placed.recording.signal for placed in self.recordings], self.layout)

    def unreadable(self, reader: WindowReader) -> list[Skipped]:
        found = reader.unreadable.items()
        return [Skipped(self.recordings[index].recording.name, why) for index, why in found]

    def diaries(self) -> dict[tuple[str, str], Diary]:
        """Returns each session's seizures and clock. Clips have none."""
        return {
            (who.id, s.id): Diary(self.timelines[who.id, s.id].recorded, s.seizures, s.time_of_day)
            for who in self.cohort.subjects
            for s in who.sessions
            if self.cohort.has_timeline
        }

    def seizure_spans(self, grid: Windows) -> Float[np.ndarray, "seizure 2"]:
        """Returns each predicted seizure in `grid`, from its first preictal window to its end."""
        found: dict[tuple[str, str, int], tuple[float, float]] = {}
        for row in np.flatnonzero(grid.seizure >= 0):
            placed, number = self.recordings[grid.recording[row]], grid.seizure[row]
            seizure = self.timelines[placed.subject, placed.session].seizures[number].seizure
            span = (grid.time[row], placed.offset + seizure.end)
            found.setdefault((placed.subject, placed.session, number), span)
        return np.array(list(found.values())).reshape(-1, 2)


def make_plans(cohort: Cohort, settings: Settings) -> list[Plan]:
    """Returns one plan for a pooled model, or one for each subject."""
    if settings.revision == 1:
        cohort = with_released_channels(cohort)
    first, *others = plans = _make_plans(cohort, settings)
    channels = account_for_channels((plan.cohort, plan.layout.channels) for plan in plans)
    told = dataclasses.replace(first.cohort, notices=(*first.cohort.notices, *channels.notices()))
    return [dataclasses.replace(first, cohort=told), *others]


def _make_plans(cohort: Cohort, settings: Settings) -> list[Plan]:
    protocol, data = settings.protocol, settings.data
    cohort = select_subjects(cohort, data)
    timing = resolve_timing(vars(protocol), cohort.timing)
    given = feature_layouts(recording.signal for _, _, recording in cohort.recordings())
    if protocol.benchmark is not None and given:
        raise InputError(
            f"{cohort.root}: protocol.benchmark cuts its windows from EEG, and this is features. "
            "Use a config without a benchmark."
        )
    if protocol.benchmark is not None:
        from espjax.protocol.mlspred import benchmark_cohort

        cohort = benchmark_cohort(cohort, protocol.benchmark, protocol.repeat_interictal)
        timing = resolve_timing(cohort.timing)
        # A benchmark defines its windows and its split by patient, whatever the model.
        data = dataclasses.replace(data, window=5.0, resample_to=256.0, channels="tcp20")
        return [make_plan(cohort, timing, data)]

    overlap = settings.train.balance == "overlap"
    alike = cohort.shared_channels and len(given) < 2
    if protocol.scope == "pooled" and (alike or len(cohort.subjects) == 1):
        return [make_plan(cohort, timing, data, overlap=overlap)]
    if protocol.scope == "pooled":
        what = "features" if given else "electrodes"
        notice = f"The subjects' {what} differ, so each subject gets a model of their own."
        cohort = dataclasses.replace(cohort, notices=(*cohort.notices, notice))

    plans, unusable = [], []
    for subject in cohort.subjects:
        alone = dataclasses.replace(cohort, subjects=(subject,))
        try:
            plan = make_plan(alone, timing, data, overlap=overlap)
            plans.append(dataclasses.replace(plan, subject=subject.id))
        except InputError as error:
            unusable.append(Skipped(subject.id, str(error)))
    if not plans:
        raise InputError(unusable[0].reason)
    first = dataclasses.replace(plans[0].cohort, skipped=(*plans[0].cohort.skipped, *unusable))
    return [dataclasses.replace(plans[0], cohort=first), *plans[1:]]


def make_plan(cohort: Cohort, timing: Timing, data: DataSettings, *, overlap: bool = False) -> Plan:
    """Plans one model for all of `cohort`.

    Args:
        overlap: Adds overlapping preictal windows until the classes are about equal.
    """
    signals = [recording.signal for _, _, recording in cohort.recordings()]
    if not signals:
        raise InputError(f"{cohort.root}: no recording can be used. Try `espjax inspect` on it.")
    layout, notices = choose_layout(signals, data, clips=not cohort.has_timeline)
    if (
        isinstance(layout, FeatureLayout)
        and cohort.has_timeline
        and layout.seconds > timing.preictal
    ):
        raise InputError(
            f"{cohort.root}: a row lasts {format_duration(layout.seconds)}, so none fits in the "
            f"preictal span of {format_duration(timing.preictal)}. "
            "Raise --config.protocol.preictal."
        )
    cohort = select_recordings(cohort, layout)
    timelines = label_sessions(cohort, timing)
    cohort = dataclasses.replace(
        cohort,
        notices=(*cohort.notices, *notices, *mark_notices(cohort, timelines)),
        skipped=(*cohort.skipped, *unused_seizures(timelines)),
    )
    recordings = _place(cohort, layout)

    def cut_all(stride: int) -> Windows:
        return Windows.join(
            [
                cut(index, placed, timelines.get((placed.subject, placed.session)), layout, stride)
                for index, placed in enumerate(recordings)
            ]
        )

    grid = cut_all(layout.samples)
    plan = Plan(cohort, timing, layout, recordings, timelines, grid, grid)
    grid = dataclasses.replace(grid, group=_groups(plan))
    windows = grid[grid.label != UNLABELLED]
    if overlap and (stride := _overlap_stride(windows, layout)) < layout.samples:
        windows = Windows.join([windows, _between(cut_all(stride), grid)])
    return dataclasses.replace(plan, grid=grid, windows=windows)


def _place(cohort: Cohort, layout: Layout) -> tuple[PlacedRecording, ...]:
    """Lays sessions, or single clips, along one axis with room between them."""
    placed: list[PlacedRecording] = []
    end = 0.0
    for subject in cohort.subjects:
        for session in subject.sessions:
            islands: Sequence = [(recording,) for recording in session.recordings]
            if cohort.has_timeline and session.recordings:
                islands = [session.recordings]
            for island in islands:
                offset = math.ceil(end + 10 * layout.seconds - island[0].start)
                placed += [PlacedRecording(subject.id, session.id, item, offset) for item in island]
                ends = [seizure.end for seizure in session.seizures if cohort.has_timeline]
                end = offset + max([island[-1].end, *ends])
    return tuple(placed)


def _groups(plan: Plan) -> Int[np.ndarray, " row"]:
    grid = plan.grid
    if not plan.cohort.has_timeline:
        numbers: dict[tuple[str, str], int] = {}
        keys = [(p.subject, p.recording.group or p.recording.name) for p in plan.recordings]
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys])[grid.recording]
    groups = np.zeros(len(grid), dtype=np.int64)
    subject_of_row = plan.subject_of_recording[grid.recording]
    first = 0
    for subject in np.unique(subject_of_row):
        rows = subject_of_row == subject
        own = grid[rows]
        groups[rows] = first + seizure_groups(own, plan.seizure_spans(own), _PARTS_WITHOUT_SEIZURE)
        first = groups[rows].max() + 1
    return groups


def _overlap_stride(windows: Windows, layout: Layout) -> int:
    preictal, interictal = (np.sum(windows.label == label) for label in (PREICTAL, INTERICTAL))
    share = max(preictal / max(interictal, 1), 1 / _MOST_OVERSAMPLING)
    return math.ceil(layout.samples / max(round(1 / share), 1))


def _between(dense: Windows, grid: Windows) -> Windows:
    """Returns the overlapping preictal windows of `dense`, each in its seizure's group."""
    extra = dense[dense.overlapping & (dense.label == PREICTAL)]
    preictal = grid[grid.label == PREICTAL]
    if not len(preictal):
        return extra[:0]
    before = np.maximum(np.searchsorted(preictal.time, extra.time) - 1, 0)
    same = (preictal.recording[before] == extra.recording) & (
        preictal.seizure[before] == extra.seizure
    )
    return dataclasses.replace(extra, group=preictal.group[before])[same]
