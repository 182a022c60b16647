"""Thins out rows without random numbers, since neighbouring windows are much alike."""

import numpy as np
from jaxtyping import Int, Shaped


def evenly(rows: Int[np.ndarray, " row"], most: int) -> Int[np.ndarray, " kept"]:
    """Returns up to `most` evenly spaced `rows`, in their order."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def evenly_by_class(
    rows: Int[np.ndarray, " row"], label: Shaped[np.ndarray, " row"], most: int
) -> Int[np.ndarray, " kept"]:
    """Returns up to `most` evenly spaced `rows` of each class, in rising order."""
    kept = [evenly(rows[label == kind], most) for kind in np.unique(label)]
    return np.sort(np.concatenate([rows[:0], *kept]))
