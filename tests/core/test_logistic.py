import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from espjax.core.logistic import fit_logistic


@pytest.mark.parametrize("ridge", [0.01, 1.0, 100.0])
def test_the_fit_is_scikit_learns(ridge):
    rng = np.random.default_rng(0)
    inputs, weight = rng.normal(size=(300, 5)), rng.uniform(0.5, 2, 300)
    outcome = inputs @ [2, -1, 0, 0, 1] + rng.logistic(size=300) > 1
    theirs = LogisticRegression(C=1 / ridge, tol=1e-10).fit(inputs, outcome, weight)
    ours = fit_logistic(
        np.column_stack([inputs, np.ones(300)]), outcome, weight, np.array([ridge] * 5 + [1e-9])
    )
    np.testing.assert_allclose(ours, [*theirs.coef_[0], *theirs.intercept_], atol=1e-5)


@pytest.mark.parametrize("noise", [0.0, 5.0])
@pytest.mark.parametrize("ridge", [0.001, 1.0])
def test_a_rough_fit_ends_near_the_exact_one_even_on_twin_features(ridge, noise):
    rng = np.random.default_rng(0)
    features = np.repeat(rng.normal(size=(2000, 40)), 2, axis=1)
    outcome = features.sum(axis=1) + noise * rng.logistic(size=2000) > 1
    problem = np.column_stack([features, np.ones(2000)]), outcome, 1 / 2000
    ridges = np.array([ridge] * 80 + [1e-12])
    exact, rough = (fit_logistic(*problem, ridges, roughly=way) for way in (False, True))
    np.testing.assert_allclose(rough, exact, atol=2e-4)
