"""A whole run: plan, build, train each fold, score it, and write the results."""

import contextlib
import logging
import os
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from espjax import atomic, cores
from espjax.errors import InputError
from espjax.experiment import folder as folders
from espjax.experiment import results, start
from espjax.experiment.cohort import load_cohort
from espjax.experiment.jobs import Job, baseline_jobs, make_jobs
from espjax.experiment.settings import check_config
from espjax.experiment.study import Study, network_for, own_model_file, prepare_study
from espjax.inference import card as cards
from espjax.protocol.folds import TooLittleDataError, make_folds
from espjax.protocol.plan import Plan, make_plans
from espjax.sources.cohort import Skipped
from espjax.sources.findings import tell
from espjax.training import hosts

_log = logging.getLogger(__name__)


def train_and_evaluate(
    config: ConfigDict, workdir: str | os.PathLike | None = None, *, fold: int | str | None = None
) -> dict[str, Any] | None:
    """Runs an experiment, or goes on with it, and returns the contents of metrics.json.

    Args:
        workdir: The run folder; by default one under `runs/` that is named after the config.
        fold: Trains only this fold, or "final", and returns None. A later call without it
            trains whatever is missing and merges the folds.

    Raises:
        InputError: For a fault in the data or the config, and for a leak.
    """
    check_config(config)
    # A limit on the windows at once marks a model too large to copy to every core.
    if config.train.micro_batch is None:
        cores.use_all()
    workdir = Path(workdir or folders.default_workdir(config)).expanduser()
    whole = fold is None and hosts.is_first()
    asked, config = config, folders.config_for(workdir, config)
    folders.check_workdir(workdir, config)
    if config.revision < asked.revision and hosts.is_first():
        _log.warning(
            "Note: %s was begun by an earlier espjax and keeps its settings from then. "
            "A new --workdir gives today's.",
            workdir,
        )
    try:
        with folders.locked(workdir) if whole else contextlib.nullcontext():
            return _run(config, workdir, fold)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"What is done is saved in {workdir}. Run the same command again to go on."
        ) from None


def _run(config: ConfigDict, workdir: Path, fold: int | str | None) -> dict[str, Any] | None:
    plans = make_plans(load_cohort(config), config)
    network = network_for(config, plans[0])
    if hasattr(network.module, "initial_parameters") and not (workdir / "metrics.json").exists():
        start.fresh_variables(network, 0)  # Missing weights must not wait for the build.
    studies, untrainable = _prepare(config, plans)
    notices, skipped = results.remarks(studies, untrainable)
    if hosts.is_first():
        _announce(studies, notices, skipped, workdir)

    jobs = make_jobs(studies, workdir)
    for job in jobs:
        job.check()
    folders.check_workdir(workdir, config)
    hosts.on_first(lambda: _write_settings(workdir, studies[0]))
    if fold is not None:
        jobs = _only(jobs, str(fold))
    outcomes = [job.do() for job in jobs]
    baseline = [job.do() for job in baseline_jobs(jobs, workdir)] if config.baseline else []
    if fold is not None:
        _log.info("Fold %s is done. Run the command without --fold to merge the folds.", fold)
        return None

    summary = results.summarise(outcomes, baseline, notices, skipped)
    hosts.on_first(lambda: results.write(workdir, summary))
    if hosts.is_first():
        _log.info("The report is %s\n", workdir / "report.html")
    return summary.metrics


def _prepare(config: ConfigDict, plans: list[Plan]) -> tuple[list[Study], list[Skipped]]:
    """Leaves out subjects who cannot have a model of their own, as long as one can."""
    studies, untrainable = [], []
    for plan in plans:
        try:
            # Fails before a long build, if at all.
            make_folds(plan, config.protocol, config.seed, revision=config.revision)
            studies.append(prepare_study(config, plan))
        except TooLittleDataError as error:
            untrainable += [*plan.cohort.skipped, Skipped(str(plan.subject), str(error))]
    if not studies:
        raise InputError(untrainable[-1].reason)
    return studies, untrainable


def _only(jobs: list[Job], fold: str) -> list[Job]:
    chosen = [job for job in jobs if fold == ("final" if job.number is None else str(job.number))]
    if not chosen:
        last = sum(job.number is not None for job in jobs) - 1
        raise InputError(f"--fold={fold}: this run has the folds 0 to {last}, and final.")
    return chosen


def _write_settings(workdir: Path, study: Study) -> None:
    """The run keeps its own copy of whatever its models need from elsewhere."""
    folders.write_config(workdir, study.config)
    if file := own_model_file(study.config):
        atomic.write_text(workdir / cards.OWN_MODEL_FILE, file.read_text(encoding="utf-8"))
    if hasattr(study.network.front_end, "save"):
        study.network.front_end.save(workdir / cards.FRONT_END_FOLDER)


def _announce(
    studies: list[Study], notices: list[str], skipped: list[Skipped], workdir: Path
) -> None:
    plan = studies[0].plan
    subjects = sum(len(study.plan.cohort.subjects) for study in studies)
    windows = sum(len(study.plan.windows) for study in studies)
    folds = sum(len(study.folds.folds) for study in studies)
    _log.info("Data: %s, in %s", plan.cohort.format, plan.cohort.root)
    _log.info("Subjects: %d. Labelled windows: %d, each %s.", subjects, windows, plan.layout)
    if plan.cohort.has_timeline:
        _log.info("Timing: %s.", plan.timing)
    _log.info("Split: %s. Folds: %d. Run folder: %s", studies[0].folds.split, folds, workdir)
    tell(notices, skipped, "the report")
