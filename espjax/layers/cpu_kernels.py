"""Exact replacements for what XLA does slowly on a CPU: sums, exp, layer norm and attention."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Float32, UInt32

from espjax.layers.dropout import keep_mask

# Of 2**x on [-0.5, 0.5], highest power first; the relative error is that of float32.
_POLYNOMIAL = (1.3266980e-3, 9.6754692e-3, 5.5507425e-2, 0.24022122, 0.69314694, 1.0000001)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
# Adding this rounds a number, and leaves the biased exponent of 2**number in the lowest bits.
_ROUNDER = np.float32(1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS)


# Scores are laid out (key, query). Sums over keys then run along whole vectors, and nearly every
# product reads its operands as they lie in memory. The backward pass needs only each query's
# peak and total, so long sequences never hold their scores whole.
# A block's scores, and their gradient, stay in cache up to a few thousand keys.
_BLOCK_QUERIES = 64
_MOST_SCORES_AT_ONCE = 2**16


# It hands each sum to a vector library along with the arithmetic on both sides of it, and that
# library runs broadcasts over short rows tens of times slower than XLA's own loops do. It takes
# no selection, so a selection that changes nothing keeps the two apart.
def fence(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns `values`."""
    return jnp.where(values == values, values, jnp.nan)


def fenced_sum(values: Float[Array, "..."], axis: int | tuple[int, ...]) -> Float[Array, "..."]:
    return fence(fence(values).sum(axis))


def exp_of_negative(values: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """Returns exp(values), for values up to about 0. It cannot be differentiated."""
    return jax.lax.platform_dependent(values, cpu=_from_bits, default=jnp.exp)


def _from_bits(values: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    power = values * math.log2(math.e)
    power = jnp.where(power < -_EXPONENT_BIAS, -_EXPONENT_BIAS, power)
    bits = (power + _ROUNDER).view(np.int32)
    fraction = power - (bits - _ROUNDER.view(np.int32))
    result = fraction * _POLYNOMIAL[0] + _POLYNOMIAL[1]
    for coefficient in _POLYNOMIAL[2:]:
        result = result * fraction + coefficient
    return result * (bits << _MANTISSA_BITS).view(np.float32)


class LayerNorm(nn.Module):
    """As `nn.LayerNorm` over the last axis, with the same "scale" and "bias"."""

    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, tokens: Float[Array, "*lead width"]) -> Float[Array, "*lead width"]:
        scale = self.param("scale", nn.initializers.ones, tokens.shape[-1:])
        bias = self.param("bias", nn.initializers.zeros, tokens.shape[-1:])
        exact = (x.astype(jnp.float32) for x in (tokens, scale, bias))
        return _normalise(self.epsilon, *exact).astype(tokens.dtype)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _normalise(epsilon: float, tokens: Array, scale: Array, bias: Array) -> Array:
    return _normalise_forward(epsilon, tokens, scale, bias)[0]


def _normalise_forward(
    epsilon: float, tokens: Array, scale: Array, bias: Array
) -> tuple[Array, tuple]:
    tokens = fence(tokens)
    centred = tokens - _row_mean(tokens)
    gain = jax.lax.rsqrt(_row_mean(centred * centred) + epsilon)
    standard = centred * gain
    return standard * scale + bias, (standard, gain, scale)


def _normalise_backward(
    epsilon: float, saved: tuple, cotangent: Array
) -> tuple[Array, Array, Array]:
    standard, gain, scale = saved
    cotangent = fence(cotangent)
    scaled, lead = cotangent * scale, tuple(range(cotangent.ndim - 1))
    to_tokens = gain * (scaled - _row_mean(scaled) - standard * _row_mean(scaled * standard))
    return fence(to_tokens), fenced_sum(cotangent * standard, lead), fenced_sum(cotangent, lead)


_normalise.defvjp(_normalise_forward, _normalise_backward)


def _row_mean(values: Float[Array, "*lead width"]) -> Float[Array, "*lead 1"]:
    return fenced_sum(values, -1)[..., None] / values.shape[-1]


class Keys(NamedTuple):
    """What all of one head's queries share."""

    key: Float[Array, "key size"]
    value: Float[Array, "key size"]
    seed: UInt32[Array, " 2"] | None


class Queries(NamedTuple):
    """What can be cut into blocks. `hidden` is True for the keys that a query may not read."""

    query: Float[Array, "query size"]
    place: UInt32[Array, " query"]
    hidden: Bool[Array, "query key"] | None


def attend_one_head(
    query: Float[Array, "query size"],
    key: Float[Array, "key size"],
    value: Float[Array, "key size"],
    hidden: Bool[Array, "query key"] | None,
    seed: UInt32[Array, " 2"] | None,
    dropout: float,
) -> Float[Array, "query size"]:
    """Returns dropout(softmax(query @ key.T)) @ value."""
    places = jnp.arange(len(query), dtype=jnp.uint32)
    return _attend(dropout, Keys(key, value, seed), Queries(query, places, hidden))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _attend(dropout: float, keys: Keys, queries: Queries) -> Array:
    return _forward(dropout, keys, queries)[0]


def _forward(dropout: float, keys: Keys, queries: Queries) -> tuple[Array, tuple]:
    def block(keys: Keys, value_rows: Array, queries: Queries) -> tuple[tuple, tuple]:
        scores = _scores(keys, queries)
        peak = fence(scores.max(axis=0))
        powers = exp_of_negative(scores - peak)
        kept = _dropped(dropout, keys, queries, powers).astype(keys.value.dtype)
        return (), (_product(value_rows, kept), peak, fence(powers.sum(axis=0)))

    _, (mixed, peak, total) = _over_queries(block, keys, keys.value.T, queries)
    share = 1 / (total * (1 - dropout))
    output = (mixed * share).T
    return output.astype(keys.value.dtype), (keys, queries, peak, share, output)


def _backward(dropout: float, saved: tuple, cotangent: Array) -> tuple[Keys, Queries]:
    keys, queries, peak, share, output = saved
    dtype = keys.value.dtype
    # With the softmax's division folded into these two, the blocks need none.
    scaled = (cotangent * share[:, None]).astype(dtype)
    mean = fenced_sum(cotangent * output, 1) * share * (1 - dropout)

    def block(keys: Keys, key_rows: Array, queries: Queries, *more: Array) -> tuple:
        peak, scaled, mean = more
        powers = exp_of_negative(_scores(keys, queries) - peak)
        kept = _dropped(dropout, keys, queries, powers)
        to_kept = _product(keys.value, scaled.T)
        to_scores = kept * to_kept - powers * mean if dropout else powers * (to_kept - mean)
        to_scores = to_scores.astype(dtype)
        to_keys = _product(to_scores, queries.query), _product(kept.astype(dtype), scaled)
        return to_keys, _product(key_rows, to_scores)

    (to_key, to_value), to_query = _over_queries(
        block, keys, keys.key.T, queries, peak, scaled, mean
    )
    return (
        Keys(to_key.astype(dtype), to_value.astype(dtype), None),
        Queries(to_query.T.astype(dtype), None, None),  # type: ignore[arg-type]
    )


_attend.defvjp(_forward, _backward)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, preferred_element_type=jnp.float32)


def _scores(keys: Keys, queries: Queries) -> Float[Array, "key query"]:
    scores = _product(keys.key, queries.query.T)
    return scores if queries.hidden is None else jnp.where(queries.hidden.T, -1e30, scores)


def _dropped(dropout: float, keys: Keys, queries: Queries, powers: Array) -> Array:
    if keys.seed is None:
        return powers
    count = len(powers)
    index = jnp.arange(count, dtype=jnp.uint32)[:, None] + queries.place * count
    return jnp.where(keep_mask(keys.seed, index, dropout), powers, 0)


def _over_queries(
    block: Callable, keys: Keys, turned: Array, queries: Queries, *more: Array
) -> tuple[Any, Any]:
    """Runs `block`, which returns a sum over its queries and a column for each, on them all.

    `turned` is transposed before the loop, where XLA cannot fold it into a slower product.
    """
    count = len(queries.query)
    if count * len(keys.key) <= _MOST_SCORES_AT_ONCE or count <= _BLOCK_QUERIES:
        return block(keys, turned, queries, *more)

    def cut(rows: Array) -> Array:
        padding = [(0, -count % _BLOCK_QUERIES)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding).reshape(-1, _BLOCK_QUERIES, *rows.shape[1:])

    def join(columns: Array) -> Array:
        return jax.lax.collapse(jnp.moveaxis(columns, 0, -2), -2)[..., :count]

    @_widened_once
    def in_blocks(keys: Keys, turned: Array, *rows: Any) -> tuple[Any, Any]:
        def add(total: Any, part: tuple) -> tuple[Any, Any]:
            sums, results = block(keys, turned, *part)
            return jax.tree.map(jnp.add, total, sums), results

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, keys, turned, *rows)[0])
        sums, results = jax.lax.scan(add, zeros, jax.tree.map(cut, rows))
        return sums, jax.tree.map(join, results)

    return jax.lax.platform_dependent(keys, turned, queries, *more, cpu=in_blocks, default=block)


def _widened_once(function: Callable) -> Callable:
    """The innermost vmap, over heads, widens each block enough for several cores to share it.

    Further ones, over channels and examples, would push it out of cache, so they become loops.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        results = jax.custom_batching.sequential_vmap(jax.vmap(function, axes))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
