"""Places the seizures that a lab's table gives by date, or on the subject's clock."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from espjax.core.cohort import Seizure, Session
from espjax.sources.common.clock import Entry, merged
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import DAY
from espjax.sources.lab.table import Row

_ORDERS = ("day first", "month first")
# Headers give whole seconds.
_CLOCK_TOLERANCE = timedelta(seconds=3)


def with_subject_rows(
    sessions: Mapping[str, Session],
    entries: Mapping[str, Sequence[Entry]],
    rows: Sequence[tuple[Row, str]],
    findings: Findings,
) -> dict[str, Session]:
    """Returns each subject's session with the seizures of these rows, each given its subject."""
    rows = [(row, subject) for row, subject in rows if sessions[subject].recordings]
    zeros = {subject: _zero(sessions[subject], entries[subject]) for subject in sessions}

    def seizure_of(row: Row, subject: str, order: str) -> Seizure:
        if not row.is_dated:
            return _on_subjects_clock(row, entries[subject], findings)
        if (zero := zeros[subject]) is None:
            raise row.table.error(
                row.index,
                f"the headers of {subject}'s files give no true dates, so a date cannot be placed. "
                "Give each seizure's file, and its seconds from the start of that file.",
            )
        return row.dated_seizure(order, zero)

    def is_recorded(subject: str, onset: float) -> bool:
        return any(item.start <= onset <= item.end for item in sessions[subject].recordings)

    def hits(order: str) -> int:
        return sum(
            is_recorded(subject, (row.readings()[order] - zero).total_seconds())
            for row, subject in rows
            if row.is_dated and (zero := zeros[subject])
        )

    dated = [row for row, _ in rows if row.is_dated]
    orders = [order for order in _ORDERS if all(order in row.readings() for row in dated)]
    orders = [order for order in orders if hits(order)] or orders
    doubtful = [row for row in dated if len({*map(row.readings().get, orders or _ORDERS)}) > 1]
    if doubtful:
        raise doubtful[0].table.error(
            doubtful[0].index,
            "it is unclear which number is the month. Write dates like 2024-03-01.",
        )

    added = collections.defaultdict(list)
    for row, subject in rows:
        added[subject].append(seizure := seizure_of(row, subject, orders[0]))
        if not is_recorded(subject, seizure.onset):
            place = f"{findings.name(row.table.path)}, line {row.table.lines[row.index]}"
            findings.notice("the seizure lies outside the recordings, and still counts", place)
    for row, subject in rows:
        end = sessions[subject].recordings[-1].end
        if not any(-DAY <= seizure.onset <= end + DAY for seizure in added[subject]):
            raise row.table.error(
                row.index,
                f"no seizure of {subject} lies within a day of their recordings, which span "
                f"{end:g} s from {zeros[subject] or 'an unknown start'}. If the headers' dates are "
                "shifted, give each seizure's file, and its seconds from the start of that file.",
            )
    return {
        subject: dataclasses.replace(session, seizures=merged([*session.seizures, *added[subject]]))
        for subject, session in sessions.items()
    }


def _on_subjects_clock(row: Row, entries: Sequence[Entry], findings: Findings) -> Seizure:
    if len(entries) == 1 and not row.date:
        return row.timed_seizure(entries[0].file)
    if "file" in row.table or row.date or not all(entry.file for entry in entries):
        raise row.table.error(
            row.index,
            f"it is unclear from when {row.onset[:40]!r} counts. Name the seizure's file, "
            "or give a date and time such as 2024-03-01 14:05:09.",
        )
    text = "it has no file column, so seconds count from each subject's first recorded sample"
    findings.notice(text, findings.name(row.table.path))
    return row.timed_seizure(None)


def _zero(session: Session, entries: Sequence[Entry]) -> datetime | None:
    """Returns when the clock reads 0, if the files lie where their headers say."""
    if session.time_of_day is None:
        return None
    ends = {item.name: item.end for item in session.recordings}
    zeros = []
    for entry in entries:
        end = ends.get(
            entry.name, ends.get(f"{entry.name}#{len(entry.file.parts) if entry.file else 0}")
        )
        if entry.start and end is not None:
            zeros.append(entry.start + timedelta(seconds=entry.seconds - end))
    return max(zeros) if zeros and max(zeros) - min(zeros) <= _CLOCK_TOLERANCE else None
