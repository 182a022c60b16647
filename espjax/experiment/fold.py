"""One fold, from top to bottom: fit a model, calibrate it, store it, and score held-out time."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from espjax.core.cohort import PREICTAL, UNLABELLED, Skipped
from espjax.core.logistic import sigmoid
from espjax.datasets.computation import file_states
from espjax.errors import InputError
from espjax.evaluation.calibration import Budget, Calibration, fit_calibration
from espjax.evaluation.predictions import Predictions
from espjax.experiment import convex
from espjax.experiment.initial_weights import Past, starting_point
from espjax.experiment.jobs import Job
from espjax.files import atomic, buckets
from espjax.inference.predictor import Predictor, load_weights
from espjax.network import Variables
from espjax.protocol.folds import inside
from espjax.protocol.windows import Windows
from espjax.run_folder import checkpoints, provenance
from espjax.run_folder.model_card import CARD_FILE, WEIGHTS_FOLDER, ModelCard
from espjax.runtime import devices, hosts
from espjax.sources.common.findings import log_notices

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`validation` holds an official validation split's predictions."""

    job: Job
    card: ModelCard
    predictions: Predictions
    unreadable: list[Skipped]
    validation: Predictions | None = None


def run_fold(job: Job) -> Outcome:
    plan = job.study.plan
    tested = inside(plan.grid, job.fold.test, plan)
    if job.number is None:  # A final model scores a contest's test clips, and nothing else.
        tested = (plan.grid.label == UNLABELLED) & (plan.cohort.contest is not None)
    windows = Predictions.of_windows(plan, plan.grid[tested], job.number)

    with atomic.locked(job.folder) if hosts.is_first() else contextlib.nullcontext():
        if past := job.timelines:
            forecaster = past.fit(job.fold, job.rule, job.folder)
            scores = forecaster.log_odds(past.windows, past.features, past.diaries)[tested]
            return Outcome(
                job, forecaster.card, forecaster.decide(windows, scores), past.unreadable
            )
        predictor = _stored_model(job) or _fit(job)
        scores, unreadable = _score(job, predictor, plan.grid[tested])
    buckets.push()
    if hosts.is_first() and not job.quiet:
        _log.info("%s: %s", job.title, _training_in_words(predictor.card.training))
    predictions = predictor.decide(windows, scores)
    return Outcome(job, predictor.card, predictions, unreadable, _validation(job, predictor))


def _stored_model(job: Job) -> Predictor | None:
    if (job.folder / CARD_FILE).exists():
        try:
            return Predictor(
                ModelCard.read(job.folder), job.study.network, load_weights(job.folder)
            )
        except InputError as error:
            _log.warning("%s Training it again.", error)
    return None


def _fit(job: Job) -> Predictor:
    study, examples, folder = job.study, job.examples, job.folder
    fingerprint = study.fingerprint(examples)
    hosts.on_first(lambda: provenance.record(folder, fingerprint, study.probe))
    if convex.applies(study):
        variables, training, scores, held_out = convex.fit(study, examples)
        past = Past()
        hosts.on_first(lambda: checkpoints.save_small(folder / WEIGHTS_FOLDER, variables))
    else:
        variables, past = starting_point(study, job.fold, examples, job.seed)
        variables, training = _train(job, variables)
        scores = examples.scores(variables, examples.validation)
        held_out = Predictions.of_windows(study.plan, study.plan.windows[examples.validation])
        checkpoints.save_arrays(folder / WEIGHTS_FOLDER, variables)
    fitted = np.concatenate([examples.train, examples.validation])
    calibration = _calibrate(job, study.plan.windows[fitted], scores, held_out)
    card = study.model_card(job.fold, variables, training, calibration, job.rule)
    card = dataclasses.replace(card, weaknesses=[*study.weaknesses, *past.weaknesses])

    def finish() -> None:
        past.write(folder, study, fitted)
        card.write(folder)
        checkpoints.remove(folder / "checkpoints")
        buckets.push()

    hosts.on_first(finish)
    return Predictor(card, study.network, variables)


def _train(job: Job, variables: Variables) -> tuple[Variables, dict[str, Any]]:
    from espjax.training.loop import Trainer  # Its libraries take seconds to import.

    if not len(job.examples.validation):
        _log.warning("%s: too little data to set any aside, so the last epoch is kept.", job.title)
    trainer = Trainer(job.examples, job.study.settings.train, job.seed, variables, job.folder)
    variables, progress = trainer.run(job.title), trainer.progress
    return variables, {
        "history": progress.history,
        "kept_epoch": trainer.schedule.best_epoch(progress.history),
        "seconds": progress.seconds,
        "waiting_seconds": progress.waiting_seconds,
        "devices": devices.describe(job.study.network.dtype),
    }


def _calibrate(job: Job, fitted: Windows, scores: np.ndarray, held_out: Predictions) -> Calibration:
    study, budget = job.study, None
    if (limit := study.settings.alarms.budget) is not None:
        if (seizures := study.seizures()) is None:
            _log.warning("alarms.budget is not applied: this run has no timeline of alarms.")
        else:
            budget = Budget(limit, job.rule, seizures, study.plan.timing)
    base_rate = float(np.mean(fitted.label[~fitted.overlapping] == PREICTAL))
    return fit_calibration(scores, held_out, base_rate, budget)


def _score(
    job: Job, predictor: Predictor, windows: Windows
) -> tuple[Float[np.ndarray, " window"], list[Skipped]]:
    """Scores from the files, as users' predictors do, unless files and code are as last time."""
    reader, file = job.study.plan.reader(), job.folder / provenance.SCORES_FILE
    states = file_states(reader.signals[index] for index in np.unique(windows.recording))
    made_from = json.dumps([states, job.study.code]).encode()
    key = hashlib.sha256(made_from + windows.time.tobytes()).hexdigest()

    kept = _kept_scores(file, key)
    if not any(hosts.agreed(kept is None)) and kept is not None:
        return kept, []
    scores = hosts.in_shares(
        lambda rows: predictor.log_odds_at(reader, windows.recording[rows], windows.start[rows]),
        np.arange(len(windows)),
    )

    def keep() -> None:
        with atomic.replacing(file) as scratch:
            np.savez(scratch, key=key, log_odds=scores)

    # A file that could not be read is tried again the next time.
    if len(windows) and not any(hosts.agreed(bool(reader.unreadable))):
        hosts.on_first(keep)
    unreadable = job.study.plan.unreadable(reader)
    log_notices([], unreadable, "the report")
    return scores, unreadable


def _kept_scores(path: Path, key: str) -> Float[np.ndarray, " window"] | None:
    try:
        with np.load(path, allow_pickle=False) as kept:
            return kept["log_odds"] if kept["key"] == key else None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _validation(job: Job, predictor: Predictor) -> Predictions | None:
    """Scores an official validation split as the papers do: uncalibrated, at 0.5."""
    if job.study.folds.split != "official" or job.number is None:
        return None
    plan, rows = job.study.plan, job.examples.validation
    scores = job.examples.scores(predictor.variables, rows)
    windows = Predictions.of_windows(plan, plan.windows[rows])
    return windows.scored(sigmoid(scores), positive=scores >= 0)


def _training_in_words(training: dict[str, Any]) -> str:
    if "penalty" in training:
        return f"fitted with the penalty {training['penalty']:g}"
    history, kept = training["history"], training["kept_epoch"]
    area = history[kept - 1]["validation_auc"]
    return f"kept epoch {kept} of {len(history)}" + (f", validation AUC {area:.3f}" if area else "")
