"""One step of training on one device's share of a batch."""

import dataclasses
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from espjax.config.settings import TrainSettings
from espjax.core.sampling import evenly
from espjax.layers import BATCH_AXES, DEVICE_AXIS, EXAMPLE_AXIS
from espjax.network import Network, PartlyFrozen, Variables
from espjax.runtime import devices
from espjax.training.examples import Examples

# XLA compiles and launches several kernels for each array that the optimiser touches, and a
# transformer has dozens of tiny ones. The optimisers work element by element, so joining them
# changes nothing else.
_SMALL = 2**16


# With few seizures a network can tell the preictal hours by their background alone. So each
# training example gets the background of another time: how far one interictal window's mean over
# time lies from the usual one. Unlike independent noise, such offsets move the channels and bands
# together as real drift does, and leave intact the contrasts that stay steady.
_MOST_WINDOWS = 512


class TrainState(NamedTuple):
    variables: Variables
    optimizer: optax.OptState


class Batch(NamedTuple):
    """`index` is the place in the whole batch; padding has a `weight` of 0.

    `offset` is added to the front end's output.
    """

    inputs: Shaped[Array, "..."]
    label: Int[Array, "*device example"]
    weight: Float[Array, "*device example"]
    index: Int[Array, "*device example"]  # type: ignore[assignment]
    offset: Float[Array, "..."] | None = None


@dataclasses.dataclass(frozen=True)
class TrainStep:
    """A pure step, to be mapped over devices. Hashable, so all folds share one program.

    The learning rate is an argument and not a schedule, because folds differ in length.

    Attributes:
        raw_inputs: Whether batches hold microvolts, for the front end to run here.
        time_shift: The largest circular shift, as a share of the window.
        micro_batch: How many of a device's examples are worked on at once; None for all.
    """

    network: Network
    raw_inputs: bool = False
    optimizer: str = "adamw"
    weight_decay: float = 0.0
    clip_norm: float = 0.0
    time_shift: float = 0.0
    micro_batch: int | None = None

    @classmethod
    def from_settings(cls, network: Network, raw_inputs: bool, train: TrainSettings) -> Self:
        """The other fields have the names of those in `train`."""
        values: dict[str, Any] = vars(train) | {"micro_batch": devices.micro_batch(train)}
        return cls(network, raw_inputs, *(values[f.name] for f in dataclasses.fields(cls)[2:]))

    def initial_state(self, variables: Variables) -> TrainState:
        trained, _ = self._split(variables["params"])
        return TrainState(variables, self._transformation().init(pack(trained)))

    def __call__(
        self, state: TrainState, batch: Batch, key: PRNGKeyArray, learning_rate: Float[Array, ""]
    ) -> tuple[TrainState, Float[Array, ""]]:
        """Returns the next state and the batch's mean loss; `key` is this step's own."""
        trained, frozen = self._split(state.variables["params"])
        weight = batch.weight / jax.lax.psum(batch.weight.sum(), DEVICE_AXIS)

        def gradient(part: Batch) -> Any:
            with devices.precision(self.network.dtype):  # Hand-written gradients need it too.
                results, gradients = jax.value_and_grad(self._loss, has_aux=True)(
                    trained, frozen, state.variables, part, key
                )
            return results, pack(gradients)

        # Batch statistics are those of the whole batch only if it is worked on at once.
        at_once = "batch_stats" in state.variables
        (loss, updated), gradients = _summed(
            gradient, batch._replace(weight=weight), None if at_once else self.micro_batch
        )
        loss, gradients = jax.lax.psum((loss, gradients), DEVICE_AXIS)
        packed = pack(trained)
        updates, optimizer = self._transformation().update(gradients, state.optimizer, packed)
        packed = jax.tree.map(lambda old, update: old - learning_rate * update, packed, updates)
        params = traverse_util.unflatten_dict(unpack(packed, trained) | frozen, sep="/")
        return TrainState(state.variables | updated | {"params": params}, optimizer), loss

    def _loss(
        self, trained: dict, frozen: dict, variables: Variables, batch: Batch, key: PRNGKeyArray
    ) -> tuple[Float[Array, ""], Variables]:
        variables = variables | {"params": traverse_util.unflatten_dict(trained | frozen, sep="/")}
        inputs = self.network.inputs(batch.inputs) if self.raw_inputs else batch.inputs
        if batch.offset is not None:
            inputs = inputs.astype(jnp.float32) + batch.offset

        def one_example(inputs: Array, label: Array, index: Array) -> tuple[Array, Variables]:
            # A key per example makes the step the same on any number of devices.
            shift_key, dropout_key = jax.random.split(jax.random.fold_in(key, index))
            logits, updated = self.network.apply(
                variables,
                self._shifted(inputs, shift_key)[None],
                train=True,
                rngs={"dropout": dropout_key},
                mutable=["batch_stats"],
            )
            labels = jnp.broadcast_to(label, logits.shape[:-1])
            losses = optax.softmax_cross_entropy_with_integer_labels(
                logits.astype(jnp.float32), labels
            )
            return losses.mean(), jax.lax.pmean(updated, BATCH_AXES)

        losses, updated = jax.vmap(one_example, axis_name=EXAMPLE_AXIS, out_axes=(0, None))(
            inputs, batch.label, batch.index
        )
        return jnp.sum(losses * batch.weight), updated

    def _shifted(self, inputs: Array, key: PRNGKeyArray) -> Array:
        front_end = self.network.front_end
        length = inputs.shape[-1]
        reach = round(self.time_shift * length / 2)
        if not reach or front_end.on_host or not front_end.has_time_axis:
            return inputs
        return jnp.roll(inputs, jax.random.randint(key, (), -reach, reach + 1), axis=-1)

    def frozen_parameters(self, variables: Variables) -> list[str]:
        """Returns the paths, as in "encoder/kernel", of the parameters that no step changes."""
        return list(self._split(variables["params"])[1])

    def _split(self, params: dict) -> tuple[dict, dict]:
        """Returns flat trained and frozen parameters; the frozen ones get no gradient."""
        module = self.network.module
        is_trainable = (
            module.is_trainable if isinstance(module, PartlyFrozen) else lambda path: True
        )
        flat = traverse_util.flatten_dict(params, sep="/")
        trained = {name: x for name, x in flat.items() if is_trainable(tuple(name.split("/")))}
        return trained, {name: x for name, x in flat.items() if name not in trained}

    def _transformation(self) -> optax.GradientTransformation:
        scalings = {
            "adamw": optax.scale_by_adam(),
            "adam": optax.scale_by_adam(),
            # PyTorch's defaults, which the papers used. Its 1e-10 stands outside the root.
            "adagrad": optax.scale_by_rss(initial_accumulator_value=0.0, eps=1e-20),
        }
        parts = [optax.clip_by_global_norm(self.clip_norm)] if self.clip_norm else []
        parts.append(scalings[self.optimizer])
        if self.optimizer == "adamw":
            parts.append(optax.add_decayed_weights(self.weight_decay, mask=_decayed))
        return optax.chain(*parts)


def _decayed(params: dict) -> dict:
    return {name: is_decayed(name) for name in params}


def _summed(function: Any, batch: Batch, size: int | None) -> Any:
    """Sums `function` over parts of `batch` with at most `size` examples each."""
    examples = len(batch.label)
    if size is None or size >= examples:
        return function(batch)
    size = max(divisor for divisor in range(1, size + 1) if examples % divisor == 0)
    parts = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), batch)
    function = jax.jit(function)  # So that it is traced once, for its shapes and for the loop.
    shapes = jax.eval_shape(function, jax.tree.map(lambda x: x[0], parts))

    def add(total: Any, part: Batch) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(part)), None

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), parts)[0]


def is_decayed(name: str) -> bool:
    """Whether weight decay applies to a parameter, or to a vector from `pack`."""
    return not name.endswith(("bias", "scale"))


def pack(params: dict[str, Array]) -> dict[str, Array]:
    return {
        group: jnp.concatenate([params[name].ravel() for name in names])
        if len(names) > 1
        else params[names[0]]
        for group, names in _groups(params).items()
    }


def unpack(packed: dict[str, Array], like: dict[str, Array]) -> dict[str, Array]:
    params: dict[str, Array] = {}
    for group, names in _groups(like).items():
        ends = list(itertools.accumulate(like[name].size for name in names))
        parts = jnp.split(packed[group], ends[:-1]) if len(names) > 1 else [packed[group]]
        params |= {name: x.reshape(like[name].shape) for name, x in zip(names, parts, strict=True)}
    return params


def _groups(params: dict[str, Array]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in sorted(params):
        shared = "packed_kernel" if is_decayed(name) else "packed_bias"
        groups.setdefault(shared if params[name].size < _SMALL else name, []).append(name)
    return groups


class Drift:
    """Offsets from one fold's interictal training windows, times `strength`."""

    def __init__(self, examples: Examples, strength: float) -> None:
        interictal, _ = examples.by_class(examples.train)
        rows = evenly(interictal, _MOST_WINDOWS)
        means = [inputs.mean(axis=-1, dtype=np.float64) for inputs in examples.along_time(rows)]
        levels = np.concatenate(means)
        self._offsets = (strength * (levels - levels.mean(axis=0))).astype(np.float32)

    def draw(
        self, seed: int, step: int, batch_size: int, places: Int[np.ndarray, "*example"]
    ) -> Float[np.ndarray, "..."]:
        """Returns the offsets of `places` in a batch, whatever devices share it."""
        rng = np.random.default_rng(np.random.SeedSequence([seed, step]).spawn(1)[0])
        chosen = rng.integers(len(self._offsets), size=batch_size)[places]
        sign = rng.choice(np.array([-1, 1], np.float32), batch_size)[places]
        return self._offsets[chosen] * sign.reshape(*sign.shape, *[1] * (self._offsets.ndim - 1))
