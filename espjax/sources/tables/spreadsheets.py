"""Undoes what spreadsheets and their users add: units, parts, totals and serial dates."""

import contextlib
import dataclasses
import re
import unicodedata
from collections.abc import Collection, Sequence
from datetime import date, datetime, timedelta

from espjax.errors import InputError
from espjax.files.tables import Table
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import DAY, parse_clock
from espjax.sources.tables.columns import Column, question
from espjax.sources.tables.names import TIMES, name_of, seconds_in, unit_name
from espjax.sources.tables.rows import RUN, SHORTEST_SEIZURE, Row, shows_clock

_WITH_UNIT = r"([-+]?[\d.,]+) ?([a-z]+)\.?,? ?"
_PAIR = re.compile(r"(\d+)(?::(\d\d?(?:[.,]\d+)?)|\.(\d\d))")
_FORMAT = re.compile(r"[ymdhjt]{1,4}(?:[-/.: t][ymdhjst]{1,4})+")
_SUMMARY = re.compile(
    r"(?i)(?:(?:grand |sub ?)?totals?|totale|sum|summe|gesamt|mean|average|median|count)\b"
    r"(?! ?[\d_-])"
)
_WHOSE = ("subject", "file", "date", "type")
_DAY_ZERO = datetime(1899, 12, 30)
SERIALS = (20_000, 80_000)  # 1954 to 2119.


def without_extras(table: Table, notices: list[str]) -> Table:
    """Moves a row of units into the header, and drops a row of dashes below it."""
    cells = [cell.strip() for cell in table.rows[0]] if table.rows else []
    header, has_units = list(table.header), False
    named = list(zip(table.header, cells, strict=False))
    timed = [cell for title, cell in named if name_of(title).role in TIMES]
    has_dashes = any(timed) and not any(cell.strip("-=") for cell in timed)
    for at, (title, cell) in enumerate(named):
        if name_of(title).role in (*TIMES, "date") and cell.strip("-="):
            text = cell.lower().strip("()[]. ").removeprefix("in ")
            unit = seconds_in(text.split(" ")[0].strip(","))
            if not (unit or _FORMAT.fullmatch(text)):
                return table
            has_units = True
            if not name_of(title).is_declared:
                stated = f"{title} ({unit_name(unit) if unit else text})"
                header[at] = stated if name_of(stated).role else title
                if unit and name_of(header[at]).unit != unit:
                    raise table.error(0, f"{title} has two units. Give one.")
    if has_units:
        notices.append(f"line {table.lines[0]} gives the units, and is left out")
    elif not has_dashes or any(c.strip("-=") for t, c in named if name_of(t).role in _WHOSE):
        return table
    rest = {"rows": table.rows[1:], "lines": table.lines[1:]}
    return dataclasses.replace(table, header=tuple(header), **rest)  # type: ignore[arg-type]


def without_totals(table: Table, notices: list[str]) -> Table:
    """Drops the last rows of a table of windows if they sum up the others."""
    stop = len(table)
    while stop > 1 and _SUMMARY.fullmatch(first := table.rows[stop - 1][0].strip(" :")):
        if first == table.rows[stop - 2][0].strip():
            break  # A person of that name.
        stop -= 1
        notices.append(f"line {table.lines[stop]} sums up the others, and is left out")
    if stop == len(table):
        return table
    return dataclasses.replace(table, rows=table.rows[:stop], lines=table.lines[:stop])


def times_in(table: Table, columns: Sequence[Column]) -> dict[str, list[str]]:
    """Returns the cells of each date and time, with parts joined and all numbers in seconds."""
    blank = [""] * len(table)
    cells = {column.role: column.cells for column in columns if column.role}
    times = {role: cells.get(role, blank) for role in ("date", "end_date", *TIMES)}
    if "year" in cells:
        parts = zip(cells["year"], cells["month"], cells["date"], strict=True)
        times["date"] = ["-".join(own) if any(own) else "" for own in parts]
    if "hour" in cells:
        parts = zip(*(cells.get(part, blank) for part in ("hour", "minute", "second")), strict=True)
        times["onset"] = [h and f"{h}:{m or 0}:{s or 0}" for h, m, s in parts]
    counted = [c for c in columns if c.role in TIMES and not c.name.unit and c.has_numbers]
    is_unclear = len({column.role == "duration" for column in counted}) > 1
    for column in columns if is_unclear else ():
        is_doubtful = column.role == "unit" and not column.name.is_declared
        if is_doubtful and any(seconds_in(value) != 1 for value in column.values):
            doubt = "may give the unit of all times, or of the duration alone. Which?"
            raise question(table, column.header, doubt, "unit", "duration_unit")
    for role in TIMES:
        units = cells.get(f"{role}_unit") or cells.get("unit", blank)
        own = [(c, _in_seconds(table, c, units)) for c in columns if c.role == role]
        if own:
            times[role] = own[0][1] if len(own) == 1 else _summed(table, own)
    for role in ("onset", "end") if "half" in cells else ():
        times[role] = [
            _in_half(text, half, onset if role == "end" else "")
            for text, half, onset in zip(times[role], cells["half"], times["onset"], strict=True)
        ]
    return times


def _in_half(text: str, half: str, onset: str) -> str:
    """An end may lie past noon or midnight, in the other half of the day than its onset."""
    if ":" not in text or not half or re.search("(?i)m\\.?$", text):
        return text
    begins, ends = parse_clock(onset), parse_clock(f"{text} {half}")
    if begins is not None and ends is not None and ends < begins:
        half = "pm" if half.lower().startswith("a") else "am"
    return f"{text} {half}"


def _in_seconds(table: Table, column: Column, units: Sequence[str]) -> list[str]:
    """A unit in the cell itself comes first, then the header's, then that of a column of units."""
    # Hours and minutes of an onset are a time of day.
    found, is_span = [], column.role == "duration" or column.name.parts == (60, 1)
    for row, (cell, stated) in enumerate(zip(column.cells, units, strict=True)):
        text = unicodedata.normalize("NFKC", cell)
        unit = column.name.unit or (seconds_in(stated) if stated else 1.0)
        parts = re.findall(_WITH_UNIT, text.lower()) if len(text) < 60 else []
        if (
            parts
            and not re.sub(_WITH_UNIT, "", text.lower())
            and all(seconds_in(u) for _, u in parts)
        ):
            sizes = [(number, seconds_in(word)) for number, word in parts]
        elif is_span and column.name.parts and (pair := _PAIR.fullmatch(text)):
            sizes = list(zip(filter(None, pair.groups()), column.name.parts, strict=True))
        elif is_span and column.name.parts and text:
            form = " and ".join(map(unit_name, column.name.parts))
            raise table.error(row, f"{column.header} is {text[:40]!r}. Write {form} like 01:30.")
        elif unit != 1 and text and not shows_clock(text):
            sizes = [(text, unit)]
        else:
            found.append(text)
            continue
        if unit is None:
            raise table.error(row, f"the unit is {stated[:40]!r}. Give ms, s, min or h.")
        role = column.role or ""
        found.append(f"{sum(table.number(row, role, n) * (size or 1) for n, size in sizes):.6f}")
    return found


def _summed(table: Table, parts: Sequence[tuple[Column, list[str]]]) -> list[str]:
    """Several durations say the same, or are the hours, minutes and seconds of one."""
    parts = sorted(parts, key=lambda part: (not part[0].name.is_declared, part[0].name.unit or 1))
    units = [column.name.unit for column, _ in parts]
    if parts[0][0].name.is_declared and not parts[1][0].name.is_declared:
        for column, _ in parts[1:]:
            column.drop(f"{parts[0][0].header!r} gives the duration")
        return parts[0][1]
    seconds = [
        [
            parse_clock(text) or 0.0 if ":" in text else table.number(row, "duration", text or "0")
            for row, text in enumerate(texts)
        ]
        for _, texts in parts
    ]
    rows, coarsest = list(zip(*seconds, strict=True)), max(unit or 1 for unit in units)
    are_parts = all(units) and len(set(units)) == len(units)
    # The parts of a length are whole, and each is less than one of the next.
    are_parts = are_parts and all(
        own[at] < (units[at + 1] or 0) and own[at + 1] % (units[at + 1] or 1) == 0
        for own in rows
        for at in range(len(units) - 1)
    )
    if are_parts:
        return [f"{sum(own):.6f}" for own in rows]
    if all(max(own) - min(own) <= coarsest / 2 for own in rows):
        return parts[0][1]
    doubt = f"and {parts[0][0].header!r} give different durations. Which one is wrong?"
    raise question(table, parts[1][0].header, doubt)


def with_serial_dates(rows: Sequence[Row], days: Collection[date], findings: Findings) -> list[Row]:
    """Spells out the dates and times that a spreadsheet saved as numbers of days.

    Args:
        days: Those on which something was recorded. They tell a date from a number of seconds.
    """
    spelt = []
    for row in rows:
        if row.form.writer == RUN or not row.form.is_list:
            spelt.append(row)
            continue
        onset, end, length = (_number(row, column) for column in TIMES)
        if (day := _number(row, "date")) is not None and SERIALS[0] < day < SERIALS[1]:
            row = dataclasses.replace(row, date=f"{_DAY_ZERO + timedelta(days=day):%Y-%m-%d}")
        if onset is None:
            is_days = bool(row.onset) and length is not None and 0 < length < SHORTEST_SEIZURE / 10
        else:
            # No seizure is this short in seconds, and few are longer in days.
            span = length if end is None else end - onset
            is_short = span is not None and 0 < span < SHORTEST_SEIZURE
            if SERIALS[0] < onset < SERIALS[1]:
                is_recorded = (_DAY_ZERO + timedelta(days=onset)).date() in days
                is_days = is_short or (is_recorded and end is None and _decimals(row.onset) >= 3)
            else:
                is_days = 0 <= onset < 1 and (is_short or bool(row.date))
        spelt.append(_in_words(row, findings) if is_days else row)
    return spelt


def _in_words(row: Row, findings: Findings) -> Row:
    findings.notice("its numbers are read as a spreadsheet's dates and times", row.place(findings))
    cells = {}
    for column in TIMES:
        if (days := _number(row, column)) is None or not 0 <= days < SERIALS[1]:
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
            cells[column] = moment if days >= SERIALS[0] else moment[11:]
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


def is_total(row: Row, is_last: bool) -> bool:
    first = next((cell.strip() for cell in row.table.rows[row.index] if cell.strip()), "")
    if _SUMMARY.match(first):
        # A person may be called Sum, and then has a file or a seizure with both its times.
        is_named = row.file != first and bool(row.file)
        return not (is_named or "." in first[:-1] or (row.is_dated and first == row.subject))
    return is_last and bool(row.duration) and not (row.subject or row.file or row.onset or row.end)
