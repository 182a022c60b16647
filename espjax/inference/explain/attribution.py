"""Integrated gradients (Sundararajan, Taly and Yan 2017) over channel, frequency and time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft

from espjax.errors import InputError
from espjax.inference.predictor import Predictor
from espjax.network import Network, Variables
from espjax.runtime.batches import front_end_inputs

_EDGES = (0, 4, 8, 13, 30, 70, np.inf)
_NAMES = ("delta", "theta", "alpha", "beta", "gamma", "high gamma")

_POINTS_AT_ONCE = 8
_TOLERANCE = 0.01  # Of the change in log odds, or of 1 if that is less.
_RAW_ROWS, _RAW_COLUMNS = 48, 80


@dataclasses.dataclass(frozen=True)
class Attribution:
    """How much each part of a window adds to its calibrated log odds.

    Attributes:
        values: They sum to `log_odds - baseline_log_odds`, but for the integral's error.
            Their columns divide the window evenly.
        baseline_log_odds: Of the mean training input, which for raw signal is a flat line.
    """

    values: Float[np.ndarray, "channel frequency time"]
    hz: Float[np.ndarray, " frequency"]
    log_odds: float
    baseline_log_odds: float

    def by_channel(self) -> Float[np.ndarray, " channel"]:
        return self.values.sum(axis=(1, 2))

    def by_band(self) -> dict[str, float]:
        """Leaves out the bands that the model cannot see."""
        rows, bands = self.values.sum(axis=(0, 2)), {}
        for name, (low, high) in zip(_NAMES, itertools.pairwise(_EDGES), strict=True):
            if (inside := (low <= self.hz) & (self.hz < high)).any():
                span = f"{low}-{high}" if high < np.inf else f"over {low}"
                bands[f"{name} ({span} Hz)"] = float(rows[inside].sum())
        return bands


def check_differentiable(predictor: Predictor) -> None:
    predictor.require_network("explain")
    if predictor.network.front_end.on_host:
        raise InputError(
            f"The {predictor.card.front_end['name']} front end gives tokens, which have no "
            "gradient, so this model cannot be explained. Explain a run of another config."
        )
    front_end = predictor.network.front_end
    if front_end.frequencies() is None and not front_end.has_time_axis:
        raise InputError(
            f"The {predictor.card.front_end['name']} front end's features have no place in "
            "frequency or time, so this model cannot be explained. Explain a run of band_power."
        )


def attribute(
    predictor: Predictor, microvolts: Float[np.ndarray, "channel sample"], most_points: int = 512
) -> Attribution:
    """Integrates along the line from the baseline to the window, in the model's input.

    The points on that line are doubled, up to `most_points`, until the sum is right to 1%.
    """
    network = dataclasses.replace(predictor.network, dtype="float32")
    inputs = front_end_inputs(network.front_end, microvolts[None], 1)[0].astype(np.float32)
    baseline = np.broadcast_to(predictor.variables["normalisation"]["mean"], inputs.shape)
    change, decision = inputs - baseline, predictor.card.decision
    at_once = min(_POINTS_AT_ONCE, 2 ** max(predictor.card.batch.bit_length() - 2, 0))
    points = _POINTS_AT_ONCE
    while True:
        gradient, scores = np.zeros(change.shape), []
        for places, weights in np.split(_quadrature(points), points // at_once, axis=1):
            part, own = _along_line(network)(predictor.variables, baseline, change, places, weights)
            gradient += decision.slope * np.asarray(part, np.float64)
            scores += own.tolist()
        first, last = (decision.slope * scores[end] + decision.intercept for end in (0, -1))
        error = abs(np.sum(change * gradient) - (last - first))
        if error <= _TOLERANCE * max(abs(last - first), 1) or points >= most_points:
            break
        points *= 2
    hz = network.front_end.frequencies()
    if hz is None:
        values, hz = _by_frequency(change, gradient, predictor.rate)
    else:
        values = (change * gradient).reshape(len(change), len(hz), -1)
    return Attribution(values, hz, last, first)


def _quadrature(points: int) -> Float[np.ndarray, "2 point"]:
    """Returns Gauss-Legendre places and weights on [0, 1], between both ends with no weight."""
    places, weights = np.polynomial.legendre.leggauss(points - 2)
    return np.array([[0, *(places + 1) / 2, 1], [0, *weights / 2, 0]], np.float32)


@functools.cache
def _along_line(network: Network) -> Callable:
    @jax.jit
    def weighted_gradient(
        variables: Variables, baseline: Array, change: Array, places: Array, weights: Array
    ) -> tuple[Float[Array, "channel *feature"], Float[Array, " point"]]:
        def total(shift: Array) -> tuple[Array, Array]:
            line = baseline + places.reshape(-1, *[1] * change.ndim) * change
            scores = network.scores(variables, line + shift)
            return jnp.sum(weights * scores), scores

        with jax.default_matmul_precision("highest"):
            return jax.grad(total, has_aux=True)(jnp.zeros_like(change))

    return weighted_gradient


def _by_frequency(
    signal: Float[np.ndarray, "channel sample"],
    gradient: Float[np.ndarray, "channel sample"],
    rate: float,
) -> tuple[Float[np.ndarray, "channel frequency time"], Float[np.ndarray, " frequency"]]:
    """Spreads the sum of `signal * gradient` over frequency and time.

    Both pass through filters whose squared gains add up to 1, so by Parseval's theorem the
    products of their outputs keep that sum.
    """
    samples = signal.shape[1]
    hz = np.geomspace(min(1.0, rate / 100), 0.45 * rate, _RAW_ROWS)
    bins = np.arange(samples // 2 + 1)
    sides = np.where((bins == 0) | (2 * bins == samples), 1, 2)
    spectra = fft.rfft(np.stack([signal, gradient]))
    columns = np.unique(np.arange(_RAW_COLUMNS) * samples // _RAW_COLUMNS)
    rows = []
    for peak in np.eye(_RAW_ROWS):
        gain = np.sqrt(sides * np.interp(bins * rate / samples, hz, peak))
        own, slope = fft.ifft(spectra * gain, samples)
        rows.append(np.add.reduceat((own * slope.conj()).real, columns, axis=1))
    return np.stack(rows, axis=1), hz
