"""Softmax attention with a backward pass of its own, in blocks on a CPU.

Scores are laid out (key, query). Sums over keys then run along whole vectors, and nearly every
product reads its operands as they lie in memory. The backward pass needs only each query's
peak and total, so long sequences never hold their scores whole.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from espjax.models.dropout import keep_mask
from espjax.models.exponential import exp_of_negative
from espjax.models.sums import fence, fenced_sum

# A block's scores, and their gradient, stay in cache up to a few thousand keys.
_BLOCK_QUERIES = 64
_MOST_SCORES_AT_ONCE = 2**16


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
