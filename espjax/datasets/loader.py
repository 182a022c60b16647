"""Feeds stored windows to training through Grain, in an order that depends on the seed alone."""

import functools
from collections.abc import Sequence
from typing import Protocol, TypeAlias

import grain
import numpy as np
from jaxtyping import Int, Shaped

from espjax.datasets.store import FeatureStore

Rows: TypeAlias = Int[np.ndarray, "*row"]

_READ_AHEAD = grain.ReadOptions(num_threads=1, prefetch_buffer_size=3)


class Source(Protocol):
    def __getitem__(self, row: int) -> Shaped[np.ndarray, "channel *feature"]: ...


def read_rows(source: Source, rows: Rows) -> Shaped[np.ndarray, "..."]:
    if isinstance(source, FeatureStore):
        return source.values[rows]
    windows = np.stack([source[int(row)] for row in rows.ravel()])
    return windows.reshape(*rows.shape, *windows.shape[1:])


def training_batches(
    source: Source, pools: Sequence[Rows], seed: int, batch_size: int, places: Rows, steps: range
) -> grain.DatasetIterator:
    """Yields `(rows, windows)` for each of `steps`.

    Args:
        pools: Each gives an equal share of every batch, and is shuffled anew when it runs out.
        places: This process's positions in a batch; only those are read.
    """

    # Grain's own shuffle takes a millisecond for each index of a small pool.
    @functools.lru_cache(maxsize=2 * len(pools))
    def shuffled(pool: int, turn: int) -> Rows:
        return np.random.default_rng([seed, pool, turn]).permutation(pools[pool])

    def row_at(place: int) -> int:
        drawn, pool = divmod(place, len(pools))
        turn, position = divmod(drawn, len(pools[pool]))
        return shuffled(pool, turn)[position]

    def load(step: int) -> tuple[Rows, np.ndarray]:
        rows = np.array([row_at(step * batch_size + place) for place in places.ravel().tolist()])
        rows = rows.reshape(places.shape)
        return rows, read_rows(source, rows)

    return iter(grain.MapDataset.source(steps).map(load).to_iter_dataset(_READ_AHEAD))


def ordered_batches(source: Source, rows: Rows, size: int) -> grain.IterDataset:
    """Yields the windows of `rows` in order; the last batch may be short."""
    parts = [rows[first : first + size] for first in range(0, len(rows), size)]
    batches = grain.MapDataset.source(parts).map(lambda part: read_rows(source, part))
    return batches.to_iter_dataset(_READ_AHEAD)
