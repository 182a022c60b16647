"""A plan's windows on disk, with random access for training."""

import collections
import contextlib
import functools
import itertools
import logging
import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordReader
from jaxtyping import Bool, Shaped, UInt64

from espjax.core.cohort import Skipped
from espjax.datasets import records
from espjax.datasets.builder import Contents, WindowBuilder, read_metadata, unfinished_folder
from espjax.datasets.cache_key import CacheKey
from espjax.datasets.shard_files import unreadable_files, whole_receipt, writing_to
from espjax.datasets.shards import Shard, cut_shards
from espjax.eeg.feature_signal import FeatureSignal
from espjax.errors import InputError
from espjax.features.front_end import FrontEnd
from espjax.files import atomic, bucket_datasets
from espjax.protocol.plan import Plan
from espjax.runtime.probe import agree

_SPLIT = "train"
_MOST_OPEN_SHARDS = 128  # macOS allows a process 256 open files.
_READER_OPTIONS = "readahead_buffer_size:0,max_parallelism:0"
_READ_BUFFER_BYTES = 2**15
_log = logging.getLogger(__name__)


class WindowStore:
    """The rows of `plan.windows`. Threads may share it, and Grain can use it as a source.

    Attributes:
        folder: The TFDS dataset.
        has_signal: False for flat or missing signal, and where the file proved unreadable.
        digest: Of the raw samples: equal windows have equal digests. 0 where unreadable.
        skipped: The files that proved unreadable. Their rows read as zeros.
    """

    folder: Path
    has_signal: Bool[np.ndarray, " row"]
    digest: UInt64[np.ndarray, " row"]
    skipped: tuple[Skipped, ...]

    def __init__(self, paths: Sequence[Path], shards: Sequence[Shard]) -> None:
        front_end, lengths = shards[0].front_end, [len(shard.windows) for shard in shards]
        self.folder, self._paths = paths[0].parent, list(paths)
        self._shape = (len(shards[0].layout.channels), *front_end.feature_shape())
        self._dtype = np.dtype(front_end.stored_dtype)
        self._shard = np.repeat(np.arange(len(shards), dtype=np.int32), lengths)
        self._record = np.full(len(self), -1, np.int32)
        self.has_signal = np.zeros(len(self), bool)
        self.digest = np.zeros(len(self), np.uint64)
        receipts = [whole_receipt(path) for path in paths]
        for first, receipt in zip(np.cumsum(lengths) - lengths, receipts, strict=True):
            rows = first + np.array(receipt.rows, np.int64)
            self._record[rows] = np.arange(len(rows))
            self.has_signal[rows], self.digest[rows] = receipt.has_signal, receipt.digest
        self.skipped = unreadable_files(receipts)
        self._readers = _OpenShards()

    @property
    def is_read(self) -> Bool[np.ndarray, " row"]:
        """False where the file proved unreadable."""
        return self._record >= 0

    def __len__(self) -> int:
        return len(self._shard)

    def __getitem__(self, row: int) -> Shaped[np.ndarray, "channel *feature"]:
        if (record := int(self._record[row])) < 0:
            return np.zeros(self._shape, self._dtype)
        inputs = records.inputs_of(self._readers.read(self._paths[self._shard[row]], record))
        return np.frombuffer(inputs, self._dtype).reshape(self._shape)

    def __repr__(self) -> str:
        """Grain compares this when it restores an iterator."""
        return f"WindowStore({self.folder.parent.name})"


class FeatureStore:
    """Like `WindowStore`, for rows of features. They are in memory, so training builds nothing."""

    skipped: tuple[Skipped, ...] = ()

    def __init__(self, plan: Plan) -> None:
        signals = [cast(FeatureSignal, placed.recording.signal) for placed in plan.recordings]
        firsts = np.cumsum([0, *(len(signal.values) for signal in signals)])
        rows = firsts[plan.windows.recording] + plan.windows.start
        self.values = np.concatenate([s.of_channels(plan.layout.channels) for s in signals])[rows]
        self.digest = np.concatenate([signal.digests for signal in signals])[rows]
        self.has_signal = plan.layout.has_signal(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: int) -> Shaped[np.ndarray, "channel *feature"]:
        return self.values[row]

    def __repr__(self) -> str:
        return f"FeatureStore({len(self)} rows)"


class _OpenShards:
    """Keeps the latest shards open. A reader closes when the last thread lets go of it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: collections.OrderedDict[Path, tuple[Any, Any]] = collections.OrderedDict()

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), ()

    def read(self, path: Path, record: int) -> bytes:
        try:
            with self._lock:
                if path not in self._open:
                    reader = ArrayRecordReader(
                        str(path), _READER_OPTIONS, file_reader_buffer_size=_READ_BUFFER_BYTES
                    )
                    self._open[path] = (reader, threading.Lock())
                self._open.move_to_end(path)
                reader, in_use = self._open[path]
                if len(self._open) > _MOST_OPEN_SHARDS:
                    self._open.popitem(last=False)
            with in_use:
                return reader.read([record])[0]
        except (RuntimeError, IndexError) as error:
            raise InputError(
                f"{path}: this shard is damaged ({str(error).split(';')[0]}). "
                "Delete it and run the same command: only that shard is built again."
            ) from error


class EspjaxWindows(WindowBuilder, skip_registration=True):  # type: ignore[call-arg]
    """One plan's windows, under a name that changes with them, their files and the settings."""

    def __init__(
        self, plan: Plan, front_end: FrontEnd, data_dir: Path | None, name: str | None = None
    ) -> None:
        self._plan, self._front_end = plan, front_end
        self.contents = Contents(
            {_SPLIT: cut_shards(plan, plan.windows, front_end)},
            {
                "channels": plan.layout.channels,
                "rate": plan.layout.rate,
                "front_end": repr(front_end),
                "simulated": plan.cohort.simulated,
                "skipped": [vars(item) for item in plan.cohort.skipped],
            },
        )
        words = re.sub(
            "[^a-z0-9]+", "_", f"{plan.cohort.format}_{type(front_end).__name__}".lower()
        )
        name = name or f"{words}_{self.contents.fingerprint}"
        super().__init__(data_dir=data_dir, config=tfds.core.BuilderConfig(name=name))

    @property
    def home(self) -> Path:
        """Bears the name, and holds the folder of each version."""
        return Path(self.data_dir).parent

    @property
    def place(self) -> Path:
        """Where the shards and their key lie now, finished or not."""
        folder = Path(self.data_dir)
        return folder if folder.exists() else unfinished_folder(folder, self.contents.fingerprint)

    def store(self) -> WindowStore:
        paths = self.shard_paths(self.contents, Path(self.data_dir))
        return WindowStore(paths[_SPLIT], self.contents.splits[_SPLIT])

    def _create_builder_config(self, builder_config: Any, version: Any) -> Any:
        """TFDS would warn of a config that the class does not list."""
        return builder_config

    def _contents(self, manual_dir: Path | None) -> Contents:
        return self.contents

    def _info(self) -> Any:
        shape = (len(self._plan.layout.channels), *self._front_end.feature_shape())
        return self._describe(shape, self._front_end.stored_dtype, self._plan.cohort.credit)


def build_store(
    plan: Plan, front_end: FrontEnd, data_dir: Path | None, beam_runner: str | None = None
) -> WindowStore:
    """Stores `plan.windows` as `front_end` gives them, or opens what an earlier call stored.

    Args:
        data_dir: None is where TFDS keeps its data.
        beam_runner: The name of an Apache Beam runner, which Beam's flags may follow.
    """
    if not len(plan.windows):
        raise InputError(
            f"{plan.cohort.root}: no window is preictal or interictal ({plan.timing}). "
            "`espjax inspect` shows what each subject has."
        )
    builder = _current_builder(functools.partial(EspjaxWindows, plan, front_end, data_dir))
    builder.download_and_prepare(
        download_config=tfds.download.DownloadConfig(beam_runner=beam_runner)
    )
    return builder.store()


def _current_builder(named: Callable[..., EspjaxWindows]) -> EspjaxWindows:
    """Returns the builder of a folder that holds what the code computes today, or of a new one.

    No dataset is replaced, because a run on other code may be reading it.
    """
    first = named()
    shards = first.contents.splits[_SPLIT]
    key = CacheKey.of(shards)
    names = (f"{first.home.name}_{number}" for number in itertools.count(2))
    candidates = []
    for builder in itertools.chain([first], map(named, names)):
        if not _is_begun(builder):
            break
        if not key.stale_shards(builder.place).any():
            return builder
        candidates.append(builder)
    for built in [*candidates, *map(named, _earlier_names(first))]:
        stale_shards = key.stale_shards(built.place)
        if not stale_shards.any():
            return built
        if _computes_alike(built, stale_shards, exactly=built in candidates):
            with contextlib.suppress(OSError):  # A shared cache may be read-only.
                key.write(built.place)
            return built
    with writing_to(builder.home), atomic.locked(builder.home, ".build.lock", wait=True):
        if not _holds_files(builder.place):  # Else another process has just begun it.
            key.write(builder.place)
    return builder


def still_computed(path: Path, shard: Shard) -> bool:
    """Whether today's code gives the first window of a built shard, to rounding."""
    store = WindowStore([path], [shard])
    for row, example in itertools.islice(shard(), 1):
        return not store.is_read[row] or agree(store[row].ravel(), example["inputs"].ravel())
    return True


def _is_begun(builder: EspjaxWindows) -> bool:
    bucket_datasets.download_dataset(Path(builder.data_dir))
    return _holds_files(builder.place)


def _holds_files(folder: Path) -> bool:
    return any(folder.glob("[!.]*"))


def _earlier_names(builder: EspjaxWindows) -> list[str]:
    """Release 0.1 named the same windows otherwise."""
    words, version = builder.home.name.rpartition("_")[0], Path(builder.data_dir).name
    found = []
    for home in sorted(builder.home.parent.glob(f"{words}_{'?' * 20}")):
        with contextlib.suppress(InputError):  # It is of a newer format.
            if read_metadata(home / version).get("fingerprint") == builder.contents.fingerprint:
                found.append(home.name)
    return [name for name in found if name != builder.home.name]


def _computes_alike(
    builder: EspjaxWindows, stale_shards: Bool[np.ndarray, " shard"], *, exactly: bool
) -> bool:
    """Computes the shards that may be stale again, and stops at the first window that differs."""
    shards = builder.contents.splits[_SPLIT]
    firsts = np.cumsum([0, *(len(shard.windows) for shard in shards)])
    same = functools.partial(np.array_equal, equal_nan=True) if exactly else agree
    try:
        store = builder.store()
        _log.info("Checking %s, because the code or the files may have changed.", store.folder)
        for index in np.flatnonzero(stale_shards).tolist():
            unchecked = store.is_read[firsts[index] : firsts[index + 1]]
            for row, example in shards[index]():
                at = firsts[index] + row
                if unchecked[row] and not (
                    store.digest[at].item() == example["digest"]
                    and store.has_signal[at] == example["has_signal"]
                    and same(store[at], example["inputs"])
                ):
                    return False
                unchecked[row] = False
            if unchecked.any():
                return False
    except ValueError:  # It is unfinished or damaged, or its windows have another shape.
        return False
    return True
