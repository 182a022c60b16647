"""Cuts a file at its pauses and joins, which mean the same in every format."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, TypeAlias

from espjax.eeg import clocks
from espjax.eeg.file import Annotation, EegFile
from espjax.eeg.formats.common.stretches import StretchSignal, damaged
from espjax.eeg.formats.edf import EdfSignal
from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError

# A file's annotations, or why they cannot be read. That matters only to whoever asks for them.
Marks: TypeAlias = Sequence[Annotation] | InputError

# Converters carry these marks from one format into the others.
CUT = "boundary"  # EEGLAB's. It lasts as long as what was cut out.
SKIP = "BAD_ACQ_SKIP"  # MNE's, over samples that only fill a pause.
SKIP_NOTICE = f"the samples that are marked {SKIP} were not recorded, and are gaps"
_JOINS = ("EDGE boundary", "BAD boundary", "New Segment/")

_LONGEST_PAUSE = 366 * 86400
_LATEST_MARK = 1e10


class Pause(NamedTuple):
    """The recorder stood still before `sample`; for how long is None if that is unknown.

    Attributes:
        filler: How many stored samples from `sample` on only fill the pause.
    """

    sample: int
    seconds: float | None
    filler: int = 0


def is_break(mark: Annotation) -> bool:
    # MNE puts a BrainVision marker's type before its text.
    return mark.text.removeprefix("Comment/") in (CUT, SKIP, *_JOINS)


def marked_pauses(marks: Marks, rate: float) -> list[Pause]:
    """Returns the pauses that marks in stored time stand for."""
    pauses = []
    for mark in () if isinstance(marks, InputError) else filter(is_break, marks):
        if not abs(mark.onset) + (mark.duration or 0) < _LATEST_MARK:
            continue
        # A boundary may lie half way between two samples.
        sample = math.ceil(mark.onset * rate - 0.25)
        if mark.text.endswith(SKIP):
            pauses.append(Pause(max(sample, 0), 0.0, round((mark.duration or 0) * rate)))
        else:
            is_timed = mark.text.removeprefix("Comment/") == CUT
            pauses.append(Pause(sample, mark.duration if is_timed else None))
    return pauses


def paused_file(
    whole: StretchSignal | EdfSignal,
    start: datetime | None,
    pauses: Iterable[Pause],
    marks: Marks,
    notices: Iterable[str] = (),
    stated_samples: int = 0,
) -> EegFile:
    """Cuts a file at these pauses and at its marked ones, and moves its marks to elapsed time.

    Args:
        stated_samples: How many the header promises.
    """
    count, rate, notices = len(whole.samples), whole.rate, list(notices)
    every = _merged([*pauses, *marked_pauses(marks, rate)])
    stored: list[float] = []
    behind, first, unknown = [0.0], 0, 0
    parts: list[tuple[float, StoredSignal]] = []
    for sample, seconds, filler in every:
        if not filler and not 0 < sample < max(count, stated_samples):
            continue
        if first < min(sample, count):
            parts.append((first / rate + behind[-1], whole.between(first, sample)))
        if seconds is None or not 0 <= seconds < _LONGEST_PAUSE:
            seconds, unknown = 0.0, unknown + 1
        first = max(first, sample + filler)
        stored.append(sample / rate)
        behind.append(behind[-1] + seconds)
    if first < count:
        parts.append((first / rate + behind[-1], whole.between(first) if first else whole))
    if not parts:
        raise damaged(whole.path, "it holds no samples")
    if any(pause.filler for pause in every):
        notices.append(SKIP_NOTICE)
    if unknown:
        notices.append("it was interrupted for a time that it does not state, taken to be none")
    if stated_samples > count:
        notices.append(f"cut short: {count / rate:g} of {stated_samples / rate:g} s are read")
    origin = parts[0][0]
    try:
        start = start and clocks.later(start, origin)
    except OverflowError:
        start = None
    lags = counted_from(origin, stored, behind[1:])
    others = marks if isinstance(marks, InputError) else [m for m in marks if not is_break(m)]
    return EegFile(
        whole.path,
        start,
        tuple((offset - origin, signal) for offset, signal in parts),
        tuple(notices),
        max(stated_samples - count, 0) / rate,
        functools.partial(in_elapsed_time, whole.path, others, lags),
        lags,
    )


def counted_from(origin: float, stored: Sequence[float], behind: Sequence[float]) -> clocks.Pauses:
    """Returns the pauses of a file whose first recorded sample lies `origin` seconds into it."""
    lags = tuple(lag - origin for lag in (0.0, *behind))
    return clocks.Pauses((-_LATEST_MARK, *stored), lags) if any(lags) else clocks.Pauses()


def _merged(pauses: Iterable[Pause]) -> list[Pause]:
    """Several can stand for one pause. It has the first length that is stated, and any filler."""
    found: dict[int, Pause] = {}
    for new in pauses:
        old = found.get(new.sample, new)
        seconds = old.seconds if old.seconds or new.seconds is None else new.seconds
        found[new.sample] = Pause(new.sample, seconds, max(old.filler, new.filler))
    return [found[sample] for sample in sorted(found)]


def in_elapsed_time(path: Path, marks: Marks, pauses: clocks.Pauses) -> list[Annotation]:
    """Moves marks from stored time. A damaged time stays NaN."""
    if isinstance(marks, InputError):
        raise marks
    moved = []
    for mark in marks:
        length = mark.duration if mark.duration and mark.duration > 0 else 0.0
        if abs(mark.onset) + length >= _LATEST_MARK:
            raise damaged(path, f"its annotation {mark.text[:40]!r} has no possible time")
        onset, end = pauses.elapsed(mark.onset, mark.onset + length)
        length += round((end - onset) - length, 6) if length and pauses.stored else 0.0
        moved.append(dataclasses.replace(mark, onset=onset, duration=length or None))
    return moved
