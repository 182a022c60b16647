"""Cuts a table of windows into shards, each of which can produce its examples anywhere."""

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float32

from espjax.core.layout import FeatureLayout, Layout
from espjax.errors import InputError, twice
from espjax.features.front_end import FrontEnd
from espjax.protocol.leaks import digest_of
from espjax.protocol.plan import Plan
from espjax.protocol.windows import PlacedRecording, Windows
from espjax.runtime.batches import front_end_inputs

_MEGABYTE = 2**20
# Small builds get small shards, to spread over the cores; large ones few files.
_SHARD_BYTES = (8 * _MEGABYTE, 256 * _MEGABYTE)
_SHARDS_WANTED = 32
_READ_BYTES = 24 * _MEGABYTE  # Holds a contest's ten-minute clip, which loads only as a whole.
_BATCH_BYTES = 4 * _MEGABYTE
_LARGEST_BATCH = 32


@dataclasses.dataclass(frozen=True)
class Shard:
    """Consecutive windows, with all that is needed to read them in another process.

    Attributes:
        recordings: By their index in the plan.
        time_first: Stores (sample, channel), as MLSPred-Bench's own files do.
    """

    windows: Windows
    recordings: dict[int, PlacedRecording]
    layout: Layout
    front_end: FrontEnd
    time_first: bool = False

    @property
    def stored_bytes(self) -> int:
        return len(self.windows) * _stored_bytes(self.layout, self.front_end)

    @property
    def batch(self) -> int:
        """How many windows pass through the front end at once."""
        return _batch_size(self.layout, self.front_end)

    def can_read_other_than(self, rows: Sequence[int]) -> bool:
        others = np.setdiff1d(np.arange(len(self.windows)), rows)
        if not len(others):
            return False
        rest = dataclasses.replace(self, windows=self.windows[others])
        return next(rest._read({}), None) is not None

    def __call__(self, unreadable: dict[str, str] | None = None) -> Iterator[tuple[int, dict]]:
        """Yields each readable window's row in the shard, and its example.

        Args:
            unreadable: Gains the reason for each recording that could not be read.
        """
        size = self.batch
        windows = self._read({} if unreadable is None else unreadable)
        while batch := list(itertools.islice(windows, size)):
            microvolts = np.empty((len(batch), *batch[0][1].shape), np.float32)
            np.stack([window for _, window in batch], out=microvolts)
            usable = self.layout.has_signal(microvolts)
            if not usable.all() and not isinstance(self.layout, FeatureLayout):
                np.nan_to_num(microvolts, copy=False, nan=0, posinf=0, neginf=0)
            inputs = front_end_inputs(self.front_end, microvolts, size)
            for index, (row, _) in enumerate(batch):
                example = {
                    "inputs": inputs[index].T if self.time_first else inputs[index],
                    "has_signal": bool(usable[index]),
                    "digest": self._digest(row, microvolts[index]),
                }
                yield row, example | self._describe(row)

    def fingerprint(self) -> str:
        """Returns a hash of all that the examples depend on, without reading any."""
        sources = [
            (
                p.subject,
                p.session,
                p.recording.name,
                p.recording.start,
                p.recording.signal.identity(),
            )
            for p in self.recordings.values()
        ]
        settings = (self.layout, self.front_end, self.time_first, sources)
        digest = hashlib.sha256(repr(settings).encode())
        for name in ("recording", "start", "label", "seizure", "group"):
            digest.update(getattr(self.windows, name).astype("<i8").tobytes())
        return digest.hexdigest()

    def _digest(self, row: int, window: Float32[np.ndarray, "channel sample"]) -> int:
        signal = self.recordings[self.windows.recording[row]].recording.signal
        return digest_of(signal, self.windows.start[row], window)

    def _describe(self, row: int) -> dict[str, Any]:
        placed = self.recordings[self.windows.recording[row]]
        names = {
            "subject": placed.subject,
            "session": placed.session,
            "recording": placed.recording.name,
        }
        return {
            # File names need not be valid UTF-8.
            **{key: name.encode(errors="replace") for key, name in names.items()},
            "label": int(self.windows.label[row]),
            "seizure": int(self.windows.seizure[row]),
            "group": int(self.windows.group[row]),
            "start_seconds": float(
                placed.recording.start + self.layout.seconds_at(self.windows.start[row])
            ),
        }

    def _read(
        self, unreadable: dict[str, str]
    ) -> Iterator[tuple[int, Float32[np.ndarray, "channel sample"]]]:
        layout, starts = self.layout, self.windows.start
        for rows in self._stretches():
            recording = self.recordings[self.windows.recording[rows[0]]].recording
            first = int(starts[rows[0]])
            count = int(starts[rows[-1]]) + layout.samples - first
            read = functools.partial(
                recording.signal.read, layout.channels, layout.rate, first, count
            )
            try:
                stretch = read() if recording.name in unreadable else twice(read)
            except (InputError, OSError) as error:
                unreadable.setdefault(recording.name, str(error))
                continue
            for row in rows:
                window = stretch[:, starts[row] - first :][:, : layout.samples]
                yield row, window.reshape(layout.shape)

    def _stretches(self) -> Iterator[range]:
        """Yields the rows whose windows touch or overlap, so that one read serves them."""
        steps = np.diff(self.windows.start)
        apart = (np.diff(self.windows.recording) != 0) | (steps < 0) | (steps > self.layout.samples)
        borders = [0, *(np.flatnonzero(apart) + 1).tolist(), len(self.windows)]
        most = max(_READ_BYTES // _raw_bytes(self.layout), 1)
        for first, end in itertools.pairwise(borders):
            for start in range(first, end, most):
                yield range(start, min(start + most, end))


def cut_shards(
    plan: Plan, windows: Windows, front_end: FrontEnd, *, time_first: bool = False
) -> list[Shard]:
    """Returns the shards of `windows`, which do not depend on the machine."""
    each = _working_bytes(plan.layout, front_end)
    shard_bytes = int(np.clip(len(windows) * each / _SHARDS_WANTED, *_SHARD_BYTES))
    batch = _batch_size(plan.layout, front_end)
    rows = max(shard_bytes // (each * batch), 1) * batch
    shards = []
    for first in range(0, len(windows), rows):
        part = windows[first : first + rows]
        recordings = {index: plan.recordings[index] for index in np.unique(part.recording).tolist()}
        shards.append(Shard(part, recordings, plan.layout, front_end, time_first))
    return shards


def _raw_bytes(layout: Layout) -> int:
    return math.prod(layout.shape) * np.dtype(np.float32).itemsize


def _stored_bytes(layout: Layout, front_end: FrontEnd) -> int:
    values = len(layout.channels) * math.prod(front_end.feature_shape())
    return values * np.dtype(front_end.stored_dtype).itemsize


def _working_bytes(layout: Layout, front_end: FrontEnd) -> int:
    return max(_raw_bytes(layout), _stored_bytes(layout, front_end))


def _batch_size(layout: Layout, front_end: FrontEnd) -> int:
    return int(np.clip(_BATCH_BYTES // _working_bytes(layout, front_end), 1, _LARGEST_BATCH))
