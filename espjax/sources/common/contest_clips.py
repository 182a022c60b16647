"""What the two Kaggle contests share: ten-minute `.mat` clips, six to an hour."""

import concurrent.futures
import dataclasses
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from jaxtyping import Real
from tqdm.auto import tqdm

from espjax.core.cohort import Cohort, Contest, Credit, Recording, Session, Subject
from espjax.eeg.formats.matlab import MOST_VALUES, load_mat
from espjax.errors import InputError
from espjax.sources.common.findings import Findings

# SciPy loads a struct only as a whole, which for a contest's thousands of clips means 100 GB.
# So the signal is stepped over here, and SciPy gets the rest of the struct.
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _NUMERIC, _COMPLEX = 2, range(6, 16), 0x800
_DTYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<f4", 9: "<f8"}
_LARGEST_FIELD = 2**20

CLIPS_PER_HOUR = 6

_TIMING = {"horizon": "5min", "preictal": "1h", "interictal_margin": "4h", "lead_gap": "4h"}
_Opened = TypeVar("_Opened")


@dataclasses.dataclass(frozen=True)
class Outline:
    """A file with an array named `data`, on its own or in a struct.

    Attributes:
        fields: The others beside it.
        stored: The offset and type of the array's bytes, where they are not compressed.
    """

    path: Path
    shape: tuple[int, ...]
    fields: dict[str, Any]
    stored: tuple[int, str] | None = None


def read_outline(path: Path, *, with_fields: bool) -> Outline:
    """Reaching the fields of a compressed file takes nearly as long as loading it."""
    try:
        with path.open("rb") as file:
            return _skim(path, file, with_fields)
    # An unusual file is loaded whole, and a damaged one gets the loader's message.
    except Exception:
        fields = load_fields(path)
        return Outline(path, fields.pop("data").shape, fields)


def load_fields(path: Path) -> dict[str, Any]:
    """Loads the struct, or the file's variables, among which `data` is."""
    variables = load_mat(path)
    for fields in (variables, *variables.values()):
        data = fields.get("data") if isinstance(fields, dict) else None
        if isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "iuf":
            return fields
    raise InputError(f"{path}: holds no matrix named data. Download it again, or leave it out.")


def load_data(
    path: Path, shape: tuple[int, ...], stored: tuple[int, str] | None
) -> Real[np.ndarray, "row column"]:
    """Maps the array into memory where it can be, and else loads it."""
    if stored is None:
        return load_fields(path)["data"]
    try:
        return np.memmap(path, stored[1], "r", stored[0], shape, order="F")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Download it again.") from error


class _Inflating:
    """Reads a compressed element forwards, holding little of it at a time."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._inflater = file, zlib.decompressobj()

    def read(self, count: int) -> bytes:
        found = b""
        while len(found) < count and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(2**14)
            found += (more := self._inflater.decompress(packed, count - len(found)))
            if not (packed or more):
                break
        return found

    def seek(self, count: int, whence: int) -> None:
        for done in range(0, count, _LARGEST_FIELD):
            _exactly(self, min(count - done, _LARGEST_FIELD))


def _skim(path: Path, file: BinaryIO, with_fields: bool) -> Outline:
    header = file.read(_HEADER_BYTES)
    kind, size = _tag(file)
    if header[-4:] != b"\x00\x01IM" or file.tell() + size > path.stat().st_size:
        raise ValueError("not a whole little-endian file of version 5")
    stream: BinaryIO | _Inflating = _Inflating(file) if kind == _COMPRESSED else file
    if kind == _COMPRESSED:
        kind, size = _tag(stream)
    head = [_element(stream) for _ in ("flags", "shape", "name")]
    in_struct = head[0][8] == _STRUCT
    if in_struct:
        head += [_element(stream) for _ in ("length of a name", "names")]
        name, rest = _content(head[4]).split(b"\0")[0], size - sum(map(len, head))
        size = _tag(stream)[1]
        array_head, rest = [_element(stream) for _ in range(3)], rest - 8 - size
    else:
        name, array_head = _content(head[2]), head
    flags = int.from_bytes(_content(array_head[0])[:4], "little")
    shape = struct.unpack("<2i", _content(array_head[1]))
    number_kind, number_bytes = _tag(stream)
    if not (
        (kind, name) == (_MATRIX, b"data")
        and (flags & 0xFF in _NUMERIC and not flags & _COMPLEX)
        and 0 < math.prod(shape) <= MOST_VALUES
        and number_bytes == math.prod(shape) * np.dtype(_DTYPES[number_kind]).itemsize
    ):
        raise ValueError("the file does not begin with a plain matrix named data")
    stored = (file.tell(), _DTYPES[number_kind]) if stream is file else None
    if not (with_fields and in_struct):
        return Outline(path, shape, {}, stored)

    from scipy.io import loadmat

    stream.seek(size - sum(map(len, array_head)) - 8, io.SEEK_CUR)
    lean = b"".join([*head, struct.pack("<2I", _MATRIX, 0), _exactly(stream, rest)])
    lean = header + struct.pack("<2I", _MATRIX, len(lean)) + lean
    fields = loadmat(io.BytesIO(lean), simplify_cells=True)[_content(head[2]).decode()]
    return Outline(path, shape, {k: v for k, v in fields.items() if k != "data"}, stored)


def _exactly(stream: BinaryIO | _Inflating, count: int) -> bytes:
    if not 0 <= count <= _LARGEST_FIELD or len(found := stream.read(count)) < count:
        raise ValueError("an element is too large, or cut short")
    return found


def _tag(stream: BinaryIO | _Inflating) -> tuple[int, int]:
    return struct.unpack("<2I", _exactly(stream, 8))


def _element(stream: BinaryIO | _Inflating) -> bytes:
    """Returns an element with its tag and padding. Up to four bytes lie within the tag."""
    tag = _exactly(stream, 8)
    kind, size = struct.unpack("<2I", tag)
    return tag if kind >> 16 else tag + _exactly(stream, size + -size % 8)


def _content(element: bytes) -> bytes:
    kind, size = struct.unpack("<2I", element[:8])
    return element[4 : 4 + (kind >> 16)] if kind >> 16 else element[8 : 8 + size]


def once_each(paths: Iterable[Path], findings: Findings) -> list[Path]:
    """Leaves out second copies, as unpacking an archive twice makes them."""
    first: dict[str, Path] = {}
    for path in paths:
        if (kept := first.setdefault(path.name.lower(), path)) != path:
            findings.skip(findings.name(path), f"{findings.name(kept)} has the same name")
    return list(first.values())


def open_clips(
    paths: Sequence[Path], open_clip: Callable[[Path], _Opened], findings: Findings
) -> Iterator[tuple[Path, _Opened]]:
    """Yields the clips that can be opened, in order, and skips the others."""

    def attempt(path: Path) -> _Opened | InputError:
        try:
            return open_clip(path)
        except InputError as error:
            return error

    # Few threads, since a file of an unusual kind is loaded whole.
    pool = concurrent.futures.ThreadPoolExecutor(4)
    try:
        opened = tqdm(
            pool.map(attempt, paths),
            "Reading headers",
            len(paths),
            leave=False,
            disable=None,
            delay=1,
        )
        for result, path in zip(opened, paths, strict=True):
            if isinstance(result, InputError):
                findings.skip_for(path, result)
            else:
                yield path, result
    finally:
        pool.shutdown(cancel_futures=True)


def contest_cohort(
    format: str,
    clips: Mapping[str, Sequence[Recording]],
    credit: Credit,
    contest: Contest,
    findings: Findings,
) -> Cohort:
    """`clips` is by subject."""
    return findings.cohort(
        format,
        [Subject(name, (Session("1", tuple(own)),)) for name, own in sorted(clips.items())],
        credit,
        has_timeline=False,
        shared_channels=False,
        timing=_TIMING,
        contest=contest if contest.clips else None,
    )
