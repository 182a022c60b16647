"""Writes shards on this machine's cores, or on Apache Beam."""

import concurrent.futures
import logging
import shlex
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tensorflow_datasets as tfds
from tqdm.auto import tqdm

from espjax import cores
from espjax.datasets.shard_files import write_shard
from espjax.datasets.shards import Shard
from espjax.errors import InputError, import_extra

_MOST_THREADS = 64  # Each holds about 100 MB.


def write_with_threads(
    jobs: Sequence[tuple[Path, Shard]], features: tfds.features.FeaturesDict, finished: int
) -> None:
    """Threads suffice: reading, hashing, the front end and writing all release the GIL.

    Args:
        finished: Windows that an earlier build wrote, for the progress bar.
    """
    total = finished + sum(len(shard.windows) for _, shard in jobs)
    stopping, counting = threading.Event(), threading.Lock()

    def on_window() -> None:
        if stopping.is_set():
            raise concurrent.futures.CancelledError
        with counting:
            bar.update()

    with (
        tqdm(
            desc="Building", total=total, initial=finished, unit="window", leave=False, disable=None
        ) as bar,
        concurrent.futures.ThreadPoolExecutor(min(cores.count(), _MOST_THREADS)) as pool,
    ):
        try:
            futures = [pool.submit(write_shard, job, features, on_window) for job in jobs]
            for future in concurrent.futures.as_completed(futures):
                future.result()
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)


def write_with_beam(
    jobs: Sequence[tuple[Path, Shard]],
    features: tfds.features.FeaturesDict,
    runner: Any,
    options: Any = None,
) -> None:
    """Every worker must see the EEG and the dataset's folder at the same paths.

    Args:
        runner: A Beam runner, or its name followed by any of Beam's flags.
        options: Beam's `PipelineOptions`, in place of such flags.
    """
    beam = import_extra("apache_beam", "beam")
    flags: list[str] = []
    if isinstance(runner, str):
        name, *flags = shlex.split(runner)
        try:
            # DirectRunner would download a program of its own; this one runs in the process.
            local = name.lower() in ("direct", "directrunner")
            runner = beam.runners.create_runner("FnApiRunner" if local else name)
        except (ValueError, ImportError, AttributeError) as error:
            raise InputError(f"data.beam_runner: Beam cannot use {name!r}. {error}") from error
    options = options or beam.options.pipeline_options.PipelineOptions(flags)
    logging.getLogger("apache_beam").setLevel(logging.ERROR)
    with beam.Pipeline(runner=runner, options=options) as pipeline:
        _ = pipeline | beam.Create(jobs) | beam.Map(write_shard, features)
