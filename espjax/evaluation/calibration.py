"""Calibration and threshold, fitted on validation windows."""

import dataclasses
import logging
import math

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from espjax.core.cohort import INTERICTAL, PREICTAL
from espjax.core.logistic import sigmoid
from espjax.core.timing import Timing
from espjax.evaluation.alarms import AlarmRule
from espjax.evaluation.curves import operating_points
from espjax.evaluation.events import Seizures
from espjax.evaluation.predictions import Predictions

# Standard deviations of the priors that hold the calibration near the model's own logit.
_LOG_SLOPE_PRIOR, _OFFSET_PRIOR = 0.5, 1.0
# A slope near 0 would leave only the intercepts to rank the windows of different folds.
_SLOPE_LIMITS = (0.05, 20.0)
_LINEAR_LOGITS = 15.0


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The probability is `sigmoid(slope * score + intercept)`, with a positive slope.

    `Calibration(**dataclasses.asdict(decision))` is `decision`.

    Attributes:
        threshold: A window is positive from this probability on.
    """

    slope: float = 1.0
    intercept: float = 0.0
    threshold: float = 0.5

    def probability(self, scores: ArrayLike) -> Float[np.ndarray, "..."]:
        """Calibrates logits; NaN, for no signal, stays NaN."""
        logits = self.slope * np.asarray(scores, dtype=np.float64) + self.intercept
        # Confident scores would all round to 1 and tie. This moves none by more than 3e-7.
        inner = np.clip(logits, -_LINEAR_LOGITS, _LINEAR_LOGITS)
        beyond = logits - inner
        return sigmoid(inner + np.sign(beyond) * np.log1p(np.log1p(np.abs(beyond))))

    def highest_negative(self) -> float:
        """Returns a score just below the threshold."""
        threshold = float(np.clip(self.threshold, 1e-6, 1 - 1e-6))
        return (math.log(threshold / (1 - threshold)) - 1e-3 - self.intercept) / self.slope

    def positive(self, probability: ArrayLike) -> Bool[np.ndarray, "..."]:
        return np.asarray(probability) >= self.threshold


@dataclasses.dataclass(frozen=True)
class Budget:
    """A limit on `false_alarms_per_hour`, with what it takes to count them."""

    false_alarms_per_hour: float
    rule: AlarmRule
    seizures: Seizures
    timing: Timing


def fit_calibration(
    scores: ArrayLike, validation: Predictions, base_rate: float = 0.5, budget: Budget | None = None
) -> Calibration:
    """Fits the calibration and the threshold.

    Args:
        scores: One logit for each row of `validation`, from a model that was trained as if the
            classes were equally common. NaN where there is no signal.
        validation: Gives labels and groups, and times for a budget.
        base_rate: The preictal share of all labelled windows outside the test fold. The share in
            a small validation set is an accident, and would shift each fold differently.
        budget: Without one, the threshold weighs sensitivity and specificity equally.
    """
    logits = np.asarray(scores, dtype=np.float64)
    classes = [np.isfinite(logits) & (validation.label == kind) for kind in (INTERICTAL, PREICTAL)]
    slope, intercept, cut = 1.0, 0.0, 0.0
    if all(rows.any() for rows in classes):
        groups = validation.groups()
        # Windows of one group are neither copies nor independent: count them in between.
        sizes = [math.sqrt(rows.sum() * len(np.unique(groups[rows]))) for rows in classes]
        evidence = 4 / (1 / sizes[0] + 1 / sizes[1])
        interictal, preictal = (logits[rows] for rows in classes)
        slope, intercept = _calibrate(interictal, preictal, evidence)
        cut = _balanced_cut(interictal, preictal, evidence)
    else:
        logging.getLogger(__name__).warning(
            "The validation windows lack a class, so the model's own scores and threshold are kept."
        )
    if 0 < base_rate < 1:
        intercept += math.log(base_rate / (1 - base_rate))
    decision = Calibration(slope, intercept)
    threshold = float(decision.probability(cut))
    if budget is not None:
        scored = validation.scored(decision.probability(logits))
        threshold = within_budget(scored, budget, threshold)
    return dataclasses.replace(decision, threshold=threshold)


def _calibrate(
    interictal: np.ndarray, preictal: np.ndarray, evidence: float
) -> tuple[float, float]:
    """Platt scaling with the classes weighed equally, as if from `evidence` independent windows."""
    from scipy.optimize import minimize

    centre = float(np.median(interictal) + np.median(preictal)) / 2
    # The prior of the offset is the model's own logit at the centre, unless that is absurd.
    own_offset = float(np.clip(centre, -2 * _OFFSET_PRIOR, 2 * _OFFSET_PRIOR))

    def cost(parameters: np.ndarray) -> float:
        log_slope, offset = parameters
        slope = math.exp(log_slope)
        loss = np.logaddexp(0, slope * (interictal - centre) + offset).mean()
        loss += np.logaddexp(0, -slope * (preictal - centre) - offset).mean()
        penalty = (log_slope / _LOG_SLOPE_PRIOR) ** 2 + ((offset - own_offset) / _OFFSET_PRIOR) ** 2
        return float(evidence * loss + penalty) / 2

    log_slope, offset = minimize(cost, [0, 0], bounds=[np.log(_SLOPE_LIMITS), (None, None)]).x
    slope = math.exp(log_slope)
    return slope, float(offset) - slope * centre


def _balanced_cut(interictal: np.ndarray, preictal: np.ndarray, evidence: float) -> float:
    """Returns the score between the class medians with the best smoothed Youden index.

    Smoothing keeps single windows from deciding it, and centres it in the gap between classes.
    """
    low, high = float(np.median(interictal)), float(np.median(preictal))
    if high <= low:
        return (low + high) / 2
    deviation = math.sqrt((interictal.var() + preictal.var()) / 2 + (high - low) ** 2 / 4)
    width = 0.5 * deviation * evidence**-0.2
    cuts = np.linspace(low, high, 101)
    index = [
        sigmoid((preictal - cut) / width).mean() - sigmoid((interictal - cut) / width).mean()
        for cut in cuts
    ]
    return float(cuts[np.argmax(index)])


def within_budget(validation: Predictions, budget: Budget, balanced: float) -> float:
    """Returns the threshold nearest `balanced` that predicts the most seizures in the budget."""
    points = operating_points(validation, budget.seizures, budget.timing, budget.rule, [balanced])
    if not points or points[0].false_alarms_per_hour is None:
        logging.getLogger(__name__).warning(
            "The validation data has no interictal time, so the false alarm budget is not applied."
        )
        return balanced
    allowed = []
    for point in points:
        rate = point.false_alarms_per_hour
        if rate is None or rate > budget.false_alarms_per_hour:
            break
        allowed.append(point)
    return max(allowed, key=lambda p: (p.sensitivity or 0, -abs(p.threshold - balanced))).threshold
