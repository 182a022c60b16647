"""Places the rows that a lab's table gives by date, or on the subject's clock."""

import bisect
import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from espjax.core import spans
from espjax.core.cohort import Seizure, Session
from espjax.errors import InputError
from espjax.sources.common.clock import Entry
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import DAY
from espjax.sources.lab.table import Row

_ORDERS = ("day first", "month first")
# Headers give whole seconds, and recorders' clocks drift.
_SLACK = timedelta(seconds=60)
_CHANGE_OF_CLOCK = timedelta(hours=1) + _SLACK


class _Calendar:
    """Turns dates into times on a session's clock, whose files may have been moved."""

    def __init__(self, session: Session, entries: Sequence[Entry]) -> None:
        starts = {file.name: file.start for file in session.files}
        # Each file's stated start and end, and the date at which it has the clock read 0.
        self._files = sorted(
            (
                e.start,
                e.start + timedelta(seconds=e.seconds),
                e.start - timedelta(seconds=starts[e.name]),
                e.name,
            )
            for e in entries
            if e.file and e.start and 1000 < e.start.year < 9000
        )
        self._starts = collections.Counter(start for start, *_ in self._files)
        self._reach = list(itertools.accumulate((end for _, end, *_ in self._files), max))
        self._recorded = spans.union([(item.start, item.end) for item in session.recordings])
        zeros = [zero for _, _, zero, _ in self._files]
        self._is_true = bool(zeros) and max(zeros) - min(zeros) <= _CHANGE_OF_CLOCK
        self._is_true &= session.time_of_day is not None

    @property
    def first(self) -> datetime | None:
        return self._files[0][0] if self._files else None

    def zero(self, moment: datetime, file: str) -> datetime | None:
        """Returns when the clock reads 0 by the file that holds the moment, if that is clear."""
        holding = {}
        at = before = bisect.bisect_right(self._files, moment, key=lambda item: item[0]) - 1
        while at >= 0 and self._reach[at] > moment:
            start, end, zero, name = self._files[at]
            if end > moment and (self._is_true or self._starts[start] == 1):
                holding[name] = zero
            at -= 1
        if file in holding:
            return holding[file]
        if zeros := holding.values():
            return max(zeros) if max(zeros) - min(zeros) <= _SLACK else None
        return self._files[max(before, 0)][2] if self._is_true else None

    def is_recorded(self, time: float) -> bool:
        at = self._recorded[:, 0].searchsorted(time, side="right") - 1
        return bool(at >= 0 and time <= self._recorded[at, 1])


def with_subject_rows(
    sessions: Mapping[str, Session],
    entries: Mapping[str, Sequence[Entry]],
    rows: Sequence[tuple[Row, str, str]],
    findings: Findings,
) -> dict[str, Session]:
    """Returns each subject's session with the marks of these rows.

    Args:
        rows: Each with its subject, and with its file's name if it has one.
    """
    for row, subject, _ in rows:
        if not sessions[subject].recordings:
            row.mark(Seizure(0, 0), findings)
    rows = [item for item in rows if sessions[item[1]].recordings]
    subjects = {subject for _, subject, _ in rows}
    calendars = {subject: _Calendar(sessions[subject], entries[subject]) for subject in subjects}
    is_whole = {subject: all(entry.file for entry in entries[subject]) for subject in subjects}
    order = _order([item for item in rows if item[0].is_seizure and item[0].is_dated], calendars)

    def times_of(row: Row, subject: str, file: str) -> Seizure:
        if not row.is_dated:
            return _on_subjects_clock(row, entries[subject], is_whole[subject], findings)
        moment = row.readings().get(order)
        if moment is None or (zero := calendars[subject].zero(moment, file)) is None:
            raise row.table.error(
                row.index,
                f"the headers of {subject}'s files give no true dates, or this time twice, so it "
                "cannot be placed. Give each seizure's file, and its seconds from the start of "
                "that file.",
            )
        return row.dated_seizure(order, zero)

    added = collections.defaultdict(list)
    onsets = collections.defaultdict(list)
    for row, subject, file in rows:
        times = Seizure(math.nan, math.nan)
        with contextlib.suppress(*[InputError] * (not row.is_seizure)):
            times = times_of(row, subject, file)
        added[subject].append(row.mark(times, findings))
        if row.is_seizure:
            onsets[subject].append((times.onset, row))
            if not calendars[subject].is_recorded(times.onset):
                text = "the seizure lies outside the recordings, and still counts"
                findings.notice(text, row.place(findings))
    for subject, own in onsets.items():
        end, row = sessions[subject].recordings[-1].end, own[0][1]
        if not any(-DAY <= onset <= end + DAY for onset, _ in own):
            raise row.table.error(
                row.index,
                f"no seizure of {subject} lies within a day of their recordings, which span "
                f"{end:g} s from {calendars[subject].first or 'an unknown start'}. If the headers' "
                "dates are shifted, give each seizure's file, and its seconds from the start of "
                "that file.",
            )
    return {
        subject: dataclasses.replace(session, marks=(*session.marks, *added[subject]))
        for subject, session in sessions.items()
    }


def _order(dated: Sequence[tuple[Row, str, str]], calendars: Mapping[str, _Calendar]) -> str:
    """Returns whether the day or the month comes first. The recordings may settle it."""

    def is_hit(row: Row, subject: str, file: str, order: str) -> bool:
        moment = row.readings()[order]
        zero = calendars[subject].zero(moment, file)
        return zero is not None and calendars[subject].is_recorded((moment - zero).total_seconds())

    rows = [row for row, *_ in dated]
    orders = [order for order in _ORDERS if all(order in row.readings() for row in rows)]
    orders = [order for order in orders if any(is_hit(*item, order) for item in dated)] or orders
    for row in rows:
        if len({*map(row.readings().get, orders or _ORDERS)}) > 1:
            raise row.table.error(
                row.index, "it is unclear which number is the month. Write dates like 2024-03-01."
            )
    return orders[0]


def _on_subjects_clock(
    row: Row, entries: Sequence[Entry], is_whole: bool, findings: Findings
) -> Seizure:
    if len(entries) == 1 and not row.date:
        return row.timed_seizure(entries[0].file)
    if "file" in row.table or row.date or not is_whole:
        raise row.table.error(
            row.index,
            f"it is unclear from when {row.onset[:40]!r} counts. Name the seizure's file, "
            "or give a date and time such as 2024-03-01 14:05:09.",
        )
    text = "it has no file column, so seconds count from each subject's first recorded sample"
    findings.notice(text, findings.name(row.table.path))
    return row.timed_seizure(None)
