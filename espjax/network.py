"""A front end, normalisation and a Flax module, joined as training and inference run them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias, runtime_checkable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from espjax.core.layout import FeatureLayout, Layout
from espjax.features import make_front_end
from espjax.features.front_end import FrontEnd, Given
from espjax.models import make_module
from espjax.runtime import batches, devices

# Flax collections ("params", "batch_stats") and "normalisation", with "mean" and "scale".
Variables: TypeAlias = dict[str, Any]

_MOST_WINDOWS = 32
_MOST_VALUES = 2**22
_FEWEST_SHARED_TOKENS = 512  # For fewer, the cores take longer to meet than they save.


@runtime_checkable
class Pretrained(Protocol):
    """A module that replaces its random parameters with a checkpoint's."""

    def initial_parameters(self, params: dict) -> dict: ...


@runtime_checkable
class PartlyFrozen(Protocol):
    def is_trainable(self, path: tuple[str, ...]) -> bool: ...


@runtime_checkable
class CombinesParts(Protocol):
    """A module that scores a window in parts, and does not simply average them."""

    def combine(self, parts: Float[Array, "batch *part"]) -> Float[Array, " batch"]: ...


@runtime_checkable
class OneSequence(Protocol):
    """A module whose encoder blocks read a window as one sequence, which cores can share."""

    def sequence_length(self, input_shape: tuple[int, ...]) -> int: ...


@dataclasses.dataclass(frozen=True)
class Network:
    """Pure functions from microvolts to scores. Hashable, so compiled programs are reused.

    Attributes:
        dtype: Of the module's arithmetic. Weights are always kept in float32.
    """

    front_end: FrontEnd
    module: nn.Module
    channels: int
    dtype: str = "float32"

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (self.channels, *self.front_end.feature_shape())

    @property
    def statistics_shape(self) -> tuple[int, ...]:
        """Inputs are standardised by channel and frequency, never along time."""
        shape = self.input_shape
        return (*shape[:-1], 1) if self.front_end.has_time_axis else shape

    def inputs(
        self, microvolts: Float[Array, "batch channel sample"]
    ) -> Shaped[Array, "batch channel *feature"]:
        """Runs the front end, rounding as a stored dataset does."""
        return self.front_end.as_stored(microvolts)

    def initial_variables(self, key: PRNGKeyArray) -> Variables:
        blank = jnp.zeros((1, *self.input_shape), self.front_end.stored_dtype)
        if jnp.issubdtype(blank.dtype, jnp.floating):
            blank = blank.astype(jnp.float32)
        variables = dict(self.module.init(key, blank, train=False))
        variables.pop("intermediates", None)
        shape = self.statistics_shape
        return variables | {"normalisation": {"mean": jnp.zeros(shape), "scale": jnp.ones(shape)}}

    def apply(
        self,
        variables: Variables,
        inputs: Shaped[Array, "batch channel *feature"],
        *,
        train: bool = False,
        **flax_options: Any,
    ) -> Any:
        """Normalises `inputs` and returns what `module.apply` does: logits (batch, *part, 2)."""
        variables = dict(variables)
        normalisation = variables.pop("normalisation")
        if jnp.issubdtype(inputs.dtype, jnp.floating):
            inputs = (inputs.astype(jnp.float32) - normalisation["mean"]) / normalisation["scale"]
            inputs = inputs.astype(self.dtype)
        variables["params"] = jax.tree.map(
            lambda x: jnp.asarray(x, self.dtype), variables["params"]
        )
        with devices.precision(self.dtype):
            return self.module.apply(variables, inputs, train=train, **flax_options)

    def scores(
        self, variables: Variables, inputs: Shaped[Array, "batch channel *feature"]
    ) -> Float[Array, " batch"]:
        """Returns each window's log odds of being preictal, before calibration."""
        logits = self.apply(variables, inputs).astype(jnp.float32)
        log_odds = logits[..., 1] - logits[..., 0]
        if log_odds.ndim == 1:
            return log_odds
        parts = jax.nn.sigmoid(log_odds)
        if isinstance(self.module, CombinesParts):
            probability = self.module.combine(parts)
        else:
            probability = parts.reshape(len(parts), -1).mean(axis=1)
        probability = jnp.clip(probability, 1e-6, 1 - 1e-6)
        return jnp.log(probability) - jnp.log1p(-probability)


def make_network(
    front_end: Mapping[str, Any],
    model: Mapping[str, Any],
    shape: tuple[int, int],
    rate: float,
    dtype: str = "float32",
) -> Network:
    """Builds the network of `config.front_end` and `config.model` for (channels, samples)."""
    layout = Layout(tuple(map(str, range(shape[0]))), rate, shape[1])
    return network_of(layout, front_end, model, dtype)


def network_of(
    layout: Layout, front_end: Mapping[str, Any], model: Mapping[str, Any], dtype: str
) -> Network:
    """Builds the network for windows of `layout`."""
    if dtype == "auto":
        dtype = devices.current().default_dtype
    return Network(front_end_of(layout, front_end), make_module(model), len(layout.channels), dtype)


def front_end_of(layout: Layout, spec: Mapping[str, Any]) -> FrontEnd:
    """Rows of features skip the front end."""
    if isinstance(layout, FeatureLayout):
        return Given(layout.rate, 1, layout.features)
    return make_front_end(spec, layout.rate, layout.samples, len(layout.channels))


def count_parameters(variables: Variables) -> int:
    return sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(variables["params"]))


def scoring_batch(input_shape: tuple[int, ...], micro_batch: int | None) -> int:
    """Returns how many windows to score at once on a CPU, on all its devices together."""
    fitting = max(_MOST_VALUES // math.prod(input_shape), 1)
    each = min(fitting, micro_batch or _MOST_WINDOWS)
    return min(each * devices.current().cpu_devices, _MOST_WINDOWS)


class Scorer:
    """Gives the log odds of windows, `batch` at a time."""

    def __init__(self, network: Network, variables: Variables, batch: int) -> None:
        self._batch = batch
        self._inputs = batches.compiled_front_end(network.front_end, batch)
        if batch == 1 and _cores_share_a_window(network):
            self._scores = batches.over_cores(network.scores, variables)
        else:
            shared = batches.share(variables, batch)
            self._scores = functools.partial(_compiled(network, batch), shared)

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


def _cores_share_a_window(network: Network) -> bool:
    module = network.module
    return (
        devices.current().cpu_devices > 1
        and jax.process_count() == 1
        and isinstance(module, OneSequence)
        and module.sequence_length(network.input_shape) >= _FEWEST_SHARED_TOKENS
    )


@functools.cache
def _compiled(network: Network, batch: int) -> Callable:
    return batches.over_devices(network.scores, batch, shared=1)


def fresh_variables(network: Network, seed: int) -> Variables:
    variables = jax.tree.map(np.array, initialiser(network)(jax.random.key(seed)))
    if isinstance(network.module, Pretrained):
        variables["params"] = jax.tree.map(
            np.array, network.module.initial_parameters(variables["params"])
        )
    return variables


@functools.cache
def initialiser(network: Network) -> Any:
    return jax.jit(network.initial_variables)
