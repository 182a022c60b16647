"""One model's training and validation windows, and what is worked out from them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float, Int, Shaped

from espjax.core.cohort import INTERICTAL, PREICTAL
from espjax.core.sampling import evenly_by_class
from espjax.features.front_end import Given
from espjax.network import Network, Scorer, Variables
from espjax.runtime import devices, hosts
from espjax.runtime.batches import front_end_inputs

if TYPE_CHECKING:
    import grain

Rows: TypeAlias = Int[np.ndarray, "*row"]

_STATISTICS_VALUES = 2**26
_STATISTICS_WINDOWS = (16, 1024)
_FLAT_EEG = 1e-4


class RowReader(Protocol):
    """Gives the windows of an array of rows, as a NumPy array does."""

    def __getitem__(self, rows: Rows, /) -> Shaped[np.ndarray, "..."]: ...


def _read_ahead(keys: Any, load: Callable) -> "grain.IterDataset":
    import grain  # It imports Orbax, and a logistic regression needs neither.

    threads = devices.current().reader_threads
    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=threads + 2)
    return grain.MapDataset.source(keys).map(load).to_iter_dataset(options)


def training_batches(
    source: RowReader, pools: Sequence[Rows], seed: int, batch_size: int, places: Rows, steps: range
) -> "grain.DatasetIterator":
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
        return rows, source[rows]

    return iter(_read_ahead(steps, load))


def ordered_batches(source: RowReader, rows: Rows, size: int) -> "grain.IterDataset":
    """Yields the windows of `rows` in order; the last batch may be short."""
    parts = [rows[first : first + size] for first in range(0, len(rows), size)]
    return _read_ahead(parts, lambda part: source[part])


@dataclasses.dataclass(frozen=True)
class Examples:
    """Rows of a store, for one network.

    Attributes:
        raw: Whether the store holds microvolts rather than the front end's output.
        batch: How many windows are scored at once.
        label: Of every row of the store.
    """

    network: Network
    store: RowReader
    raw: bool
    batch: int
    label: Int[np.ndarray, " stored"]
    train: Rows
    validation: Rows

    def by_class(self, rows: Rows) -> list[Rows]:
        return [rows[self.label[rows] == label] for label in (INTERICTAL, PREICTAL)]

    def evenly_spaced(self, rows: Rows, count: int) -> Rows:
        """Returns at most `count` of `rows`, evenly spaced, and up to half from each class."""
        return evenly_by_class(rows, self.label[rows], count // 2)

    def scores(self, variables: Variables, rows: Rows) -> Float[np.ndarray, " row"]:
        scorer = Scorer(self.network, variables, self.batch)

        def score(share: Rows) -> Float[np.ndarray, " part"]:
            batches = ordered_batches(self.store, share, self.batch)
            parts = map(scorer.of_microvolts if self.raw else scorer.of_inputs, batches)
            return np.concatenate([np.zeros(0, np.float32), *parts])

        return hosts.in_shares(score, rows)

    def along_time(self, rows: Rows) -> Iterator[Shaped[np.ndarray, "row channel ... time"]]:
        """Yields the network's inputs in batches, with what a statistic spans as the last axis."""
        for inputs in ordered_batches(self.store, rows, self.batch):
            if self.raw:
                inputs = front_end_inputs(self.network.front_end, inputs, self.batch)
            yield inputs.reshape(len(inputs), *self.network.statistics_shape, -1)

    def normalisation(self) -> dict[str, Float[np.ndarray, "channel ..."]]:
        """Returns the mean and deviation of the network's inputs, from training windows only."""
        network = self.network
        if isinstance(network.front_end, Given):
            return statistics(network, [self.store[self.train]])
        count = np.clip(_STATISTICS_VALUES // math.prod(network.input_shape), *_STATISTICS_WINDOWS)
        batches = self.along_time(self.evenly_spaced(self.train, count))
        return statistics(network, batches, least=_FLAT_EEG)


def statistics(
    network: Network, batches: Iterable[Shaped[np.ndarray, "row channel ..."]], least: float = 0.0
) -> dict[str, Float[np.ndarray, "channel ..."]]:
    """Returns the normalisation for inputs in any unit, be it squared volts or counts.

    Args:
        least: Less deviation than this is flat too, where the unit is known.
    """
    means, variances = [], []
    for inputs in batches:
        inputs = inputs.reshape(len(inputs), *network.statistics_shape, -1)
        means.append(inputs.mean(axis=-1, dtype=np.float64))
        variances.append(inputs.var(axis=-1, dtype=np.float64))
    each = np.concatenate(means)
    mean, scale = (
        each.mean(axis=0),
        np.sqrt(np.concatenate(variances).mean(axis=0) + each.var(axis=0)),
    )
    # A channel that was flat in training must not be blown up when it is not.
    level = np.where(np.abs(mean) > least, np.abs(mean), 1.0)
    scale = np.where(scale > np.maximum(1e-6 * np.abs(mean), least), scale, level)
    return {"mean": mean.astype(np.float32), "scale": scale.astype(np.float32)}
