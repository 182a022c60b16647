"""The errors that a user can put right."""

import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """A fault in the user's files, flags or config; says where, why and what to do."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or names the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, from the '{extra}' extra. "
            f'In the espjax folder, run: pip install ".[{extra}]"'
        ) from error


def some_of(names: Iterable[str], most: int = 5) -> str:
    """Lists the first few distinct names for a message, and counts the rest."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more
