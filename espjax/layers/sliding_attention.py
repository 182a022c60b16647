"""Longformer's attention: a sliding window for every token, and a global first token."""

import functools

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from einops import rearrange, repeat
from jaxtyping import Array, Bool, Float

from espjax.layers.attention import attend


class SlidingAttention(nn.Module):
    """Each token reads its neighbours and the first token, which itself reads every token.

    The first token reads through projections of its own. Time and memory grow in proportion
    to the length: queries go in blocks, and a block sees only itself and the two beside it.

    Attributes:
        heads: How many.
        window: Neighbours that a token reads, half on each side.
        dropout: On the attention weights.
    """

    heads: int
    window: int
    dropout: float

    @nn.compact
    def __call__(
        self,
        queries: Float[Array, "batch query width"],
        context: Float[Array, "batch token width"],
        *,
        mask: Bool[Array, "batch token"],
        train: bool,
    ) -> Float[Array, "batch query width"]:
        """`queries` are the first tokens of `context`; `mask` is False at padding."""
        batch, count, width = queries.shape
        mix = functools.partial(attend, self, dropout=self.dropout if train else 0.0)

        def project(tokens: Array, name: str) -> Array:
            projected = nn.Dense(width, name=name)(tokens)
            return rearrange(projected, "b t (h d) -> b h t d", h=self.heads)

        mixed = mix(
            project(queries[:, :1], "query_global"),
            project(context, "key_global"),
            project(context, "value_global"),
            mask=mask[:, None, None],
        )
        # Made even where only the first token is asked for, since checkpoints hold them.
        query, key, value = (project(context, name) for name in ("query", "key", "value"))
        if count > 1:
            reach = self.window // 2
            local = mix(
                rearrange(_blocks(query, reach), "b h n t d -> (b n) h t d"),
                _seen_by_blocks(key, reach),
                _seen_by_blocks(value, reach),
                mask=_block_mask(mask, reach),
            )
            local = rearrange(local, "(b n) h t d -> b h (n t) d", b=batch)
            mixed = jnp.concatenate([mixed, local[:, :, 1:count]], axis=2)
        return nn.Dense(width, name="out")(rearrange(mixed, "b h t d -> b t (h d)"))


def _blocks(tokens: Array, size: int) -> Array:
    """Cuts the token axis of (batch, head, token, width) in two, with zeros to fill up."""
    padded = jnp.pad(tokens, [(0, 0), (0, 0), (0, -tokens.shape[2] % size), (0, 0)])
    return rearrange(padded, "b h (n t) d -> b h n t d", t=size)


def _seen_by_blocks(tokens: Array, size: int) -> Array:
    """Returns for each block the one before it, itself, the one after, and the first token."""
    blocks = jnp.pad(_blocks(tokens, size), [(0, 0), (0, 0), (1, 1), (0, 0), (0, 0)])
    first = repeat(tokens[:, :, :1], "b h t d -> b h n t d", n=blocks.shape[2] - 2)
    seen = jnp.concatenate([blocks[:, :, :-2], blocks[:, :, 1:-1], blocks[:, :, 2:], first], 3)
    return rearrange(seen, "b h n t d -> (b n) h t d")


def _block_mask(mask: Bool[Array, "batch token"], size: int) -> Bool[Array, "block 1 query key"]:
    # The first token has the last column, and must not count again as a neighbour.
    neighbours = _seen_by_blocks(mask.at[:, 0].set(False)[:, None, :, None], size)
    keys = np.arange(3 * size + 1)
    near = np.abs(keys - size - np.arange(size)[:, None]) <= size
    return (neighbours.swapaxes(-1, -2) & near) | (keys == 3 * size)
