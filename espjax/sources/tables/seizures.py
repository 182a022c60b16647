"""Reads seizure tables for sessions that are known without them."""

import dataclasses
from collections.abc import Collection, Sequence
from pathlib import Path

from espjax.core import spans
from espjax.core.cohort import Cohort, Credit, Session, Subject
from espjax.core.marks import Mark
from espjax.sources.common.findings import Findings
from espjax.sources.marks.settle import settle
from espjax.sources.tables.frames import Frame
from espjax.sources.tables.matching import Matcher, folded
from espjax.sources.tables.placing import Target, place
from espjax.sources.tables.reading import read_rows


def table_marks(
    paths: Sequence[Path],
    frames: Sequence[Frame],
    findings: Findings,
    *,
    lacking: str,
    is_everything: bool = False,
    whose: str | None = None,
    others: Collection[str] = (),
) -> dict[tuple[str, str], list[Mark]]:
    """Returns the rows on the frames' clocks, for `settle`. `Matcher` explains the options.

    Args:
        others: Subjects that are known to exist beside these, and whose rows need no word.
    """
    matcher = Matcher(frames, findings, is_everything=is_everything, lacking=lacking)
    elsewhere = {*map(folded, others)} - {folded(frame.subject) for frame in frames}
    targets: list[Target] = []
    for path in paths:
        rows = [row for row in read_rows(path, findings) if folded(row.subject) not in elsewhere]
        targets += matcher.targets(rows, whose)
    return place(targets, findings, is_everything=False)


def seizures_on(
    paths: Sequence[Path], frames: Sequence[Frame], *, lacking: str, whose: str | None = None
) -> Cohort:
    """Returns the frames as sessions without signal, with their seizures and all that was found."""
    findings = Findings(paths[0].parent if len(paths) == 1 else Path())
    marks = table_marks(paths, frames, findings, lacking=lacking, whose=whose)
    sessions: dict[str, list[Session]] = {}
    for frame in frames:
        files = () if frame.is_inferred else frame.files
        session = Session(frame.session, (), files=files, marks=tuple(marks[frame.key]))
        sessions.setdefault(frame.subject, []).append(session)
    subjects = tuple(Subject(name, tuple(own)) for name, own in sessions.items())
    cohort = findings.told(Cohort("table", findings.root, subjects, Credit("A seizure table.")))
    return settle(cohort, names_unmatched=False)


def seizures_as_listed(path: Path) -> Cohort:
    """Reads a table whose times are on the sessions' clocks already, as a run's are."""
    keys = dict.fromkeys((row.subject, row.session) for row in read_rows(path, Findings(path)))
    frame = Frame("", "", spans.union([]), is_inferred=True)
    frames = [dataclasses.replace(frame, subject=who, session=session) for who, session in keys]
    return seizures_on([path], frames, lacking="sessions")
