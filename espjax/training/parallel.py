"""Data parallelism. All that espjax knows about `pmap` and devices is here."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from espjax.layers import DEVICE_AXIS
from espjax.network import Network, count_parameters
from espjax.training.step import TrainStep

_replicate = jax.pmap(lambda tree, _: tree, DEVICE_AXIS, in_axes=(None, 0), out_axes=None)

# Layer outputs of about this many values, and what is derived from them, stay in cache.
_CACHED_VALUES = 2**21
# Every micro-batch also passes once over the gradients, which must stay a small share.
_VALUES_PER_PARAMETER = 3


@functools.cache
def parallel_step(step: TrainStep, devices: Sequence[jax.Device] | None = None) -> Callable:
    """Maps `step` over the batch's first axis; the state is shared, and donated."""
    if step.micro_batch is None and (devices or jax.devices())[0].platform == "cpu":
        step = dataclasses.replace(step, micro_batch=cpu_micro_batch(step.network))
    return jax.pmap(
        step.__call__,
        axis_name=DEVICE_AXIS,
        in_axes=(None, 0, None, None),
        out_axes=None,
        devices=devices,
        donate_argnums=0,
    )


@dataclasses.dataclass(frozen=True)
class Share:
    """This process's part of every batch.

    Attributes:
        index: Places in the whole batch.
        weight: 0 where a batch that the devices do not divide is padded.
    """

    index: Int[np.ndarray, "device example"]
    weight: Float[np.ndarray, "device example"]


def local_share(batch_size: int) -> Share:
    per_device = math.ceil(batch_size / jax.device_count())
    places = np.arange(per_device * jax.device_count(), dtype=np.int32)
    own = places.reshape(jax.process_count(), -1, per_device)[jax.process_index()]
    return Share(own % batch_size, (own < batch_size).astype(np.float32))


def to_devices(tree: Any) -> Any:
    """Places host arrays as a step returns them; else the second step would be compiled anew."""
    return _replicate(tree, np.zeros(jax.local_device_count()))


def to_host(tree: Any) -> Any:
    """Copies arrays that every device holds in full."""
    return jax.tree.map(
        lambda x: np.array(x.addressable_data(0) if isinstance(x, jax.Array) else x), tree
    )


@functools.cache
def cpu_micro_batch(network: Network) -> int:
    variables = jax.eval_shape(network.initial_variables, jax.random.key(0))
    example = jax.ShapeDtypeStruct((1, *network.input_shape), network.front_end.stored_dtype)
    _, outputs = jax.eval_shape(
        functools.partial(network.apply, capture_intermediates=True), variables, example
    )
    values = sum(np.prod(leaf.shape) for leaf in jax.tree.leaves((outputs, example)))
    budget = max(_CACHED_VALUES, _VALUES_PER_PARAMETER * count_parameters(variables))
    return max(int(budget // values), 1)
