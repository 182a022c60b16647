"""The transformer encoder block, and the stack of them that a class token reads."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.sharding import get_abstract_mesh
from jaxtyping import Array, Bool, Float

from espjax.layers import CORE_AXIS
from espjax.layers.cpu_kernels import LayerNorm
from espjax.layers.dropout import Dropout


def gelu(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """The exact GELU, as PyTorch has it; Flax's default is an approximation."""
    return 0.5 * values * (1 + jax.lax.erf(values * 0.5**0.5))


class FeedForward(nn.Module):
    """Two dense layers, "hidden" of `width` and "out", with dropout between them."""

    width: int
    activation: Callable[[Array], Array] = gelu
    dropout: float = 0.0

    @nn.compact
    def __call__(
        self, tokens: Float[Array, "batch token width"], *, train: bool
    ) -> Float[Array, "batch token width"]:
        hidden = self.activation(nn.Dense(self.width, name="hidden")(tokens))
        hidden = Dropout(self.dropout)(hidden, train=train)
        return nn.Dense(tokens.shape[-1], name="out")(hidden)


class EncoderBlock(nn.Module):
    """Attention, then a feed-forward network, each with a residual connection and a norm.

    Attributes:
        attention: Makes a module that is called like `Attention`, as
            `functools.partial(Attention, heads=4)` does.
        feed_forward: Makes a module that is called like `FeedForward`.
        pre_norm: Whether to normalise each branch's input, or else each residual sum.
        dropout: On the output of both branches.
        epsilon: Of the layer norms.
    """

    attention: Callable[..., nn.Module]
    feed_forward: Callable[..., nn.Module]
    pre_norm: bool
    dropout: float = 0.0
    epsilon: float = 1e-5

    @nn.compact
    def __call__(
        self,
        tokens: Float[Array, "batch token width"],
        *,
        train: bool,
        mask: Bool[Array, "..."] | None = None,
        rows: int | None = None,
    ) -> Float[Array, "batch row width"]:
        """Returns the first `rows` tokens' outputs, or all; `mask` goes to the attention."""
        attend = self.attention(name="attention")
        feed_forward = self.feed_forward(name="feed_forward")
        first_norm = LayerNorm(self.epsilon, name="attention_norm")
        second_norm = LayerNorm(self.epsilon, name="feed_forward_norm")
        drop = Dropout(self.dropout)

        context = first_norm(tokens) if self.pre_norm else tokens
        length = tokens.shape[1]
        shared = rows is None and mask is None and CORE_AXIS in get_abstract_mesh().axis_names
        own = _share_of_this_core if shared else lambda every: every[:, :rows]
        tokens = own(tokens) + drop(
            attend(own(context), context, mask=mask, train=train), train=train
        )
        if self.pre_norm:
            tokens += drop(feed_forward(second_norm(tokens), train=train), train=train)
        else:
            tokens = first_norm(tokens)
            tokens = second_norm(tokens + drop(feed_forward(tokens, train=train), train=train))
        if shared:
            return jax.lax.all_gather(tokens, CORE_AXIS, axis=1, tiled=True)[:, :length]
        return tokens


def _share_of_this_core(
    tokens: Float[Array, "batch token width"],
) -> Float[Array, "batch own width"]:
    cores = jax.lax.axis_size(CORE_AXIS)
    padded = jnp.pad(tokens, [(0, 0), (0, -tokens.shape[1] % cores), (0, 0)])
    each = padded.shape[1] // cores
    return jax.lax.dynamic_slice_in_dim(padded, jax.lax.axis_index(CORE_AXIS) * each, each, axis=1)


class ClassTokenEncoder(nn.Module):
    """Puts a class token first, adds learned positions, and returns that token's encoding.

    Attributes:
        block: Makes an `EncoderBlock`.
        depth: How many blocks.
    """

    block: Callable[..., EncoderBlock]
    depth: int

    @nn.compact
    def __call__(
        self, tokens: Float[Array, "batch token width"], *, train: bool
    ) -> Float[Array, "batch width"]:
        batch, count, width = tokens.shape
        class_token = self.param("class_token", nn.initializers.normal(0.02), (width,))
        positions = self.param("positions", nn.initializers.normal(0.02), (count + 1, width))
        first = jnp.broadcast_to(class_token, (batch, 1, width))
        tokens = jnp.concatenate([first, tokens], axis=1) + positions
        for layer in range(self.depth):
            # Nothing reads the last block's other tokens.
            rows = 1 if layer == self.depth - 1 else None
            tokens = self.block(name=f"block_{layer}")(tokens, train=train, rows=rows)
        return tokens[:, 0]
