"""A lab's `seizures.csv`: each row's subject, file and times."""

import dataclasses
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

from espjax.core.cohort import Seizure
from espjax.core.marks import Mark
from espjax.eeg.file import EegFile
from espjax.errors import InputError
from espjax.files.tables import MISSING, MOST_SEIZURE_ROWS, Table, read_table
from espjax.sources.common.event_tables import labels_of
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import DAY, parse_clock, split_moment, time_of_day
from espjax.sources.marks.meaning import Meaning, meaning_of

_UNITS = ("", "_seconds", "_s", "_sec", "_secs", "_time", "time", "_datetime", "_time_s")
_STEMS = {
    "onset": ("onset", "start", "begin", "seizure_onset", "seizure_start"),
    "end": ("end", "offset", "stop", "seizure_end", "seizure_offset"),
    "duration": ("duration", "seizure_duration"),
}
_ALIASES = {
    **{stem + unit: name for name, stems in _STEMS.items() for stem in stems for unit in _UNITS},
    **dict.fromkeys(("time", "datetime", "date_time"), "onset"),
    **dict.fromkeys(("onset_date", "start_date", "day"), "date"),
    **dict.fromkeys(("subject_id", "patient", "patient_id", "participant_id"), "subject"),
    **dict.fromkeys(("filename", "file_name", "recording", "edf", "edf_file", "path"), "file"),
    **dict.fromkeys(("type", "event", "event_type", "eventtype", "trial_type"), "label"),
}
_NAMES = ("seizures.csv", "seizures.tsv", "seizures.txt", "seizures.xlsx")
_LATEST_ONSET = 1e11
_LONGEST_SEIZURE = 7 * DAY
SHORTEST_SEIZURE = 0.05


@dataclasses.dataclass(frozen=True)
class Row:
    """One row, with its times still as text. A row without an onset only assigns a file."""

    table: Table
    index: int
    subject: str
    file: str
    date: str
    onset: str
    end: str
    duration: str
    label: str

    @property
    def is_seizure(self) -> bool:
        """Whether the row may be one, so that its times must be clear."""
        return bool(self.onset) and meaning_of(self.label) not in (Meaning.ROUTINE, Meaning.DENIED)

    def place(self, findings: Findings) -> str:
        return f"{findings.name(self.table.path)}, line {self.table.lines[self.index]}"

    def mark(self, times: Seizure, findings: Findings, file: str = "") -> Mark:
        text, origin = self.label or "seizure", self.place(findings)
        return findings.mark(times.onset, times.end, text, origin, file=file, is_listed=True)

    @property
    def is_dated(self) -> bool:
        """Whether the onset is a date and a time of day."""
        return bool(self._split(self.onset)[0])

    def readings(self) -> dict[str, datetime]:
        """Returns the onset of a dated row, for each order of day and month that is possible."""
        return self._moments("onset", self.onset)

    def dated_seizure(self, order: str, zero: datetime) -> Seizure:
        """Returns the seizure in seconds after `zero`."""
        onset = self.readings()[order]
        length = self._length()
        if self.end and split_moment(self.end)[0] and self._split(self.end, own_date=True)[1]:
            length = (
                self._moments("end", self.end).get(order, datetime.min) - onset
            ).total_seconds()
        elif self.end:
            length = self._until(time_of_day(onset))
        seconds = (onset - zero).total_seconds()
        return self._checked(seconds, seconds + length)

    def timed_seizure(self, file: EegFile | None) -> Seizure:
        """Returns the seizure in seconds from the start of the file, or of the subject's clock."""
        if not _is_clock(self.onset):
            onset = self._number("onset", self.onset)
            end = self._number("end", self.end) if self.end else onset + self._length()
            return self._checked(onset, end)
        elapsed = self._clock("onset", self.onset)
        onsets = set()
        if file and file.start and self.onset.count(":") != 1:
            since_start = (elapsed - time_of_day(file.start)) % DAY
            onsets = {at for at in (elapsed, since_start, since_start + DAY) if at <= file.span}
        if len(onsets) != 1:
            raise self.table.error(
                self.index,
                f"onset {self.onset!r} does not name exactly one moment of a file. Give the file "
                "and the seconds from its start, or a date and time such as 2024-03-01 14:05:09.",
            )
        onset = onsets.pop()
        return self._checked(onset, onset + (self._until(elapsed) if self.end else self._length()))

    def _split(self, text: str, own_date: bool = False) -> tuple[dict, str]:
        dates, rest = split_moment(text)
        if dates and rest:
            return dates, rest
        if own_date or not (self.date and _is_clock(text)):
            return {}, ""
        if not (dates := split_moment(self.date)[0]):
            raise self.table.error(self.index, f"date is {self.date!r}. Write it like 2024-03-01.")
        return dates, text

    def _moments(self, column: str, text: str) -> dict[str, datetime]:
        dates, clock = self._split(text)
        since_midnight = timedelta(seconds=self._clock(column, clock))
        if not all(1000 < day.year < 9000 for day in dates.values()):
            raise self.table.error(self.index, f"{column} is {text!r}. Check its year.")
        return {
            order: datetime(day.year, day.month, day.day) + since_midnight
            for order, day in dates.items()
        }

    def _clock(self, column: str, text: str) -> float:
        if (seconds := parse_clock(text) if _is_clock(text) else None) is None:
            raise self.table.error(
                self.index,
                f"{column} has {text[:40]!r} for a time of day. Write it like 14:05:09, "
                "on the recorder's clock and without a time zone.",
            )
        return seconds

    def _until(self, onset: float) -> float:
        """Returns the seconds from one time of day to the end, which may be past midnight."""
        return (self._clock("end", self.end) - onset + DAY / 2) % DAY - DAY / 2

    def _length(self) -> float:
        if self.duration.count(":") == 2:
            return self._clock("duration", self.duration)
        return self._number("duration", self.duration) if self.duration else 0.0

    def _number(self, column: str, text: str) -> float:
        return self.table.number(self.index, column, re.sub(r"(?<=\d) ?s(?:ec)?$", "", text))

    def _checked(self, onset: float, end: float) -> Seizure:
        if abs(onset) > _LATEST_ONSET:
            raise self.table.error(self.index, f"the onset is {onset:g} s. Correct it.")
        if not 0 <= end - onset <= _LONGEST_SEIZURE:
            fault = "before it starts" if end < onset else "more than a week after it starts"
            raise self.table.error(self.index, f"the seizure ends {fault}. Correct its times.")
        if 0 < end - onset < SHORTEST_SEIZURE:
            raise self.table.error(
                self.index,
                f"the seizure lasts {end - onset:.2g} s. If these numbers are a spreadsheet's "
                "dates, format them like 2024-03-01 14:05:09 and save the table again.",
            )
        return Seizure(onset, end)


def table_in(folder: Path) -> Path | None:
    return next((folder / name for name in _NAMES if (folder / name).is_file()), None)


def is_corrections(path: Path) -> bool:
    """Tells whether this table is, or began as, one that `inspect` wrote."""
    try:
        read_table(path, ["onset", "file", "origin"], _ALIASES, MOST_SEIZURE_ROWS)
    except InputError as error:
        if ", line " in str(error).removeprefix(str(path)):  # The header was found.
            raise
        return False
    return True


def read_rows(path: Path) -> list[Row]:
    table = read_table(path, ["onset"], _ALIASES, MOST_SEIZURE_ROWS)

    def cells(column: str) -> Sequence[str]:
        if column == "label":
            return labels_of(table)
        texts = table.texts(column) if column in table else [""] * len(table)
        is_name = column in ("subject", "file")
        return [text if is_name or text.lower() not in MISSING else "" for text in texts]

    columns = [cells(field.name) for field in dataclasses.fields(Row)[2:]]
    return [Row(table, index, *texts) for index, texts in enumerate(zip(*columns, strict=True))]


def _is_clock(text: str) -> bool:
    return ":" in text or bool(re.fullmatch(r"\d\d?\.\d\d\.\d\d", text))
