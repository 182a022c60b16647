"""Prints how many windows a second the host can feed to training, with the step removed.

    python -m benchmarks.tpu_feed [CONFIG ...] [--data=PATH] [--threads=1,2] [--seconds=5]

Shuffled batches are read from the built dataset, which the system has just cached, and copied to
the device. The last column is the bound that `make tpu-check` found for one v5e chip, if it has
been run for that config in this folder.
"""

import argparse
import contextlib
import dataclasses
import time
from unittest import mock

import jax

import espjax
from benchmarks.tpu_check import step_rates
from espjax.config.settings import settings_of
from espjax.experiment.study import prepare_studies
from espjax.guard.fold_guard import Guard
from espjax.guard.window_set import sides_of
from espjax.protocol.plan import make_plans
from espjax.runtime import cores, devices
from espjax.sources.registry import load_cohort
from espjax.training.examples import Examples, training_batches
from espjax.training.parallel import local_share


def windows_per_second(examples: Examples, batch_size: int, threads: int, seconds: float) -> float:
    with_threads = dataclasses.replace(devices.current(), reader_threads=threads)
    pools, places = examples.by_class(examples.train), local_share(batch_size).index
    with mock.patch.object(devices, "current", return_value=with_threads):
        batches = training_batches(examples.store, pools, 0, batch_size, places, range(10**9))
    with contextlib.closing(batches):
        next(batches)  # The threads start here.
        count, started = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - started) < seconds:
            rows, windows = next(batches)
            jax.block_until_ready(jax.device_put((windows, examples.label[rows])))
            count += rows.size
    return count / elapsed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("configs", nargs="*", default=["mvit", "pooling_cnn", "sdcn"])
    parser.add_argument("--data", help="a folder of EEG (default: the simulated cohort)")
    parser.add_argument("--threads", default=f"1,{min(cores.count(), 8)}", help="of the loader")
    parser.add_argument("--seconds", type=float, default=5.0, help="for each figure")
    options = parser.parse_args()
    counts = sorted({int(count) for count in options.threads.split(",")})

    fed = [f"Fed by {count} thread{'s' * (count > 1)}" for count in counts]
    print("| Config | Window, kB |", " | ".join(fed), "| One v5e, at most |")
    print("|---|" + "--:|" * (len(counts) + 2))
    for name in options.configs:
        config = espjax.get_config(name, {"data.path": options.data} if options.data else {})
        settings = settings_of(config)
        plans = make_plans(load_cohort(settings), settings)[:1]
        (study,), _ = prepare_studies(settings, plans, will_fit=False)
        _, train, validation, _ = sides_of(Guard(study.table, study.folds.final))
        examples, size = study.estimator.examples(train, validation), settings.train.batch_size
        rates = [windows_per_second(examples, size, count, options.seconds) for count in counts]
        figures = [examples.store[examples.train[:1]].nbytes / 1e3, *rates, step_rates().get(name)]
        cells = ["" if figure is None else f"{figure:,.0f}" for figure in figures]
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
