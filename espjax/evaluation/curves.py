"""What the metrics would be at other thresholds, and how well probabilities come true."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from espjax.core.timing import Timing
from espjax.evaluation.alarms import Alarmer, AlarmRule
from espjax.evaluation.events import Seizures, number, score_sessions, total
from espjax.evaluation.predictions import Predictions

# Useful thresholds leave few windows positive, so most of the shares tried are small.
_POSITIVE_SHARES = np.append(np.geomspace(0.002, 0.1, 12, endpoint=False), np.linspace(0.1, 1, 19))
_ROC_POINTS = 200


@dataclasses.dataclass(frozen=True)
class OperatingPoint:
    threshold: float
    sensitivity: float | None
    false_alarms_per_hour: float | None
    all_false_alarms_per_hour: float | None
    time_in_warning: float | None


def operating_points(
    predictions: Predictions,
    seizures: Seizures,
    timing: Timing,
    rule: AlarmRule,
    including: Sequence[float] = (),
) -> list[OperatingPoint]:
    """Raises and scores alarms at falling thresholds, starting with one that raises none."""
    has_signal = predictions.has_signal
    seen = predictions.probability[has_signal]
    if not len(seen):
        return []
    tried = [np.quantile(seen, 1 - _POSITIVE_SHARES), [np.nextafter(seen.max(), 2)], including]
    sessions = score_sessions(predictions, seizures, timing, rule.refractory)
    columns = (predictions.start, predictions.end, predictions.probability, has_signal)
    windows = [[column[rows] for column in columns] for rows in predictions.sessions().values()]
    points = []
    for threshold in np.unique(np.concatenate(tried))[::-1]:
        alarmed = []
        for session, (start, end, probability, signal) in zip(sessions, windows, strict=True):
            raised = Alarmer(rule).feed(start, end, probability >= threshold, signal)
            alarmed.append(dataclasses.replace(session, alarms=end[raised]))
        figures = {name: number(value) for name, value in total(alarmed).ratios().items()}
        points.append(OperatingPoint(float(threshold), **figures))
    return points


def ranked_counts(
    probability: Float[np.ndarray, " window"], preictal: Bool[np.ndarray, " window"]
) -> tuple[Float[np.ndarray, " level"], Float[np.ndarray, " level"]]:
    """Returns the interictal and the preictal windows at each distinct probability, falling."""
    level = np.unique(-probability, return_inverse=True)[1]
    return np.bincount(level, weights=~preictal), np.bincount(level, weights=preictal)


def roc(
    probability: Float[np.ndarray, " window"], preictal: Bool[np.ndarray, " window"]
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Returns false and true positive rates, thinned to what a chart can show."""
    false, true = (np.append(0, n.cumsum()) / n.sum() for n in ranked_counts(probability, preictal))
    after = (false + true).searchsorted(np.linspace(0, 2, _ROC_POINTS))
    # Both ends of a long step, as ties make, are kept.
    kept = np.unique(np.clip([after - 1, after], 0, len(false) - 1))
    return false[kept], true[kept]


def reliability(
    probability: Float[np.ndarray, " window"], preictal: Bool[np.ndarray, " window"]
) -> tuple[Float[np.ndarray, " bin"], Float[np.ndarray, " bin"]]:
    """Returns the mean probability and the preictal share in each tenth that holds windows."""
    tenth = np.unique(np.minimum(probability * 10, 9).astype(int), return_inverse=True)[1]
    windows = np.bincount(tenth)
    return np.bincount(tenth, probability) / windows, np.bincount(tenth, preictal) / windows
