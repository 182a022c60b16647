"""Fits and scores the forecaster, which reads a person's whole timeline instead of windows."""

import dataclasses
import functools
import time
from pathlib import Path
from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from espjax.config.settings import Settings
from espjax.core.cohort import Skipped
from espjax.core.diary import Diary
from espjax.core.logistic import fit_logistic, sigmoid
from espjax.errors import InputError
from espjax.evaluation.alarms import AlarmRule
from espjax.evaluation.calibration import Budget, Calibration, within_budget
from espjax.evaluation.controls import MOMENTS_PER_SPAN, PRIOR_MEAN, PRIOR_RIDGE
from espjax.evaluation.predictions import Predictions, SessionKey
from espjax.experiment.study import Study
from espjax.inference import forecaster
from espjax.inference.forecaster import Forecaster
from espjax.models.forecast import Forecast
from espjax.network import scoring_batch
from espjax.protocol.folds import Fold, inside
from espjax.protocol.plan import Plan
from espjax.run_folder import checkpoints
from espjax.run_folder.model_card import WEIGHTS_FOLDER
from espjax.runtime import hosts


def applies(study: Study) -> bool:
    return isinstance(study.network.module, Forecast)


@dataclasses.dataclass(frozen=True, eq=False)
class Timelines:
    """Every window of a study with its features, which all its folds share."""

    study: Study
    windows: Predictions
    features: forecaster.Features
    diaries: dict[SessionKey, Diary]
    unreadable: list[Skipped]

    @functools.cached_property
    def outcome(self) -> tuple[Bool[np.ndarray, " window"], Float[np.ndarray, " window"]]:
        """Returns whether a seizure followed, and when that was known: never, within a seizure."""
        followed, known_at = np.zeros(len(self.windows), bool), np.zeros(len(self.windows))
        for key, rows in self.windows.sessions().items():
            diary, start, end = self.diaries[key], self.windows.start[rows], self.windows.end[rows]
            followed[rows], on_clock = diary.outcome(end, self.study.plan.timing)
            on_axis = on_clock - start + self.study.plan.grid.time[rows]
            known_at[rows] = np.where(diary.outside_seizures(start, end), on_axis, np.inf)
        return followed, known_at

    def fitted_rows(self, fold: Fold) -> Bool[np.ndarray, " window"]:
        """Takes all of the training side's time, whatever its distance from a seizure."""
        plan, known_at = self.study.plan, self.outcome[1]
        rows = inside(plan.grid, fold.train, plan) | inside(plan.grid, fold.validation, plan)
        if self.study.folds.split == "chronological":
            person = plan.subject_of_recording[plan.grid.recording]
            tested, now = inside(plan.grid, fold.test, plan), np.full(person.max() + 1, np.inf)
            np.minimum.at(now, person[tested], plan.grid.time[tested])
            rows &= known_at <= now[person]
        return rows & np.isfinite(known_at) & np.isfinite(self.features).all(axis=1)

    def fit(self, fold: Fold, rule: AlarmRule, folder: Path) -> Forecaster:
        """Fits anew whatever `folder` holds, since that takes no longer than checking it."""
        started, plan = time.monotonic(), self.study.plan
        model, rows = cast(Forecast, self.study.network.module), self.fitted_rows(fold)
        normalisation = forecaster.fit_projection(self.features[rows], model)
        inputs = self._inputs(normalisation)[rows]
        share = plan.layout.seconds / plan.timing.preictal
        stride = max(int(1 / (share * MOMENTS_PER_SPAN)), 1)
        added = inputs.shape[1] - len(PRIOR_MEAN)
        prior = np.append(PRIOR_MEAN, np.zeros(added))
        weights = prior + fit_logistic(
            inputs[::stride],
            self.outcome[0][rows][::stride],
            min(stride * share, 1.0),
            np.append(PRIOR_RIDGE, np.full(added, model.ridge)),
            offset=inputs[::stride] @ prior,
        )
        layer = {"kernel": np.outer(weights, [-0.5, 0.5]), "bias": np.zeros(2)}
        training = {"history": [], "kept_epoch": 0, "penalty": model.ridge, "waiting_seconds": 0.0}
        training["seconds"] = time.monotonic() - started
        variables = {"params": {"logits": layer}, "normalisation": normalisation}
        # The fit is to all time with no class weights, so its probabilities need no calibration.
        risk = sigmoid(inputs @ weights)
        threshold = min(2 * float(risk.mean()), 0.5)
        if (limit := self.study.settings.alarms.budget) is not None:
            budget = Budget(limit, rule, self.study.seizures() or {}, plan.timing)
            threshold = within_budget(self.windows.select(rows).scored(risk), budget, threshold)
        card = self.study.model_card(
            fold, variables, training, Calibration(threshold=threshold), rule
        )
        hosts.on_first(lambda: checkpoints.save_small(folder / WEIGHTS_FOLDER, variables))
        hosts.on_first(lambda: card.write(folder))
        return Forecaster(card, self.study.network, variables)

    def _inputs(self, normalisation: dict[str, np.ndarray]) -> Float[np.ndarray, "window input"]:
        model, timing = cast(Forecast, self.study.network.module), self.study.plan.timing
        return forecaster.past_inputs(
            model, normalisation, self.windows, self.features, self.diaries, timing
        )


def check_settings(settings: Settings, plan: Plan) -> None:
    if not plan.cohort.has_timeline or settings.protocol.shuffle_labels or settings.train.init_from:
        raise InputError(
            f"{plan.cohort.root}: the forecaster learns from a timeline and its seizures, so it "
            "takes no clips, protocol.shuffle_labels or train.init_from. Try --config=band_power."
        )


def read_timelines(study: Study) -> Timelines:
    plan = study.plan
    reader, grid, batch = plan.reader(), plan.grid, scoring_batch(study.network, None)
    features = forecaster.read_features(study.network, reader, grid.recording, grid.start, batch)
    windows = Predictions.of_windows(plan, grid)
    return Timelines(study, windows, features, plan.diaries(), plan.unreadable(reader))
