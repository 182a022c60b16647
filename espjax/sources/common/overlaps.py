"""Tells whether two files that state the same time hold the same signal."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from espjax.eeg.clocks import ROUNDING
from espjax.eeg.file import EegFile
from espjax.eeg.signal import Signal
from espjax.errors import InputError

_PROBE_SECONDS = 4.0
_PROBES = 5
_MOST_CHANNELS = 4
# Of the signal's variance. An export with another gain or resolution stays well below this.
_UNEXPLAINED = 0.01
_FLAT_MICROVOLTS = 1e-3
# Low enough that two resamplers agree on all that is left.
_COMMON_RATE = 32.0


def overlap(first: EegFile, second: EegFile, shift: float) -> float:
    """Returns the seconds that both record, if `second` starts `shift` seconds after `first`."""
    return sum(seconds for *_, seconds in _shared(first, second, shift))


def aligned(first: EegFile, second: EegFile, shift: float) -> float | None:
    """Returns the shift, near the stated one, at which the two hold the same signal, or None.

    Flat signal proves nothing, since any two files may have it.
    """
    shared = max(_shared(first, second, shift), key=lambda item: item[-1], default=None)
    if shared is None:
        return None
    one, at_one, other, at_other, seconds = shared
    channels = _common(one, other)
    rate = one.rate if one.rate == other.rate else min(one.rate, other.rate, _COMMON_RATE)
    # The probes keep clear of the overlap's ends, which are only known to a second or two.
    margin = min(ROUNDING, seconds / 4)
    length = min(_PROBE_SECONDS, seconds - 2 * margin)
    lag = None
    try:
        for into in np.unique(np.linspace(margin, seconds - margin - length, _PROBES)).tolist():
            begin = round((at_other + into) * rate)
            probe = _changes(other, channels, rate, begin, round(length * rate))
            if not probe.size or probe.std(axis=1).max() < _FLAT_MICROVOLTS:
                continue
            expected = begin + round((at_one - at_other) * rate)
            reach, centre = (round(ROUNDING * rate), 0) if lag is None else (0, lag)
            low = max(expected + centre - reach, 0)
            count = expected + centre + reach + probe.shape[1] + 1 - low
            found = _best_match(_changes(one, channels, rate, low, count), probe, expected - low)
            if found is None:
                return None
            lag = low + found - expected
    except InputError:
        return None
    return None if lag is None else shift + lag / rate


def opening(file: EegFile) -> int | None:
    """Returns a number that a file shares with its copies, or None if it starts flat."""
    signal = file.parts[0][1]
    try:
        count = round(_PROBE_SECONDS * signal.rate)
        changes = _changes(signal, _common(signal, signal), signal.rate, 0, count)
    except InputError:
        return None
    return hash(changes.tobytes()) if changes.any() else None


def have_other_channels(first: EegFile, second: EegFile) -> bool:
    return not _common(first.parts[0][1], second.parts[0][1])


def _shared(
    first: EegFile, second: EegFile, shift: float
) -> Iterator[tuple[Signal, float, Signal, float, float]]:
    """Yields two parts, each with the time in it at which they meet, and for how long they do."""
    ones, others = iter(first.parts), iter(second.parts)
    one, other = next(ones, None), next(others, None)
    while one and other:
        begin = max(one[0], other[0] + shift)
        ends = one[0] + one[1].duration, other[0] + shift + other[1].duration
        if min(ends) > begin:
            yield one[1], begin - one[0], other[1], begin - other[0] - shift, min(ends) - begin
        one, other = (next(ones, None), other) if ends[0] < ends[1] else (one, next(others, None))


def _common(one: Signal, other: Signal) -> list[str]:
    """Returns a few channels that both can give, even if one is bipolar and the other is not."""
    found = []
    for name in dict.fromkeys((*one.channels, *other.channels)):
        if not (one.cannot_derive([name]) or other.cannot_derive([name])):
            found.append(name)
            if len(found) == _MOST_CHANNELS:
                break
    return found


def _changes(
    signal: Signal, channels: Sequence[str], rate: float, start: int, count: int
) -> Float[np.ndarray, "channel sample"]:
    """Differences drop the offset and the slow waves, which unrelated stretches may share."""
    count = min(count, signal.length(rate) - start)
    if not channels or count < 2:
        return np.zeros((len(channels), 0))
    return np.nan_to_num(np.diff(signal.read(channels, rate, start, count).astype(np.float64)))


def _best_match(
    stretch: Float[np.ndarray, "channel sample"],
    probe: Float[np.ndarray, "channel probe"],
    near: int,
) -> int | None:
    """Returns where in the stretch the probe recurs, apart from its gain."""
    length, places = probe.shape[1], stretch.shape[1] - probe.shape[1] + 1
    if places < 1:
        return None
    size = 2 ** math.ceil(math.log2(stretch.shape[1] + 1))
    spectrum = np.fft.rfft(stretch, size) * np.fft.rfft(probe, size).conj()
    products = np.fft.irfft(spectrum.sum(axis=0), size)[:places]
    running = np.concatenate([[0], np.cumsum(np.square(stretch).sum(axis=0))])
    energy = (running[length:] - running[:places]) * np.square(probe).sum()
    explained = np.maximum(products, 0) ** 2 / np.maximum(energy, 1e-9)
    if explained.max() < 1 - _UNEXPLAINED:
        return None
    best = np.flatnonzero(explained >= explained.max() - 1e-6)
    return int(best[np.argmin(np.abs(best - near))])
