"""Decides when each file of a session starts, also where the stated starts cannot be true."""

import bisect
import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from typing import Self

from espjax.eeg import clocks
from espjax.eeg.clocks import ROUNDING
from espjax.eeg.file import EegFile
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import DAY
from espjax.sources.common.overlaps import (
    aligned,
    have_other_channels,
    opening,
    overlap,
)

_HOUR = 3600.0
_CENTURY = timedelta(days=36525)
# What anonymisers write, and what a clock shows that was never set. 1899 may be cut to 99.
_NO_DATES = {
    *(date(year, 1, 1) for year in (1900, 1904, 1970, 1985)),
    *(date(1899, 12, day) for day in (30, 31)),
}
_RESET_DATES = {
    *_NO_DATES,
    date(1980, 1, 1),
    date(1999, 12, 30),
    date(2000, 1, 1),
    date(2001, 1, 1),
}
_FAR = 20 * DAY
_LONGEST_RESTART = 600.0
_MOST_RIVALS = 3


@dataclasses.dataclass(eq=False)
class Slot:
    """A file's place in time.

    Attributes:
        file: None if it is missing or unreadable.
        moment: The start that it states, as a wall time.
        when: The same as it is stated, with an offset if that is known.
        offset: By how many seconds `moment` is ahead of UTC, where that tells files apart.
        is_undated: Its date turned out to be false.
        stated: The start that it states, in seconds after the session's earliest.
        start: The start that it is given; None if there is none to give.
    """

    name: str
    file: EegFile | None
    moment: datetime | None
    seconds: float
    when: datetime | None = None
    offset: float | None = None
    is_undated: bool = False
    stated: float = 0.0
    start: float | None = None

    @classmethod
    def of(cls, name: str, file: EegFile | None, start: datetime | None, seconds: float) -> Self:
        return cls(name, file, start and clocks.wall(start), seconds, start)


def is_no_date(moment: datetime) -> bool:
    return moment.date() in _RESET_DATES


def place(slots: Sequence[Slot], findings: Findings, dates_hidden: bool) -> bool:
    """Gives the slots, which are in name order, their starts. Tells if times of day still hold.

    Files then overlap only where they hold the same signal, or other channels of one recording.
    """
    present = [slot for slot in slots if slot.file]
    moments = {(slot.moment, slot.offset) for slot in present if slot.moment}
    if not moments or (len(moments) == 1 < len(present)):
        if len(runs := _runs(present)) > 1:
            findings.notice(
                "the files of this session all state the same start, or none, so the gaps between "
                "them are unknown. They are laid end to end, in name order",
                present[0].name,
            )
        _follow(runs, None)
        return len(runs) == 1 and bool(moments)

    dated = [slot for slot in slots if slot.moment]
    _count_from_earliest(dated)
    if len(dated) > 1 and (dates_hidden or _share_a_false_date(dated)):
        findings.notice(
            "the dates of this session are anonymised, so gaps of whole days are unknown. "
            "Its files follow each other in name order, each at its time of day",
            present[0].name,
        )
        for slot in dated:
            slot.is_undated = True
        _day_by_day([slot for slot in slots if slot.moment or slot.file])
        return True
    guessed = _guess_unknown_starts(slots, findings)
    is_on_wall = all(slot.offset is None for slot in dated)
    if is_on_wall:
        _undo_summer_time([slot for slot in present if slot not in guessed], findings)
    _question_dates([slot for slot in present if slot not in guessed], findings)
    for slot in dated:
        slot.start = slot.stated
    in_time = sorted(present, key=lambda slot: slot.stated)
    if is_on_wall:
        _question_spring(in_time, findings)
    _follow(_runs(in_time), findings, guessed)
    moved = (abs((slot.start or 0.0) - slot.stated) for slot in present if slot not in guessed)
    return max(moved, default=0.0) <= _HOUR


def _count_from_earliest(dated: Sequence[Slot]) -> None:
    earliest = min(slot.moment for slot in dated if slot.moment)
    for slot in dated:
        since = (slot.moment or earliest) - earliest
        # A year has two digits in a header, and 84 to 85 is read as 2084 to 1985.
        slot.stated = (since - _CENTURY * (0.9 * _CENTURY < since < 1.1 * _CENTURY)).total_seconds()
        slot.stated -= slot.offset or 0.0


def _share_a_false_date(dated: Sequence[Slot]) -> bool:
    day, *others = {slot.moment.date() for slot in dated if slot.moment}
    if others:
        return False
    in_time = sorted((slot for slot in dated if slot.file), key=lambda slot: slot.stated)
    if day in _NO_DATES and not any(_is_twin(a, b) for a, b in itertools.pairwise(in_time)):
        return True
    # Files of one true day would be numbered in the order of their times.
    if day in _RESET_DATES and in_time != [slot for slot in dated if slot.file]:
        return not any(_is_twin(a, b) for a, b in itertools.pairwise(in_time))
    if not any(_clash(a, b) for a, b in itertools.pairwise(in_time)):
        return False
    # Any other date is false if the files, a day apart, leave less unrecorded than they record.
    pauses = (
        (b.stated - a.stated - a.seconds + ROUNDING) % DAY for a, b in itertools.pairwise(dated)
    )
    is_daily = sum(pauses) <= sum(slot.seconds for slot in dated) / 2
    one_day = sum(slot.seconds for slot in dated) <= DAY + _HOUR and _is_change_of_clock(dated[0])
    is_placeholder = day in _RESET_DATES or (day.month, day.day) == (1, 1)
    spread = in_time[-1].stated - in_time[0].stated
    return (is_daily and not one_day) or (is_placeholder and spread > _LONGEST_RESTART)


def _is_twin(first: Slot, second: Slot) -> bool:
    if not (first.file and second.file):
        return False
    return aligned(first.file, second.file, second.stated - first.stated) is not None


def _overlaps(first: Slot, second: Slot) -> bool:
    shift = second.stated - first.stated
    if not (first.file and second.file) or not -second.seconds < shift < first.seconds:
        return False
    return shift == 0 or overlap(first.file, second.file, shift) > ROUNDING


def _clash(first: Slot, second: Slot) -> bool:
    return _overlaps(first, second) and not _is_twin(first, second)


def _day_by_day(slots: Sequence[Slot]) -> None:
    end, last = next(slot.stated for slot in slots if slot.moment), None
    for slot in slots:
        start = slot.stated if slot.moment else end
        if last and last.start is not None and last.file and slot.file:
            shift = (slot.stated - last.stated) % DAY
            if (
                shift < last.seconds - ROUNDING
                and (true := aligned(last.file, slot.file, shift)) is not None
            ):
                slot.start = last.start + true
                end = max(end, slot.start + slot.seconds)
                last = max(last, slot, key=lambda one: (one.start or 0.0) + one.seconds)
                continue
        if start < end - ROUNDING:
            start = end - ROUNDING + (start - end + ROUNDING) % DAY
        slot.start = max(start, end)
        end, last = slot.start + slot.seconds, slot


def _guess_unknown_starts(slots: Sequence[Slot], findings: Findings) -> set[Slot]:
    """Puts a file without a date, or with that of a clock that was reset, beside its neighbour."""
    present = [slot for slot in slots if slot.file]
    true = [slot.stated for slot in present if slot.moment and not is_no_date(slot.moment)]
    low, high = min(true, default=-math.inf) - _FAR, max(true, default=math.inf) + _FAR
    unknown = {
        slot
        for slot in present
        if not slot.moment or (is_no_date(slot.moment) and not low <= slot.stated <= high)
    }
    leading = list(itertools.takewhile(unknown.__contains__, present))
    end = present[len(leading)].stated - sum(slot.seconds for slot in leading)
    for slot in present:
        if slot in unknown:
            slot.stated = end
            findings.notice(
                "states no start, or that of a clock that was not set, so its time is unknown. "
                "It is laid beside the file that is next to it by name",
                slot.name,
            )
        end = slot.stated + slot.seconds
    return unknown


def _is_change_of_clock(slot: Slot) -> bool:
    """Tells whether a file starts around a Sunday's small hours, in a month when clocks change."""
    if slot.moment is None or slot.moment.month not in (3, 4, 9, 10, 11):
        return False
    return slot.moment.weekday() == 6 or (slot.moment.weekday() == 0 and slot.moment.hour < 4)


def _undo_summer_time(by_name: Sequence[Slot], findings: Findings) -> None:
    """Where clocks went back, moves all later files on by the hour, so that their gaps hold."""
    steps = [b.stated - a.stated for a, b in itertools.pairwise(by_name)]
    # Short files of the repeated hour are in order only by name.
    names_tell = sum(step < 0 for step in steps) <= 1 and min(steps, default=0) > -_HOUR
    slots = by_name if names_tell else sorted(by_name, key=lambda slot: slot.stated)
    shift, changed = 0.0, -math.inf
    for last, slot in itertools.pairwise(slots):
        slot.stated += shift
        pause = slot.stated - last.stated - last.seconds
        if not _is_change_of_clock(slot) or slot.stated - changed < _FAR:
            continue
        if -ROUNDING <= pause + _HOUR <= _LONGEST_RESTART and not _is_twin(last, slot):
            shift, slot.stated, changed = shift + _HOUR, slot.stated + _HOUR, slot.stated
            findings.notice(
                "starts an hour before the previous file ends, on a day when clocks go back, and "
                "holds other signal. It and the later files are moved on by an hour",
                slot.name,
            )


def _question_spring(in_time: Sequence[Slot], findings: Findings) -> None:
    """Where clocks went forward there is a false gap, which nothing in the files can prove."""
    gaps = [
        (last, slot)
        for last, slot in itertools.pairwise(in_time)
        if -ROUNDING <= slot.stated - last.stated - last.seconds - _HOUR <= 60
    ]
    # Where there are several, files of an hour are missing.
    for last, slot in gaps if len(gaps) == 1 else ():
        if slot.moment and last.moment and _is_change_of_clock(slot):
            sunday = slot.moment.replace(hour=3) - timedelta(days=slot.moment.weekday() == 0)
            if last.moment <= sunday <= slot.moment + timedelta(hours=1):
                findings.notice(
                    "starts an hour after the previous file ends, on a day when clocks may have "
                    "gone forward. The gap is kept; if there was none, correct the later starts",
                    slot.name,
                )


def _question_dates(by_name: Sequence[Slot], findings: Findings) -> None:
    days = {slot.moment.date() for slot in by_name if slot.moment}
    for before, slot in itertools.pairwise(by_name if len(days) == 1 else ()):
        is_next = re.sub(r"\d+", "", before.name) == re.sub(r"\d+", "", slot.name)
        if is_next and slot.stated + slot.seconds <= before.stated + ROUNDING:
            findings.notice(
                "comes after another file by its number, and before it by its time on the same "
                "date. The time is believed; if the date is a placeholder, correct the headers",
                slot.name,
            )
    for before, slot, after in zip(by_name, by_name[1:], by_name[2:], strict=False):
        is_between = 0 < after.stated - before.stated <= before.seconds + slot.seconds + DAY
        is_far = is_between and abs(slot.stated - before.stated) > _FAR + before.seconds
        if is_far and len({re.sub(r"\d+", "", one.name) for one in (before, slot, after)}) == 1:
            findings.notice(
                "is dated weeks or more from the files before and after it by name, and is "
                "placed by that date. Check its header: day and month may be swapped",
                slot.name,
            )


def _runs(slots: Sequence[Slot]) -> list[list[Slot]]:
    """Groups the files that are cut from one signal. Each `start` counts from its run's first."""
    runs: list[list[Slot]] = []
    run_of: dict[Slot, list[Slot]] = {}
    # Only a few files are compared with each, so that the work grows with their number alone.
    recent: collections.deque[Slot] = collections.deque(maxlen=_MOST_RIVALS)
    longest: list[Slot] = []
    by_opening: dict[tuple[float, int | None], Slot] = {}
    counts = collections.Counter(slot.stated for slot in slots)
    for slot in slots:
        is_after_all = not longest or slot.stated >= longest[0].stated + longest[0].seconds
        rivals = [] if is_after_all else [*longest, *recent]
        if slot.file and counts[slot.stated] > _MOST_RIVALS and (key := opening(slot.file)):
            rivals.insert(0, by_opening.setdefault((slot.stated, key), slot))
        rivals = [r for r in dict.fromkeys(rivals) if r is not slot and _overlaps(r, slot)]
        twin, shift = next(_twins(slot, rivals), (None, 0.0))
        slot.start = (twin.start or 0.0) + shift if twin else 0.0
        run_of[slot] = run_of[twin] if twin else []
        if not twin:
            runs.append(run_of[slot])
        run_of[slot].append(slot)
        recent.appendleft(slot)
        longest = [max([*longest, slot], key=lambda one: one.stated + one.seconds)]
    return runs


def _twins(slot: Slot, rivals: Sequence[Slot]) -> Iterator[tuple[Slot, float]]:
    for rival in rivals:
        if not (rival.file and slot.file):
            continue
        shift = slot.stated - rival.stated
        if (true := aligned(rival.file, slot.file, shift)) is not None:
            yield rival, true
        elif abs(shift) + abs(slot.seconds - rival.seconds) < 1 and have_other_channels(
            rival.file, slot.file
        ):
            yield rival, 0.0


def _follow(
    runs: Sequence[Sequence[Slot]], findings: Findings | None, guessed: set[Slot] | None = None
) -> None:
    """Keeps each run at its stated start if that time is free, and else lays it at the end."""
    taken: list[tuple[float, float]] = []
    last: Slot | None = None
    for run in runs:
        first = run[0]
        parts = sorted(
            ((slot.start or 0.0) + offset, (slot.start or 0.0) + offset + signal.duration)
            for slot in run
            for offset, signal in (slot.file.parts if slot.file else ())
        )
        end = taken[-1][1] if taken else -math.inf
        start = _free_start(taken, parts, first.stated) if findings else None
        if start is None:
            start = end - parts[0][0] if taken else first.stated
        if findings and last and start - first.stated > ROUNDING and first not in (guessed or ()):
            is_same = first.stated == last.stated
            if is_same or _overlaps(last, first) or start - first.stated > _LONGEST_RESTART:
                cause = "the same start as another file" if is_same else "a time that is taken"
                findings.notice(
                    f"states {cause}, and its signal is not the same, so the gap between them is "
                    "unknown. It is laid at the end of that file. If they are of different "
                    "people, give each person a folder",
                    first.name,
                )
        for slot in run:
            slot.start = start + (slot.start or 0.0)
        reach = -math.inf
        for begin, stop in parts:
            if stop > reach:
                bisect.insort(taken, (start + max(begin, reach), start + stop))
                reach = stop
        last = max(run, key=lambda slot: slot.stated + slot.seconds)


def _free_start(
    taken: Sequence[tuple[float, float]], parts: Sequence[tuple[float, float]], stated: float
) -> float | None:
    """Returns the stated start, moved on by a rounding error at most, if the parts fit there."""
    at = bisect.bisect_right(taken, (stated + parts[0][0], math.inf))
    start = max(stated, taken[at - 1][1] - parts[0][0]) if at else stated
    for begin, stop in parts:
        at = bisect.bisect_left(taken, (start + stop - 1e-6, -math.inf))
        if at and taken[at - 1][1] > start + begin + 1e-6:
            return None
    return start if start - stated <= ROUNDING else None
