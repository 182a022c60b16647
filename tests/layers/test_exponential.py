import jax
import numpy as np

from espjax.layers.cpu_kernels import exp_of_negative


def test_it_equals_numpys_in_double_precision():
    values = np.float32(np.linspace(-80, 0.01, 200_001))
    found, exact = jax.jit(exp_of_negative)(values), np.exp(np.float64(values))
    np.testing.assert_allclose(found, exact, rtol=1e-5)
    np.testing.assert_allclose(found[values > -2], exact[values > -2], rtol=5e-7)


def test_masked_scores_give_nothing_and_nan_stays_nan():
    found = jax.jit(exp_of_negative)(np.float32([-1e30, -np.inf, -200, np.nan]))
    np.testing.assert_array_equal(found, [0, 0, 0, np.nan])
