"""Designs the matrices that compute a scalogram; NumPy, run once for each front end.

Time is cut into hops. Within one hop, a scale's coefficients are a matrix of shifted wavelets
times the frame of signal around the hop. Three facts shrink that matrix:

- A slow wavelet holds no fast frequencies, so it can read a decimated copy of the signal.
- Its neighbouring shifts are nearly alike, so their summed power is the summed power of a
  few principal components.
- A wavelet's mirror image is its conjugate, so each component is even or odd, and needs only
  the sum or the difference of the frame's two halves.
"""

import dataclasses
import functools
import itertools
import warnings
from typing import TypeAlias

import numpy as np
import pywt
from jaxtyping import Float, Inexact

from espjax.errors import InputError

# Shares of a wavelet's peak below which its tails, its spectrum and its components are cut.
# They are far below the accuracy wanted, as EEG is a thousand times stronger at 1 Hz than at 100.
_TAIL = 1e-6
_BAND_EDGE = 1e-5
_COMPONENT = 3e-4

# Of a decimated copy's rate: the band that is free of aliases.
_PASSBAND = 0.4
_SHORTEST_HOP = 32
_SCALES_PER_GROUP = 8

# Halves the rate: flat to 0.2 of the old rate, and 110 dB down from 0.3. Each new sample lies
# midway between two old ones, so that a hop's samples are symmetric about its middle at any rate.
HALF_BAND = 0.5 * np.sinc(np.arange(-36.5, 37) / 2) * np.kaiser(74, 11.2)


@dataclasses.dataclass(frozen=True, eq=False)
class FoldedGroup:
    """Neighbouring scales that share their frames, and have one time step in a hop.

    Attributes:
        level: How many times the signal's rate is halved for them.
        hop: In samples at the full rate.
        filters: For the sum of a frame's halves, each read from the middle outwards, and for
            the later half less the earlier one. Their squared outputs add up to the hop's power.
    """

    level: int
    hop: int
    filters: Float[np.ndarray, "2 component scale tap"]


@dataclasses.dataclass(frozen=True, eq=False)
class SteppedGroup:
    """The same for several time steps in a hop.

    Attributes:
        filters: For a frame that is centred on the hop.
    """

    level: int
    hop: int
    filters: Float[np.ndarray, "component scale step tap"]

    @functools.cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The filters as a product of two thin matrices for each scale, if that saves work.

        Their shapes are (tap, scale, rank) and (scale, rank, component, step).
        """
        components, scales, steps, taps = self.filters.shape
        matrices = self.filters.transpose(1, 3, 0, 2).reshape(scales, taps, -1)
        left, sizes, right = np.linalg.svd(matrices.astype(np.float64), full_matrices=False)
        rank = (sizes > _TAIL * sizes[:, :1]).sum(axis=1).max()
        if rank * (taps + components * steps) > 0.7 * matrices[0].size:
            return None
        first = (left * sizes[:, None])[..., :rank].swapaxes(0, 1)
        second = right[:, :rank].reshape(scales, rank, components, steps)
        return first.astype(np.float32), second.astype(np.float32)


ScaleGroup: TypeAlias = FoldedGroup | SteppedGroup


def load_wavelet(name: str) -> pywt.ContinuousWavelet:
    """Returns PyWavelets' continuous wavelet of that name."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # A family without its parameters only warns.
            return pywt.ContinuousWavelet(name, dtype=np.float64)
    except (ValueError, TypeError, Warning) as error:
        raise InputError(
            f"front_end.wavelet: PyWavelets has no continuous wavelet {name!r}. "
            "Give one such as cmor1.5-1.0, morl, mexh or cgau4."
        ) from error


def design_bank(name: str, scales: Float[np.ndarray, " scale"], pool: int) -> list[ScaleGroup]:
    """Returns groups, in scale order, whose time steps are `pool` samples or a whole part of it."""
    hop = pool
    while hop < _SHORTEST_HOP:
        hop *= 2
    wavelets = [_sample_wavelet(name, scale) for scale in scales]
    groups: list[ScaleGroup] = []
    for level, run in itertools.groupby(wavelets, lambda taps: _deepest_level(taps, hop)):
        members = list(run)
        # Small groups save padding, which costs much only at the full rate.
        most = _SCALES_PER_GROUP * (2 if level else 1)
        for part in np.array_split(np.arange(len(members)), -(-len(members) // most)):
            own = [members[index] for index in part]
            folds = hop == pool
            groups.append(_folded(own, level, pool) if folds else _stepped(own, level, hop, pool))
    return groups


def _sample_wavelet(name: str, scale: float) -> Inexact[np.ndarray, " tap"]:
    """Returns psi(n / scale) / sqrt(scale) for n around 0, without its negligible tails."""
    wavelet = load_wavelet(name)
    reach = max(1, int(wavelet.upper_bound * scale))
    wavelet.lower_bound, wavelet.upper_bound = -reach / scale, reach / scale
    taps = wavelet.wavefun(length=2 * reach + 1)[0] / np.sqrt(scale)
    tail = int(np.argmax(np.abs(taps) >= _TAIL * np.abs(taps).max()))
    return taps[tail : len(taps) - tail]


def _deepest_level(taps: Inexact[np.ndarray, " tap"], hop: int) -> int:
    size = 1 << (4 * len(taps)).bit_length()
    gain = np.abs(np.fft.fft(taps, size))
    fastest = np.abs(np.fft.fftfreq(size))[gain > _BAND_EDGE * gain.max()].max()
    level = 0
    while hop % (2 << level) == 0 and fastest * (2 << level) <= _PASSBAND:
        level += 1
    return level


def _folded(wavelets: list[np.ndarray], level: int, pool: int) -> FoldedGroup:
    # A long step is a mean of shorter ones: its own filters would be larger, and no faster.
    hop = pool
    while hop % (2 << level) == 0 and hop >> level >= 2 * _SHORTEST_HOP:
        hop //= 2
    rows = _shifts(wavelets, level, hop, hop)[:, 0]
    length = rows.shape[-1]
    later, earlier = rows[..., length // 2 :], rows[..., (length - 1) // 2 :: -1]
    halves = np.stack([later + earlier, later - earlier]) / 2
    if length % 2:
        halves[..., 0] /= 2  # Both halves hold the middle sample.
    energies, vectors = np.linalg.eigh(halves.swapaxes(-1, -2) @ halves)
    kept = energies > _COMPONENT**2 * energies.max(axis=(0, 2), keepdims=True)
    filters = (vectors * np.sqrt(np.abs(energies))[..., None, :])[..., -kept.sum(axis=2).max() :]
    return FoldedGroup(level, hop, filters.transpose(0, 3, 1, 2).astype(np.float32))


def _stepped(wavelets: list[np.ndarray], level: int, hop: int, pool: int) -> SteppedGroup:
    rows = _shifts(wavelets, level, hop, pool)
    energies, mixtures = np.linalg.eigh(rows @ rows.swapaxes(-1, -2))
    count = (energies > _COMPONENT**2 * energies[..., -1:]).sum(axis=-1).max()
    filters = mixtures[..., -count:].swapaxes(-1, -2) @ rows
    return SteppedGroup(level, hop, filters.transpose(2, 0, 1, 3).astype(np.float32))


def _shifts(
    wavelets: list[np.ndarray], level: int, hop: int, pool: int
) -> Float[np.ndarray, "scale step filter tap"]:
    """Returns real filters for a decimated frame, whose summed power is each step's mean power."""
    stride = 1 << level
    margin = (max(len(taps) // 2 for taps in wavelets) + stride // 2) // stride
    reach = hop + stride * margin
    centred = np.stack([np.pad(taps, reach - len(taps) // 2) for taps in wavelets])
    if level:  # Decimated samples lie half a sample after whole ones.
        size = 1 << centred.shape[-1].bit_length()
        turn = np.exp(1j * np.pi * np.fft.fftfreq(size))
        centred = np.fft.ifft(np.fft.fft(centred, size) * turn)
    times = stride * np.arange(-margin, hop // stride + margin) + (stride - 1) // 2
    shifted = centred[:, reach + times - np.arange(hop).reshape(-1, pool, 1)]
    return np.concatenate([shifted.real, shifted.imag], axis=2) * (stride / np.sqrt(pool))
