"""The forecaster's inputs and risks. Every filter looks back only."""

import itertools
import os
from collections.abc import Callable, Mapping
from typing import NoReturn, TypeAlias, cast

import numpy as np
from jaxtyping import Float, Inexact, Int

from espjax.core.diary import Diary
from espjax.core.layout import Piece, WindowReader
from espjax.core.timing import Timing, parse_duration
from espjax.errors import InputError
from espjax.evaluation.controls import diary_inputs
from espjax.evaluation.predictions import Predictions, SessionKey
from espjax.files.atomic import from_home
from espjax.inference.files import seizures_so_far, windows_in
from espjax.inference.input_check import Inspection
from espjax.inference.predictor import Predictor
from espjax.models.forecast import Forecast
from espjax.network import Network, Variables
from espjax.run_folder.model_card import ModelCard
from espjax.runtime.batches import front_end_inputs

Features: TypeAlias = Float[np.ndarray, "window feature"]

# A cycle that is much weaker than this, in standard deviations, has no phase worth reading.
_WEAK_CYCLE = 0.05


class Forecaster(Predictor):
    """Gives the risk of a seizure in the next preictal span, from a person's past."""

    def __init__(self, card: ModelCard, network: Network, variables: Variables) -> None:
        self.card, self.network, self.variables = card, network, variables

    def predict(
        self,
        *paths: str | os.PathLike,
        rate: float | None = None,
        seizures: str | os.PathLike | None = None,
        allow_missing_band: bool = False,
    ) -> Predictions:
        """Takes a person's recordings so far, and the table of their seizures so far.

        Args:
            seizures: By default the seizures.csv beside the recordings or in the folder above.
        """
        files = [from_home(path) for path in paths]
        found = windows_in(files, self.card, rate)
        diaries = seizures_so_far(files, seizures, found, self.card)
        inspection = Inspection(self.check, found, allow_missing_band)
        reader, signal, start = found.reader, found.signal, found.start
        features = read_features(
            self.network, reader, signal, start, self.card.batch, inspection.see
        )
        windows = inspection.finish()
        return self.decide(windows, self.log_odds(windows, features, diaries))

    def log_odds(
        self, windows: Predictions, features: Features, diaries: Mapping[SessionKey, Diary]
    ) -> Float[np.ndarray, " window"]:
        """Applies the module's one layer in NumPy: JAX would compile for each length."""
        model, layer = cast(Forecast, self.network.module), self.variables["params"]["logits"]
        normalisation = self.variables["normalisation"]
        inputs = past_inputs(model, normalisation, windows, features, diaries, self.card.timing)
        return np.diff(inputs @ layer["kernel"] + layer["bias"], axis=1)[:, 0]

    def probabilities(
        self, microvolts: np.ndarray, *, allow_missing_band: bool = False
    ) -> NoReturn:
        raise InputError("The forecaster needs a person's past, not single windows. Use predict.")


def read_features(
    network: Network,
    reader: WindowReader,
    signal: Int[np.ndarray, " window"],
    start: Int[np.ndarray, " window"],
    batch: int,
    see: Callable[[Piece], None] = lambda piece: None,
) -> Features:
    """Returns the front end's output, averaged over its time axis; NaN where there is no signal."""
    parts = []
    for piece in reader.pieces(signal, start, batch):
        see(piece)
        windows, has_signal = piece.microvolts, piece.has_signal
        values = front_end_inputs(network.front_end, windows, batch).astype(np.float64)
        values = values.mean(axis=-1) if network.front_end.has_time_axis else values
        parts.append(np.where(has_signal[:, None], values.reshape(len(values), -1), np.nan))
    return np.concatenate(parts)


def fit_projection(features: Features, model: Forecast) -> dict[str, np.ndarray]:
    """Returns the mean and the matrix that give at most `components` standardised features."""
    mean, scale = features.mean(axis=0), features.std(axis=0)
    gain = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-6 * np.abs(mean))
    projection = np.diag(gain)
    if len(mean) > model.components:
        standard = (features - mean) * gain
        variances, axes = np.linalg.eigh(standard.T @ standard / len(features))
        kept = slice(-model.components, None)
        projection = gain[:, None] * axes[:, kept] / np.sqrt(np.maximum(variances[kept], 1e-6))
    return {"mean": mean, "projection": projection}


def past_inputs(
    model: Forecast,
    normalisation: Mapping[str, np.ndarray],
    windows: Predictions,
    features: Features,
    diaries: Mapping[SessionKey, Diary],
    timing: Timing,
) -> Float[np.ndarray, "window input"]:
    """Returns the controls' inputs, then the features with their trailing means and phases."""
    memories, periods = (_seconds(model, name) for name in ("memories", "periods"))
    # Counts have long tails, and one burst must not rule a mean for days.
    standard = np.arcsinh((features - normalisation["mean"]) @ normalisation["projection"])
    order, parts = [], []
    for key, rows in windows.sessions().items():
        times, values = windows.end[rows], standard[rows]
        columns = [diary_inputs(diaries[key], times, timing), values]
        columns += [trailing_mean(times, values, memory) for memory in memories]
        for period in periods:
            swing = values - trailing_mean(times, values, period)
            cycle = trailing_mean(times, swing, period / 2, period)
            phase = cycle / (np.abs(cycle) + _WEAK_CYCLE)
            columns += [phase.real, phase.imag]
        order.append(rows)
        parts.append(np.hstack(columns))
    return np.concatenate(parts)[np.argsort(np.concatenate(order))]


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


def _seconds(model: Forecast, name: str) -> list[float]:
    seconds = [parse_duration(text, f"model.{name}") for text in getattr(model, name)]
    if not all(seconds):
        raise InputError(f"model.{name}: each must be longer than 0s.")
    return seconds
