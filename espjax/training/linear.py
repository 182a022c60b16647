"""The baseline's fit: a logistic regression whose penalty is chosen by cross-validation.

It works on plain arrays and needs no JAX.
"""

import concurrent.futures
import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.core.logistic import fit_logistic, sigmoid
from espjax.core.sampling import evenly_by_class
from espjax.evaluation.choice import clearly_best
from espjax.evaluation.metrics.window import auc
from espjax.runtime import cores

PENALTIES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
USUAL_PENALTY = 0.03
# Few features need less: this keeps the prior variance of their summed log odds the same.
_PENALTY_PER_FEATURE = 2e-4
_CONFIDENCE = 0.99  # For each of six others, so that noise seldom wins with any.

# Of each class. Neighbouring windows are so alike that more would only cost time.
MOST_EXAMPLES, _MOST_IN_SEARCH = 10_000, 2_000
_WIDEST_FOR_NEWTON = 500
_FLAT = 1e-5


@dataclasses.dataclass(frozen=True)
class LinearFit:
    """Coefficients are in the features' own units, with the intercept last.

    Attributes:
        inner: Those of the models that were each fitted without one inner fold; NaN where
            the other folds lack a class.
    """

    penalty: float
    coefficients: Float[np.ndarray, " coefficient"]
    inner: Float[np.ndarray, "fold coefficient"]

    def scores(self, features: Float[np.ndarray, "row *frame feature"]) -> np.ndarray:
        """Returns each row's log odds, as if the classes were equally common."""
        return _scores(features, self.coefficients)

    def held_out_scores(
        self, features: Float[np.ndarray, "row *frame feature"], fold: Int[np.ndarray, " row"]
    ) -> Float[np.ndarray, " row"]:
        """Scores each row with the model that did not see its inner fold."""
        scores = np.full(len(features), np.nan)
        for number, coefficients in enumerate(self.inner):
            scores[fold == number] = _scores(features[fold == number], coefficients)
        return scores


def fit_linear(
    features: Float[np.ndarray, "row *frame feature"],
    preictal: Bool[np.ndarray, " row"],
    fold: Int[np.ndarray, " row"],
    *,
    l1_share: float = 0.0,
    penalties: tuple[float, ...] = PENALTIES,
) -> LinearFit:
    """Chooses the penalty on the inner folds, then fits all rows with it.

    The cost is the log loss, with the classes weighed equally, plus
    `penalty * (l1_share * |w| + (1 - l1_share) * w**2 / 2)` on standardised features.

    Args:
        features: Each frame is an example, and a row's score is the mean of its frames'.
        fold: Each row's inner fold, from 0.
        penalties: From the strongest to the weakest.
    """
    path = np.full((len(penalties), fold.max() + 1, features.shape[-1] + 1), np.nan)

    def search(number: int) -> None:
        rest = np.flatnonzero(fold != number)
        if 0 < preictal[rest].sum() < len(rest):
            path[:, number] = _fit(features, preictal, rest, penalties, l1_share, searching=True)

    # Newton's products release the GIL. Wider features would take too much memory for each thread.
    by_newton = not l1_share and features.shape[-1] <= _WIDEST_FOR_NEWTON
    with concurrent.futures.ThreadPoolExecutor(cores.count() if by_newton else 1) as pool:
        list(pool.map(search, range(fold.max() + 1)))
    means = features.mean(axis=1) if features.ndim == 3 else features
    aucs = [
        [auc(scores, preictal[own]) for scores in path[:, number, :-1] @ means[own].T]
        for number in range(path.shape[1])
        if len(np.unique(preictal[own := fold == number])) == 2 and np.isfinite(path[0, number, 0])
    ]
    usual = min(USUAL_PENALTY, _PENALTY_PER_FEATURE * features.shape[-1])
    nearest = int(np.argmin(np.abs(np.log(np.divide(penalties, usual)))))
    best = clearly_best(np.array(aucs), nearest, _CONFIDENCE)
    rows = np.arange(len(features))
    (coefficients,) = _fit(features, preictal, rows, (penalties[best],), l1_share)
    return LinearFit(penalties[best], coefficients, path[best])


def fit_once(
    features: Float[np.ndarray, "row feature"], preictal: Bool[np.ndarray, " row"]
) -> LinearFit:
    """Fits at the usual penalty, without a search."""
    rows = np.arange(len(features))
    (coefficients,) = _fit(features, preictal, rows, (USUAL_PENALTY,), 0.0, searching=True)
    return LinearFit(USUAL_PENALTY, coefficients, np.zeros((0, len(coefficients))))


def _scores(features: np.ndarray, coefficients: np.ndarray) -> Float[np.ndarray, " row"]:
    logits = features @ coefficients[:-1] + coefficients[-1]
    return logits.mean(axis=1) if logits.ndim == 2 else logits


def _fit(
    features: Float[np.ndarray, "row *frame feature"],
    preictal: Bool[np.ndarray, " row"],
    rows: Int[np.ndarray, " fitted"],
    penalties: tuple[float, ...],
    l1_share: float,
    *,
    searching: bool = False,
) -> Float[np.ndarray, "penalty coefficient"]:
    """Fits `rows` at each penalty, starting from the fit at the one before."""
    frames = features.reshape(len(features), -1, features.shape[-1])
    count, most = frames.shape[1], _MOST_IN_SEARCH if searching else MOST_EXAMPLES
    examples = (count * rows[:, None] + np.arange(count)).ravel()
    row, frame = np.divmod(evenly_by_class(examples, preictal[examples // count], most), count)
    outcome = preictal[row]
    weight = 0.5 / np.where(outcome, outcome.sum(), (~outcome).sum())

    inputs = np.ones((len(row), frames.shape[-1] + 1))
    values = inputs[:, :-1]
    values[:] = frames[row, frame]
    mean = weight @ values
    values -= mean
    scale = np.sqrt(np.einsum("r,rf,rf->f", weight, values, values))
    # What does not vary beyond float32's rounding gets no weight.
    gain = np.divide(1, scale, out=np.zeros_like(scale), where=scale > _FLAT * np.abs(mean))
    values *= gain

    penalised = np.append(np.ones(len(gain)), 1e-9)
    found, path = np.zeros(len(penalised)), []
    for penalty in penalties:
        ridge, lasso = penalty * (1 - l1_share) * penalised, penalty * l1_share * penalised
        if l1_share or len(gain) > _WIDEST_FOR_NEWTON:
            found = _elastic_net(inputs, outcome, weight, ridge, lasso, found)
        else:
            found = fit_logistic(inputs, outcome, weight, ridge, start=found, roughly=searching)
        slopes = found[:-1] * gain
        path.append(np.append(slopes, found[-1] - slopes @ mean))
    return np.array(path)


def _elastic_net(
    inputs: Float[np.ndarray, "row coefficient"],
    outcome: Bool[np.ndarray, " row"],
    weight: Float[np.ndarray, " row"],
    ridge: Float[np.ndarray, " coefficient"],
    lasso: Float[np.ndarray, " coefficient"],
    start: Float[np.ndarray, " coefficient"],
) -> Float[np.ndarray, " coefficient"]:
    """Writes each coefficient as the difference of two positive parts, which makes |w| smooth."""
    from scipy.optimize import Bounds, minimize  # Slow to import, and seldom needed.

    sign = np.where(outcome, -1.0, 1.0)

    def cost(parts: np.ndarray) -> tuple[float, np.ndarray]:
        above, below = parts.reshape(2, -1)
        coefficients = above - below
        logits = inputs @ coefficients
        loss = weight @ np.logaddexp(0, sign * logits)
        gradient = (weight * (sigmoid(logits) - outcome)) @ inputs + ridge * coefficients
        total = loss + ridge @ coefficients**2 / 2 + lasso @ (above + below)
        return total, np.concatenate([lasso + gradient, lasso - gradient])

    parts = np.maximum(np.concatenate([start, -start]), 0)
    options = {"gtol": 1e-6, "ftol": 1e-12}
    found = minimize(cost, parts, jac=True, method="L-BFGS-B", bounds=Bounds(0), options=options)
    return np.subtract(*found.x.reshape(2, -1))
