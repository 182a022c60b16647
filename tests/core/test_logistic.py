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
