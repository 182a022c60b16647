"""Reads text and numbers however an editor or a spreadsheet saved them."""

import codecs
import logging
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from espjax.errors import InputError
from espjax.files import conventions

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an .xls or .doc file, or a workbook with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text",
}

_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*([.,]\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_LONGEST = 64
_WINDOWS = {n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(0x80, 0xA0)}
_FROM_WINDOWS = {ord(letter): n for n, letter in _WINDOWS.items()}


def unreadable(path: Path, error: OSError) -> InputError:
    """Returns the error to raise when the system will not give us a file."""
    return InputError(f"{path}: {error.strerror or error}. Check the path and its permissions.")


def read_text(path: Path, most_megabytes: int = 16, *, warn: bool = True) -> str:
    """Returns the file's text, with every line ended by a plain newline.

    Args:
        warn: Whether to say so if the encoding had to be guessed.
    """
    try:
        too_large = (size := path.stat().st_size if path.is_file() else 0) > most_megabytes << 20
        with path.open("rb") as file:
            # A pipe states no size, so the limit holds for what is read as well.
            raw = b"" if too_large else file.read(size or (most_megabytes << 20) + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if too_large or len(raw) > most_megabytes << 20:
        raise InputError(
            f"{path}: larger than the limit of {most_megabytes} MB. Is it the right file?"
        )
    text = _decode(raw, path, warn).replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes, path: Path, warn: bool) -> str:
    for magic, kind in _NOT_TEXT.items():
        if raw.startswith(magic):
            raise InputError(f"{path}: this is {kind}. Save it as plain text or CSV, in UTF-8.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 4 * raw[:400].count(0) > len(raw[:400]):
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: damaged {encoding} text at byte {error.start}. Save it again, in UTF-8."
            ) from error
        text = decoded(raw)
        if warn and "\0" not in text and not conventions.current().encoding:
            logging.getLogger("espjax").warning(
                "%s is not UTF-8, so it is read as Windows-1252. If names come out wrong, "
                "save it as UTF-8, or name its encoding with --config.data.encoding.",
                path,
            )
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as plain text or CSV, in UTF-8.")
    return text


def decoded(raw: bytes) -> str:
    """Reads UTF-8, or else `data.encoding`, or else Windows-1252 in a way that can be undone."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        if encoding := conventions.current().encoding:
            return raw.decode(encoding, errors="replace")
        return raw.decode("latin-1").translate(_WINDOWS)


def reread(text: str, encoding: str) -> str | None:
    """Returns what a text says if it was in `encoding`, and was taken for a Western one."""
    try:
        return text.translate(_FROM_WINDOWS).encode("latin-1").decode(encoding)
    except UnicodeError:
        return None


def may_be_grouped(text: str) -> bool:
    """Tells whether the text is like `1,234`: a thousand and more, or one and a bit."""
    return _EITHER.fullmatch(_plain(text)) is not None


def decimal_marks(texts: Iterable[str]) -> str:
    """Returns which of `.` and `,` these texts show beyond doubt to mark decimals."""
    shown = set()
    for text in (_plain(text) for text in texts if "." in text or "," in text):
        if not may_be_grouped(text):
            if _PLAIN.fullmatch(text):
                shown |= {".", ","} & set(text)
            elif (grouped := _GROUPED.fullmatch(text)) and grouped[2]:
                shown.add(grouped[2][0])
    return "".join(sorted(shown))


def parse_number(text: str, marks: str) -> float:
    """Returns a finite number.

    Args:
        marks: What the rest of the file uses to mark decimals, if anything.

    Raises:
        ValueError: With the end of a sentence about the text, and the remedy.
    """
    cleaned = _plain(text)
    if (either := _EITHER.fullmatch(cleaned)) and either[1] not in marks:
        raise ValueError(
            f"is {text!r}, which may have decimals or a thousands separator. "
            f"Write {cleaned.replace(either[1], '')}, or add a decimal: {cleaned}0."
        )
    if not either and (grouped := _GROUPED.fullmatch(cleaned)):
        is_consistent = not (grouped[2] or "").startswith(grouped[1])
        cleaned = cleaned.replace(grouped[1], "") if is_consistent else ""
    if _PLAIN.fullmatch(cleaned) and math.isfinite(number := float(cleaned.replace(",", "."))):
        return number
    raise ValueError(f"is {repr(text[:40]) if text else 'empty'}. Give a number, such as 12.5.")


def _plain(text: str) -> str:
    """Undoes typography: wide digits, thin spaces and the minus sign."""
    short = text if len(text) <= _LONGEST else ""
    return unicodedata.normalize("NFKC", short).replace("\u2212", "-").strip()
