"""The times of a table with a row for each span: predictions, features, and the like."""

import dataclasses
from collections.abc import Iterable
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from espjax.eeg import clocks
from espjax.errors import InputError
from espjax.files import conventions
from espjax.files.tables import Table
from espjax.sources.common.moments import ORDERS, parse_moment, split_moment
from espjax.sources.tables.columns import HALF, column_at, question
from espjax.sources.tables.doubts import check_units, holds_units
from espjax.sources.tables.names import OF_WINDOWS, TIMES, Name, name_of, seconds_in, unit_name
from espjax.sources.tables.spreadsheets import SERIALS, without_extras, without_totals

LATEST_SECONDS = clocks.UNIX_TIMES[1]  # A float64 still resolves a microsecond there.

_CHANGE, _CHECKED_ROWS = 3660.0, 500
_PROPER = {"onset": "start_seconds", "duration": "duration_seconds"}
_RENAMED = {"subject": "subject", "session": "session", "file": "recording"}
_RENAMED |= {role: role for role in OF_WINDOWS}
_SMALLER_UNIT = (
    "Give a time in seconds, not in a smaller unit, or name the unit in the header, as in start_ms."
)


class TimedRows(NamedTuple):
    """A table's times.

    Attributes:
        table: With the columns that the user named or left out renamed.
        start: In seconds; None if the table has no such column, or only dates.
        moments: The rows' dates and times. Beside `start`, only those of some rows are read.
        uses: How each column that served was read, by its place.
    """

    table: Table
    start: Float[np.ndarray, " row"] | None
    duration: Float[np.ndarray, " row"]
    moments: dict[int, datetime] | None
    uses: dict[int, str]
    notices: list[str]

    def clock(self, rows: np.ndarray) -> tuple[Float[np.ndarray, " row"], datetime | None]:
        """Returns the starts of one session's rows, and the date at which its clock reads 0."""
        moments = self.moments or {}
        if self.start is not None:
            known = np.intersect1d(rows, list(moments)).astype(int).tolist()
            zeros = [_zero(moments[row], float(self.start[row])) for row in known]
            first = zeros[0] if zeros else None
            if first and all(z and abs(clocks.between(first, z)) <= _CHANGE for z in zeros):
                return self.start[rows], clocks.session_start(first)
            if zeros:
                self.notices.append("its dates do not keep step with its seconds, and are not used")
            return self.start[rows], unix_start(self.start[rows])
        dated = [moments[row] for row in rows.tolist()]
        seconds = np.array([clocks.between(dated[0], moment) for moment in dated])
        first, last = dated[int(seconds.argmin())], dated[int(seconds.argmax())]
        if example := clocks.unknown_change(first, last):
            self.notices.append(
                f"in zones such as {example} the clocks changed between its rows, so the later "
                f"ones may be an hour off. Name the zone with {clocks.SET_ZONE}, or give UTC "
                "there for a clock that is never changed"
            )
        return seconds - seconds.min(), clocks.session_start(first)


def windows_of(table: Table, *, needs_start: bool, renames: bool = True) -> TimedRows:
    """Reads the times. Beside `start_seconds` and `duration_seconds`, no number is taken for one.

    Args:
        needs_start: Whether another name than `start_seconds` may give the start.
        renames: Whether names such as `patient` stand for ours, which among features they do not.
    """
    notices: list[str] = []
    table = without_totals(without_extras(table, notices), notices)
    names = [name_of(header) for header in table.header]
    uses = {at: "not used: you said so" for at, name in enumerate(names) if name.role == "ignore"}
    columns = ["" if at in uses else column for at, column in enumerate(table.columns)]
    for at, name in enumerate(names):
        proper = _RENAMED.get(name.role or "")
        if proper and (name.is_declared or (renames and proper not in columns)):
            columns = [f"other_{proper}" if c == proper else c for c in columns]
            columns[at] = proper
    table = dataclasses.replace(table, columns=tuple(columns))

    def pick(role: str, is_dated: bool | None = None) -> int | None:
        own = [at for at, name in enumerate(names) if name.role == role]
        own = [at for at in own if is_dated in (None, _is_dated(table, at))]
        ranks = [(names[at].is_declared, columns[at] == _PROPER.get(role)) for at in own]
        best = [at for at, rank in zip(own, ranks, strict=True) if rank == max(ranks)]
        if len(best) > 1:
            doubt = f"and {table.header[best[0]]!r} may each give the {role}. Which one does not?"
            raise question(table, table.header[best[1]], doubt)
        return next(iter(best), None)

    def seconds(at: int, what: str) -> Float[np.ndarray, " row"]:
        uses[at] = f"the {what}, in {unit_name(names[at].unit or 1)}"
        return table.numbers(columns[at]) * (names[at].unit or 1)

    start, moments, is_timeline = None, None, needs_start or _PROPER["onset"] in columns
    if is_timeline and (counted := pick("onset", False)) is not None:
        start = seconds(counted, "start")
        refuse(table, columns[counted], np.abs(start) >= LATEST_SECONDS, _SMALLER_UNIT)
    dated = (pick(role, True) for role in ("date", "onset") if is_timeline)
    own = [at for at in dated if at is not None]
    beside = _half_and_zone(table, names) if own else []
    if own and (start is None or not _is_only_date(table, own)):
        rows = range(len(table)) if start is None else _some_rows(table)
        some = dataclasses.replace(
            table, rows=[table.rows[n] for n in rows], lines=[table.lines[n] for n in rows]
        )
        found = zip(rows, _moments(some, own, beside, names, needed=start is None), strict=True)
        moments = {row: moment for row, moment in found if moment}
        uses |= dict.fromkeys((*own, *beside), "the date and time of the start")
    length = pick("duration")
    last = pick("end") if length is None else length
    if length is not None:
        duration = seconds(length, "duration")
    elif last is not None and start is not None and not _is_dated(table, last):
        duration = seconds(last, "end") - start
    elif last is not None and start is None and moments and _is_dated(table, last):
        own = [n for n in (pick("end_date"), last) if n is not None]
        ends = zip(moments.values(), _moments(table, own, beside, names, needed=True), strict=True)
        duration = np.array([clocks.between(a, b) if b else 0.0 for a, b in ends])
        uses |= dict.fromkeys(own, "the date and time of the end")
    else:
        raise InputError(f"{table.path}: no column gives a row's length. Add duration_seconds.")
    _question_units(table, names, uses)
    impossible = ~((duration >= 1e-3) & (duration < LATEST_SECONDS))
    refuse(
        table,
        columns[last or 0],
        impossible,
        "A row must last longer than 0 s, and less than years.",
    )
    if start is not None:
        refuse_coarse(table.path, start, duration)
        _refuse_serial_dates(table.path, start, duration)
    return TimedRows(table, start, duration, moments, uses, notices)


def unix_start(start: Float[np.ndarray, " row"]) -> datetime | None:
    """Unix times give dates once the user has named a zone to show them in."""
    is_known = clocks.UNIX_TIMES[0] < start.min() and conventions.current().zone
    return clocks.session_start(clocks.EPOCH) if is_known else None


def refuse(table: Table, column: str, bad: np.ndarray, remedy: str) -> None:
    """Names the first bad cell, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        raise table.error(row, f"{column} is {table.texts(column)[row][:60]!r}. {remedy}")


def slack(seconds: float) -> float:
    """Returns by how much the times of rows of this length may differ through rounding."""
    return min(seconds / 100, 1.0)


def refuse_coarse(path: Path, start: np.ndarray, duration: np.ndarray) -> None:
    """Single precision rounds a Unix time to 128 s, so that rows seem to overlap."""
    if len(start) < 3 or not np.abs(start).max() < LATEST_SECONDS:
        return
    single, usual = start.astype(np.float32), float(np.median(duration))
    step = float(np.spacing(np.abs(single).max()))
    steps = np.diff(np.sort(start))
    if step <= slack(usual) or steps.min() >= usual - slack(usual):
        return
    # Saved as text, such a number has only as many digits as tell it from its neighbours.
    printed = single[:1000].astype(str).astype(np.float64)
    is_rounded = (single == start).all() or (printed == start[:1000]).all()
    if is_rounded and np.ptp(steps) > 0:  # Even steps are windows that overlap by design.
        raise InputError(
            f"{path}: its start times were stored in single precision (float32), which at this "
            f"size rounds them to steps of {step:g} s. Compute and save them as float64, or count "
            "them from the first row."
        )


def _refuse_serial_dates(path: Path, start: np.ndarray, duration: np.ndarray) -> None:
    is_in_range = len(start) > 2 and SERIALS[0] < start.min() and start.max() < SERIALS[1]
    if is_in_range and 0 < np.median(np.abs(np.diff(start))) < np.median(duration) / 5000:
        raise InputError(
            f"{path}: its start times look like a spreadsheet's numbers of days. Format them like "
            "2024-03-01 14:05:09, and save the table again."
        )


def _zero(moment: datetime, seconds: float) -> datetime | None:
    try:
        return clocks.later(moment, -seconds)
    except OverflowError:
        return None


def _some_rows(table: Table) -> list[int]:
    """Returns the first row of each session, and enough others to check their dates by."""
    keys = [table.texts(column) for column in ("subject", "session") if column in table]
    firsts = {key: row for row, key in reversed(list(enumerate(zip(*keys, strict=True))))}
    return sorted({*firsts.values(), *range(0, len(table), len(table) // _CHECKED_ROWS + 1)})


def _is_dated(table: Table, at: int) -> bool:
    cells = ("".join(row[at : at + 1]).strip() for row in table.rows)
    first = next(filter(None, cells), "")
    return ":" in first or bool(split_moment(first)[0])


def _question_units(table: Table, names: list[Name], used: Iterable[int]) -> None:
    """Asks what a seizure table would, of the first rows."""
    top = dataclasses.replace(table, rows=table.rows[:_CHECKED_ROWS])
    times = [column_at(top, at) for at in used]
    check_units(top, times)
    is_bare = any(own.role in TIMES and own.has_numbers and not own.name.unit for own in times)
    units = [at for at, name in enumerate(names) if name.role in ("unit", "duration_unit")]
    for own in (column_at(top, at) for at in units if is_bare):
        if holds_units(own) and any(seconds_in(value) != 1 for value in own.values):
            doubt = "holds units. If they are those of the times, name them as in start_min."
            raise question(table, own.header, doubt)


def _half_and_zone(table: Table, names: list[Name]) -> list[int]:
    """Returns the columns that complete a time of day, in the order in which they follow it."""
    first = [(at, cell.strip()) for at, cell in enumerate(table.rows[0][: len(names)])]
    halves = [at for at, cell in first if not names[at].role and HALF.fullmatch(cell.lower())]
    zones = [
        at
        for at, cell in first
        if names[at].role == "zone" or (not names[at].role and cell.lower() in ("utc", "gmt"))
        if conventions.zone_named(cell) or (cell.isalpha() and cell.isupper())
    ]
    return [*halves[:1], *zones[:1]]


def _is_only_date(table: Table, own: list[int]) -> bool:
    first = " ".join("".join(table.rows[0][at : at + 1]) for at in own)
    return bool(first.strip()) and not (split_moment(first)[0] and split_moment(first)[1])


def _moments(
    table: Table, own: list[int], beside: list[int], names: list[Name], *, needed: bool
) -> list[datetime | None]:
    """Reads a date and a time from one column or two."""
    texts = [" ".join(cells).strip() for cells in zip(*map(table.cells, own), strict=True)]
    if len(own) == 2 and split_moment(table.cells(own[1])[0])[0]:
        texts = table.cells(own[1])
    for at in beside:
        # A time that states its own zone, or its own half of the day, needs no second one.
        pairs = zip(texts, table.cells(at), strict=True)
        texts = [text if _is_complete(text, cell) else f"{text} {cell}" for text, cell in pairs]
    readings = [parse_moment(text) for text in texts]
    for row, (text, found) in enumerate(zip(texts, readings, strict=True)):
        if not found and (text or needed):
            raise table.error(row, f"{text[:40]!r} is no date and time. Write 2024-03-01 14:05:09.")
    order = next((names[at].order for at in own if names[at].order), None)
    zone = next((conventions.zone_named(names[at].zone) for at in own if names[at].zone), None)
    shown = _in_one_order(table, readings, order)
    shown = [clocks.zoned(one, zone) if one and zone else one for one in shown]
    for row, one in enumerate(shown if conventions.current().zone else ()):
        if one and not clocks.showings(one):
            raise table.error(row, f"clocks never showed {one} in this zone. Check data.timezone.")
    # A row in the hour that the clocks repeat comes after the row above it.
    moments = clocks.in_sequence([(one, clocks.ROUNDING) for one in shown])
    if len({moment.tzinfo is None for moment in moments if moment}) > 1:
        raise InputError(
            f"{table.path}: only some of its times state a zone. Name that of the others with "
            f"{clocks.SET_ZONE}."
        )
    return moments


def _is_complete(text: str, more: str) -> bool:
    has_zone = any(moment.tzinfo for moment in parse_moment(text).values())
    return has_zone or not (text and more) or text.lower().endswith(more.lower())


def _in_one_order(
    table: Table, readings: list[dict[str, datetime]], stated: str | None
) -> list[datetime | None]:
    """Rows follow each other closely, so of two orders of day and month the tighter is true."""
    orders = [o for o in ORDERS if stated in (None, o) and all(o in r for r in readings if r)]
    options = [[found.get(order) for found in readings] for order in orders]

    def reach(moments: list[datetime | None]) -> timedelta:
        shown = [moment.replace(tzinfo=None) for moment in moments if moment]
        return max(shown) - min(shown)

    if len(options) == 2 and options[0] != options[1]:
        options.sort(key=reach)
        options = options[:1] if 5 * reach(options[0]) < reach(options[1]) else []
    if not options:
        raise InputError(
            f"{table.path}: it is unclear which number of its dates is the month. Write dates "
            "like 2024-03-01, or put their form in the header, as in `start (dd/mm/yyyy)`."
        )
    return options[0]
