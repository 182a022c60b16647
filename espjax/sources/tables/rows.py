"""A row of a seizure table, and the times that its cells can mean."""

import dataclasses
import functools
import re
from datetime import datetime, timedelta

from espjax.core.cohort import PlacedFile, Seizure
from espjax.core.marks import Mark
from espjax.eeg import clocks
from espjax.errors import InputError
from espjax.files.conventions import zone_named
from espjax.files.tables import Table
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import (
    DAY,
    parse_clock,
    parse_moment,
    split_moment,
    split_zone,
    time_of_day,
)
from espjax.sources.marks.meaning import Meaning, meaning_of

SHORTEST_SEIZURE = 0.05
MNE, EDFBROWSER, RUN, INSPECT = "MNE", "EDFbrowser", "a run", "inspect"

IF_MILLISECONDS = (
    "Correct the row. If the times are in milliseconds, say so in their headers, as in onset_ms."
)

_LATEST_ONSET = 1e11
_LONGEST_SEIZURE = 7 * DAY


@dataclasses.dataclass(frozen=True)
class Form:
    """What holds for all rows of a table.

    Attributes:
        writer: The program whose header it has, if that says how its times count.
        clock: `stored`, `elapsed` or `unix`, if the header or the writer settles it.
        order: Of day and month, if the header states it.
        is_list: Each row is a seizure unless it says otherwise. If not, rows are annotations.
    """

    writer: str = ""
    clock: str = ""
    order: str = ""
    is_list: bool = True
    has_files: bool = False


@dataclasses.dataclass(frozen=True)
class Row:
    """One row, with its times still as text. A row without an onset only assigns a file."""

    table: Table
    index: int
    form: Form
    rounding: float  # By how much an end and a duration may differ, as the duration's unit rounds.
    subject: str
    session: str
    file: str
    date: str
    onset: str
    end_date: str
    end: str
    duration: str
    zone: str
    label: str

    @property
    def is_seizure(self) -> bool:
        """Whether the row may be one, so that its times must be clear."""
        return bool(self.onset) and meaning_of(self.label) not in (Meaning.ROUTINE, Meaning.DENIED)

    def place(self, findings: Findings) -> str:
        return f"{findings.name(self.table.path)}, line {self.table.lines[self.index]}"

    def error(self, message: str) -> InputError:
        return self.table.error(self.index, message)

    def mark(self, times: Seizure, findings: Findings, file: str = "") -> Mark:
        text, origin = self.label or "seizure", self.place(findings)
        is_listed = self.form.is_list or not self.label or meaning_of(text) is Meaning.KIND
        return findings.mark(times.onset, times.end, text, origin, file=file, is_listed=is_listed)

    @functools.cached_property
    def is_dated(self) -> bool:
        """Whether the onset is a date and a time of day."""
        return bool(self._split(self.onset, self.date)[0])

    def readings(self) -> dict[str, datetime]:
        """Returns the onset of a dated row, for each order of day and month that is possible."""
        found = self._moments("onset", self.onset, self.date)
        stated = split_moment(self.date)[0].values()
        own = split_moment(self.onset)[0].values()
        if stated and own and not {*stated} & {*own}:
            raise self.error(f"the date is {self.date!r}, and the onset has another. Correct one.")
        return found

    def one_moment(self, shown: datetime, after: datetime | None = None) -> datetime:
        """Returns when a clock showed this, if it did so exactly once."""
        moments = clocks.showings(shown, zone_named(self.zone))
        if after is not None:  # An end is the first such time after its onset.
            moments = [m for m in moments if clocks.between(after, m) >= 0][:1] or moments[:1]
        if len(moments) != 1:
            how = "twice, as they went back" if moments else "never, as they went forward"
            raise self.error(
                f"clocks showed {shown} {how}. Add its offset from UTC, as in {shown}+01:00, or "
                "give the file and the seconds from its start."
            )
        return moments[0]

    def dated_length(self, order: str, onset: datetime) -> float:
        """Returns the seconds from this onset to the end."""
        if not self.end:
            return self._length(None)
        if self._split(self.end, self.end_date)[0]:
            if (end := self._moments("end", self.end, self.end_date).get(order)) is None:
                raise self.error("day and month are in another order in the end. Correct it.")
        else:
            shown = self.readings()[order]
            if (zone := split_zone(self.end)[1]) and onset.tzinfo:
                shown = onset.astimezone(zone)
            end = shown + timedelta(seconds=self._until(time_of_day(shown)))
        if end.tzinfo is None and self.readings()[order].tzinfo:
            end = end.replace(tzinfo=onset.tzinfo)
        return self._length(clocks.between(onset, self.one_moment(end, onset)))

    @property
    def is_clock(self) -> bool:
        return shows_clock(self.onset)

    def counted(self) -> Seizure:
        """Returns the times of a row that counts seconds."""
        if split_moment(self.onset)[0]:
            raise self.error(f"the onset {self.onset!r} has no time of day. Add one, as in 14:05.")
        onset = self._number("onset", self.onset)
        end = self._number("end", self.end) if self.end else None
        length = self._length(None if end is None else end - onset)
        return self.checked(onset, onset + length if end is None else end)

    def by_the_clock(self, file: PlacedFile | None) -> tuple[Seizure, datetime | None]:
        """Reads `14:05:09` as a time of day or as time into the file, whichever can be.

        Returns:
            The seconds from the file's start, and the moment if it is a time of day.
        """
        shown = self._clock("onset", self.onset)
        onsets: dict[float, datetime | None] = {}
        is_day = self.form.writer == EDFBROWSER or bool(re.search("(?i)[ap]", self.onset))
        if file and self.form.clock == "elapsed" and not self.form.writer and not is_day:
            onsets = {shown: None} if self.onset.count(":") == 2 else {}
        elif file and file.stated and (is_day or self.onset.count(":") != 1):
            length, began = file.end - file.start, clocks.wall(file.stated)
            onsets = {shown: None} if shown <= length and not is_day else {}
            for day in range(min(int(length // DAY), 2) + 2):
                moment = began + timedelta(seconds=shown % DAY - time_of_day(began) + day * DAY)
                if self.form.writer == EDFBROWSER:  # It counts on from the header's time.
                    onsets[(moment - began).total_seconds()] = None
                    continue
                for one in clocks.showings(moment, zone_named(self.zone)):
                    onsets[clocks.between(file.stated, one)] = one
            onsets = {at: one for at, one in onsets.items() if -1 < at <= length}
        if len(onsets) != 1:
            raise self.error(
                f"onset {self.onset!r} does not name exactly one moment of a file. Give the file "
                "and the seconds from its start, or a date and time such as 2024-03-01 14:05:09."
            )
        ((onset, found),) = onsets.items()
        length = self._length(self._until(shown) if self.end else None)
        return self.checked(onset, onset + length), found

    def checked(self, onset: float, end: float) -> Seizure:
        if abs(onset) > _LATEST_ONSET:
            raise self.error(f"the onset is {onset:g} s. {IF_MILLISECONDS}")
        if end < onset:
            raise self.error(
                "the seizure ends before it starts. Correct its times, or if that column holds "
                "its length, call the column duration."
            )
        if self.form.writer == RUN or not self.is_seizure:
            return Seizure(onset, end)
        if end - onset > _LONGEST_SEIZURE:
            raise self.error(
                f"the seizure ends more than a week after it starts. {IF_MILLISECONDS}"
            )
        if 0 < end - onset < SHORTEST_SEIZURE and self.form.is_list:
            raise self.error(
                f"the seizure lasts {end - onset:.2g} s. If these numbers are a spreadsheet's "
                "dates, format them like 2024-03-01 14:05:09 and save the table again."
            )
        return Seizure(onset, end)

    def _split(self, text: str, day: str) -> tuple[dict, str]:
        dates, rest = split_moment(text)
        if dates and rest:
            return dates, rest
        if not (day and shows_clock(text)) or dates:
            return {}, ""
        if not (dates := split_moment(day)[0]):
            raise self.error(f"date is {day[:40]!r}. Write it like 2024-03-01.")
        return dates, text

    def _moments(self, column: str, text: str, day: str) -> dict[str, datetime]:
        dates, rest = self._split(text, day)
        self._clock(column, split_zone(rest)[0])
        found = {order: parse_moment(f"{one} {rest}").get(order) for order, one in dates.items()}
        if not all(found.values()):
            raise self.error(f"{column} is {text[:60]!r}. Check its year.")
        return {order: moment for order, moment in found.items() if moment}

    def _clock(self, column: str, text: str) -> float:
        if (seconds := parse_clock(text) if shows_clock(text) else None) is None:
            raise self.error(
                f"{column} has {text[:40]!r} for a time of day. Write it like 14:05:09. "
                "A zone needs a date, as in 2024-03-01 14:05:09+01:00."
            )
        return seconds

    def _until(self, onset: float) -> float:
        """Returns the seconds from one time of day to the end, which may be past midnight."""
        return (self._clock("end", split_zone(self.end)[0]) - onset + DAY / 2) % DAY - DAY / 2

    def _length(self, by_end: float | None) -> float:
        """Returns the length that the end gives, if any, which a duration must agree with."""
        if not self.duration:
            return by_end or 0.0
        if self.duration.count(":") == 1 and by_end is None:
            raise self.error(
                f"the duration {self.duration[:40]!r} may be hours and minutes, or minutes and "
                "seconds. Write it like 00:01:30, or call the column `duration (mm:ss)`."
            )
        if self.duration.count(":") == 1:
            return by_end or 0.0
        read = self._clock if ":" in self.duration else self._number
        stated = read("duration", self.duration)
        # Times that are given to the minute say little about a length.
        rounding = max(self.rounding, 60.0 * (self.end.count(":") == 1))
        if by_end is not None and by_end >= 0 and abs(by_end - stated) > rounding + 1e-3:
            raise self.error(
                f"by its end the seizure lasts {by_end:g} s, and by its duration {stated:g} s. "
                "Correct one, or put the duration's unit in its header, as in duration_min."
            )
        return stated if by_end is None else by_end

    def _number(self, column: str, text: str) -> float:
        return self.table.number(self.index, column, text)


def shows_clock(text: str) -> bool:
    return ":" in text or bool(
        re.fullmatch(r"(?i)\d\d?\.\d\d\.\d\d|\d\d?(\.\d\d)? ?[ap]\.?m\.?", text)
    )
