"""Plays recordings into a live stream, at any speed."""

import functools
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from espjax.core.spans import TOLERANCE
from espjax.eeg.signal import Signal
from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError
from espjax.files.conventions import applied
from espjax.inference.files import windows_in
from espjax.inference.input_check import Inspection
from espjax.inference.predictor import Predictor
from espjax.inference.streaming.live import Result

_TICK_SECONDS = 0.1


def replay(
    predictor: Predictor,
    path: Path,
    speed: float = 1.0,
    rate: float | None = None,
    allow_missing_band: bool = False,
) -> Iterator[Result]:
    """Yields each result of a file, or of one session's folder, when it is due.

    Args:
        speed: Seconds of recording per second; infinite for no waiting.
        rate: In Hz, for a file that states none.
    """
    with applied(predictor.conventions):
        windows, reader, signal, _, _ = files = windows_in([path], predictor.card, rate)
    Inspection(predictor.check, files, allow_missing_band)  # Refuses a slow file before any plays.
    if (sessions := len(windows.sessions())) > 1:
        raise InputError(f"{path}: holds {sessions} recordings on clocks of their own. Give one.")
    indices, firsts = np.unique(signal, return_index=True)
    stream = predictor.stream(
        predictor.channels, predictor.rate, allow_missing_band=allow_missing_band
    )
    step = min(_TICK_SECONDS * speed, predictor.window_seconds)
    began = time.monotonic()

    def wait_for(seconds: float) -> None:
        time.sleep(max(began + seconds / speed - time.monotonic(), 0))

    for index, start in zip(indices, windows.start[firsts].tolist(), strict=True):
        source = reader.signals[index]
        while (gap := start - stream.seconds) > TOLERANCE:
            # With nobody watching, a gap of a month needs no line for each of its windows.
            gap = gap if math.isinf(speed) else min(gap, predictor.window_seconds)
            wait_for(stream.seconds + gap)
            yield from stream.skip(gap)
        labels, own_rate, read = _as_recorded(source, predictor.channels)
        yield from stream.skip(0, labels, own_rate)
        length, size = source.length(own_rate), math.ceil(step * own_rate)
        for first in range(0, length, size):
            count = min(size, length - first)
            try:
                chunk = read(first, count)
            except InputError as error:
                logging.getLogger(__name__).warning("No signal: %s", error)
                break
            wait_for(stream.seconds + count / own_rate)
            yield from stream.push(chunk)
    yield from stream.finish()


def _as_recorded(
    source: Signal, channels: Sequence[str]
) -> tuple[Sequence[str], float, Callable[[int, int], np.ndarray]]:
    """Returns labels, a rate and a reader of chunks: the electrodes, as an amplifier sends them."""
    if not isinstance(source, StoredSignal) or not (electrodes := source.electrodes(channels)):
        return channels, source.rate, functools.partial(source.read, channels, source.rate)

    def read(first: int, count: int) -> np.ndarray:
        chunk = np.zeros((len(source.labels), count), np.float32)
        chunk[electrodes.rows] = source.read_electrodes(electrodes, first, first + count)
        return chunk

    return source.labels, electrodes.rate, read
