"""Finds files in a dataset's folder, and says how a kind of dataset is known and read."""

import dataclasses
import functools
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from espjax.core.cohort import SIMULATED_MARKER, Cohort, Credit
from espjax.eeg.read import RECORDING_FILES
from espjax.errors import InputError
from espjax.files import ledger
from espjax.files.text import unreadable

EDF_FILES = r".*\.[eb]df"
EEG_FILES = rf"{RECORDING_FILES}|.*\.(?:mat|npy)"

# Enough for the tree that `wget -r` makes of a PhysioNet dataset.
_USUAL_DEPTH = 6
_SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found")
# What a run writes that could be taken for input.
_RESULTS = ("seizures.csv", "predictions.csv", "folds", "final", "baseline", "front_end")


@dataclasses.dataclass(frozen=True)
class Source:
    """One kind of dataset. Each source's module ends with its `SOURCE`, which `registry` lists."""

    name: str
    detects: Callable[[Path], object] | str  # Or the pattern of a telltale file's name.
    read: Callable[[Path, float | None], Cohort]
    credit: Credit | None = None
    builder: str = ""  # The class name of its TFDS builder, which stores `montage` at `rate`.
    montage: str | None = None  # None where each subject has electrodes of their own.
    rate: float = 256.0
    mains: float | None = None
    url: str = ""  # A folder with a SHA256SUMS.txt, if the data is open.
    agreement: str = ""  # Else how to get it.


@functools.lru_cache(maxsize=2**16)  # Detecting the format lists each folder many times.
def natural_order(name: str | Path) -> tuple[tuple[str | int, ...], str]:
    """A sort key that puts `rec2` before `rec10`, and `rec2` before `rec2+`."""
    stem = re.sub(r"\.[a-z]{3}$", "", str(name).casefold())
    parts = re.split("([0-9]{1,18})", stem)
    return tuple(int(part) if at % 2 else part for at, part in enumerate(parts)), str(name)


def subfolders(folder: Path) -> list[Path]:
    return [
        Path(entry.path)
        for entry in _visible(folder)
        if entry.is_dir() and not _is_ours(entry.path)
    ]


def find_files(folder: Path, pattern: str, depth: int = _USUAL_DEPTH) -> Iterator[Path]:
    """Yields the files whose name matches in any case, up to `depth` folders down.

    Hidden files and what espjax wrote are passed over. A folder that is linked twice is visited
    once.
    """
    matches = re.compile(pattern, re.IGNORECASE | re.DOTALL).fullmatch
    visited = set()

    def walk(here: Path, levels: int) -> Iterator[Path]:
        if (real := here.resolve()) in visited:
            return
        visited.add(real)
        for entry in _visible(here):
            if not entry.is_dir():
                yield from [Path(entry.path)] if matches(entry.name) else []
            elif levels and not _is_ours(entry.path):
                yield from walk(Path(entry.path), levels - 1)

    return walk(folder, depth)


def find_tables(folder: Path, name: str, depth: int = _USUAL_DEPTH) -> list[Path]:
    """Returns each `.csv` file of this name, or the `.xlsx` file in a folder that lacks it."""
    found: dict[Path, Path] = {}
    for path in find_files(folder, rf"{re.escape(Path(name).stem)}\.(?:csv|xlsx)", depth):
        if path.suffix.lower() == ".csv" or path.parent not in found:
            found[path.parent] = path
    return list(found.values())


def has_file(folder: Path, pattern: str, depth: int = _USUAL_DEPTH) -> bool:
    return any(find_files(folder, pattern, depth))


def _visible(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            visible = [e for e in entries if e.name[0] != "." and e.name not in _SYSTEM_FOLDERS]
    except OSError as error:
        raise unreadable(folder, error) from error
    ours = results_in(folder) if any(entry.name == "config.json" for entry in visible) else ()
    return sorted((e for e in visible if e.name not in ours), key=lambda e: natural_order(e.name))


def results_in(folder: Path) -> list[str]:
    """Returns the names that a run has written in this folder."""
    try:
        if (folder / ledger.LEDGER_FILE).exists():
            return [name for name in _RESULTS if ledger.is_listed(folder, name)]
        # The first release kept no list.
        with (folder / "config.json").open("rb") as file:
            text = file.read(1 << 20)
        return list(_RESULTS) if b'"format_version"' in text and b'"espjax":' in text else []
    except (OSError, InputError):
        return []


def _is_ours(folder: str) -> bool:
    """A simulated cohort and a built dataset are read only where they are asked for by name."""
    if os.path.lexists(f"{folder}/dataset_info.json"):  # Other tools and people use this name too.
        return any(Path(folder).glob("*.array_record-*"))
    return os.path.lexists(f"{folder}/{SIMULATED_MARKER}")
