"""Shows what each looser split adds to a config's result, beside forecasts without EEG."""

import copy
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int
from ml_collections import ConfigDict

from espjax.config.loading import apply_changes
from espjax.config.settings import settings_of
from espjax.core.cohort import PREICTAL, UNLABELLED
from espjax.errors import InputError
from espjax.estimators.estimator import UnsuitedError
from espjax.evaluation.metrics.window import auc
from espjax.experiment.run import train_and_evaluate
from espjax.files import buckets, ledger
from espjax.files.tables import text_table
from espjax.protocol.folds import TooLittleDataError, inside, make_folds
from espjax.protocol.plan import Plan, make_plans
from espjax.protocol.splits import RETROSPECTIVE
from espjax.report.summary import SIMULATED
from espjax.run_folder.model_card import write_versioned
from espjax.run_folder.workdir import default_workdir
from espjax.sources.registry import load_cohort

_TITLES = {
    "model": "The model",
    "shuffled_labels": "The model, labels shuffled by group",
    "recording_identity": "Recording identity alone",
    "time_of_day": "Time of day alone",
}
_RUNGS = {
    "random": "Random windows (LEAKY)",
    "seizure": "By seizure (RETROSPECTIVE)",
    "group": "By groups of clips",
    "chronological": "Past only",
    "subject": "People held out",
    "official": "The official split",
}
_FOLDS_BY_SEIZURE = 5
_log = logging.getLogger(__name__)


def audit(config: ConfigDict, workdir: Path | None = None) -> dict[str, Any]:
    """Trains its runs below `workdir`, and returns what it writes to audit.json there."""
    workdir = buckets.fetch_files(workdir or f"{default_workdir(config)}-audit", ["audit.json"])
    settings = settings_of(config)
    file = workdir / "audit.json"
    inherited = file.is_file() and b'"honest_split"' in file.read_bytes()
    ledger.refuse_foreign(workdir, [file.name], "--workdir", inherited=inherited)
    plans = make_plans(load_cohort(settings), settings)
    has_timeline = plans[0].cohort.has_timeline
    loose = ("random", *RETROSPECTIVE) if has_timeline else ("random",)
    honest = "auto" if config.protocol.split in loose else config.protocol.split

    def changed(split: str, **protocol: object) -> ConfigDict:
        changes = {f"protocol.{key}": value for key, value in {"split": split, **protocol}.items()}
        return apply_changes(
            copy.deepcopy(config), changes | {"baseline": False, "final_model": False}
        )

    result: dict[str, Any] = {"simulated": plans[0].cohort.simulated, "unavailable": {}}
    aucs: dict[str, dict[str, float | None]] = {name: {} for name in _TITLES}
    runs: dict[str, dict[str, Any]] = {}
    for side, split in (("honest", honest), ("random", "random")):
        for name, shuffled in (("model", False), ("shuffled_labels", True)):
            _log.info("== %s, %s split", _TITLES[name], side)
            own = changed(split, shuffle_labels=shuffled)
            try:
                metrics = train_and_evaluate(own, workdir / f"{side}{'-shuffled' * shuffled}") or {}
            except (TooLittleDataError, UnsuitedError) as error:
                if not shuffled:
                    raise
                # The shuffle left no past with both classes, or the method reads no labels.
                if isinstance(error, UnsuitedError):
                    result["unavailable"][name] = "this method learns from seizures, not labels"
                aucs[name][side] = None
                continue
            aucs[name][side] = metrics["window"]["auc"]
            result.setdefault("honest_split", metrics["run"]["split"])
            runs.setdefault(metrics["run"]["split"], metrics)
        aucs["recording_identity"][side] = _lookup_auc(plans, own, _recording)
        aucs["time_of_day"][side] = _lookup_auc(plans, own, _hour)
    for split in [
        name for name in ("seizure", "chronological") if has_timeline and name not in runs
    ]:
        _log.info("== The model, %s", _RUNGS[split].lower())
        own = changed(split, folds=config.protocol.folds or _FOLDS_BY_SEIZURE)
        try:
            runs[split] = train_and_evaluate(own, workdir / split) or {}
        except InputError as error:
            result["unavailable"][split] = str(error)
    result["ladder"] = _ladder(runs)

    for name, both in aucs.items():
        if None in both.values():
            why = "the files state no clock time" if name == "time_of_day" else "a class is missing"
            result["unavailable"].setdefault(name, why)
    leaky, sound = aucs["model"]["random"], aucs["model"]["honest"]
    result |= {"auc": aucs, "inflation": None if leaky is None or sound is None else leaky - sound}
    result["weaknesses"] = runs[result["honest_split"]]["weaknesses"]
    ledger.reserve(workdir, [file.name], "--workdir", inherited=inherited)
    write_versioned(file, result)
    return result


def format_audit(result: dict[str, Any]) -> str:
    def cell(value: float | None) -> str:
        return "n/a" if value is None else f"{value:.3f}"

    ladder = [["", "Window AUC, pooled", "Forecast AUC", "Verdict"]]
    for rung in result["ladder"]:
        verdict = rung["outcome"].replace("_", " ") if rung["outcome"] else ""
        ladder.append(
            [rung["title"], cell(rung["window_auc"]), cell(rung["forecast_auc"]), verdict]
        )
    controls = [
        ["Window AUC", "Random split (LEAKY)", f"Honest split ({result['honest_split']})", ""]
    ]
    for name, title in _TITLES.items():
        cells = [cell(result["auc"][name][side]) for side in ("random", "honest")]
        controls.append([title, *cells, result["unavailable"].get(name, "")])
    notes = [f"{_RUNGS[k]}: {why}" for k, why in result["unavailable"].items() if k in _RUNGS]
    if result["inflation"] is not None:
        notes.append(f"The random split changes the AUC by {result['inflation']:+.3f}.")
    notes.append(
        "The last three rows know nothing of seizures: a sound split leaves them near 0.5."
    )
    tables = [text_table(ladder, "lrrl"), text_table(controls, "lrrl")]
    marks = [SIMULATED] * result["simulated"] + result.get("weaknesses", [])
    return "\n\n".join([*marks, *tables, "\n".join(notes)])


def _ladder(runs: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """Lists the splits from the loosest on, and last what the past alone tells without EEG."""
    rungs = [(split, title, runs[split]) for split, title in _RUNGS.items() if split in runs]
    if controls := runs.get("chronological", rungs[-1][2])["controls"]:
        rungs.append(
            ("no_eeg", "No EEG: the clock and earlier seizures", controls["clock_and_history"])
        )
    return [
        {
            "name": name,
            "title": title,
            "window_auc": figures["window"]["auc"],
            "forecast_auc": (figures["forecast"] or {}).get("auc"),
            "outcome": figures.get("verdict", {}).get("outcome"),
        }
        for name, title, figures in rungs
    ]


def _lookup_auc(
    plans: list[Plan], config: ConfigDict, key_of: Callable[[Plan], np.ndarray]
) -> float | None:
    """Scores a test window by how often windows with its key were preictal outside the test."""
    scores, labels = [np.zeros(0)], [np.zeros(0, dtype=bool)]
    for plan in plans:
        key, grid = key_of(plan), plan.grid
        known, preictal = (grid.label != UNLABELLED) & (key >= 0), grid.label == PREICTAL
        try:
            folds = make_folds(plan, settings_of(config).protocol, config.seed).folds
        except TooLittleDataError:
            continue  # The runs have named this subject as left out.
        for fold in folds:
            fitted = known & (inside(grid, fold.train, plan) | inside(grid, fold.validation, plan))
            test = known & inside(grid, fold.test, plan)
            if fitted.any():
                excess = preictal[fitted] - preictal[fitted].mean()
                sums, counts = (np.bincount(key[fitted], w, key.max() + 1) for w in (excess, None))
                scores.append((sums / (counts + 1))[key[test]])
                labels.append(preictal[test])
    return auc(np.concatenate(scores), np.concatenate(labels))


def _recording(plan: Plan) -> Int[np.ndarray, " row"]:
    return plan.grid.recording


def _hour(plan: Plan) -> Int[np.ndarray, " row"]:
    """Returns each window's hour of the day, or -1 where that is unknown."""
    clocks = {
        (subject.id, session.id): session.time_of_day
        for subject in plan.cohort.subjects
        for session in subject.sessions
    }
    at_zero = np.array([clocks[p.subject, p.session] for p in plan.recordings], dtype=float)
    offsets = np.array([placed.offset for placed in plan.recordings])
    seconds = plan.grid.time + (at_zero - offsets)[plan.grid.recording]
    return np.nan_to_num(seconds // 3600 % 24, nan=-1).astype(np.int64)
