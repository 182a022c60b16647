"""Builds a config's datasets without training."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from espjax import estimators
from espjax.config.settings import Settings
from espjax.core.cohort import INTERICTAL, PREICTAL
from espjax.datasets.inputs import Inputs, tiled
from espjax.datasets.store import WindowStore, build_store
from espjax.errors import InputError
from espjax.experiment.study import checked_estimator
from espjax.features.raw import Raw
from espjax.protocol.plan import Plan, make_plans
from espjax.runtime import cores
from espjax.sources.common.findings import log_notices
from espjax.sources.mlspred.benchmarks import Benchmark
from espjax.sources.registry import builds_folder, load_cohort

_FULL_LIST = "the dataset's metadata.json"


def build(settings: Settings, hdf5: Path | None = None) -> Iterator[str]:
    """Yields a line for each dataset or file as it is finished.

    Args:
        hdf5: A folder for MLSPred-Bench's own files, which hold raw windows whatever the model.
    """
    cores.use_all()
    estimators.check_names(settings)
    if hdf5 is not None and settings.protocol.benchmark is None:
        raise InputError(
            "--hdf5 writes a benchmark of MLSPred-Bench. Choose one, as in --config=espformer:bm4."
        )
    plans = make_plans(load_cohort(settings), settings)
    log_notices(
        [text for plan in plans for text in plan.cohort.notices],
        [item for plan in plans for item in plan.cohort.skipped],
        _FULL_LIST,
    )

    for plan in [plan for plan in plans if len(plan.windows)] or plans:
        if hdf5 is None:
            estimator, quality = checked_estimator(settings, plan, will_fit=False)
            inputs = Inputs(quality.plan, settings)
            for reading in {(r.layout, r.stored): r for r in estimator.readings()}.values():
                yield _summary(tiled(plan, reading.layout)[0], inputs.write(reading))
            continue
        from espjax.datasets.mlspred_files import write_files

        front_end = Raw(plan.layout.rate, plan.layout.samples)
        raw = build_store(plan, front_end, builds_folder(settings), settings.data.beam_runner)
        yield _summary(plan, raw)
        benchmark = Benchmark(settings.protocol.benchmark or 0)
        yield from map(str, write_files(plan, raw, benchmark, hdf5.expanduser()))


def _summary(plan: Plan, store: WindowStore) -> str:
    log_notices([], store.skipped, _FULL_LIST)
    labels = plan.windows.label[store.has_signal]
    whose = f"{plan.subject}: " if plan.subject else ""
    kind = " of simulated EEG" if plan.cohort.simulated else ""
    return (
        f"{whose}{np.sum(labels == PREICTAL)} preictal and {np.sum(labels == INTERICTAL)} "
        f"interictal windows{kind}, and {np.sum(~store.has_signal)} without signal, "
        f"each {plan.layout}, in {store.folder}"
    )
