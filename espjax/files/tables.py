"""Reads tables as people and spreadsheets save them, and writes CSV that is safe to open."""

import csv
import dataclasses
import functools
import io
import itertools
import logging
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
from jaxtyping import Float

from espjax.errors import InputError, printable, some_of
from espjax.files import atomic
from espjax.files.text import decimal_marks, may_be_grouped, parse_number, read_text
from espjax.files.workbooks import Sheet, is_workbook, read_sheets

MISSING = frozenset({"", "n/a", "#n/a", "na", "nan", "null", "none", "-"})

MOST_SEIZURE_ROWS = 100_000
_MOST_ROWS = 20_000_000
_MOST_MEGABYTES = 512
_MOST_TITLE_LINES = 100
_SEPARATORS = ",\t;| "
_BETWEEN_CELLS = "\x1f"
_DATA = re.compile(r"[-+]?\d[\d.,:/ TZe+-]*")
# A spreadsheet would run these as formulas. The apostrophes keep the escape reversible.
_FORMULA = re.compile(r"'*[=+\-@\s]")


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows below a header.

    Attributes:
        columns: In lower case, with `_` between words, and with aliases resolved.
        header: The same, as the file spells them.
        lines: Each row's line in the file.
        preamble: The text above the header.
        comments: The lines below it that begin with `#`.
    """

    path: Path
    columns: tuple[str, ...]
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    lines: list[int]
    separator: str
    preamble: str
    comments: list[str] = dataclasses.field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def texts(self, column: str) -> list[str]:
        """Returns a column's cells, trimmed, and with the escape of `write_rows` undone."""
        if self.columns.count(column) != 1:
            amount = "more than one" if column in self else "no"
            raise InputError(f"{self.path}: {amount} column gives {column}. It needs exactly one.")
        return self.cells(self.columns.index(column))

    def cells(self, at: int) -> list[str]:
        """Returns the `texts` of the column at this place."""
        cells = [row[at].strip() if at < len(row) else "" for row in self.rows]
        return [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell, 1) else cell for cell in cells]

    def numbers(
        self, column: str, *, allow_missing: bool = False, missing: Collection[str] = MISSING
    ) -> Float[np.ndarray, " row"]:
        """Returns a column of finite numbers; with `allow_missing`, NaN for a `missing` cell."""
        cells = self.texts(column)
        try:
            numbers = np.array([cell or "nan" for cell in cells], dtype=np.float64)
        except ValueError:
            numbers = np.full(len(cells), np.nan)
        three_decimals = np.array([cell[-4:-3] == "." for cell in cells], dtype=bool)
        doubtful = ~np.isfinite(numbers) | (three_decimals & (np.abs(numbers) >= 1))
        for row in np.flatnonzero(doubtful).tolist():
            is_missing = allow_missing and cells[row].lower() in missing
            numbers[row] = np.nan if is_missing else self.number(row, column, cells[row])
        return numbers

    def number(self, row: int, column: str, cell: str) -> float:
        """Reads one cell as a number; the other cells settle what `1,234` means."""
        try:
            return parse_number(cell, self._decimal_marks if may_be_grouped(cell) else "")
        except ValueError as error:
            raise self.error(row, f"{column} {error}") from error

    def error(self, row: int, message: str) -> InputError:
        """Returns the error to raise about a row, counted from 0."""
        return InputError(f"{self.path}, line {self.lines[row]}: {message}")

    @functools.cached_property
    def _decimal_marks(self) -> str:
        shown = decimal_marks(itertools.chain.from_iterable(self.rows))
        return shown or ("," if self.separator == ";" else ".")


class _NoHeaderError(InputError):
    """No line names the required columns."""


def csv_or_workbook(path: Path) -> Path:
    """Returns the `.xlsx` file of this name if only that exists."""
    workbook = path.with_suffix(".xlsx")
    return workbook if not path.exists() and workbook.exists() else path


def read_table(
    path: Path,
    required: Sequence[str],
    aliases: Mapping[str, str] | None = None,
    most_rows: int = _MOST_ROWS,
    role_of: Callable[[str], str | None] | None = None,
) -> Table:
    """Reads the table whose header has the `required` columns, from text or an `.xlsx` file.

    The encoding and the separator are detected. Lines above the header, empty rows
    and repeats of the header are passed over.

    Args:
        aliases: Other names for a column, such as `{"patient": "subject"}`. One counts
            only where no column has the proper name.
        role_of: Tells what a header means, where many can mean the same. `required` then holds
            roles, with `|` between those of which one will do.
    """
    aliases = aliases or {}
    known = {name: name for name in (*required, *aliases.values())} | dict(aliases)
    known = {name.replace("_", ""): proper for name, proper in known.items()}
    parse = functools.partial(_parse, _Wanted(path, required, known, role_of), most_rows)
    if is_workbook(path):
        return _from_workbook(path, parse)
    return parse(read_text(path, _MOST_MEGABYTES), _SEPARATORS)


def _from_workbook(path: Path, parse: Callable[[str, str], Table]) -> Table:
    """Reads the one sheet that has the header. Hidden sheets count only if no other has it."""
    sheets = read_sheets(path)
    found: list[tuple[Sheet, Table]] = []
    errors = []
    for sheet in sorted(sheets, key=lambda sheet: sheet.is_hidden):
        if sheet.is_hidden and any(not other.is_hidden for other, _ in found):
            break
        try:
            found.append((sheet, parse(*_as_text(sheet))))
        except _NoHeaderError as error:
            errors.append(error)
    if errors and not found:
        raise errors[0]
    if not found:
        return parse("", "")
    (sheet, table), *others = [item for item in found if len(item[1])] or found[:1]
    if others:
        names = some_of(repr(each.name) for each in (sheet, *(other for other, _ in others)))
        raise InputError(
            f"{path}: the sheets {names} each hold a table. Put all rows on one sheet."
        )
    if struck := sheet.struck.intersection(table.lines):
        raise table.error(
            table.lines.index(min(struck)),
            "text is struck through, so it is unclear whether the row counts. "
            "Delete the row, or remove the line through it.",
        )
    if unread := [repr(other.name) for other in sheets if other is not sheet]:
        logging.getLogger("espjax").warning(
            "%s: the table on sheet %r is read. Left out: %s.", path, sheet.name, some_of(unread)
        )
    return table


def _as_text(sheet: Sheet) -> tuple[str, str]:
    """Returns a line for each row, and the separators that the lines may have."""
    if all(len(row) <= 1 for row in sheet.rows):  # CSV that was opened without being split.
        return "\n".join("".join(row) for row in sheet.rows), _SEPARATORS
    text = io.StringIO()
    csv.writer(text, delimiter=_BETWEEN_CELLS, lineterminator="\n").writerows(sheet.rows)
    return text.getvalue(), _BETWEEN_CELLS


@dataclasses.dataclass(frozen=True)
class _Wanted:
    """Tells the header from a title above it, and from the data below it."""

    path: Path
    required: Sequence[str]
    known: Mapping[str, str]
    role_of: Callable[[str], str | None] | None

    def roles(self, cells: Sequence[str]) -> set[str]:
        if self.role_of is None:
            return set(_column_names(cells, self.known)) & set(self.known.values())
        return {self.role_of(cell) or "" for cell in cells if not _DATA.fullmatch(cell)} - {""}

    def lacking(self, roles: Collection[str]) -> list[str]:
        return [name for name in self.required if not any(n in roles for n in name.split("|"))]

    def find(self, lines: Sequence[str], separators: str) -> tuple[int, str] | None:
        """Returns the header's line and separator. One known word alone may be a title or data."""
        widest, doubtful = dict.fromkeys(separators, 1), None
        for (number, line), separator in itertools.product(enumerate(lines), separators):
            cells = [cell.strip() for cell in _header_cells(line, separator) if cell.strip()]
            has_data, roles = any(map(_DATA.fullmatch, cells)), self.roles(cells)
            if not self.lacking(roles):
                # Features may have numbers for names.
                is_ours = any(cell.lower().endswith("_seconds") for cell in cells)
                if is_ours or len(self.required) > 1 or len(roles) > 1 + has_data:
                    return number, separator
                is_first = widest[separator] < max(len(cells), 2)
                if is_first and not has_data and len(cells) > (doubtful[0] if doubtful else 0):
                    doubtful = len(cells), number, separator
            widest[separator] = max(widest[separator], len(cells))
        # A single word is the header only of a single column.
        if doubtful and (doubtful[0] > 1 or max(widest.values()) < 2):
            return doubtful[1:]
        return None

    def error(self, lines: Sequence[str], separators: str) -> InputError:
        """Quotes the line that is likeliest to be the header."""
        split = (_header_cells(line, s) for line in lines for s in separators.strip(" "))
        worded = [cells for cells in split if not any(map(_DATA.fullmatch, cells))] or [
            [*lines[:1]]
        ]
        header = max(worded, key=lambda cells: sum(map(bool, cells)))
        lacking = ", ".join(name.partition("|")[0] for name in self.lacking(self.roles(header)))
        needed = ", ".join(name.partition("|")[0] for name in self.required)
        remedy = ", or say which column is which with --config.data.columns=HEADER=MEANING"
        return _NoHeaderError(
            f"{self.path}: no column {lacking or needed} (found: {', '.join(header)[:200]}). "
            f"The header line must name {needed}{remedy * bool(self.role_of)}."
        )


def _parse(wanted: _Wanted, most_rows: int, text: str, separators: str) -> Table:
    if not text.strip():
        needed = ",".join(name.partition("|")[0] for name in wanted.required)
        raise InputError(f"{wanted.path}: the file is empty. It needs the header {needed}.")
    *top, _ = (text + "\n").split("\n", _MOST_TITLE_LINES)
    found = wanted.find(top, separators.strip(" "))
    # Spaces also part the words of a title, so they count only where nothing else parts cells.
    if not found and " " in separators:
        found = wanted.find([line * (not re.search(r"[\t;|]|\D,", line)) for line in top], " ")
    if not found:
        raise wanted.error(top, separators)
    number, separator = found
    header = _header_cells(top[number], separator)
    preamble = "".join(f"{line}\n" for line in top[:number])
    columns, titles = _column_names(header, wanted.known), tuple(map(str.strip, header))
    table = Table(wanted.path, columns, titles, [], [], separator, preamble)
    body = text[len(preamble) + len(top[number]) + 1 :]
    return _with_rows(table, body, header, number + 1, most_rows)


def text_table(rows: Sequence[Sequence[str]], sides: str, between: str = "  ") -> str:
    """Aligns each column to the side, "l" or "r", that `sides` gives it. Empty columns vanish."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        between.join(
            cell.ljust(width) if side == "l" else cell.rjust(width)
            for cell, width, side in zip(row, widths, sides, strict=False)
            if width
        ).rstrip()
        for row in rows
    )


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str = ","
) -> None:
    """Writes the whole table or nothing, escaped as by `write_rows`."""
    with atomic.replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, itertools.chain([header], rows), delimiter)


def write_rows(file: TextIO, rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    """Writes CSV lines. A string that a spreadsheet would run gets a leading apostrophe.

    Pass numbers as numbers, since a string that starts with a minus sign is escaped.
    """
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
        for row in rows
    )


def _header_cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _column_names(header: Sequence[str], known: Mapping[str, str]) -> tuple[str, ...]:
    names = [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in header]
    own = set(names)
    proper = [known.get(name.replace("_", ""), name) for name in names]
    return tuple(name if other in own else other for name, other in zip(names, proper, strict=True))


def _with_rows(
    table: Table, body: str, header: Sequence[str], header_line: int, most_rows: int
) -> Table:
    reader = csv.reader(
        io.StringIO(body), delimiter=table.separator, skipinitialspace=True, strict=True
    )
    width = max(at for at, name in enumerate(table.columns) if name) + 1
    line = header_line + 1
    try:
        for row in reader:
            is_comment = len(row) == 1 < width and row[0].startswith(("#", "```"))
            if is_comment:
                table.comments.append(row[0])
            elif "".join(row).strip() and row != header:
                table.rows.append(tuple(row))  # The garbage collector soon stops visiting these.
                table.lines.append(line)
                if len(table) > most_rows:
                    raise InputError(
                        f"{table.path}: more rows than the limit of {most_rows:,}. "
                        "Is it the right file?"
                    )
                # A sheet's cells cannot have slipped, so there these are notes in the margin.
                may_slip = table.separator != _BETWEEN_CELLS
                if may_slip and len(row) > width and "".join(row[width:]).strip():
                    raise table.error(
                        -1,
                        f"{len(row)} cells under {width} column names. Write decimals with a "
                        f"point, and put quotes around text that holds {table.separator!r}.",
                    )
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{table.path}, line {line}: cannot be split into cells ({error}). "
            "Look for a stray quotation mark."
        ) from error
    return table
