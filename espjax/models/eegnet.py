"""EEGNet, the compact convolutional network of Lawhern et al. (2018)."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange, reduce
from jaxtyping import Array, Float

from espjax.errors import InputError
from espjax.layers import BATCH_AXES
from espjax.layers.dropout import Dropout

_EPSILON = 1e-3  # Keras's, which the authors used.
_SPATIAL_NORM, _DENSE_NORM = 1.0, 0.25
_LONGEST_BLOCK = 32
_GLOROT = nn.initializers.glorot_uniform()


class EEGNet(nn.Module):
    """Filters in time, filters over the channels for each of them, and a separable convolution.

    Attributes:
        filters: In time; the paper's F1.
        spatial: Filters over the channels for each of those; the paper's D.
        maps: Of the separable convolution; the paper's F2.
        kernels: Steps that the first and the separable convolution span.
        pools: Steps that are averaged after each of the two blocks.
        dropout: After each block.
        momentum: Of the running batch statistics.
        centre: Whether each channel first loses its mean, for EEG that had no high-pass.
    """

    filters: int = 8
    spatial: int = 2
    maps: int = 16
    kernels: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (4, 8)
    dropout: float = 0.25
    momentum: float = 0.99
    centre: bool = False

    # A row of features can have a signal's shape, but filtering along it means nothing.
    needs_signal: ClassVar[bool] = True

    @nn.compact
    def __call__(
        self, signal: Float[Array, "batch channel sample"], *, train: bool
    ) -> Float[Array, "batch 2"]:
        signal = self._in_whole_pools(signal)
        if self.centre:
            signal -= signal.mean(axis=-1, keepdims=True)
        channels, width = signal.shape[1], self.filters * self.spatial
        temporal = self._taps("temporal", self.filters, self.kernels[0], 1 + self.filters)
        spatial = self._taps("spatial", width, channels, self.filters + self.spatial)
        spatial = _limited(spatial, _SPATIAL_NORM)

        # These three layers are linear in the signal, so mixing the channels first is exact, and
        # leaves one signal to filter for each map instead of one for each channel and filter.
        norm = FilteredNorm(self.momentum, name="temporal_norm")
        gain, offset, temporal = (
            jnp.repeat(each, self.spatial, axis=0)
            for each in (*norm(signal, temporal, train=train), temporal)
        )
        maps = _filtered(jnp.einsum("mc,bct->bmt", spatial, signal), temporal * gain[:, None])
        maps += (offset * spatial.sum(axis=1))[:, None]
        maps = self._end_block(maps, "spatial_norm", self.pools[0], train)

        maps = _filtered(maps, self._taps("depthwise", width, self.kernels[1], width + 1))
        pointwise = self.param("pointwise", _GLOROT, (self.maps, width))
        maps = jnp.einsum("nm,bmt->bnt", pointwise, maps)
        maps = self._end_block(maps, "separable_norm", self.pools[1], train)

        flat = rearrange(maps, "b m t -> b (m t)")
        dense = _limited(self.param("dense", _GLOROT, (2, flat.shape[1])), _DENSE_NORM)
        return flat @ dense.T + self.param("bias", nn.initializers.zeros, (2,))

    @nn.nowrap
    def _taps(self, name: str, count: int, length: int, planes: int) -> Float[Array, "count tap"]:
        """Glorot's start, for a convolution whose planes in and out add up to `planes`."""
        start = nn.initializers.variance_scaling(2 / planes, "fan_out", "uniform")
        return self.param(name, start, (count, length))

    @nn.nowrap
    def _end_block(
        self, maps: Float[Array, "batch map time"], name: str, pool: int, train: bool
    ) -> Float[Array, "batch map fewer"]:
        norm = nn.BatchNorm(
            not train,
            axis=1,
            momentum=self.momentum,
            epsilon=_EPSILON,
            axis_name=BATCH_AXES,  # type: ignore[arg-type]
            name=name,
        )
        pooled = reduce(nn.elu(norm(maps)), "b m (t p) -> b m t", "mean", p=pool)
        return Dropout(self.dropout)(pooled, train=train)

    @nn.nowrap
    def _in_whole_pools(self, signal: Float[Array, "..."]) -> Float[Array, "batch channel sample"]:
        shape, fewest = signal.shape, self.pools[0] * self.pools[1]
        if len(shape) != 3 or shape[2] < fewest:
            raise InputError(
                f"EEGNet reads at least {fewest} samples of each channel's signal, and gets inputs "
                f"of shape {shape[1:]}. Use --config.front_end.name=raw, and a longer "
                "--config.data.window or smaller --config.model.pools."
            )
        return signal[..., : shape[2] // fewest * fewest]


class FilteredNorm(nn.Module):
    """The batch normalisation of every channel through each filter, without filtering them.

    A filter's output has the mean and the variance that follow from the frames' first two moments.
    """

    momentum: float

    @nn.compact
    def __call__(
        self,
        signal: Float[Array, "batch channel sample"],
        taps: Float[Array, "filter tap"],
        *,
        train: bool,
    ) -> tuple[Float[Array, " filter"], Float[Array, " filter"]]:
        """Returns the gain and the offset that it applies to each filter's output."""
        shape = taps.shape[:1]
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape)
        running_variance = self.variable("batch_stats", "var", jnp.ones, shape)
        mean, variance = running_mean.value, running_variance.value
        if train:
            frames = jax.lax.collapse(_frames(signal.astype(jnp.float32), taps.shape[1]), 0, -1)
            matrices = _banded(taps.astype(jnp.float32), _block(signal.shape[-1]))
            moments = frames.mean(axis=0), frames.T @ frames / len(frames)
            first, second = jax.lax.pmean(moments, BATCH_AXES)
            mean = (matrices @ first).mean(axis=1)
            square = (matrices @ second * matrices).sum(axis=2).mean(axis=1)
            variance = jnp.maximum(square - mean**2, 0)
            for running, new in ((running_mean, mean), (running_variance, variance)):
                running.value = self.momentum * running.value + (1 - self.momentum) * new
        gain = self.param("scale", nn.initializers.ones, shape) * jax.lax.rsqrt(variance + _EPSILON)
        offset = self.param("bias", nn.initializers.zeros, shape) - gain * mean
        return gain.astype(signal.dtype), offset.astype(signal.dtype)


def _limited(rows: Float[Array, "row weight"], most: float) -> Float[Array, "row weight"]:
    """Shrinks each row whose norm is above `most` to that norm."""
    squares = jnp.square(rows).sum(axis=1, keepdims=True)
    return rows * (most * jax.lax.rsqrt(jnp.maximum(squares, most**2)))


def _filtered(
    maps: Float[Array, "batch map time"], taps: Float[Array, "map tap"]
) -> Float[Array, "batch map time"]:
    """A depthwise convolution as matrix products, since XLA's own is slow on a CPU."""
    matrices = _banded(taps, _block(maps.shape[-1]))
    return jnp.einsum("bmnf,mof->bmno", _frames(maps, taps.shape[1]), matrices).reshape(maps.shape)


def _block(length: int) -> int:
    """Returns how many outputs one frame gives. The blocks must fill `length` exactly."""
    return max(size for size in range(1, _LONGEST_BLOCK + 1) if length % size == 0)


def _frames(
    signals: Float[Array, "batch map time"], taps: int
) -> Float[Array, "batch map n frame"]:
    """Returns what each block of outputs reads, with zeros beyond both ends."""
    block, before = _block(signals.shape[-1]), (taps - 1) // 2
    count, further = signals.shape[-1] // block, -(-(taps - 1) // block)
    padded = jnp.pad(signals, [(0, 0), (0, 0), (before, further * block - before)])
    blocks = rearrange(padded, "b m (n o) -> b m n o", o=block)
    shifts = [blocks[:, :, first : first + count] for first in range(further + 1)]
    return jnp.concatenate(shifts, axis=-1)[..., : block + taps - 1]


def _banded(taps: Float[Array, "map tap"], block: int) -> Float[Array, "map block frame"]:
    """Returns `block` rows that each hold the taps one place further on."""
    frame = block + taps.shape[1] - 1
    repeated = jnp.tile(jnp.pad(taps, [(0, 0), (0, block)]), block)
    return repeated[:, : block * frame].reshape(len(taps), block, frame)


Model = EEGNet
