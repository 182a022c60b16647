"""The errors that a user can put right."""

import contextlib
import importlib
import re
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TypeVar

_T = TypeVar("_T")

# What a terminal obeys: control codes but for tabs and new lines, and marks that reorder text.
# Surrogates stand for the bytes of a name that is not valid Unicode.
_UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """A fault in the user's files, flags or config; says where, why and what to do."""

    def __str__(self) -> str:
        return printable(super().__str__())


def printable(text: str) -> str:
    """Spells out what a terminal would obey, in a way that JSON reads too."""
    return _UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def in_one_line(error: BaseException, file: Path | None = None) -> str:
    """Describes an error of a user's code or of a library, and where in `file` it arose."""
    cause = str(error).strip().partition("\n")[0].partition(" (https://")[0][:300].rstrip(". ")
    lines = [
        frame.lineno
        for frame in traceback.extract_tb(error.__traceback__)
        if file and Path(frame.filename).resolve() == file.resolve()
    ]
    where = f" in line {lines[-1]}" if lines else ""
    return f"{type(error).__name__}{where}" + (f": {cause}" if cause else "")


@contextlib.contextmanager
def within(what: str) -> Iterator[None]:
    """Says which part of a larger whole a user's mistake lies in."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{what}: {error}") from error


def twice(read: Callable[[], _T]) -> _T:
    """Tries a read again if it fails, as one from a network drive may do once."""
    try:
        return read()
    except (InputError, OSError):
        return read()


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
