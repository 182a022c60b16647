"""A trained model with all that it needs to turn EEG into probabilities and alarms."""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, Int
from tqdm.auto import tqdm

from espjax.core.input_profile import Mark
from espjax.core.layout import FeatureLayout, Piece, WindowReader
from espjax.core.user_code import own_file
from espjax.errors import InputError
from espjax.evaluation.alarms import AlarmRule, raise_alarms
from espjax.evaluation.predictions import Predictions, rows_by
from espjax.files import buckets
from espjax.files.atomic import from_home
from espjax.inference.files import FileWindows, windows_in
from espjax.inference.input_check import InputCheck, Inspection, refuse
from espjax.inference.streaming.live import Stream
from espjax.network import Network, Scorer, Variables, network_of
from espjax.run_folder import checkpoints, weaknesses
from espjax.run_folder import model_card as cards
from espjax.run_folder.model_card import ModelCard
from espjax.runtime import cores, devices
from espjax.runtime.probe import agree, kept_probe, probe

_log = logging.getLogger(__name__)


class Predictor:
    """Scores windows of `window_seconds` of `channels` at `rate` Hz. See `load_predictor`."""

    def __init__(
        self,
        card: ModelCard,
        network: Network,
        variables: Variables,
        trained_probe: np.ndarray | None = None,
    ) -> None:
        self.card, self.network, self._trained_probe = card, network, trained_probe
        self.batch = devices.windows_at_once(card.batch)
        self.variables = jax.device_put(variables)
        self._scorer = functools.cache(functools.partial(Scorer, network, self.variables))
        self._told: set[Mark] = set()

    @property
    def scorer(self) -> Scorer:
        return self._scorer(self.batch)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.card.layout.channels

    @property
    def rate(self) -> float:
        return self.card.layout.rate

    @property
    def window_seconds(self) -> float:
        return self.card.layout.seconds

    def predict(
        self,
        *paths: str | os.PathLike,
        rate: float | None = None,
        seizures: str | os.PathLike | None = None,
        allow_missing_band: bool = False,
    ) -> Predictions:
        """Scores files or folders of any length, from each recording's first sample on.

        Args:
            rate: In Hz, for files that state none; by default the run's `data.rate`.
            seizures: The table of the person's seizures so far. Only the forecaster takes it.
            allow_missing_band: Scores input that lacks a band that the model reads.

        Returns:
            Arrays with one entry per window: `subject`, `recording`, `start`, `duration`,
            `probability` (NaN for no signal), `alarm` and `quality`.
        """
        if seizures is not None:
            raise InputError(
                f"{seizures}: only the forecaster reads seizures. Leave the table out."
            )
        files = windows_in([from_home(path) for path in paths], self.card, rate)
        return self.decide(*self.score_files(files, allow_missing_band))

    def score_files(
        self, files: FileWindows, allow_missing_band: bool = False
    ) -> tuple[Predictions, Float[np.ndarray, " window"]]:
        """Returns the windows with their `quality`, and their log odds before calibration."""
        inspection = Inspection(self.check, files, allow_missing_band)
        scores = self.log_odds_at(files.reader, files.signal, files.start, see=inspection.see)
        return inspection.finish(), scores

    @functools.cached_property
    def check(self) -> InputCheck:
        return InputCheck(self.card.layout, self.card.profile, self.network.front_end.band_read())

    def stream(
        self, channels: Sequence[str], rate: float, *, allow_missing_band: bool = False
    ) -> Stream:
        """Returns a stream that takes chunks of these channels at `rate` Hz as they arrive."""
        return Stream(self, channels, rate, allow_missing_band)

    def probabilities(
        self,
        microvolts: Float[np.ndarray, "window channel sample"],
        *,
        allow_missing_band: bool = False,
    ) -> Float[np.ndarray, " window"]:
        """Returns each window's calibrated probability, and NaN where it has no signal.

        A model of features takes their rows instead, shaped as in an `.npz` file.
        """
        windows, layout = np.asarray(microvolts, np.float32), self.card.layout
        shape = layout.shape
        if isinstance(layout, FeatureLayout) and windows.ndim == 2 and shape[0] == 1:
            windows = windows[:, None]
        if windows.shape[1:] != shape:
            raise InputError(
                f"The windows have the shape {windows.shape}, but this model reads "
                f"(windows, {', '.join(map(str, shape))}): {layout}."
            )
        if not len(windows):
            return np.zeros(0)
        piece = layout.piece(windows)
        marks = self.check.marks(piece)
        if fault := self.check.filtered(marks.lack[marks.has_signal]):
            refuse("The array", fault, allow_missing_band)
        for mark, notice in self.check.notices(marks).items():
            if mark not in self._told:  # A loop over single windows must not flood the log.
                self._told.add(mark)
                _log.warning("Note: %s", notice)
        return self.unchecked_probabilities(piece)

    def unchecked_probabilities(self, piece: Piece) -> Float[np.ndarray, " window"]:
        batch = 1 if len(piece.microvolts) == 1 else self.batch
        return self.card.decision.probability(self._log_odds(piece, batch))

    def log_odds_at(
        self,
        reader: WindowReader,
        signal: Int[np.ndarray, " window"],
        start: Int[np.ndarray, " window"],
        title: str = "Scoring",
        see: Callable[[Piece], None] = lambda piece: None,
    ) -> Float[np.ndarray, " window"]:
        """Scores the windows at sample `start` of `reader.signals[signal]`, before calibration."""
        scores = [np.zeros(0, np.float32)]
        with tqdm(desc=title, total=len(start), unit="window", leave=False, disable=None) as bar:
            for piece in reader.pieces(signal, start, self.batch):
                scores.append(self._log_odds(piece, self.batch))
                see(piece)
                bar.update(len(piece.microvolts))
        return np.concatenate(scores)

    def decide(self, windows: Predictions, log_odds: np.ndarray) -> Predictions:
        """Fills in the probabilities, the decisions and the alarms."""
        probability = self.card.decision.probability(log_odds)
        positive = self.card.decision.positive(probability)
        windows = windows.scored(probability, positive=positive)
        if not self.card.clips:
            return raise_alarms(windows, self.card.rule)
        alarm = positive & windows.has_signal  # What any rule makes of a clip of one window.
        for rows in rows_by(windows.subject, windows.recording).values():
            if len(rows) > 1:
                rule = _within_clip(self.card.rule, len(rows))
                alarm[rows] = raise_alarms(windows.select(rows), rule).alarm
        return dataclasses.replace(windows, alarm=alarm)

    def _check_front_end(self, batch: int) -> None:
        """Waits for the first windows, so that it can use the program that scores them."""
        trained, self._trained_probe = self._trained_probe, None
        if trained is None or agree(
            trained, probe(self.network.front_end, self.card.layout, batch)
        ):
            return
        _log.warning(
            "CHANGED FRONT END: it computes other features than when this model was trained, so "
            "these scores cannot be trusted. Restore its code and libraries, or train again."
        )

    def _log_odds(self, piece: Piece, batch: int) -> Float[np.ndarray, " window"]:
        self._check_front_end(batch)
        windows, usable = piece.microvolts, piece.has_signal
        scores = np.full(len(windows), np.nan, np.float32)
        kept = windows if usable.all() else windows[usable]
        scores[usable] = self._scorer(batch).of_microvolts(kept)
        return scores


def load_predictor(
    run: str | os.PathLike, subject: str | None = None, fold: int | None = None
) -> Predictor:
    """Returns a run's final model, or the one that was tested on `fold`, and logs its cautions.

    Args:
        run: A run folder, or its `s3://` or `gs://` address.
        subject: Whose model, where each subject has one.
        fold: A number from the `fold` column of predictions.csv.
    """
    predictor = open_predictor(from_home(run), subject, fold)
    for caution in predictor.card.cautions():
        _log.warning("%s", caution)
    return predictor


def open_predictor(run: Path, subject: str | None = None, fold: int | None = None) -> Predictor:
    """Like `load_predictor`, for a caller who states the cautions."""
    cores.use_all()
    run = buckets.fetch_models(run, fold)
    folder = cards.find_model(run, subject, fold)
    card = ModelCard.read(folder)
    card = dataclasses.replace(card, weaknesses=weaknesses.of_model(run, card))
    front_end, model = dict(card.front_end), dict(card.model)
    if front_end.get("name") == "text" and (run / cards.FRONT_END_FOLDER).is_dir():
        front_end["tokenizer"] = str(run / cards.FRONT_END_FOLDER)
    for section, spec in (("model", model), ("front_end", front_end)):
        if own_file(spec):
            spec["name"] = f"{run / cards.OWN_FILES[section]}:{spec['name'].rpartition(':')[2]}"
    network = network_of(card.layout, front_end, model, card.dtype)
    if card.is_forecaster:
        from espjax.inference.forecaster import Forecaster

        return Forecaster(card, network, load_weights(folder))
    return Predictor(card, network, load_weights(folder), kept_probe(folder))


def load_weights(folder: Path) -> Variables:
    return checkpoints.load_variables(folder / cards.WEIGHTS_FOLDER)


def _within_clip(rule: AlarmRule, windows: int) -> AlarmRule:
    """A clip has no past, so the rule's share applies to as many windows as it has."""
    n = min(rule.n, windows)
    return dataclasses.replace(rule, k=math.ceil(rule.k * n / rule.n), n=n)
