"""Matches a lab's files with the rows of its table, and with subjects."""

import collections
import difflib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from espjax.errors import some_of
from espjax.sources.common.findings import Findings
from espjax.sources.tables.matching import FileIndex, folded, loose
from espjax.sources.tables.rows import Row


def files_of_rows(rows: Sequence[Row], paths: Sequence[Path]) -> list[Path | None]:
    """Returns the file that each row names, in any letter case, with or without its folder."""
    index = FileIndex(paths)
    named = [index.find(row, row.table.path.parent) if row.file else None for row in rows]
    for row, path in zip(rows, named, strict=True):
        if row.file and path is None:
            raise index.missing(row)
    return named


def subjects_of_files(
    paths: Sequence[Path], rows: Sequence[Row], named: Sequence[Path | None], findings: Findings
) -> dict[Path, str]:
    """Returns each file's subject; a file whose subject cannot be told is skipped."""
    spelling = _spellings([row.subject for row in rows if row.subject], paths)
    _refuse_misspelt(rows, named, paths)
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

    for home, sharing in in_home.items():
        if home and len(sharing) > 1:
            findings.notice(
                "the table gives this folder's files to several people, who may then be in "
                "different folds. Check that they are not one",
                f"{'/'.join(home)} ({some_of(sorted(sharing), 3)})",
            )

    subjects, everyone = {}, set(spelling.values())
    for path, home in homes.items():
        sharing = in_home[home] or (set() if home else everyone)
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


def _refuse_misspelt(
    rows: Sequence[Row], named: Sequence[Path | None], paths: Sequence[Path]
) -> None:
    """One person under two spellings would be in the training data and in the test data."""
    folders = {folded(name) for path in paths for name in path.parent.parts}
    counts = collections.Counter(folded(row.subject) for row in rows if row.subject)
    usual: dict[tuple[str, ...], str] = {}
    for name in sorted(counts, key=lambda name: (name not in folders, -counts[name], len(name))):
        usual.setdefault(loose(name), name)
    for row, path in zip(rows, named, strict=True):
        name = folded(row.subject)
        if not name or name in folders:
            continue
        others = [usual[loose(name)]]
        for folder in map(folded, path.parent.parts[-2:] if path else ()):
            same_numbers = re.findall(r"\d+", folder) == re.findall(r"\d+", name)
            if (
                folder in counts
                and same_numbers
                and difflib.get_close_matches(name, [folder], 1, 0.7)
            ):
                others.append(folder)
        if other := next((other for other in others if other != name), None):
            raise row.table.error(
                row.index,
                f"the subject is {row.subject!r} here, and {other!r} in another row. Spell one "
                "person one way; if they are two, give each a folder of that name.",
            )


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
    starts = [file[: gap.start()] for gap in re.finditer(r"[\W_]", file)]
    starts = [key for key in starts if key in spelling]
    if not starts or (folders and file[0].isdigit()):
        return []
    return [spelling[max(starts, key=len)]]
