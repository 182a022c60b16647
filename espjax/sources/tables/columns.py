"""Gives every column of a seizure table its use, or asks what it means."""

import dataclasses
import re
import shlex
from collections.abc import Iterator, Sequence

from espjax.eeg.read import RECORDING_FILES
from espjax.errors import InputError
from espjax.files.conventions import header_key, zone_named
from espjax.files.tables import MISSING, Table
from espjax.sources.common.moments import split_moment
from espjax.sources.marks import words
from espjax.sources.marks.meaning import Meaning, meaning_of
from espjax.sources.tables.names import (
    OF_WINDOWS,
    SET_COLUMNS,
    TIMES,
    Name,
    is_unit,
    name_of,
    seconds_in,
    unit_name,
)


def _set_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


YES = _set_of("yes y true t 1 1.0 x ja oui si sí sì sim tak wahr vrai да 是 ✓ ✔ ☑ ✅ +")
NO = _set_of("no n false f 0 0.0 nein non nee nej nei não nie falsch faux нет 否 ✗ ✘ ☐ ❌")
# These say what becomes of a row, whatever the header asks.
KEPT = _set_of("valid confirmed verified accept accepted include included keep good ok tp")
DROPPED = _set_of("invalid reject rejected exclude excluded discard discarded deleted bad fp")
HALF = re.compile(r"[ap]\.? ?m\.?")
LEFT_OUT, DOUBTFUL = "no seizure", "doubtful"
FLAGS = ("yes", "confirmed", "no")
LABELS = ("type", "description")

_USES = {
    "subject": "the subject",
    "session": "the session",
    "file": "the file that the times belong to",
    "date": "the date of the onset",
    "end_date": "the date of the end",
    **dict.fromkeys(LABELS, "what the row is"),
    "yes": "whether the row is a seizure",
    "confirmed": "whether the row is a seizure, or doubtful",
    "no": "whether the row is left out",
    "unit": "the unit of the times",
    "duration_unit": "the unit of the duration",
    "zone": "the time zone",
    "half": "a.m. or p.m.",
    **{part: f"the {part} of the onset" for part in ("year", "month", "hour", "minute", "second")},
}
_PARTS = {3600.0: "hour", 60.0: "minute", 1.0: "second"}
_REPEATABLE = (*LABELS, *FLAGS, "duration")
_OURS = ("origin", "marks", "remark")  # As `inspect --write-seizures` writes them.


@dataclasses.dataclass
class Column:
    """A column's cells, with "" for a missing one. `role` is None if it is not used."""

    header: str
    name: Name
    role: str | None
    cells: list[str]
    why_unused: str = ""

    def __post_init__(self) -> None:
        self.values = {cell.lower() for cell in self.cells if cell}

    def drop(self, why: str = "") -> None:
        self.role, self.why_unused = None, why

    @property
    def has_numbers(self) -> bool:
        return any(re.fullmatch(r"[-+\d.,e ]+", value) for value in self.values)

    def verdict(self, row: int) -> str:
        """Returns what a yes or no makes of a row, or nothing if the row stays as it is."""
        cell = self.cells[row].lower()
        if cell in KEPT | DROPPED:
            return LEFT_OUT * (cell in DROPPED)
        if self.role == "no":
            return LEFT_OUT if cell in YES else "" if not cell or cell in NO else DOUBTFUL
        return "" if cell in YES else LEFT_OUT if cell in NO and self.role == "yes" else DOUBTFUL

    @property
    def use(self) -> str:
        """Says how it is read."""
        if self.role not in TIMES:
            unused = "not used" + f": {self.why_unused}" * bool(self.why_unused)
            return _USES[self.role] if self.role else unused
        if self.name.parts or (not self.name.unit and any(":" in value for value in self.values)):
            parts = " and ".join(map(unit_name, self.name.parts))
            form = f"as {parts}" if parts and self.role == "duration" else "as a clock shows it"
        else:
            form = f"in {unit_name(self.name.unit or 1)}"
            form += " unless a unit is given" * (not self.name.unit)
        clock = self.name.clock or self.name.zone
        return f"the {self.role}, {form}" + f" ({clock})" * bool(clock)


def question(table: Table, header: str, doubt: str, *meanings: str, row: int = -1) -> InputError:
    """Returns the refusal of a column, with the settings that would answer it."""
    where = f"{table.path}, line {table.lines[row]}" if row >= 0 else table.path
    options = " or ".join(
        shlex.quote(f"{SET_COLUMNS}={header}={meaning}") for meaning in (*meanings, "ignore")
    )
    return InputError(f"{where}: the column {header[:60]!r} {doubt} Answer with {options}.")


def column_at(table: Table, at: int) -> Column:
    """Returns a column with the role that its header gives."""
    header, cells = table.header[at] or f"column {at + 1}", table.cells(at)
    if (name := name_of(header)).role not in ("subject", "file"):
        cells = ["" if cell.lower() in MISSING else cell for cell in cells]
    return Column(header, name, name.role, cells)


def understand(table: Table) -> list[Column]:
    """Returns the columns that have a header or a value."""
    columns = [column_at(table, at) for at in range(len(table.header))]
    columns = [
        own for own, header in zip(columns, table.header, strict=True) if header or own.values
    ]
    is_ours = "origin" in table
    for column in columns:
        if column.role in ("ignore", *OF_WINDOWS) or (is_ours and column.header.lower() in _OURS):
            column.drop("it is for people to read" if column.role is None else "you said so")
        elif not column.name.is_declared:
            _by_content(table, column, columns)
    _assemble_onset(columns)
    for role in dict.fromkeys(column.role for column in columns):
        if role and role not in _REPEATABLE:
            _choose(table, [column for column in columns if column.role == role])
    return columns


def _by_content(table: Table, column: Column, columns: Sequence[Column]) -> None:
    """Corrects a role by what the cells hold."""
    values, key = column.values, header_key(column.header)
    if not values:
        if len(table) and column.role not in ("onset", "subject", "file"):
            column.drop("it is empty")
    elif column.role in FLAGS:
        check_flag(table, column)
    elif column.role == "type" and "0" in values and key != "label" and values <= {"0", "1"}:
        raise question(table, column.header, "holds 0 or 1. Is 0 no seizure?", "yes")
    elif column.role == "type" and values <= YES | NO and values & NO:
        column.role = "yes"
    elif column.role == "type" and "0" in values and all(map(str.isdigit, values)):
        doubt = "has 0 among its codes. Remove the rows that are no seizures."
        raise question(table, column.header, doubt)
    elif column.role in ("unit", "duration_unit"):
        if key.startswith("unit") and not any(map(is_unit, values)):
            column.drop()  # A hospital's unit.
    elif key == "zone" and not any(map(zone_named, {*column.cells})):
        column.drop()  # Of the brain.
    elif column.role in ("onset", "end") and not any(map(str.isdigit, "".join(values))):
        # "Onset: focal" or "Time of day: evening", beside the time itself.
        rivals = [other for other in columns if other.role in (column.role, "duration", "date")]
        column.role = None if rivals[1:] else column.role
    elif column.role in ("onset", "end") and all(_is_only_a_date(value) for value in values):
        if any(other.role == column.role for other in columns if other is not column):
            column.role = "date" if column.role == "onset" else "end_date"
    elif column.role is None:
        if all(map(HALF.fullmatch, values)):
            column.role = "half"
        elif all(re.fullmatch(r"utc|gmt|\w+/\w+", v) for v in values) and _are_zones(column.cells):
            column.role = "zone"
        elif all(re.fullmatch(RECORDING_FILES, value) for value in values):
            column.role = None if any(other.role == "file" for other in columns) else "file"


def check_flag(table: Table, column: Column) -> None:
    """Under `seizure` may also stand its number or its kind. Other answers need the user's word."""
    odd = {value for value in column.values - YES - NO - KEPT - DROPPED if not is_mere_doubt(value)}
    if not odd:
        return
    if words.SEIZURE.fullmatch(header_key(column.header)):
        numbers = [int(cell) for cell in column.cells if cell.isdecimal()]
        is_counted = 0 not in numbers or numbers[:3] == [0, 1, 2]
        if is_counted and all(map(str.isdecimal, column.values)):
            column.drop("it numbers the seizures")
            return
        is_worded = any(meaning_of(value) is not Meaning.UNKNOWN for value in odd)
        if is_worded and column.values.isdisjoint(YES | NO):
            column.role = "type"
            return
    row = next(row for row, cell in enumerate(column.cells) if cell.lower() in odd)
    doubt = f"has {column.cells[row][:60]!r}. Write yes or no, or let such rows be doubtful."
    raise question(table, column.header, doubt, column.role or "yes", row=row)


def _are_zones(cells: Sequence[str]) -> bool:
    return all(zone_named(cell) for cell in set(cells) if cell)


def _is_only_a_date(text: str) -> bool:
    dates, rest = split_moment(text)
    return bool(dates) and not rest


def _assemble_onset(columns: Sequence[Column]) -> None:
    """Finds an onset that is spread over several columns, or that stands under `date`."""
    roles = {column.role for column in columns}
    for column in (column for column in columns if column.role is None and not column.why_unused):
        key = header_key(column.header)
        if key in ("year", "month") and {"year", "month", "day"} <= {*_keys(columns)}:
            column.role = key
        elif "onset" not in roles and "date" in roles and (unit := seconds_in(key)) in _PARTS:
            column.role = _PARTS[unit or 1.0]
    roles = {column.role for column in columns}
    for column in columns:
        if column.role == "date" and not roles & {"onset", "hour"}:
            column.role = "onset"
        elif column.role == "end_date" and "end" not in roles:
            is_timed = not any(map(_is_only_a_date, column.values))
            column.role = "end" if is_timed else column.role


def _keys(columns: Sequence[Column]) -> Iterator[str]:
    return (header_key(column.header) for column in columns)


def _choose(table: Table, rivals: Sequence[Column]) -> None:
    """Leaves one column with a role: the user's choice, or the one that bears its very name."""

    def rank(column: Column) -> tuple[bool, bool, bool]:
        is_proper = header_key(column.header).removesuffix("seconds") == column.role
        return column.name.is_declared, bool(column.values), is_proper

    best, *others = sorted(rivals, key=rank, reverse=True)
    for other in others:
        is_part = best.name.unit and other.name.unit and best.name.unit != other.name.unit
        if (
            other.cells != best.cells
            and (rank(other) == rank(best) or is_part)
            and not (best.name.is_declared and not other.name.is_declared)
        ):
            doubt = f"and {best.header!r} may each give the {best.role}. Which one does not?"
            raise question(table, other.header, doubt)
        other.drop(f"{best.header!r} gives the {best.role}")


def is_mere_doubt(text: str) -> bool:
    return all(map(words.HEDGE.fullmatch, re.findall(r"[^\W\d_]+", text.lower()))) and (
        "?" in text or any(map(str.isalpha, text))
    )
