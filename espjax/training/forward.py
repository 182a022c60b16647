"""The compiled forward pass that validation, evaluation and prediction share."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Shaped

from espjax import batches
from espjax.network import Network, Variables

_MOST_WINDOWS = 32
_MOST_VALUES = 2**22


def scoring_batch(network: Network, micro_batch: int | None) -> int:
    """Returns how many windows to score at once, on all devices together."""
    fitting = max(_MOST_VALUES // math.prod(network.input_shape), 1)
    each = min(fitting, micro_batch or _MOST_WINDOWS)
    return min(each * jax.local_device_count(), _MOST_WINDOWS)


class Scorer:
    """Gives the log odds of windows, `batch` at a time."""

    def __init__(self, network: Network, variables: Variables, batch: int) -> None:
        self._batch = batch
        self._inputs = batches.compiled_front_end(network.front_end, batch)
        self._scores = functools.partial(_compiled(network, batch), batches.share(variables, batch))

    def of_inputs(
        self, inputs: Shaped[np.ndarray, "window channel *feature"]
    ) -> Float[np.ndarray, " window"]:
        return batches.in_batches(self._scores, inputs, self._batch)

    def of_microvolts(
        self, microvolts: Float[np.ndarray, "window channel sample"]
    ) -> Float[np.ndarray, " window"]:
        return batches.in_batches(
            lambda part: self._scores(self._inputs(part)), microvolts, self._batch
        )


@functools.cache
def _compiled(network: Network, batch: int) -> Callable:
    return batches.spread(network.scores, batch, shared=1)
