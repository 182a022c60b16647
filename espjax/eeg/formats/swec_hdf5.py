"""SWEC-ETHZ's HDF5 files: `ID01_total.h5` is a virtual view of `ID01_part_1.h5` and so on.

The parts are read directly, because HDF5 fills a missing one with zeros and says nothing.
"""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real

from espjax.eeg.channels import MOST_CHANNELS
from espjax.eeg.file import Annotation, EegFile, check_annotation_count
from espjax.eeg.formats.common.pauses import Pause, paused_file
from espjax.eeg.formats.common.stretches import (
    StretchSignal,
    damaged,
    file_identity,
    file_size,
)
from espjax.eeg.formats.matlab import inflates
from espjax.errors import InputError, import_extra, some_of

_SAMPLES, _SEIZURES = "data/ieeg", "data/seizures"
_MOST_PARTS = 10_000
_MOST_CHUNK_BYTES = 1 << 30
# A wider chunk is kept once it is unpacked, since the next window lies in it too.
_NARROW_CHUNK = 4096


class _Part(NamedTuple):
    path: Path
    first: int
    stop: int
    chunk: int = 0


def open_swec_hdf5(path: Path) -> EegFile:
    """The annotations are the seizures."""
    if not path.name.lower().endswith("_total.h5"):
        raise InputError(
            f"{path}: of HDF5 files only SWEC-ETHZ's are read, by their ID01_total.h5. "
            "Give that file, or save the EEG as EDF+."
        )
    notices: list[str] = []
    with _opened(path) as file:
        samples = _dataset(file, _SAMPLES)
        channels, length = samples.shape
        if not 0 < channels <= MOST_CHANNELS:
            raise ValueError(f"it has {channels:,} channels, and the limit is {MOST_CHANNELS:,}")
        rate = float(np.asarray(file.attrs["sampling_rate"]).item())
        listed = _listed(path, samples, notices) if samples.is_virtual else [_Part(path, 0, length)]
        seizures = _seizures(path, _dataset(file, _SEIZURES))

    parts, faults = [], []
    for part in listed:
        try:
            parts.append(_checked(part, channels))
        except InputError as error:
            faults.append((part.path.name, error))
    if not parts:
        raise faults[0][1] if faults else damaged(path, "it holds no samples")
    if faults:
        cause = str(faults[0][1]).partition(f"{faults[0][0]}: ")[2].rstrip(".")
        notices.append(f"left out as gaps: {some_of((name for name, _ in faults), 20)} ({cause})")
    pauses = [Pause(0, 0.0, parts[0].first)] if parts[0].first else []
    pauses += [
        Pause(a.stop, 0.0, b.first - a.stop)
        for a, b in itertools.pairwise(parts)
        if b.first > a.stop
    ]
    labels, data = [f"CH{n + 1}" for n in range(channels)], [part.path for part in parts]
    reader = functools.partial(_read, tuple(parts))
    whole = StretchSignal(path, labels, rate, parts[-1].stop, reader, data=data)
    return paused_file(whole, None, pauses, seizures, notices, length)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    file_size(path)
    try:
        # Through a stream, so that it does not matter how the user's own code has the file open.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error
    # h5py raises errors of many kinds on a damaged file.
    except Exception as error:
        raise damaged(path, f"cannot be read as SWEC-ETHZ's HDF5 ({str(error)[:200]})") from error


def _dataset(file: Any, name: str) -> Any:
    import h5py

    links = (file.get(step, getlink=True) for step in (name.partition("/")[0], name))
    if not all(isinstance(link, h5py.HardLink) for link in links) or file[name].external:
        raise ValueError(f"it holds no {name}")
    settings = file[name].id.get_create_plist()
    filters = (settings.get_filter(number)[0] for number in range(settings.get_nfilters()))
    if not all(map(h5py.h5z.filter_avail, filters)):
        import_extra("hdf5plugin", "formats")
    return file[name]


def _listed(path: Path, samples: Any, notices: list[str]) -> list[_Part]:
    """A part is always the person's own file of that number, wherever the view points."""
    if samples.id.get_create_plist().get_virtual_count() > _MOST_PARTS:
        raise ValueError(f"it has more parts than the limit of {_MOST_PARTS:,}")
    parts, person = [], path.name.rpartition("_")[0]
    for source in samples.virtual_sources():
        name = re.fullmatch(r"(?:.*[/\\])?(.*)(_part_\d+\.h5)", source.file_name)
        (top, first), (bottom, last) = source.vspace.get_select_bounds()
        if not name or bottom - top + 1 != samples.shape[0]:
            raise ValueError(f"its samples lie in {source.file_name[:80]!r}, which is no part")
        if name[1] != person and not notices:
            notices.append(f"it points at the parts of {name[1]}; its own are read instead")
        parts.append(_Part(path.with_name(person + name[2]), first, last + 1))
    parts.sort(key=lambda part: part.first)
    if any(a.stop > b.first for a, b in itertools.pairwise(parts)):
        raise ValueError("its parts overlap")
    return parts


def _checked(part: _Part, channels: int) -> _Part:
    with _opened(part.path) as file:
        samples, expected = _dataset(file, _SAMPLES), (channels, part.stop - part.first)
        if samples.is_virtual or samples.shape != expected or samples.dtype.kind not in "iuf":
            raise ValueError(f"it holds {samples.shape} samples where {expected} numbers belong")
        chunk = samples.chunks[1] if samples.chunks else 0
        rows = max(channels, samples.chunks[0]) if samples.chunks else 0
        too_wide = chunk * rows * samples.dtype.itemsize > _MOST_CHUNK_BYTES
        if too_wide or inflates(part.path, samples.nbytes):
            raise ValueError("it would unpack to more than the limit")
        return part._replace(chunk=chunk)


def _seizures(path: Path, table: Any) -> list[Annotation]:
    check_annotation_count(path, table.size)
    if not table.size:
        return []
    if table.is_virtual or max(table.dtype.itemsize, math.prod(table.chunks or ()) >> 16) > 64:
        raise ValueError(f"{_SEIZURES} is not a short list of times")
    rows = table[()].ravel()
    times = [(float(a), float(b)) for a, b in zip(rows["onsets"], rows["offsets"], strict=True)]
    if not all(onset <= end for onset, end in times):
        raise ValueError("a seizure ends before it starts, or has no time")
    return [Annotation(onset, end - onset, "seizure") for onset, end in times]


def _read(
    parts: Sequence[_Part], rows: Sequence[int], first: int, stop: int
) -> Real[np.ndarray, "row sample"]:
    pieces = []
    for part in parts:
        begin, end = max(first, part.first) - part.first, min(stop, part.stop) - part.first
        if begin >= end:
            continue
        step = part.chunk if part.chunk > _NARROW_CHUNK else 0
        for at in range(begin - begin % step, end, step) if step else [begin]:
            until = min(at + step, part.stop - part.first) if step else end
            block = _block(part.path, at, until, file_identity(part.path))
            pieces.append(block[list(rows), max(begin - at, 0) : end - at])
    return np.hstack(pieces)


@functools.lru_cache(maxsize=2)
def _block(path: Path, first: int, stop: int, identity: str) -> Real[np.ndarray, "channel sample"]:
    with _opened(path) as file:
        block = _dataset(file, _SAMPLES)[:, first:stop]
    if block.shape[1] != stop - first:
        raise InputError(f"{path}: became shorter while in use. Run again.")
    return block
