"""Looks for the known defects of MLSPred-Bench's HDF5 files in a sample of their rows."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from espjax.core.cohort import PREICTAL

_ROWS_SAMPLED = 2048
_ROWS_MEASURED = 32
_SAMPLES_COMPARED = 16
_HIGHEST_VOLTS = 0.01  # Of the median sample. EEG in microvolts lies far above it.


@dataclasses.dataclass(frozen=True)
class Defects:
    """How a file's rows are to be read, and what its user should be told."""

    scrambled: bool
    microvolts_per_unit: float
    notices: tuple[str, ...]


def examine(tracings: Any, labels: Int[np.ndarray, " row"]) -> Defects:
    """`tracings` is the HDF5 dataset, of (row, sample, channel)."""
    rows = _spread(np.arange(len(labels)), _ROWS_SAMPLED)
    middle = tracings.shape[1] // 2
    probes = [tracings[row, middle : middle + _SAMPLES_COMPARED] for row in rows]
    filled = np.array([probe.any() for probe in probes])
    digests = [hashlib.sha256(probe.tobytes()).digest() for probe in probes]
    repeats = filled.copy()
    repeats[np.unique(digests, return_index=True)[1]] = False

    measured = [tracings[row] for row in _spread(rows[filled], _ROWS_MEASURED)]
    measured = [row.astype(np.float64) for row in measured if np.isfinite(row).all()]
    scrambled = 2 * sum(map(_is_scrambled, measured)) > len(measured)
    in_volts = not measured or np.median(np.abs(measured)) < _HIGHEST_VOLTS

    of_rows = f"of {len(rows)} rows" + (" sampled" if len(rows) < len(labels) else "")
    notices = []
    if not filled.all():
        notices.append(
            f"{np.sum(~filled)} {of_rows} are zeros, which would raise any AUC. They are not scored"
        )
    if repeats.any():
        notices.append(f"{repeats.sum()} {of_rows} repeat an earlier row")
    if 2 * np.sum(labels[rows[repeats]] == PREICTAL) > repeats.sum():
        notices.append(
            "the repeated rows are labelled preictal, yet only interictal rows repeat: the labels "
            "appear to be inverted, as the authors' public script writes them. They are used as "
            "they stand; swap 0 and 1 in the CSV file, or build the benchmark from TUSZ"
        )
    if scrambled:
        notices.append(
            "its axes are scrambled (reshaped where a transpose was needed), which is undone on "
            "reading. The script that does this also appears to subtract the wrong electrodes"
        )
    if not in_volts:
        notices.append("its values are too large for volts, so they are read as microvolts")
    return Defects(scrambled, 1e6 if in_volts else 1.0, tuple(notices))


def _spread(rows: Int[np.ndarray, " row"], most: int) -> Int[np.ndarray, " fewer"]:
    """At random, since a regular step could keep pace with the blocks."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def _is_scrambled(row: Float[np.ndarray, "sample channel"]) -> bool:
    """Neighbours in time differ least. Scrambled, they lie along the rows, and across row ends."""
    down, along, across_ends = (
        np.median(np.abs(steps))
        for steps in (np.diff(row, axis=0), np.diff(row, axis=1), row[1:, 0] - row[:-1, -1])
    )
    return bool(max(along, across_ends) < 0.8 * down)
