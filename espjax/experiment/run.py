"""A whole run, from top to bottom: read, label, split, build, train, score, judge, report."""

import contextlib
import logging
import os
import re
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from espjax.config.settings import settings_of
from espjax.core.cohort import Cohort
from espjax.errors import InputError
from espjax.experiment import forecasting, initial_weights, results, staleness
from espjax.experiment.fold import run_together
from espjax.experiment.jobs import baseline_jobs, make_jobs, only_fold
from espjax.experiment.study import prepare_studies
from espjax.files import buckets
from espjax.files.atomic import locked
from espjax.protocol.plan import make_plans
from espjax.run_folder import workdir as run_folder
from espjax.runtime import cores, hosts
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
    if "name" not in settings.model:
        raise InputError("config.model.name is not set. See configs/mvit.py for an example.")
    run_folder.require_storable(config)
    # A limit on the windows at once marks a model too large to copy to every core.
    if settings.train.micro_batch is None:
        cores.use_all()
    workdir = workdir or run_folder.default_workdir(config)
    with buckets.working_in(workdir, alone=fold is None and hosts.is_first()) as folder:
        return _run_in(config, folder, fold)


def _run_in(config: ConfigDict, workdir: Path, fold: int | str | None) -> dict[str, Any] | None:
    config = run_folder.config_for(workdir, config)
    run_folder.check_workdir(workdir, config)
    try:
        with locked(workdir) if fold is None and hosts.is_first() else contextlib.nullcontext():
            return _run(config, workdir, fold)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"What is done is saved in {workdir}. Run the same command again to go on."
        ) from None


def _run(config: ConfigDict, workdir: Path, fold: int | str | None) -> dict[str, Any] | None:
    settings = settings_of(config)

    # Read headers and annotations, and label the time: one plan for each model's data.
    cohort = staleness.load_patiently(settings)
    plans = make_plans(cohort, settings)
    states = staleness.states_of(plans)

    # No mistake should wait for a long build.
    is_finished = (workdir / "metrics.json").exists()
    if fold is not None and not re.fullmatch("[0-9]+|final", str(fold)):
        raise InputError(f"--fold={fold}: give a fold's number, from 0, or final.")
    if settings.model["name"] == "forecast":
        forecasting.check_settings(settings, plans[0])
    run_folder.check_workdir(workdir, config, contest=cohort.contest is not None)
    if not is_finished:
        initial_weights.check_source(settings, plans)

    # Split each plan into folds and build its dataset.
    studies, untrainable = prepare_studies(settings, plans, needs_weights=not is_finished)
    notices, skipped = results.remarks(studies, untrainable)
    results.announce(studies, notices, skipped, workdir)

    # Stop at any leak, or at another run's files, before anything is written.
    jobs = make_jobs(studies, workdir)
    lacking = staleness.unread(cohort, studies)
    staleness.refuse_stale(jobs, workdir, lacking)
    chosen = jobs if fold is None else only_fold(jobs, str(fold))
    run_folder.check_workdir(workdir, config)
    hosts.on_first(lambda: run_folder.write_config(workdir, config, studies[0].network.front_end))
    hosts.on_first(lambda: staleness.clear_stale(jobs))
    hosts.on_first(lambda: run_folder.write_unread(workdir, lacking))
    _publish(workdir)

    # Train each fold's model and the baseline's, and score the time that they held out.
    rivals = baseline_jobs(chosen, workdir) if settings.baseline else []
    hosts.on_first(lambda: staleness.clear_stale(rivals))
    _publish(workdir)
    beside = {job.number: [job] for job in rivals}
    done = [run_together([job, *beside.get(job.number, [])]) for job in chosen]
    outcomes, baseline = [own[0] for own in done], [rival for own in done for rival in own[1:]]
    staleness.require_unchanged(plans, states)
    if fold is not None:
        _log.info("Fold %s is done. Run the command without --fold to merge the folds.", fold)
        return None

    # Judge the predictions against chance, the controls and the baseline, and report.
    judged = results.judge(outcomes, baseline, notices, skipped)
    hosts.on_first(lambda: results.write(workdir, judged))
    return judged.metrics


def _publish(workdir: Path) -> None:
    """Passes the first process's changes on to a bucket, and to the others' copies of it."""
    hosts.on_first(buckets.push)
    if not hosts.is_first():
        buckets.fetch(workdir)


def cohort_of(config: ConfigDict) -> Cohort:
    """Reads `config.data.path`, or the simulated cohort if there is none."""
    return load_cohort(settings_of(config))
