"""The models of a run, each a piece of work that `fold.run_fold` can do alone."""

import dataclasses
import functools
import logging
from pathlib import Path

import numpy as np

from espjax.config.loading import get_config
from espjax.config.settings import settings_of
from espjax.errors import InputError
from espjax.evaluation.alarms import AlarmRule, alarm_rule
from espjax.experiment import convex, forecasting
from espjax.experiment.study import Study, network_for, open_dataset
from espjax.protocol.folds import Fold
from espjax.run_folder import model_card as cards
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


def make_jobs(studies: list[Study], workdir: Path) -> list[Job]:
    """Returns every fold's job, then the final models'."""
    folds: list[Job] = []
    finals = []
    if studies[0].settings.train.solver == "convex" and not convex.applies(studies[0]):
        _log.warning(
            "train.solver=convex fits only the model band_power, and without train.init_from, so "
            "this run trains by gradient descent. --config.train.solver=gradient says so."
        )
    for study in studies:
        settings, plan = study.settings, study.plan
        rule = alarm_rule(settings.alarms, plan.timing, plan.layout.seconds)
        past = forecasting.read_timelines(study) if forecasting.applies(study) else None
        job = functools.partial(Job, study, rule=rule, timelines=past)
        for turn, fold in enumerate(study.folds.folds, 1):
            number, seed = len(folds), _seed(settings.seed, turn)
            title = f"Fold {number} (holds out {_short(fold.holds_out)})"
            folder = cards.fold_folder(workdir, number)
            folds.append(job(fold, number=number, seed=seed, folder=folder, title=title))
        if settings.final_model:
            folder = cards.final_folder(workdir, plan.subject)
            title = f"Final model of {plan.subject}" if plan.subject else "Final model"
            seed = _seed(settings.seed, 0)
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


def only_fold(jobs: list[Job], fold: str) -> list[Job]:
    chosen = [job for job in jobs if fold == ("final" if job.number is None else str(job.number))]
    if not chosen:
        last = sum(job.number is not None for job in jobs) - 1
        raise InputError(f"--fold={fold}: this run has the folds 0 to {last}, and final.")
    return chosen


def _with_band_power(study: Study) -> Study:
    solver = {"train.solver": "gradient"} if study.settings.revision == 1 else {}
    own = settings_of(get_config("band_power", solver))
    data = dataclasses.replace(study.settings.data, store="features")
    settings = dataclasses.replace(
        study.settings, data=data, train=own.train, front_end=own.front_end, model=own.model
    )
    network = network_for(settings, study.plan)
    store = open_dataset(settings, study.plan, network)
    return dataclasses.replace(study, settings=settings, network=network, store=store)


def _seed(seed: int, turn: int) -> int:
    return int(np.random.SeedSequence([seed, turn]).generate_state(1)[0] >> 2)


def _short(text: str) -> str:
    return text if len(text) <= 40 else f"{text[:37]}..."
