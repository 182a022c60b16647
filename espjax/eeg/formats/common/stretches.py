"""Files that store channels of one rate without a break, and list their pauses apart."""

import bisect
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Float32

from espjax.eeg.file import Annotation, EegFile
from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError
from espjax.files.text import unreadable

# From rows, a first sample and a stop to microvolts. It must be a module's function or a
# `functools.partial` of one, so that it can be sent to another process.
Reader: TypeAlias = Callable[[Sequence[int], int, int], Float[np.ndarray, "row sample"]]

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


class StretchSignal(StoredSignal):
    """A range of a file's samples.

    Args:
        data: The files that hold the samples, if they are not in `path`.
    """

    def __init__(
        self,
        path: Path,
        labels: Sequence[str],
        rate: float,
        samples: int,
        reader: Reader,
        *,
        data: Sequence[Path] = (),
        faults: Sequence[str | None] | None = None,
        types: Sequence[str | None] | None = None,
        bad: Collection[str] = (),
    ) -> None:
        if not 0.5 <= rate <= 1e6:
            raise damaged(path, f"{rate:g} Hz is not a sampling rate")
        # BrainVision states microseconds between samples, so that 300 Hz comes out as 300.000003.
        rate = round(rate) if math.isclose(rate, round(rate), rel_tol=1e-7) else rate
        if samples < 1:
            raise damaged(path, "it holds no samples")
        self.path, self.samples, self.duration = path, range(samples), samples / rate
        self._reader, self._data = reader, tuple(data)
        labels = ["".join(c if c.isprintable() else " " for c in text).strip() for text in labels]
        self._set_channels(labels, (round(float(rate), 9),) * len(labels), faults, types, bad)

    def between(self, first: int, stop: int | None = None) -> Self:
        part = copy.copy(self)
        part.samples = self.samples[first:stop]
        part.duration = len(part.samples) / self.rate
        return part

    def after(self, seconds: float) -> Self | None:
        rest = self.between(math.ceil(seconds * self.rate - 1e-6))
        return rest if rest.samples else None

    def identity(self) -> str:
        data = ":".join(map(file_identity, self._data))
        return f"{self._file_identity()}:{data}:{self.samples.start}:{self.samples.stop}"

    def _stored(
        self, rows: Sequence[int], first: int, stop: int
    ) -> Float32[np.ndarray, "row sample"]:
        if stop <= first:
            return np.empty((len(rows), 0), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            microvolts = self._reader(rows, self.samples.start + first, self.samples.start + stop)
            return np.array(microvolts, np.float32, order="C")


def paused_file(
    whole: StretchSignal,
    start: datetime | None,
    pauses: Iterable[Pause],
    read_marks: Callable[[], list[Annotation]],
    notices: Iterable[str] = (),
    stated_samples: int = 0,
) -> EegFile:
    """Cuts a file at its pauses, and moves its marks from stored time to true time.

    Args:
        stated_samples: How many the header promises.
    """
    count, rate, notices = len(whole.samples), whole.rate, list(notices)
    firsts, shifts, unknown = [0], [0.0], 0
    parts: list[tuple[float, StoredSignal]] = []
    first = 0
    for sample, seconds, filler in sorted(pauses, key=lambda pause: pause.sample):
        if not filler and not 0 < sample < max(count, stated_samples):
            continue
        if first < min(sample, count):
            parts.append((first / rate + shifts[-1], whole.between(first, sample)))
        if seconds is None or not 0 <= seconds < _LONGEST_PAUSE:
            seconds, unknown = 0.0, unknown + 1
        first = max(first, sample + filler)
        firsts.append(sample)
        shifts.append(shifts[-1] + seconds)
    if first < count:
        parts.append((first / rate + shifts[-1], whole.between(first)))
    if not parts:
        raise damaged(whole.path, "it holds no samples")
    if unknown:
        notices.append("it was interrupted for a time that it does not state, taken to be none")
    if stated_samples > count:
        notices.append(f"cut short: {count / rate:g} of {stated_samples / rate:g} s are read")
    origin = parts[0][0]
    try:
        start = start and start + timedelta(seconds=origin)
    except OverflowError:
        start = None
    times, shifts = [sample / rate for sample in firsts], [shift - origin for shift in shifts]
    return EegFile(
        whole.path,
        start,
        tuple((offset - origin, signal) for offset, signal in parts),
        tuple(notices),
        max(stated_samples - count, 0) / rate,
        functools.partial(_in_true_time, whole.path, read_marks, times, shifts),
    )


def _in_true_time(
    path: Path,
    read_marks: Callable[[], list[Annotation]],
    times: Sequence[float],
    shifts: Sequence[float],
) -> list[Annotation]:
    def shift_at(seconds: float) -> float:
        return shifts[max(bisect.bisect(times, seconds) - 1, 0)]

    moved = []
    for mark in read_marks():
        length = mark.duration if mark.duration and mark.duration > 0 else 0.0
        if not abs(mark.onset) + length < _LATEST_MARK:
            raise damaged(path, f"its annotation {mark.text[:40]!r} has no possible time")
        shift = shift_at(mark.onset + 1e-6)
        length += max(shift_at(mark.onset + length - 1e-6) - shift, 0)
        moved.append(dataclasses.replace(mark, onset=mark.onset + shift, duration=length or None))
    return moved


def interleaved(
    data: Path, dtype: str, channels: int, gain: float, offset: int = 0
) -> tuple[Reader, int]:
    """Returns the reader of a file of bare numbers, (sample, channel), and its whole samples."""
    samples = max(file_size(data) - offset, 0) // (np.dtype(dtype).itemsize * channels)
    return functools.partial(_read_interleaved, data, dtype, channels, gain, offset), samples


def _read_interleaved(
    data: Path,
    dtype: str,
    channels: int,
    gain: float,
    offset: int,
    rows: Sequence[int],
    first: int,
    stop: int,
) -> Float[np.ndarray, "row sample"]:
    offset += first * channels * np.dtype(dtype).itemsize
    try:
        return np.memmap(data, dtype, "r", offset, (stop - first, channels)).T[list(rows)] * gain
    except OSError as error:
        raise unreadable(data, error) from error
    except ValueError as error:
        raise InputError(f"{data}: became shorter while in use. Run again.") from error


def companion(header: Path, stated: str, *suffixes: str) -> Path | None:
    """Finds the file beside a header that it names, or else, after a renaming, its namesake.

    Headers that were written on Windows spell case and folders as they like.
    """
    names = [stated.replace("\\", "/").rpartition("/")[2], *(header.stem + s for s in suffixes)]
    for name in filter(None, names):
        try:
            if (header.parent / name).is_file():
                return header.parent / name
            alike = (path for path in header.parent.iterdir() if path.name.lower() == name.lower())
            if found := next(filter(Path.is_file, alike), None):
                return found
        except OSError:  # The name is too long, or the folder cannot be listed.
            continue
    return None


def file_size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError as error:
        raise unreadable(path, error) from error


def file_identity(path: Path) -> str:
    try:
        return f"{path.absolute()}:{path.stat().st_size}:{path.stat().st_mtime_ns}"
    except OSError as error:
        raise unreadable(path, error) from error


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}. Copy or export the file again, or leave it out.")
