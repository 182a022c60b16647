"""Korshunova's convolutional network with global pooling over time, from Kaggle's 2014 contest."""

import flax.linen as nn
import jax.numpy as jnp
from einops import rearrange
from jaxtyping import Array, Float

from espjax.layers.dropout import Dropout

_FLOOR = 1e-3  # A ReLU gives zeros, where the logarithm and the root have no gradient.


def statistics_over_time(maps: Float[Array, "batch time map"]) -> Float[Array, "batch statistic"]:
    """Returns each map's mean, maximum, minimum, variance, geometric mean and L2 norm."""
    exact = maps.astype(jnp.float32)
    statistics = [
        exact.mean(axis=1),
        exact.max(axis=1),
        exact.min(axis=1),
        exact.var(axis=1),
        jnp.exp(jnp.log(exact + _FLOOR).mean(axis=1)),
        jnp.sqrt(jnp.square(exact).sum(axis=1) + _FLOOR**2),
    ]
    return jnp.concatenate(statistics, axis=-1).astype(maps.dtype)


class PoolingCnn(nn.Module):
    """Two convolutions along time, six statistics of each map, and a dense layer.

    Attributes:
        frames: Neighbouring time steps are first averaged, as many as leave at least this number.
        maps: Of the convolution that reads one frame, and of the one that reads two of those.
        hidden: Units of the dense layer.
        dropout: Before and after that layer.
    """

    frames: int = 10
    maps: tuple[int, int] = (32, 64)
    hidden: int = 512
    dropout: tuple[float, float] = (0.3, 0.6)

    @nn.compact
    def __call__(
        self, bands: Float[Array, "batch channel band time"], *, train: bool
    ) -> Float[Array, "batch 2"]:
        steps = rearrange(bands, "b c f t -> b t (c f)")
        frames = _grouped(steps, steps.shape[1] // self.frames).mean(axis=2)
        # Neither convolution's windows overlap, so each is a dense layer.
        maps = nn.relu(nn.Dense(self.maps[0], name="conv_0")(frames))
        pairs = rearrange(_grouped(maps, 2), "b t two m -> b t (two m)")
        maps = nn.relu(nn.Dense(self.maps[1], name="conv_1")(pairs))
        pooled = Dropout(self.dropout[0])(statistics_over_time(maps), train=train)
        hidden = jnp.tanh(nn.Dense(self.hidden, name="hidden")(pooled))
        return nn.Dense(2, name="logits")(Dropout(self.dropout[1])(hidden, train=train))


def _grouped(steps: Float[Array, "batch time map"], size: int) -> Float[Array, "batch group n map"]:
    """Leaves out the steps after the last whole group."""
    count = steps.shape[1]
    size = min(max(size, 1), count)
    return rearrange(steps[:, : count - count % size], "b (t n) m -> b t n m", n=size)


Model = PoolingCnn
