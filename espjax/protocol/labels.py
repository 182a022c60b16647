"""Labels a session's recorded time as preictal, interictal or neither."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from espjax.core import spans
from espjax.core.cohort import INTERICTAL, PREICTAL, UNLABELLED, Cohort, Seizure, Session, Skipped
from espjax.core.spans import Spans
from espjax.core.timing import Timing, format_duration


@dataclasses.dataclass(frozen=True)
class LabelledSeizure:
    """A seizure with the recorded part of its preictal span.

    Attributes:
        unused: Why the seizure is not predicted; None for a usable one.
    """

    seizure: Seizure
    preictal: Spans
    unused: str | None


@dataclasses.dataclass(frozen=True)
class Timeline:
    """One session's labels. All spans lie within `recorded`."""

    recorded: Spans
    preictal: Spans
    interictal: Spans
    seizures: tuple[LabelledSeizure, ...]
    timing: Timing

    @property
    def usable(self) -> list[LabelledSeizure]:
        return [seizure for seizure in self.seizures if seizure.unused is None]

    def label(
        self, starts: Float[np.ndarray, " window"], ends: Float[np.ndarray, " window"]
    ) -> Int[np.ndarray, " window"]:
        """Labels windows; one that is only partly in a labelled span gets none.

        A window of more than half a preictal span, such as an hourly count, might never fit into
        one. It is preictal if it ends there and holds no seizure.
        """
        labels = np.full(len(starts), UNLABELLED, dtype=np.int8)
        labels[spans.contains(self.interictal, starts, ends)] = INTERICTAL
        labels[spans.contains(self.preictal, starts, ends)] = PREICTAL
        if (long := ends - starts > self.timing.preictal / 2 + spans.TOLERANCE).any():
            ictal = spans.union([dataclasses.astuple(each.seizure) for each in self.seizures])
            ends_there = spans.contains(self.preictal, ends - 4 * spans.TOLERANCE, ends)
            labels[long & ends_there & ~spans.overlaps(ictal, starts, ends)] = PREICTAL
        return labels


def label_timeline(
    recorded: Spans, seizures: Sequence[Seizure], timing: Timing, avoided: Sequence[Seizure] = ()
) -> Timeline:
    """Applies `timing` to the seizures of one session. `avoided` spans get only their margins."""
    labelled = []
    previous_end = -np.inf
    for seizure in sorted(seizures):
        labelled.append(_label_seizure(seizure, previous_end, recorded, timing))
        previous_end = max(previous_end, seizure.end)
    near = margins([*seizures, *avoided], timing)
    preictal = spans.union([span for seizure in labelled for span in seizure.preictal])
    return Timeline(recorded, preictal, spans.subtract(recorded, near), tuple(labelled), timing)


def margins(seizures: Sequence[Seizure], timing: Timing) -> Spans:
    """Returns the time that is too near a seizure to be interictal."""
    # A margin shorter than the warning must not make preictal time interictal too.
    before = max(timing.interictal_margin, timing.warning)
    return spans.union([(s.onset - before, s.end + timing.interictal_margin) for s in seizures])


def label_session(session: Session, timing: Timing) -> Timeline:
    recorded = spans.union([(recording.start, recording.end) for recording in session.recordings])
    return label_timeline(recorded, session.seizures, timing, session.avoided)


def label_sessions(cohort: Cohort, timing: Timing) -> dict[tuple[str, str], Timeline]:
    """Returns the timelines by subject and session id. Clips have none."""
    return {
        (subject.id, session.id): label_session(session, timing)
        for subject in cohort.subjects
        for session in subject.sessions
        if cohort.has_timeline
    }


def unused_seizures(timelines: Mapping[tuple[str, str], Timeline]) -> list[Skipped]:
    return [
        Skipped(f"{subject}, session {session}, seizure at {item.seizure.onset:.0f} s", item.unused)
        for (subject, session), timeline in timelines.items()
        for item in timeline.seizures
        if item.unused
    ]


def _label_seizure(
    seizure: Seizure, previous_end: float, recorded: Spans, timing: Timing
) -> LabelledSeizure:
    gap = seizure.onset - previous_end
    if gap < timing.lead_gap:
        reason = (
            f"not a lead seizure: it starts {max(gap, 0):.0f} s after the previous one ends, "
            f"and the lead gap is {format_duration(timing.lead_gap)}"
        )
        return LabelledSeizure(seizure, spans.union([]), reason)
    span = (max(seizure.onset - timing.warning, previous_end), seizure.onset - timing.horizon)
    first, stop = recorded[:, 1].searchsorted(span[0]), recorded[:, 0].searchsorted(span[1])
    preictal = spans.intersect(recorded[first:stop], spans.union([span]))
    unused = None if len(preictal) else "none of its preictal span was recorded"
    return LabelledSeizure(seizure, preictal, unused)
