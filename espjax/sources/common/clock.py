"""Lays a session's files, and the seizures and marks in them, out on one clock."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from espjax.core.cohort import PlacedFile, Recording, Seizure, Session
from espjax.core.marks import OWN_LIST, Mark
from espjax.eeg import clocks
from espjax.eeg.file import EegFile
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import natural_order
from espjax.sources.common.moments import DAY, time_of_day
from espjax.sources.common.overlaps import have_other_channels
from espjax.sources.common.starts import Slot, is_no_date, place
from espjax.sources.common.zones import question_zones, told_apart

_LONGEST_FILE = 366 * DAY


@dataclasses.dataclass(frozen=True)
class Entry:
    """A file that belongs to a session.

    Attributes:
        file: None if it is missing or unreadable. Its seizures count all the same.
        start: When it began, if that is known.
        seizures: Those that a corpus lists for it, in seconds from its start.
        listed_seconds: Its length according to the annotations.
        marks: Texts that may or may not be seizures, likewise, as `Findings` hands them out.
    """

    name: str
    file: EegFile | None
    start: datetime | None
    seizures: Sequence[Seizure] = ()
    listed_seconds: float = 0.0
    marks: Sequence[Mark] = ()

    @property
    def seconds(self) -> float:
        return self.file.span if self.file else self.listed_seconds

    @property
    def whole_seconds(self) -> float:
        """A seizure in the lost end of a cut file still happened."""
        return max(self.seconds + (self.file.lost_seconds if self.file else 0), self.listed_seconds)

    def placed(self, start: float = 0.0, stated: datetime | None = None) -> PlacedFile:
        pauses = self.file.pauses if self.file else clocks.Pauses()
        end = start + self.whole_seconds
        return PlacedFile(self.name, start, end, bool(self.file), stated, pauses)


def lay_out(
    session: str,
    entries: Iterable[Entry],
    findings: Findings,
    *,
    dates_hidden: bool = False,
    dates_shifted: bool = False,
) -> Session:
    """Returns the session whose clock reads 0 at its first recorded sample.

    Every second of every file is in one of its recordings, or is skipped by name.

    Args:
        dates_hidden: Only the times of day are true, and the names give the order.
        dates_shifted: The time between the files is true, but their dates are not.
    """
    by_name = sorted(entries, key=lambda entry: natural_order(entry.name))
    slots = [Slot.of(entry.name, entry.file, entry.start, entry.seconds) for entry in by_name]
    if has_dates := not (dates_hidden or dates_shifted):
        told_apart(slots, findings)
    clock_known = place(slots, findings, dates_hidden)
    if has_dates := has_dates and clock_known and not any(slot.is_undated for slot in slots):
        question_zones(slots, findings)
    stated = {slot.name: slot.when for slot in slots}
    placed = []
    for entry, slot in zip(by_name, slots, strict=True):
        if slot.start is not None:
            placed.append((entry, slot.start))
        elif entry.seizures:
            _as_marks(entry, entry.seizures, findings)
            findings.notice(
                "no time is known for this missing or unreadable file, so its seizures cannot "
                "keep interictal EEG away",
                entry.name,
            )
    placed.sort(key=lambda item: item[1])
    first, zero = next(((entry, start) for entry, start in placed if entry.file), (None, 0.0))
    if first is None:
        return Session(session, ())
    placed = [(entry, start - zero) for entry, start in placed]
    began, seizures, marks = stated[first.name], [], []
    for entry, start in placed:
        inside, outside = _within_file(entry, findings)
        seizures += [Seizure(start + seizure.onset, start + seizure.end) for seizure in inside]
        marks += [m.moved(start) for m in (*entry.marks, *_as_marks(entry, outside, findings))]
    return Session(
        session,
        tuple(_recordings(placed, findings)),
        merged(seizures),
        time_of_day(clocks.wall(first.start)) if clock_known and first.start else None,
        tuple(entry.placed(at, stated[entry.name]) for entry, at in placed),
        tuple(marks),
        start=clocks.session_start(began) if has_dates and began and _is_date(began) else None,
    )


def _is_date(moment: datetime) -> bool:
    return 1900 < moment.year < 2200 and not is_no_date(moment)


def joined(name: str, pieces: Sequence[tuple[Session, float]]) -> Session:
    """Returns one session from several that do not overlap, each given with its start."""
    return Session(
        name,
        tuple(
            dataclasses.replace(r, start=at + r.start) for own, at in pieces for r in own.recordings
        ),
        merged(Seizure(at + s.onset, at + s.end) for own, at in pieces for s in own.seizures),
        files=tuple(
            dataclasses.replace(file, start=at + file.start, end=at + file.end)
            for own, at in pieces
            for file in own.files
        ),
        marks=tuple(mark.moved(at) for own, at in pieces for mark in own.marks),
    )


def merged(seizures: Iterable[Seizure]) -> tuple[Seizure, ...]:
    """Returns the seizures in order; one that is listed twice, or in two files, counts once."""
    kept: list[Seizure] = []
    for seizure in sorted(seizures):
        if kept and seizure.onset <= kept[-1].end:
            kept[-1] = Seizure(kept[-1].onset, max(kept[-1].end, seizure.end))
        else:
            kept.append(seizure)
    return tuple(kept)


def _recordings(placed: Sequence[tuple[Entry, float]], findings: Findings) -> Iterator[Recording]:
    """Where files overlap, `place` has found that they hold one recording. It is read once."""
    parts = [
        (start + offset, entry.name + f"#{number}" * (len(file.parts) > 1), signal, file)
        for entry, start in placed
        if (file := entry.file)
        for number, (offset, signal) in enumerate(file.parts, 1)
    ]
    covered_until, covering = 0.0, parts[0]
    for part in sorted(parts, key=lambda part: part[0]):
        start, name, signal, file = part
        if (overlap := covered_until - start) <= 1e-6:
            recording = Recording(name, signal, max(start, covered_until))
        elif have_other_channels(covering[3], file):
            findings.skip(
                name,
                f"{covering[1]} covers the same time with other channels. To use both, export "
                "them as one file; if they are of different people, give each person a folder",
            )
            continue
        elif rest := signal.after(overlap):
            cut = signal.duration - rest.duration
            findings.skip(f"{name}, first {cut:g} s", _same_as(covering[1]))
            recording = Recording(name, rest, start + cut)
        else:
            findings.skip(name, _same_as(covering[1]))
            continue
        yield recording
        covered_until, covering = recording.end, part


def _same_as(name: str) -> str:
    return f"{name} covers the same time with the same signal"


def _within_file(entry: Entry, findings: Findings) -> tuple[list[Seizure], list[Seizure]]:
    """Returns the seizures that begin in the file, clipped to it, and the others."""
    length = entry.whole_seconds if entry.file else _LONGEST_FILE
    inside, outside = [], []
    for seizure in entry.seizures:
        if seizure.onset > length or seizure.onset < -DAY or seizure.end < 0:
            outside.append(seizure)
            continue
        if seizure.end > length:
            findings.notice("a seizure ends after the file does, and is clipped to it", entry.name)
        inside.append(Seizure(seizure.onset, min(seizure.end, length)))
    return inside, outside


def _as_marks(entry: Entry, seizures: Iterable[Seizure], findings: Findings) -> list[Mark]:
    return [
        findings.mark(s.onset, s.end, "seizure", OWN_LIST, file=entry.name, is_listed=True)
        for s in seizures
    ]
