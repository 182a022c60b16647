"""The continuous wavelet transform, as MViT reads it."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pywt
from jaxtyping import Array, Float

from espjax.errors import InputError
from espjax.features import wavelet_bank
from espjax.features.frames import EXACT, cut_frames, shifted_copies, sum_of_rows
from espjax.features.front_end import FrontEnd

_FLOOR = 1e-6  # Squared microvolts; keeps the logarithm of a flat channel finite.
_HIGHEST_SHARE_OF_RATE = 0.4  # Above it, much of a wavelet's band lies past Nyquist.
_REACH_ABOVE = 1.2  # The default wavelet's gain has halved at this multiple of its frequency.
_HALVING_BLOCK = 32
_CACHED_VALUES = 2**18  # A CPU takes channels in groups whose scalograms are about this large.


@dataclasses.dataclass(frozen=True)
class Cwt(FrontEnd):
    """The log power of a wavelet transform, from the lowest frequency up.

    A coefficient is sum_n x[n] conj(psi((n - t) / scale)) / sqrt(scale), where x is the
    window less its mean, and zero outside.

    Attributes:
        wavelet: Any of PyWavelets' continuous wavelets.
        scales: How many, evenly spaced in log frequency.
        lowest: In Hz.
        highest: In Hz; at most 0.4 of the rate is used.
        pool: Samples whose power is averaged into one time step; 1 is full resolution.
            Samples after the last whole step get no step. Powers of two are fastest.
    """

    wavelet: str = "cmor1.5-1.0"
    scales: int = 100
    lowest: float = 1.0
    highest: float = 100.0
    pool: int = 32

    def __post_init__(self) -> None:
        wavelet_bank.load_wavelet(self.wavelet)
        for key in ("scales", "pool"):
            if getattr(self, key) < 1:
                raise InputError(f"front_end.{key}: {getattr(self, key)} must be at least 1.")
        if not 0 < self.lowest < self._top:
            raise InputError(
                f"front_end.lowest: {self.lowest:g} Hz must lie between 0 and {self._top:g} Hz, "
                f"the lesser of front_end.highest and 0.4 of the rate ({self.rate:g} Hz)."
            )

    @property
    def stored_dtype(self) -> type[np.generic]:  # type: ignore[override]
        return np.float16 if self.pool > 1 else np.float32

    def __call__(
        self, microvolts: Float[Array, "batch channel sample"]
    ) -> Float[Array, "batch channel frequency time"]:
        channels = microvolts.shape[-2]
        fitting = max(_CACHED_VALUES // math.prod(self.feature_shape()), 1)
        together = max(size for size in range(1, fitting + 1) if channels % size == 0)
        transform = jax.jit(self._log_power)  # So that it is traced once for both platforms.
        parts = jnp.asarray(microvolts, jnp.float32).reshape(-1, together, self.samples)
        scalograms = jax.lax.platform_dependent(
            parts, cpu=functools.partial(jax.lax.map, transform), default=jax.vmap(transform)
        )
        return scalograms.reshape(*microvolts.shape[:-1], *self.feature_shape())

    def feature_shape(self) -> tuple[int, ...]:
        return (self.scales, self.samples // self._pool)

    def frequencies(self) -> Float[np.ndarray, " frequency"]:
        return np.geomspace(self.lowest, self._top, self.scales)

    def band_read(self) -> tuple[float, float]:
        return self.lowest, min(_REACH_ABOVE * self._top, self.rate / 2)

    @property
    def _top(self) -> float:
        return min(self.highest, _HIGHEST_SHARE_OF_RATE * self.rate)

    @property
    def _pool(self) -> int:
        return min(self.pool, self.samples)

    @functools.cached_property
    def _bank(self) -> list[wavelet_bank.ScaleGroup]:
        centre = wavelet_bank.load_wavelet(self.wavelet).center_frequency
        centre = centre or pywt.central_frequency(self.wavelet, precision=12)
        scales = centre * self.rate / self.frequencies()
        return wavelet_bank.design_bank(self.wavelet, scales, self._pool)

    def _log_power(
        self, signals: Float[Array, "signal sample"]
    ) -> Float[Array, "signal freq time"]:
        # An offset would ring at both ends of the window, and it tells files apart.
        signals -= signals.mean(axis=-1, keepdims=True)
        copies = [(signals, 0)]
        while len(copies) <= max(group.level for group in self._bank):
            copies.append(_halve_rate(*copies[-1]))
        rows, steps = [], self.feature_shape()[1]
        for group in self._bank:
            count = -(-steps * self._pool // group.hop)
            if isinstance(group, wavelet_bank.FoldedGroup):
                power = _folded_power(*copies[group.level], count, group)
                rows.append(power.reshape(*power.shape[:2], steps, -1).mean(axis=-1))
            else:
                rows.append(_stepped_power(*copies[group.level], count, group)[..., :steps])
        return jnp.log(jnp.concatenate(rows).swapaxes(0, 1) + _FLOOR)


_product = functools.partial(jnp.einsum, precision=EXACT)


def _folded_power(
    signals: Float[Array, "signal sample"], origin: int, count: int, group: wavelet_bank.FoldedGroup
) -> Float[Array, "scale signal hop"]:
    hop, (*_, scales, taps) = group.hop >> group.level, group.filters.shape
    cut = functools.partial(cut_frames, hop=hop, length=taps, count=count)
    later = cut(signals, start=origin + hop // 2)
    last = origin + (hop - 1) // 2 + (count - 1) * hop
    earlier = cut(signals[:, ::-1], start=signals.shape[-1] - 1 - last)[:, ::-1]
    even, odd = (
        _product("csk,hk->csh", filters, frames.reshape(-1, taps))
        for filters, frames in zip(group.filters, (later + earlier, later - earlier), strict=True)
    )
    return sum_of_rows(even * even + odd * odd).reshape(scales, len(signals), count)


def _stepped_power(
    signals: Float[Array, "signal sample"],
    origin: int,
    count: int,
    group: wavelet_bank.SteppedGroup,
) -> Float[Array, "scale signal step"]:
    """Each product is laid out so that its longest run of time lies together in memory."""
    hop, (components, scales, _, taps) = group.hop >> group.level, group.filters.shape
    frames = cut_frames(
        signals, start=origin - (taps - hop) // 2, hop=hop, length=taps, count=count
    )
    flat = frames.reshape(-1, taps)
    if group.factors is None:
        outputs = _product("hk,kscb->hscb", flat, group.filters.transpose(3, 1, 0, 2)).swapaxes(
            0, 1
        )
    else:
        thin = _product("hk,ksr->hsr", flat, group.factors[0]).swapaxes(0, 1)
        outputs = _product("shr,srcb->shcb", thin, group.factors[1])
    power = sum(outputs[:, :, component] ** 2 for component in range(components))
    return jnp.reshape(power, (scales, len(signals), -1))


def _halve_rate(
    signals: Float[Array, "signal sample"], origin: int
) -> tuple[Float[Array, "signal fewer"], int]:
    """Returns the signals at half the rate with the filter's tails, and where time 0 is."""
    reach = len(wavelet_bank.HALF_BAND) // 2
    before, after = (origin + reach) // 2, (signals.shape[-1] - origin + reach) // 2
    matrix = shifted_copies(wavelet_bank.HALF_BAND.astype(np.float32), _HALVING_BLOCK, step=2)
    frames = cut_frames(
        signals,
        start=origin - 2 * before - reach + 1,
        hop=2 * _HALVING_BLOCK,
        length=matrix.shape[1],
        count=-(-(before + after) // _HALVING_BLOCK),
    )
    return jax.lax.collapse(jnp.matmul(frames, matrix.T, precision=EXACT), 1), before
