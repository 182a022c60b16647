"""From a cohort and a config to the table of windows that one model works with."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from espjax.config.settings import REVISION, DataSettings, Settings
from espjax.core import spans
from espjax.core.cohort import PREICTAL, UNLABELLED, Cohort, Skipped
from espjax.core.layout import FeatureLayout, Layout, WindowReader
from espjax.core.seizure_history import SeizureHistory
from espjax.core.timing import Timing, format_duration, resolve_timing
from espjax.eeg.full_band import as_stored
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
from espjax.protocol.windows import PlacedRecording, Windows, cut, groups_by_count, groups_by_time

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
        revision: The config's. Since 3, folds follow from times alone, and not from the windows.
    """

    cohort: Cohort
    timing: Timing
    layout: Layout
    recordings: tuple[PlacedRecording, ...]
    timelines: Mapping[tuple[str, str], Timeline]
    grid: Windows
    windows: Windows
    subject: str | None = None
    revision: int = REVISION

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

    def histories(self) -> dict[tuple[str, str], SeizureHistory]:
        """Returns each session's seizures and clock. Clips have none."""
        return {
            (who.id, s.id): SeizureHistory(
                self.timelines[who.id, s.id].recorded, s.seizures, s.time_of_day
            )
            for who in self.cohort.subjects
            for s in who.sessions
            if self.cohort.has_timeline
        }

    def sessions_of(self, person: int) -> list[tuple[Timeline, float]]:
        """Returns the timelines of one of `cohort.subjects`, each with its offset on the axis."""
        own = [self.recordings[i] for i in np.flatnonzero(self.subject_of_recording == person)]
        offsets = {(placed.subject, placed.session): placed.offset for placed in own}
        return [(self.timelines[key], offset) for key, offset in offsets.items()]

    def seizure_spans(self, person: int) -> Float[np.ndarray, "seizure 2"]:
        """Returns each predicted seizure of a person, from its preictal span's start to its end."""
        if self.revision > 2:
            pairs = [
                (offset + own.preictal[0, 0], offset + own.seizure.end)
                for timeline, offset in self.sessions_of(person)
                for own in timeline.usable
            ]
            return np.array(pairs).reshape(-1, 2)
        grid = self.grid[self.subject_of_recording[self.grid.recording] == person]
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


def with_full_band(plan: Plan, settings: Settings) -> Plan:
    """Returns the plan as models read it: with the filter that keeps the top of the band.

    The signals themselves are replaced, so that datasets and kept scores are keyed on it.
    """
    # Revision 1's models, and a benchmark's published windows, keep the filter that they had.
    is_published = settings.revision == 1 or settings.protocol.benchmark is not None
    if is_published or isinstance(plan.layout, FeatureLayout):
        return plan
    return read_as(plan, dataclasses.replace(plan.layout, full_band=True))


def read_as(plan: Plan, layout: Layout) -> Plan:
    """Returns the plan with signals that give the channels and the filter of `layout`."""
    recordings = []
    for placed in plan.recordings:
        signal = layout.source(as_stored(placed.recording.signal))
        own = dataclasses.replace(placed.recording, signal=signal)
        recordings.append(dataclasses.replace(placed, recording=own))
    return dataclasses.replace(plan, layout=layout, recordings=tuple(recordings))


def _make_plans(cohort: Cohort, settings: Settings) -> list[Plan]:
    protocol, data = settings.protocol, settings.data
    cohort = select_subjects(cohort, data)
    timing = resolve_timing(vars(protocol), cohort.timing)
    given = feature_layouts(recording.signal for _, _, recording in cohort.recordings())
    if given and settings.revision < 3:
        data = dataclasses.replace(data, channels=None)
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
        return [make_plan(cohort, timing, data, revision=settings.revision)]

    overlap = any(own.train.balance == "overlap" for own in settings.with_parts())
    make = functools.partial(make_plan, overlap=overlap, revision=settings.revision)
    alike = cohort.shared_channels and len(given) < 2
    if protocol.scope == "pooled" and (alike or len(cohort.subjects) == 1):
        return [make(cohort, timing, data)]
    if protocol.scope == "pooled":
        what = "features" if given else "electrodes"
        notice = f"The subjects' {what} differ, so each subject gets a model of their own."
        cohort = dataclasses.replace(cohort, notices=(*cohort.notices, notice))

    plans, unusable = [], []
    for subject in cohort.subjects:
        alone = dataclasses.replace(cohort, subjects=(subject,))
        try:
            plan = make(alone, timing, data)
            plans.append(dataclasses.replace(plan, subject=subject.id))
        except InputError as error:
            unusable.append(Skipped(subject.id, str(error)))
    if not plans:
        raise InputError(unusable[0].reason)
    first = dataclasses.replace(plans[0].cohort, skipped=(*plans[0].cohort.skipped, *unusable))
    return [dataclasses.replace(plans[0], cohort=first), *plans[1:]]


def make_plan(
    cohort: Cohort,
    timing: Timing,
    data: DataSettings,
    *,
    overlap: bool = False,
    revision: int = REVISION,
) -> Plan:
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
    plan = Plan(cohort, timing, layout, recordings, timelines, grid, grid, revision=revision)
    grid = dataclasses.replace(grid, group=_groups(plan))
    windows = grid[grid.label != UNLABELLED]
    if overlap:
        strides = _overlap_strides(plan, windows)
        extra = [
            _between(cut_all(stride), windows[strides == stride])
            for stride in np.unique(
                strides[(windows.label == PREICTAL) & (strides < layout.samples)]
            )
        ]
        windows = Windows.join([windows, *extra])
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
        own, seizures = grid[rows], plan.seizure_spans(subject)
        if plan.revision < 3:
            found = groups_by_count(own, seizures, _PARTS_WITHOUT_SEIZURE)
        else:
            shared = [
                offset + (timeline.interictal if len(seizures) else timeline.recorded)
                for timeline, offset in plan.sessions_of(subject)
            ]
            parts = len(seizures) or _PARTS_WITHOUT_SEIZURE
            found = groups_by_time(own, seizures, spans.union(np.concatenate(shared)), parts)
        groups[rows] = first + found
        first = groups[rows].max() + 1
    return groups


def _overlap_strides(plan: Plan, windows: Windows) -> Int[np.ndarray, " row"]:
    """Returns the step between overlapping windows that would make the classes about equal.

    On a timeline, each seizure's follows from its own person's time up to it. Otherwise later
    EEG, and the people of the test fold, would decide what an earlier model learns from.
    """
    is_preictal, samples = windows.label == PREICTAL, plan.layout.samples
    counts = np.tile([is_preictal.sum(), (~is_preictal).sum()], (len(windows), 1))
    if plan.revision > 2 and plan.cohort.has_timeline:
        person = plan.subject_of_recording[windows.recording]
        for group in np.unique(windows.group[is_preictal]):
            rows = np.flatnonzero(is_preictal & (windows.group == group))
            past = is_preictal[: rows[-1] + 1][person[: rows[-1] + 1] == person[rows[-1]]]
            counts[rows] = past.sum(), (~past).sum()
    share = np.maximum(counts[:, 0] / np.maximum(counts[:, 1], 1), 1 / _MOST_OVERSAMPLING)
    return np.ceil(samples / np.maximum(np.round(1 / share), 1)).astype(np.int64)


def _between(dense: Windows, regular: Windows) -> Windows:
    """Returns the overlapping windows of `dense` for the seizures of `regular`, in their groups."""
    extra = dense[dense.overlapping & (dense.label == PREICTAL)]
    preictal = regular[regular.label == PREICTAL]
    before = np.maximum(np.searchsorted(preictal.time, extra.time) - 1, 0)
    same = (preictal.recording[before] == extra.recording) & (
        preictal.seizure[before] == extra.seizure
    )
    return dataclasses.replace(extra, group=preictal.group[before])[same]
