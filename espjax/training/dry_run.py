"""Tries a network before any data is built, and refuses what training would get wrong."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import flax.errors
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, Float, Shaped

from espjax.errors import InputError, in_one_line
from espjax.features.front_end import FrontEnd
from espjax.layers import DEVICE_AXIS, EXAMPLE_AXIS
from espjax.network import Network, PartlyFrozen, Variables, count_parameters, initialiser

_WINDOWS = 3  # Not 2, which is the number of classes.
_GUIDE = "docs/how-to/own-model.md says what a module must do."
_AXES = "Give nn.BatchNorm the argument axis_name=BATCH_AXES, from espjax.layers"
_REMEDIES: dict[type[Exception], str] = {
    flax.errors.InvalidRngError: 'Draw random numbers only in training, from the "dropout" '
    "stream, as nn.Dropout(rate, deterministic=not train) does.",
    flax.errors.ModifyScopeVariableError: 'Only "batch_stats" may change, and only in training: '
    "give nn.BatchNorm use_running_average=not train.",
}


def try_packaged(network: Network, name: str) -> None:
    """Only traces the model. Training reuses that trace, so this costs it nothing."""
    shape = f"inputs of shape (batch, {', '.join(map(str, network.input_shape))})"
    remedy = "Check that the keys of config.model fit each other and config.front_end."
    with _refusing(f"config.model: {name} cannot read {shape}", remedy):
        variables = initialiser(network).eval_shape(jax.random.key(0))
    _check_size(variables)


@functools.cache
def try_own_front_end(front_end: FrontEnd, channels: int, file: Path) -> None:
    who = f"{file}: {type(front_end).__name__}"
    windows = np.random.default_rng(0).normal(0, 20, (_WINDOWS, channels, front_end.samples))
    run: Callable = front_end.as_stored if front_end.on_host else jax.jit(front_end.as_stored)
    with _refusing(f"{who} fails on a dummy batch", "Correct the file.", file):
        promised = (_WINDOWS, channels, *front_end.feature_shape())
        first, second = (np.asarray(run(np.float32(x))) for x in (windows, _others(windows, 1)))
    if first.shape != promised:
        raise InputError(
            f"{who} returns the shape {first.shape}, but its feature_shape() promises "
            f"{promised}. Make the two agree."
        )
    if _differ(first[0], second[0]):
        raise InputError(
            f"{who} gives a window other features when the rest of its batch changes. "
            "Treat each window on its own, without random numbers."
        )


def require_hashable(part: object, section: str) -> None:
    with _refusing(f"config.{section}", "Use numbers, text and tuples, in a frozen dataclass."):
        hash(part)


@functools.cache
def try_own_model(network: Network, file: Path) -> None:
    """Runs the module on a dummy batch, as scoring and as training do."""
    who = f"{file}: {type(network.module).__name__}"
    inputs = _dummy_inputs(network)
    failing = f"{who} fails on a dummy batch of shape {inputs.shape}"
    with _refusing(failing, _GUIDE, file):
        shapes = initialiser(network).eval_shape(jax.random.key(0))
        _check_parameters(network, shapes, who)
        _check_logits(jax.eval_shape(network.apply, shapes, inputs), _WINDOWS, who)
        _check_logits(jax.eval_shape(functools.partial(_trained, network), shapes, inputs), 1, who)
        if (found := jax.eval_shape(network.scores, shapes, inputs).shape) != (_WINDOWS,):
            raise InputError(f"{who}.combine returns the shape {found}. It must return (batch,).")
        jax.eval_shape(functools.partial(_gradient, network), shapes, inputs)

        variables = _without_zeros(initialiser(network)(jax.random.key(0)))
        exact = dataclasses.replace(network, dtype="float32")
        run = jax.jit(functools.partial(_three_ways, exact))
        usual, *changed = (
            run(variables, x) for x in (inputs, *(_others(inputs, n) for n in (1, 2)))
        )
    moved = {way: [_differ(usual[way][0], other[way][0]) for other in changed] for way in usual}
    if any(moved["scoring"]):
        raise InputError(
            f"{who} gives a window another score when the rest of its batch changes. "
            "Without train, treat each window on its own: take no statistic over the batch axis."
        )
    if any(moved["whole"]) and not all(moved["training"]):
        raise InputError(
            f"{who} takes statistics over the batch, but training shows it one window at a time, "
            f"so they would be wrong. {_AXES}; or use nn.LayerNorm or nn.GroupNorm."
        )
    scored = np.asarray(usual["scoring"])
    if scored.min() >= 0 and np.allclose(scored.sum(axis=-1), 1):
        logging.getLogger(__name__).warning(
            "Note: %s returns probabilities, which training takes for logits, so it will learn "
            "slowly. Remove its last softmax.",
            who,
        )


@contextlib.contextmanager
def _refusing(what: str, remedy: str, file: Path | None = None) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each library has its own errors, and so has a user's code.
        raise InputError(
            f"{what}: {in_one_line(error, file)}. {_REMEDIES.get(type(error), remedy)}"
        ) from error


def _check_size(variables: Variables) -> None:
    import psutil  # Only training needs it.

    count, memory = count_parameters(variables), psutil.virtual_memory().total
    if 4 * count > memory:
        raise InputError(
            f"config.model: its {count:,} parameters need {4 * count / 1e9:,.0f} GB, and this "
            f"machine has {memory / 1e9:,.0f} GB of memory. Choose smaller sizes."
        )


def _check_parameters(network: Network, variables: Variables, who: str) -> None:
    paths = list(traverse_util.flatten_dict(variables.get("params", {})))
    if isinstance(network.module, PartlyFrozen):
        paths = list(filter(network.module.is_trainable, paths))
    if not paths:
        raise InputError(
            f"{who} has no parameter to train. End it with nn.Dense(2), and let is_trainable, "
            "if it has one, accept some path."
        )
    _check_size(variables)


def _check_logits(logits: object, batch: int, who: str) -> None:
    if not isinstance(logits, jax.ShapeDtypeStruct):
        raise InputError(f"{who} returns a {type(logits).__name__}. Return the logits alone.")
    shape = logits.shape
    if len(shape) < 2 or (shape[0], shape[-1]) != (batch, 2):
        raise InputError(
            f"{who} returns the shape {shape} for a batch of {batch}. It must return two logits "
            "for each window, (batch, 2): end it with nn.Dense(2), and squeeze no axis."
        )
    if not jnp.issubdtype(logits.dtype, jnp.floating):
        raise InputError(f"{who} returns {logits.dtype}, which has no gradient. Return logits.")


def _dummy_inputs(network: Network) -> Shaped[np.ndarray, "window channel *feature"]:
    values = np.random.default_rng(0).uniform(1, 4, (_WINDOWS, *network.input_shape))
    return values.astype(network.front_end.stored_dtype)


def _others(windows: Shaped[np.ndarray, "window ..."], row: int) -> np.ndarray:
    """Returns the batch with one window changed."""
    changed = windows.copy()
    changed[row] = 3 * windows[row, ..., ::-1]
    return changed


def _differ(first: Array | np.ndarray, second: Array | np.ndarray) -> bool:
    one, other = np.float64(first), np.float64(second)
    return bool(np.any(np.abs(one - other) > 1e-4 * np.abs(np.nan_to_num(one)).max()))


def _without_zeros(variables: Variables) -> Variables:
    """A layer that starts at zero would hide all that comes before it."""
    rng = np.random.default_rng(0)

    def filled(leaf: np.ndarray) -> np.ndarray:
        return leaf if leaf.any() else rng.normal(0, 0.1, leaf.shape).astype(leaf.dtype)

    return variables | {"params": jax.tree.map(filled, jax.device_get(variables["params"]))}


def _mapped(network: Network, variables: Variables, batches: Array) -> Array:
    """Takes inputs of shape (device, example, batch, ...), and names the axes as the step does."""

    def logits(inputs: Array) -> Array:
        rngs = {"dropout": jax.random.key(0)}
        return network.apply(variables, inputs, train=True, rngs=rngs, mutable=["batch_stats"])[0]

    return jax.vmap(jax.vmap(logits, axis_name=EXAMPLE_AXIS), axis_name=DEVICE_AXIS)(batches)


def _trained(network: Network, variables: Variables, inputs: Array) -> Array:
    return jax.tree.map(lambda x: x[0, 0], _mapped(network, variables, inputs[None, :, None]))


def _gradient(network: Network, variables: Variables, inputs: Array) -> Variables:
    def total(params: Variables) -> Array:
        return _trained(network, variables | {"params": params}, inputs).sum()

    return jax.grad(total)(variables["params"])


def _three_ways(
    network: Network, variables: Variables, inputs: Array
) -> dict[str, Float[Array, "window ..."]]:
    """In training, window 1 lies on the device of window 0, and window 2 on another."""
    on_two_devices = inputs[np.array([[0, 1], [2, 2]])][:, :, None]
    return {
        "scoring": network.apply(variables, inputs),
        "whole": _mapped(network, variables, inputs[None, None])[0, 0],
        "training": _mapped(network, variables, on_two_devices)[0, :, 0],
    }
