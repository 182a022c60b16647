"""The one interface through which espjax reads EEG, and what counts as having signal."""

import abc
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Float32, Int

_BLOCK_SECONDS = 0.1
_FLAT_MICROVOLTS = 1e-3
_DEAD_SHARE = 0.5
# EEG touches each extreme once or twice, or a few times where it is coarsely digitised.
_CLIPPED_SHARE, _CLIPPED_SAMPLES = 0.01, 10


class Signal(abc.ABC):
    """A continuous stretch of EEG that is read lazily, by span.

    A signal holds no samples and no open file, so it can be sent to another
    process, and several threads may read it at once.

    Attributes:
        path: The file that errors name.
        channels: Its EEG channels, in canonical spelling and in file order.
        rate: Their sampling rate in Hz.
        duration: Its length in seconds.
    """

    path: Path
    channels: tuple[str, ...]
    rate: float
    duration: float

    @abc.abstractmethod
    def read(
        self, channels: Sequence[str], rate: float, start: int, count: int
    ) -> Float32[np.ndarray, "channel sample"]:
        """Returns microvolts; `start` and `count` are samples at `rate`.

        Reading in pieces gives the same samples as reading all at once.

        Raises:
            InputError: If a channel cannot be derived or the file cannot be read.
        """

    @abc.abstractmethod
    def cannot_derive(self, channels: Sequence[str]) -> str | None:
        """Returns why `read` could not give these channels, or None if it can."""

    @abc.abstractmethod
    def identity(self) -> str:
        """Returns text that changes whenever the samples may have, without reading them."""

    def left_out(self, channels: Sequence[str] | None = None) -> tuple[tuple[str, str], ...]:
        """Returns the label of each stored channel that these are not made from, and the reason.

        By default they are the signal's own EEG channels.
        """
        return ()

    def length(self, rate: float) -> int:
        """Returns the number of whole samples at `rate`."""
        return math.floor(self.duration * rate + 1e-6)


def has_signal(
    microvolts: Float[np.ndarray, "window channel sample"], rate: float
) -> Bool[np.ndarray, " window"]:
    """Returns which windows can be scored.

    A channel is dead if it is flat, or at its extremes, for half of the window.
    A window has no signal if more than half of its channels are dead, or if
    any sample is not a number. JAX can trace this, so exported models apply the same rule.
    """
    if isinstance(microvolts, np.ndarray):
        # Mostly the first half of the channels are all alive, and then the rest cannot matter.
        first, rest = np.array_split(microvolts, 2, axis=1)
        usable, dead, _ = channel_faults(first, rate)
        if not dead.any():
            return usable & np.isfinite(rest).all(axis=(1, 2))
    return channel_faults(microvolts, rate)[0]


def channel_faults(
    microvolts: Float[np.ndarray, "window channel sample"], rate: float
) -> tuple[
    Bool[np.ndarray, " window"],
    Bool[np.ndarray, "window channel"],
    Bool[np.ndarray, "window channel"],
]:
    """Returns `has_signal`, the dead channels, and those that are clipped but not dead."""
    xp = microvolts.__array_namespace__()
    highest, lowest = microvolts.max(axis=-1), microvolts.min(axis=-1)
    finite = (xp.isfinite(highest) & xp.isfinite(lowest)).all(axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        # float32 rounding grows with the offset, as in DC-coupled recordings.
        tolerance = _FLAT_MICROVOLTS + 1e-6 * xp.maximum(xp.abs(highest), xp.abs(lowest))
        at_extreme = (microvolts >= (highest - tolerance)[..., None]) | (
            microvolts <= (lowest + tolerance)[..., None]
        )
        extremes = _count(at_extreme)
        saturated = extremes >= _DEAD_SHARE * microvolts.shape[-1]
        dead = saturated | _is_flat(microvolts, tolerance, rate)
    clipped = extremes >= max(_CLIPPED_SHARE * microvolts.shape[-1], _CLIPPED_SAMPLES)
    return finite & (dead.mean(axis=-1) <= _DEAD_SHARE), dead, clipped & ~dead


def _count(marked: Bool[np.ndarray, "*lead sample"]) -> Int[np.ndarray, "*lead"]:
    """NumPy would widen each mark to 64 bits before it adds."""
    if isinstance(marked, np.ndarray):
        return np.bitwise_count(np.packbits(marked, axis=-1)).sum(axis=-1)
    return marked.__array_namespace__().count_nonzero(marked, axis=-1)


def _is_flat(
    microvolts: Float[np.ndarray, "window channel sample"],
    tolerance: Float[np.ndarray, "window channel"],
    rate: float,
) -> Bool[np.ndarray, "window channel"]:
    """Goes by blocks, because quiet, coarsely digitised EEG often repeats single samples."""
    xp, samples = microvolts.__array_namespace__(), microvolts.shape[-1]
    block = min(max(round(_BLOCK_SECONDS * rate), 4), samples)
    blocks = microvolts[..., : samples - samples % block].reshape(*microvolts.shape[:2], -1, block)
    probes = blocks[..., :: max(block // 5, 1)]
    still = xp.ones(blocks.shape[:3], dtype=bool)
    for place in range(1, probes.shape[-1]):
        still &= xp.abs(probes[..., place] - probes[..., 0]) <= tolerance[..., None]
        if xp is np and not np.any(still.mean(axis=-1) >= _DEAD_SHARE):
            break  # Further probes can only lower the share.
    return still.mean(axis=-1) >= _DEAD_SHARE
