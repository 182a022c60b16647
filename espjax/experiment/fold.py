"""One fold, from top to bottom: fit a model, calibrate it, store it, and score held-out time."""

import contextlib
import dataclasses
import itertools
import json
import logging
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from espjax.core.cohort import Skipped
from espjax.core.logistic import sigmoid
from espjax.datasets import computation
from espjax.errors import InputError
from espjax.estimators import load_model
from espjax.estimators.model import Model, score_together
from espjax.evaluation.calibration import Budget, Calibration
from espjax.evaluation.predictions import Predictions
from espjax.experiment.jobs import Job
from espjax.inference.predictor import Predictor
from espjax.run_folder import model_folder
from espjax.run_folder.model_card import CARD_FILE, ModelCard
from espjax.runtime.reading import probe_of
from espjax.sources.common.findings import log_notices

_NO_TRAINING = {"history": [], "kept_epoch": 0, "waiting_seconds": 0.0, "parameters": 0}
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`validation` holds an official validation split's predictions."""

    job: Job
    card: ModelCard
    predictions: Predictions
    unreadable: list[Skipped]
    validation: Predictions | None = None


def run_folds(jobs: Sequence[Job], *, tell: bool = True) -> list[Outcome]:
    outcomes = []
    for study, own in itertools.groupby(jobs, lambda job: job.study):
        for _, together in itertools.groupby(own, lambda job: job.number):
            outcomes += (done := run_together(list(together)))
            if tell:
                _log.info("%s: %s", done[0].job.title, _in_words(done[0].card.training))
        study.table.inputs.forget()
    return outcomes


def run_together(jobs: Sequence[Job]) -> list[Outcome]:
    """Runs models of one and the same fold, which then share the reading of its held-out time."""
    with contextlib.ExitStack() as locks:
        for job in jobs:
            locks.enter_context(model_folder.locked(job.folder))
        predictors = [_stored(job) or _fit(job) for job in jobs]
        scores, unreadable = _held_out_scores(jobs, [own.model for own in predictors])
        windows = jobs[0].sides.test.table(jobs[0].number)
        outcomes = []
        for job, own, found in zip(jobs, predictors, scores, strict=True):
            found, lost = _on_every_window(job, own, found)
            predictions, validation = own.decide(windows, found), _validation(job, own.model)
            outcomes.append(Outcome(job, own.card, predictions, [*unreadable, *lost], validation))
        return outcomes


def _fit(job: Job) -> Predictor:
    study, folder, (holds_out, train, validation, _) = job.study, job.folder, job.sides
    model_folder.begin(folder, job.origin)
    started = time.monotonic()
    fit = job.estimator.checked_fit(train, validation, folder, job.seed)
    model = fit.model
    model.store(folder)
    decision = _calibrate(job, model)
    card = ModelCard(
        **model.recipe._asdict(),
        subject=study.plan.subject,
        holds_out=holds_out,
        data_rate=study.settings.data.rate,
        timing=study.plan.timing,
        decision=decision,
        rule=study.rule,
        budget=study.settings.alarms.budget,
        clips=not study.plan.cohort.has_timeline,
        simulated=study.plan.cohort.simulated,
        leaky=study.folds.leaky,
        training={**_NO_TRAINING, "seconds": time.monotonic() - started, **fit.training},
        weaknesses=list(dict.fromkeys([*study.table.weaknesses, *fit.weaknesses])),
        profile=study.quality.profile(job.fold, model.layout, model.band_read()),
    )
    is_usual = [own[:2] for own in model.readings()] == [
        own[:2] for own in job.estimator.readings()
    ]
    probe = None if is_usual else probe_of(model.readings())

    def write() -> None:
        if probe is not None:
            model_folder.save(folder / model_folder.OWN_PROBE_FILE, probe)
        model.recipe.keep_copies(folder, model.front_end, unless=study.settings)
        (fit.seen.seen() | fit.inherited).write(folder)
        card.write(folder)

    model_folder.finish(folder, write)
    return Predictor(card, model)


def _stored(job: Job) -> Predictor | None:
    """Opens the model of an earlier start. Other alarm settings need no other model."""
    if not (job.folder / CARD_FILE).exists():
        return None
    try:
        card = ModelCard.read(job.folder)
        model = load_model(card.recipe, job.folder)
    except InputError as error:
        _log.warning("%s Training it again.", error)
        return None
    rule, budget = job.study.rule, job.study.settings.alarms.budget
    if (card.rule, card.budget) != (rule, budget):
        decision = card.decision if budget is card.budget is None else _calibrate(job, model)
        card = dataclasses.replace(card, rule=rule, budget=budget, decision=decision)
        model_folder.finish(job.folder, lambda: card.write(job.folder))
    return Predictor(card, model)


def _out_of_sample(job: Job, model: Model) -> Float[np.ndarray, " window"]:
    _, train, validation, _ = job.sides
    return job.estimator.kept_out_of_sample(model, train, validation, job.folder, job.seed)


def _calibrate(job: Job, model: Model) -> Calibration:
    study, budget = job.study, None
    if (limit := study.settings.alarms.budget) is not None:
        if (seizures := study.table.seizures()) is None:
            _log.warning("alarms.budget is not applied: this run has no timeline of alarms.")
        else:
            budget = Budget(limit, study.rule, seizures, study.plan.timing)
    return model.calibrate(job.sides.side, lambda: _out_of_sample(job, model), budget)


def _held_out_scores(
    jobs: Sequence[Job], models: Sequence[Model]
) -> tuple[list[Float[np.ndarray, " window"]], list[Skipped]]:
    """Returns each model's log odds, which are kept until the files or the code change."""
    plan, test = jobs[0].study.plan, jobs[0].sides.test
    where, signals = test.located(), plan.reader().signals
    states = computation.file_states(signals[index] for index in np.unique(where.recording))
    keys = [
        model_folder.digest(
            json.dumps([states, computation.code_digest(signals, *model.code())]).encode(),
            where.recording.tobytes() + where.start.tobytes(),
        )
        for model in models
    ]
    scores = {
        model: kept
        for job, model, key in zip(jobs, models, keys, strict=True)
        if (kept := model_folder.kept_scores(job.folder, key)) is not None
    }
    test.inputs.unreadable.clear()
    missing = [model for model in models if model not in scores]
    scores |= zip(missing, score_together(missing, test) if missing else (), strict=True)
    unreadable = [
        Skipped(plan.recordings[index].recording.name, why)
        for index, why in test.inputs.unreadable.items()
    ]
    for job, model, key in zip(jobs, models, keys, strict=True):
        # A model that reads the past also reads the test time's seizures, which no key covers.
        if model in missing and len(test) and not model.reads_past:
            model_folder.keep_scores(job.folder, key, scores[model], whole=not unreadable)
    log_notices([], unreadable, "the report")
    return [scores[model] for model in models], unreadable


def _on_every_window(
    job: Job, predictor: Predictor, scores: Float[np.ndarray, " window"]
) -> tuple[Float[np.ndarray, " window"], list[Skipped]]:
    """Judges a model of fewer channels on the same windows as every other method.

    Where only its own channels are dead it gives no warning, so a seizure there counts as missed.
    """
    test, parts = job.sides.test, predictor.model.readings()
    if all(own.layout == test.layout for own in parts):
        return scores, []
    has_signal = np.isfinite(scores)
    unknown = np.flatnonzero(~has_signal | (predictor.model.layout != test.layout))
    has_signal[unknown] = test.inputs.has_signal(test.located().at(unknown))
    lost = has_signal & np.isnan(scores)
    scores = np.where(lost, predictor.card.decision.highest_negative(), scores)
    names, counts = np.unique(test[lost].recording, return_counts=True)
    reason = "windows have no signal in what the model reads, and count as giving no warning"
    skipped = [Skipped(name, f"{n} {reason}") for name, n in zip(names, counts, strict=True)]
    log_notices([], skipped, "the report")
    return np.where(has_signal, scores, np.nan), skipped


def _validation(job: Job, model: Model) -> Predictions | None:
    """Scores an official validation split as the papers do: uncalibrated, at 0.5."""
    if job.study.folds.split != "official" or job.number is None:
        return None
    scores = _out_of_sample(job, model)[job.sides.side.among(job.sides.validation)]
    return job.sides.validation.table().scored(sigmoid(scores), positive=scores >= 0)


def _in_words(training: dict[str, Any]) -> str:
    chosen = [f"{key}={value}" for key, value in training.get("chosen", {}).items()]
    return ", ".join([training.get("summary", "fitted"), *chosen])
