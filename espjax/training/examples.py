"""One model's training and validation windows, and what is worked out from them."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from espjax.batches import front_end_inputs
from espjax.datasets.loader import Rows, Source, ordered_batches, read_rows
from espjax.features.given import Given
from espjax.network import Network, Variables
from espjax.sources.cohort import INTERICTAL, PREICTAL
from espjax.training import hosts
from espjax.training.forward import Scorer

_STATISTICS_VALUES = 2**26
_STATISTICS_WINDOWS = (16, 1024)


@dataclasses.dataclass(frozen=True)
class Examples:
    """Rows of a store, for one network.

    Attributes:
        raw: Whether the store holds microvolts rather than the front end's output.
        batch: How many windows are scored at once.
        label: Of every row of the store.
    """

    network: Network
    store: Source
    raw: bool
    batch: int
    label: Int[np.ndarray, " stored"]
    train: Rows
    validation: Rows

    def by_class(self, rows: Rows) -> list[Rows]:
        return [rows[self.label[rows] == label] for label in (INTERICTAL, PREICTAL)]

    def spread(self, rows: Rows, count: int) -> Rows:
        """Returns at most `count` of `rows`, evenly spaced, and up to half from each class."""
        return np.concatenate(
            [own[:: max(math.ceil(2 * len(own) / count), 1)] for own in self.by_class(rows)]
        )

    def scores(self, variables: Variables, rows: Rows) -> Float[np.ndarray, " row"]:
        scorer = Scorer(self.network, variables, self.batch)

        def score(share: Rows) -> Float[np.ndarray, " part"]:
            batches = ordered_batches(self.store, share, self.batch)
            parts = map(scorer.of_microvolts if self.raw else scorer.of_inputs, batches)
            return np.concatenate([np.zeros(0, np.float32), *parts])

        return hosts.in_shares(score, rows)

    def normalisation(self) -> dict[str, Float[np.ndarray, "channel ..."]]:
        """Returns the mean and deviation of the network's inputs, from training windows only."""
        network = self.network
        if isinstance(network.front_end, Given):
            return statistics(network, read_rows(self.store, self.train))
        count = np.clip(_STATISTICS_VALUES // math.prod(network.input_shape), *_STATISTICS_WINDOWS)
        means, variances = [], []
        for inputs in ordered_batches(self.store, self.spread(self.train, count), self.batch):
            if self.raw:
                inputs = front_end_inputs(network.front_end, inputs, self.batch)
            inputs = inputs.astype(np.float32).reshape(len(inputs), *network.statistics_shape, -1)
            means.append(inputs.mean(axis=-1, dtype=np.float64))
            variances.append(inputs.var(axis=-1))
        mean = np.concatenate(means)
        scale = np.sqrt(np.concatenate(variances).mean(axis=0) + mean.var(axis=0))
        # A channel that was flat in training must not be blown up when it is not.
        scale = np.where(scale > 1e-4, scale, 1.0)
        return {"mean": mean.mean(axis=0).astype(np.float32), "scale": scale.astype(np.float32)}


def statistics(
    network: Network, inputs: Float[np.ndarray, "row channel *feature"]
) -> dict[str, Float[np.ndarray, "channel ..."]]:
    """Returns the normalisation for `inputs` in any unit, be it squared volts or counts."""
    values = inputs.reshape(len(inputs), *network.statistics_shape, -1)
    mean = values.mean(axis=(0, -1), dtype=np.float64)
    scale = values.std(axis=(0, -1), dtype=np.float64)
    scale = np.where(scale > 1e-6 * np.abs(mean), scale, np.where(mean == 0, 1, np.abs(mean)))
    return {"mean": mean.astype(np.float32), "scale": scale.astype(np.float32)}
