"""One subject's risk, alarms, seizures and gaps, as SVG paths whose size is bounded."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from espjax.core import spans
from espjax.core.spans import Spans
from espjax.evaluation.events import ScoredSession
from espjax.evaluation.predictions import Predictions
from espjax.report.charts import round_step
from espjax.report.time_axis import WIDTH, clocks_of, ticks_of

# More marks than this would merge into one band.
_MOST_FALSE_ALARMS, _BINS = 150, 100


@dataclasses.dataclass(frozen=True)
class Strip:
    """Everything is placed between 0 and `WIDTH`.

    Attributes:
        mean: The outline of each column's mean probability; `peak` that of its highest.
        spans: Starts and ends of `gap`, `preictal` and `warning`.
        moments: Of `predicted`, `missed` and `uncounted` seizures, `true` and `false` alarms.
        ticks: Places and labels on the time axis.
        top: The probability at the top of the outlines.
        busy: Where false alarms are too many to draw: their count in each of `_BINS` stretches.
    """

    mean: str
    peak: str
    spans: dict[str, list[list[float]]]
    moments: dict[str, list[float]]
    ticks: list[tuple[float, str]]
    top: float
    busy: list[int]


def draw_strip(
    sessions: Sequence[ScoredSession],
    rows: Sequence[Int[np.ndarray, " row"]],
    predictions: Predictions,
    columns: int,
) -> Strip:
    """Lays out one subject's sessions; `rows` holds each one's rows of `predictions`."""
    windows = [
        predictions.start[own, None] + predictions.duration[own, None] * [0, 1] for own in rows
    ]
    clocks = clocks_of([_shown(*pair) for pair in zip(sessions, windows, strict=True)])
    stretches: dict[str, list[np.ndarray]] = {}
    moments: dict[str, list[np.ndarray]] = {}
    for session, clock, own in zip(sessions, clocks, windows, strict=True):
        timeline, hit = session.timeline, np.isfinite(session.lead_times)
        uncounted = np.array([each.seizure.onset for each in timeline.seizures if each.unused])
        for name, times in (
            ("windows", own),
            ("recorded", timeline.recorded),
            ("preictal", timeline.preictal),
            ("warning", spans.intersect(session.warnings, timeline.recorded)),
        ):
            stretches.setdefault(name, []).append(np.interp(times, *clock))
        for name, times in (
            ("uncounted", uncounted[(uncounted >= clock[0, 0]) & (uncounted <= clock[0, -1])]),
            ("missed", session.onsets[~hit]),
            ("predicted", session.onsets[hit]),
            ("false", session.alarms[~session.is_true]),
            ("true", session.alarms[session.is_true]),
        ):
            moments.setdefault(name, []).append(np.interp(times, *clock))
    placed = {name: np.concatenate(parts) for name, parts in stretches.items()}
    mean, peak = _risk(
        placed.pop("windows"), predictions.probability[np.concatenate(rows)], columns
    )
    placed["gap"] = spans.subtract(spans.union([0, WIDTH]), spans.union(placed.pop("recorded")))
    top, false = min(round_step(max(peak.max(), 0.01)), 1), np.concatenate(moments["false"])
    busy = np.histogram(false, _BINS, (0, WIDTH))[0].tolist() * (len(false) > _MOST_FALSE_ALARMS)
    return Strip(
        _outline(mean / top),
        _outline(peak / top),
        {name: spans.union(np.round(pairs * 2) / 2).tolist() for name, pairs in placed.items()},
        {name: np.unique(np.concatenate(at).round()).tolist() for name, at in moments.items()},
        ticks_of(clocks),
        top,
        busy,
    )


def _shown(session: ScoredSession, windows: Float[np.ndarray, "window 2"]) -> Spans:
    """A seizure may start after the last window, or inside a long gap."""
    return spans.union(np.concatenate([windows, session.onsets[:, None] + [0, 1]]))


def _risk(
    windows: Float[np.ndarray, "window 2"], probability: Float[np.ndarray, " window"], columns: int
) -> tuple[Float[np.ndarray, " column"], Float[np.ndarray, " column"]]:
    known = ~np.isnan(probability)
    edges = windows[known] * columns / WIDTH
    first = np.minimum(edges[:, 0].astype(int), columns - 1)
    counts = np.maximum(np.minimum(np.round(edges[:, 1]).astype(int), columns) - first, 1)
    column = np.repeat(first - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
    values, peak = np.repeat(probability[known], counts), np.zeros(columns)
    np.maximum.at(peak, column, values)
    windows_in = np.maximum(np.bincount(column, minlength=columns), 1)
    return np.bincount(column, values, columns) / windows_in, peak


def _outline(heights: Float[np.ndarray, " column"]) -> str:
    """Returns steps in a box that is one unit wide for each column and 100 high."""
    levels = np.round(100 * (1 - heights)).astype(int)
    starts = np.flatnonzero(np.diff(levels, prepend=-1))
    lengths = np.diff(starts, append=len(levels))
    steps = "".join(f"V{y}h{n}" for y, n in zip(levels[starts], lengths, strict=True))
    return f"M0 100{steps}V100z"
