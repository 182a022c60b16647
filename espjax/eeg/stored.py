"""Signals in files: derivation and resampling, whatever the format."""

import abc
import collections
import copy
import functools
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float, Float32

from espjax.eeg.channels import MOST_CHANNELS, Channels, sort_as_released, sort_channels
from espjax.eeg.electrodes import Electrodes
from espjax.eeg.montage import derivation, derive
from espjax.eeg.resampling import Resampler
from espjax.eeg.signal import Signal
from espjax.errors import InputError
from espjax.files.text import unreadable


class StoredSignal(Signal):
    """A signal whose format only has to deliver its channels as they are stored.

    Attributes:
        labels: Every stored channel, EEG or not, as the file spells it.
        rates: The rate of each.
        faults: For each, why it cannot be given in microvolts, or None.
        reasons: For each, why it is not among `channels`, or None.
    """

    labels: tuple[str, ...]
    rates: tuple[float, ...]
    faults: tuple[str | None, ...]
    reasons: tuple[str | None, ...]
    _released = False

    def _set_channels(
        self,
        labels: Sequence[str],
        rates: Sequence[float],
        faults: Sequence[str | None] | None = None,
        types: Sequence[str | None] | None = None,
        bad: Collection[str] = (),
    ) -> None:
        """Sets every attribute about channels. A format calls this once `path` is set.

        Args:
            types: Each channel's type in MNE's or BIDS's words, where the file states one.
            bad: The labels that are marked bad.
        """
        if not 0 < len(labels) <= MOST_CHANNELS:
            raise InputError(
                f"{self.path}: has {len(labels):,} channels, and espjax reads 1 to "
                f"{MOST_CHANNELS:,}. Export the channels that you need."
            )
        unstated = (None,) * len(labels)
        self.labels, self.rates = tuple(labels), tuple(rates)
        self.faults = tuple(faults or unstated)
        stated = tuple(types or unstated), frozenset(bad)
        self._take(sort_channels(self.labels, self.rates, self.faults, *stated))

    def _take(self, found: Channels) -> None:
        self.channels, self.rate, self.reasons = found.names, found.rate, found.reasons

    def with_types(self, types: Sequence[str | None], bad: Collection[str]) -> Self:
        """Returns the same signal, with what a table beside the file says of its channels."""
        typed = copy.copy(self)
        typed._set_channels(self.labels, self.rates, self.faults, types, bad)
        return typed

    def as_released(self) -> Self:
        """Returns the same signal with the channels that revision 1 found in it."""
        old, is_array = copy.copy(self), isinstance(self, ArraySignal)
        old._take(sort_as_released(self.labels, self.rates, self.faults, all=is_array))
        old._released = True
        return old

    def left_out(self, channels: Sequence[str] | None = None) -> tuple[tuple[str, str], ...]:
        if channels is None:
            pairs = zip(self.labels, self.reasons, strict=True)
            return tuple((label, reason) for label, reason in pairs if reason)
        return tuple(
            (label, reason or (f"it {fault}" if fault else "not among the channels in use"))
            for label, reason, fault, used in zip(
                self.labels, self.reasons, self.faults, self.uses(channels), strict=True
            )
            if not used
        )

    def uses(self, channels: Sequence[str]) -> list[bool]:
        """Tells for each stored channel whether these are made from it."""
        matrix = derivation(self.labels, channels, released=self._released)
        return np.asarray(matrix.any(axis=0)).tolist()

    @abc.abstractmethod
    def _stored(
        self, rows: Sequence[int], first: int, stop: int
    ) -> Float32[np.ndarray, "row sample"]:
        """Returns a new array of microvolts from stored channels that share a rate."""

    def read(
        self, channels: Sequence[str], rate: float, start: int, count: int
    ) -> Float32[np.ndarray, "channel sample"]:
        if start < 0 or count < 0 or start + count > self.length(rate):
            raise IndexError(f"{self.path} has no samples {start} to {start + count} at {rate} Hz")
        matrix = self._checked_derivation(channels)
        rows_by_rate = collections.defaultdict(list)
        for row in dict.fromkeys(np.nonzero(matrix)[1].tolist()):
            rows_by_rate[self.rates[row]].append(row)
        parts = [
            Resampler(own_rate, rate).read(
                functools.partial(self._derived, matrix[:, rows], rows),
                round(self.duration * own_rate),
                start,
                count,
            )
            for own_rate, rows in rows_by_rate.items()
        ]
        return functools.reduce(np.add, parts)

    def electrodes(self, channels: Sequence[str]) -> Electrodes | None:
        """Returns what these channels are made from, unless that has several rates."""
        matrix = self._checked_derivation(channels)
        rates = {self.rates[row] for row in np.flatnonzero(matrix.any(axis=0))}
        return Electrodes(self.labels, matrix, rates.pop()) if len(rates) == 1 else None

    def read_electrodes(
        self, electrodes: Electrodes, first: int, stop: int
    ) -> Float32[np.ndarray, "used sample"]:
        return self._stored(
            electrodes.rows.tolist(), first, min(stop, self.length(electrodes.rate))
        )

    def after(self, seconds: float) -> "StoredSignal | None":
        """Returns what is left from about this time on, if anything is and the format can."""
        return None

    def rate_of(self, channels: Sequence[str]) -> float:
        """Returns the highest rate among the stored channels that these are made from."""
        return max(self.rates[row] for row in np.nonzero(self._checked_derivation(channels))[1])

    def cannot_derive(self, channels: Sequence[str]) -> str | None:
        try:
            used = self.uses(channels)
        except InputError as error:
            return str(error)
        faults = [
            f"channel {label} {fault}"
            for label, fault, is_used in zip(self.labels, self.faults, used, strict=True)
            if fault and is_used
        ]
        return "; ".join(faults[:3]) or None

    def _file_identity(self) -> str:
        try:
            status = self.path.stat()
        except OSError as error:
            raise unreadable(self.path, error) from error
        return f"{self.path.absolute()}:{status.st_size}:{status.st_mtime_ns}"

    def _checked_derivation(self, channels: Sequence[str]) -> Float32[np.ndarray, "channel label"]:
        if not channels:
            raise InputError(f"{self.path}: no channel was asked for. Name at least one.")
        if reason := self.cannot_derive(channels):
            raise InputError(
                f"{self.path}: {reason}. Ask for other channels "
                "(in a run: --config.data.channels=...), or leave the file out."
            )
        return derivation(self.labels, channels, released=self._released)

    def _derived(
        self, matrix: Float32[np.ndarray, "channel row"], rows: Sequence[int], first: int, stop: int
    ) -> Float32[np.ndarray, "channel sample"]:
        stored = self._stored(rows, first, stop)
        return stored if np.array_equal(matrix, np.eye(len(rows))) else derive(matrix, stored)


class ArraySignal(StoredSignal):
    """A signal that is loaded whole, on demand. The last few that were used stay in memory.

    Args:
        load: Gives microvolts as (channel, sample). It must be a module's function or a
            `functools.partial` of one, so that it can be sent to another process.
        part: Tells apart the signals of one file.
    """

    def __init__(
        self,
        path: Path,
        labels: Sequence[str],
        rate: float,
        samples: int,
        load: Callable[[], Float[np.ndarray, "channel sample"]],
        part: str = "",
        types: Sequence[str | None] | None = None,
        bad: Collection[str] = (),
    ) -> None:
        self.path, self.duration = path, samples / rate
        self._set_channels(labels, (float(rate),) * len(labels), None, types, bad)
        self._shape, self._load, self._part = (len(labels), samples), load, part

    def identity(self) -> str:
        return f"{self._file_identity()}:{self._part}:{self.rate}"

    def _stored(
        self, rows: Sequence[int], first: int, stop: int
    ) -> Float32[np.ndarray, "row sample"]:
        array = _loaded(self._load, self.identity())
        if array.shape != self._shape:
            raise InputError(
                f"{self.path}: holds {array.shape} channels and samples where {self._shape} "
                "were expected. Replace the file, or leave it out."
            )
        with np.errstate(over="ignore"):
            return array[list(rows), first:stop].astype(np.float32, order="C", copy=False)


@functools.lru_cache(maxsize=2)
def _loaded(load: Callable[[], np.ndarray], identity: str) -> np.ndarray:
    """`identity` is there so that a changed file is loaded again."""
    return load()
