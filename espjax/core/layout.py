"""The shape of a window, and how windows are read from recordings, a bounded piece at a time."""

import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.eeg.feature_signal import FeatureSignal
from espjax.eeg.full_band import as_stored, full_band
from espjax.eeg.signal import Signal, channel_faults, has_signal
from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError, twice

_PIECE_VALUES = 2**21


class Piece(NamedTuple):
    microvolts: Float[np.ndarray, "window channel sample"]
    has_signal: Bool[np.ndarray, " window"]
    dead: Bool[np.ndarray, "window channel"]
    clipped: Bool[np.ndarray, "window channel"]

    def with_faults(self, dead: np.ndarray, clipped: np.ndarray) -> "Piece":
        """Adds the faults of the electrodes. They mark a window, which is still scored."""
        return self._replace(dead=self.dead | dead, clipped=self.clipped | clipped)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of every window that one model sees.

    Attributes:
        full_band: Whether files at other rates go through `Resampler`'s full-band filter.
    """

    channels: tuple[str, ...]
    rate: float
    samples: int
    full_band: bool = dataclasses.field(default=False, kw_only=True, repr=False, compare=False)

    @property
    def seconds(self) -> float:
        return self.samples / self.rate

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one window as it is read."""
        return len(self.channels), self.samples

    def seconds_at(self, start: Int[np.ndarray, "*window"]) -> Float[np.ndarray, "*window"]:
        """Returns the time of these samples within their recording."""
        return start / self.rate

    def has_signal(self, windows: Float[np.ndarray, "window ..."]) -> Bool[np.ndarray, " window"]:
        return has_signal(windows, self.rate)

    def piece(self, windows: Float[np.ndarray, "window ..."]) -> Piece:
        return Piece(windows, *channel_faults(windows, self.rate))

    def source(self, signal: Signal) -> Signal:
        """Returns the signal that windows are read from."""
        return full_band(signal, self.channels, self.rate) if self.full_band else signal

    @property
    def channel_names(self) -> tuple[str, ...]:
        """As `data.channels` takes them."""
        return self.channels

    def of_channels(self, places: Sequence[int]) -> Self:
        return dataclasses.replace(self, channels=tuple(self.channels[place] for place in places))

    def tiles(self, own: "Layout") -> int:
        """Returns how many windows of `own` fit into one of these."""
        return self.samples // own.samples

    def cut(
        self, windows: Float[np.ndarray, "window channel ..."], own: "Layout"
    ) -> Float[np.ndarray, "tile channel ..."]:
        """Takes the channels of `own`, and its shorter windows, of which the last ends as ours."""
        if own.channels != self.channels:
            windows = windows[:, [self.channels.index(name) for name in own.channels]]
        if own.samples == self.samples:
            return windows
        tiles = windows[..., -self.tiles(own) * own.samples :]
        tiles = tiles.reshape(*windows.shape[:2], self.tiles(own), own.samples)
        return tiles.swapaxes(1, 2).reshape(-1, *own.shape)

    def __str__(self) -> str:
        return (
            f"{self.seconds:g} s of {_counted(len(self.channels), 'channel')} at {self.rate:g} Hz"
        )


@dataclasses.dataclass(frozen=True)
class FeatureLayout(Layout):
    """Rows of features that were computed elsewhere. A row is one sample and one window.

    Attributes:
        duration: Of a row, in seconds.
        features: The shape of one channel: (feature,) or (band, frame).
        names: Of the features, where the files give them.
        file_channels: How many channels the files hold, where `channels` are only some of them.
    """

    duration: float
    features: tuple[int, ...]
    names: tuple[str, ...]
    file_channels: int = dataclasses.field(default=0, repr=False, compare=False)

    @classmethod
    def of(cls, signal: FeatureSignal) -> "FeatureLayout":
        shape = signal.values.shape[2:]
        return cls(signal.channels, signal.rate, 1, signal.seconds, shape, signal.names)

    @property
    def seconds(self) -> float:
        return self.duration

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.channels), *self.features

    def seconds_at(self, start: Int[np.ndarray, "*window"]) -> Float[np.ndarray, "*window"]:
        return start * self.duration

    @property
    def channel_names(self) -> tuple[str, ...]:
        """Users count a file's channels from 0, as NumPy does. Stored models name them from 1."""
        return tuple(str(int(name) - 1) for name in self.channels)

    def of_channels(self, places: Sequence[int]) -> Self:
        whole = self.file_channels or len(self.channels)
        return dataclasses.replace(super().of_channels(places), file_channels=whole)

    def has_signal(self, windows: Float[np.ndarray, "window ..."]) -> Bool[np.ndarray, " window"]:
        """A feature may well be constant or zero, so only a missing one counts."""
        return np.isfinite(windows).all(axis=tuple(range(1, windows.ndim)))

    def piece(self, windows: Float[np.ndarray, "window ..."]) -> Piece:
        faultless = np.zeros(windows.shape[:2], bool)
        return Piece(windows, self.has_signal(windows), faultless, faultless)

    def __str__(self) -> str:
        axes = ("channel", "band", "frame") if len(self.features) == 2 else ("channel", "feature")
        sizes = list(map(_counted, self.shape, axes))
        if self.shape[0] == len(self.features) == 1:
            return f"a row of {sizes[1]} for {self.seconds:g} s"
        return f"a row of features for {self.seconds:g} s ({' x '.join(sizes)})"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count > 1)}"


@dataclasses.dataclass
class WindowReader:
    """Reads the windows of `layout` from `signals`.

    Attributes:
        unreadable: Why a signal could not be read, by its index. Its windows have no signal.
        checks_electrodes: Also looks for dead and clipped channels as they are stored.
        marks_channels: False saves the time to find which channels are dead or clipped.
    """

    signals: Sequence[Signal]
    layout: Layout
    unreadable: dict[int, str] = dataclasses.field(default_factory=dict)
    checks_electrodes: bool = False
    marks_channels: bool = True

    def pieces(
        self, signal: Int[np.ndarray, " window"], start: Int[np.ndarray, " window"], batch: int
    ) -> Iterator[Piece]:
        """Yields the windows at sample `start` of `signals[signal]`, in whole batches."""
        values = math.prod(self.layout.shape)
        size = batch * max(_PIECE_VALUES // (values * batch), 1)
        with concurrent.futures.ThreadPoolExecutor(1) as reader:
            pending = None
            for first in range(0, len(start), size):
                rows = slice(first, first + size)
                ready, pending = pending, reader.submit(self.read, signal[rows], start[rows])
                if ready:
                    yield ready.result()
            if pending:
                yield pending.result()

    def read(self, signal: Int[np.ndarray, " window"], start: Int[np.ndarray, " window"]) -> Piece:
        layout = self.layout
        channels, rate, samples = layout.channels, layout.rate, layout.samples
        windows = np.empty((len(start), *layout.shape), np.float32)
        stored_faults = np.zeros((len(start), 2, len(channels)), bool)
        breaks = np.flatnonzero((np.diff(signal) != 0) | (np.diff(start) != samples)) + 1
        for run in np.split(np.arange(len(start)), breaks):
            index = int(signal[run[0]])
            source, first = layout.source(self.signals[index]), int(start[run[0]])
            read = functools.partial(source.read, channels, rate, first, len(run) * samples)
            try:
                span = read() if index in self.unreadable else twice(read)
                if self.checks_electrodes:
                    stored_faults[run] = self._stored_faults(self.signals[index], start[run])
            except InputError as error:
                self.unreadable[index], windows[run] = str(error), 0
                continue
            span = span.reshape(len(channels), -1, *layout.shape[1:])
            windows[run[0] : run[-1] + 1] = span.swapaxes(0, 1)
        if not self.marks_channels:
            return Piece(windows, layout.has_signal(windows), *stored_faults.swapaxes(0, 1))
        piece = layout.piece(windows)
        return piece.with_faults(*stored_faults.swapaxes(0, 1)) if self.checks_electrodes else piece

    def _stored_faults(
        self, signal: Signal, start: Int[np.ndarray, " window"]
    ) -> Bool[np.ndarray, "window 2 channel"] | bool:
        layout, signal = self.layout, as_stored(signal)
        if not isinstance(signal, StoredSignal):
            return False
        electrodes = signal.electrodes(layout.channels)
        if not electrodes or not electrodes.are_hidden(layout.rate):
            return False
        spans = (electrodes.span(first, layout.samples, layout.rate) for first in start.tolist())
        return np.array([electrodes.faults(signal.read_electrodes(electrodes, *s)) for s in spans])
