"""Checkpoints that are written whole or not at all, and checked when they are read."""

import contextlib
import functools
import json
import logging
import os
import shutil
import stat
import sys
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from espjax.errors import InputError
from espjax.files import atomic, buckets
from espjax.runtime import hosts

_KEPT = 2
_SMALL, _PLAIN, _FROZEN = ".npz", "arrays.npz", "frozen"
# A larger checkpoint is saved less often, since a bucket or Google Drive must take it all.
_BYTES_PER_INTERVAL, _MOST_INTERVALS = 50e6, 15
_BYTES_PER_ARRAY, _SPARE_BYTES = 2**13, 2**20
_SEPARATOR = "|"  # Orbax reads a slash as a folder, and layer names may hold dots.


def save_arrays(path: Path, tree: Any, facts: dict[str, Any] | None = None) -> None:
    """Saves a tree of host arrays, and `facts` that JSON can hold. Every process must call it."""
    arrays = {name: np.asarray(leaf) for name, leaf in _by_name(tree).items()}
    facts = {"checksum": _checksum(arrays), **(facts or {})}
    # Orbax cannot always clear away what a killed save left.
    hosts.on_first(lambda: remove(path, *path.parent.glob(f"{path.name}.*")))
    if jax.process_count() > 1 and buckets.is_copy(path):
        # Orbax insists on one folder for all processes, and each has its own copy of a bucket.
        hosts.on_first(lambda: _save_plain(path / _PLAIN, arrays, facts=json.dumps(facts)))
        return
    try:
        # A write that fails half way makes Orbax's threads print hundreds of tracebacks.
        path.parent.mkdir(parents=True, exist_ok=True)
        needed = sum(array.nbytes + _BYTES_PER_ARRAY for array in arrays.values()) + _SPARE_BYTES
        if shutil.disk_usage(path.parent).free < needed:
            raise OSError("No space left")
        _orbax().save_checkpointables(path.resolve(), {"arrays": arrays}, custom_metadata=facts)
    except (OSError, ValueError, RuntimeError) as error:
        full = any(sign in str(error) for sign in ("No space left", "ENOSPC", "quota"))
        cause = "the disk is full" if full else str(error).splitlines()[0][:200]
        raise InputError(
            f"{path}: cannot save the checkpoint: {cause}. "
            "Put that right and run the same command again."
        ) from error


def save_small(path: Path, tree: Any) -> None:
    """Saves to `path` plus ".npz", in a hundredth of Orbax's time. One process calls it."""
    _save_plain(path.with_suffix(_SMALL), _by_name(tree))


def _save_plain(path: Path, arrays: dict[str, Any], **more: Any) -> None:
    with atomic.replacing(path) as scratch:
        np.savez(scratch, checksum=_checksum(arrays), **arrays, **more)


def load_variables(path: Path) -> dict[str, Any]:
    """Returns the nested dictionaries that `save_arrays` or `save_small` saved."""
    small = path.with_suffix(_SMALL)
    arrays = (_load_plain(small) if small.exists() else _load(path))[0]
    return traverse_util.unflatten_dict(arrays, sep=_SEPARATOR)


class Steps:
    """The checkpoints of one model in training. Every process makes the same calls.

    Args:
        frozen: The paths of the parameters that training leaves alone. They may be most of a
            model, so they are saved once, apart from the steps.
    """

    def __init__(self, folder: Path, frozen: Iterable[str] = ()) -> None:
        self._folder, self._has_frozen = folder, False
        self._frozen = {path.replace("/", _SEPARATOR) for path in frozen}

    def interval(self, tree: Any, least: float) -> float:
        """Returns the seconds between saves: `least`, or more for a large `tree`."""
        size = sum(array.nbytes for array in self._parted(tree)[0].values())
        return least * min(max(size / _BYTES_PER_INTERVAL, 1), _MOST_INTERVALS)

    def save(self, step: int, tree: Any, facts: dict[str, Any]) -> None:
        """Also keeps the step before, in case this one is damaged."""
        changing, frozen = self._parted(tree)
        if frozen and not self._has_frozen:
            save_arrays(self._folder / _FROZEN, frozen)
            self._has_frozen = True
        save_arrays(self._folder / str(step), changing, facts)
        older = [path for path in _steps(self._folder) if int(path.name) <= step][:-_KEPT]
        hosts.on_first(lambda: remove(*older))

    def load_newest(self, like: Any) -> tuple[Any, dict[str, Any]] | None:
        """Returns the newest whole step's tree and facts."""
        names = list(_by_name(like))
        for path in reversed(_steps(self._folder)):
            try:
                arrays, facts = _load(path)
                # Release 0.1 kept the frozen parameters in every step.
                if missing := [name for name in names if name not in arrays]:
                    frozen, self._has_frozen = _load(self._folder / _FROZEN)[0], True
                    arrays |= {name: frozen[_parameter(name)] for name in missing}
            except InputError as error:
                logging.getLogger(__name__).warning("%s Going on from before it.", error)
                continue
            return jax.tree.unflatten(jax.tree.structure(like), [arrays[n] for n in names]), facts
        return None

    def _parted(self, tree: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Returns the arrays that change, by name, and one copy of each frozen parameter."""
        arrays = _by_name(tree)
        same = {name for name in arrays if _parameter(name) in self._frozen}
        changing = {name: array for name, array in arrays.items() if name not in same}
        return changing, {_parameter(name): arrays[name] for name in same}


def _parameter(name: str) -> str:
    """Returns a parameter's path within its collection, and for other arrays nothing."""
    return name.partition(f"{_SEPARATOR}params{_SEPARATOR}")[2]


def remove(*paths: Path) -> None:
    """Empties each file first: Google Drive keeps deleted files, and counts them as used space."""
    for path in filter(Path.exists, paths):
        if path.is_symlink():
            path.unlink()
            continue
        for file in [path, *path.rglob("*")]:
            with contextlib.suppress(OSError):
                # A file with another link may be somebody's backup.
                if stat.S_ISREG((status := file.lstat()).st_mode) and status.st_nlink == 1:
                    os.truncate(file, 0)
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def _orbax() -> Any:
    """A logistic regression never waits for this import."""
    from orbax.checkpoint import v1

    return v1


def _alone() -> contextlib.AbstractContextManager:
    """Lets Orbax read without waiting for other processes, which may have their own copy."""
    context = _orbax().Context()
    if jax.process_count() > 1:
        own = jax.process_index()
        options = context.multiprocessing
        options.primary_host, options.active_processes = own, {own}
        options.barrier_sync_key_prefix = f"process{own}"
    return context


def _load(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    if (path / _PLAIN).exists():
        return _load_plain(path / _PLAIN)
    _hide_late_callbacks()
    try:
        with _alone():
            described = _orbax().checkpointables_metadata(path.resolve())
            shapes = described.metadata["arrays"]
            wanted = {name: np.empty(leaf.shape, leaf.dtype) for name, leaf in shapes.items()}
            arrays = _orbax().load_checkpointables(path.resolve(), {"arrays": wanted})["arrays"]
        facts = dict(described.custom_metadata)
        intact = facts.pop("checksum") == _checksum(arrays)
    except Exception as error:  # Orbax passes on whatever its storage libraries raise.
        raise InputError(f"{path}: the checkpoint is damaged or missing.") from error
    if not intact:
        raise InputError(f"{path}: the checkpoint is damaged: its checksum is wrong.")
    return arrays, facts


def _load_plain(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        facts = json.loads(str(arrays.pop("facts", "{}")))
        facts.pop("checksum", None)
        intact = int(arrays.pop("checksum")) == _checksum(arrays)
    except Exception as error:  # NumPy passes on whatever zipfile and its own parser raise.
        raise InputError(f"{path}: the checkpoint is damaged.") from error
    if not intact:
        raise InputError(f"{path}: the checkpoint is damaged: its checksum is wrong.")
    return arrays, facts


@functools.cache
def _hide_late_callbacks() -> None:
    """When one read fails, each of the others still reports to Orbax's closed event loop."""
    report = sys.unraisablehook

    def unless_late(event: Any) -> None:
        if str(event.exc_value) != "Event loop is closed":
            report(event)

    sys.unraisablehook = unless_late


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
