"""Runs a function over any number of windows, in batches that this process's devices share."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Shaped

from espjax.features.front_end import FrontEnd
from espjax.layers import CORE_AXIS
from espjax.runtime import cores, traces

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("window")
_launching = threading.Lock()


def over_devices(function: Callable, size: int, shared: int = 0) -> Callable:
    """Compiles a function of `shared` arguments and a batch, whose windows it treats apart."""
    mesh, specs = _mesh(size), (*[_WHOLE] * shared, _SPLIT)
    mapped = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    shardings = [NamedSharding(mesh, spec) for spec in specs]
    jit = functools.partial(jax.jit, in_shardings=shardings, compiler_options=_compiler_options())
    compiled = traces.remembered(jit, mapped, (function, mesh.size))
    if jax.process_count() == 1:
        return compiled
    # Among several hosts, JAX 0.7 will not split a NumPy argument itself.
    return lambda *arguments: compiled(*jax.device_put(list(arguments), shardings))


def over_cores(function: Callable, shared: Any) -> Callable:
    """Compiles a function of `shared` and a window, whose layers divide their work by CORE_AXIS."""
    mesh = Mesh(np.array(jax.local_devices()[: cores.MOST_FOR_A_WINDOW]), (CORE_AXIS,))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=_WHOLE, out_specs=_WHOLE, check_vma=False)
    whole = NamedSharding(mesh, _WHOLE)
    compiled = jax.jit(mapped, in_shardings=whole, compiler_options=_compiler_options())
    shared = jax.device_put(shared, whole)
    return lambda window: compiled(shared, np.asarray(window))


def share(tree: Any, size: int) -> Any:
    """Copies a shared argument to the devices, so that no call has to."""
    return jax.device_put(tree, NamedSharding(_mesh(size), _WHOLE))


def in_batches(
    function: Callable, windows: Shaped[np.ndarray, "window ..."], size: int
) -> Shaped[np.ndarray, "window ..."]:
    """Pads the last batch, so that one compiled program serves any number of windows."""
    size += -size % _mesh(size).size
    results = []
    for first in range(0, len(windows), size):
        part = windows[first : first + size]
        if missing := size - len(part):
            part = np.concatenate([part, part[:1].repeat(missing, axis=0)])
        with _launching:  # Else each of a build's threads would compile the program.
            result = function(part)
        results.append(np.asarray(result))
    if not results:
        return np.zeros(0, np.float32)
    # Copying a full scalogram takes a third as long as computing it.
    return (results[0] if len(results) == 1 else np.concatenate(results))[: len(windows)]


@functools.lru_cache(maxsize=16)
def compiled_front_end(front_end: FrontEnd, size: int) -> Callable:
    return front_end.as_stored if front_end.on_host else over_devices(front_end.as_stored, size)


def front_end_inputs(
    front_end: FrontEnd, microvolts: Shaped[np.ndarray, "window channel sample"], size: int
) -> Shaped[np.ndarray, "window channel *feature"]:
    return in_batches(compiled_front_end(front_end, size), microvolts, size)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA would use half of a CPU's widest registers. It may withdraw the option some day."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.cache
def _mesh(size: int) -> Mesh:
    return Mesh(np.array(jax.local_devices()[:size]), ("window",))
