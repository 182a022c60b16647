"""Keeps traced programs on disk, since tracing a model takes as long as scoring half an hour.

JAX's own cache saves the compiling, but finds a program only by tracing it again.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.export

import espjax
from espjax.errors import InputError
from espjax.files import atomic

# Whatever helps to trace a packaged front end or model.
_LIBRARIES = ("einops", "flax", "jax", "jaxlib", "ml-dtypes", "numpy", "pywavelets", "scipy")
_DIGEST_BYTES = 32
_folders: list[Path] = []


@contextlib.contextmanager
def kept() -> Iterator[None]:
    """Only for a command that runs none of a user's code, which no key could cover."""
    cache = jax.config.values["jax_compilation_cache_dir"]
    if not (cache and jax.config.values["jax_enable_compilation_cache"]) or "://" in cache:
        yield
        return
    _folders.append(Path(cache) / "traces")
    try:
        yield
    finally:
        _folders.pop()


def remembered(jit: Callable[[Callable], Any], function: Callable, facts: object) -> Callable:
    """Returns `jit(function)`, traced at most once for each kind of arguments.

    Args:
        facts: Its `repr` must say all about `function` that the package's source does not.
    """
    plain = jit(function)
    # An address in the text would stand for code that no key covers.
    if not _folders or " at 0x" in repr(facts) or jax.process_count() > 1:
        return plain
    folder, programs = _folders[-1], {}

    def run(*arguments: Any) -> Any:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        leaves, tree = jax.tree.flatten(shapes)
        if (kind := (tree, *leaves)) not in programs:
            key = repr((_surroundings(), sorted(jax.config.values.items()), facts, shapes))
            file = folder / hashlib.sha256(key.encode()).hexdigest()
            found = _read(file) or _write(file, plain, shapes)
            programs[kind] = jit(found.call) if found else plain
        return programs[kind](*arguments)

    return run


def _read(file: Path) -> Any:
    with contextlib.suppress(OSError):
        content = file.read_bytes()
        digest, program = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest == hashlib.sha256(program).digest():
            return jax.export.deserialize(bytearray(program))
    return None


def _write(file: Path, function: Any, shapes: tuple) -> Any:
    """Returns the program as a later process will read it, so that it is compiled only once."""
    # JAX exports not every operation, and the cache may be read-only or full.
    with contextlib.suppress(OSError, InputError, ValueError, NotImplementedError):
        file.parent.mkdir(parents=True, exist_ok=True)
        program = bytes(jax.export.export(function)(*shapes).serialize())
        with atomic.replacing(file) as scratch:
            scratch.write_bytes(hashlib.sha256(program).digest() + program)
    return _read(file)


@functools.cache
def _surroundings() -> str:
    digest = hashlib.sha256()
    for file in sorted(Path(espjax.__file__).parent.rglob("*.py")):
        digest.update(hashlib.sha256(file.read_bytes()).digest())
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    device = jax.devices()[0]
    return repr((digest.hexdigest(), versions, sys.version, device.platform, device.device_kind))
