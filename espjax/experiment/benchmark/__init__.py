"""Runs several configs over a dataset's subjects, or over MLSPred-Bench's benchmarks."""

import copy
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from ml_collections import ConfigDict

from espjax import estimators
from espjax.config.settings import settings_of
from espjax.errors import InputError
from espjax.experiment.benchmark.tables import ALL, Run, check_tables, write_tables
from espjax.experiment.run import train_and_evaluate
from espjax.run_folder.workdir import default_workdir
from espjax.runtime import hosts
from espjax.sources import mlspred, tusz
from espjax.sources.mlspred import benchmarks as mlspred_benchmarks
from espjax.sources.registry import load_cohort

_log = logging.getLogger(__name__)


def benchmark(
    configs: Sequence[ConfigDict], benchmarks: str | None = None, workdir: Path | None = None
) -> str:
    """Trains whatever is missing below `workdir`, writes the tables and returns their Markdown.

    Args:
        configs: All on the same data.
        benchmarks: Numbers and ranges such as `1-3,7`, or `none`. By default all twelve for
            TUSZ and the authors' files, unless a config names its own.
    """
    names = [config.name for config in configs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--config: two configs are named {repeated[0]}. Drop or rename one.")
    settings = [settings_of(config) for config in configs]
    for own_settings in settings:
        estimators.check_names(own_settings)
    asked = None if benchmarks is None else _parse_numbers(benchmarks)
    cohort = load_cohort(settings[0])
    has_benchmarks = cohort.format in (tusz.FORMAT, mlspred.FORMAT)
    usual = list(mlspred_benchmarks.NUMBERS) if has_benchmarks else [None]
    data = re.sub(r"[^\w.-]+", "-", cohort.root.resolve().name)
    workdir = (workdir or Path("runs") / f"benchmark-{data}").expanduser()
    check_tables(workdir)

    jobs = []
    for config in configs:
        own = config.protocol.benchmark
        for number in asked or (usual if own is None else [own]):
            jobs.append(job := copy.deepcopy(config))
            job.protocol.benchmark = number
            # Only a contest's test clips need the final model.
            job.final_model = config.final_model and cohort.contest is not None
    runs: list[Run] = []
    for job in jobs:
        runs.append(_run(job, workdir, f"{len(runs) + 1} of {len(jobs)}"))
    if all(isinstance(run.result, str) for run in runs):
        raise InputError(str(runs[0].result))
    if not hosts.is_first():
        return ""
    markdown = write_tables(workdir, runs)
    _log.info("The tables are results.md and results.csv in %s\n", workdir)
    return markdown


def _run(config: ConfigDict, workdir: Path, progress: str) -> Run:
    """A run that the data does not allow is reported, and the others go on."""
    number = config.protocol.benchmark
    task = ALL if number is None else f"BM{number}"
    # The name holds a digest of the settings, so changed ones never meet an old run.
    folder = Path("" if number is None else f"bm{number:02}", default_workdir(config).name)
    _log.info("== %s: %s, %s", progress, config.name, task)
    result: dict | str
    try:
        result = train_and_evaluate(config, workdir / folder) or {}
    except InputError as error:
        _log.warning("Not run: %s", error)
        result = str(error)
    unchanged = config.protocol.repeat_interictal and not config.protocol.shuffle_labels
    name = config.name + " with a search" * bool(config.get("search"))
    return Run(name, task, folder.as_posix(), result, unchanged)


def _parse_numbers(text: str) -> list[int | None]:
    if text.strip().lower() == "none":
        return [None]
    numbers: set[int] = set()
    for part in re.sub(r"bm|\s", "", text.lower()).split(","):
        ends = re.fullmatch(r"([0-9]{1,2})(?:-([0-9]{1,2}))?", part)
        some = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else ()
        if not some or not set(some) <= set(mlspred_benchmarks.NUMBERS):
            raise InputError(
                f"--benchmarks: cannot read {text!r}. Give numbers from 1 to 12, such as 1-3,7."
            )
        numbers.update(some)
    return [*sorted(numbers)]
