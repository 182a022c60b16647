"""One person's sessions along one axis, with long gaps shortened."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from espjax.core import spans
from espjax.core.spans import Spans
from espjax.report.charts import round_step

# The templates stretch a box of this width over the page.
WIDTH = 1000
# As shares of the time shown: a longer gap is shortened, to the width of a break.
_LONG_GAP, _BREAK = 0.1, 0.02
_LEAST_TICK_DISTANCE = 0.13 * WIDTH
# Each unit serves from this distance between ticks on.
_UNITS = ((2 * 86400, 86400.0, "d"), (1200, 3600.0, "h"), (30, 60.0, "min"), (0, 1.0, "s"))

# The times that start and end a session's pieces, above their places: `np.interp(times, *clock)`.
Clock: TypeAlias = Float[np.ndarray, "2 knot"]


def clocks_of(shown: Sequence[Spans]) -> list[Clock]:
    """Takes for each session the time that must be on the axis."""
    scored = sum(map(spans.total, shown))
    reach = [0, _LONG_GAP * scored]
    pieces = [spans.union(own + reach) - reach for own in shown]
    joined = np.concatenate(pieces)
    room = scored * min(_BREAK, 0.3 / len(joined))
    steps = np.column_stack([np.full(len(joined), room), joined[:, 1] - joined[:, 0]]).ravel()
    places = steps.cumsum() - room
    by_session = np.split(places * WIDTH / places[-1], np.cumsum([own.size for own in pieces]))
    return [np.array([own.ravel(), at]) for own, at in zip(pieces, by_session, strict=False)]


def ticks_of(clocks: Sequence[Clock]) -> list[tuple[float, str]]:
    """Returns places and labels, far enough apart for a phone."""
    times, places = (row.reshape(-1, 2) for row in np.concatenate(clocks, axis=1))
    per_second = float(np.diff(places).sum() / np.diff(times).sum())
    least = _LEAST_TICK_DISTANCE / per_second
    unit, name = next((unit, name) for start, unit, name in _UNITS if least > start)
    step = round_step(least / unit) * unit
    ticks: list[tuple[float, str]] = []
    for (start, end), (left, _) in zip(times, places, strict=True):
        for time in np.arange(np.ceil(start / step), np.floor(end / step) + 1) * step:
            place = left + (time - start) * per_second
            if not ticks or place - ticks[-1][0] >= 0.99 * _LEAST_TICK_DISTANCE:
                ticks.append((round(place, 1), f"{time / unit + 0:.10g} {name}"))
    return ticks
