"""Scores per clip, and a contest's submission file and leaderboard AUCs."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np

from espjax.core.cohort import PREICTAL, Contest
from espjax.evaluation.events import ratio
from espjax.evaluation.intervals import Estimate, estimate_auc
from espjax.evaluation.metrics.window import auc, labelled
from espjax.evaluation.predictions import Predictions, numbered, rows_by
from espjax.files.tables import write_table


def clip_scores(predictions: Predictions, score: str = "mean") -> Predictions:
    """Returns one row per recording, with the vote of its windows.

    Args:
        score: What stands for its probability: the "mean", "max" or "std" of its windows'.
    """
    clip = numbered(predictions.subject, predictions.recording)[0]
    seen, risk = predictions.has_signal, np.nan_to_num(predictions.probability)
    windows = np.bincount(clip, seen)
    probability = ratio(np.bincount(clip, risk), windows)
    if score == "max":
        np.maximum.at(probability, clip, risk)
    elif score == "std":
        probability = np.sqrt(
            ratio(np.bincount(clip, seen * (risk - probability[clip]) ** 2), windows)
        )
    return dataclasses.replace(
        predictions.select(np.unique(clip, return_index=True)[1]),
        duration=np.bincount(clip, predictions.duration),
        probability=probability,
        positive=2 * np.bincount(clip, predictions.positive & seen) > windows,
    )


def clip_aucs(clips: Predictions) -> dict[str, Estimate]:
    """Returns the AUC of each subject who has both classes, with groups as its units.

    Where nobody has both, the subjects are the units of one AUC.
    """
    clips = clips.select(labelled(clips))
    preictal, groups, found = clips.label == PREICTAL, clips.groups(), {}
    for (subject,), rows in rows_by(clips.subject).items():
        if 0 < preictal[rows].sum() < len(rows):
            unit = np.unique(groups[rows], return_inverse=True)[1]
            found[subject] = estimate_auc(clips.probability[rows], preictal[rows], unit)
    if not found and 0 < preictal.sum() < len(clips):
        found = {"": estimate_auc(clips.probability, preictal, numbered(clips.subject)[0])}
    # In cross-validation two groups each train the model that tests the other. A chance likeness
    # between them then counts twice, which doubles the variance when there is nothing to learn.
    widening = np.sqrt(min(len(set(clips.fold)), 2))
    return {k: dataclasses.replace(own, without=widening * own.without) for k, own in found.items()}


def write_submission(
    path: Path, predictions: Predictions, contest: Contest, score: str = "mean"
) -> dict[str, Any]:
    """Writes a row for every test clip, from the predictions for their windows.

    Returns:
        The counts of clips, and the public and private AUC where the answers are known.
    """
    clips = clip_scores(predictions, score)
    clips = clips.select(clips.has_signal)
    found = dict(zip(clips.recording, clips.probability.tolist(), strict=True))
    missing = [name for name in contest.clips if name not in found]
    # A submission with a missing row is refused; the median says least about such a clip.
    filler = float(np.median(clips.probability)) if found else 0.5
    if missing:
        logging.getLogger(__name__).warning(
            "%s: %d test clips, such as %s, have no usable signal and get the median probability.",
            path,
            len(missing),
            missing[0],
        )
    scores = {name: found.get(name, filler) for name in contest.clips}
    write_table(path, contest.header, [(contest.clips[n], s) for n, s in scores.items()])
    result: dict[str, Any] = {"clips": len(scores), "no_signal": len(missing), "unavailable": {}}
    for board in ("public", "private"):
        names = [n for n, (_, usage) in contest.answers.items() if usage == board and n in scores]
        preictal = np.array([contest.answers[name][0] == PREICTAL for name in names], dtype=bool)
        result[f"{board}_auc"] = auc(np.array([scores[name] for name in names]), preictal)
        if result[f"{board}_auc"] is None:
            result["unavailable"][f"{board}_auc"] = f"needs {board} test labels of both classes"
    return result
