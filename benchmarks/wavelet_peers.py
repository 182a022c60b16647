"""The same log scalogram from four other libraries. Each is imported only by its own trial."""

import contextlib
import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from benchmarks.case import THREADS, Case, Trial
from benchmarks.rows import RATE, Row

# The standard deviation of cmor1.5-1.0's envelope, in periods.
_SPREAD = 0.75**0.5
# fCWT and ssqueezepy give a sine this gain in power at every scale.
_FLAT_GAIN = 2 * np.pi**0.5
# A fast length that leaves the slowest wavelet room not to wrap around.
_FFT_LENGTH = 3584


@dataclasses.dataclass(frozen=True)
class Scalogram:
    """What `config.front_end` asks for."""

    front_end: dict[str, Any]

    @property
    def frequencies(self) -> np.ndarray:
        return np.geomspace(*(self.front_end[key] for key in ("lowest", "highest", "scales")))

    @property
    def scales(self) -> np.ndarray:
        return RATE / self.frequencies

    def log_power(self, coefficients: np.ndarray, gain: np.ndarray, out: np.ndarray) -> None:
        """Writes one channel's pooled log power to `out`, in as few passes as NumPy allows."""
        pool = self.front_end["pool"]
        parts = coefficients.view(coefficients.real.dtype).reshape(len(out), -1, 2 * pool)
        if pool == 1:
            np.square(parts, out=parts)
            np.add(parts[..., 0], parts[..., 1], out=out)
        else:
            out[:] = np.einsum("ftk,ftk->ft", parts, parts)
        out *= np.float32(gain / pool)[:, None]
        out += 1e-6
        np.log(out, out=out)

    def over_channels(self, one: Callable, window: np.ndarray) -> np.ndarray:
        """Calls `one(samples, out)` on every channel, less its mean."""
        steps = window.shape[-1] // self.front_end["pool"]
        result = np.empty((len(window), len(self.scales), steps), np.float32)
        list(map(one, window - window.mean(axis=-1, keepdims=True), result))
        return result

    def in_threads(self, transform: Callable, gain: np.ndarray) -> Callable:
        """Gives each thread many channels in one call, which prepares the wavelets only once."""
        threads = ThreadPoolExecutor(THREADS)

        def share(signals: np.ndarray) -> np.ndarray:
            found = iter(transform(signals - signals.mean(axis=-1, keepdims=True)))
            return self.over_channels(
                lambda _, out: self.log_power(next(found), gain, out), signals
            )

        return lambda window: np.concatenate([*threads.map(share, np.array_split(window, THREADS))])


def with_pywt(scalogram: Scalogram) -> Callable[[np.ndarray], np.ndarray]:
    import pywt

    wavelet, scales = pywt.ContinuousWavelet(scalogram.front_end["wavelet"]), scalogram.scales
    gain = np.sinc(1 / scales) ** -2  # pywt.cwt differences, which attenuates near Nyquist.
    return scalogram.in_threads(
        lambda signals: pywt.cwt(signals, scales, wavelet, method="fft")[0].swapaxes(0, 1), gain
    )


def pywt_scalogram(row: Row, case: Case) -> Trial:
    transform, window = with_pywt(Scalogram(case.config["front_end"])), case.inputs[0]
    return Trial(lambda: transform(window))


def fcwt_scalogram(row: Row, case: Case, threaded: bool) -> Trial:
    import fcwt

    scalogram, window = Scalogram(case.config["front_end"]), case.inputs[0]
    hz, morlet = scalogram.frequencies, fcwt.Morlet(_SPREAD)
    scales = fcwt.Scales(morlet, fcwt.FCWT_LOGSCALES, int(RATE), hz[0], hz[-1], len(hz))
    # With FFTW's measured plans, and without the pass that divides by the FFT's length.
    transform = fcwt.FCWT(morlet, THREADS if threaded else 1, True, False)
    length = 1 << (window.shape[-1] - 1).bit_length()
    with contextlib.chdir(case.folder):
        transform.create_FFT_optimization_plan(length, "FFTW_MEASURE")
    gain = scalogram.scales / _FLAT_GAIN / length**2
    coefficients = np.zeros((len(hz), window.shape[-1]), np.complex64)

    def one(samples: np.ndarray, out: np.ndarray) -> None:
        transform.cwt(samples, scales, coefficients)
        scalogram.log_power(coefficients[::-1], gain, out)

    def run(wavelet: object = morlet) -> np.ndarray:  # fCWT keeps no reference to it.
        with contextlib.chdir(case.folder):
            return scalogram.over_channels(one, window)

    return Trial(run)


def ssqueezepy_scalogram(row: Row, case: Case) -> Trial:
    import ssqueezepy

    scalogram, window = Scalogram(case.config["front_end"]), case.inputs[0]
    wavelet = ssqueezepy.Wavelet(("morlet", {"mu": 2 * np.pi * _SPREAD, "dtype": "float32"}))
    scales, gain = _SPREAD * scalogram.scales[::-1], scalogram.scales / _FLAT_GAIN

    def one(samples: np.ndarray, out: np.ndarray) -> None:
        padded = np.pad(samples, (0, _FFT_LENGTH - len(samples)))
        found, _ = ssqueezepy.cwt(padded, wavelet, scales, padtype=None, nan_checks=False)
        scalogram.log_power(found[::-1, : len(samples)], gain, out)

    return Trial(lambda: scalogram.over_channels(one, window))


def mne_scalogram(row: Row, case: Case) -> Trial:
    from mne.time_frequency import morlet, tfr

    scalogram, window = Scalogram(case.config["front_end"]), case.inputs[0]
    wavelets = morlet(RATE, scalogram.frequencies, 2 * np.pi * _SPREAD, zero_mean=False)
    gain = np.full(len(wavelets), 1 / (4 * _SPREAD * np.pi**0.5))
    transform = scalogram.in_threads(lambda signals: tfr.cwt(signals, wavelets), gain)
    return Trial(lambda: transform(window))
