"""Chooses among settings by their figures on inner splits."""

import math

import numpy as np
from jaxtyping import Bool, Float, Shaped
from scipy.special import stdtrit

from espjax.evaluation.metrics.window import auc
from espjax.evaluation.predictions import rows_by


def clearly_best(
    aucs: Float[np.ndarray, "split setting"], usual: int, confidence: float, least_gain: float = 0.0
) -> int:
    """Keeps the `usual` setting unless another's AUC is higher in a paired t-test over the splits.

    With few seizures the best of a list is mostly luck, and models that differ by luck give
    scores that cannot be compared.
    """
    if len(aucs) < 2:
        return usual
    gains = aucs - aucs[:, [usual]]
    standard_error = gains.std(axis=0, ddof=1) / math.sqrt(len(aucs))
    surely = gains.mean(axis=0) - stdtrit(len(aucs) - 1, confidence) * standard_error
    surely[gains.mean(axis=0) < least_gain] = 0
    return int(np.argmax(surely)) if surely.max() > 0 else usual


def mean_auc(
    scores: Float[np.ndarray, " window"],
    preictal: Bool[np.ndarray, " window"],
    subject: Shaped[np.ndarray, " window"],
) -> float:
    """Averages over the people who have both classes, as a run's result does.

    A missing score says nothing either way. Were it left out, skipping hard windows would pay.
    """
    scores = np.nan_to_num(scores)
    each = [auc(scores[rows], preictal[rows]) for rows in rows_by(subject).values()]
    if found := [own for own in each if own is not None]:
        return float(np.mean(found))
    return 0.5 if (pooled := auc(scores, preictal)) is None else pooled
