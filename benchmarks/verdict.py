"""How often each split earns the verdict `better`, with and without anything to predict.

    python -m benchmarks.verdict [--cohorts=100] [--data=CHBMIT] [--rows=all,3]

Each cohort gets new band powers and, without --data, new timelines. espjax's own labels, folds,
baseline, calibration, controls and tests then judge it.
"""

import argparse
import collections
import dataclasses
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from benchmarks.null_cohorts import CONFOUNDS, draw_band_powers, draw_timelines
from espjax.config import base_config
from espjax.config.loading import apply_changes
from espjax.config.settings import settings_of
from espjax.core.cohort import PREICTAL, UNLABELLED, Cohort
from espjax.core.logistic import sigmoid
from espjax.core.timing import resolve_timing
from espjax.evaluation.calibration import fit_calibration
from espjax.evaluation.controls import Design, control_probabilities
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.metrics.forecast import each_person, forecast_people, shift_tests
from espjax.evaluation.predictions import Predictions
from espjax.evaluation.verdict import is_better
from espjax.protocol.cross_fitting import consecutive_parts
from espjax.protocol.folds import Fold, TooLittleDataError, inside, make_folds
from espjax.protocol.plan import Plan, make_plans
from espjax.sources.registry import read_cohort
from espjax.training import linear

# A row names a confound, or the decibels of a preictal change on top of all confounds.
ROWS = ("none", *CONFOUNDS, "all", "1", "2", "3")
# The scope and the split of each column. The first also gives the column for one person.
DESIGNS = {
    "Each person, past only": ("per_subject", "chronological"),
    "Pooled, past only": ("pooled", "chronological"),
    "Pooled, people held out": ("pooled", "subject"),
    "Pooled, official split": ("pooled", "official"),
}
ONE_PERSON = "One person, past only"
_PEOPLE, _FOLDS_OF_PEOPLE = 8, 4
# Searching for the penalty would take seven times as long.
_PENALTY = (linear.USUAL_PENALTY,)


class Trial(NamedTuple):
    better: bool
    auc: float


class Experiment:
    """One cohort's timelines under one design: all that does not depend on the features."""

    def __init__(self, cohort: Cohort, scope: str, split: str) -> None:
        halves = [
            dataclasses.replace(s, split=("train", "test")[n % 2])
            for n, s in enumerate(cohort.subjects)
        ]
        changes = {"data.window": "5min", "protocol.scope": scope, "protocol.split": split}
        config = apply_changes(base_config(), changes | {"protocol.folds": _FOLDS_OF_PEOPLE})
        self.folds: list[tuple[Plan, Sequence[Fold]]] = []
        for plan in make_plans(
            dataclasses.replace(cohort, subjects=tuple(halves)), settings_of(config)
        ):
            try:
                self.folds.append(
                    (plan, make_folds(plan, settings_of(config).protocol, seed=0).folds)
                )
            except TooLittleDataError:
                continue
        histories = {key: own for plan, _ in self.folds for key, own in plan.histories().items()}
        tables, self.seizures = [], collections.Counter[str]()
        for plan, folds in self.folds:
            for fold in folds:
                tested = plan.grid[inside(plan.grid, fold.test, plan)]
                tables.append(Predictions.of_windows(plan, tested, len(tables)))
                first = np.unique(tested.group[tested.label == PREICTAL], return_index=True)[1]
                self.seizures.update(tables[-1].subject[tested.label == PREICTAL][first])
        windows, timing = Predictions.concatenate(tables), plan.timing
        design = Design(split, scope == "pooled", histories)
        self.people = forecast_people(windows, design, timing)
        self.control = control_probabilities(windows, design, timing)["clock_and_history"]

    def run(self, random: np.random.Generator, row: str) -> tuple[Trial, Trial | None]:
        """Returns the trial of everyone, and that of one person who has enough seizures."""
        confounds = {"none": (), **{name: (name,) for name in CONFOUNDS}}.get(row, CONFOUNDS)
        risks = []
        for plan, folds in self.folds:
            powers = draw_band_powers(
                random, plan, confounds, float(row) if row[0].isdigit() else 0
            )
            risks += [_fit_and_score(plan, fold, powers) for fold in folds]
        risk = np.concatenate(risks)
        whole, each = shift_tests(self.people, risk, self.control)
        aucs = {name: estimate.value for name, estimate in each_person(self.people, risk).items()}
        everyone = Trial(is_better(whole, self.seizures.total()), float(np.mean([*aucs.values()])))
        if not (able := [name for name in each if self.seizures[name] >= 3]):
            return everyone, None
        one = able[random.integers(len(able))]
        return everyone, Trial(is_better(each[one], self.seizures[one]), aucs[one])


def study(
    cohorts: int, rows: Sequence[str], designs: Sequence[str], data: Cohort | None = None
) -> dict[tuple[str, str], list[Trial]]:
    """Returns the trials of each row and column."""
    trials = collections.defaultdict(list)
    for number, experiments in enumerate(_experiments(cohorts, designs, data)):
        for (column, experiment), row in ((e, row) for e in experiments.items() for row in rows):
            everyone, one = experiment.run(np.random.default_rng([number, ROWS.index(row)]), row)
            trials[row, column].append(everyone)
            if one and DESIGNS[column][0] == "per_subject":
                trials[row, ONE_PERSON].append(one)
    return trials


def _experiments(
    cohorts: int, designs: Sequence[str], data: Cohort | None
) -> Iterator[dict[str, Experiment]]:
    experiments: dict[str, Experiment] = {}
    for number in tqdm(range(cohorts), unit="cohort", leave=False, disable=None):
        if data is None or not experiments:
            cohort = data or draw_timelines(np.random.default_rng(number), _PEOPLE)
            experiments = {name: Experiment(cohort, *DESIGNS[name]) for name in designs}
        yield experiments


def _fit_and_score(plan: Plan, fold: Fold, powers: np.ndarray) -> np.ndarray:
    grid = plan.grid
    rows = inside(grid, fold.train, plan) | inside(grid, fold.validation, plan)
    rows &= grid.label != UNLABELLED
    fitted = grid[rows]
    preictal = fitted.label == PREICTAL
    inner = consecutive_parts(np.arange(len(fitted)), preictal)
    model = linear.fit_linear(powers[rows], preictal, inner, penalties=_PENALTY)
    held_out = Predictions.of(
        subject="", start=fitted.time, duration=1, label=fitted.label, group=fitted.group
    )
    decision = fit_calibration(
        model.held_out_scores(powers[rows], inner), held_out, preictal.mean()
    )
    return decision.probability(model.scores(powers[inside(grid, fold.test, plan)]))


def clip_study(cohorts: int, change: float) -> list[Trial]:
    """One subject's clips, from 8 preictal and 40 interictal hours, each at its own level."""
    hour, trials = np.repeat(np.arange(48), 6), []
    preictal, fold = hour < 8, hour % 5
    for number in range(cohorts):
        random = np.random.default_rng(number)
        powers = random.normal(0, 2, (48, 8))[hour] + random.normal(0, 0.8, (len(hour), 8))
        powers[preictal, :4] += change
        scores = np.zeros(len(hour))
        for tested in (fold == number for number in range(5)):
            inner = consecutive_parts(hour[~tested], preictal[~tested])
            model = linear.fit_linear(powers[~tested], preictal[~tested], inner, penalties=_PENALTY)
            scores[tested] = model.scores(powers[tested])
        rows = np.arange(len(hour))
        clips = Predictions.of(
            subject="a",
            recording=rows,
            start=rows,
            duration=600,
            label=preictal,
            group=hour,
            fold=fold,
            probability=sigmoid(scores),
        )
        metrics = evaluate(clips, None, resolve_timing())
        trials.append(
            Trial(metrics["verdict"]["outcome"] == "better", metrics["subject_mean"]["auc"])
        )
    return trials


def _cell(trials: Sequence[Trial]) -> str:
    better, auc = np.transpose(trials)
    return f"{better.sum():.0f} of {len(trials)} ({auc.mean():.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=100)
    parser.add_argument("--data", type=Path, help="takes this dataset's timeline, not its signal")
    parser.add_argument("--rows", default=",".join(ROWS), help="of %(default)s")
    args = parser.parse_args()
    logging.getLogger("espjax").setLevel(logging.ERROR)
    rows, columns = args.rows.split(","), [ONE_PERSON, *DESIGNS]
    trials = study(args.cohorts, rows, list(DESIGNS), args.data and read_cohort(args.data))
    print("Cohorts that earn `better`, and the mean forecast AUC:\n")
    print(f"| | {' | '.join(columns)} |\n|---{'|--:' * len(columns)}|")
    for row in rows:
        texts = [_cell(trials[row, column]) for column in columns]
        print(f"| {f'All, and {row} dB' if row.isdigit() else row.title()} | {' | '.join(texts)} |")
    if not args.data:
        for change in (0, 3):
            print(f"\nClips by hour, {change} dB: {_cell(clip_study(args.cohorts, change))}")


if __name__ == "__main__":
    main()
