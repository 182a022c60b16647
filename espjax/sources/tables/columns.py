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
    name_of,
    seconds_in,
    unit_name,
    words_of,
)

YES = frozenset({"yes", "y", "true", "t", "1", "1.0", "x", "ja", "oui", "si", "wahr", "✓"})
NO = frozenset({"no", "n", "false", "f", "0", "0.0", "nein", "non", "falsch"})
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
# A yes or no under one of these words describes a seizure, and does not decide on it.
_CIRCUMSTANCES = re.compile(
    r"a?sleep.*|awake|wak.*|night.*|nocturnal|aura|video|witness.*|med.*|rescue|injur.*|fall|fell"
    r"|hospital.*|aware.*|conscious.*|trigger.*|cluster|lead|sex|gender|fever|vns|magnet|stress"
    r"|generali[sz].*|focal|motor|(?:sub)?clinical|left|right|reviewed|checked|postictal|flagged"
)
_INDEX = re.compile(r"|unnamed0|index|id|row|no|nr|number|(?:seizure|event)(?:id|no|nr|number)")
_NOTES = re.compile(r"(?:note|comment|remark|description|annotation)s?")
# Numbers under these words may move a row, multiply it or cast doubt on it. Each has a neutral one.
_WEIGHTY = {
    "offset|shift|correction|drift|delay|lag": "0",
    "count|seizures|quantity|confidence|certainty|probability": "1",
}
_WHOSE = re.compile(r"name|who|mrn|case|pat|pt|subj?|animal|dog|child")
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
    def use(self) -> str:
        """Says how it is read."""
        if self.role not in TIMES:
            unused = "not used" + f": {self.why_unused}" * bool(self.why_unused)
            return _USES[self.role] if self.role else unused
        if not self.name.unit and any(":" in value for value in self.values):
            form = "as minutes and seconds" if self.name.is_minutes else "as a clock shows it"
        else:
            form = f"in {unit_name(self.name.unit or 1)}"
            form += " unless a unit is given" * (not self.name.unit)
        return f"the {self.role}, {form}" + f" ({self.name.clock})" * bool(self.name.clock)


def question(table: Table, header: str, doubt: str, *meanings: str, row: int = -1) -> InputError:
    """Returns the refusal of a column, with the settings that would answer it."""
    where = f"{table.path}, line {table.lines[row]}" if row >= 0 else table.path
    options = " or ".join(
        shlex.quote(f"{SET_COLUMNS}={header}={meaning}") for meaning in (*meanings, "ignore")
    )
    return InputError(f"{where}: the column {header[:60]!r} {doubt} Answer with {options}.")


def understand(table: Table) -> list[Column]:
    """Returns the columns that have a header or a value."""
    columns = []
    for at, header in enumerate(table.header):
        name, cells = name_of(header or f"column {at + 1}"), table.cells(at)
        if name.role not in ("subject", "file"):
            cells = ["" if cell.lower() in MISSING else cell for cell in cells]
        if header or any(cells):
            columns.append(Column(header or f"column {at + 1}", name, name.role, cells))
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
    is_labelled = any(column.role in LABELS for column in columns)
    roles = {column.role for column in columns}
    for column in columns:
        if column.role is None and not column.why_unused:
            _check_unused(table, column, is_labelled, "subject" in roles)
    return columns


def _by_content(table: Table, column: Column, columns: Sequence[Column]) -> None:
    """Corrects a role by what the cells hold."""
    values, key = column.values, header_key(column.header)
    if not values:
        if len(table) and column.role not in ("onset", "subject", "file"):
            column.drop("it is empty")
    elif column.role in FLAGS:
        if not all(value in YES | NO or is_mere_doubt(value) for value in values):
            column.role = "type" if any(value[0].isalpha() for value in values) else None
    elif column.role == "type" and values <= YES | NO and values & NO:
        if key != "label" and values <= {"0", "1"}:
            raise question(table, column.header, "holds 0 or 1. Is 0 no seizure?", "yes")
        column.role = "yes"
    elif column.role in ("unit", "duration_unit"):
        if not any(map(seconds_in, values)) and not any("sampl" in value for value in values):
            column.drop()  # A hospital's unit.
    elif column.role in ("onset", "end") and all(_is_only_a_date(value) for value in values):
        if any(other.role == column.role for other in columns if other is not column):
            column.role = "date" if column.role == "onset" else "end_date"
    elif column.role is None:
        if all(re.fullmatch(r"[ap]\.? ?m\.?", value) for value in values):
            column.role = "half"
        elif all(re.fullmatch(r"utc|gmt|\w+/\w+", v) for v in values) and _are_zones(column.cells):
            column.role = "zone"
        elif all(re.fullmatch(RECORDING_FILES, value) for value in values):
            column.role = None if any(other.role == "file" for other in columns) else "file"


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


def casts_doubt(text: str) -> bool:
    """Tells whether a remark says that its row is no seizure, or may be none."""
    if text.lower() in YES | NO:
        return False
    is_artefact = re.search(r"(?i)\bart[ei]fa[ck]t|false (?:alarm|positive)|duplicate", text)
    # "Seizure after lunch" is no plain mark of one, but doubts nothing.
    said = re.findall(r"[^\W\d_]+", text.lower())
    is_hedged = "?" in text or any(
        words.HEDGE.fullmatch(w) or words.DENIAL.fullmatch(w) for w in said
    )
    meaning = meaning_of(text)
    is_about_it = meaning is Meaning.DENIED or (meaning is Meaning.HEDGED and is_hedged)
    return bool(is_artefact) or is_about_it or is_mere_doubt(text)


def _check_unused(table: Table, column: Column, is_labelled: bool, has_subject: bool) -> None:
    """Refuses a column that is not understood and could change what a row means."""
    header, values, said = column.header, column.values, words_of(column.header)
    key = "" if re.fullmatch(r"column \d+", header) else header_key(header)
    numbers = {v.replace(",", ".") for v in values if re.fullmatch(r"[-+]?\d+(?:[.,]\d*)?", v)}
    if not values or (_INDEX.fullmatch(key) and numbers == values):
        return
    is_partly_ticked = not all(column.cells) and values <= YES - {"1", "1.0"}
    if values <= YES | NO and (values & NO or is_partly_ticked):
        is_constant_number = len(values) == 1 and numbers
        if not (is_constant_number or any(map(_CIRCUMSTANCES.fullmatch, said))):
            doubt = "holds a yes or no. Does yes mean that a row is a seizure, or that it is none?"
            raise question(table, header, doubt, "yes", "no")
    if all(map(seconds_in, values)) and not values <= {"m", "day", "days"}:
        raise question(table, header, "holds units. Are they those of the times?", "unit")
    if numbers == values and (seconds_in(key) or _is_weighty(said, numbers)):
        doubt = "may be part of a time, or change how a row counts. If so, work it into the rows."
        raise question(table, header, doubt)
    if not has_subject and len(values) > 1 and any(map(_WHOSE.fullmatch, said)):
        raise question(table, header, "may name several people. Does it?", "subject")
    meanings = {meaning_of(value) for value in values - numbers}
    is_mixed = Meaning.ROUTINE in meanings and Meaning.SEIZURE in meanings
    for row, cell in enumerate(column.cells):
        is_other = is_mixed and not is_labelled and meaning_of(cell) is Meaning.ROUTINE
        if cell and (casts_doubt(cell) or (is_other and not _NOTES.fullmatch(key))):
            doubt = f"has {cell[:60]!r}. Does that column say whether a row is a seizure?"
            raise question(table, header, doubt, "type", row=row)


def _is_weighty(said: Sequence[str], numbers: set[str]) -> bool:
    return any(
        any(re.fullmatch(known, word) for word in said) and {*map(float, numbers)} != {float(usual)}
        for known, usual in _WEIGHTY.items()
    )
