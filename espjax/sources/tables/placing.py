"""Puts each row of a seizure table on its session's clock, or says why it cannot be."""

import collections
import contextlib
import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from espjax.core.cohort import PlacedFile, Seizure
from espjax.core.marks import UNRECORDED, Mark
from espjax.eeg import clocks
from espjax.errors import InputError
from espjax.files import conventions
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import DAY, ORDERS
from espjax.sources.common.stored_time import in_elapsed_time
from espjax.sources.marks.events import STARTS
from espjax.sources.marks.meaning import meaning_of
from espjax.sources.tables.frames import Frame, recorded_days
from espjax.sources.tables.rows import EDFBROWSER, IF_MILLISECONDS, MNE, RUN, Row
from espjax.sources.tables.spreadsheets import with_serial_dates

_BY_FILE = "give each seizure's file, and its seconds from the start of that file."
_ANOTHER_CLOCK = 5 * 365 * DAY


class Target(NamedTuple):
    """A row with its session, and with its file if it names one."""

    row: Row
    frame: Frame
    file: PlacedFile | None = None


class _Times(NamedTuple):
    """Seconds on the session's clock, or from the start of `file` in a count that may pause."""

    seizure: Seizure
    file: PlacedFile | None = None


def place(
    targets: Sequence[Target], findings: Findings, *, is_everything: bool
) -> dict[tuple[str, str], list[Mark]]:
    """Returns the rows as marks, by subject and session.

    Args:
        is_everything: The frames hold all that was recorded, and not only what was scored.
    """
    days = recorded_days({target.frame for target in targets})
    rows = with_serial_dates([target.row for target in targets], days, findings)
    tables: dict[Path, list[Target]] = collections.defaultdict(list)
    for row, target in zip(rows, targets, strict=True):
        tables[row.table.path] += [target._replace(row=row)] if row.onset else []
    marks: dict[tuple[str, str], list[Mark]] = collections.defaultdict(list)
    onsets: dict[Frame, list[tuple[Target, Seizure]]] = collections.defaultdict(list)
    for own in tables.values():
        placed = list(zip(own, _on_the_clock(own, findings), strict=True))
        sessions: dict[Frame, str] = {}
        _refuse_another_clock([item for item in placed if item[0].row.is_seizure])
        for target, times in placed:
            row, frame, file = target
            is_relative = row.session and not (file or row.is_dated)
            if is_relative and sessions.setdefault(frame, row.session) != row.session:
                raise several_sessions(row, frame.subject)
            # `settle` holds a mark to the bounds of the file that it counts from.
            bound = file.name if file and not (row.is_dated or frame.is_inferred) else ""
            marks[frame.key].append(row.mark(times, findings, bound))
            is_meant = marks[frame.key][-1].is_listed or meaning_of(row.label) in STARTS
            if row.is_seizure and is_meant and not bound:
                onsets[frame].append((target, times))
    _name_unrecorded(onsets, findings, is_everything)
    return marks


def several_sessions(row: Row, subject: str) -> InputError:
    return row.error(
        f"{subject} has several sessions, but only this table or only the recordings tell them "
        "apart. Fill a session column in both, name each row's file, or use one clock."
    )


def _on_the_clock(targets: Sequence[Target], findings: Findings) -> list[Seizure]:
    """Places the rows of one table."""
    order = _order([t for t in targets if t.row.is_seizure and t.row.is_dated])
    found = []
    in_file: dict[PlacedFile, list[int]] = collections.defaultdict(list)
    for at, target in enumerate(targets):
        times = _Times(Seizure(math.nan, math.nan))
        with contextlib.suppress(*[InputError] * (not target.row.is_seizure)):
            # A row that is no seizure needs no clear time, and is worth no notice.
            told = findings if target.row.is_seizure else Findings(findings.root)
            times = _times(target, order, told)
        found.append(times.seizure)
        if times.file:
            in_file[times.file].append(at)
    for file, rows in in_file.items():
        form, table = targets[rows[0]].row.form, targets[rows[0]].row.table
        clock = form.clock or ("stored" if form.writer == MNE else "elapsed")
        if clock == "stored" and file.name in targets[rows[0]].frame.broken:
            raise targets[rows[0]].row.error(
                f"it counts the stored samples of {file.name}, whose pauses are not known here. "
                "Use the table that `espjax inspect --write-seizures` writes for the recordings."
            )
        elapsed = in_elapsed_time(
            [found[at] for at in rows],
            file,
            findings.name(table.path),
            findings,
            clock=clock,
            is_certain=bool(form.clock),
            matter=[targets[at].row.is_seizure for at in rows],
        )
        for at, own in zip(rows, elapsed, strict=True):
            found[at] = Seizure(file.start + own.onset, file.start + own.end)
    return found


def _times(target: Target, order: str, findings: Findings) -> _Times:
    row, frame, file = target
    table = findings.name(row.table.path)
    only = frame.files[0] if len(frame.files) == 1 and not frame.lacks_files else None
    if row.is_dated:
        if (shown := row.readings().get(order)) is None:
            raise row.error("day and month are in another order here. Write it like 2024-03-01.")
        is_export = row.form.writer in (MNE, EDFBROWSER) and not shown.tzinfo
        if is_export and (exported := _as_exported(target, only, shown, order, findings)):
            return exported
        moment = row.one_moment(shown)
        length = row.dated_length(order, moment)
        return _by_date(target, moment if row.zone else shown, length, findings)
    if row.is_clock:
        file = file or (None if row.date else only)
        times, shown = row.by_the_clock(file)
        assert file
        if shown and file.stated:
            _question_zone(row, file.stated, shown, findings)
        return _Times(Seizure(file.start + times.onset, file.start + times.end))
    times = row.counted()
    is_unix = row.form.clock == "unix" or clocks.UNIX_TIMES[0] < times.onset < clocks.UNIX_TIMES[1]
    if is_unix and frame.is_unix:
        return _Times(times)
    if is_unix and frame.dated_files and row.form.writer != RUN:
        findings.notice("its numbers are read as Unix times", table)
        moment = clocks.later(clocks.EPOCH, times.onset)
        return _by_date(target, moment, times.end - times.onset, findings)
    if not file and only and not row.date and (row.form.writer == MNE or not frame.is_inferred):
        file = None if row.form.writer == RUN else only
    if file:
        _question_start(file, frame, findings)
        return _Times(times, file)
    is_of_a_file = row.form.has_files or (row.form.writer in (MNE, EDFBROWSER) and frame.files[1:])
    if is_of_a_file or row.date or frame.lacks_files:
        raise row.error(
            f"it is unclear from when {row.onset[:40]!r} counts. Name the seizure's file, "
            "or give a date and time such as 2024-03-01 14:05:09."
        )
    if row.form.writer != RUN and (frame.files[1:] and not frame.is_inferred):
        text = "it has no file column, so seconds count from each subject's first recorded sample"
        findings.notice(text, table)
    return _Times(times)


def _question_start(file: PlacedFile, frame: Frame, findings: Findings) -> None:
    if file.name in frame.guessed:
        findings.notice(
            "taken to begin with its first window, so that its seizures can be placed. If it "
            "began earlier, give that time in a column file_start_seconds",
            file.name,
        )


def _as_exported(
    target: Target, only: PlacedFile | None, shown: datetime, order: str, findings: Findings
) -> _Times | None:
    """These programs add a count of seconds to a file's start, whatever the clocks did since."""
    row, frame, named = target
    length = row.dated_length(order, shown)

    def seconds_into(stated: datetime | None) -> float:
        stated = stated.astimezone(UTC) if stated and stated.tzinfo else stated
        return (shown - (stated or clocks.EPOCH).replace(tzinfo=None)).total_seconds()

    if frame.is_inferred and not (frame.files or shown.year == 1970):
        return None
    holding = [
        (onset, file)
        for stated, file in frame.dated_files
        if -1 < (onset := seconds_into(stated)) < file.end - file.start and named in (None, file)
    ]
    if not holding and 0 <= seconds_into(None) < 366 * DAY:  # MNE's date for no date.
        if not (file := named or only):
            raise row.error(f"its times count from the start of a file. Name it, or {_BY_FILE}")
        _question_start(file, frame, findings)
        holding = [(seconds_into(None), file)]
    if len(holding) != 1:
        return None
    onset, file = holding[0]
    if file.stated and shown.year > 1970 and abs(clocks.between(file.stated, shown) - onset) > 1:
        findings.notice(
            f"it has the header that {row.form.writer} writes, so its dates count on from the "
            "start of the file and are no local times. If they are, rename its last column type",
            findings.name(row.table.path),
        )
    return _Times(row.checked(onset, onset + length), file)


def _by_date(target: Target, moment: datetime, length: float, findings: Findings) -> _Times:
    row, frame, named = target
    if not frame.dated_files:
        raise row.error(
            f"it gives a date, and no true dates are known for {frame.subject}. Give the times of "
            f"both in seconds or both as dates, or {_BY_FILE}"
        )
    has_zone = conventions.current().zone is not None
    if moment.tzinfo and not has_zone and not all(at.tzinfo for at, _ in frame.dated_files):
        raise row.error(
            f"{moment} is tied to UTC, and the recordings' clock states no zone. Name that zone "
            f"with {clocks.SET_ZONE}, or write the time as that clock showed it, without a time "
            "zone."
        )
    if (file := frame.file_at(moment, named)) is None or file.stated is None:
        raise row.error(
            f"the headers of {frame.subject}'s files give no true dates, or this time twice, so "
            f"it cannot be placed. Instead, {_BY_FILE}"
        )
    _question_zone(row, file.stated, moment, findings)
    onset = file.start + clocks.between(file.stated, moment)
    return _Times(row.checked(onset, onset + length))


def _question_zone(row: Row, stated: datetime, moment: datetime, findings: Findings) -> None:
    """Says where a zone, or a change of the clocks, could move a seizure."""
    zone = conventions.current().zone
    if stated.tzinfo and not stated.utcoffset() and not moment.tzinfo:
        if zone is None:
            text = (
                "its times state no zone, and are taken to be UTC as the recordings' are. If "
                f"they are local times, name the zone with {clocks.SET_ZONE}"
            )
            findings.notice(text, findings.name(row.table.path))
        elif clocks.zoned(stated).utcoffset():
            text = (
                "its local times are converted, as the recordings state UTC. If a converter only "
                "called their local time UTC, leave data.timezone out"
            )
            findings.notice(text, findings.name(row.table.path))
    elif example := clocks.unknown_change(stated, moment):
        findings.notice(
            f"in zones such as {example} the clocks changed between the start of the recording "
            f"and this seizure, which would then be an hour off. Name the zone with "
            f"{clocks.SET_ZONE}, or give UTC there for a clock that is never changed",
            row.place(findings),
        )


def _order(dated: Sequence[Target]) -> str:
    """Returns whether the day or the month comes first. The recordings may settle it."""

    def is_hit(target: Target, order: str) -> bool:
        moment = target.row.readings()[order]
        if not (file := target.frame.file_at(moment, target.file)) or not file.stated:
            return False
        return not target.frame.distance(file.start + clocks.between(file.stated, moment))

    rows = [target.row for target in dated]
    if rows and rows[0].form.order:
        return rows[0].form.order
    orders = [order for order in ORDERS if all(order in row.readings() for row in rows)]
    orders = [order for order in orders if any(is_hit(item, order) for item in dated)] or orders
    for row in rows:
        if len({*map(row.readings().get, orders or ORDERS)}) > 1:
            raise row.error(
                "it is unclear which number is the month. Write dates like 2024-03-01, or put "
                "their form in the header, as in `date (dd/mm/yyyy)`."
            )
    return orders[0]


def _refuse_another_clock(placed: Sequence[tuple[Target, Seizure]]) -> None:
    """Refuses a table whose seizures, taken together, cannot be on the clock of the windows."""

    def is_thousandfold(target: Target, times: Seizure) -> bool:
        first, last = (target.file.start, target.file.end) if target.file else target.frame.extent
        zero = target.file.start if target.file else 0.0
        return times.onset > 2 * last - first and first <= zero + (times.onset - zero) / 1e3 <= last

    counted = [
        item for item in placed if not item[0].row.is_dated and item[0].row.form.writer != RUN
    ]
    far = [target.row for target, times in counted if is_thousandfold(target, times)]
    lengths = [times.end - times.onset for _, times in counted]
    is_untimed = not any(lengths) and len(far) == len(counted) > 1
    if 2 * len(far) > len(counted) and (is_untimed or min(filter(None, lengths), default=0) >= 1e3):
        raise far[0].error(
            f"in seconds, most seizures would lie far past the recordings. {IF_MILLISECONDS}"
        )
    if placed and all(t.frame.distance(times.onset) > _ANOTHER_CLOCK for t, times in placed):
        (row, frame, _), times = placed[0]
        if len(frame.recorded):
            raise row.error(
                f"the onset is at {times.onset:.0f} s, and {frame.subject}'s time runs from "
                f"{frame.extent[0]:.0f} to {frame.extent[1]:.0f} s. Every seizure lies years away, "
                f"so the two are on different clocks. Put them on one, or {_BY_FILE}"
            )


def _name_unrecorded(
    onsets: Mapping[Frame, Sequence[tuple[Target, Seizure]]], findings: Findings, is_strict: bool
) -> None:
    for frame, own in onsets.items():
        for (row, *_), times in own if len(frame.recorded) else ():
            if frame.distance(times.onset) and row.label.lower() != UNRECORDED:
                text = "the seizure lies outside the recordings, and still counts"
                findings.notice(text, row.place(findings))
        end = frame.extent[1]
        if is_strict and not any(-DAY <= times.onset <= end + DAY for _, times in own):
            first = min((clocks.wall(at) for at, _ in frame.dated_files), default=None)
            raise own[0][0].row.error(
                f"no seizure of {frame.subject} lies within a day of their recordings, which span "
                f"{end:g} s from {first or 'an unknown start'}. If the headers' dates are "
                f"shifted, {_BY_FILE}"
            )
