"""Writes shards, on this machine's cores or on Apache Beam, each with a receipt."""

import concurrent.futures
import contextlib
import dataclasses
import json
import logging
import shlex
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordWriter
from tqdm.auto import tqdm

from espjax.core.cohort import Skipped
from espjax.datasets import records
from espjax.datasets.shards import Shard
from espjax.errors import InputError, import_extra
from espjax.files import atomic
from espjax.runtime import cores

SMALLER_OR_ELSEWHERE = (
    "Free some space, or build on another disk with --data_dir. Where a front end's output is "
    "larger than the signal, --config.data.store=raw needs less."
)
# One record a chunk gives random access. EEG hardly compresses, and trying is slow.
_WRITER_OPTIONS = "group_size:1,uncompressed,max_parallelism:1"

_MOST_THREADS = 64  # Each holds about 100 MB.


@dataclasses.dataclass(frozen=True)
class Receipt:
    """What a finished shard holds, one list entry per record.

    Attributes:
        size: Of the file, in bytes.
        rows: Within the shard. The windows of unreadable files are missing.
        unreadable: The reason, by recording name.
    """

    size: int
    rows: list[int]
    has_signal: list[bool]
    digest: list[int]
    unreadable: dict[str, str]


def read_receipt(path: Path) -> Receipt | None:
    """Returns the receipt of the shard at `path`, or None unless the shard is whole."""
    try:
        receipt = Receipt(**json.loads(_receipt_path(path).read_bytes()))
        return receipt if receipt.size == path.stat().st_size else None
    except (OSError, ValueError, TypeError):
        return None


def is_done(path: Path, shard: Shard) -> bool:
    """A shard is not done if a file that failed when it was written can now be read."""
    receipt = read_receipt(path)
    return receipt is not None and not shard.can_read_other_than(receipt.rows)


def whole_receipt(path: Path) -> Receipt:
    if (receipt := read_receipt(path)) is None:
        raise InputError(
            f"{path}: this shard is missing, cut short or unreadable. Run the same command again. "
            "On Beam, every worker must see this folder at the same path."
        )
    return receipt


def unreadable_files(receipts: Sequence[Receipt]) -> tuple[Skipped, ...]:
    reasons = {name: why for receipt in receipts for name, why in receipt.unreadable.items()}
    return tuple(Skipped(name, why) for name, why in reasons.items())


def write_shard(
    job: tuple[Path, Shard],
    features: tfds.features.FeaturesDict,
    on_window: Callable[[], None] = lambda: None,
) -> None:
    """Streams a shard to its path; TFDS's own writer would hold all of it in memory."""
    path, shard = job
    rows: list[int] = []
    has_signal, digest = [], []
    unreadable: dict[str, str] = {}
    with writing_to(path.parent), atomic.replacing(path) as scratch, _writing(scratch) as write:
        for row, example in shard(unreadable):
            if not rows:  # TFDS checks the shapes and types, which are the same throughout.
                features.encode_example(example)
            write(records.serialize(example))
            rows.append(row)
            has_signal.append(example["has_signal"])
            digest.append(example["digest"])
            on_window()
    with writing_to(path.parent):
        receipt = Receipt(path.stat().st_size, rows, has_signal, digest, unreadable)
        atomic.write_text(_receipt_path(path), json.dumps(vars(receipt)))


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turns a full or read-only disk into one clear message."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write the dataset: {error.strerror or error}. "
            f"{SMALLER_OR_ELSEWHERE} The same command then goes on from the finished shards."
        ) from error


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[Callable[[bytes], None]]:
    writer = _as_os_error(ArrayRecordWriter, str(path), _WRITER_OPTIONS)
    try:
        yield lambda record: _as_os_error(writer.write, record)
    except BaseException:
        with contextlib.suppress(RuntimeError):
            writer.close()
        raise
    _as_os_error(writer.close)


def _as_os_error(call: Callable, *arguments: object) -> ArrayRecordWriter:
    """ArrayRecord reports the system's errors as RuntimeError, with its own call stack."""
    try:
        return call(*arguments)
    except RuntimeError as error:
        raise OSError(str(error).split(";")[0]) from error


def _receipt_path(path: Path) -> Path:
    return path.parent / "receipts" / f"{path.name}.json"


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
