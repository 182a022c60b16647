"""A few seconds of EEG as SVG paths whose size is bounded."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from espjax.eeg.signal import Signal
from espjax.report.charts import round_step

BEFORE, AFTER = 4, 6
MOST_SHOWN = 10


@dataclasses.dataclass(frozen=True)
class Trace:
    """Each path swings about 0, in a row that is `ROW` high and `WIDTH` wide.

    Attributes:
        rows: Each channel's name and path.
        channels: How many there were to choose from.
        microvolts: The distance between two rows; 0 if the signal is flat.
        remark: What the eye might misread.
    """

    WIDTH: ClassVar = 400
    ROW: ClassVar = 20

    rows: list[tuple[str, str]]
    channels: int
    microvolts: float
    remark: str


def draw_trace(signal: Signal, channels: Sequence[str], moment: float) -> Trace:
    """Draws the seconds around `moment` of the signal, as far as it reaches.

    Raises:
        InputError: If the signal cannot be read.
    """
    rate = signal.rate
    first = min(max(math.ceil((moment - BEFORE) * rate), 0), signal.length(rate) - 1)
    stop = min(math.ceil((moment + AFTER) * rate), signal.length(rate))
    samples = signal.read(channels, rate, first, stop - first).astype(np.float64)
    times = np.arange(first, stop) / rate - moment

    known = np.isfinite(samples)
    for row, is_known in zip(samples, known, strict=True):
        row -= np.median(row[is_known]) if is_known.any() else 0
    samples[~known] = 0
    shown = _most_changed(samples, times >= 0)
    swing = float(np.median(np.quantile(np.abs(samples[shown]), 0.98, axis=1)))
    swing = swing or float(np.abs(samples[shown]).max())
    microvolts = round_step(max(1.2 * swing, 1e-3))

    columns = ((times + BEFORE) * Trace.WIDTH / (BEFORE + AFTER) + 1e-6).astype(int)
    heights = np.round(-Trace.ROW * np.clip(samples[shown] / microvolts, -2, 2)).astype(int)
    remark = "" if swing else "The signal is flat."
    return Trace(
        [(channels[row], _path(columns, own)) for row, own in zip(shown, heights, strict=True)],
        len(channels),
        microvolts if swing else 0,
        remark if known.all() else "Missing samples are drawn flat.",
    )


def _most_changed(
    samples: Float[np.ndarray, "channel sample"], is_after: np.ndarray
) -> Int[np.ndarray, " shown"]:
    """Chooses by the rise in line length, which follows both amplitude and frequency."""
    steps = np.abs(np.diff(samples, axis=1))
    after, before = (steps[:, side].sum(axis=1) for side in (is_after[1:], ~is_after[1:]))
    rise = after / (before + 0.1 * np.median(before) + 1e-9)
    return np.sort(np.argsort(-rise, kind="stable")[:MOST_SHOWN])


def _path(columns: Int[np.ndarray, " sample"], heights: Int[np.ndarray, " sample"]) -> str:
    """Keeps each column's extremes, so that no spike is lost and fast rhythms do not alias."""
    starts = np.flatnonzero(np.diff(columns, prepend=columns[0] - 1))
    low, high = np.minimum.reduceat(heights, starts), np.maximum.reduceat(heights, starts)
    rising = heights[np.append(starts[1:], len(heights)) - 1] >= heights[starts]
    y = np.column_stack([np.where(rising, low, high), np.where(rising, high, low)]).ravel()
    moves = np.diff([np.repeat(columns[starts], 2), y]).T
    moves = moves[moves.any(axis=1)] if y.any() else np.array([[columns[-1] - columns[0], 0]])
    steps = " ".join(map(str, moves.ravel().tolist())).replace(" -", "-")
    return f"M{columns[0]} {y[0]}l{steps or '0 0'}"
