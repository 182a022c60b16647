"""Log power in the clinical frequency bands."""

import dataclasses
import itertools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from espjax.errors import InputError
from espjax.features.frames import (
    EXACT,
    cut_frames,
    fourier_basis,
    frame_power,
    gather_frames,
    sum_of_rows,
)
from espjax.features.front_end import FrontEnd

_FRAME_SECONDS = 2.0
_FLOOR = 1e-6  # Squared microvolts; keeps the logarithm of a flat channel finite.


@dataclasses.dataclass(frozen=True)
class BandPower(FrontEnd):
    """The log of each band's power, by Welch's method: 2 s Hann frames that overlap by half.

    Attributes:
        edges: Hz between neighbouring bands. A band holds its lower edge. Bands that
            the rate or the window cannot resolve are left out.
    """

    edges: tuple[float, ...] = (0.5, 2.0, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 70.0, 100.0)

    has_time_axis: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if any(low >= high for low, high in itertools.pairwise(self.edges)):
            raise InputError(f"front_end.edges: {self.edges} must rise from each to the next.")
        if not self._bands():
            raise InputError(
                f"front_end.edges: {self.samples} samples at {self.rate:g} Hz resolve no band "
                f"of {self.edges}. Use a longer data.window or other edges."
            )

    def __call__(
        self, microvolts: Float[Array, "batch channel sample"]
    ) -> Float[Array, "batch channel band"]:
        members = np.stack([(low <= self._hz) & (self._hz < high) for low, high in self._bands()])
        bins = np.flatnonzero(members.any(axis=0))
        power = self._spectrum(jnp.asarray(microvolts, jnp.float32), bins)
        bands = jnp.matmul(power, members[:, bins].T.astype(np.float32), precision=EXACT)
        return jnp.log(bands + _FLOOR)

    def feature_shape(self) -> tuple[int, ...]:
        return (len(self._bands()),)

    def frequencies(self) -> Float[np.ndarray, " band"]:
        return np.mean(self._bands(), axis=1)

    def band_read(self) -> tuple[float, float]:
        return self._bands()[0][0], self._bands()[-1][1]

    def _spectrum(
        self, signal: Float[Array, "batch channel sample"], bins: np.ndarray
    ) -> Float[Array, "batch channel bin"]:
        """Returns the power in each of `bins`, which follow one another."""
        length, hop = self._frame, self._frame - self._frame // 2
        taper, count = np.hanning(length + 1)[:-1], (self.samples - length) // hop + 1
        places = {"start": 0, "hop": hop, "length": length, "count": count}

        # In both, a large offset comes off first, or its rounding would pass for slow activity.
        def by_product(signal: Array) -> Array:
            frames = cut_frames(signal - signal.mean(axis=-1, keepdims=True), **places)
            return frame_power(frames, fourier_basis(taper, bins)).mean(axis=-2)

        def by_fft(window: Array) -> Array:
            frames = gather_frames(window, **places)
            frames -= frames[..., :1]
            parts = jnp.fft.rfft((frames - frames.mean(axis=-1, keepdims=True)) * np.float32(taper))
            return sum_of_rows(jnp.moveaxis(parts.real**2 + parts.imag**2, -2, 0))

        # For frames this long a CPU's FFT beats the product, while one window stays in cache.
        def on_cpu(signal: Array) -> Array:
            return jax.lax.map(by_fft, signal)[..., bins[0] : bins[-1] + 1] / count

        power = jax.lax.platform_dependent(signal, cpu=on_cpu, default=by_product)
        return power * float(2 / (length * np.sum(taper**2)))

    @property
    def _frame(self) -> int:
        return max(1, min(self.samples, round(_FRAME_SECONDS * self.rate)))

    @property
    def _hz(self) -> Float[np.ndarray, " bin"]:
        """The DFT's bins below the Nyquist frequency."""
        return np.arange((self._frame + 1) // 2) * self.rate / self._frame

    def _bands(self) -> list[tuple[float, float]]:
        return [
            (low, min(high, self.rate / 2))
            for low, high in itertools.pairwise(self.edges)
            if np.any((low <= self._hz) & (self._hz < high))
        ]
