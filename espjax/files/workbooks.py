"""Reads the cells of an Excel workbook as text that cannot be misread."""

import dataclasses
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from espjax.errors import InputError
from espjax.files.text import may_be_grouped, unreadable

MOST_MEGABYTES = 64
MOST_CELLS = 5_000_000
_MOST_SHEETS, _LAST_ROW = 1000, 1 << 20
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_HIGH_ROW = re.compile(rb'row [^<>]{0,200}?\br="([0-9]{7,}|[0-9.]+[eE][0-9]+)"')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})"')
_NOT_COMPUTED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A sheet's rows from the first on, each without the empty cells at its end.

    Attributes:
        struck: The numbers, from 1, of the rows that hold text which is struck through.
    """

    name: str
    is_hidden: bool
    rows: list[list[str]]
    struck: set[int]


def is_workbook(path: Path) -> bool:
    """Goes by content, since names lie. A pipe is never one, and is left unread."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError as error:
        raise unreadable(path, error) from error


def read_sheets(path: Path) -> list[Sheet]:
    """Returns the sheets that hold anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return [sheet for sheet in _sheets(path) if any(sheet.rows)]
    except InputError:
        raise
    # zipfile and openpyxl raise errors of many kinds on a damaged file.
    except Exception as error:
        raise InputError(
            f"{path}: a zip archive that cannot be read as an Excel workbook "
            f"({str(error)[:200] or type(error).__name__}). Save it again, as .xlsx or CSV."
        ) from error


def _sheets(path: Path) -> Iterator[Sheet]:
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        # zipfile never inflates a member past the size that it states.
        if sum(member.file_size for member in archive.infolist()) > MOST_MEGABYTES << 20:
            raise _too_large(path, f"{MOST_MEGABYTES} MB when unpacked")
        index = archive.read("xl/workbook.xml")
        if len(re.findall(rb"<(?:\w+:)?sheet\s", index)) > _MOST_SHEETS:
            raise _too_large(path, f"{_MOST_SHEETS} sheets")
        import openpyxl

        options = {"read_only": True, "keep_links": False}
        cells_left, bytes_left, formulas = MOST_CELLS, MOST_MEGABYTES << 20, None
        for sheet in openpyxl.load_workbook(file, data_only=True, **options).worksheets:
            xml = archive.read(sheet._worksheet_path)
            if (bytes_left := bytes_left - len(xml)) < 0:  # Sheets can share one member.
                raise _too_large(path, f"{MOST_MEGABYTES} MB when unpacked")
            # openpyxl would count its way up to the row.
            if any(float(number) > _LAST_ROW for number in _HIGH_ROW.findall(xml)):
                raise _too_large(path, f"{_LAST_ROW:,} rows")
            rows, struck = [], set()
            for number, cells in enumerate(_rows(sheet), 1):
                rows.append([_text(cell) for cell in cells])
                # Many cells can share one long text, so length counts too.
                cells_left -= 1 + len(cells) + sum(map(len, rows[-1])) // 32
                if cells_left < 0:
                    raise _too_large(path, f"{MOST_CELLS:,} cells")
                if any(cell.value is not None and cell.font.strike for cell in cells):
                    struck.add(number)
            if _FORMULA.search(xml):
                formulas = formulas or openpyxl.load_workbook(file, **options)
                _check_computed(path, sheet, formulas, bool(_NOT_COMPUTED.search(index)))
            cells_left = _fill_merged(path, rows, xml, cells_left)
            for row in rows:
                while row and not row[-1]:
                    row.pop()
            yield Sheet(sheet.title, sheet.sheet_state != "visible", rows, struck)


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(f"{path}: larger than the limit of {limit}. Save the table alone, as CSV.")


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some writers misstate them, and the rows beyond would be lost.
    return sheet.iter_rows()


def _check_computed(path: Path, sheet: Any, formulas: Any, zeros_stand_in: bool) -> None:
    """Programs that write formulas leave their results empty, or 0, for Excel to compute."""
    for values, written in zip(_rows(sheet), _rows(formulas[sheet.title]), strict=True):
        for cell, source in zip(values, written, strict=True):
            is_empty = cell.value is None and cell.data_type != "str"
            if source.data_type == "f" and (is_empty or (zeros_stand_in and _is_zero(cell.value))):
                raise InputError(
                    f"{path}: the formula in cell {cell.coordinate} of {sheet.title!r} has not "
                    "been computed. Open the workbook in a spreadsheet program and save it again."
                )


def _is_zero(value: object) -> bool:
    return value in (0, time(), timedelta())


def _fill_merged(path: Path, rows: list[list[str]], xml: bytes, cells_left: int) -> int:
    """Repeats a cell that is merged downwards, such as a subject beside their seizures."""
    from openpyxl.utils import column_index_from_string

    for letters, first, last in _MERGED.findall(xml):
        at, merged = (
            column_index_from_string(letters.decode()) - 1,
            rows[int(first) - 1 : int(last)],
        )
        if (cells_left := cells_left - len(merged) * (at + 1)) < 0:
            raise _too_large(path, f"{MOST_CELLS:,} cells")
        if merged and at < len(merged[0]):
            for row in filter(any, merged[1:]):
                row += [""] * (at + 1 - len(row))
                row[at] = merged[0][at]
    return cells_left


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if float(value).is_integer() and abs(value) < 1e15:
            is_padded = set(cell.number_format) == {"0"}  # As in subject 007.
            return f"{int(value):0{len(cell.number_format[:20]) if is_padded else 1}d}"
        # A further decimal keeps 1.234 from being taken for a thousand.
        return repr(value) + "0" * may_be_grouped(repr(value))
    if isinstance(value, datetime | time | timedelta):
        return _moment(value, re.sub(r'"[^"]*"|\[[^\]hms][^\]]*\]', "", cell.number_format.lower()))
    return " ".join(str(value).splitlines()).replace("\ufeff", "").replace("\u200b", "").strip()


def _moment(value: datetime | time | timedelta, shown: str) -> str:
    if isinstance(value, datetime):
        if "d" in shown or "y" in shown or value.year > 1904:
            is_date = value.time() == time() and "h" not in shown
            return value.date().isoformat() if is_date else value.isoformat(" ")
        # A time past 24 h is stored as a day just after the workbook's epoch.
        value -= datetime(1904, 1, 1) if value.year == 1904 else datetime(1899, 12, 31)
    elif isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    minutes, milliseconds = divmod(round(abs(value.total_seconds()) * 1000), 60_000)
    text = f"{'-' * (value < timedelta())}{minutes // 60:02d}:{minutes % 60:02d}"
    # Whoever typed 12:30 may have meant minutes and seconds, so it stays as they typed it.
    if milliseconds or "s" in shown:
        text += f":{milliseconds / 1000:06.3f}".removesuffix(".000")
    return text
