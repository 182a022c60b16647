"""MATLAB files of any version, as plain dicts and arrays."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from espjax.errors import InputError
from espjax.files.text import unreadable

MOST_VALUES = 1 << 30
_DEEPEST = 8


def load_mat(path: Path) -> dict[str, Any]:
    """Returns the file's variables, alike for every version of the format.

    A struct is a dict and a char array a str. Arrays keep MATLAB's order of axes, less
    those of length 1; a cell array is a list or an array of objects.
    """
    try:
        with path.open("rb") as file:
            is_hdf5 = file.read(128)[124:] in (b"\x00\x02IM", b"\x02\x00MI")
    except OSError as error:
        raise unreadable(path, error) from error
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = _load_hdf5(path) if is_hdf5 else _load_classic(path)
    # Both libraries raise errors of many kinds on a damaged file.
    except Exception as error:
        raise InputError(
            f"{path}: cannot be read as a MATLAB file ({error or type(error).__name__}). "
            "Copy or export it again, or leave it out."
        ) from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}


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
        if node.external or node.is_virtual:
            raise ValueError("its data lies in other files")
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
