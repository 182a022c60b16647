import jax
import numpy as np
import pytest

from espjax.models.pooling_cnn import PoolingCnn, statistics_over_time
from tests.fixtures.weights import random_parameters


def test_the_six_statistics_on_a_case_worked_by_hand():
    maps = np.float32([[[2], [8], [4], [4]]])
    np.testing.assert_allclose(statistics_over_time(maps), [[4.5, 8, 2, 4.75, 4, 10]], atol=2e-3)


def test_a_map_that_never_fires_has_finite_gradients():
    gradient = jax.grad(lambda maps: statistics_over_time(maps).sum())(np.zeros((1, 5, 2)))
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(("steps", "averaged"), [(20, 2), (35, 3), (7, 1), (1, 1)])
@pytest.mark.parity
def test_logits_agree_with_pytorch(steps, averaged):
    torch = pytest.importorskip("torch")
    functional = torch.nn.functional
    bands = np.random.default_rng(0).standard_normal((2, 3, 9, steps), np.float32)
    params = random_parameters(PoolingCnn(), bands)
    found = jax.jit(lambda p: PoolingCnn().apply({"params": p}, bands, train=False))(params)

    own = jax.tree.map(torch.tensor, params)
    x = functional.avg_pool1d(torch.tensor(bands).flatten(1, 2), averaged)
    for name, width in (("conv_0", 1), ("conv_1", min(steps, 2))):
        kernel = own[name]["kernel"].unflatten(0, (width, -1)).permute(2, 1, 0)
        x = functional.conv1d(x, kernel, own[name]["bias"], stride=width).relu()
    geometric = (x.double() + 1e-3).prod(2).pow(1 / x.shape[2]).float()
    pooled = [x.mean(2), x.amax(2), x.amin(2), x.var(2, correction=0), geometric]
    x = torch.cat([*pooled, x.norm(dim=2).hypot(torch.tensor(1e-3))], dim=1)
    x = (x @ own["hidden"]["kernel"] + own["hidden"]["bias"]).tanh()
    assert np.abs(found[0] - found[1]).max() > 1e-2
    np.testing.assert_allclose(
        found, x @ own["logits"]["kernel"] + own["logits"]["bias"], atol=1e-4
    )
