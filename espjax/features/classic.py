"""The features that won the seizure prediction contests, within and across channels."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from espjax.errors import InputError
from espjax.features.band_power import BandPower
from espjax.features.frames import EXACT

_FLOOR = 1e-6  # Squared microvolts; keeps every feature of a flat channel finite.
_TINY = 1e-20
_SCALARS = 10


@dataclasses.dataclass(frozen=True)
class Classic(BandPower):
    """Gives each channel a row of features, in this order:

    - each band's log power, then each band's share of the power in all bands;
    - the spectral edge in Hz, and the spectral entropy from 0 to 1;
    - Hjorth's activity (log), mobility and complexity; skewness and kurtosis (log); line length
      (log); zero crossings per second; the error of an autoregression (log);
    - with several channels, what `_across` makes of the correlations in time, then of those
      between log spectra.

    Attributes:
        channels: How many the windows have. It follows the data, and is no setting.
        edge_share: Of the power, below the spectral edge.
        order: Of the autoregression.
    """

    channels: int = 1
    edge_share: float = 0.5
    order: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.edge_share < 1:
            raise InputError(f"front_end.edge_share: {self.edge_share} must lie between 0 and 1.")
        if not 1 <= self.order <= self.samples - 2:
            raise InputError(
                f"front_end.order: {self.order} must be at least 1, and at least 2 less than the "
                f"{self.samples} samples of a window."
            )

    def __call__(
        self, microvolts: Float[Array, "batch channel sample"]
    ) -> Float[Array, "batch channel feature"]:
        signal = _centred(jnp.asarray(microvolts, jnp.float32))
        members = np.stack([(low <= self._hz) & (self._hz < high) for low, high in self._bands()])
        bins = np.flatnonzero(members.any(axis=0))
        power = self._spectrum(signal, bins)
        bands = jnp.matmul(power, members[:, bins].T.astype(np.float32), precision=EXACT)
        total = power.sum(axis=-1, keepdims=True) + _FLOOR
        scalars = [*self._of_spectrum(power / total, bins), *self._of_signal(signal)]
        parts = [jnp.log(bands + _FLOOR), bands / total, jnp.stack(scalars, axis=-1)]
        if self.channels > 1:
            parts += [_across(signal), _across(_centred(jnp.log(power + _FLOOR)))]
        return jnp.concatenate(parts, axis=-1)

    def feature_shape(self) -> tuple[int, ...]:
        across = 2 * (self.channels // 2 + 1) if self.channels > 1 else 0
        return (2 * len(self._bands()) + _SCALARS + across,)

    def frequencies(self) -> None:  # type: ignore[override]
        return None

    def band_read(self) -> tuple[float, float]:
        """The features of the waveform depend on all of it."""
        return 0.0, self.rate / 2

    def _of_spectrum(
        self, share: Float[Array, "batch channel bin"], bins: np.ndarray
    ) -> list[Float[Array, "batch channel"]]:
        # A bin's power is spread evenly over its width, so the edge moves without jumps.
        before = jnp.cumsum(share, axis=-1) - share
        below = jnp.clip((self.edge_share - before) / (share + _TINY), 0, 1).sum(axis=-1)
        edge = (below + float(bins[0] - 0.5)) * self.rate / self._frame
        entropy = -jnp.sum(share * jnp.log(share + _TINY), axis=-1)
        return [edge, entropy / float(np.log(max(len(bins), 2)))]

    def _of_signal(
        self, signal: Float[Array, "batch channel sample"]
    ) -> list[Float[Array, "batch channel"]]:
        slope = jnp.diff(signal)
        activity, slopes, bends = (
            x.var(axis=-1) + _FLOOR for x in (signal, slope, jnp.diff(slope))
        )
        mobility = jnp.sqrt(slopes / activity)
        standard = signal / jnp.sqrt(activity)[..., None]
        negative = signal < 0
        crossings = (negative[..., 1:] != negative[..., :-1]).sum(axis=-1, dtype=jnp.float32)
        return [
            jnp.log(activity),
            mobility,
            jnp.sqrt(bends / slopes) / mobility,
            (standard**3).mean(axis=-1),
            jnp.log(jnp.maximum((standard**4).mean(axis=-1), 1)),
            jnp.log(jnp.abs(slope).mean(axis=-1) + _FLOOR),
            crossings * self.rate / self.samples,
            jnp.log(_prediction_error(signal, self.order) + _FLOOR),
        ]


def _centred(values: Float[Array, "*lead value"]) -> Float[Array, "*lead value"]:
    """Taking off the first value makes a constant exactly 0, which its rounded mean would not."""
    values = values - values[..., :1]
    return values - values.mean(axis=-1, keepdims=True)


def _prediction_error(signal: Float[Array, "*lead sample"], order: int) -> Float[Array, "*lead"]:
    """Returns the variance that a Yule-Walker autoregression leaves.

    A lattice filter gives it without the autocorrelations, which cancel badly in float32.
    """
    forward = backward = signal
    zero = jnp.zeros_like(signal[..., :1])
    for _ in range(order):
        forward = jnp.concatenate([forward, zero], axis=-1)
        backward = jnp.concatenate([zero, backward], axis=-1)
        energy = jnp.sum(forward**2, axis=-1, keepdims=True) + _TINY
        reflection = jnp.sum(forward * backward, axis=-1, keepdims=True) / energy
        forward, backward = forward - reflection * backward, backward - reflection * forward
    return jnp.sum(forward**2, axis=-1) / signal.shape[-1]


def _across(centred: Float[Array, "batch channel value"]) -> Float[Array, "batch channel feature"]:
    """Deals the upper triangle and the eigenvalues of the correlations out to the channels.

    Row i holds its correlations with the next half of the channels, counted in a circle, and the
    i-th smallest eigenvalue. A pair that this would give twice is 0 the second time.
    """
    channels, count = centred.shape[1:]
    standard = centred / jnp.sqrt(jnp.mean(centred**2, axis=-1, keepdims=True) + _FLOOR)
    correlation = jnp.einsum("biv,bjv->bij", standard, standard, precision=EXACT) / count
    own, step = np.arange(channels)[:, None], np.arange(1, channels // 2 + 1)
    once = (2 * step < channels) | (own < step)
    pairs = jnp.where(once, correlation[:, own, (own + step) % channels], 0)
    # A window with a missing sample is never used, but must not stall the decomposition.
    eigenvalues = jnp.linalg.eigvalsh(jnp.nan_to_num(correlation))
    return jnp.concatenate([pairs, eigenvalues[..., None]], axis=-1)
