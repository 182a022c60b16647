"""Joins the marks of one event into one seizure."""

import bisect
import dataclasses
import re
from collections.abc import Iterable, Sequence

from espjax.core.cohort import PlacedFile
from espjax.core.marks import Mark
from espjax.sources.common.moments import DAY
from espjax.sources.marks.meaning import Meaning

# Longer than this is status epilepticus, or more often a mark that is missing.
LONGEST_PLAUSIBLE = 1800.0
# The clinical and the electrical onset of one seizure lie this close, and so do its ends.
SAME_EVENT = 300.0

STARTS = (Meaning.SEIZURE, Meaning.ONGOING, Meaning.BARE_ONSET)
ENDS = (Meaning.END, Meaning.BARE_OFFSET, Meaning.BARE_END)

_MARKED_TWICE = 30.0
_AFTERMATH = 60.0
# Some formats give every marker the length of a sample.
_POINT = 1.0
_CHANGE_OF_FILE = 60.0


@dataclasses.dataclass
class Event:
    """A seizure and its marks. It is open until a duration or a mark gives its end."""

    onset: float
    end: float
    marks: list[Mark]
    has_onset: bool = True
    has_duration: bool = False
    has_end_mark: bool = False
    wordings: set[str] = dataclasses.field(default_factory=set)

    @property
    def is_open(self) -> bool:
        return not (self.has_duration or self.has_end_mark)


def join(
    marks: Iterable[tuple[Mark, Meaning]], files: Sequence[PlacedFile]
) -> tuple[list[Event], list[tuple[Mark, Meaning]]]:
    """Returns the events in order, and the marks that end nothing and name no seizure."""
    events: list[Event] = []
    unused = []
    borders = sorted(time for file in files for time in (file.start, file.end))
    for mark, meaning in sorted(marks, key=lambda item: (item[0].onset, item[1] in ENDS)):
        last = events[-1] if events else None
        if meaning in ENDS:
            if last and _is_ended_by(last, mark, meaning):
                last.end, last.has_end_mark = max(last.end, mark.onset), True
                last.marks.append(mark)
            elif meaning is Meaning.END and not mark.fault:
                events.append(Event(mark.onset, mark.onset, [mark], False, has_end_mark=True))
            else:
                unused.append((mark, meaning))
            continue
        if not (last and (_goes_on(last, mark, meaning) or _is_cut(last, mark, borders))):
            events.append(last := Event(mark.onset, mark.end, []))
        last.end = max(last.end, mark.end)
        last.has_duration |= mark.end - mark.onset >= _POINT
        last.marks.append(mark)
        last.wordings.add(_wording(mark))
    return events, unused


def _is_ended_by(event: Event, mark: Mark, meaning: Meaning) -> bool:
    if event.has_end_mark:
        return mark.onset - event.end <= SAME_EVENT
    if meaning is Meaning.BARE_END:
        return event.is_open and mark.onset - event.end <= LONGEST_PLAUSIBLE
    return mark.onset - event.end <= (DAY if event.is_open else LONGEST_PLAUSIBLE)


def _goes_on(event: Event, mark: Mark, meaning: Meaning) -> bool:
    pause = mark.onset - event.end
    if pause <= 0 or mark.is_listed:
        return pause <= 0
    if meaning is Meaning.ONGOING and mark.end - mark.onset < _POINT:
        return pause <= (LONGEST_PLAUSIBLE if event.is_open else _AFTERMATH)
    # The same words again are the next seizure of a cluster; other words are another view of one.
    return event.is_open and pause <= (
        _MARKED_TWICE if _wording(mark) in event.wordings else SAME_EVENT
    )


def _is_cut(event: Event, mark: Mark, borders: Sequence[float]) -> bool:
    """Tells whether one file ends in the seizure, and the next begins in it."""

    def is_border(time: float) -> bool:
        at = bisect.bisect_left(borders, time - _POINT)
        return at < len(borders) and borders[at] <= time + _POINT

    return (
        mark.onset - event.end <= _CHANGE_OF_FILE and is_border(event.end) and is_border(mark.onset)
    )


def _wording(mark: Mark) -> str:
    return re.sub(r"[\W\d_]", "", mark.text.casefold())
