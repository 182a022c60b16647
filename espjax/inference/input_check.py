"""Compares a predictor's input with its training data: marks windows, tells, and refuses."""

import collections
import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from espjax.core.input_profile import USABLE_SHARE, EegProfile, FeatureProfile, Flaw, InputProfile
from espjax.core.layout import FeatureLayout, Layout, Piece
from espjax.core.measures import Measures, feature_values, lines, measure
from espjax.eeg.full_band import lowest_rate
from espjax.errors import InputError, some_of
from espjax.evaluation.predictions import Predictions
from espjax.inference.files import FileWindows
from espjax.run_folder.model_card import ModelCard

NO_SIGNAL = "no signal"
# Fewer windows than these are refused only if they lack a band by twice the usual margin.
ENOUGH_WINDOWS = 3

_LACKING = "The input lacks a band that this model reads, so its scores may mean nothing."
_MOST = 0.9
_RATE_SLACK = 0.95  # Lets 250 Hz stand in for 256.
_MEANING = {
    Flaw.MISSING_BAND: "lack a band that is present in {}",
    Flaw.AMPLITUDE: "have an amplitude far from that of {}",
    Flaw.SPECTRUM: "have a spectrum far from that of {}",
    Flaw.HUM: "have far more mains hum than {}",
    Flaw.CLIPPING: "are clipped",
    Flaw.DEAD_CHANNEL: "have a dead channel",
    Flaw.FEATURES: "have features far outside their range in {}",
}
_ADVICE = {
    Flaw.MISSING_BAND: "Check the rate and the filters.",
    Flaw.AMPLITUDE: "Check the unit and the gain; seizures and artefacts are large too.",
    Flaw.SPECTRUM: "Check the filters, the reference and the stated rate.",
    Flaw.HUM: "Check the electrodes and the mains frequency.",
    Flaw.CLIPPING: "Check the amplifier's range.",
    Flaw.DEAD_CHANNEL: "Check the electrodes.",
    Flaw.FEATURES: "Check that they were computed alike.",
}
_log = logging.getLogger(__name__)


class Marks:
    """What is wrong with each of some windows.

    Attributes:
        parts: For each mark, the channels or features that have it; for hum, the lines.
        lack: As in `Comparison`.
    """

    def __init__(
        self,
        has_signal: Bool[np.ndarray, " window"],
        parts: dict[Flaw, Bool[np.ndarray, "window part"]],
        lack: Float[np.ndarray, "window band"],
    ) -> None:
        self.has_signal, self.lack = has_signal, lack
        self.flags = np.where((lack >= 1).any(axis=1), Flaw.MISSING_BAND.value, 0).astype(np.uint8)
        self.parts = {mark: own[has_signal].any(axis=0) for mark, own in parts.items()}
        for mark, own in parts.items():
            self.flags |= own.any(axis=1) * np.uint8(mark)
        self.flags *= has_signal

    @classmethod
    def join(cls, pieces: Sequence["Marks"]) -> "Marks":
        has_signal = np.concatenate([piece.has_signal for piece in pieces])
        whole = cls(has_signal, {}, np.concatenate([piece.lack for piece in pieces]))
        whole.flags = np.concatenate([piece.flags for piece in pieces])
        whole.parts = {m: np.any([p.parts[m] for p in pieces], axis=0) for m in pieces[0].parts}
        return whole

    def words(self) -> Shaped[np.ndarray, " window"]:
        """Returns the `quality` column."""
        kinds, which = np.unique(self.flags, return_inverse=True)
        words = np.array([Flaw(int(kind)).words for kind in kinds], dtype=object)[which]
        words[~self.has_signal] = NO_SIGNAL
        return words


class InputCheck:
    """The check of one model's input.

    Args:
        profile: None for a card without one, which leaves the rate, clipping and dead channels.
        reads: The band that the front end reads, in Hz.
        usual: What the profile describes, in words.
    """

    def __init__(
        self,
        layout: Layout,
        profile: InputProfile | None,
        reads: tuple[float, float],
        usual: str = "the training data",
    ) -> None:
        self._layout, self._profile, self._usual, self._top = layout, profile, usual, reads[1]
        self._eeg = profile if isinstance(profile, EegProfile) else None

    def marks(self, piece: Piece, found: Measures | None = None) -> Marks:
        """Takes `found` from a caller who has measured the piece already."""
        layout, lack = self._layout, np.zeros((len(piece.has_signal), 0))
        parts = {}
        if not isinstance(layout, FeatureLayout):
            alive = np.array(self._eeg.dead) < 0.5 if self._eeg else True
            parts = {Flaw.CLIPPING: piece.clipped, Flaw.DEAD_CHANNEL: piece.dead & alive}
        elif isinstance(self._profile, FeatureProfile):
            parts = {Flaw.FEATURES: self._profile.far_off(feature_values(piece, layout))}
        if self._eeg:
            compared, lack = self._eeg.compare(found or measure(piece, layout), layout)
            parts |= compared
        return Marks(piece.has_signal, parts, lack.astype(np.float16))

    def too_slow(self, rate: float) -> str | None:
        """Returns what input at this rate lacks, if anything."""
        # Even where the training files held only noise in a band, the model expects that noise.
        needed = min(self._top / USABLE_SHARE, self._layout.rate)
        needed = min(needed, self._eeg.slowest_rate) if self._eeg else needed
        if isinstance(self._layout, FeatureLayout) or rate >= _RATE_SLACK * needed:
            return None
        return (
            f"at {rate:g} Hz it lacks the band from {USABLE_SHARE * rate:.0f} to "
            f"{self._top:.0f} Hz, which this model reads. Give EEG that was recorded at "
            f"{needed:.0f} Hz or more, or train with --config.data.resample_to={rate:g}."
        )

    def weakened(self, rate: float) -> str | None:
        """Returns what a model of release 0.1 loses of input at this rate, if anything."""
        layout, edge = self._layout, USABLE_SHARE * self._layout.rate
        is_old = not (layout.full_band or self._profile or isinstance(layout, FeatureLayout))
        if not (is_old and rate > layout.rate and self._top > edge):
            return None
        return (
            f"Note: this model is from an earlier espjax, whose resampling weakens the band from "
            f"{edge:.0f} to {self._top:.0f} Hz. Unless its training files were resampled too, "
            f"give it EEG at {layout.rate:g} Hz, or train it again in a new --workdir."
        )

    def filtered(self, lack: Float[np.ndarray, "window band"]) -> str | None:
        """Returns what nearly all of these windows with signal lack, if anything."""
        missing = lack >= (1 if len(lack) >= ENOUGH_WINDOWS else 2)
        if not self._eeg or not len(lack) or missing.any(axis=1).mean() < _MOST:
            return None
        share = (lack >= 1).mean(axis=0)
        edges = np.array(self._eeg.bands)[share >= share.max() / 2]
        return (
            f"it lacks the band from {edges.min():.0f} to {edges.max():.0f} Hz, which this model "
            "reads: it seems to have been filtered, or upsampled from a lower rate. Give the EEG "
            "as it was recorded, or train on EEG like this."
        )

    def notices(
        self, marks: Marks, names: Shaped[np.ndarray, " window"] | None = None
    ) -> dict[Flaw, str]:
        """Returns a sentence for each mark that occurs; `names` are the windows' files."""
        found = {}
        for mark in Flaw(int(np.bitwise_or.reduce(marks.flags))):
            rows = np.flatnonzero(marks.flags & mark)
            files = "" if names is None else f"{some_of(names[rows].tolist())}: "
            count = f"{len(rows)} of {marks.has_signal.sum()} windows"
            found[mark] = f"{files}{count} {self.describe(mark, marks)}"
        return found

    def describe(self, mark: Flaw, marks: Marks) -> str:
        """Completes a sentence about windows."""
        parts = np.flatnonzero(marks.parts.get(mark, ()))
        which = some_of(self._part_name(mark, part) for part in parts.tolist())
        if mark is Flaw.HUM and self._eeg and self._eeg.mains:
            which += f"; the mains of {self._usual} is {self._eeg.mains:g} Hz"
        which = f" ({which})" if which else ""
        return f"{_MEANING[mark].format(self._usual)}{which}. {_ADVICE[mark]}"

    def _part_name(self, mark: Flaw, part: int) -> str:
        layout = self._layout
        if mark is Flaw.HUM:
            return f"at {lines(layout)[part]:g} Hz"
        if not isinstance(layout, FeatureLayout):
            return layout.channels[part]
        channel, feature = divmod(int(part), layout.features[0])
        if layout.names:
            return layout.names[feature]
        return f"feature {feature + 1}" + f" of channel {channel + 1}" * (layout.shape[0] > 1)


def refuse(where: str, fault: str, allowed: bool) -> None:
    """Raises for input that lacks a band, or states the override."""
    if not allowed:
        raise InputError(
            f"{where}: {fault} To score it all the same, pass --allow-missing-band "
            "(in Python, allow_missing_band=True)."
        )
    _log.warning("OVERRIDE: %s %s: %s", _LACKING, where, fault)


class Inspection:
    """Follows one pass over files. Their rates are checked at once, and their signal at its end."""

    def __init__(self, check: InputCheck, files: FileWindows, allow_missing_band: bool) -> None:
        self._check, self._files, self._allowed = check, files, allow_missing_band
        self._seen: list[Marks] = []
        reader, paths_by_fault = files.reader, collections.defaultdict(list)
        self._slow = np.zeros(len(reader.signals), bool)
        rates = [lowest_rate(signal, reader.layout.channels) for signal in reader.signals]
        for index, (signal, rate) in enumerate(zip(reader.signals, rates, strict=True)):
            if fault := check.too_slow(rate):
                paths_by_fault[fault].append(str(signal.path))
                self._slow[index] = True
        for fault, paths in paths_by_fault.items():
            refuse(some_of(paths), fault, allow_missing_band)
        if notice := check.weakened(max(rates)):
            _log.warning("%s", notice)

    def see(self, piece: Piece) -> None:
        self._seen.append(self._check.marks(piece))

    def finish(self) -> Predictions:
        """Returns the windows with their `quality`, once each has been seen in its turn."""
        windows, reader, signal = self._files[:3]
        if len(reader.unreadable) == len(reader.signals):
            raise InputError(next(iter(reader.unreadable.values())))
        for reason in reader.unreadable.values():
            _log.warning("No signal: %s", reason)
        marks = Marks.join(self._seen)
        lacking = self._slow[signal] & marks.has_signal
        for rows in _groups_to_judge(signal, marks.has_signal & ~lacking):
            if fault := self._check.filtered(marks.lack[rows]):
                paths = (str(reader.signals[index].path) for index in np.unique(signal[rows]))
                refuse(some_of(paths), fault, self._allowed)
                lacking[rows] = True
        marks.flags |= lacking * np.uint8(Flaw.MISSING_BAND)
        if not marks.has_signal.any():
            _log.warning(
                "Note: no window has signal: all are flat, saturated or missing. "
                "EEG in volts that is labelled as microvolts looks flat."
            )
        for notice in self._check.notices(marks, windows.recording).values():
            _log.warning("Note: %s", notice)
        return dataclasses.replace(windows, quality=marks.words())


def output_cautions(card: ModelCard, predictions: Predictions) -> list[str]:
    """Returns what a figure of these predictions must say."""
    lacking = any(Flaw.MISSING_BAND.words in words for words in set(predictions.quality))
    return card.cautions() + [_LACKING] * lacking


def _groups_to_judge(
    signal: Int[np.ndarray, " window"], judged: Bool[np.ndarray, " window"]
) -> list[Int[np.ndarray, " row"]]:
    """Returns each recording's rows. Very short ones go together, lest one odd clip stop all."""
    rows = np.flatnonzero(judged)
    short = np.bincount(signal[rows])[signal[rows]] < 2 * ENOUGH_WINDOWS
    long = rows[~short]
    return [*np.split(long, np.flatnonzero(np.diff(signal[long])) + 1), rows[short]]
