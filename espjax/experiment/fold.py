"""One fold, from top to bottom: fit a model, calibrate it, store it, and score held-out time."""

import contextlib
import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from espjax.core.cohort import PREICTAL, UNLABELLED, Skipped
from espjax.core.logistic import sigmoid
from espjax.errors import InputError
from espjax.evaluation.calibration import Budget, Calibration, fit_calibration
from espjax.evaluation.predictions import Predictions
from espjax.experiment import convex
from espjax.experiment.held_out import Fitted, score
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
    return run_together([job])[0]


def run_together(jobs: Sequence[Job]) -> list[Outcome]:
    """Runs models of one and the same fold, which then share the reading of its held-out time."""
    first, plan = jobs[0], jobs[0].study.plan
    tested = inside(plan.grid, first.fold.test, plan)
    if first.number is None:  # A final model scores a contest's test clips, and nothing else.
        tested = (plan.grid.label == UNLABELLED) & (plan.cohort.contest is not None)
    windows = Predictions.of_windows(plan, plan.grid[tested], first.number)

    if past := first.timelines:
        with _locked(first):
            forecaster = past.fit(first.fold, first.rule, first.folder)
        risk = forecaster.log_odds(past.windows, past.features, past.diaries)[tested]
        outcome = Outcome(first, forecaster.card, forecaster.decide(windows, risk), past.unreadable)
        return [outcome, *map(run_fold, jobs[1:])]
    with contextlib.ExitStack() as locks:
        for job in jobs:
            locks.enter_context(_locked(job))
        models = [Fitted(job, _stored_model(job) or _fit(job)) for job in jobs]
        scores, unreadable = score(models, plan.grid[tested])
    buckets.push()
    outcomes = []
    for (job, predictor), own in zip(models, scores, strict=True):
        if hosts.is_first() and not job.quiet:
            _log.info("%s: %s", job.title, _training_in_words(predictor.card.training))
        predictions, validation = predictor.decide(windows, own), _validation(job, predictor)
        outcomes.append(Outcome(job, predictor.card, predictions, unreadable, validation))
    return outcomes


def _locked(job: Job) -> contextlib.AbstractContextManager:
    return atomic.locked(job.folder) if hosts.is_first() else contextlib.nullcontext()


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
        # An official validation split is reported, so it must stay unseen.
        if study.settings.train.refit and len(scores) and study.folds.split != "official":
            variables, training = _refit(job, training["kept_epoch"]), training | {"refit": True}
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


def _refit(job: Job, epochs: int) -> Variables:
    """Trains from the start on the training and validation rows together."""
    from espjax.training.loop import Trainer

    own = job.examples
    rows = np.union1d(own.train, own.validation)
    examples = dataclasses.replace(own, train=rows, validation=rows[:0])
    variables, _ = starting_point(job.study, job.fold, examples, job.seed)
    train = dataclasses.replace(job.study.settings.train, epochs=epochs)
    folder = job.folder / "checkpoints" / "refit"  # So that it goes when they do.
    return Trainer(examples, train, job.seed, variables, folder).run(f"{job.title}, again")


def _calibrate(job: Job, fitted: Windows, scores: np.ndarray, held_out: Predictions) -> Calibration:
    study, budget = job.study, None
    if (limit := study.settings.alarms.budget) is not None:
        if (seizures := study.seizures()) is None:
            _log.warning("alarms.budget is not applied: this run has no timeline of alarms.")
        else:
            budget = Budget(limit, job.rule, seizures, study.plan.timing)
    base_rate = float(np.mean(fitted.label[~fitted.overlapping] == PREICTAL))
    return fit_calibration(scores, held_out, base_rate, budget)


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
