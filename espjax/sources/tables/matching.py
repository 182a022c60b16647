"""Finds the subject, the session and the file that a row means."""

import collections
import difflib
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from espjax.core.cohort import PlacedFile
from espjax.eeg import clocks
from espjax.eeg.formats.common.unread import how_to_convert
from espjax.errors import InputError, some_of
from espjax.sources.common.findings import Findings
from espjax.sources.tables.frames import Frame
from espjax.sources.tables.names import role_of
from espjax.sources.tables.placing import Target, several_sessions
from espjax.sources.tables.rows import Row


def folded(name: str) -> str:
    """macOS spells accents apart, and Windows ignores case."""
    return unicodedata.normalize("NFKC", name).casefold()


def loose(name: str) -> tuple[str, ...]:
    """Returns a name without its case, accents, punctuation and leading zeros."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name.casefold()))
    return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]", bare)) or (name,)


def refuse_twins(where: Path, subjects: Sequence[str]) -> None:
    """One person under two spellings would be scored, or split into folds, as two."""
    first: dict[tuple[str, ...], str] = {}
    for name in subjects:
        if (other := first.setdefault(loose(name), name)) != name:
            raise InputError(
                f"{where}: there are subjects {other!r} and {name!r}. Spell one person one way; "
                "if they are two, give them names that differ more."
            )


class FileIndex:
    """Finds the file that a row names, in any letter case, with or without its folder."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._by_name: dict[str, list[Path]] = collections.defaultdict(list)
        self._in_folder: dict[tuple[str, str], list[Path]] = collections.defaultdict(list)
        for path in paths:
            for name in {folded(path.name), folded(path.stem)}:
                self._by_name[name].append(path)
                for folder in {*map(folded, path.parent.parts)}:
                    self._in_folder[name, folder].append(path)
        self._parents, self._every = {folded(path.parent.name) for path in paths}, set(paths)

    def find(self, row: Row, home: Path) -> Path | None:
        """Looks below `home`."""
        exact = home / row.file
        if exact in self._every and ("/" in row.file or folded(row.subject) not in self._parents):
            return exact
        *folders, name = _parts(row.file)
        hints = [*reversed(folders), folded(row.subject)]
        # Every person may have a day1.edf, so the search begins in the folders that the row names.
        narrow = [self._in_folder.get((name, hint), []) for hint in (*hints, folded(home.name))]
        found: list[Path] = []
        for paths in (*narrow, self._by_name.get(name, [])):
            found = found or [path for path in paths if path.is_relative_to(home)]
        for hint in hints:
            found = [path for path in found if hint in map(folded, path.parts)] or found
        if len(found) > 1:
            raise row.error(f"{row.file} may be {found[0]} or {found[1]}. Give its folder as well.")
        # A file of that name in another person's folder is not the one that is meant.
        meant = self._parents.intersection(hints)
        if not found or (meant and not meant.intersection(map(folded, found[0].parts))):
            return None
        return found[0]

    def missing(self, row: Row) -> InputError:
        """Returns the error for a file that is not found."""
        if unread := how_to_convert(Path(row.file)):
            return row.error(f"{row.file[:200]}: {unread}.")
        name = _parts(row.file)[-1]
        close = [] if name in self._by_name else difflib.get_close_matches(name, self._by_name, n=1)
        hint = f" Is it {self._by_name[close[0]][0].name}?" if close else ""
        return row.error(f"there is no file {row.file[:200]!r}.{hint} Correct or remove the row.")


def _parts(file: str) -> list[str]:
    return re.split(r"[/\\]", folded(file))


class Matcher:
    """Matches rows with sessions that exist already, as those of features or predictions do.

    Args:
        is_everything: A row must mean one of these subjects and files. If not, it is named.
        lacking: What the others have none of, such as `predictions`.
    """

    def __init__(
        self, frames: Sequence[Frame], findings: Findings, *, is_everything: bool, lacking: str
    ) -> None:
        self._findings, self._is_everything, self._lacking = findings, is_everything, lacking
        self._frames: dict[str, list[Frame]] = collections.defaultdict(list)
        self._files: dict[Path, tuple[Frame, PlacedFile]] = {}
        for frame in frames:
            self._frames[frame.subject].append(frame)
            self._files |= {_home(frame.subject) / file.name: (frame, file) for file in frame.files}
        self._index = FileIndex(list(self._files))
        self._folded = {folded(name): name for name in self._frames}
        self._loose = {loose(name): name for name in self._frames}

    def targets(self, rows: Sequence[Row], whose: str | None = None) -> Iterator[Target]:
        """Takes the rows of one table. Those of `whose` belong to the only subject, if unnamed."""
        rows = [row for row in rows if row.onset]
        names = {row.subject: self._subject(row) for row in rows}
        if not any(names[name] for name in names if name) and len(self._frames) == 1:
            # A folder may be named after anything, and a person's own model knows whose it is.
            only = next(iter(self._frames))
            names |= {name: only for name in names if whose and folded(name) == folded(whose)}
        by_file_alone = not any(names[name] for name in names if name)
        owners: dict[PlacedFile, str] = {}
        found, unplaced = 0, []
        for row in rows:
            subject = names[row.subject]
            target = self._target(row, subject) if subject or by_file_alone else None
            if target is None:
                unplaced.append((row, subject))
                continue
            if target.file and row.subject and not subject:
                self._check_claim(target, owners.setdefault(target.file, row.subject))
            found += 1
            yield target
        for row, subject in unplaced:
            self._name_unplaced(row, subject, found == 0 and by_file_alone)

    def _subject(self, row: Row) -> str | None:
        if not row.subject:
            home = self._folded.get(folded(row.table.path.absolute().parent.name))
            is_alone = len(self._frames) == 1 and not any(map(_is_subject, row.table.header))
            return home or (next(iter(self._frames)) if is_alone else None)
        if row.subject in self._frames:
            return row.subject
        if (
            not (name := self._folded.get(folded(row.subject)))
            and loose(row.subject) in self._loose
        ):
            raise row.error(
                f"it has {row.subject} where the {self._lacking} have "
                f"{self._loose[loose(row.subject)]}. Spell the name alike in both."
            )
        return name

    def _target(self, row: Row, subject: str | None) -> Target | None:
        if row.file and (path := self._index.find(row, _home(subject))):
            folders = _parts(row.file)[:-1]
            # Where only some files are at hand, `ben/day.edf` must not become anna's day.edf.
            is_relative = bool(folders) and folders[0] != "" and ":" not in folders[0]
            is_ours = (row.subject and subject) or {*folders} & {*map(folded, path.parts), "."}
            if self._is_everything or not is_relative or is_ours:
                return Target(row, *self._files[path])
        if subject is None or (row.file and not row.is_dated):
            return None
        frames = self._frames[subject]
        named = [frame for frame in frames if frame.session == row.session]
        # One table may leave out, or name in its own way, the session of a subject who has one.
        is_other = row.session and frames[0].is_inferred and frames[0].session not in ("", "1")
        if named or (len(frames) == 1 and not is_other):
            return Target(row, (named or frames)[0])
        if row.is_dated and all(frame.start for frame in frames):
            moment = next(iter(row.readings().values()))
            if len({*row.readings().values()}) == 1:
                away = [f.distance(clocks.between(f.start or moment, moment)) for f in frames]
                return Target(row, frames[away.index(min(away))])
        if row.session and any(frame.session for frame in frames):
            return None
        raise several_sessions(row, subject)

    def _check_claim(self, target: Target, first: str) -> None:
        """A flat folder is not named after its people, but another person's file may be alike."""
        row = target.row
        if first != row.subject or os.path.isdir(row.table.path.parent / row.subject):  # noqa: PTH112
            raise row.error(
                f"{row.file} of {row.subject} may not be the file of that name that "
                f"{target.frame.subject} has. Use the same names for the subjects in both."
            )
        text = f"its files are those of {target.frame.subject}, so its seizures count for them"
        self._findings.notice(text, row.subject)

    def _name_unplaced(self, row: Row, subject: str | None, are_all_strangers: bool) -> None:
        known = some_of(self._frames, 30)
        if not (row.subject or subject or row.file):
            if row.is_seizure:
                raise row.error(f"it names no subject or file. The subjects are: {known}.")
        elif subject is None and row.subject and (self._is_everything or are_all_strangers):
            raise row.error(
                f"the subject {row.subject!r} has no {self._lacking}, so the table's subjects are "
                f"not those of the {self._lacking} ({known}). Use the same names in both, or "
                "remove the row."
            )
        elif subject is None and row.subject:
            self._findings.notice(f"there are no {self._lacking} for {row.subject}")
        elif not row.is_seizure:
            return
        elif (
            row.file
            and not any(frame.files for frame in self._frames.get(subject or "", ()))
            and (subject or not self._files)
        ):
            raise row.error(
                f"its times count from the start of {row.file[:200]}, and the {self._lacking} do "
                "not say which file each row is from. Give them a column recording, or give the "
                "seizures on their clock."
            )
        elif row.file and self._is_everything:
            raise self._index.missing(row)
        else:
            where = row.file[:200] if row.file else f"session {row.session[:60]} of {subject}"
            reason = (
                f"there are no {self._lacking} for {where}, so its seizure cannot be placed, and "
                "keeps no time from being interictal"
            )
            self._findings.skip(row.place(self._findings), reason)


def _is_subject(header: str) -> bool:
    return role_of(header) == "subject"


def _home(subject: str | None) -> Path:
    """Files are filed below their subject, whatever folder they lie in."""
    return Path("/", re.sub(r"[/\\]|^\.+$", "_", subject or ""))
