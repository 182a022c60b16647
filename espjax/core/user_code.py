"""Builds the model or the front end that a config names: one of ours, or a user's own class."""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from espjax.errors import InputError, in_one_line
from espjax.files.atomic import from_home


def own_file(spec: Mapping[str, Any]) -> Path | None:
    """Returns the file of a `name` such as `path/to/file.py:Class`."""
    file = str(spec.get("name")).rpartition(":")[0]
    return from_home(file) if file.endswith(".py") else None


def own_class(spec: Mapping[str, Any], section: str) -> Any:
    """Returns what `file.py:Class` names, or None for any other name."""
    module = own_module(spec, section)
    return module and getattr(module, spec["name"].rpartition(":")[2], None)


def own_module(spec: Mapping[str, Any], section: str) -> ModuleType | None:
    if not (file := own_file(spec)):
        return None
    if not file.is_file():
        raise InputError(f"{file}: no such file. config.{section}.name says that it is there.")
    source = file.read_bytes()
    try:
        return _import_file(file.resolve(), source)
    except Exception as error:  # It is a user's program.
        raise InputError(f"{file}: {in_one_line(error, file)}. Correct the file.") from error


def construct(kind: Any, spec: Mapping[str, Any], section: str, **of_data: Any) -> Any:
    """Gives a dataclass the fields in `spec`, and those of `of_data` that it has."""
    fields = {key: _hashable(value) for key, value in spec.items() if key != "name"}
    names = [f.name for f in dataclasses.fields(kind) if f.name not in ("parent", "name")]
    known = [name for name in names if name not in of_data]
    if unknown := sorted(set(fields) - set(known)):
        raise InputError(
            f"config.{section}.{unknown[0]}: {kind.__name__} has no field {unknown[0]}. "
            f"It has: {', '.join(known) or 'none'}."
        )
    try:
        return kind(**{name: of_data[name] for name in names if name in of_data}, **fields)
    except InputError:
        raise
    except Exception as error:  # A field is missing, or the class's own check has failed.
        raise InputError(
            f"config.{section}: {kind.__name__} cannot be made: "
            f"{in_one_line(error, own_file(spec))}. Check the keys of config.{section}."
        ) from error


@functools.cache
def _import_file(path: Path, source: bytes) -> ModuleType:
    """`source` is part of the cache's key, so that an edited file is read again."""
    # Two files may have one name, and a stored classifier finds its classes by this one.
    module = ModuleType(f"espjax_user_model_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look a class's module up here.
    exec(compile(source, path, "exec"), vars(module))
    return module


def _hashable(value: Any) -> Any:
    """A config that was saved as JSON comes back with lists for tuples."""
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value
