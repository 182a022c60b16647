"""Merges the folds into metrics.json, predictions.csv and the report."""

import contextlib
import dataclasses
import filecmp
import importlib.metadata
import itertools
import json
import logging
import platform
from pathlib import Path
from typing import Any

import espjax
from espjax.config.settings import settings_of
from espjax.core.cohort import Contest, Skipped
from espjax.errors import InputError
from espjax.estimators import make_estimator
from espjax.evaluation.alarms import raise_alarms
from espjax.evaluation.controls import Design
from espjax.evaluation.events import Seizures
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.metrics.clip import write_submission
from espjax.evaluation.metrics.window import window_metrics
from espjax.evaluation.predictions import Predictions, numbered
from espjax.evaluation.tables import (
    read_predictions,
    read_seizures,
    write_predictions,
    write_seizures,
)
from espjax.experiment.fold import Outcome
from espjax.experiment.study import Study
from espjax.files import atomic
from espjax.guard.table import seizures_of
from espjax.protocol.marks import count_marks
from espjax.protocol.plan import Plan
from espjax.protocol.readings import count_columns
from espjax.report import write_report
from espjax.run_folder.model_card import ModelCard, fold_folder, read_versioned
from espjax.run_folder.workdir import (
    RANKING_FILE,
    SUBMISSION_FILE,
    has_written,
    read_config,
    reserve,
)
from espjax.runtime import devices
from espjax.sources.common.findings import log_notices
from espjax.sources.tables.frames import describe

_log = logging.getLogger(__name__)
_LIBRARIES = ("jax", "flax", "optax", "numpy", "pywavelets", "tensorflow-datasets", "scikit-learn")


@dataclasses.dataclass(frozen=True)
class Results:
    """`contest` comes with the final models' predictions for its test clips."""

    metrics: dict[str, Any]
    predictions: Predictions
    baseline: Predictions | None
    seizures: Seizures | None
    contest: tuple[Predictions, Contest] | None


def remarks(studies: list[Study], untrainable: list[Skipped]) -> tuple[list[str], list[Skipped]]:
    """Returns what the user should know, and what was left out, each once."""
    notices = [notice for study in studies for notice in study.notices()]
    skipped = [*untrainable, *(item for study in studies for item in study.skipped())]
    return list(dict.fromkeys(notices)), list(dict.fromkeys(skipped))


def announce(
    studies: list[Study], notices: list[str], skipped: list[Skipped], workdir: Path
) -> None:
    plan = studies[0].plan
    subjects = sum(len(study.plan.cohort.subjects) for study in studies)
    windows = sum(len(study.plan.windows) for study in studies)
    folds = sum(len(study.folds.folds) for study in studies)
    layouts = " or ".join(dict.fromkeys(str(study.plan.layout) for study in studies))
    _log.info("Data: %s, in %s", plan.cohort.format, plan.cohort.root)
    _log.info("Subjects: %d. Labelled windows: %d, each %s.", subjects, windows, layouts)
    if plan.cohort.has_timeline:
        _log.info("Timing: %s.", plan.timing)
    _log.info("Split: %s. Folds: %d. Run folder: %s", studies[0].folds.split, folds, workdir)
    _log.info("Devices: %s.", devices.describe(studies[0].estimator.precision))
    log_notices(notices, skipped, "the report")


def judge(outcomes: list[Outcome], notices: list[str], skipped: list[Skipped]) -> Results:
    baseline = [outcome for outcome in outcomes if outcome.job.is_baseline]
    outcomes = [outcome for outcome in outcomes if not outcome.job.is_baseline]
    folds = [outcome for outcome in outcomes if outcome.job.number is not None]
    finals = [outcome.predictions for outcome in outcomes if outcome.job.number is None]
    predictions, beside = _merged(folds), _merged(baseline) if baseline else None
    study, card, run = folds[0].job.study, folds[0].card, _describe(folds)
    seizures = seizures_of(own.table for own in _studies(folds))
    score = study.settings.protocol.clip_score
    if score == "std" and len(numbered(predictions.subject, predictions.recording)[1]) == len(
        predictions
    ):
        score = "mean"
        notices = [*notices, "Each clip is one window, so its score is that window's, not a std."]
    cautions = study.table.cautions()
    stated = (outcome.card.weaknesses or () for outcome in folds)
    cautions["weaknesses"] = list(dict.fromkeys(itertools.chain(cautions["weaknesses"], *stated)))
    metrics = evaluate(
        predictions,
        seizures,
        card.timing,
        design=None if seizures is None else Design.of_run(run, seizures),
        rule=card.rule,
        baseline=beside,
        clip_score=score,
        **cautions,
    )
    for figures, own in ((metrics, folds), (metrics["baseline"], baseline)):
        if scored := [outcome.validation for outcome in own if outcome.validation is not None]:
            figures["validation_at_half"] = window_metrics(Predictions.concatenate(scored))
    unreadable = [item for outcome in outcomes for item in outcome.unreadable]
    metrics["skipped"] = [dataclasses.asdict(s) for s in dict.fromkeys([*skipped, *unreadable])]
    if marks := count_marks(own.plan.cohort for own in _studies(folds)):
        metrics["annotations"] = marks
    metrics["columns"] = count_columns(study.plan.cohort.tables)
    run["fitting"] = study.estimator.methods(has_alarms=bool(metrics["event"]))
    metrics |= {"notices": notices, "run": run | {"clip_score": score}} | _choices(outcomes)
    contest = study.plan.cohort.contest
    entry = (Predictions.concatenate(finals), contest) if contest and finals else None
    return Results(metrics, predictions, beside, seizures, entry)


def write(workdir: Path, results: Results) -> None:
    _replace_predictions(workdir, results.predictions)
    if results.baseline is not None:
        write_predictions(workdir / "baseline" / "predictions.csv", results.baseline)
    if results.seizures is not None:
        write_seizures(workdir / "seizures.csv", results.seizures)
    if results.contest:
        reserve(workdir, SUBMISSION_FILE)
        results.metrics["contest"] = write_submission(
            workdir / SUBMISSION_FILE, *results.contest, results.metrics["run"]["clip_score"]
        )
    atomic.write_json(workdir / "metrics.json", results.metrics)
    write_run_report(workdir, results.metrics, results.predictions, results.seizures)
    _log.info("The report is %s\n", workdir / "report.html")


def _replace_predictions(workdir: Path, predictions: Predictions) -> None:
    """Other predictions take with them all that was derived from the earlier ones."""
    path = workdir / "predictions.csv"
    with atomic.replacing(path) as scratch:
        write_predictions(scratch, predictions)
        if path.exists() and not filecmp.cmp(scratch, path, shallow=False):
            for name in (RANKING_FILE, SUBMISSION_FILE, "metrics.json", "report.html"):
                if has_written(workdir, name):
                    (workdir / name).unlink()
            if has_written(workdir, "baseline"):
                (workdir / "baseline" / path.name).unlink(missing_ok=True)


def _merged(folds: list[Outcome]) -> Predictions:
    """A person's alarms come from one pass over all folds, as that person would meet them."""
    predictions = Predictions.concatenate([outcome.predictions for outcome in folds])
    has_timeline = folds[0].job.study.plan.cohort.has_timeline
    predictions = predictions.sorted(has_timeline)
    return raise_alarms(predictions, folds[0].card.rule) if has_timeline else predictions


def _studies(folds: list[Outcome]) -> list[Study]:
    return list({outcome.job.study.plan.subject: outcome.job.study for outcome in folds}.values())


def _describe(folds: list[Outcome]) -> dict[str, Any]:
    study, card = folds[0].job.study, folds[0].card
    settings, cohort = study.settings, study.plan.cohort
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {
        "name": settings.name or study.estimator.title,
        "model": study.estimator.title,
        "parameters": card.training["parameters"] or None,
        "training_seconds": sum(outcome.card.training["seconds"] for outcome in folds),
        "dataset": cohort.format,
        "has_subject_ids": cohort.has_subject_ids,
        "credit": " ".join(filter(None, [cohort.credit.description, cohort.credit.citation])),
        "split": ", ".join(dict.fromkeys(outcome.job.study.folds.split for outcome in folds)),
        "scope": "pooled" if card.subject is None else "per_subject",
        "folds": len(folds),
        "held_out": {str(outcome.job.number): outcome.card.holds_out for outcome in folds},
        "timing": card.timing.as_texts(),
        "layout": "; ".join(dict.fromkeys(str(own.plan.layout) for own in _studies(folds))),
        "alarm_rule": str(card.rule),
        "alarms": dataclasses.asdict(card.rule),
        "seed": settings.seed,
        "train_seed": settings.seed if settings.train.seed is None else settings.train.seed,
        "versions": {"espjax": espjax.__version__, "python": platform.python_version(), **versions},
        "devices": devices.current().name,
        "precision": study.estimator.precision,
        "sessions": [session for own in _studies(folds) for session in _sessions(own.plan)],
    }


def _choices(outcomes: list[Outcome]) -> dict[str, list[dict[str, Any]]]:
    """Returns what each fold, and each final model, chose by a search or among the channels."""
    found: dict[str, list[dict[str, Any]]] = {}
    for outcome in outcomes:
        training, number = outcome.card.training, outcome.job.number
        own = {key: training[key] for key in ("chosen", "tried", "inner_splits") if key in training}
        for place, member in enumerate(training.get("members", ()), 1):
            chosen = {f"member {place}: {k}": v for k, v in member.get("chosen", {}).items()}
            own |= {"chosen": own.get("chosen", {}) | chosen} if chosen else {}
        if own:
            entry = {"fold": number, "subject": outcome.card.subject, **json.loads(json.dumps(own))}
            found.setdefault("final_search" if number is None else "search", []).append(entry)
    return found


def _sessions(plan: Plan) -> list[dict[str, Any]]:
    """What the controls learn from besides the seizures; `espjax score` finds it here again."""
    frames = describe(plan.cohort)
    return [
        {
            "subject": who,
            "session": name,
            "time_of_day": own.time_of_day,
            "recorded": own.recorded.tolist(),
            **frames[who, name],
        }
        for (who, name), own in plan.histories().items()
    ]


def write_run_report(
    run: Path, metrics: dict[str, Any], predictions: Predictions, seizures: Seizures | None
) -> None:
    cards = [ModelCard.read(fold_folder(run, fold)) for fold in range(metrics["run"]["folds"])]
    write_report(
        run / "report.html",
        metrics,
        predictions,
        seizures,
        cards[0].timing,
        rule=cards[0].rule,
        training={str(fold): card.training["history"] for fold, card in enumerate(cards)},
        ranking=read_versioned(run / RANKING_FILE) if has_written(run, RANKING_FILE) else None,
        config=read_versioned(run / "config.json")["config"],
        cards=cards,
    )


def rewrite_run_report(run: Path) -> None:
    """Writes the report of a finished run again, as after a new ranking."""
    seizures = read_seizures(run / "seizures.csv") if (run / "seizures.csv").exists() else None
    predictions = read_predictions(run / "predictions.csv")
    metrics = read_versioned(run / "metrics.json")
    if "fitting" not in metrics["run"]:  # Earlier releases wrote it into the report alone.
        with contextlib.suppress(InputError):  # The user's own code may have moved since.
            layout = ModelCard.read(fold_folder(run, 0)).layout
            estimator = make_estimator(settings_of(read_config(run)), layout)
            metrics["run"]["fitting"] = estimator.methods(has_alarms=bool(metrics["event"]))
    write_run_report(run, metrics, predictions, seizures)
