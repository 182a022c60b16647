"""Writes the seizures that were understood as a table, and applies one that was edited.

A lab's folder reads that table as it reads any. For the other sources it takes the place of
the dataset's own annotations, whose files and clocks stay as they are.
"""

import bisect
import collections
import dataclasses
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from espjax.core.cohort import Cohort, PlacedFile, Seizure, Session
from espjax.core.marks import UNRECORDED, Mark
from espjax.errors import InputError, printable, some_of
from espjax.files import atomic
from espjax.files.tables import write_table
from espjax.sources.common.findings import Findings
from espjax.sources.marks.settle import listed_marks
from espjax.sources.tables.frames import Frame
from espjax.sources.tables.matching import folded
from espjax.sources.tables.placing import Target, place
from espjax.sources.tables.reading import is_corrections, read_rows, table_in
from espjax.sources.tables.rows import SHORTEST_SEIZURE

FLAG = "--write-seizures"
_HEADER = ("subject", "file", "onset_seconds", "end_seconds", "type", "origin", "marks", "remark")


def claim(path: Path) -> None:
    """Refuses, before any work, a path that the table may not be written to."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        raise InputError(
            f"{path}: the table is written as text. Give {FLAG} a name ending in .csv."
        )
    atomic.claim(path, FLAG)


def write_seizures(path: Path, cohort: Cohort) -> str:
    """Writes a row for each seizure and each doubtful mark, and returns what to tell the user."""
    sessions = [(who.id, s) for who in cohort.subjects for s in who.sessions if s.recordings]
    if not cohort.has_timeline or not all(session.files for _, session in sessions):
        raise InputError(
            f"{cohort.root}: {cohort.format} data has no seizures in EEG files to write. "
            f"Leave out {FLAG}."
        )
    rows = [row for subject, session in sessions for row in _rows(subject, session)]
    # These keep each file with its person.
    named = {row[1] for row in rows}
    rows += [
        (subject, file.name, "", "", "", "", "", "no seizure")
        for subject, session in sessions
        for file in session.files
        if file.is_read and file.name not in named
    ]
    for mark in cohort.stray_marks:
        if mark.use == "doubtful" and mark.file:
            times = _times(mark.onset, mark.end)
            rows.append(("", mark.file, *times, "doubtful", *_about([mark]), mark.reason))
    write_table(path, _HEADER, rows, "\t" if path.suffix.lower() == ".tsv" else ",")
    kinds = collections.Counter(row[4] for row in rows)
    return (
        f"Wrote {path}. Seizures: {kinds['seizure'] + kinds[UNRECORDED]}. Doubtful marks: "
        f"{kinds['doubtful']}; change each one's type to `seizure` or `no seizure`. "
        f"espjax reads the table as {cohort.root / 'seizures'}{path.suffix}."
    )


def _rows(subject: str, session: Session) -> Iterator[tuple[object, ...]]:
    files = sorted(session.files, key=lambda file: file.start)
    furthest = list(itertools.accumulate(files, _later_ending))

    def file_at(time: float) -> PlacedFile:
        at = bisect.bisect_right(files, time + 1e-6, key=lambda file: file.start)
        return furthest[max(at - 1, 0)]

    def row(span: Seizure | Mark, kind: str, marks: Sequence[Mark], remark: str) -> tuple:
        file = file_at(span.onset)
        times = _times(span.onset - file.start, span.end - file.start)
        return span.onset, (subject, file.name, *times, kind, *_about(marks), remark)

    used = [mark for mark in session.marks if mark.use == "seizure"]
    own: dict[int, list[Mark]] = collections.defaultdict(list)
    onsets = [seizure.onset for seizure in session.seizures]
    for mark in used:
        at = bisect.bisect_right(onsets, mark.onset)
        near = [n for n in (at - 1, at) if 0 <= n < len(onsets)]
        away = [max(onsets[n] - mark.onset, mark.onset - session.seizures[n].end) for n in near]
        own[near[away.index(min(away))]].append(mark)
    rows = []
    for number, seizure in enumerate(session.seizures):
        is_inside = all(
            file_at(time).start <= time + 1e-6 and time <= file_at(time).end + 1e-6
            for time in (seizure.onset, seizure.end)
        )
        remark = "" if is_inside else "it lies outside the recordings, wholly or in part"
        rows.append(row(seizure, "seizure" if is_inside else UNRECORDED, own[number], remark))
    rows += [row(m, "doubtful", [m], m.reason) for m in session.marks if m.use == "doubtful"]
    return (cells for _, cells in sorted(rows, key=lambda item: item[0]))


def _later_ending(first: PlacedFile, second: PlacedFile) -> PlacedFile:
    return second if second.end > first.end else first


class _Seconds(float):
    def __repr__(self) -> str:
        """Never three decimals, which some countries read as thousands."""
        text = f"{self:.6f}".rstrip("0").rstrip(".")
        return text + "0" * (len(text.partition(".")[2]) == 3)

    __str__ = __repr__


def _times(onset: float, end: float) -> tuple[float, float | str]:
    return _Seconds(onset), _Seconds(end) if end - onset > 2 * SHORTEST_SEIZURE else ""


def _about(marks: Sequence[Mark]) -> tuple[str, str]:
    origins, texts = (mark.origin for mark in marks), (mark.text[:200] for mark in marks)
    return printable(some_of(origins)), printable(" | ".join(dict.fromkeys(texts)))[:2000]


def with_corrections(cohort: Cohort) -> Cohort:
    """Applies the tables that lie in the dataset's folder, just above it or just below it."""
    sessions = [session for subject in cohort.subjects for session in subject.sessions]
    if not cohort.has_timeline or not any(session.files for session in sessions):
        return cohort
    root, findings = cohort.root, Findings(cohort.root)
    below = {name for s in sessions for f in s.files[:1] for name in f.name.split("/")[:-1][:1]}
    whose = {id(session): who.id for who in cohort.subjects for session in who.sessions}
    changed: dict[int, Session] = {}
    for folder in (*sorted(below), "", os.pardir):
        if not (path := table_in(root / folder)):
            continue
        if not is_corrections(path):
            if folder != os.pardir:
                findings.notice(
                    f"not read, since {cohort.format} data has annotations of its own. To correct "
                    f"them, edit the table that `espjax inspect {FLAG}` writes",
                    findings.name(path),
                )
            continue
        prefix = f"{folder}/" if folder in below else ""
        covered = [
            session
            for session in sessions
            if id(session) not in changed and any(f.name.startswith(prefix) for f in session.files)
        ]
        known = [
            *(file.name for session in sessions for file in session.files),
            *(mark.file for mark in cohort.stray_marks),
            *(item.path for item in cohort.skipped),
        ]
        owned = [(whose[id(session)], session) for session in covered]
        marks = _marks(path, owned, None if folder == os.pardir else known, findings)
        for session in covered if marks or folder != os.pardir else ():
            old = (*listed_marks(session), *session.marks)
            old = tuple(dataclasses.replace(mark, overruled_by=path.name) for mark in old)
            own = (*old, *marks[id(session)])
            changed[id(session)] = dataclasses.replace(session, seizures=(), marks=own)
            findings.notice("its rows replace the dataset's own seizures", findings.name(path))
    subjects = tuple(
        dataclasses.replace(who, sessions=tuple(changed.get(id(s), s) for s in who.sessions))
        for who in cohort.subjects
    )
    message = "" if changed else cohort.without_seizures
    return findings.told(dataclasses.replace(cohort, subjects=subjects, without_seizures=message))


def _marks(
    path: Path,
    sessions: Sequence[tuple[str, Session]],
    known: Sequence[str] | None,
    findings: Findings,
) -> dict[int, list[Mark]]:
    """Returns the rows by their session's `id`. A row must name a `known` file, if any are."""
    frames = [Frame.of(subject, session) for subject, session in sessions]
    owners = {frame.key: id(session) for frame, (_, session) in zip(frames, sessions, strict=True)}
    files = {_key(file.name): (frame, file) for frame in frames for file in frame.files}
    elsewhere = {_key(name) for name in known or ()}
    targets = []
    for row in read_rows(path, findings):
        if found := files.get(_key(row.file)):
            targets.append(Target(row, *found))
        elif row.onset and known is not None:
            if not row.file or _key(row.file) not in elsewhere:
                raise row.table.error(
                    row.index, f"there is no file {row.file[:200]!r}. Correct or remove the row."
                )
            findings.skip(row.place(findings), f"{row.file} is not on this table's timeline")
    placed = place(targets, findings, is_everything=False)
    return collections.defaultdict(list, {owners[key]: own for key, own in placed.items()})


def _key(name: str) -> str:
    """In these datasets no two files share a name, so the folder does not matter."""
    return folded(name).replace("\\", "/").rpartition("/")[2]
