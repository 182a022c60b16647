"""Scores EEG as it arrives, in chunks of any size, just as its file would be scored."""

import dataclasses
import logging
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Float

from espjax.core.input_profile import Flaw
from espjax.core.layout import Piece
from espjax.core.spans import TOLERANCE
from espjax.eeg.electrodes import Electrodes
from espjax.eeg.montage import derivation, derive
from espjax.eeg.resampling import ChunkResampler
from espjax.errors import InputError
from espjax.evaluation.alarms import Alarmer
from espjax.inference.input_check import ENOUGH_WINDOWS, NO_SIGNAL, refuse

if TYPE_CHECKING:
    from espjax.inference.predictor import Predictor

_QUIET_SECONDS = 600.0  # Between two notices of one kind.
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Result:
    """One window, or one gap. Each result starts where the one before it ends.

    Attributes:
        start_seconds: From the stream's first sample.
        probability: None where there was no signal, which is never low risk.
        alarm: Whether an alarm is raised at its end.
        warning: Whether it ends within the horizon and the preictal span after an alarm.
        quality: As in the column of `espjax predict`.
    """

    start_seconds: float
    duration_seconds: float
    probability: float | None
    status: Literal["ok", "no signal"]
    alarm: bool
    warning: bool
    quality: str = "ok"


class Stream:
    """Follows one recording session. It holds one window of signal and the alarm rule's count.

    A source is refused by its rate and by its first few windows. Later faults are only marked
    and told, since a monitor must not stop in the night.
    """

    _channels: tuple[str, ...]
    _rate: float
    _resampler: ChunkResampler
    _slow: bool

    def __init__(
        self,
        predictor: "Predictor",
        channels: Sequence[str],
        rate: float,
        allow_missing_band: bool = False,
    ) -> None:
        predictor.require_eeg("stream")
        self._predictor, self._layout = predictor, predictor.card.layout
        self._alarmer = Alarmer(predictor.card.rule)
        self._window = np.zeros((len(predictor.channels), self._layout.samples), np.float32)
        self._origin = self._reported = 0.0
        self._filled = self._scored = 0
        self._allowed, self._told = allow_missing_band, dict[object, float]()
        self._refusal: InputError | None = None
        self._first_lacks: list[np.ndarray] | None = []
        self._connect(channels, rate)
        self._restart_electrodes()
        # Compiles now, so that the first window is not late.
        noise = np.random.default_rng(0).standard_normal((1, *self._window.shape), np.float32)
        predictor.unchecked_probabilities(self._layout.piece(noise))

    @property
    def seconds(self) -> float:
        """The time that has been pushed or skipped."""
        return self._origin + self._received / self._rate

    def push(self, microvolts: Float[np.ndarray, "channel sample"]) -> list[Result]:
        """Takes the next samples, and returns a result for each window that they complete."""
        if self._refusal:
            raise self._refusal
        chunk = np.asarray(microvolts)
        if chunk.ndim != 2 or len(chunk) != self._matrix.shape[1] or chunk.dtype.kind not in "fiu":
            raise InputError(
                f"The chunk holds {chunk.dtype} in the shape {chunk.shape}, but this stream takes "
                f"numbers in the shape ({self._matrix.shape[1]}, samples): a row for each channel."
            )
        results = []
        step = math.ceil(self._layout.seconds * self._rate)
        for first in range(0, chunk.shape[1], step):
            with np.errstate(over="ignore"):
                piece = chunk[:, first : first + step].astype(np.float32)
            self._received += piece.shape[1]
            self._hold(piece)
            results += self._fill(self._resampler.push(derive(self._matrix, piece)))
        return results

    def skip(
        self, seconds: float = 0.0, channels: Sequence[str] | None = None, rate: float | None = None
    ) -> list[Result]:
        """Ends the signal here, and lets `seconds` pass. No window spans a gap.

        Args:
            channels: With `rate`, those of the signal after the gap, if they differ.

        Returns:
            Any window that the resampler held back, and "no signal" up to the gap's end.
        """
        if not 0 <= seconds < math.inf:
            raise InputError(f"Cannot skip {seconds} seconds. Give 0 or more.")
        resume, rest, was_slow = self.seconds + seconds, self._resampler, self._slow
        # First, so that a refusal leaves the stream as it was.
        self._connect(self._channels if channels is None else channels, rate or self._rate)
        self._slow, is_slow = was_slow, self._slow  # What is held back is from before the gap.
        results, self._slow = self._fill(rest.flush()), is_slow
        if resume > self._reported + TOLERANCE:
            results.append(self._result(self._reported, resume - self._reported, math.nan))
        self._origin, self._filled, self._scored = resume, 0, 0
        self._restart_electrodes()
        return results

    def finish(self) -> list[Result]:
        """Returns the window that the resampler may still hold back when the signal ends."""
        return [r for r in self.skip() if r.duration_seconds == self._layout.seconds]

    def _connect(self, channels: Sequence[str], rate: float) -> None:
        if not 0 < rate < math.inf:
            raise InputError(f"{rate} is not a rate. Give the stream's samples per second.")
        try:
            matrix = derivation(channels, self._layout.channels)
        except InputError as error:
            raise InputError(
                f"The stream lacks channels that the model reads: {error}. "
                "Record them, or train with --config.data.channels=..."
            ) from None
        if fault := self._predictor.check.too_slow(rate):
            self._refuse(fault)
        if (notice := self._predictor.check.weakened(rate)) and notice not in self._told:
            self._told[notice] = self._reported
            _log.warning("%s", notice)
        layout, self._slow = self._layout, bool(fault)
        self._resampler = ChunkResampler(rate, layout.rate, len(matrix), full_band=layout.full_band)
        self._channels, self._rate, self._matrix = tuple(channels), rate, matrix
        self._received = 0

    def _restart_electrodes(self) -> None:
        electrodes = Electrodes(self._channels, self._matrix, self._rate)
        self._electrodes = electrodes if electrodes.are_hidden(self._layout.rate) else None
        self._stored = np.zeros((len(electrodes.rows), 0), np.float32)

    def _hold(self, chunk: Float[np.ndarray, "label sample"]) -> None:
        if self._electrodes:
            self._stored = np.concatenate([self._stored, chunk[self._electrodes.rows]], axis=1)

    def _piece(self) -> Piece:
        """Returns the full window, and lets go of the stored samples behind it."""
        layout = self._layout
        piece = layout.piece(self._window[None])
        if not self._electrodes:
            return piece
        first, stop = self._electrodes.span(
            self._scored * layout.samples, layout.samples, layout.rate
        )
        own, self._stored = np.split(self._stored, [stop - first], axis=1)
        return piece.with_faults(*self._electrodes.faults(own))

    def _fill(self, samples: Float[np.ndarray, "channel sample"]) -> list[Result]:
        results, layout = [], self._layout
        while taken := min(samples.shape[1], layout.samples - self._filled):
            self._window[:, self._filled : self._filled + taken] = samples[:, :taken]
            samples, self._filled = samples[:, taken:], self._filled + taken
            if self._filled == layout.samples:
                piece = self._piece()
                quality = self._inspect(piece)
                (probability,) = self._predictor.unchecked_probabilities(piece)
                start = self._origin + self._scored * layout.samples / layout.rate
                results.append(self._result(start, layout.seconds, float(probability), quality))
                self._filled, self._scored = 0, self._scored + 1
        return results

    def _inspect(self, piece: Piece) -> str:
        check = self._predictor.check
        marks = check.marks(piece)
        if self._slow:
            marks.flags |= marks.has_signal * np.uint8(Flaw.MISSING_BAND)
        elif self._first_lacks is not None and marks.has_signal[0]:
            self._first_lacks.append(marks.lack[0])
            if fault := check.filtered(np.array(self._first_lacks)):
                try:
                    self._refuse(fault)
                except InputError as error:
                    self._refusal = error  # The chunk is half used, so the stream cannot go on.
                    raise
            if fault or len(self._first_lacks) >= ENOUGH_WINDOWS:
                self._first_lacks = None
        for mark in Flaw(int(marks.flags[0])):
            if self._reported >= self._told.get(mark, -math.inf) + _QUIET_SECONDS:
                self._told[mark] = self._reported
                words = check.describe(mark, marks)
                _log.warning("Note: from %.10g s, windows %s", self._reported, words)
        return marks.words()[0]

    def _refuse(self, fault: str) -> None:
        if fault not in self._told:
            refuse("The stream", fault, self._allowed)
            self._told[fault] = self._reported

    def _result(
        self, start: float, duration: float, probability: float, quality: str = NO_SIGNAL
    ) -> Result:
        card, known = self._predictor.card, not math.isnan(probability)
        self._reported = end = start + duration
        (alarm,) = self._alarmer.feed(
            np.array([start]),
            np.array([end]),
            card.decision.positive([probability]),
            np.array([known]),
        )
        return Result(
            start_seconds=start,
            duration_seconds=duration,
            probability=probability if known else None,
            status="ok" if known else "no signal",
            alarm=bool(alarm),
            warning=end <= self._alarmer.last_alarm + card.timing.warning,
            quality=quality,
        )
