"""Draws an explanation over the EEG and its scalograms. Red raises the risk, blue lowers it."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Circle
from scipy.ndimage import gaussian_filter

from espjax.eeg.labels import canonical_pairs
from espjax.features.cwt import Cwt
from espjax.files import atomic
from espjax.inference.explain.explanation import Explanation
from espjax.report.risk_image import draw_session
from espjax.run_folder.model_card import ModelCard

_COLOURS = "RdBu_r"
_SCALOGRAMS, _BRANCHES_IN_A_ROW = 3, 6
_HZ_TICKS = (1, 4, 8, 13, 30, 70)
_STYLE: Any = {"font.size": 9, "text.parse_math": False, "axes.titlelocation": "left"}

# Each row of electrodes by its tenths of the way from the nasion to the inion.
_TENTHS = {"FP": 1, "AF": 2, "F": 3, "FC": 4, "FT": 4, "C": 5, "T": 5} | {
    "CP": 6,
    "TP": 6,
    "P": 7,
    "PO": 8,
    "O": 9,
}
_RING = 0.8  # The radius of the ring through Fpz, T7 and Oz; the nasion is at 1.
_ELECTRODE = re.compile(f"({'|'.join(_TENTHS)})(Z|[1-9]|10)")


def draw_explanation(path: Path, explanation: Explanation, card: ModelCard) -> None:
    channels = len(explanation.channels)
    rows = [
        (_draw_timeline, 1.5),
        (_draw_window, max(5.5, 0.35 * channels)),
        (_draw_scalograms, 2.8),
    ]
    if explanation.attention is not None:
        rows.append((_draw_attention, 0.6 + 1.2 * -(-channels // _BRANCHES_IN_A_ROW)))
    heights = [height for _, height in rows]
    with rc_context(_STYLE), warnings.catch_warnings(), atomic.replacing(path) as scratch:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(12, sum(heights) + 0.6), layout="constrained")
        figure.suptitle(
            "\n".join([explanation.title, *explanation.cautions]), fontsize=11, wrap=True
        )
        parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
        for (draw, _), part in zip(rows, parts, strict=True):
            draw(part, explanation, card)
        figure.savefig(scratch, dpi=110)


def _draw_timeline(figure: SubFigure, explanation: Explanation, card: ModelCard) -> None:
    axes, own = figure.subplots(), explanation.predictions
    unit = draw_session(axes, own, card.timing, card.decision.threshold)
    middle = (own.start + own.duration / 2) / unit
    if rows := list(explanation.behind_alarm):
        axes.plot(
            middle[rows], own.probability[rows], "k.", label="Behind the alarm", clip_on=False
        )
    here = middle[explanation.row], own.probability[explanation.row]
    axes.plot(*here, "ko", markersize=9, fillstyle="none", label="This window", clip_on=False)
    figure.legend(loc="outside upper right", ncols=7, frameon=False)


def _draw_window(figure: SubFigure, explanation: Explanation, card: ModelCard) -> None:
    attribution, channels = explanation.attribution, explanation.channels
    side = ["scalp"] * (2 if placed(channels) else 0) + ["bands"]
    side += ["alarm"] * bool(explanation.behind_alarm) + ["gates"] * bool(explanation.gates)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2.6, 1))[0]
    _draw_eeg(left, explanation, card.layout.seconds)
    panels = right.subplot_mosaic([[name] for name in side])
    if "scalp" in panels:
        totals = attribution.by_channel()
        draw_scalp(panels["scalp"], channels, totals, _scale(totals))
    _draw_bars(panels["bands"], attribution.by_band(), "Log odds by band")
    if behind := [each.by_band() for each in explanation.behind_alarm.values()]:
        mean = {band: float(np.mean([each[band] for each in behind])) for band in behind[0]}
        _draw_bars(panels["alarm"], mean, "Mean behind the alarm")
    if explanation.gates:
        panels["gates"].barh(list(explanation.gates), explanation.gates.values(), color="#777777")
        panels["gates"].set(title="Gates of the towers", xlim=(0, 1))


def _draw_eeg(figure: SubFigure, explanation: Explanation, seconds: float) -> None:
    axes, values, start = figure.subplots(), explanation.attribution.values, explanation.start
    per_second = _smooth(values.sum(axis=1, keepdims=True))[:, 0] * values.shape[2] / seconds
    colours, count = _scale(per_second), len(values)
    extent = (start, start + seconds, count - 0.5, -0.5)
    axes.imshow(colours.to_rgba(per_second), extent=extent, aspect="auto", interpolation="nearest")
    eeg = explanation.microvolts - np.median(explanation.microvolts, axis=1, keepdims=True)
    apart = float(f"{max(2.5 * np.percentile(np.abs(eeg), 99), 1):.1g}")
    time = start + np.arange(eeg.shape[1]) * seconds / eeg.shape[1]
    axes.plot(time, np.arange(count) - eeg.T / apart, color="black", linewidth=0.45)
    totals = zip(explanation.channels, explanation.attribution.by_channel(), strict=True)
    axes.set_yticks(range(count), [f"{name}  {total:+.2f}" for name, total in totals])
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel="Time in seconds")
    axes.set_title(f"EEG, {apart:g} µV between rows. Red raises the risk, blue lowers it.")
    figure.colorbar(colours, ax=axes, label="Log odds per second", pad=0.01, aspect=40)


def _draw_bars(axes: Axes, values: dict[str, float], title: str) -> None:
    numbers = np.array(list(values.values()))
    colours = _scale(numbers).to_rgba(numbers)
    axes.barh(list(values), numbers, color=colours, edgecolor="#999999", linewidth=0.5)
    axes.axvline(0, color="#555555", linewidth=0.8)
    axes.tick_params(labelsize=7)
    axes.set_title(title)


def _draw_scalograms(figure: SubFigure, explanation: Explanation, card: ModelCard) -> None:
    attribution, layout = explanation.attribution, card.layout
    rows = np.argsort(-np.abs(attribution.by_channel()))[:_SCALOGRAMS]
    lowest, highest = min(1.0, layout.rate / 100), max(attribution.hz[-1], 2.0)
    wavelets = Cwt(layout.rate, layout.samples, scales=60, lowest=lowest, highest=highest, pool=16)
    power = np.asarray(jax.jit(wavelets)(explanation.microvolts[None, rows]))[0]
    # Less each channel's 1/f trend, or the slow waves would outshine everything.
    octaves = np.log2(wavelets.frequencies())
    slopes, levels = np.polyfit(octaves, np.median(power, axis=2).T, 1)
    power = power - (np.outer(slopes, octaves) + levels[:, None])[..., None]
    cells = _smooth(attribution.values[rows])
    # A few cells stand far out, and would leave all others pale.
    reach = np.percentile(np.abs(cells), 99) or 1
    cells = np.clip(cells / reach, -1, 1)
    colours = _scale(cells)
    overlay = colours.to_rgba(cells.reshape(len(rows), -1)).reshape(*cells.shape, 4)
    overlay[..., 3] = 0.8 * np.abs(cells)
    panels = figure.subplots(1, len(rows), sharey=True, squeeze=False)[0]
    for axes, row, own_power, own_overlay in zip(panels, rows, power, overlay, strict=True):
        span = explanation.start, explanation.start + layout.seconds
        _mesh(axes, span, wavelets.frequencies(), own_power, cmap="Greys", vmin=-2, vmax=7)
        _mesh(axes, span, attribution.hz, own_overlay)
        if len(attribution.hz) > 2 and np.allclose(np.diff(attribution.hz[:3], 2), 0):
            axes.set_yscale("linear")  # A spectrogram's rows would crowd together at the top.
        axes.set(title=f"Scalogram of {explanation.channels[row]}", xlabel="Time in seconds")
    panels[0].set_ylabel("Hz")


def _draw_attention(figure: SubFigure, explanation: Explanation, card: ModelCard) -> None:
    attention = np.asarray(explanation.attention)
    columns = min(len(attention), _BRANCHES_IN_A_ROW)
    panels = figure.subplots(-(-len(attention) // columns), columns, squeeze=False)
    span = explanation.start, explanation.start + card.layout.seconds
    colours = ScalarMappable(Normalize(attention.min(), attention.max()), "viridis")
    for axes, name, own in zip(panels.flat, explanation.channels, attention, strict=False):
        _mesh(axes, span, explanation.attribution.hz, colours.to_rgba(own))
        axes.set_title(name, fontsize=8)
        axes.tick_params(labelsize=6)
        axes.label_outer()
    for axes in panels.flat[len(attention) :]:
        axes.axis("off")
    figure.colorbar(colours, ax=panels, label="1 is even", pad=0.01)
    figure.suptitle("Attention in each branch, by Hz and seconds")


def _mesh(
    axes: Axes, span: tuple[float, float], hz: np.ndarray, cells: np.ndarray, **style: Any
) -> None:
    edges, times = _edges(hz), np.linspace(*span, cells.shape[1] + 1)
    axes.pcolormesh(times, edges, cells, rasterized=True, **style)
    axes.set(yscale="log", ylim=edges[[0, -1]])
    ticks = [tick for tick in _HZ_TICKS if edges[0] <= tick <= edges[-1]]
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.ticklabel_format(axis="x", useOffset=False)


def _edges(hz: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row+1"]:
    """Returns the borders between rows, half way on a logarithmic axis."""
    logs = np.log(hz)
    padded = (
        np.pad(logs, 1, "reflect", reflect_type="odd") if len(hz) > 1 else logs + np.arange(-1, 2)
    )
    return np.exp((padded[1:] + padded[:-1]) / 2)


def _smooth(values: Float[np.ndarray, "channel frequency time"]) -> np.ndarray:
    """Single cells are mostly noise. Blurring by a fiftieth of each axis keeps the sum."""
    return gaussian_filter(values, (0, values.shape[1] / 50, values.shape[2] / 50))


def _scale(values: np.ndarray) -> ScalarMappable:
    """Stops short of the darkest colours, on which a trace could not be seen."""
    reach = 1.3 * float(np.abs(values).max()) or 1.0
    return ScalarMappable(Normalize(-reach, reach), _COLOURS)


def position(electrode: str) -> Float[np.ndarray, " 2"] | None:
    """Returns (right, front), or None for a name outside the system."""
    found = _ELECTRODE.fullmatch(electrode)
    if not found:
        return None
    row, column = found.groups()
    middle = np.array([0, 1 - _TENTHS[row] / 5])
    if column == "Z":
        return middle
    steps, angle = (int(column) + 1) // 2, np.pi * _TENTHS[row] / 10
    on_ring = _RING * np.array([np.sin(angle) * (-1) ** int(column), np.cos(angle)])
    if row in ("FP", "O"):
        return on_ring if steps == 1 else None
    if row in ("T", "FT", "TP") and steps < 4:
        return None  # These are an implanted strip's contacts.
    return on_ring / _RING if steps == 5 else middle + (on_ring - middle) * steps / 4


def placed(channels: Sequence[str]) -> dict[int, dict[str, Float[np.ndarray, " 2"]]]:
    """Returns each channel's electrodes, by its row, if most channels are on the scalp."""
    found = {}
    for row, pair in enumerate(canonical_pairs(channels)):
        if position(pair[0]) is not None:
            found[row] = {name: at for name in pair if (at := position(name)) is not None}
    return found if 2 * len(found) > len(channels) else {}


def draw_scalp(
    axes: Axes,
    channels: Sequence[str],
    values: Float[np.ndarray, " channel"],
    colours: ScalarMappable,
) -> None:
    """Draws a bipolar channel as a bar between its electrodes, and a referential one as a disc.

    Nothing is interpolated, since nothing is known of the scalp between them.
    """
    axes.add_patch(Circle((0, 0), 1.05, facecolor="#f4f4f4", edgecolor="#555555"))
    axes.plot([-0.12, 0, 0.12], [1.045, 1.17, 1.045], color="#555555", linewidth=1)
    places = placed(channels)
    for row in sorted(places, key=lambda row: abs(values[row])):
        points = np.array(list(places[row].values()))
        size, marker = (9, "") if len(points) == 2 else (20, "o")
        for colour, edge in (("#999999", 1.2), (colours.to_rgba(values[row]), 0)):
            (line,) = axes.plot(*points.T, marker=marker, color=colour, solid_capstyle="round")
            line.set(linewidth=size + edge, markersize=size + edge)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    names = {name: at for electrodes in places.values() for name, at in electrodes.items()}
    for name, (right, front) in names.items():
        axes.text(right, front, name, ha="center", va="center", fontsize=6.5, bbox=box)
    for side, letter in ((-1, "L"), (1, "R")):
        axes.text(side, 0.9, letter, ha="center", color="#555555")
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.1, 1.2), aspect="equal")
    axes.axis("off")
