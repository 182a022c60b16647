"""Files that store channels of one rate without a break, and what their readers share."""

import copy
import functools
import math
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np
from jaxtyping import Float, Float32

from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError
from espjax.files.text import unreadable

# From rows, a first sample and a stop to microvolts. It must be a module's function or a
# `functools.partial` of one, so that it can be sent to another process.
Reader: TypeAlias = Callable[[Sequence[int], int, int], Float[np.ndarray, "row sample"]]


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
