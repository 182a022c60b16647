"""Headers of `key=value` lines in `[sections]`, as BrainVision, Persyst and EPILEPSIAE write."""

import collections
import math
from pathlib import Path

from espjax.eeg.channels import MOST_CHANNELS
from espjax.eeg.file import check_annotation_count
from espjax.eeg.formats.common.stretches import damaged
from espjax.errors import InputError
from espjax.files.text import read_text

_MOST_MEGABYTES = 64


class TextHeader:
    """Sections and keys are asked for in lower case; the section before the first is `""`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines: dict[str, list[str]] = collections.defaultdict(list)
        text, section = read_text(path, _MOST_MEGABYTES, warn=False), ""
        check_annotation_count(path, text.count("\n") - 4 * MOST_CHANNELS)
        for line in map(str.strip, text.split("\n")):
            if line.startswith("[") and line.endswith("]"):
                section = line[1:-1].strip().lower()
            elif line and not line.startswith(";"):
                self._lines[section].append(line)

    def lines(self, section: str) -> list[str]:
        return self._lines.get(section, [])

    def pairs(self, section: str) -> list[tuple[str, str]]:
        split = (line.partition("=") for line in self.lines(section))
        return [(key.strip(), value.strip()) for key, mark, value in split if mark]

    def text(self, section: str, key: str) -> str:
        return next((value for name, value in self.pairs(section) if name.lower() == key), "")

    def number(self, section: str, key: str, default: float | None = None) -> float:
        text = self.text(section, key)
        return default if default is not None and not text else self.parse(text, key)

    def parse(self, text: str, what: str) -> float:
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if not abs(number) < 1e15:
            raise damaged(self.path, f"it gives {repr(text[:40]) if text else 'nothing'} as {what}")
        return number

    def channel_count(self, section: str, key: str) -> int:
        count = self.number(section, key)
        if not (count.is_integer() and 0 < count <= MOST_CHANNELS):
            raise InputError(
                f"{self.path}: has {count:g} channels, and espjax reads 1 to {MOST_CHANNELS:,}. "
                "Export the channels that you need."
            )
        return int(count)
