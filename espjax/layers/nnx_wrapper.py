"""Runs a user's Flax NNX module as a Linen module, which is all that the rest of espjax knows."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import nnx, traverse_util
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from espjax.core.user_code import construct
from espjax.errors import InputError
from espjax.layers import BATCH_AXES

_SUPPLIED = ("input_shape", "rngs")
_IN_TRAINING = ("train", "training", "is_training")
_IN_SCORING = ("deterministic", "use_running_average")
_OPTIONAL_METHODS = ("combine", "is_trainable", "initial_parameters")
# The Linen collections, in the order of `_split`.
_COLLECTIONS = ("params", "batch_stats", "constants")


class NnxWrapper(nn.Module):
    """Makes the NNX module anew in each trace, and gives it Linen's variables and random keys.

    Attributes:
        arguments: The keys and values of `config.model`.
    """

    arguments: tuple[tuple[str, Any], ...]

    kind: ClassVar[type[nnx.Module]]

    @nn.compact
    def __call__(
        self, inputs: Shaped[Array, "batch channel *feature"], *, train: bool
    ) -> Float[Array, "batch *part 2"]:
        # Past the start, the compiler drops the random weights, since stored ones replace them.
        key = self.make_rng("params") if self.is_initializing() else jax.random.key(0)
        graph, streams, *states = _split(self._made(inputs.shape[1:], key, train))
        states = list(map(self._stored, _COLLECTIONS, states))
        before = list(map(_by_path, states))
        options: dict[str, Any] = {"rngs": None}
        # A flag that kept its default would overrule `train()`, and switch dropout off for good.
        options |= dict.fromkeys(_IN_TRAINING, train) | dict.fromkeys(_IN_SCORING, not train)
        if train:
            streams = jax.tree.map(self._reseeded, streams)
            options["rngs"] = nnx.Rngs(self.make_rng("dropout"))

        module = nnx.merge(graph, streams, *states)
        call = module.__call__
        logits = call(inputs, **_taken_by(call, options))

        # Linen refuses the changes that a step would lose, as it does for a module of its own.
        for collection, old, state in zip(_COLLECTIONS, before, _split(module)[2:], strict=True):
            new = {path: value for path, value in _by_path(state).items() if path in old}
            if not self.is_initializing() and any(new[path] is not old[path] for path in new):
                self._put(collection, new)
        return logits

    @nn.nowrap
    def _made(self, shape: tuple[int, ...], key: PRNGKeyArray, train: bool) -> nnx.Module:
        supplied = dict(zip(_SUPPLIED, (shape, nnx.Rngs(key)), strict=True))
        module = self.kind(**dict(self.arguments), **_taken_by(self.kind.__init__, supplied))
        (module.train if train else module.eval)()
        for _, layer in nnx.iter_graph(module):
            if isinstance(layer, nnx.BatchNorm):
                layer.axis_name = BATCH_AXES  # type: ignore[assignment]
        return module

    @nn.nowrap
    def _stored(self, collection: str, state: nnx.State) -> nnx.State:
        """Returns `state` with the values of `collection`, which start as its own."""
        if self.is_initializing():
            self._put(collection, _by_path(state))
        stored = traverse_util.flatten_dict(self.variables.get(collection, {}))
        # NNX would write into a NumPy array in place.
        return jax.tree.map_with_path(lambda path, _: jnp.asarray(stored[_names(path)]), state)

    @nn.nowrap
    def _put(self, collection: str, values: dict[tuple[str, ...], Array]) -> None:
        for name, value in traverse_util.unflatten_dict(values).items():
            self.put_variable(collection, name, value)

    @nn.nowrap
    def _reseeded(self, leaf: Array) -> Array:
        """A stream that kept its own key would drop the same values in every step and window."""
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jax.random.split(self.make_rng("dropout"), leaf.shape) if is_key else leaf


def wrap(kind: type[nnx.Module], spec: Mapping[str, Any]) -> nn.Module:
    """Returns a Linen module that makes `kind` with the arguments in `config.model`."""
    arguments = {key: value for key, value in spec.items() if key != "name"}
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    known = [each.name for each in parameters if each.name not in _SUPPLIED]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    for key in arguments:
        if key in _SUPPLIED or not (key in known or takes_any):
            raise InputError(
                f"config.model.{key}: {kind.__name__} has no field {key}. "
                f"It has: {', '.join(known) or 'none'}."
            )
    return construct(_wrapper_of(kind), {"arguments": sorted(arguments.items())}, "model")


@functools.cache
def _wrapper_of(kind: type[nnx.Module]) -> type[NnxWrapper]:
    """It takes the name and the file of `kind`, for messages and for noticing edits."""
    members: dict[str, Any] = {"kind": kind, "__module__": kind.__module__}
    for name in filter(functools.partial(hasattr, kind), _OPTIONAL_METHODS):
        if not isinstance(inspect.getattr_static(kind, name), staticmethod | classmethod):
            raise InputError(
                f"config.model: {kind.__name__}.{name} is called without an instance of an NNX "
                "module. Make it a @staticmethod."
            )
        members[name] = staticmethod(getattr(kind, name))
    return type(kind.__name__, (NnxWrapper,), members)


def _split(module: nnx.Module) -> tuple[Any, ...]:
    return nnx.split(module, nnx.RngState, nnx.Param, nnx.BatchStat, ...)


def _by_path(state: nnx.State) -> dict[tuple[str, ...], Array]:
    return {_names(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _names(path: tuple[Any, ...]) -> tuple[str, ...]:
    """Leaves out the attribute that holds a variable's value, which Flax has renamed before."""
    return tuple(str(step.key) for step in path if isinstance(step, jax.tree_util.DictKey))


def _taken_by(function: Callable, options: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in parameters}
