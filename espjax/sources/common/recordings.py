"""Finds the recordings in a folder, whatever their format."""

import collections
import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from espjax.core.cohort import Skipped
from espjax.eeg.formats import brainvision, fif
from espjax.eeg.formats.common.text_headers import TextHeader
from espjax.eeg.formats.common.unread import UNREAD_FILES, how_to_convert
from espjax.eeg.formats.nihon_kohden import is_nihon_kohden
from espjax.eeg.read import ARRAY_SUFFIXES, EDF_SUFFIXES, RECORDING_SUFFIXES
from espjax.errors import InputError
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import find_files, has_file

_LATER_FIF = re.compile(r"(.*)-[1-9]\d*(\.fif)|(.*_split-)0*(?:[2-9]|[1-9]\d+)(_.*)", re.IGNORECASE)
# BIDS keeps the files from before a conversion, and from after an analysis, in these.
_NOT_THE_DATA = {"sourcedata", "derivatives"}


def find_recordings(
    folder: Path, findings: Findings, stem: str = ".*", depth: int = 6, *, arrays: bool = False
) -> list[Path]:
    """Returns one path for each recording whose name, less its suffix, matches `stem`.

    Args:
        arrays: Whether `.mat` and `.npy` files count.
    """
    suffixes = (*RECORDING_SUFFIXES, ".fdt", *ARRAY_SUFFIXES * arrays)
    paths = list(find_files(folder, f"(?:{stem})(?:{'|'.join(map(re.escape, suffixes))})", depth))
    parts = set(_parts_of_others(paths))
    twins = collections.defaultdict(list)
    for path in paths:
        if path not in parts and path.suffix.lower() not in ARRAY_SUFFIXES:
            twins[path.parent, path.stem].append(path)
    for own in twins.values():
        first, *others = sorted(own, key=lambda path: suffixes.index(path.suffix.lower()))
        for other in (path for path in others if path.suffix.lower() not in EDF_SUFFIXES):
            parts.add(other)
            findings.skip(
                findings.name(other),
                f"taken for a copy of {first.name}, so neither its samples nor its annotations "
                "are read. To read it, rename it or remove the other",
            )
    return [path for path in paths if path not in parts]


def unread_recordings(folder: Path, root: Path | None = None) -> list[Skipped]:
    """Names what is in a format that is not read, by its path below `root`."""
    findings = Findings(root or folder)
    found: dict[Path, Skipped] = {}
    for file in find_files(folder, UNREAD_FILES):
        holders = [path for path in file.parents if path.suffix.lower() in (".mefd", ".mff")]
        path = holders[0] if holders else file
        reason = how_to_convert(path)
        if reason and not _NOT_THE_DATA.intersection(file.relative_to(folder).parts):
            # These keep one recording in many files.
            is_piece = path.suffix.lower() in (".erd", ".ncs", ".mef")
            found.setdefault(
                path.parent if is_piece else path, Skipped(findings.name(path), reason)
            )
    return list(found.values())


def _parts_of_others(paths: Sequence[Path]) -> Iterator[Path]:
    """Yields the files that only hold the samples of another, or its continuation."""
    by_kind = collections.defaultdict(list)
    for path in paths:
        by_kind[path.parent, path.suffix.lower()].append(path)
    for (folder, suffix), own in list(by_kind.items()):
        if suffix == ".fdt" and by_kind[folder, ".set"]:
            yield from own
        elif suffix == ".eeg":
            yield from _not_nihon_kohden(own, by_kind[folder, ".vhdr"])
        elif suffix == ".fif":
            yield from _later_fifs(own)


def _not_nihon_kohden(paths: Sequence[Path], headers: Sequence[Path]) -> Iterator[Path]:
    """One that no header claims stays, and is refused by name."""
    stems = {header.stem.lower() for header in headers}
    is_natus = has_file(paths[0].parent, r".*\.(?:erd|ahdr)", depth=0)
    claimed = set()
    if any(path.stem.lower() not in stems for path in paths):
        for header in headers:
            with contextlib.suppress(InputError):
                claimed.add(brainvision.data_file(TextHeader(header)))
    for path in paths:
        with contextlib.suppress(InputError):
            is_part = is_natus or path in claimed or path.stem.lower() in stems
            if is_part and not is_nihon_kohden(path):
                yield path


def _later_fifs(paths: Sequence[Path]) -> Iterator[Path]:
    """`rec-1.fif` may go on from `rec.fif` or be a recording of its own; only the first knows."""
    matches = filter(None, (_LATER_FIF.fullmatch(path.name) for path in paths))
    firsts = {m[1] + m[2] if m[2] else f"{m[3]}01{m[4]}" for m in matches}
    for path in paths:
        if path.name in firsts:
            with contextlib.suppress(InputError):
                yield from fif.later_files(path)
