"""Reads one subject's features from `features.csv` or an `.npz` file, and checks them."""

import dataclasses
import itertools
import math
import zipfile
import zlib
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Float32, Shaped

from espjax.errors import InputError, some_of
from espjax.files.tables import MISSING, read_table
from espjax.files.text import unreadable
from espjax.sources.tables.names import role_of
from espjax.sources.tables.windows import (
    LATEST_SECONDS,
    TimedRows,
    refuse_coarse,
    unix_start,
    windows_of,
)

_ABOUT_ROWS = ("duration_seconds", "start_seconds", "label", "group", "recording")
# A model would learn the time or the person from these.
_NO_FEATURES = ("", "unnamed_0", "end_seconds", "subject", "session")
_ABSENT = MISSING | {
    *(sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "nan")),
    *("#div/0!", "#num!", "#value!"),
}
_FLAGS = ("true", "false", "yes", "no")  # Meant as features, so they are refused, not ignored.
_SHAPES = "(row, feature), (row, channel, feature) or (row, channel, band, frame)"
_ANY_BYTES, _MOST_INFLATION = 2**26, 100


@dataclasses.dataclass(frozen=True)
class FeatureFile:
    """A file's rows, in its own order.

    Attributes:
        values: NaN where one is missing.
        names: Of the features; an `.npz` file has none.
        lines: Each row's line in a CSV file.
        ignored: The columns that were not read, in words.
        start: The date and time at which `start_seconds` is 0, where that is known.
        columns: Each header of a CSV file, and its use.
    """

    path: Path
    values: Float32[np.ndarray, "row channel *feature"]
    duration_seconds: Float[np.ndarray, " row"]
    start_seconds: Float[np.ndarray, " row"] | None = None
    label: Shaped[np.ndarray, " row"] | None = None
    group: Shaped[np.ndarray, " row"] | None = None
    recording: Shaped[np.ndarray, " row"] | None = None
    names: tuple[str, ...] = ()
    lines: list[int] | None = None
    ignored: tuple[str, ...] = ()
    start: datetime | None = None
    columns: tuple[tuple[str, str], ...] = ()
    notices: tuple[str, ...] = ()

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row}"

    def refuse(self, key: str, wrong: np.ndarray, remedy: str) -> None:
        """Stops at the first row that is `wrong`."""
        if len(rows := np.flatnonzero(wrong)):
            value = getattr(self, key)[rows[0]].item()
            shown = f"{value:.12g}" if isinstance(value, float) else repr(value)
            raise InputError(f"{self.path}, {self.place(rows[0])}: {key} is {shown}. {remedy}")

    def with_columns(self, names: tuple[str, ...]) -> "FeatureFile":
        """Returns the features of these names, in this order."""
        if names == self.names:
            return self
        place = {name: at for at, name in enumerate(self.names)}
        if lacking := [name for name in names if name not in place]:
            raise InputError(
                f"{self.path}: no column {some_of(lacking)} (found: {some_of(self.names)}). "
                "Give the features that the model was trained on, under the same names."
            )
        values = self.values[..., [place[name] for name in names]]
        return dataclasses.replace(self, values=values, names=names)


def read_feature_file(path: Path, *, labelled: bool) -> FeatureFile:
    """Reads and checks a file. Unless it must be `labelled`, its labels are passed over."""
    file = (_read_npz if path.suffix.lower() == ".npz" else _read_csv)(path, labelled)
    if labelled and (file.start_seconds is None) == (file.label is None):
        has = "neither start_seconds nor" if file.label is None else "both start_seconds and"
        raise InputError(
            f"{path}: it has {has} label. Give start_seconds for a timeline, which seizures.csv "
            "labels, or label for clips."
        )
    duration = file.duration_seconds
    possible = (duration >= 1e-3) & (duration < LATEST_SECONDS)
    file.refuse("duration_seconds", ~possible, "Give the row's length in seconds, above 0.")
    if file.start_seconds is not None:
        possible = np.abs(file.start_seconds) < LATEST_SECONDS
        file.refuse("start_seconds", ~possible, "Give a time in seconds, not in a smaller unit.")
        refuse_coarse(path, file.start_seconds, duration)
        file = dataclasses.replace(file, start=file.start or unix_start(file.start_seconds))
    if file.label is not None:
        wrong = ~np.isin(file.label, (0, 1))
        file.refuse("label", wrong, "Give 1 for preictal or 0 for interictal, or drop the row.")
    for key in ("group", "recording"):
        if (texts := getattr(file, key)) is not None:
            blank = np.isin(np.char.lower(texts), ("", "nan"))
            file.refuse(key, blank, f"Give every row a {key}, or none.")
    return file


def _read_csv(path: Path, labelled: bool) -> FeatureFile:
    table = read_table(path, ["duration|end"], {n: n for n in _ABOUT_ROWS}, role_of=role_of)
    windows = windows_of(table, needs_start="label" not in table, renames=False)
    table = windows.table
    reasons = [_why_ignored(windows, at, labelled) for at in range(len(table.columns))]
    names = tuple(name for name, why in zip(table.columns, reasons, strict=True) if why is None)
    if not names or not len(table):
        raise InputError(
            f"{path}: it has no {'rows' if names else 'features'}. Give a row for each window: "
            "start_seconds, duration_seconds, then a column of numbers for each feature."
        )
    for key in ("subject", "session"):
        if key in table and len(found := dict.fromkeys(table.texts(key))) > 1:
            raise InputError(
                f"{path}: it holds more than one {key} ({some_of(found)}). Give each subject a "
                "folder with a features.csv, and all of a subject's rows one clock."
            )
    values = np.stack([table.numbers(n, allow_missing=True, missing=_ABSENT) for n in names], -1)
    texts = ("recording", *["group"] * labelled)
    columns: dict[str, Any] = {"duration_seconds": windows.duration}
    if windows.start is not None or windows.moments:
        columns["start_seconds"], columns["start"] = windows.clock(np.arange(len(table)))
    if labelled and "label" in table:
        columns["label"] = table.numbers("label")
    uses = [
        windows.uses.get(at)
        or ("a feature" if why is None else "not used" if why else f"the {name}")
        for at, (name, why) in enumerate(zip(table.columns, reasons, strict=True))
    ]
    columns |= {key: np.array(table.texts(key)) for key in texts if key in table}
    return FeatureFile(
        path,
        _as_float32(path, values[:, None]),
        names=names,
        lines=table.lines,
        ignored=tuple(filter(None, reasons)),
        columns=tuple(pair for pair in zip(table.header, uses, strict=True) if pair[1] != "the "),
        notices=tuple(windows.notices),
        **columns,
    )


def _why_ignored(windows: TimedRows, at: int, labelled: bool) -> str | None:
    """Returns why a column is no feature: "" if that needs no word, and None if it is one."""
    table = windows.table
    name = table.columns[at]
    cells = ("".join(row[at : at + 1]).strip().lower() for row in table.rows)
    filled = (cell for cell in cells if cell not in _ABSENT)
    first = next(filled, None)
    if at in windows.uses or name in _ABOUT_ROWS or (not name and first is None):
        return ""
    if name in _NO_FEATURES:
        return name or f"column {at + 1} (it has no name)"
    if first is None:
        return f"{name} (every value is missing)" if labelled and len(table) else None
    words = (c[0].isalpha() and c not in _FLAGS for c in itertools.chain([first], filled))
    return f"{name} (text)" if all(words) else None


def _read_npz(path: Path, labelled: bool) -> FeatureFile:
    arrays = _arrays(path)
    values = arrays.pop("features")
    if values.ndim not in (2, 3, 4) or not values.size:
        raise InputError(f"{path}: features has the shape {values.shape}. Give {_SHAPES}.")
    columns: dict[str, Any] = {}
    for key, array in arrays.items():
        if key in ("label", "group") and not labelled:
            continue
        if key == "duration_seconds" and array.size == 1:
            array = np.full(len(values), array.ravel()[0])
        # MATLAB has no vectors, only matrices of one row or one column.
        if array.shape not in ((len(values),), (len(values), 1), (1, len(values))):
            raise InputError(
                f"{path}: {key} has the shape {array.shape}, and features has {values.shape}. "
                f"Give one {key} for each row, and the features as {_SHAPES}."
            )
        is_text = key in ("group", "recording")
        columns[key] = (_texts if is_text else _numbers)(path, key, array.ravel())
    values = _as_float32(path, _numbers(path, "features", values, values.dtype))
    return FeatureFile(path, values[:, None] if values.ndim == 2 else values, **columns)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {item.filename.removesuffix(".npy"): item for item in archive.infolist()}
            _check_keys(path, list(members))
            size = sum(item.file_size for item in members.values())
            if size > max(_ANY_BYTES, _MOST_INFLATION * path.stat().st_size):
                raise InputError(
                    f"{path}: it would unpack to {size / 1e6:,.0f} MB, over {_MOST_INFLATION} "
                    "times its size. If it is sound, save it with numpy.savez, uncompressed."
                )
            return {key: _array(path, archive, item) for key, item in members.items()}
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise unreadable(path, error) from error
    except MemoryError as error:
        raise InputError(f"{path}: too large for this machine's memory.") from error
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: damaged, or not an .npz file ({str(error)[:80]}). Save it with numpy.savez."
        ) from error


def _check_keys(path: Path, keys: list[str]) -> None:
    takes = "features and duration_seconds, start_seconds or label, and maybe group and recording"
    if unknown := [repr(key[:40]) for key in keys if key not in ("features", *_ABOUT_ROWS)]:
        raise InputError(f"{path}: unknown key {some_of(unknown)}. The keys are {takes}.")
    if lacking := [key for key in ("features", "duration_seconds") if key not in keys]:
        raise InputError(f"{path}: no key {' or '.join(lacking)}. The keys are {takes}.")


def _array(path: Path, archive: zipfile.ZipFile, item: zipfile.ZipInfo) -> np.ndarray:
    """Reads the header first, since NumPy would set aside whatever memory that asks for."""
    with archive.open(item) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = getattr(np.lib.format, f"read_array_header_{2 - is_first_version}_0")
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{path}: {item.filename.removesuffix('.npy')} holds Python objects, and loading "
                "those can run code. Save numbers or text: numpy.asarray(x, dtype=float), or str."
            )
        if math.prod(shape) * max(dtype.itemsize, 1) > item.file_size:
            raise ValueError(f"{item.filename} is shorter than its header says")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _numbers(path: Path, key: str, array: np.ndarray, dtype: np.dtype | type = float) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path}: {key} is of type {array.dtype}. Give real numbers.")
    return array.astype(dtype, copy=False)


def _texts(path: Path, key: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biufSU":
        raise InputError(f"{path}: {key} is of type {array.dtype}. Give numbers or text.")
    texts = np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
    return np.char.strip(texts.astype(str))


def _as_float32(path: Path, values: np.ndarray) -> Float32[np.ndarray, "..."]:
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, order="C")
    missing = ~np.isfinite(single)
    if np.isfinite(values[missing]).any():
        raise InputError(
            f"{path}: a feature is {values[missing & np.isfinite(values)][0]:g}, too large for "
            "single precision. Rescale it, or take its logarithm."
        )
    single[missing] = np.nan
    return single
