"""The models of a run, each a piece of work that can be done alone."""

import contextlib
import dataclasses
import functools
import logging
from pathlib import Path

import numpy as np

from espjax.config_files import get_config
from espjax.evaluation.alarms import AlarmRule, alarm_rule
from espjax.evaluation.predictions import Predictions
from espjax.experiment import convex, fitting, forecasting, scoring
from espjax.experiment.folder import locked
from espjax.experiment.study import Study, build_dataset, network_for
from espjax.inference import card as cards
from espjax.inference.card import Card
from espjax.inference.predictor import Predictor
from espjax.protocol.folds import Fold, inside
from espjax.sources.cohort import UNLABELLED
from espjax.training import hosts
from espjax.training.examples import Examples

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Job:
    """One model to fit and to score with.

    Attributes:
        number: The fold's, counted through the whole run; None for a final model.
        quiet: Whether to say nothing when it is done, as the baseline's jobs do.
        timelines: What the forecaster reads; None for a model of single windows.
    """

    study: Study
    fold: Fold
    rule: AlarmRule
    number: int | None
    seed: int
    folder: Path
    title: str
    quiet: bool = False
    timelines: forecasting.Timelines | None = None

    @functools.cached_property
    def examples(self) -> Examples:
        return self.study.examples(self.fold)

    def check(self) -> None:
        """Stops at a leak, or if the folder was trained on other data."""
        fitting.check_same_data(self.study, self.examples, self.folder)

    def do(self) -> "Outcome":
        study, grid = self.study, self.study.plan.grid
        if self.number is None:
            # A final model scores a contest's test clips, and nothing else.
            rows = (grid.label == UNLABELLED) & (study.plan.cohort.contest is not None)
        else:
            rows = inside(grid, self.fold.test, study.plan)
        name = "" if self.number is None else self.number
        with locked(self.folder) if hosts.is_first() else contextlib.nullcontext():
            if past := self.timelines:
                forecaster = past.fit(self.fold, self.rule, self.folder)
                scores = forecaster.log_odds(past.windows, past.features, past.diaries)[rows]
                risks = forecaster.decide(study.table(grid[rows], name), scores)
                return Outcome(self, forecaster.card, scoring.Scored(risks, past.unreadable), None)
            predictor = fitting.fit(
                study, self.fold, self.examples, self.folder, self.rule, self.seed, self.title
            )
            scored = scoring.score_windows(study, predictor, grid[rows], self.folder, name)
        if hosts.is_first() and not self.quiet:
            self._tell(predictor.card)
        return Outcome(self, predictor.card, scored, self._validation(predictor))

    def _tell(self, card: Card) -> None:
        if "penalty" in card.training:
            _log.info("%s: fitted with the penalty %g", self.title, card.training["penalty"])
            return
        history, kept = card.training["history"], card.training["kept_epoch"]
        area = history[kept - 1]["validation_auc"]
        _log.info(
            "%s: kept epoch %d of %d%s",
            self.title,
            kept,
            len(history),
            "" if area is None else f", validation AUC {area:.3f}",
        )

    def _validation(self, predictor: Predictor) -> Predictions | None:
        """Scores an official validation split as the papers do: uncalibrated, at 0.5."""
        if self.study.folds.split != "official" or self.number is None:
            return None
        examples = self.examples
        scores = examples.scores(predictor.variables, examples.validation).astype(np.float64)
        return dataclasses.replace(
            self.study.table(self.study.plan.windows[examples.validation]),
            probability=(1 + np.tanh(scores / 2)) / 2,
            positive=scores >= 0,
            has_probability=True,
        )


@dataclasses.dataclass(frozen=True)
class Outcome:
    job: Job
    card: Card
    scored: scoring.Scored
    validation: Predictions | None


def make_jobs(studies: list[Study], workdir: Path) -> list[Job]:
    """Returns every fold's job, then the final models'."""
    folds: list[Job] = []
    finals = []
    if studies[0].config.train.solver == "convex" and not convex.applies(studies[0]):
        _log.warning(
            "train.solver=convex fits only the model band_power, and without train.init_from, so "
            "this run trains by gradient descent. --config.train.solver=gradient says so."
        )
    for study in studies:
        config, plan = study.config, study.plan
        rule = alarm_rule(config.alarms.to_dict(), plan.timing, plan.layout.seconds)
        past = forecasting.read_timelines(study) if forecasting.applies(study) else None
        job = functools.partial(Job, study, rule=rule, timelines=past)
        for turn, fold in enumerate(study.folds.folds, 1):
            number, seed = len(folds), _seed(config.seed, turn)
            title = f"Fold {number} (holds out {_short(fold.holds_out)})"
            folder = cards.fold_folder(workdir, number)
            folds.append(job(fold, number=number, seed=seed, folder=folder, title=title))
        if config.final_model:
            folder = cards.final_folder(workdir, plan.subject)
            title = f"Final model of {plan.subject}" if plan.subject else "Final model"
            seed = _seed(config.seed, 0)
            finals.append(
                job(study.folds.final, number=None, seed=seed, folder=folder, title=title)
            )
    return folds + finals


def baseline_jobs(jobs: list[Job], workdir: Path) -> list[Job]:
    """Returns jobs for the band-power model on the very same folds."""
    studies: dict[str | None, Study] = {}
    baseline = []
    for job in jobs:
        if job.number is not None:
            subject = job.study.plan.subject
            studies[subject] = studies.get(subject) or _with_band_power(job.study)
            folder = cards.fold_folder(workdir / "baseline", job.number)
            title = f"Baseline, fold {job.number}"
            baseline.append(
                dataclasses.replace(
                    job,
                    study=studies[subject],
                    folder=folder,
                    title=title,
                    quiet=True,
                    timelines=None,
                )
            )
    return baseline


def _with_band_power(study: Study) -> Study:
    config = get_config("band_power").unlock()
    for key in ("revision", "seed", "protocol", "alarms"):
        config[key] = study.config[key]
    if config.revision == 1:
        config.train.solver = "gradient"
    for key in ("rate", "cache", "beam_runner"):
        config.data[key] = study.config.data[key]
    network, store = network_for(config, study.plan), build_dataset(config, study.plan)
    return dataclasses.replace(study, config=config, network=network, store=store)


def _seed(seed: int, turn: int) -> int:
    return int(np.random.SeedSequence([seed, turn]).generate_state(1)[0] >> 2)


def _short(text: str) -> str:
    return text if len(text) <= 40 else f"{text[:37]}..."
