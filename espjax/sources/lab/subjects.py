"""Matches a lab's files with the rows of its table, and with subjects."""

import collections
import difflib
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

from espjax.sources.common.findings import Findings
from espjax.sources.lab.table import Row


def files_of_rows(rows: Sequence[Row], paths: Sequence[Path]) -> list[Path | None]:
    """Returns the file that each row names, in any letter case, with or without its folder."""
    by_name = collections.defaultdict(list)
    for path in paths:
        for name in {folded(path.name), folded(path.stem)}:
            by_name[name].append(path)
    parents = {folded(path.parent.name) for path in paths}
    return [_file_of_row(row, by_name, parents) if row.file else None for row in rows]


def subjects_of_files(
    paths: Sequence[Path], rows: Sequence[Row], named: Sequence[Path | None], findings: Findings
) -> dict[Path, str]:
    """Returns each file's subject; a file whose subject cannot be told is skipped."""
    spelling = _spellings([row.subject for row in rows if row.subject], paths)
    stated: dict[Path, str] = {}
    for row, path in zip(rows, named, strict=True):
        subject = spelling.get(folded(row.subject))
        if path and subject and stated.setdefault(path, subject) != subject:
            raise row.table.error(
                row.index, f"{row.file} belongs to {stated[path]} in an earlier row. Correct one."
            )
    top = Path(os.path.commonpath([path.parent.absolute() for path in paths]))
    folders = {path: path.parent.absolute().relative_to(top).parts for path in paths}
    # People's folders lie as deep as those that the table names, as in `site/person/`.
    depths = [folders[path].index(name) for path, name in stated.items() if name in folders[path]]
    homes = {path: folders[path][: max(depths, default=0) + 1] for path in paths}
    names_tell = bool(stated) and all(
        _subjects_in_name(path.name, spelling) == [name] for path, name in stated.items()
    )
    in_home = collections.defaultdict(set)
    for path, subject in stated.items():
        in_home[homes[path]].add(subject)

    subjects = {}
    for path, home in homes.items():
        sharing = in_home[home] or (set() if home else set(spelling.values()))
        by_name = _subjects_in_name(findings.name(path), spelling)
        if path in stated or len(by_name) == 1:
            subjects[path] = stated.get(path) or by_name[0]
        elif len(sharing) == 1 and (home or not names_tell or top.resolve().name in sharing):
            subjects[path] = next(iter(sharing))
        elif not sharing:
            subjects[path] = home[-1] if home else top.resolve().name
        else:
            reason = "its subject is unknown. Add a row with its subject and file, and no times"
            findings.skip(findings.name(path), reason)
    if not spelling and len(paths) > 1:
        taken = "each folder is" if any(homes.values()) else "all files are"
        findings.notice(f"No table names the subjects, so {taken} taken to be one person")
    return subjects


def folded(name: str) -> str:
    """macOS spells accents apart, and Windows ignores case."""
    return unicodedata.normalize("NFKC", name).casefold()


def _spellings(subjects: Sequence[str], paths: Sequence[Path]) -> dict[str, str]:
    """Returns one spelling for each subject: their folder's, else the table's commonest."""
    commonest = reversed(collections.Counter(subjects).most_common())
    spelling = {folded(name): name for name, _ in commonest}
    folders = {folded(path.parent.name): path.parent.name for path in paths}
    return {key: folders.get(key, name) for key, name in spelling.items()}


def _subjects_in_name(name: str, spelling: Mapping[str, str]) -> list[str]:
    *folders, file = folded(name).split("/")
    if by_folder := [spelling[folder] for folder in folders if folder in spelling]:
        return by_folder[:1]
    # In a folder of its own, `1.edf` is more likely the first file than subject 1's.
    starts = [key for key in spelling if re.match(rf"{re.escape(key)}[\W_]", file)]
    if not starts or (folders and file[0].isdigit()):
        return []
    return [spelling[max(starts, key=len)]]


def _file_of_row(row: Row, by_name: Mapping[str, list[Path]], parents: set[str]) -> Path:
    *folders, name = re.split(r"[/\\]", folded(row.file))
    found = [path for path in by_name.get(name, []) if path.is_relative_to(row.table.path.parent)]
    hints = [*reversed(folders), folded(row.subject)]
    for hint in hints:
        found = [path for path in found if hint in map(folded, path.parts)] or found
    if len(found) > 1:
        raise row.table.error(
            row.index, f"{row.file} may be {found[0]} or {found[1]}. Give its folder as well."
        )
    # A file of that name in another person's folder is not the one that is meant.
    meant = parents.intersection(hints)
    if not found or (meant and not meant.intersection(map(folded, found[0].parts))):
        close = [] if found else difflib.get_close_matches(name, by_name, n=1)
        hint = f" Is it {by_name[close[0]][0].name}?" if close else ""
        raise row.table.error(
            row.index, f"there is no file {row.file[:200]!r}.{hint} Correct or remove the row."
        )
    return found[0]
