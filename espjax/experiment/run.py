"""A whole run, from top to bottom: read, label, split, build, train, score, judge, report."""

import logging
import os
import re
from typing import Any

from ml_collections import ConfigDict

from espjax import estimators
from espjax.config.settings import settings_of
from espjax.core.cohort import Cohort
from espjax.errors import InputError
from espjax.experiment import results
from espjax.experiment.fold import run_folds
from espjax.experiment.jobs import make_jobs, only_fold
from espjax.experiment.study import prepare_studies
from espjax.protocol.plan import make_plans
from espjax.run_folder.running import RunFolder, opened
from espjax.sources.registry import load_cohort

_log = logging.getLogger(__name__)


def train_and_evaluate(
    config: ConfigDict, workdir: str | os.PathLike | None = None, *, fold: int | str | None = None
) -> dict[str, Any] | None:
    """Runs an experiment, or goes on with it, and returns the contents of metrics.json.

    Args:
        workdir: The run folder; by default one under `runs/` that is named after the config.
            An `s3://` or `gs://` address keeps it in a bucket.
        fold: Trains only this fold, or "final", and returns None. A later call without it
            trains whatever is missing and merges the folds.

    Raises:
        InputError: For a fault in the data or the config, and for a leak.
    """
    settings = settings_of(config)
    if fold is not None and not re.fullmatch("[0-9]+|final", str(fold)):
        raise InputError(f"--fold={fold}: give a fold's number, from 0, or final.")
    estimators.prepare_cores(settings)
    estimators.check_names(settings)
    with opened(config, workdir, shared=fold is not None) as folder:
        return _run(folder, fold)


def _run(folder: RunFolder, fold: int | str | None) -> dict[str, Any] | None:
    settings = settings_of(folder.config)

    # Read headers and annotations, and label the time: one plan for each model's data.
    plans = make_plans(folder.read_cohort(lambda: load_cohort(settings)), settings)
    folder.watch(placed.recording.signal for plan in plans for placed in plan.recordings)

    # Try the estimator, build its datasets, and split each plan into folds.
    studies, untrainable = prepare_studies(settings, plans, will_fit=not folder.is_finished)
    notices, skipped = results.remarks(studies, untrainable)
    if folder.speaks:
        results.announce(studies, notices, skipped, folder.path)

    # Stop at any leak, or at another run's models, before anything is written.
    jobs = make_jobs(studies, folder.path)
    chosen = jobs if fold is None else only_fold(jobs, str(fold))
    folder.begin(
        {job.folder: job.origin for job in jobs if not job.is_baseline},
        {job.folder: job.origin for job in chosen if job.is_baseline},
        [item for study in studies for item in study.unreadable],
        studies[0].estimator.front_end,
    )

    # Fit each fold's model and the baseline's, and score the time that they held out.
    outcomes = run_folds(chosen, tell=folder.speaks)
    folder.require_unchanged()
    if fold is not None:
        _log.info("Fold %s is done. Run the command without --fold to merge the folds.", fold)
        return None

    # Judge the predictions against chance, the controls and the baseline, and report.
    judged = results.judge(outcomes, notices, skipped)
    folder.write(lambda path: results.write(path, judged))
    return judged.metrics


def cohort_of(config: ConfigDict) -> Cohort:
    """Reads `config.data.path`, or the simulated cohort if there is none."""
    return load_cohort(settings_of(config))
