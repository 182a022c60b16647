"""Penalised logistic regression, fitted to convergence in NumPy."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

_MOST_STEPS = 100
_TOLERANCE, _ROUGH_TOLERANCE = 1e-9, 1e-5
_SMALLEST_STEP = 1e-8


def sigmoid(logits: ArrayLike) -> Float[np.ndarray, "..."]:
    """Exact in both tails."""
    logits = np.asarray(logits, dtype=np.float64)
    small = np.exp(-np.abs(logits))
    return np.where(logits >= 0, 1, small) / (1 + small)


def fit_logistic(
    inputs: Float[np.ndarray, "row feature"],
    outcome: Bool[np.ndarray, " row"],
    weight: Float[np.ndarray, " row"] | float,
    ridge: Float[np.ndarray, " feature"] | float,
    *,
    offset: Float[np.ndarray, " row"] | float = 0.0,
    start: Float[np.ndarray, " feature"] | None = None,
    roughly: bool = False,
) -> Float[np.ndarray, " feature"]:
    """Minimises `sum(weight * log loss) + sum(ridge * coefficients**2) / 2` by Newton's method.

    For an intercept, give `inputs` a column of ones with a very small `ridge`.

    Args:
        offset: Added to every logit, and not fitted.
        start: Where the search begins, such as the fit at a neighbouring penalty.
        roughly: Ends about 1e-4 from the minimum, and much sooner. For standardised inputs.
    """
    ridge = np.broadcast_to(ridge, inputs.shape[1])
    sign = np.where(outcome, -1.0, 1.0)
    tolerance = _ROUGH_TOLERANCE if roughly else _TOLERANCE
    # The curvature takes most of the time, and only steers: the gradient decides where it ends.
    curved = inputs.astype(np.float32) if roughly else inputs

    def cost(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logits = inputs @ coefficients + offset
        loss = np.sum(weight * np.logaddexp(0, sign * logits))
        return float(loss + ridge @ coefficients**2 / 2), logits

    coefficients = np.zeros(inputs.shape[1]) if start is None else start
    lowest, logits = cost(coefficients)
    for _ in range(_MOST_STEPS):
        risk = sigmoid(logits)
        gradient = inputs.T @ (weight * (risk - outcome)) + ridge * coefficients
        scaled = curved * np.sqrt(weight * risk * (1 - risk)).astype(curved.dtype)[:, None]
        step = np.linalg.solve(scaled.T @ scaled + np.diag(ridge), gradient)
        gain, size = float(gradient @ step), 1.0
        if gain <= tolerance * max(lowest, 1.0):
            return coefficients - step
        while (tried := cost(coefficients - size * step))[0] > lowest - size * gain / 10:
            if (size := size / 2) < _SMALLEST_STEP:
                return coefficients
        coefficients, (lowest, logits) = coefficients - size * step, tried
    return coefficients
