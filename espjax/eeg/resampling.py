"""Anti-aliased, zero-phase resampling in which pieces equal the whole.

Output sample `j` lies at time `j / to_rate` and depends only on the input near that
time. SciPy's `resample_poly` cannot start between two whole periods of the rates'
ratio, which are 100 s apart at 399.61 Hz, and it leaves a ripple on a constant.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from jaxtyping import Float, Float32
from numpy.lib.stride_tricks import sliding_window_view

from espjax.errors import InputError

# A Kaiser-windowed sinc: flat up to 0.8 of the lower Nyquist rate, 70 dB down from 1.0.
_HALF_WIDTH, _CUTOFF, _KAISER_BETA = 24, 0.9, 7.2
# Flat up to 1.0 and 70 dB down from 1.1, for models, which read the top of the band too.
_FULL_HALF_WIDTH, _FULL_CUTOFF = 48, 1.05
_MOST_PHASES = 50_000
_LARGEST_RATIO = 10_000
_BLOCK_VALUES = 1 << 17
_FEWEST_PERIODS = 128


class Resampler:
    """Converts between two rates. Past either end, the signal is taken to stay constant.

    Args:
        full_band: Keeps all that lies below the lower Nyquist frequency. In return, the tenth
            above it folds back in part.
    """

    def __init__(self, from_rate: float, to_rate: float, *, full_band: bool = False) -> None:
        if not (from_rate > 0 and 1 / _LARGEST_RATIO <= to_rate / from_rate <= _LARGEST_RATIO):
            raise InputError(f"Cannot resample from {from_rate:g} to {to_rate:g} Hz. Check both.")
        ratio = Fraction(min(from_rate, to_rate) / max(from_rate, to_rate))
        ratio = ratio.limit_denominator(_MOST_PHASES)
        self.up, self.down = (ratio if to_rate < from_rate else 1 / ratio).as_integer_ratio()
        self._shape = (_FULL_HALF_WIDTH, _FULL_CUTOFF) if full_band else (_HALF_WIDTH, _CUTOFF)
        # Runs are keyed on their samples' bytes, so the usual filter keeps its order of sums.
        self._by_phase = full_band
        self.reach = 0 if ratio == 1 else math.ceil(self._shape[0] * max(self.down / self.up, 1))

    def read(
        self,
        source: Callable[[int, int], Float[np.ndarray, "channel sample"]],
        length: int,
        start: int,
        count: int,
    ) -> Float32[np.ndarray, "channel sample"]:
        """Returns `count` output samples from `start` on.

        Args:
            source: Gives the input samples from a first index up to a last, exclusive.
            length: How many input samples there are.
        """
        if not count:
            return source(0, 0).astype(np.float32)
        first, stop = self.first_needed(start), self.first_needed(start + count - 1) + self.taps
        held = (min(max(first, 0), length - 1), min(stop, length))
        samples = source(*held)
        if held != (first, stop):
            samples = samples.take(np.arange(first, stop) - held[0], axis=1, mode="clip")
        if not self.reach:
            return samples.astype(np.float32, copy=False)

        filters = _filters(self.up, self.down, self.reach, *self._shape)
        whole, phase = np.divmod(np.arange(start, start + count) * self.down, self.up)
        resampled = np.empty((len(samples), count), dtype=np.float32)
        if self._by_phase and count >= _FEWEST_PERIODS * self.up:
            # The same dot products, on strided views: no copy of each sample's neighbours.
            for row, own in zip(resampled, samples, strict=True):
                near = sliding_window_view(own.astype(np.float64), self.taps)
                for at in range(self.up):
                    places = near[whole[at] - whole[0] :: self.down][: len(row[at :: self.up])]
                    with np.errstate(invalid="ignore", over="ignore"):
                        row[at :: self.up] = np.vecdot(places, filters[phase[at]])
            return resampled
        step = max(_BLOCK_VALUES // (self.taps * max(len(samples), 1)), 1)
        with np.errstate(invalid="ignore", over="ignore"):
            for at in range(0, count, step):
                offsets = whole[at : at + step] - whole[0]
                block = samples[:, offsets[0] : offsets[-1] + self.taps].astype(np.float64)
                near = sliding_window_view(block, self.taps, axis=1)[:, offsets - offsets[0]]
                # One dot product a sample, so that rounding cannot depend on the piece.
                resampled[:, at : at + step] = np.vecdot(near, filters[phase[at : at + step]])
        return resampled

    @property
    def taps(self) -> int:
        return 2 * self.reach + 1

    def first_needed(self, index: int) -> int:
        """Returns the first input sample on which an output sample depends."""
        return index * self.down // self.up - self.reach


class ChunkResampler:
    """Resamples a live signal. Chunks of any size give the samples that its file would."""

    def __init__(
        self, from_rate: float, to_rate: float, channels: int, *, full_band: bool = False
    ) -> None:
        self._resampler = Resampler(from_rate, to_rate, full_band=full_band)
        self._ratio = to_rate / from_rate
        self._held = np.zeros((channels, 0), dtype=np.float32)
        self._dropped = self._given = 0

    def push(
        self, chunk: Float[np.ndarray, "channel sample"]
    ) -> Float32[np.ndarray, "channel resampled"]:
        """Returns the samples that are now final; they lag by the filter's half width."""
        self._held = np.concatenate([self._held, chunk], axis=1, dtype=np.float32)
        resampler = self._resampler
        settled = -((resampler.reach - self._received) * resampler.up // resampler.down)
        return self._give(settled)

    def flush(self) -> Float32[np.ndarray, "channel resampled"]:
        """Returns the remaining samples, once the signal has ended."""
        return self._give(math.floor(self._received * self._ratio + 1e-6))

    @property
    def _received(self) -> int:
        return self._dropped + self._held.shape[1]

    def _give(self, total: int) -> Float32[np.ndarray, "channel resampled"]:
        count = max(total - self._given, 0)
        resampled = self._resampler.read(
            lambda first, stop: self._held[:, first - self._dropped : stop - self._dropped].copy(),
            self._received,
            self._given,
            count,
        )
        self._given += count
        keep_from = max(min(self._resampler.first_needed(self._given), self._received - 1), 0)
        self._held, self._dropped = self._held[:, keep_from - self._dropped :], keep_from
        return resampled[:, :count]


@functools.lru_cache(maxsize=8)
def _filters(
    up: int, down: int, reach: int, half_width: int, cutoff: float
) -> Float[np.ndarray, "phase tap"]:
    distance = np.arange(-reach, reach + 1) - np.arange(up)[:, None] / up
    distance *= min(up / down, 1)
    inside = np.maximum(1 - (distance / half_width) ** 2, 0)
    filters = np.sinc(cutoff * distance) * np.i0(_KAISER_BETA * np.sqrt(inside)) * (inside > 0)
    # Each phase sums to 1, or a constant would come out with a ripple.
    return filters / filters.sum(axis=1, keepdims=True)
