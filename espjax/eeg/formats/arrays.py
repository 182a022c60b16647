"""Clips that are saved as one array, in a `.npy` or `.mat` file."""

import functools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Real

from espjax.eeg.formats.matlab import load_mat
from espjax.eeg.stored import ArraySignal
from espjax.errors import InputError
from espjax.files.text import unreadable

_SIGNAL_NAMES = ("data", "eeg", "signal", "signals", "val")
_RATE_NAMES = (
    *("fs", "srate", "sfreq", "rate", "sampling_frequency", "sampling_rate", "fsample"),
    "ieegsamplingrate",
)
_LABEL_NAMES = ("channels", "channel_names", "ch_names", "labels", "label")
_FEWEST_SAMPLES = 16
_MOST_CHANNELS = 1024


class UnknownRateError(InputError):
    """A file states no rate, and none was given."""


def open_array(path: Path, rate: float | None) -> ArraySignal:
    """Opens a clip in microvolts. `rate` counts if the file states none."""
    variables = _variables(path)
    channels, samples = _samples(path, variables).shape
    stated = [
        variables[name] for name in _RATE_NAMES if isinstance(variables.get(name), int | float)
    ]
    rate = stated[0] if stated else rate
    if rate is None:
        raise UnknownRateError(
            f"{path}: the file does not state its sampling rate. "
            "Give it in Hz: --config.data.rate=200, or --rate=200 where a command has that flag."
        )
    if not 0.5 <= rate < math.inf:
        raise InputError(f"{path}: {rate:g} Hz is not a sampling rate. Give the true one.")
    labels = _labels(variables, channels) or [f"CH{number + 1}" for number in range(channels)]
    return ArraySignal(path, labels, rate, samples, functools.partial(_load, path))


def _load(path: Path) -> Real[np.ndarray, "channel sample"]:
    return _samples(path, _variables(path))


def _variables(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".mat":
        found: dict[str, Any] = {}
        for name, value in _flattened(load_mat(path)):
            found[f"{name} ({len(found)})" if name in found else name] = value
        return found
    try:
        return {"data": np.lib.format.open_memmap(path, mode="r")}
    except OSError as error:
        raise unreadable(path, error) from error
    # NumPy's header parser raises errors of many kinds on a damaged file.
    except Exception as error:
        raise InputError(
            f"{path}: not a whole NumPy array of numbers ({error}). Save it again with numpy.save."
        ) from error


def _flattened(struct: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        yield from _flattened(value) if isinstance(value, dict) else [(name.lower(), value)]


def _samples(path: Path, variables: Mapping[str, Any]) -> Real[np.ndarray, "channel sample"]:
    arrays = {
        name: value.squeeze()
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
        if value.size >= _FEWEST_SAMPLES
    }
    names = [name for name in arrays if name in _SIGNAL_NAMES] or list(arrays)
    if len(names) != 1:
        held = f"several arrays ({', '.join(names[:6])})" if names else "no array of real samples"
        raise InputError(f"{path}: holds {held}. Save the EEG as one array, named data.")
    array = np.atleast_2d(arrays[names[0]])
    if array.ndim > 2 or min(array.shape) > _MOST_CHANNELS:
        raise InputError(
            f"{path}: an array of shape {array.shape} is not one clip. "
            "Save each clip in a file of its own, as channels by samples."
        )
    # Time is the longer axis.
    return array.T if array.shape[0] > array.shape[1] else array


def _labels(variables: Mapping[str, Any], count: int) -> list[str] | None:
    for name in _LABEL_NAMES:
        value = variables.get(name)
        labels = list(value) if isinstance(value, list | np.ndarray) else []
        if len(labels) == count and all(isinstance(label, str) for label in labels):
            return [str(label).strip() for label in labels]
    return None
