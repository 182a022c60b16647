"""Reads tables as people and spreadsheets save them, and writes CSV that is safe to open."""

import csv
import dataclasses
import functools
import io
import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
from jaxtyping import Float

from espjax.errors import InputError, printable
from espjax.files import atomic
from espjax.files.text import decimal_marks, may_be_grouped, parse_number, read_text

MISSING = frozenset({"", "n/a", "#n/a", "na", "nan", "null", "none", "-"})

_MOST_MEGABYTES = 512
_MOST_TITLE_LINES = 100
_SEPARATORS = ",\t;| "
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


def read_table(
    path: Path, required: Sequence[str], aliases: Mapping[str, str] | None = None
) -> Table:
    """Reads the table whose header has the `required` columns.

    The encoding and the separator are detected. Lines above the header, empty rows
    and repeats of the header are passed over.

    Args:
        aliases: Other names for a column, such as `{"patient": "subject"}`. One counts
            only where no column has the proper name.
    """
    text = read_text(path, _MOST_MEGABYTES)
    *top, _ = (text + "\n").split("\n", _MOST_TITLE_LINES)
    aliases = aliases or {}
    known = {name: name for name in (*required, *aliases.values())} | dict(aliases)
    known = {name.replace("_", ""): proper for name, proper in known.items()}
    closest: tuple[str, ...] = ()
    for (number, line), separator in itertools.product(enumerate(top), _SEPARATORS):
        header = _header_cells(line, separator)
        columns = _column_names(header, known)
        if set(required) <= set(columns):
            preamble = "".join(f"{line}\n" for line in top[:number])
            table = Table(path, columns, [], [], separator, preamble)
            return _with_rows(table, text[len(preamble) + len(line) + 1 :], header, number + 1)
        if len(set(required) & set(columns)) > len(set(required) & set(closest)):
            closest = columns
    if not text.strip():
        raise InputError(f"{path}: the file is empty. It needs the header {','.join(required)}.")
    lacking = ", ".join(name for name in required if name not in closest)
    found = ", ".join(closest) or next(iter(text.split(None, 1)))
    raise InputError(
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


def _with_rows(table: Table, body: str, header: Sequence[str], header_line: int) -> Table:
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
                if len(row) > width and "".join(row[width:]).strip():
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
