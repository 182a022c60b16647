"""Slow trends and cycles of features. Every filter looks back only."""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

Features: TypeAlias = Float[np.ndarray, "window feature"]

# A cycle that is much weaker than this, in standard deviations, has no phase worth reading.
_WEAK_CYCLE = 0.05


def fit_projection(features: Features, components: int) -> dict[str, np.ndarray]:
    """Returns the mean and the matrix that give at most `components` standardised features."""
    mean, scale = features.mean(axis=0), features.std(axis=0)
    gain = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-6 * np.abs(mean))
    projection = np.diag(gain)
    if len(mean) > components:
        standard = (features - mean) * gain
        variances, axes = np.linalg.eigh(standard.T @ standard / len(features))
        kept = slice(-components, None)
        projection = gain[:, None] * axes[:, kept] / np.sqrt(np.maximum(variances[kept], 1e-6))
    return {"mean": mean, "projection": projection}


def trends(
    times: Float[np.ndarray, " window"],
    values: Features,
    memories: Sequence[float],
    periods: Sequence[float],
) -> Float[np.ndarray, "window trend"]:
    """Returns the values, their trailing mean over each memory, and their phase in each cycle."""
    columns = [values, *(trailing_mean(times, values, memory) for memory in memories)]
    for period in periods:
        swing = values - trailing_mean(times, values, period)
        cycle = trailing_mean(times, swing, period / 2, period)
        phase = cycle / (np.abs(cycle) + _WEAK_CYCLE)
        columns += [phase.real, phase.imag]
    return np.hstack(columns)


def trailing_mean(
    times: Float[np.ndarray, " window"],
    values: Features,
    memory: float,
    period: float | None = None,
) -> Inexact[np.ndarray, "window feature"]:
    """Averages the rows so far, with weights that fade by e in `memory` seconds. NaN has none.

    With a `period`, each row is also turned by its age. The result's angle is then the present
    phase of that cycle, and 0 at its peak.
    """
    known = np.isfinite(values).all(axis=1)
    turns = 1.0 if period is None else np.exp(2j * np.pi * times / period)[:, None]
    terms = np.column_stack([np.where(known[:, None], values, 0) / turns, known])
    # Within a stretch this short, growing weights do not overflow and a running sum does it all.
    stretch = (times - times[0]) // (200 * memory)
    borders = [0, *(np.flatnonzero(np.diff(stretch)) + 1), len(times)]
    for first, stop in itertools.pairwise(borders):
        growth = np.exp((times[first:stop] - times[first]) / memory)[:, None]
        carried = (
            terms[first - 1] * np.exp((times[first - 1] - times[first]) / memory) if first else 0
        )
        terms[first:stop] = (carried + np.cumsum(terms[first:stop] * growth, axis=0)) / growth
    return turns * terms[:, :-1] / np.maximum(terms[:, -1:].real, 1e-300)
