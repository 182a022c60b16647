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
# A spreadsheet would run these as formulas. The apostrophes keep the escape reversible.
_FORMULA = re.compile(r"'*[=+\-@\s]")


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows below a header.

    Attributes:
        columns: In lower case, with `_` between words, and with aliases resolved.
        lines: Each row's line in the file.
        preamble: The text above the header.
    """

    path: Path
    columns: tuple[str, ...]
    rows: list[tuple[str, ...]]
    lines: list[int]
    separator: str
    preamble: str

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def texts(self, column: str) -> list[str]:
        """Returns a column's cells, trimmed, and with the escape of `write_rows` undone."""
        if self.columns.count(column) != 1:
            amount = "more than one" if column in self else "no"
            raise InputError(f"{self.path}: {amount} column gives {column}. It needs exactly one.")
        at = self.columns.index(column)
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
) -> Table:
    """Reads the table whose header has the `required` columns, from text or an `.xlsx` file.

    The encoding and the separator are detected. Lines above the header, empty rows
    and repeats of the header are passed over.

    Args:
        aliases: Other names for a column, such as `{"patient": "subject"}`. One counts
            only where no column has the proper name.
    """
    aliases = aliases or {}
    known = {name: name for name in (*required, *aliases.values())} | dict(aliases)
    known = {name.replace("_", ""): proper for name, proper in known.items()}
    parse = functools.partial(_parse, path, required, known, most_rows)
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


def _parse(
    path: Path,
    required: Sequence[str],
    known: Mapping[str, str],
    most_rows: int,
    text: str,
    separators: str,
) -> Table:
    *top, _ = (text + "\n").split("\n", _MOST_TITLE_LINES)
    closest: tuple[str, ...] = ()
    for (number, line), separator in itertools.product(enumerate(top), separators):
        header = _header_cells(line, separator)
        columns = _column_names(header, known)
        if set(required) <= set(columns):
            preamble = "".join(f"{line}\n" for line in top[:number])
            table = Table(path, columns, [], [], separator, preamble)
            body = text[len(preamble) + len(line) + 1 :]
            return _with_rows(table, body, header, number + 1, most_rows)
        if len(set(required) & set(columns)) > len(set(required) & set(closest)):
            closest = columns
    if not text.strip():
        raise InputError(f"{path}: the file is empty. It needs the header {','.join(required)}.")
    lacking = ", ".join(name for name in required if name not in closest)
    found = ", ".join(closest) or next(iter(text.split(None, 1)))
    raise _NoHeaderError(
        f"{path}: no column {lacking} (found: {found[:200]}). "
        f"The header line must name {', '.join(required)}."
    )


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
            if "".join(row).strip() and row != header and not is_comment:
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
