"""The few figures of a window by which input is compared with a model's training data."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from espjax.core.layout import FeatureLayout, Layout, Piece

MAINS = (50.0, 60.0)

_EDGES = (1.0, 4.0, 8.0, 13.0, 20.0, 30.0, 40.0, 55.0, 70.0, 85.0, 100.0, 115.0, 130.0)
_GROWTH = 1.25  # Of the edges above those.
_LINES = (50.0, 60.0, 100.0, 120.0)  # A notch filter often leaves the first harmonic.
_LINE_REACH, _NOTCH_REACH, _FLANK_REACH = 1.0, 3.0, 7.0
_MOST_FRAMES = 4
_FLOOR = 1e-20


class Measures(NamedTuple):
    """Levels are in decibels: of a microvolt, or of a squared microvolt per hertz.

    Attributes:
        amplitude: The standard deviation.
        spectrum: The mean density in each of `bands`, without the mains and its harmonics.
        hum: The highest density at each of `lines`.
        hum_peak: How far that lies above the frequencies beside it.
    """

    amplitude: Float[np.ndarray, "window channel"]
    spectrum: Float[np.ndarray, "window channel band"]
    hum: Float[np.ndarray, "window channel line"]
    hum_peak: Float[np.ndarray, "window channel line"]


class _Bins(NamedTuple):
    frame: int
    bands: tuple[tuple[float, float], ...]
    means: Float[np.ndarray, "bin band"]
    lines: dict[float, tuple[Bool[np.ndarray, " bin"], Bool[np.ndarray, " bin"]]]


def bands(layout: Layout) -> tuple[tuple[float, float], ...]:
    return _bins(layout.rate, layout.samples).bands


def lines(layout: Layout) -> tuple[float, ...]:
    return tuple(_bins(layout.rate, layout.samples).lines)


def measure(piece: Piece, layout: Layout) -> Measures:
    """Takes the spectrum from up to four frames of 1 s. A dead channel's figures are NaN."""
    bins, samples = _bins(layout.rate, layout.samples), layout.samples
    count = min(samples // bins.frame, _MOST_FRAMES)
    starts = ((np.arange(count) + 0.5) * samples / count - bins.frame / 2).astype(int)
    taper = np.hanning(bins.frame + 1)[:-1].astype(np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        centred = piece.microvolts - piece.microvolts.mean(axis=-1, keepdims=True)
        variance = np.vecdot(centred, centred) / samples
        frames = np.stack([centred[..., at : at + bins.frame] for at in starts])
        frames -= frames.mean(axis=-1, keepdims=True)
        frames *= taper
        parts = np.fft.rfft(frames)
        density = (parts.real**2 + parts.imag**2).mean(axis=0)
        density *= 2 / (layout.rate * (taper @ taper))
        hum = np.empty((2, *variance.shape, len(bins.lines)), np.float32)
        for number, (on, beside) in enumerate(bins.lines.values()):
            hum[0, ..., number] = density[..., on].max(axis=-1)
            hum[1, ..., number] = density[..., beside].mean(axis=-1)
        line, flank = _decibels(hum)
        found = Measures(_decibels(variance), _decibels(density @ bins.means), line, line - flank)
    for values in found:
        values[piece.dead | ~piece.has_signal[:, None]] = np.nan
    return found


def feature_values(piece: Piece, layout: FeatureLayout) -> Float[np.ndarray, "window channel own"]:
    """Returns each feature, or each band's mean over its frames."""
    return piece.microvolts.mean(axis=-1) if len(layout.features) == 2 else piece.microvolts


def quantile(values: Float[np.ndarray, "first *rest"], share: float) -> Float[np.ndarray, "*rest"]:
    """Over the first axis, without NaN. `np.nanquantile` would loop in Python, and warn."""
    ordered = np.sort(values, axis=0)
    place = share * np.maximum(np.count_nonzero(~np.isnan(values), axis=0) - 1, 0)
    below, above = (
        np.take_along_axis(ordered, np.asarray(rounded(place)).astype(int)[None], axis=0)[0]
        for rounded in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        return below + (above - below) * (place % 1)


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.clip(power, _FLOOR, 1 / _FLOOR))


@functools.cache
def _bins(rate: float, samples: int) -> _Bins:
    frame = min(samples, max(round(rate), 16))
    hz, edges = np.fft.rfftfreq(frame, 1 / rate), list(_EDGES)
    while edges[-1] < rate / 2:
        edges.append(round(edges[-1] * _GROWTH))
    clean = hz < rate / 2
    for mains in MAINS:
        clean &= np.abs(hz - mains * np.maximum(np.round(hz / mains), 1)) > _NOTCH_REACH
    members = {
        (float(low), float(min(high, rate / 2))): inside / inside.sum()
        for low, high in itertools.pairwise(edges)
        if (inside := clean & (low <= hz) & (hz < high)).any()
    }
    near = {}
    for line in _LINES:
        away = np.abs(hz - line)
        on, beside = away <= _LINE_REACH, clean & (away <= _FLANK_REACH)
        if on.any() and beside.any():
            near[line] = (on, beside)
    means = np.array(list(members.values()), np.float32).reshape(-1, len(hz)).T
    return _Bins(frame, tuple(members), means, near)
