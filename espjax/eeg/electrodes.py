"""The stored channels that a model's are made from. Deriving and resampling hide their faults."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.eeg.signal import channel_faults

# Amplifiers often store their reference as a channel of zeros.
_REFERENCE = re.compile(r"[^-]*\b(CZ|FCZ|CPZ|[AM][12])\b", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Electrodes:
    """`matrix` turns the stored channels `labels` into the model's. Those in use have `rate`."""

    labels: Sequence[str]
    matrix: Float[np.ndarray, "channel label"]
    rate: float

    @functools.cached_property
    def rows(self) -> Int[np.ndarray, " used"]:
        return np.flatnonzero(self.matrix.any(axis=0))

    def are_hidden(self, rate: float) -> bool:
        """Whether windows at `rate` differ from what is stored."""
        return rate != self.rate or bool((np.count_nonzero(self.matrix, axis=1) > 1).any())

    def span(self, start: int, count: int, rate: float) -> tuple[int, int]:
        """Returns the stored samples behind `count` samples from `start` at `rate`."""
        first, stop = (math.floor(at * self.rate / rate + 1e-6) for at in (start, start + count))
        return first, stop

    def faults(
        self, stored: Float[np.ndarray, "used sample"]
    ) -> tuple[Bool[np.ndarray, " channel"], Bool[np.ndarray, " channel"]]:
        """Returns which of the model's channels have a dead electrode, and a clipped one."""
        made_from = self.matrix[:, self.rows] != 0
        if not stored.size:
            return np.zeros(len(made_from), bool), np.zeros(len(made_from), bool)
        _, (dead,), (clipped,) = channel_faults(stored[None], self.rate)
        for place in np.flatnonzero(dead):
            is_constant = np.ptp(stored[place]) == 0 and abs(stored[place, 0]) < 1
            dead[place] = not (is_constant and _REFERENCE.match(self.labels[self.rows[place]]))
        return made_from @ dead, made_from @ clipped
