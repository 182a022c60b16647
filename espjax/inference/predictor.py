"""A trained model with all that it needs to turn EEG into probabilities and alarms."""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from espjax.core.input_profile import Flaw
from espjax.core.layout import FeatureLayout, Piece
from espjax.core.seizure_history import SeizureHistory
from espjax.errors import InputError
from espjax.estimators import load_model
from espjax.estimators.model import Model, Recorded
from espjax.evaluation.alarms import AlarmRule, raise_alarms
from espjax.evaluation.predictions import Predictions, SessionKey, rows_by
from espjax.files import buckets
from espjax.files.atomic import from_home
from espjax.files.conventions import Conventions, applied
from espjax.inference.files import FileWindows, seizures_so_far, windows_in
from espjax.inference.input_check import InputCheck, Inspection, refuse
from espjax.inference.streaming.live import Stream
from espjax.network import Network, Variables
from espjax.run_folder import model_card as cards
from espjax.run_folder import weaknesses
from espjax.run_folder.model_card import ModelCard
from espjax.run_folder.model_folder import OWN_PROBE_FILE
from espjax.runtime import cores
from espjax.runtime.probe import PROBE_FILE, agree, kept_probe
from espjax.runtime.reading import probe_of

_log = logging.getLogger(__name__)


class Predictor:
    """Scores windows of `window_seconds` of `channels` at `rate` Hz. See `load_predictor`."""

    def __init__(
        self, card: ModelCard, model: Model, trained_probe: np.ndarray | None = None
    ) -> None:
        self.card, self.model, self._trained_probe = card, model, trained_probe
        self.batch = model.batch
        self.conventions = Conventions()
        self._told: set[Flaw] = set()

    @property
    def network(self) -> Network:
        return self.model.network_for("explain")[0]

    @property
    def variables(self) -> Variables:
        return self.model.network_for("explain")[1]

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
        if seizures is not None and not self.model.reads_past:
            raise InputError(
                f"{seizures}: only the forecaster reads seizures. Leave the table out."
            )
        places = [from_home(path) for path in paths]
        with applied(self.conventions):
            files, needs_past = windows_in(places, self.card, rate), self.model.reads_past
            known = seizures_so_far(places, seizures, files, self.card) if needs_past else {}
        return self.decide(*self.score_files(files, allow_missing_band, known))

    def score_files(
        self,
        files: FileWindows,
        allow_missing_band: bool = False,
        seizures: Mapping[SessionKey, SeizureHistory] | None = None,
    ) -> tuple[Predictions, Float[np.ndarray, " window"]]:
        """Returns the windows with their `quality`, and their log odds before calibration."""
        inspection = Inspection(self.check, files, allow_missing_band)
        inspecting = [inspection.see]

        def pieces() -> Iterator[Piece]:
            see = inspecting.pop() if inspecting else None  # A second reading shows nothing new.
            total = len(files.start)
            with tqdm(desc="Scoring", total=total, unit="window", leave=False, disable=None) as bar:
                for piece in files.reader.pieces(files.signal, files.start, self.batch):
                    self._check_front_end(None)
                    yield piece
                    if see:
                        see(piece)
                    bar.update(len(piece.microvolts))

        recorded = Recorded(files.windows, seizures or {}, self.card.timing, pieces)
        scores = self.model.of_recorded(recorded)
        return inspection.finish(), scores

    def require_eeg(self, command: str) -> None:
        if self.model.reads_past:
            raise InputError(
                f"`espjax {command}` needs a model of single windows, and the forecaster reads a "
                "person's whole past: use `espjax predict`."
            )
        if isinstance(self.card.layout, FeatureLayout):
            raise InputError(
                f"`espjax {command}` needs a model of EEG, and this one was trained on features: "
                "use `espjax predict` or espjax.load_predictor."
            )

    def require_network(self, command: str) -> None:
        self.require_eeg(command)
        self.model.network_for(command)

    @functools.cached_property
    def check(self) -> InputCheck:
        return InputCheck(self.card.layout, self.card.profile, self.model.band_read())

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
        is_single = len(piece.microvolts) == 1
        self._check_front_end(1 if is_single else None)
        return self.card.decision.probability(
            self.model.of_piece(piece, 1 if is_single else self.batch)
        )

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

    def _check_front_end(self, batch: int | None) -> None:
        """Waits for the first windows, so that it can use the program that scores them."""
        trained, self._trained_probe = self._trained_probe, None
        if trained is None or agree(trained, probe_of(self.model.readings(), batch)):
            return
        _log.warning(
            "CHANGED FRONT END: it computes other features than when this model was trained, so "
            "these scores cannot be trusted. Restore its code and libraries, or train again."
        )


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
    probe = kept_probe(folder, OWN_PROBE_FILE if (folder / OWN_PROBE_FILE).exists() else PROBE_FILE)
    predictor = Predictor(card, load_model(card.recipe, folder, [folder, run]), probe)
    predictor.conventions = Conventions.of_run(run, {})
    return predictor


def _within_clip(rule: AlarmRule, windows: int) -> AlarmRule:
    """A clip has no past, so the rule's share applies to as many windows as it has."""
    n = min(rule.n, windows)
    return dataclasses.replace(rule, k=math.ceil(rule.k * n / rule.n), n=n)
