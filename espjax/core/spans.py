"""Sets of half-open time spans, as sorted arrays of disjoint `[start, end)` rows."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

Spans: TypeAlias = Float[np.ndarray, "span 2"]

# Times come from sums of floats; this is far below any sample period.
TOLERANCE = 1e-6


def union(pairs: ArrayLike) -> Spans:
    """Returns the union of any `(start, end)` pairs; empty ones vanish."""
    spans = np.asarray(pairs, dtype=np.float64).reshape(-1, 2)
    spans = spans[spans[:, 1] > spans[:, 0]]
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    reach = np.maximum.accumulate(spans[:, 1])
    opens = np.append(True, spans[1:, 0] > reach[:-1] + TOLERANCE)
    return np.column_stack([spans[opens, 0], reach[np.append(opens[1:], True)]])


def complement(spans: Spans) -> Spans:
    return union(np.concatenate([[-np.inf], spans.ravel(), [np.inf]]))


def intersect(first: Spans, second: Spans) -> Spans:
    return complement(union(np.concatenate([complement(first), complement(second)])))


def subtract(first: Spans, second: Spans) -> Spans:
    return complement(union(np.concatenate([complement(first), second])))


def total(spans: Spans) -> float:
    return float(np.sum(spans[:, 1] - spans[:, 0]))


def contains(
    spans: Spans, starts: Float[np.ndarray, " window"], ends: Float[np.ndarray, " window"]
) -> Bool[np.ndarray, " window"]:
    """Returns which windows lie wholly inside one span."""
    if not len(spans):
        return np.zeros(len(starts), dtype=bool)
    index = np.searchsorted(spans[:, 0], starts + TOLERANCE, side="right") - 1
    return (index >= 0) & (ends <= spans[index, 1] + TOLERANCE)


def overlaps(
    spans: Spans, starts: Float[np.ndarray, " window"], ends: Float[np.ndarray, " window"]
) -> Bool[np.ndarray, " window"]:
    """Returns which windows share any time with a span."""
    return ~contains(complement(spans), starts, ends)


def share_before(spans: Spans, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """Returns how much of `spans` lies before each time, from 0 to just below 1."""
    if not len(spans):
        return np.zeros(len(times))
    passed = np.append(0, np.cumsum(spans[:, 1] - spans[:, 0]))
    before = np.interp(times + TOLERANCE, spans.ravel(), np.repeat(passed, 2)[1:-1])
    return np.minimum(before / passed[-1], 1 - 1e-12)
