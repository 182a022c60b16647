"""Lays a session's files, and the seizures in them, out on one clock."""

import dataclasses
import filecmp
import itertools
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta

from espjax.core.cohort import Recording, Seizure, Session
from espjax.eeg.read import EegFile
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import natural_order
from espjax.sources.common.moments import DAY, time_of_day

# Headers give whole seconds, so files that touch can seem to overlap.
_ROUNDING = 2.0
_LONGEST_FILE = 366 * DAY
_HIDDEN_DATE = date(1985, 1, 1)
_CENTURY = timedelta(days=36525)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A file that belongs to a session.

    Attributes:
        file: None if it is missing or unreadable. Its seizures count all the same.
        start: When it began, if that is known.
        seizures: In seconds from its start.
        listed_seconds: Its length according to the annotations.
    """

    name: str
    file: EegFile | None
    start: datetime | None
    seizures: Sequence[Seizure] = ()
    listed_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        return self.file.span if self.file else self.listed_seconds


def lay_out(
    session: str, entries: Iterable[Entry], findings: Findings, *, dates_hidden: bool = False
) -> Session:
    """Returns the session whose clock reads 0 at its first recorded sample.

    Args:
        dates_hidden: Only the times of day are true, and the names give the order.
    """
    by_name = sorted(entries, key=lambda entry: natural_order(entry.name))
    placed, clock_known = _place(by_name, findings, dates_hidden)
    for entry in by_name:
        if entry.seizures and not any(entry.name == other.name for other, _ in placed):
            findings.notice(
                "no time is known for this missing or unreadable file, so its seizures cannot "
                "keep interictal EEG away",
                entry.name,
            )
    present = [(entry, start) for entry, start in placed if entry.file]
    if not present:
        return Session(session, ())
    first, zero = present[0]
    recordings: list[Recording] = []
    for entry, start in present:
        recordings += _recordings(
            entry, start - zero, recordings[-1].end if recordings else 0, findings
        )
    seizures = [
        Seizure(start - zero + seizure.onset, start - zero + seizure.end)
        for entry, start in placed
        for seizure in _within_file(entry, findings)
    ]
    since_midnight = time_of_day(first.start) if clock_known and first.start else None
    return Session(session, tuple(recordings), merged(seizures), since_midnight)


def merged(seizures: Iterable[Seizure]) -> tuple[Seizure, ...]:
    """Returns the seizures in order; one that is listed twice, or in two files, counts once."""
    kept: list[Seizure] = []
    for seizure in sorted(seizures):
        if kept and seizure.onset <= kept[-1].end:
            kept[-1] = Seizure(kept[-1].onset, max(kept[-1].end, seizure.end))
        else:
            kept.append(seizure)
    return tuple(kept)


def _place(
    entries: Sequence[Entry], findings: Findings, dates_hidden: bool
) -> tuple[list[tuple[Entry, float]], bool]:
    """Returns entries with their starts, in time order, and whether times of day are known."""
    present = [entry for entry in entries if entry.file]
    starts = {entry.start for entry in present}
    if None in starts or (len(starts) == 1 < len(present)):
        if len(present) > 1:
            findings.notice(
                "the files of this session all state the same start, or none, so the gaps between "
                "them are unknown. They are laid end to end, in name order",
                present[0].name,
            )
        ends = itertools.accumulate((entry.seconds for entry in present), initial=0.0)
        return list(zip(present, ends, strict=False)), False

    dated = [(entry, entry.start) for entry in entries if entry.start]
    if not present:
        return [(entry, 0.0) for entry, _ in dated], False
    # A year has two digits in a header, and 84 to 85 is read as 2084 to 1985.
    earliest = min(start for _, start in dated)
    since = [(entry, start - earliest) for entry, start in dated]
    stated = [(e, (s - _CENTURY * (s > 0.9 * _CENTURY)).total_seconds()) for e, s in since]
    in_time = sorted(stated, key=lambda item: item[1])
    overlap = any(a + e.seconds > b + _ROUNDING for (e, a), (_, b) in itertools.pairwise(in_time))
    days = {start.date() for _, start in dated}
    new_year = days == {date(earliest.year, 1, 1)}
    if len(dated) > 1 and (dates_hidden or days == {_HIDDEN_DATE} or (new_year and overlap)):
        findings.notice(
            "the dates of this session are anonymised, so gaps of whole days are unknown. "
            "Its files follow each other in name order, each at its time of day",
            present[0].name,
        )
        return list(_day_by_day(stated)), True
    return list(_by_header(in_time, findings)), True


def _day_by_day(stated: Sequence[tuple[Entry, float]]) -> Iterator[tuple[Entry, float]]:
    end = stated[0][1]
    for entry, start in stated:
        if start < end - _ROUNDING:
            start = end - _ROUNDING + (start - end + _ROUNDING) % DAY
        yield entry, max(start, end)
        end = max(start, end) + entry.seconds


def _by_header(
    stated: Sequence[tuple[Entry, float]], findings: Findings
) -> Iterator[tuple[Entry, float]]:
    """Keeps the stated starts, but moves a file on where its start cannot be true."""
    last: EegFile | None = None
    last_start = last_placed = end = float("-inf")
    for entry, start in stated:
        placed = start
        if entry.file and last:
            if start == last_start and filecmp.cmp(last.path, entry.file.path, shallow=False):
                placed = last_placed
            elif start == last_start:
                placed = end
                findings.notice(
                    "states the same start as another file, so the gap between them is unknown. "
                    "It is laid at the end of that file",
                    entry.name,
                )
            elif start >= last_start + last.span - _ROUNDING and (
                last_placed > last_start or end <= start + _ROUNDING
            ):
                placed = max(start, end)
        yield entry, placed
        if entry.file:
            last, last_start, last_placed = entry.file, start, placed
            end = max(end, placed + entry.seconds)


def _recordings(
    entry: Entry, start: float, covered_until: float, findings: Findings
) -> Iterator[Recording]:
    parts = entry.file.parts if entry.file else ()
    for number, (offset, signal) in enumerate(parts, 1):
        name = entry.name if len(parts) == 1 else f"{entry.name}#{number}"
        overlap = covered_until - start - offset
        if overlap <= 1e-6:
            yield Recording(name, signal, max(start + offset, covered_until))
        elif rest := signal.after(overlap):
            cut = signal.duration - rest.duration
            findings.skip(f"{name}, first {cut:g} s", "an earlier file covers the same time")
            yield Recording(name, rest, start + offset + cut)
        else:
            findings.skip(
                name,
                "another file covers the same time. If they are of different people, "
                "give each person a folder",
            )


def _within_file(entry: Entry, findings: Findings) -> Iterator[Seizure]:
    # A seizure in the lost end of a cut file still happened.
    length = entry.file.span + entry.file.lost_seconds if entry.file else _LONGEST_FILE
    length = max(length, entry.listed_seconds)
    for seizure in entry.seizures:
        if seizure.onset > length or seizure.onset < -DAY or seizure.end < 0:
            findings.skip(
                f"{entry.name}, seizure at {seizure.onset:g} s",
                f"outside the file, which is {length:g} s long. Check the annotation",
            )
            continue
        if seizure.end > length:
            findings.notice("a seizure ends after the file does, and is clipped to it", entry.name)
        yield Seizure(seizure.onset, min(seizure.end, length))
