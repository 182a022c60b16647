"""Checkpoints that are written whole or not at all, and checked when they are read."""

import functools
import logging
import shutil
import sys
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util
from orbax.checkpoint import v1 as ocp

from espjax.errors import InputError
from espjax.files import atomic
from espjax.runtime import hosts

_KEPT = 2
_SMALL = ".npz"
_BYTES_PER_ARRAY, _SPARE_BYTES = 2**13, 2**20
_SEPARATOR = "|"  # Orbax reads a slash as a folder, and layer names may hold dots.


def save_arrays(path: Path, tree: Any, facts: dict[str, Any] | None = None) -> None:
    """Saves a tree of host arrays, and `facts` that JSON can hold. Every process must call it."""
    arrays = {name: np.asarray(leaf) for name, leaf in _by_name(tree).items()}
    facts = {"checksum": _checksum(arrays), **(facts or {})}
    # Orbax cannot always clear away what a killed save left.
    hosts.on_first(lambda: _remove([path, *path.parent.glob(f"{path.name}.*")]))
    try:
        # A write that fails half way makes Orbax's threads print hundreds of tracebacks.
        path.parent.mkdir(parents=True, exist_ok=True)
        needed = sum(array.nbytes + _BYTES_PER_ARRAY for array in arrays.values()) + _SPARE_BYTES
        if shutil.disk_usage(path.parent).free < needed:
            raise OSError("No space left")
        ocp.save_checkpointables(path.resolve(), {"arrays": arrays}, custom_metadata=facts)
    except (OSError, ValueError, RuntimeError) as error:
        full = any(sign in str(error) for sign in ("No space left", "ENOSPC", "quota"))
        cause = "the disk is full" if full else str(error).splitlines()[0][:200]
        raise InputError(
            f"{path}: cannot save the checkpoint: {cause}. "
            "Put that right and run the same command again."
        ) from error


def save_small(path: Path, tree: Any) -> None:
    """Saves to `path` plus ".npz", in a hundredth of Orbax's time. One process calls it."""
    arrays = _by_name(tree)
    with atomic.replacing(path.with_suffix(_SMALL)) as scratch:
        np.savez(scratch, checksum=_checksum(arrays), **arrays)


def load_variables(path: Path) -> dict[str, Any]:
    """Returns the nested dictionaries that `save_arrays` or `save_small` saved."""
    small = path.with_suffix(_SMALL)
    arrays = _load_small(small) if small.exists() else _load(path)[0]
    return traverse_util.unflatten_dict(arrays, sep=_SEPARATOR)


def save_step(folder: Path, step: int, tree: Any, facts: dict[str, Any]) -> None:
    """Saves the state after `step`, and keeps the one before it in case this one is damaged."""
    save_arrays(folder / str(step), tree, facts)
    hosts.on_first(lambda: _remove([p for p in _steps(folder) if int(p.name) <= step][:-_KEPT]))


def load_newest_step(folder: Path, like: Any) -> tuple[Any, dict[str, Any]] | None:
    for path in reversed(_steps(folder)):
        try:
            arrays, facts = _load(path)
        except InputError as error:
            logging.getLogger(__name__).warning("%s Going on from before it.", error)
            continue
        leaves = [arrays[name] for name in _by_name(like)]
        return jax.tree.unflatten(jax.tree.structure(like), leaves), facts
    return None


def _load(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    _hide_late_callbacks()
    try:
        described = ocp.checkpointables_metadata(path.resolve())
        shapes = described.metadata["arrays"]
        wanted = {name: np.empty(leaf.shape, leaf.dtype) for name, leaf in shapes.items()}
        arrays = ocp.load_checkpointables(path.resolve(), {"arrays": wanted})["arrays"]
        facts = dict(described.custom_metadata)
        intact = facts.pop("checksum") == _checksum(arrays)
    except Exception as error:  # Orbax passes on whatever its storage libraries raise.
        raise InputError(f"{path}: the checkpoint is damaged or missing.") from error
    if not intact:
        raise InputError(f"{path}: the checkpoint is damaged: its checksum is wrong.")
    return arrays, facts


def _load_small(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        intact = int(arrays.pop("checksum")) == _checksum(arrays)
    except Exception as error:  # NumPy passes on whatever zipfile and its own parser raise.
        raise InputError(f"{path}: the checkpoint is damaged.") from error
    if not intact:
        raise InputError(f"{path}: the checkpoint is damaged: its checksum is wrong.")
    return arrays


@functools.cache
def _hide_late_callbacks() -> None:
    """When one read fails, each of the others still reports to Orbax's closed event loop."""
    report = sys.unraisablehook

    def unless_late(event: Any) -> None:
        if str(event.exc_value) != "Event loop is closed":
            report(event)

    sys.unraisablehook = unless_late


def _remove(paths: list[Path]) -> None:
    for path in filter(Path.exists, paths):
        (shutil.rmtree if path.is_dir() else Path.unlink)(path)


def _steps(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("*") if path.name.isdecimal()]
    return sorted(found, key=lambda path: int(path.name))


def _by_name(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator=_SEPARATOR).replace("/", _SEPARATOR): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(np.asarray(arrays[name]).tobytes(), checksum)
    return checksum
