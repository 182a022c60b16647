"""Augmentation that imitates the drift of EEG between hours.

With few seizures a network can tell the preictal hours by their background alone. So each
training example gets the background of another time: how far one interictal window's mean over
time lies from the usual one. Unlike independent noise, such offsets move the channels and bands
together as real drift does, and leave intact the contrasts that stay steady.
"""

import numpy as np
from jaxtyping import Float, Int

from espjax.batches import front_end_inputs
from espjax.datasets.loader import ordered_batches
from espjax.errors import InputError
from espjax.training.examples import Examples

_MOST_WINDOWS = 512


class Drift:
    """Offsets from one fold's interictal training windows, times `strength`."""

    def __init__(self, examples: Examples, strength: float) -> None:
        network = examples.network
        if not np.issubdtype(network.front_end.stored_dtype, np.floating):
            raise InputError(
                "train.drift adds offsets to a model's input, and this one reads tokens. "
                "Use --config.train.drift=0."
            )
        interictal, _ = examples.by_class(examples.train)
        rows = interictal[:: -(-len(interictal) // _MOST_WINDOWS)]
        means = []
        for inputs in ordered_batches(examples.store, rows, examples.batch):
            if examples.raw:
                inputs = front_end_inputs(network.front_end, inputs, examples.batch)
            inputs = inputs.reshape(len(inputs), *network.statistics_shape, -1)
            means.append(inputs.mean(axis=-1, dtype=np.float64))
        levels = np.concatenate(means)
        self._offsets = (strength * (levels - levels.mean(axis=0))).astype(np.float32)

    def draw(
        self, seed: int, step: int, batch_size: int, places: Int[np.ndarray, "*example"]
    ) -> Float[np.ndarray, "..."]:
        """Returns the offsets of `places` in a batch, whatever devices share it."""
        rng = np.random.default_rng(np.random.SeedSequence([seed, step]).spawn(1)[0])
        chosen = rng.integers(len(self._offsets), size=batch_size)[places]
        sign = rng.choice(np.float32([-1, 1]), batch_size)[places]
        return self._offsets[chosen] * sign.reshape(*sign.shape, *[1] * (self._offsets.ndim - 1))
