"""The models of a run, each a piece of work that can be done alone."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from espjax.core.user_code import own_file
from espjax.errors import InputError
from espjax.estimators.estimator import Estimator
from espjax.experiment.study import Study
from espjax.guard.fold_guard import Guard
from espjax.guard.window_set import Sides, sides_of
from espjax.protocol.folds import Fold
from espjax.run_folder import model_card as cards
from espjax.run_folder.model_folder import Origin, digest


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """One model to fit and to score with.

    Attributes:
        sides: The fold's windows, which have passed the leak check.
        number: The fold's, counted through the whole run; None for a final model.
    """

    study: Study
    estimator: Estimator
    fold: Fold
    sides: Sides
    number: int | None
    seed: int
    folder: Path
    title: str

    @property
    def is_baseline(self) -> bool:
        return self.estimator is self.study.baseline

    @functools.cached_property
    def origin(self) -> Origin:
        _, train, validation, _ = self.sides
        settings = self.estimator.settings
        parts = [own.digest.tobytes() + own.labels().tobytes() for own in (train, validation)]
        files = filter(None, map(own_file, (settings.model, settings.front_end)))
        fingerprint = digest(*parts, *(file.read_bytes() for file in files))
        return Origin(fingerprint, self.estimator.key(train, validation), self.estimator.probe)


def make_jobs(studies: list[Study], workdir: Path) -> list[Job]:
    """Returns each study's folds, each followed by its baseline, and then its final model."""
    jobs, number = [], 0
    for study in studies:
        subject = study.plan.subject
        for turn, fold in enumerate(study.folds.folds, 1):
            title = f"Fold {number} (holds out {_short(fold.holds_out)})"
            jobs.append(_job(study, fold, turn, number, cards.fold_folder(workdir, number), title))
            if study.baseline:
                folder = cards.fold_folder(workdir / "baseline", number)
                jobs.append(dataclasses.replace(jobs[-1], estimator=study.baseline, folder=folder))
            number += 1
        folder = cards.final_folder(workdir, subject)
        # One that is there already must follow the run's data and alarm settings.
        if study.settings.final_model or (folder / cards.CARD_FILE).exists():
            title = f"Final model of {subject}" if subject else "Final model"
            jobs.append(_job(study, study.folds.final, 0, None, folder, title))
    return jobs


def only_fold(jobs: list[Job], fold: str) -> list[Job]:
    chosen = [job for job in jobs if fold == ("final" if job.number is None else str(job.number))]
    if not chosen:
        last = max(job.number or 0 for job in jobs)
        raise InputError(f"--fold={fold}: this run has the folds 0 to {last}, and final.")
    return chosen


def _job(study: Study, fold: Fold, turn: int, number: int | None, folder: Path, title: str) -> Job:
    settings = study.settings
    start = settings.seed if settings.train.seed is None else settings.train.seed
    seed = int(np.random.SeedSequence([start, turn]).generate_state(1)[0] >> 2)
    sides = sides_of(Guard(study.table, fold))
    return Job(study, study.estimator, fold, sides, number, seed, folder, title)


def _short(text: str) -> str:
    return text if len(text) <= 40 else f"{text[:37]}..."
