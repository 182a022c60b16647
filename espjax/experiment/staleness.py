"""Keeps a run from mixing in what was learnt, or read, before its data or its code changed."""

import logging
from collections.abc import Iterable
from pathlib import Path

from espjax.config.settings import Settings
from espjax.core.cohort import Cohort
from espjax.datasets.computation import file_states
from espjax.errors import InputError
from espjax.experiment.jobs import Job
from espjax.experiment.study import Study
from espjax.protocol.plan import Plan
from espjax.run_folder import provenance
from espjax.sources.registry import load_cohort

_log = logging.getLogger(__name__)


def load_patiently(settings: Settings) -> Cohort:
    """Reads the headers a second time if the system refused one, as network drives may."""
    cohort = load_cohort(settings)
    return load_cohort(settings) if _failed_reads(cohort) else cohort


def unread(cohort: Cohort, studies: list[Study]) -> list[str]:
    """Returns what this start must do without, and a later one may not."""
    in_builds = [item.path for study in studies for item in study.store.skipped]
    return sorted({*_failed_reads(cohort), *in_builds})


def refuse_stale(jobs: list[Job], workdir: Path, lacking: list[str]) -> None:
    """Stops at a leak too. Data that grew only because a read now succeeds is no reason to stop."""
    has_recovered = provenance.has_recovered(workdir, lacking)
    for job in jobs:
        if (why := _why_stale(job)) and not has_recovered:
            again = "Try again once the files named above can be read. " * bool(lacking)
            raise InputError(
                f"{job.folder}: was trained {why}. Nothing was changed. "
                f"{again}For a new run, choose another --workdir."
            )


def clear_stale(jobs: list[Job]) -> None:
    for job in jobs:
        if why := _why_stale(job):
            _log.warning("%s was trained %s. Training it again.", job.folder, why)
            provenance.clear(job.folder)
        elif job.timelines is None and provenance.is_unknown(job.folder):
            _log.warning("%s does not say what it was trained on. Training it again.", job.folder)
            provenance.clear(job.folder)


def states_of(plans: Iterable[Plan]) -> dict[Path, list[tuple[str, int]]]:
    states: dict[Path, list[tuple[str, int]]] = {}
    for signal in (placed.recording.signal for plan in plans for placed in plan.recordings):
        states.setdefault(signal.path, []).extend(file_states([signal]))
    return states


def require_unchanged(plans: list[Plan], states: dict[Path, list[tuple[str, int]]]) -> None:
    for path, now in states_of(plans).items():
        if now != states[path]:
            raise InputError(
                f"{path}: the file changed while the run was reading it, so no result was "
                "written. Run the same command again once nothing writes to the data."
            )


def _why_stale(job: Job) -> str | None:
    return provenance.why_stale(job.folder, job.study.fingerprint(job.examples), job.study.probe)


def _failed_reads(cohort: Cohort) -> list[str]:
    skipped = (f"{item.path}: {item.reason}" for item in cohort.skipped)
    return provenance.failed_reads([*skipped, *cohort.notices])
