"""The risk over time as an image file."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from espjax.core import spans
from espjax.core.timing import Timing
from espjax.eeg import clocks
from espjax.errors import InputError
from espjax.evaluation.predictions import Predictions
from espjax.files import atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIXES = (".png", ".svg", ".pdf")
_MOST_PANELS = 40


def check_image_path(path: Path) -> None:
    """Lets a command refuse a bad name before it does any work."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: cannot draw this kind of file. End it in .png, .svg or .pdf.")


def draw_risk(
    path: Path,
    predictions: Predictions,
    timing: Timing,
    threshold: float | None = None,
    cautions: Sequence[str] = (),
) -> None:
    """Draws a panel for each session: probability, alarms, warnings and time without signal."""
    from matplotlib.figure import Figure

    check_image_path(path)
    sessions = predictions.sessions()
    if not 0 < len(sessions) <= _MOST_PANELS:
        raise InputError(
            f"{path}: one image shows 1 to {_MOST_PANELS} timelines, and there are "
            f"{len(sessions)}. Predict that many recordings at a time, or draw no image."
        )
    figure = Figure(figsize=(10, 0.6 + 2.2 * len(sessions)), layout="constrained")
    panels = figure.subplots(len(sessions), squeeze=False)[:, 0]
    for axes, (key, rows) in zip(panels, sessions.items(), strict=True):
        draw_session(axes, predictions.select(rows), timing, threshold)
        axes.set_title(", ".join(dict.fromkeys(filter(None, key))), loc="left", parse_math=False)
    if cautions:
        figure.supxlabel("\n".join(cautions), fontsize=8, parse_math=False, wrap=True)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=len(labels), frameon=False)
    with atomic.replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(scratch, dpi=120)


def draw_session(axes: "Axes", own: Predictions, timing: Timing, threshold: float | None) -> int:
    """Takes one session's rows in time order; returns the seconds in a unit of the time axis."""
    whole = spans.union([own.start.min(), own.end.max()])
    unit, name = (3600, "hours") if spans.total(whole) > 3 * 3600 else (60, "minutes")
    windows = np.column_stack([own.start, own.end])
    # NaN breaks the line at a gap.
    breaks = 2 * (1 + np.flatnonzero(own.start[1:] > own.end[:-1] + spans.TOLERANCE))
    steps = np.column_stack([np.maximum(own.start, np.append(-np.inf, own.end[:-1])), own.end])
    times = np.insert(steps.ravel() / unit, breaks, np.nan)
    risk = np.insert(np.repeat(own.probability, 2), breaks, np.nan)
    axes.plot(times, risk, color="#1f6fb2", linewidth=0.8, label="Probability")
    if threshold is not None:
        axes.axhline(threshold, color="#5b6673", linewidth=1, linestyle=":", label="Threshold")
    alarms = own.end[own.alarm]
    axes.vlines(alarms / unit, 0, 1, color="#c2362b", label="Alarm", zorder=3)
    for stretches, colour, label in (
        (spans.union(alarms[:, None] + [0, timing.warning]), "#e6daf2", "Warning"),
        (spans.subtract(whole, spans.union(windows[own.has_signal])), "#c9ced4", "No signal"),
    ):
        bars = [(start, end - start) for start, end in stretches / unit]
        axes.broken_barh(bars, (0, 1), color=colour, linewidth=0, label=label, zorder=0)
    if (zero := clocks.from_text(own.clock[0])) and own.start[0] < clocks.UNIX_TIMES[0]:
        name += f" from {clocks.in_words(zero, 0)}"
    axes.set(xlim=whole[0] / unit, ylim=(-0.03, 1.03), xlabel=f"Time in {name}", ylabel="Risk")
    return unit
