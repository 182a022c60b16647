"""Keeps count of what a source leaves out, and of what the user should be told."""

import dataclasses
import logging
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from espjax.core.cohort import Cohort, Credit, Skipped, Subject, TableReading
from espjax.core.marks import Mark
from espjax.eeg.file import Annotation
from espjax.eeg.formats.arrays import UnknownRateError
from espjax.eeg.read import EegFile, open_file
from espjax.errors import InputError, some_of
from espjax.sources.marks.encodings import readable

UNREADABLE = "(unreadable annotations)"

_MOST_SKIPPED_SHOWN = 5


class Findings:
    """The skipped files, the marks and the notices of one folder."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._skipped: list[Skipped] = []
        self._names_by_notice: dict[str, list[str]] = {}
        self._marks: list[Mark] = []
        self._tables: list[TableReading] = []

    def name(self, path: Path) -> str:
        """Returns the path below the root, with the bytes of no valid text replaced."""
        # By text, because pathlib's own way takes longer than reading the file's header.
        root = self.root.as_posix().removesuffix("/")
        below = "." if path == self.root else path.as_posix().removeprefix(f"{root}/")
        return below.encode(errors="replace").decode()

    def skip(self, name: str, reason: str) -> None:
        self._skipped.append(Skipped(name, reason))

    def skip_for(self, path: Path, error: InputError) -> None:
        reason = str(error).removeprefix(f"{path}: ").replace(f"{self.root}/", "")
        self.skip(self.name(path), reason)

    def notice(self, text: str, name: str = "") -> None:
        """Adds a clause about `name`. The same clause about many files becomes one notice."""
        self._names_by_notice.setdefault(text, []).extend([name] if name else [])

    def columns(self, table: Path, uses: Iterable[tuple[str, str]]) -> None:
        """Notes how each column of a table was read."""
        self._tables.append(TableReading(self.name(table), tuple(uses)))

    def mark(self, onset: float, end: float, text: str, origin: str, **fields: Any) -> Mark:
        """Returns a new mark. If it reaches no session, the cohort holds it as a stray one."""
        if not (math.isfinite(onset) and math.isfinite(end)):
            onset, end, fields = 0.0, 0.0, fields | {"fault": "its time is damaged"}
        text = " ".join(text.split())
        self._marks.append(Mark(onset, end, text, origin, number=len(self._marks), **fields))
        return self._marks[-1]

    def marks(self, annotations: Iterable[Annotation], origin: str, **fields: Any) -> list[Mark]:
        annotations = list(annotations)
        texts, notice = readable(annotation.text for annotation in annotations)
        if notice:
            self.notice(notice, origin)
        return [
            self.mark(a.onset, a.onset + max(a.duration or 0, 0), texts[a.text], origin, **fields)
            for a in annotations
        ]

    def marks_in(self, file: EegFile | None, overruled_by: str = "") -> list[Mark]:
        """Returns a file's own annotations. If they cannot be read, one doubtful mark says so."""
        if file is None:
            return []
        name = self.name(file.path)
        try:
            return self.marks(file.annotations(), name, file=name, overruled_by=overruled_by)
        except InputError as error:
            cause = str(error).removeprefix(f"{file.path}: ").replace(f"{self.root}/", "")
            self.notice(f"its annotations cannot be read, and may hold seizures: {cause}", name)
            fault = "it cannot be read"
            return [
                self.mark(
                    0,
                    file.span,
                    UNREADABLE,
                    name,
                    file=name,
                    fault=fault,
                    overruled_by=overruled_by,
                )
            ]

    def told(self, cohort: Cohort) -> Cohort:
        """Returns the cohort with what was found since it was read."""
        notices = tuple(_sentence(*item) for item in self._names_by_notice.items())
        return dataclasses.replace(
            cohort,
            skipped=(*cohort.skipped, *self._skipped),
            notices=(*cohort.notices, *notices),
            tables=(*cohort.tables, *self._tables),
        )

    def open(self, path: Path, rate: float | None = None) -> EegFile | None:
        """Opens an EEG file, or skips it and returns None."""
        try:
            file = open_file(path, rate)
        except UnknownRateError:
            raise
        except InputError as error:
            self.skip_for(path, error)
            return None
        signal = file.parts[0][1]
        if not signal.channels:
            labels = ", ".join(signal.labels[:8])
            self.skip(self.name(path), f"none of its channels is EEG in volts: {labels}")
            return None
        for text in file.notices:
            self.notice(text, self.name(path))
        return file

    def cohort(
        self, format: str, subjects: Iterable[Subject], credit: Credit, **fields: Any
    ) -> Cohort:
        """Returns the subjects that have a recording, with all that was found on the way."""
        kept = tuple(s for s in subjects if any(session.recordings for session in s.sessions))
        if not kept:
            causes = [f" {item.path}: {item.reason}" for item in self._skipped[:1]]
            raise InputError(
                f"{self.root}: no recording can be read as {format} data."
                + ("".join(causes) or " It holds no EEG files; check the folder.")
            )
        placed = {mark.number for who in kept for s in who.sessions for mark in s.marks}
        strays = tuple(mark for mark in self._marks if mark.number not in placed)
        return self.told(Cohort(format, self.root, kept, credit, stray_marks=strays, **fields))


def log_notices(
    notices: Iterable[str], skipped: Iterable[Skipped], full_list: str | None = None
) -> None:
    """Logs each notice once, and what was left out: all, or a few if a `full_list` has all."""
    log, items = logging.getLogger(__name__), list(dict.fromkeys(skipped))
    shown = items[:_MOST_SKIPPED_SHOWN] if full_list else items
    for notice in dict.fromkeys(notices):
        log.warning("Note: %s", notice)
    for item in shown:
        log.warning("Left out: %s: %s", item.path, item.reason)
    if more := len(items) - len(shown):
        log.warning("Left out: %d more. All are in %s.", more, full_list)


def _sentence(text: str, names: list[str]) -> str:
    listed = some_of(names)
    return f"{listed}{': ' * bool(listed)}{text.rstrip('.')}."
