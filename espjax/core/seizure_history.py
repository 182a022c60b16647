"""What can be known without EEG: the clock, and a person's earlier seizures."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from espjax.core import spans
from espjax.core.cohort import Seizure
from espjax.core.spans import TOLERANCE, Spans
from espjax.core.timing import Timing

DAY = 86400.0

# In lengths of a warning: from one cluster of seizures to cycles of many days.
_MEMORIES = np.array([1.0, 4.0, 16.0, 64.0, 256.0])
_RECENT_MEMORIES = 3


@dataclasses.dataclass(frozen=True, eq=False)
class SeizureHistory:
    """One session's seizures and clock.

    Attributes:
        recorded: The time in which a seizure would have been noted.
        time_of_day: Seconds after midnight when the session's clock reads 0, if that is known.
    """

    recorded: Spans
    seizures: Sequence[Seizure]
    time_of_day: float | None = None

    @functools.cached_property
    def onsets(self) -> Float[np.ndarray, " seizure"]:
        return np.sort([seizure.onset for seizure in self.seizures]).astype(float)

    def without(self, hidden: Spans) -> "SeizureHistory":
        """Leaves out the seizures that begin in `hidden`."""
        onsets = np.array([seizure.onset for seizure in self.seizures])
        unknown = spans.contains(hidden, onsets, onsets + 4 * TOLERANCE)
        kept = [seizure for seizure, lost in zip(self.seizures, unknown, strict=True) if not lost]
        return dataclasses.replace(self, seizures=kept)

    def clock(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time 4"]:
        """Returns two harmonics of the day. An unknown time of day only turns their phase."""
        angles = 2 * np.pi * np.outer(times + (self.time_of_day or 0.0), [1, 2]) / DAY
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def recent_seizures(
        self, times: Float[np.ndarray, " time"], timing: Timing
    ) -> Float[np.ndarray, "time 8"]:
        """Returns how many seizures began lately, and how recent the last is, at several scales."""
        memories, onsets = _MEMORIES * timing.warning, np.append(-np.inf, self.onsets)
        counts = np.zeros((len(onsets), len(memories)))
        for number, gap in enumerate(np.diff(onsets), 1):
            counts[number] = 1 + counts[number - 1] * np.exp(-gap / memories)
        last = onsets.searchsorted(times, side="right") - 1
        faded = np.exp(-(times - onsets[last])[:, None] / memories)
        return np.column_stack([np.log1p(counts[last] * faded), faded[:, :_RECENT_MEMORIES]])

    def outcome(
        self, times: Float[np.ndarray, " time"], timing: Timing
    ) -> tuple[Bool[np.ndarray, " time"], Float[np.ndarray, " time"]]:
        """Returns whether an alarm at each time would be true, and when that becomes known."""
        onsets = np.append(self.onsets, np.inf)
        following = onsets[onsets.searchsorted(times + timing.horizon - TOLERANCE)]
        expiry = times + timing.warning
        return following <= expiry + TOLERANCE, np.minimum(following, expiry)

    def outside_seizures(
        self, starts: Float[np.ndarray, " time"], ends: Float[np.ndarray, " time"]
    ) -> Bool[np.ndarray, " time"]:
        # A seizure that is marked by its onset alone still lies in some window.
        ictal = spans.union([(s.onset, max(s.end, s.onset + 4 * TOLERANCE)) for s in self.seizures])
        return ~spans.overlaps(ictal, starts, ends)

    def moments(self, step: float) -> Float[np.ndarray, " time"]:
        """Returns the end of every `step` seconds of recorded time."""
        lengths = np.cumsum(self.recorded[:, 1] - self.recorded[:, 0])
        elapsed = step * np.arange(1, (spans.total(self.recorded) + TOLERANCE) // step + 1)
        span = np.minimum(lengths.searchsorted(elapsed - TOLERANCE), len(lengths) - 1)
        return self.recorded[span, 1] - (lengths[span] - elapsed)
