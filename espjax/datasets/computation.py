"""Evidence of what turns files into a model's input, by which stored results are judged.

Source code shows a change that only rare input meets, and a file's status one that kept its size
and date. A front end's probe (see runtime/probe.py) shows one in its data files or libraries.
"""

import ast
import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path

import espjax
from espjax.eeg.signal import Signal

_PACKAGE = Path(espjax.__file__).parent
_FOLLOWED = ("espjax.features.", "espjax.models.", "espjax.layers.")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def code_digest(signals: Iterable[Signal], *parts: object) -> str:
    """Covers reading, montage and resampling, and the classes of `parts` with what they import.

    Comments, docstrings, layout and the files' places do not count.
    """
    files = {*(_PACKAGE / "eeg").rglob("*.py"), _PACKAGE / "datasets" / "shards.py"}
    modules = {type(part).__module__ for part in parts}
    modules.update(name for signal in signals for name in _modules_of(signal))
    seen: set[str] = set()
    while modules:
        seen.add(name := modules.pop())
        if file := _file_of(name):
            files.add(file)
            imported = map(_module_of, vars(sys.modules[name]).values())
            modules |= {m for m in imported if m.startswith(_FOLLOWED) or not _is_ours(m)} - seen
    trees = (_our_tree(f) if f.is_relative_to(_PACKAGE) else _tree(f.read_bytes()) for f in files)
    return hashlib.sha256(repr(sorted(trees)).encode()).hexdigest()


def file_states(signals: Iterable[Signal]) -> list[tuple[str, int]]:
    """A copy or an archive can restore a file's date, but not the time of its last change."""
    return [
        (signal.identity(), signal.path.stat().st_ctime_ns if signal.path.is_file() else 0)
        for signal in signals
    ]


def _modules_of(signal: Signal) -> Iterator[str]:
    """A signal may wrap another, or hold a function that loads its samples."""
    yield type(signal).__module__
    for value in vars(signal).values():
        if isinstance(value, Signal):
            yield from _modules_of(value)
        else:
            yield _module_of(value.func if isinstance(value, functools.partial) else value)


def _module_of(value: object) -> str:
    if inspect.ismodule(value):
        return value.__name__
    return str(getattr(value, "__module__", "")) if callable(value) else ""


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "espjax"


def _file_of(module: str) -> Path | None:
    """Returns None for a library, and for a notebook's own code."""
    file = str(getattr(sys.modules.get(module), "__file__", ""))
    is_library = file.startswith(_LIBRARIES) or "-packages" in file
    wanted = file.endswith(".py") and (_is_ours(module) or not is_library)
    return Path(file) if wanted and Path(file).is_file() else None


@functools.cache
def _our_tree(file: Path) -> str:
    """Read once: an edit does not change the code that this process has loaded."""
    return _tree(file.read_bytes())


@functools.cache
def _tree(source: bytes) -> str:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # It is being edited.
        return hashlib.sha256(source).hexdigest()
    for node in ast.walk(tree):
        documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if documented and ast.get_docstring(node, clean=False) is not None:  # type: ignore[arg-type]
            del node.body[0]  # type: ignore[attr-defined]
    # Unlike a dump of the tree, this text is the same in every Python.
    return hashlib.sha256(ast.unparse(tree).encode()).hexdigest()
