"""Rows of features that were computed elsewhere, behind the interface of a signal."""

import dataclasses
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float32, Int, UInt64

from espjax.eeg.signal import Signal

# Chance does not repeat a row with this many different values, or with this many of its own.
_MANY_VALUES, _OWN_VALUES = 16, 4
# Nor a file's beginning in which the rows change this often.
_MANY_CHANGES = 64


@dataclasses.dataclass(eq=False)
class FeatureSignal(Signal):
    """A clip, or a stretch of a timeline. Each sample is one row, and one window.

    Unlike EEG it is held in memory, since neither CSV nor a zip file can be read by span.

    Attributes:
        values: NaN where one is missing.
        names: Of the features, where the file gives them.
        seconds: The duration of one row.
        digests: Equal for rows that are copies; see `row_digests`.
    """

    path: Path
    values: Float32[np.ndarray, "row channel *feature"]
    names: tuple[str, ...]
    seconds: float
    digests: UInt64[np.ndarray, " row"]

    def __post_init__(self) -> None:
        self.channels = tuple(str(number + 1) for number in range(self.values.shape[1]))
        self.rate, self.duration = 1 / self.seconds, len(self.values) * self.seconds

    def read(
        self, channels: Sequence[str], rate: float, start: int, count: int
    ) -> Float32[np.ndarray, "channel row *feature"]:
        return self.of_channels(channels, slice(start, start + count)).swapaxes(0, 1)

    def of_channels(
        self, channels: Sequence[str], rows: slice = slice(None)
    ) -> Float32[np.ndarray, "row channel *feature"]:
        if tuple(channels) == self.channels:
            return self.values[rows]
        return self.values[rows, [self.channels.index(name) for name in channels]]

    def cannot_derive(self, channels: Sequence[str]) -> str | None:
        return (
            None if set(channels) <= set(self.channels) else "it holds features, not these channels"
        )

    def identity(self) -> str:
        return hashlib.sha256(self.digests.tobytes()).hexdigest()

    def length(self, rate: float) -> int:
        return len(self.values)


def row_digests(
    values: Float32[np.ndarray, "row channel *feature"], clips: Sequence[Int[np.ndarray, " own"]]
) -> UInt64[np.ndarray, " row"]:
    """Returns numbers that are equal for copied rows, but not for rows that are equal by chance.

    Two hours with the same two counts are no copies. A row that says so little is known by
    its clip, if that says enough, and else by all the rows before it in its file.

    Args:
        clips: The rows of each clip; none for a timeline.
    """
    flat = np.ascontiguousarray(values.reshape(len(values), -1))
    own = np.frombuffer(b"".join(hashlib.sha256(row).digest()[:8] for row in flat), "<u8")
    changes = np.flatnonzero(own[1:] != own[:-1])
    enough = changes[_MANY_CHANGES] if len(changes) > _MANY_CHANGES else len(own) - 1
    digests = _in_context(own, enough)
    for rows in clips:
        if len(rows) > 1 and len(np.unique(flat[rows])) >= _MANY_VALUES:
            digests[rows] = _in_context(own[rows], len(rows) - 1)

    telling = (np.diff(np.sort(flat, axis=1), axis=1) > 0).sum(axis=1) + 1 >= _MANY_VALUES
    if flat.shape[1] >= _OWN_VALUES and not telling.all():
        _, first, copy_of = np.unique(own, return_index=True, return_inverse=True)
        alone = np.zeros(len(first), np.int64)
        for column in flat[first].T:
            _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
            alone += counts[which] == 1
        telling |= alone[copy_of] >= _OWN_VALUES
    return np.where(telling, own, digests) >> np.uint64(1)  # Records hold signed integers.


def _in_context(own: UInt64[np.ndarray, " row"], least: int) -> UInt64[np.ndarray, " row"]:
    """Hashes each row's place with all the rows up to it, or up to `least` if that is later."""
    place = np.arange(len(own))
    odd = (2 * place + 1).astype(np.uint64)
    return np.cumsum(own * odd)[np.maximum(place, least)] * odd + odd
