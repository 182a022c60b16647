"""Reads a signal at a model's rate without losing the top of the band."""

import collections
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float32

from espjax.eeg.resampling import Resampler
from espjax.eeg.signal import Signal
from espjax.eeg.stored import StoredSignal


class FullBandSignal(Signal):
    """Another signal, resampled by the filter that is flat up to the Nyquist frequency."""

    def __init__(self, source: Signal) -> None:
        self.source, self.path, self.channels = source, source.path, source.channels
        self.rate, self.duration = source.rate, source.duration

    def read(
        self, channels: Sequence[str], rate: float, start: int, count: int
    ) -> Float32[np.ndarray, "channel sample"]:
        rows_by_rate = collections.defaultdict(list)
        for row, rates in enumerate(_rates(self.source, channels)):
            rows_by_rate[max(rates)].append(row)
        microvolts = np.empty((len(channels), count), np.float32)
        for own, rows in rows_by_rate.items():
            names = [channels[row] for row in rows]
            microvolts[rows] = self._resampled(names, own, rate, start, count)
        return microvolts

    def cannot_derive(self, channels: Sequence[str]) -> str | None:
        return self.source.cannot_derive(channels)

    def identity(self) -> str:
        return f"{self.source.identity()}:full band"

    def _resampled(
        self, channels: Sequence[str], own: float, rate: float, start: int, count: int
    ) -> Float32[np.ndarray, "channel sample"]:
        return Resampler(own, rate, full_band=True).read(
            lambda first, stop: self.source.read(channels, own, first, stop - first),
            self.source.length(own),
            start,
            count,
        )


def full_band(signal: Signal, channels: Sequence[str], rate: float) -> Signal:
    """Returns the signal itself where it needs no resampling, so that its datasets stay valid."""
    if isinstance(signal, FullBandSignal):
        return signal
    same = all(own == rate for rates in _rates(signal, channels) for own in rates)
    return signal if same else FullBandSignal(signal)


def as_stored(signal: Signal) -> Signal:
    return signal.source if isinstance(signal, FullBandSignal) else signal


def lowest_rate(signal: Signal, channels: Sequence[str]) -> float:
    """Returns the lowest rate among the stored channels that these are made from."""
    return min(map(min, _rates(as_stored(signal), channels)))


def _rates(signal: Signal, channels: Sequence[str]) -> list[list[float]]:
    """Returns, for each channel, the rates of those that it is made from."""
    if (
        not isinstance(signal, StoredSignal)
        or len(set(signal.rates)) == 1
        or signal.cannot_derive(channels)
    ):
        return [[signal.rate]] * len(channels)
    return [list(itertools.compress(signal.rates, signal.uses([name]))) for name in channels]
