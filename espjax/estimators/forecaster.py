"""A logistic regression on what has led up to a window: the clock, seizures, and slow trends."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NoReturn, cast

import numpy as np
from jaxtyping import Bool, Float

from espjax.config.settings import Settings
from espjax.core import spans
from espjax.core.layout import Piece
from espjax.core.logistic import fit_logistic, sigmoid
from espjax.core.seizure_history import SeizureHistory
from espjax.core.timing import Timing, parse_duration
from espjax.core.trends import Features, fit_projection, trends
from espjax.errors import InputError
from espjax.estimators.estimator import Fit, UnsuitedError
from espjax.estimators.model import Model, Recorded
from espjax.estimators.network import OfModule
from espjax.evaluation.calibration import Budget, Calibration, within_budget
from espjax.evaluation.controls import MOMENTS_PER_SPAN, PRIOR_MEAN, PRIOR_RIDGE, history_inputs
from espjax.evaluation.predictions import Predictions, SessionKey
from espjax.features.front_end import FrontEnd, Given
from espjax.guard.window_set import History, WindowSet
from espjax.models import make_module
from espjax.models.forecast import Forecast
from espjax.network import Variables, count_parameters
from espjax.protocol.plan import Plan
from espjax.run_folder import checkpoints, model_folder
from espjax.run_folder.model_card import WEIGHTS_FOLDER, Recipe
from espjax.runtime.batches import front_end_inputs

_WINDOWS_AT_ONCE = 4096


@dataclasses.dataclass(eq=False)
class ForecastModel(Model):
    """Gives the log odds of a seizure in the next preictal span."""

    variables: Variables

    def log_odds(self, windows: WindowSet) -> Float[np.ndarray, " window"]:
        if not len(windows):
            return np.zeros(0)
        past = windows.history()
        features, table = _features(past.windows, self.front_end), past.windows.table()
        scores = self._log_odds(table, features, past.seizures, windows.timing)
        found = np.full(len(windows), np.nan)
        found[windows.among(past.windows)] = scores[past.windows.among(windows)]
        return found

    def of_recorded(self, recorded: Recorded) -> Float[np.ndarray, " window"]:
        parts = []
        for piece in recorded.pieces():
            values = piece.microvolts
            if not isinstance(self.front_end, Given):
                values = front_end_inputs(self.front_end, values, self.batch)
            parts.append(_flat(values, piece.has_signal, self.front_end))
        features = np.concatenate(parts)
        return self._log_odds(recorded.windows, features, recorded.seizures, recorded.timing)

    def of_piece(self, piece: Piece, batch: int) -> NoReturn:
        raise InputError("The forecaster needs a person's past, not single windows. Use predict.")

    def calibrate(
        self, side: WindowSet, out_of_sample: Callable[[], np.ndarray], budget: Budget | None
    ) -> Calibration:
        """The fit is to all time with no class weights, so its probabilities are risks already."""
        side = side.read_as(self.layout)
        past = side.history()
        table, own = past.windows.table(), past.windows.among(side.all_time())
        features = _features(past.windows, self.front_end)
        risk = sigmoid(self._log_odds(table, features, past.seizures, side.timing))
        rows = own & _outcome(table, past, side.timing)[1] & np.isfinite(risk)
        threshold = min(2 * float(risk[rows].mean()), 0.5)
        if budget is not None:
            threshold = within_budget(table.select(rows).scored(risk[rows]), budget, threshold)
        return Calibration(threshold=threshold)

    def save(self, folder: Path) -> None:
        checkpoints.save_small(folder / WEIGHTS_FOLDER, self.variables)

    @property
    def reads_past(self) -> bool:
        return True

    def _log_odds(
        self,
        windows: Predictions,
        features: Features,
        seizures: Mapping[SessionKey, SeizureHistory],
        timing: Timing,
    ) -> Float[np.ndarray, " window"]:
        """Applies the module's one layer in NumPy: JAX would compile for each length."""
        module, layer = _module(self.recipe), self.variables["params"]["logits"]
        normalisation = self.variables["normalisation"]
        inputs = _inputs(module, normalisation, windows, features, seizures, timing)
        return np.diff(inputs @ layer["kernel"] + layer["bias"], axis=1)[:, 0]


class Forecaster(OfModule):
    calibration = "Its probabilities were not recalibrated"
    threshold = "was twice the mean risk in training, and at most 0.5"

    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        """Takes all of the training side's time, whatever its distance from a seizure."""
        side, module = train + validation, _module(self.recipe)
        past = side.history()
        table, features = past.windows.table(), _features(past.windows, self.front_end)
        followed, is_known = _outcome(table, past, side.timing)
        rows = past.windows.among(side.all_time()) & is_known & np.isfinite(features).all(axis=1)
        if not rows.any():
            raise UnsuitedError(
                f"The fold that holds out {side.holds_out} leaves the forecaster no time whose "
                "outcome is known. Use --config.protocol.split=auto."
            )
        normalisation = fit_projection(features[rows], module.components)
        inputs = _inputs(module, normalisation, table, features, past.seizures, side.timing)[rows]
        share = self.layout.seconds / side.timing.preictal
        stride = max(int(1 / (share * MOMENTS_PER_SPAN)), 1)
        added = inputs.shape[1] - len(PRIOR_MEAN)
        prior = np.append(PRIOR_MEAN, np.zeros(added))
        weights = prior + fit_logistic(
            inputs[::stride],
            followed[rows][::stride],
            min(stride * share, 1.0),
            np.append(PRIOR_RIDGE, np.full(added, module.ridge)),
            offset=inputs[::stride] @ prior,
        )
        layer = {"kernel": np.outer(weights, [-0.5, 0.5]), "bias": np.zeros(2)}
        variables = {"params": {"logits": layer}, "normalisation": normalisation}
        training = {"penalty": module.ridge, "parameters": count_parameters(variables)}
        return Fit(ForecastModel(self.recipe, variables), past.windows, training)

    @classmethod
    def load(cls, recipe: Recipe, folder: Path) -> Model:
        return ForecastModel(recipe, checkpoints.load_variables(folder / WEIGHTS_FOLDER))

    def key(self, train: WindowSet, validation: WindowSet) -> dict[str, str]:
        """Unlabelled time and seizures that are not predicted count here too."""
        past = (train + validation).history()
        seizures = [(own.seizures, own.time_of_day) for own in past.seizures.values()]
        texts = (
            past.windows.digest.tobytes(),
            past.windows.start.tobytes(),
            repr(seizures).encode(),
        )
        return super().key(train, validation) | {
            "other data or seizures": model_folder.digest(*texts)
        }

    @classmethod
    def check_settings(cls, settings: Settings) -> None:
        if "name" not in settings.model or not isinstance(make_module(settings.model), Forecast):
            raise InputError("The forecaster needs the model forecast. Use --config=forecast.")
        module = cast(Forecast, make_module(settings.model))
        for name in ("memories", "periods"):
            _seconds(module, name)

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        protocol, train = self.settings.protocol, self.settings.train
        if not plan.cohort.has_timeline or protocol.shuffle_labels or train.init_from:
            raise UnsuitedError(
                f"{plan.cohort.root}: the forecaster learns from a timeline and its seizures, so "
                "it takes no clips, protocol.shuffle_labels or train.init_from. "
                "Try --config=band_power."
            )
        super().check(plan, will_fit=will_fit)

    @property
    def reads_past(self) -> bool:
        return True

    def describe(self) -> list[str]:
        return [
            "It was a ridge logistic regression on the time of day, earlier seizures, and trailing "
            "means and cycles of the features, all computed from the past only, and was fitted to "
            "all training time outside seizures."
        ]


def _module(recipe: Recipe) -> Forecast:
    return cast(Forecast, make_module(recipe.model))


def _outcome(
    windows: Predictions, past: History, timing: Timing
) -> tuple[Bool[np.ndarray, " window"], Bool[np.ndarray, " window"]]:
    """Returns whether a seizure followed, and whether that is known without hidden time."""
    followed, is_known = np.zeros((2, len(windows)), bool)
    for key, rows in windows.sessions().items():
        history, start, end = past.seizures[key], windows.start[rows], windows.end[rows]
        followed[rows], known_at = history.outcome(end, timing)
        is_hidden = spans.overlaps(past.hidden[key], start, known_at)
        is_known[rows] = history.outside_seizures(start, end) & ~is_hidden
    return followed, is_known


def _features(windows: WindowSet, front_end: FrontEnd) -> Features:
    found = (
        windows.inputs.features(part.located(), front_end)
        for part in windows.batches(_WINDOWS_AT_ONCE)
    )
    return np.concatenate([_flat(values, has_signal, front_end) for values, has_signal in found])


def _flat(values: np.ndarray, has_signal: np.ndarray, front_end: FrontEnd) -> Features:
    """Averages the front end's output over its time axis; NaN where there is no signal."""
    values = values.astype(np.float64)
    values = values.mean(axis=-1) if front_end.has_time_axis else values
    return np.where(has_signal[:, None], values.reshape(len(values), -1), np.nan)


def _inputs(
    module: Forecast,
    normalisation: Mapping[str, np.ndarray],
    windows: Predictions,
    features: Features,
    seizures: Mapping[SessionKey, SeizureHistory],
    timing: Timing,
) -> Float[np.ndarray, "window input"]:
    """Returns the controls' inputs, then the features with their trailing means and phases."""
    memories, periods = (_seconds(module, name) for name in ("memories", "periods"))
    # Counts have long tails, and one burst must not rule a mean for days.
    standard = np.arcsinh((features - normalisation["mean"]) @ normalisation["projection"])
    order, parts = [], []
    for key, rows in windows.sessions().items():
        times = windows.end[rows]
        own = trends(times, standard[rows], memories, periods)
        order.append(rows)
        parts.append(np.hstack([history_inputs(seizures[key], times, timing), own]))
    return np.concatenate(parts)[np.argsort(np.concatenate(order))]


def _seconds(module: Forecast, name: str) -> list[float]:
    seconds = [parse_duration(text, f"model.{name}") for text in getattr(module, name)]
    if not all(seconds):
        raise InputError(f"model.{name}: each must be longer than 0s.")
    return seconds


ESTIMATOR = Forecaster
