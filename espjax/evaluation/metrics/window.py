"""The metrics of the papers, which count windows."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.core.cohort import PREICTAL, UNLABELLED
from espjax.evaluation.curves import ranked_counts
from espjax.evaluation.events import number, ratio
from espjax.evaluation.intervals import percentile_intervals, resample_weights
from espjax.evaluation.metrics.records import completed, reasons
from espjax.evaluation.predictions import Predictions

# Resampling ranks windows in this many levels, which moves an AUC by far less than its interval.
_LEVELS = 512


def auc(
    probability: Float[np.ndarray, " window"], preictal: Bool[np.ndarray, " window"]
) -> float | None:
    """Returns the area under the ROC curve, or None unless there are both classes."""
    return number(_aucs(*ranked_counts(probability, preictal)))


def labelled(predictions: Predictions) -> Bool[np.ndarray, " window"]:
    """Returns which windows the window metrics count."""
    return (predictions.label != UNLABELLED) & predictions.has_signal


def window_metrics(
    predictions: Predictions, units: Int[np.ndarray, " window"] | None = None
) -> dict[str, Any]:
    """Scores the labelled windows; with `units`, intervals come from resampling those."""
    rows = labelled(predictions)
    probability, positive = predictions.probability[rows], predictions.positive[rows]
    preictal = predictions.label[rows] == PREICTAL
    counts = {
        "count": len(preictal),
        "preictal": int(preictal.sum()),
        "interictal": int((~preictal).sum()),
        "no_signal": int((~predictions.has_signal).sum()),
    }
    if not predictions.has_probability:
        why = dict.fromkeys(reasons("window"), "the predictions hold alarms but no probabilities")
        return {**counts, **dict.fromkeys(why), "intervals": {}, "unavailable": why}
    outcomes = np.column_stack(
        [p & d for p in (preictal, ~preictal) for d in (positive, ~positive)]
    )
    sums = np.column_stack([outcomes, (probability - preictal) ** 2])
    values = _figures(sums.sum(axis=0), *ranked_counts(probability, preictal))
    figures = {name: number(value) for name, value in values.items()}
    intervals, why = {}, {}
    if units is not None:
        unit = np.unique(units[rows], return_inverse=True)[1]
        if all(len(np.unique(unit[kind])) > 1 for kind in (preictal, ~preictal)):
            resampled = _resampled(unit, sums, probability, preictal)
            intervals = percentile_intervals(resampled, figures)
        else:
            why["intervals"] = "needs each class in at least two seizures, people or groups"
    found = {**counts, **figures, "intervals": intervals, "unavailable": why}
    return completed("window", found)


def _figures(sums: np.ndarray, interictal: np.ndarray, preictal: np.ndarray) -> dict[str, Any]:
    """Takes totals and counts by falling probability, each with any leading axes."""
    hits, misses, false_hits, rejections, squared_error = np.moveaxis(sums, -1, 0)
    count = hits + misses + false_hits + rejections
    base_rate, brier = ratio(hits + misses, count), ratio(squared_error, count)
    aucs = _aucs(interictal, preictal)
    precisions = preictal.cumsum(-1) / np.maximum((preictal + interictal).cumsum(-1), 1)
    average_precision = ratio((precisions * preictal).sum(-1), hits + misses)
    return {
        "auc": aucs,
        "average_precision": np.where(np.isnan(aucs), np.nan, average_precision),
        "accuracy": ratio(hits + rejections, count),
        "sensitivity": ratio(hits, hits + misses),
        "specificity": ratio(rejections, rejections + false_hits),
        "precision": ratio(hits, hits + false_hits),
        "f1": ratio(2 * hits, 2 * hits + false_hits + misses),
        "brier": brier,
        "brier_skill": 1 - ratio(squared_error, count * base_rate * (1 - base_rate)),
    }


def _aucs(interictal: np.ndarray, preictal: np.ndarray) -> np.ndarray:
    outranked = (interictal * (preictal.cumsum(-1) - preictal / 2)).sum(-1)
    return ratio(outranked, interictal.sum(-1) * preictal.sum(-1))


def _resampled(
    unit: np.ndarray, sums: np.ndarray, probability: np.ndarray, preictal: np.ndarray
) -> dict[str, np.ndarray]:
    units = int(unit.max()) + 1
    # Each class has its share of the levels, so a rare one is still ranked finely.
    shares = np.linspace(0, 1, _LEVELS // 2)
    edges = np.unique(
        [np.quantile(-probability[kind], shares, method="lower") for kind in (preictal, ~preictal)]
    )
    cell = unit * len(edges) + edges.searchsorted(-probability, side="right") - 1
    by_level = [
        np.bincount(cell[kind], minlength=units * len(edges)).reshape(units, -1).astype(float)
        for kind in (~preictal, preictal)
    ]
    by_unit = np.column_stack([np.bincount(unit, column) for column in sums.T])
    weights = resample_weights(units)
    return _figures(weights @ by_unit, weights @ by_level[0], weights @ by_level[1])
