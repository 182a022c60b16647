"""Reads windows from recordings of any length, a bounded piece at a time and one piece ahead."""

import concurrent.futures
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.eeg.signal import Signal
from espjax.errors import InputError
from espjax.protocol.layout import Layout

_PIECE_VALUES = 2**21


class Piece(NamedTuple):
    microvolts: Float[np.ndarray, "window channel sample"]
    has_signal: Bool[np.ndarray, " window"]


@dataclasses.dataclass
class WindowReader:
    """Reads the windows of `layout` from `signals`.

    Attributes:
        unreadable: Why a signal could not be read, by its index. Its windows have no signal.
    """

    signals: Sequence[Signal]
    layout: Layout
    unreadable: dict[int, str] = dataclasses.field(default_factory=dict)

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
        windows = np.zeros((len(start), *layout.shape), np.float32)
        breaks = np.flatnonzero((np.diff(signal) != 0) | (np.diff(start) != samples)) + 1
        for run in np.split(np.arange(len(start)), breaks):
            index = int(signal[run[0]])
            try:
                span = self.signals[index].read(
                    channels, rate, int(start[run[0]]), len(run) * samples
                )
            except InputError as error:
                self.unreadable[index] = str(error)
                continue
            span = span.reshape(len(channels), -1, *layout.shape[1:])
            windows[run[0] : run[-1] + 1] = span.swapaxes(0, 1)
        return Piece(windows, layout.has_signal(windows))
