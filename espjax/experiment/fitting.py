"""Fits one fold's model, or finds it finished in its folder."""

import logging
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from espjax import atomic
from espjax.errors import InputError
from espjax.evaluation.alarms import AlarmRule
from espjax.evaluation.decision import Budget, Decision, fit_decision
from espjax.evaluation.predictions import Predictions
from espjax.experiment import convex, start
from espjax.experiment.study import Study
from espjax.inference import card as cards
from espjax.inference.card import Card
from espjax.inference.predictor import Predictor, load_weights
from espjax.network import Variables, count_parameters
from espjax.protocol.folds import Fold
from espjax.sources.cohort import PREICTAL
from espjax.training import checkpoints, hosts
from espjax.training.examples import Examples
from espjax.training.forward import scoring_batch

_FINGERPRINT_FILE = "fingerprint.txt"
_log = logging.getLogger(__name__)


def check_same_data(study: Study, examples: Examples, folder: Path) -> None:
    """Refuses to mix what was learnt from other data into this run."""
    fingerprint, file = study.fingerprint(examples), folder / _FINGERPRINT_FILE
    if file.exists() and file.read_text() != fingerprint:
        raise InputError(
            f"{folder}: was trained on other data, other labels or another model file than this "
            "run has now. Nothing was changed. Choose another --workdir."
        )


def fit(
    study: Study,
    fold: Fold,
    examples: Examples,
    folder: Path,
    rule: AlarmRule,
    seed: int,
    title: str,
) -> Predictor:
    if (folder / cards.CARD_FILE).exists():
        try:
            return Predictor(Card.read(folder), study.network, load_weights(folder))
        except InputError as error:
            _log.warning("%s Training it again.", error)
    config, fingerprint = study.config, study.fingerprint(examples)
    hosts.on_first(lambda: atomic.write_text(folder / _FINGERPRINT_FILE, fingerprint))
    weights, seen = folder / cards.WEIGHTS_FOLDER, np.zeros(0, np.uint64)
    if convex.applies(study):
        variables, training, scores, held_out = convex.fit(study, examples)
        hosts.on_first(lambda: checkpoints.save_small(weights, variables))
    else:
        from espjax.training.loop import Trainer  # Its libraries take seconds to import.

        if not len(examples.validation):
            _log.warning("%s: too little data to set any aside, so the last epoch is kept.", title)
        variables, seen = start.starting_point(study, fold, examples, seed)
        trainer = Trainer(examples, config.train, seed, variables, folder)
        variables, progress = trainer.run(title), trainer.progress
        training = {
            "history": progress.history,
            "kept_epoch": trainer.schedule.best_epoch(progress.history),
            "seconds": progress.seconds,
            "waiting_seconds": progress.waiting_seconds,
        }
        scores = examples.scores(variables, examples.validation)
        held_out = study.table(study.plan.windows[examples.validation])
        checkpoints.save_arrays(weights, variables)
    decision = _decision(study, examples, scores, held_out, rule)
    card = model_card(study, fold, variables, training, decision, rule)

    def finish() -> None:
        fitted = np.concatenate([examples.train, examples.validation])
        with atomic.replacing(folder / start.SEEN_FILE) as scratch:
            np.save(scratch, np.union1d(seen, study.store.digest[fitted]))
        card.write(folder)
        shutil.rmtree(folder / "checkpoints", ignore_errors=True)

    hosts.on_first(finish)
    return Predictor(card, study.network, variables)


def model_card(
    study: Study,
    fold: Fold,
    variables: Variables,
    training: dict[str, Any],
    decision: Decision,
    rule: AlarmRule,
) -> Card:
    config = study.config
    return Card(
        subject=study.plan.subject,
        holds_out=fold.holds_out,
        layout=study.plan.layout,
        front_end=config.front_end.to_dict(),
        model=config.model.to_dict(),
        dtype=config.train.dtype,
        batch=scoring_batch(study.network, config.train.micro_batch),
        data_rate=config.data.rate,
        timing=study.plan.timing,
        decision=decision,
        rule=rule,
        clips=not study.plan.cohort.has_timeline,
        simulated=study.plan.cohort.simulated,
        leaky=study.folds.leaky,
        training=training | {"parameters": count_parameters(variables)},
    )


def _decision(
    study: Study, examples: Examples, scores: np.ndarray, held_out: Predictions, rule: AlarmRule
) -> Decision:
    windows, limit = study.plan.windows, study.config.alarms.budget
    fitted = windows[np.concatenate([examples.train, examples.validation])]
    seizures = study.seizures()
    if limit is not None and seizures is None:
        _log.warning("alarms.budget is not applied: this run has no timeline of alarms.")
    return fit_decision(
        scores,
        held_out,
        base_rate=float(np.mean(fitted.label[~fitted.overlapping] == PREICTAL)),
        budget=(
            None
            if limit is None or seizures is None
            else Budget(limit, rule, seizures, study.plan.timing)
        ),
    )
