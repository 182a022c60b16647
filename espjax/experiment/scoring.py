"""Scores held-out time from the files, through the predictor that users get."""

import dataclasses
import hashlib
import json
import zipfile
from pathlib import Path

import numpy as np
from jaxtyping import Float

from espjax import atomic
from espjax.evaluation.predictions import Predictions
from espjax.experiment.study import Study
from espjax.inference.predictor import Predictor
from espjax.inference.reading import WindowReader
from espjax.protocol.windows import Windows
from espjax.sources.cohort import Skipped
from espjax.sources.findings import tell
from espjax.training import hosts

_SCORES_FILE = "scores.npz"


@dataclasses.dataclass(frozen=True)
class Scored:
    predictions: Predictions
    unreadable: list[Skipped]


def score_windows(
    study: Study, predictor: Predictor, windows: Windows, folder: Path, fold: int | str = ""
) -> Scored:
    """Scores `windows` in time order. The scores are kept in `folder` until a file changes."""
    recordings = [placed.recording for placed in study.plan.recordings]
    reader = WindowReader([recording.signal for recording in recordings], study.plan.layout)
    identities = [reader.signals[index].identity() for index in np.unique(windows.recording)]
    key = hashlib.sha256(
        json.dumps([identities, predictor.card.training["history"]]).encode()
        + windows.time.tobytes()
    ).hexdigest()

    scores = _kept_scores(folder / _SCORES_FILE, key)
    (missing,) = hosts.agreed(scores is None)
    if missing or scores is None:
        fresh = scores = hosts.in_shares(
            lambda rows: predictor.log_odds_at(
                reader, windows.recording[rows], windows.start[rows]
            ),
            np.arange(len(windows)),
        )
        # A file that could not be read is tried again the next time.
        if len(windows) and not any(hosts.agreed(bool(reader.unreadable))):
            hosts.on_first(lambda: _keep(folder / _SCORES_FILE, key, fresh))

    predictions = predictor.decide(study.table(windows, fold), scores)
    unreadable = [Skipped(recordings[index].name, why) for index, why in reader.unreadable.items()]
    tell([], unreadable, "the report")
    return Scored(predictions, unreadable)


def _kept_scores(path: Path, key: str) -> Float[np.ndarray, " window"] | None:
    try:
        with np.load(path, allow_pickle=False) as kept:
            return kept["log_odds"] if kept["key"] == key else None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _keep(path: Path, key: str, scores: Float[np.ndarray, " window"]) -> None:
    with atomic.replacing(path) as scratch:
        np.savez(scratch, key=key, log_odds=scores)
