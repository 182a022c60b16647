"""Spectrograms without the mains bands, as the three-tower paper and Truong et al. take them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import signal

from espjax.errors import InputError
from espjax.features.frames import EXACT, cut_frames, fourier_basis, frame_power, shifted_copies
from espjax.features.front_end import FrontEnd

RECIPES = ("three_tower", "truong")

_MAINS_REACH = 3.0  # Hz on each side of the mains and its harmonics.
_HIGH_PASS = 1.0  # Hz
_FILTER_ORDER = 6
_FILTER_SECONDS = 10.0  # By then the filters' impulse response has died away.
_FILTER_BLOCK = 128
_FLOOR = 1e-10  # Keeps the logarithm of a flat channel finite.


@dataclasses.dataclass(frozen=True)
class Stft(FrontEnd):
    """A log spectrogram of 1 s frames that overlap by half: 114 x 9 for 5 s at 256 Hz.

    The rows at 0 Hz and within 3 Hz of the mains or a harmonic are left out.

    Attributes:
        recipe: "three_tower" runs causal Butterworth band-stops and a 1 Hz high-pass over
            the window, then takes SciPy's default spectrogram in decibels. "truong" takes
            log10 of the magnitudes under a cosine taper, and sets negative values to 0.
        mains: In Hz; 0 if there is none to remove.
        rescale: Whether each channel of each window is then stretched to span 0 to 1.
    """

    recipe: str = "three_tower"
    mains: float = 60.0
    rescale: bool = False

    def __post_init__(self) -> None:
        if self.recipe not in RECIPES:
            raise InputError(
                f"front_end.recipe: there is no recipe {self.recipe!r}. Use {' or '.join(RECIPES)}."
            )
        if not (self.mains == 0 or self.mains > 2 * _MAINS_REACH):
            raise InputError(
                f"front_end.mains: {self.mains:g} Hz is no mains frequency. "
                "Give 50 or 60, or 0 to remove nothing."
            )
        if self.rate <= 2 * _HIGH_PASS or not len(self._bins):
            raise InputError(
                f"front_end: {self.samples} samples at {self.rate:g} Hz are too few for a "
                "spectrogram. Check --config.data.window and --config.data.rate."
            )

    def __call__(
        self, microvolts: Float[Array, "batch channel sample"]
    ) -> Float[Array, "batch channel frequency time"]:
        signals = jnp.asarray(microvolts, jnp.float32)
        rows = self._decibels(signals) if self.recipe == "three_tower" else self._logs(signals)
        if self.rescale:
            rows -= rows.min(axis=(-2, -1), keepdims=True)
            # A flat channel's span is rounding error, which must not be stretched.
            rows /= jnp.maximum(rows.max(axis=(-2, -1), keepdims=True), 0.01)
        return rows.swapaxes(-2, -1)

    def feature_shape(self) -> tuple[int, ...]:
        return (len(self._bins), (self.samples - self._frame) // self._hop + 1)

    def frequencies(self) -> Float[np.ndarray, " frequency"]:
        return self._bins * self.rate / self._frame

    @property
    def _frame(self) -> int:
        return max(1, min(self.samples, round(self.rate)))

    @property
    def _hop(self) -> int:
        return self._frame - self._frame // 2

    @property
    def _harmonics(self) -> np.ndarray:
        if not self.mains:
            return np.zeros(0)
        return np.arange(self.mains, self.rate / 2 + _MAINS_REACH, self.mains)

    @property
    def _bins(self) -> np.ndarray:
        bins = np.arange(1, self._frame // 2 + 1)
        distances = np.abs(bins[:, None] * self.rate / self._frame - self._harmonics)
        return bins[np.all(distances > _MAINS_REACH + 1e-6, axis=1)]

    def _frames(self, signals: Float[Array, "*lead sample"]) -> Float[Array, "*lead time frame"]:
        count = self.feature_shape()[1]
        return cut_frames(signals, start=0, hop=self._hop, length=self._frame, count=count)

    def _logs(self, signals: Float[Array, "*lead sample"]) -> Float[Array, "*lead time freq"]:
        basis = fourier_basis(signal.windows.cosine(self._frame), self._bins, remove_mean=False)
        return 0.5 * jnp.log10(jnp.maximum(frame_power(self._frames(signals), basis), 1))

    def _decibels(self, signals: Float[Array, "*lead sample"]) -> Float[Array, "*lead time freq"]:
        taper = signal.get_window(("tukey", 0.25), self._frame)
        # A one-sided density counts every bin twice, but for the one at the Nyquist frequency.
        sides = np.where(2 * self._bins == self._frame, 1, 2)
        basis = fourier_basis(taper, self._bins) * np.sqrt(sides / (self.rate * np.sum(taper**2)))
        return 10 * jnp.log10(frame_power(self._frames(self._filtered(signals)), basis) + _FLOOR)

    def _filtered(self, signals: Float[Array, "*lead sample"]) -> Float[Array, "*lead padded"]:
        """Filters from rest, by convolution with the filters' impulse response."""
        bands = [("highpass", np.array(_HIGH_PASS))] + [
            ("bandstop", hz + np.array([-_MAINS_REACH, _MAINS_REACH]))
            for hz in self._harmonics
            if hz + _MAINS_REACH < self.rate / 2
        ]
        sections = [
            signal.butter(_FILTER_ORDER, hz, kind, fs=self.rate, output="sos") for kind, hz in bands
        ]
        taps = min(self.samples, round(_FILTER_SECONDS * self.rate))
        response = signal.sosfilt(np.concatenate(sections), signal.unit_impulse(taps))
        matrix = shifted_copies(response[::-1].astype(np.float32), _FILTER_BLOCK)
        blocks = cut_frames(
            signals,
            start=1 - taps,
            hop=_FILTER_BLOCK,
            length=matrix.shape[1],
            count=-(-self.samples // _FILTER_BLOCK),
        )
        return jax.lax.collapse(jnp.matmul(blocks, matrix.T, precision=EXACT), -2)
