"""MATLAB files of any version, as plain dicts and arrays."""

import contextlib
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from espjax.errors import InputError
from espjax.files.text import unreadable

MOST_VALUES = 1 << 30
_DEEPEST = 8
_COMPRESSED = 15  # miCOMPRESSED
# EEG packs to a half or a tenth. Small files may do better: some clips are all zeros.
_MOST_INFLATION, _HARMLESS_BYTES = 100, 256 << 20


def load_mat(path: Path) -> dict[str, Any]:
    """Returns the file's variables, alike for every version of the format.

    A struct is a dict and a char array a str. Arrays keep MATLAB's order of axes, less
    those of length 1; a cell array is a list or an array of objects.
    """
    with _failing_by_name(path) as is_hdf5:
        _check_inflation(path, is_hdf5)
        variables = _load_hdf5(path) if is_hdf5 else _load_classic(path)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def check_mat(path: Path) -> None:
    """Refuses a file that would fill the memory, before another library loads it."""
    with _failing_by_name(path) as is_hdf5:
        _check_inflation(path, is_hdf5)


def mat_shape(path: Path, name: str) -> tuple[int, ...] | None:
    """Returns the shape of a variable without loading it, or None if there is none."""
    with _failing_by_name(path) as is_hdf5:
        _check_inflation(path, is_hdf5)
        if is_hdf5:
            import h5py

            with h5py.File(path, "r") as file:
                return file[name].shape[::-1] if name in file else None
        from scipy import io

        if any(end > path.stat().st_size for _, end in _classic_elements(path)):
            raise ValueError("it is cut short")
        return next((shape for own, shape, _ in io.whosmat(str(path)) if own == name), None)


@contextlib.contextmanager
def _failing_by_name(path: Path) -> Iterator[bool]:
    """Yields whether the file is HDF5, as those of version 7.3 are."""
    try:
        with path.open("rb") as file:
            is_hdf5 = file.read(128)[124:] in (b"\x00\x02IM", b"\x02\x00MI")
    except OSError as error:
        raise unreadable(path, error) from error
    try:
        with warnings.catch_warnings(action="ignore"):
            yield is_hdf5
    # Both libraries raise errors of many kinds on a damaged file.
    except Exception as error:
        raise InputError(
            f"{path}: cannot be read as a MATLAB file ({error or type(error).__name__}). "
            "Copy or export it again, or leave it out."
        ) from error


def inflates(path: Path, unpacked_bytes: int) -> bool:
    """Tells whether a file claims to hold more than any EEG packs into its size."""
    return unpacked_bytes > max(_HARMLESS_BYTES, _MOST_INFLATION * path.stat().st_size)


def _check_inflation(path: Path, is_hdf5: bool) -> None:
    claimed = _hdf5_bytes(path) if is_hdf5 else sum(size for size, _ in _classic_elements(path))
    if inflates(path, claimed):
        raise ValueError(
            f"it would unpack to {claimed >> 20:,} MB, above the limit of {_MOST_INFLATION} "
            "times its size"
        )


def _hdf5_bytes(path: Path) -> int:
    import h5py

    sizes: list[int] = []

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.HardLink) and isinstance(node := file[name], h5py.Dataset):
            _check_size(node.shape or ())
            if node.external or node.is_virtual:
                raise ValueError("its data lies in other files")
            sizes.append(node.nbytes)

    with h5py.File(path, "r") as file:
        file.visititems_links(visit)
    return sum(sizes)


def _classic_elements(path: Path) -> Iterator[tuple[int, int]]:
    """Yields for each variable the size that it states if it is compressed, and where it ends."""
    with path.open("rb") as file:
        if not (order := {b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:])):
            return
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order, tag)
            if not size:
                return
            following = file.tell() + size
            inner = b""
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
            yield struct.unpack(order, inner)[1] if len(inner) == 8 else 0, following
            file.seek(following)


def _load_classic(path: Path) -> dict[str, Any]:
    from scipy import io

    # Only the check that a variable uses up its compressed bytes is off: one of the
    # Melbourne contest's files fails it and is sound. Missing bytes still raise.
    options = {"appendmat": False, "verify_compressed_data_integrity": False}
    for _, shape, _ in io.whosmat(str(path), **options):
        _check_size(shape)
    return io.loadmat(str(path), simplify_cells=True, **options)


def _load_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    def convert(node: Any, depth: int) -> Any:
        if depth > _DEEPEST:
            raise ValueError(f"its structs are nested more than {_DEEPEST} deep")
        if isinstance(node, h5py.Group):
            own = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]
            return {name: convert(node[name], depth + 1) for name in own if name[0] != "#"}
        _check_size(node.shape)
        if node.attrs.get("MATLAB_empty"):
            return np.zeros(0)
        array = np.asarray(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            return [convert(node.file[reference], depth + 1) for reference in array.ravel()]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            lines = ["".join(map(chr, line)) for line in np.atleast_2d(array)]
            return lines[0] if len(lines) == 1 else lines
        return array.item() if array.size == 1 else array.squeeze()

    with h5py.File(path, "r") as file:
        return convert(file, 0)


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise ValueError(f"it claims an array of {shape}, above the limit of {MOST_VALUES} values")
