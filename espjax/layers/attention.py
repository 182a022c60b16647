"""Multi-head attention, for every transformer here."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange
from jaxtyping import Array, Bool, Float

from espjax.layers.cpu_kernels import attend_one_head
from espjax.layers.dropout import Dropout, draw_seeds


def attend(
    module: nn.Module,
    query: Float[Array, "batch head query size"],
    key: Float[Array, "batch head key size"],
    value: Float[Array, "batch head key size"],
    *,
    mask: Bool[Array, "#batch #head #query key"] | None = None,
    dropout: float = 0.0,
) -> Float[Array, "batch head query size"]:
    """Scaled dot-product attention; `module` supplies the random bits and sows "weights"."""
    query = query * query.shape[-1] ** -0.5
    hidden = None if mask is None else jnp.broadcast_to(~mask, (*query.shape[:3], key.shape[2]))
    if module.is_mutable_collection("intermediates"):
        _weigh(module, jnp.einsum("bhqd,bhkd->bhqk", query, key), mask)
    seeds = draw_seeds(module, query.shape[:2]) if dropout else None
    one_head = functools.partial(attend_one_head, dropout=dropout)
    return jax.vmap(jax.vmap(one_head))(query, key, value, hidden, seeds)


def _weigh(module: nn.Module, scores: Array, mask: Array | None) -> Array:
    exact = scores.astype(jnp.float32)
    weights = jax.nn.softmax(exact if mask is None else jnp.where(mask, exact, -1e30))
    weights = weights.astype(scores.dtype)
    module.sow("intermediates", "weights", weights)
    return weights


class Projection(nn.Module):
    """The weights of a `nn.Dense`, for a caller that applies them in its own way."""

    features: int

    @nn.compact
    def __call__(self, width: int) -> tuple[Float[Array, "width out"], Float[Array, " out"]]:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (width, self.features))
        return kernel, self.param("bias", nn.initializers.zeros, (self.features,))


class Attention(nn.Module):
    """Scaled dot-product attention with projections "query", "key", "value" and "out".

    When "intermediates" are collected it sows "weights", (batch, head, query, key).

    Attributes:
        heads: How many.
        head_size: By default the width divided by the heads.
        dropout: On the attention weights.
    """

    heads: int
    head_size: int | None = None
    dropout: float = 0.0

    @nn.compact
    def __call__(
        self,
        queries: Float[Array, "batch query width"],
        context: Float[Array, "batch key context_width"],
        *,
        mask: Bool[Array, "#batch #head #query key"] | None = None,
        train: bool,
    ) -> Float[Array, "batch query width"]:
        """Lets each query read the context's tokens where `mask` is True."""
        width = queries.shape[-1]
        inner = self.heads * (self.head_size or width // self.heads)
        query = self._split(nn.Dense(inner, name="query")(queries))
        key, value = (Projection(inner, name=name)(context.shape[-1]) for name in ("key", "value"))
        dropout = self.dropout if train else 0.0
        if queries.shape[1] == 1:
            mixed = self._attend_once(query, context, key[0], value, mask, dropout)
        else:
            heads = (self._split(context @ kernel + bias) for kernel, bias in (key, value))
            mixed = attend(self, query, *heads, mask=mask, dropout=dropout)
        return nn.Dense(width, name="out")(rearrange(mixed, "b h t d -> b t (h d)"))

    @nn.nowrap
    def _split(self, tokens: Array) -> Float[Array, "batch head token size"]:
        return rearrange(tokens, "b t (h d) -> b h t d", h=self.heads)

    @nn.nowrap
    def _attend_once(
        self,
        query: Float[Array, "batch head 1 size"],
        context: Float[Array, "batch key width"],
        key_kernel: Array,
        value: tuple[Array, Array],
        mask: Array | None,
        dropout: float,
    ) -> Float[Array, "batch head 1 size"]:
        """For one query it is cheaper to project it and its result than every key and value.

        The keys' bias adds the same to every score, so the softmax does not see it.
        """
        heads, size = self.heads, query.shape[-1]
        probe = jnp.einsum(
            "bhqd,whd->bhqw", query * size**-0.5, key_kernel.reshape(-1, heads, size)
        )
        weights = _weigh(self, jnp.einsum("bhqw,bkw->bhqk", probe, context), mask)
        weights = Dropout(dropout)(weights, train=True)
        read = jnp.einsum("bhqk,bkw->bhqw", weights, context)
        kernel, bias = value
        mixed = jnp.einsum("bhqw,whd->bhqd", read, kernel.reshape(-1, heads, size))
        return mixed + weights.sum(axis=-1, keepdims=True) * bias.reshape(heads, 1, size)
