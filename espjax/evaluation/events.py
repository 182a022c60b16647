"""Matches alarms with seizures, and counts what every event metric is a ratio of."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from espjax.core import spans
from espjax.core.cohort import Seizure
from espjax.core.seizure_history import SeizureHistory
from espjax.core.spans import TOLERANCE, Spans
from espjax.core.timing import Timing
from espjax.evaluation.predictions import Predictions, SessionKey
from espjax.protocol.labels import Timeline, label_timeline

Seizures: TypeAlias = Mapping[SessionKey, Sequence[Seizure]]

HOUR = 3600.0


class Tally(NamedTuple):
    """Counts and seconds that add up over time and subjects; numbers, or arrays of them.

    Attributes:
        seizure_alarms: Those of `all_false_alarms` that came during or just after a seizure.
        at_risk: Interictal seconds outside the refractory periods of false alarms.
    """

    seizures: np.ndarray
    predicted: np.ndarray
    alarms: np.ndarray
    false_alarms: np.ndarray
    all_false_alarms: np.ndarray
    seizure_alarms: np.ndarray
    scored: np.ndarray
    interictal: np.ndarray
    at_risk: np.ndarray
    warned: np.ndarray

    def ratios(self) -> dict[str, np.ndarray]:
        """Returns the event metrics, with NaN for those that cannot be computed."""
        return {
            "sensitivity": ratio(self.predicted, self.seizures),
            "false_alarms_per_hour": ratio(self.false_alarms * HOUR, self.at_risk),
            "all_false_alarms_per_hour": ratio(self.all_false_alarms * HOUR, self.scored),
            "time_in_warning": ratio(self.warned, self.scored),
        }


COUNTS = Tally._fields[:6]  # The other fields are seconds.


@dataclasses.dataclass(frozen=True, eq=False)
class ScoredSession:
    """One session's alarms beside its seizures.

    Attributes:
        timeline: The labels of the time that was scored, which is its `recorded`.
        alarms: The times of the alarms, in order.
    """

    key: SessionKey
    timeline: Timeline
    alarms: Float[np.ndarray, " alarm"]
    timing: Timing
    refractory: float

    @functools.cached_property
    def onsets(self) -> Float[np.ndarray, " seizure"]:
        """The onsets of the seizures that count: lead seizures whose preictal span was scored."""
        return np.array([usable.seizure.onset for usable in self.timeline.usable], dtype=float)

    @functools.cached_property
    def is_detection(self) -> Bool[np.ndarray, " alarm"]:
        """Which alarms came during a seizure, or within a horizon after it. None of them is true.

        A seizure is easy to see, and another often follows: these would pass for foresight.
        """
        seizures = [each.seizure for each in self.timeline.seizures]
        ictal = spans.union(
            [(s.onset + 4 * TOLERANCE, s.end + self.timing.horizon) for s in seizures]
        )
        return spans.contains(ictal, self.alarms, self.alarms)

    @functools.cached_property
    def lead_times(self) -> Float[np.ndarray, " seizure"]:
        """Seconds from the first true alarm to each of `onsets`; NaN for a missed seizure."""
        alarms = self.alarms[~self.is_detection]
        first = alarms.searchsorted(self.onsets - self.timing.warning - TOLERANCE)
        lead = self.onsets - np.append(alarms, np.inf)[first]
        return np.where(lead >= self.timing.horizon - TOLERANCE, lead, np.nan)

    @functools.cached_property
    def is_true(self) -> Bool[np.ndarray, " alarm"]:
        """Which alarms a seizure followed in time, be it a lead seizure or not."""
        history = SeizureHistory(
            self.timeline.recorded, [each.seizure for each in self.timeline.seizures]
        )
        return history.outcome(self.alarms, self.timing)[0] & ~self.is_detection

    @property
    def warnings(self) -> Spans:
        return self._after(self.alarms, self.timing.warning)

    @property
    def block_edges(self) -> Float[np.ndarray, " edge"]:
        """Cuts the session into one block per seizure, with the time that led up to it."""
        return np.concatenate([[-np.inf], self.onsets[:-1], [np.inf]])

    def tally(self) -> Float[np.ndarray, "block count"]:
        """Returns the fields of `Tally` for each block."""
        edges, interictal = self.block_edges, self.timeline.interictal
        # An alarm belongs to the instant before it: to the window that raised it.
        instants = self.alarms - 4 * TOLERANCE
        false = ~self.is_true & spans.contains(interictal, instants, instants + 2 * TOLERANCE)
        at_risk = spans.subtract(interictal, self._after(self.alarms[false], self.refractory))
        warned = spans.intersect(self.timeline.recorded, self.warnings)
        moments = [
            self.onsets,
            self.onsets[~np.isnan(self.lead_times)],
            self.alarms,
            self.alarms[false],
            self.alarms[~self.is_true],
            self.alarms[self.is_detection],
        ]
        stretches = [self.timeline.recorded, interictal, at_risk, warned]
        running = [times.searchsorted(edges, side="right") for times in moments]
        running += [elapsed(stretch, edges) for stretch in stretches]
        return np.diff(np.column_stack(running), axis=0)

    @staticmethod
    def _after(times: np.ndarray, seconds: float) -> Spans:
        return spans.union(np.column_stack([times, times + seconds]))


def score_sessions(
    predictions: Predictions, seizures: Seizures, timing: Timing, refractory: float
) -> list[ScoredSession]:
    """Scores the `alarm` column as it is. Time without signal counts as not recorded."""
    end, has_signal = predictions.end, predictions.has_signal
    scored = []
    for key, rows in predictions.sessions().items():
        seen = rows[has_signal[rows]]
        recorded = spans.union(np.column_stack([predictions.start[seen], end[seen]]))
        timeline = label_timeline(recorded, seizures.get(key, ()), timing)
        alarms = end[rows[predictions.alarm[rows]]]
        scored.append(ScoredSession(key, timeline, alarms, timing, refractory))
    return scored


def total(sessions: Sequence[ScoredSession]) -> Tally:
    nothing = np.zeros(len(Tally._fields))
    return Tally(*sum((session.tally().sum(axis=0) for session in sessions), nothing))


def elapsed(stretches: Spans, times: np.ndarray) -> np.ndarray:
    """Returns how many seconds of `stretches` lie before each time."""
    if not len(stretches):
        return np.zeros(np.shape(times))
    sums = np.append(0, np.cumsum(stretches[:, 1] - stretches[:, 0]))
    return np.interp(times, stretches.ravel(), np.repeat(sums, 2)[1:-1])


def ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Divides, giving NaN where the whole is nothing."""
    return part / np.where(whole > TOLERANCE, whole, np.nan)


def number(value: np.ndarray | float) -> float | None:
    """Returns a figure as JSON holds it."""
    return float(value) if np.isfinite(value) else None
