"""Undoes what spreadsheets and their users add to a table: units, totals and serial dates."""

import contextlib
import dataclasses
import re
from collections.abc import Collection, Sequence
from datetime import date, datetime, timedelta

from espjax.errors import InputError
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import DAY
from espjax.sources.lab.table import SHORTEST_SEIZURE, Row

_TIMES = ("onset", "end", "duration")
_SECONDS_IN = {
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second", "sek", "sekunden"), 1.0),
    **dict.fromkeys(("min", "minute", "minuten"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}
_FORMAT = re.compile(r"[ymdhjt]{1,4}(?:[-/.: t][ymdhjst]{1,4})+")
_SUMMARY = re.compile(
    r"(?i)(?:(?:grand |sub ?)?totals?|totale|sum|summe|gesamt|mean|average|median|count)\b"
    r"(?! ?[\d_-])"
)
_DAY_ZERO = datetime(1899, 12, 30)
_SERIALS = (20_000, 80_000)  # 1954 to 2119.


def seizure_rows(rows: Sequence[Row], findings: Findings) -> list[Row]:
    """Returns a table's rows in seconds, without those of units and totals."""
    # A row of dashes, as under a header, says nothing.
    rows = [
        r for r in rows if any((r.subject, r.file, r.date, r.onset, r.end, r.duration, r.label))
    ]
    if rows and (units := _units(rows[0])) is not None:
        findings.notice("this row gives the units, and is no seizure", rows[0].place(findings))
        rows = [_scaled(row, units) for row in rows[1:]]
    for row in (totals := [row for row in rows if _is_total(row, row is rows[-1])]):
        findings.notice("this row sums up the others, and is no seizure", row.place(findings))
    dropped = {row.index for row in totals}
    rows = [row for row in rows if row.index not in dropped]
    for row in rows:
        if not row.onset and (row.end or row.duration or not row.file):
            raise row.table.error(row.index, "the onset is missing. Give it, or remove the row.")
    return rows


def with_serial_dates(rows: Sequence[Row], days: Collection[date], findings: Findings) -> list[Row]:
    """Spells out the dates and times that a spreadsheet saved as numbers of days.

    Args:
        days: Those on which something was recorded. They tell a date from a number of seconds.
    """
    spelt = []
    for row in rows:
        onset, end, length = (_number(row, column) for column in _TIMES)
        if (day := _number(row, "date")) is not None and _SERIALS[0] < day < _SERIALS[1]:
            row = dataclasses.replace(row, date=f"{_DAY_ZERO + timedelta(days=day):%Y-%m-%d}")
        if onset is None:
            is_days = bool(row.onset) and length is not None and 0 < length < SHORTEST_SEIZURE / 10
        else:
            # No seizure is this short in seconds, and few are longer in days.
            span = length if end is None else end - onset
            is_short = span is not None and 0 < span < SHORTEST_SEIZURE
            if _SERIALS[0] < onset < _SERIALS[1]:
                is_recorded = (_DAY_ZERO + timedelta(days=onset)).date() in days
                is_days = is_short or (is_recorded and end is None and _decimals(row.onset) >= 3)
            else:
                is_days = 0 <= onset < 1 and (is_short or bool(row.date))
        spelt.append(_in_words(row, findings) if is_days else row)
    return spelt


def _in_words(row: Row, findings: Findings) -> Row:
    findings.notice("its numbers are read as a spreadsheet's dates and times", row.place(findings))
    cells = {}
    for column in _TIMES:
        if (days := _number(row, column)) is None or not 0 <= days < _SERIALS[1]:
            continue
        step = DAY * 10.0 ** -_decimals(getattr(row, column))
        if column == "onset" and 1 < step < DAY / 100:
            findings.notice(
                f"the onset has too few decimals, and may be {step / 2:.0f} s off. Format it as "
                "a date and time, and save the table again",
                row.place(findings),
            )
        seconds = round(days * DAY, 0 if step > 0.05 else 1 if step > 0.005 else 2)
        moment = (_DAY_ZERO + timedelta(seconds=seconds)).isoformat(" ", "milliseconds")
        if column != "duration":
            cells[column] = moment if days >= _SERIALS[0] else moment[11:]
        elif days < SHORTEST_SEIZURE:
            cells[column] = moment[11:]
    return dataclasses.replace(row, **cells)  # type: ignore[arg-type]


def _decimals(text: str) -> int:
    return 15 if "e" in text.lower() else len(text.replace(",", ".").partition(".")[2])


def _number(row: Row, column: str) -> float | None:
    if text := getattr(row, column):
        with contextlib.suppress(InputError):
            return row.table.number(row.index, column, text)
    return None


def _units(row: Row) -> dict[str, float] | None:
    """Returns the seconds in each column's unit, if the row states units."""
    units = {}
    for column in _TIMES:
        text = getattr(row, column).lower().strip("()[]. ").removeprefix("in ")
        word = text.split(" ")[0].strip(",")
        if unit := _SECONDS_IN.get(word) or _SECONDS_IN.get(word.removesuffix("s")):
            units[column] = unit
        elif text and not _FORMAT.fullmatch(text):
            return None
    cells = {cell.strip() for cell in row.table.rows[row.index]}
    return units if row.onset or cells <= {"", "-"} else None


def _scaled(row: Row, units: dict[str, float]) -> Row:
    cells = {
        column: f"{row.table.number(row.index, column, text) * unit:.6f}"
        for column, unit in units.items()
        if unit != 1 and (text := getattr(row, column)) and ":" not in text
    }
    return dataclasses.replace(row, **cells)  # type: ignore[arg-type]


def _is_total(row: Row, is_last: bool) -> bool:
    first = next((cell.strip() for cell in row.table.rows[row.index] if cell.strip()), "")
    if _SUMMARY.match(first):
        # A person may be called Sum, and then has a file or a seizure with both its times.
        is_named = row.file != first and bool(row.file)
        return not (is_named or "." in first[:-1] or (row.is_dated and first == row.subject))
    return is_last and bool(row.duration) and not (row.subject or row.file or row.onset or row.end)
