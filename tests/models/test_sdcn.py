import jax
import numpy as np
import pytest

from espjax.models.sdcn import Sdcn, SemiDilatedBlock
from tests.fixtures.weights import random_parameters


def test_a_kernel_is_dilated_along_time_and_not_along_frequency():
    impulse = np.zeros((1, 16, 32, 1), np.float32)
    impulse[0, 8, 16] = 1
    params = {"conv_0": {"kernel": np.ones((3, 3, 1, 1), np.float32), "bias": np.zeros(1)}}
    reached = SemiDilatedBlock(1, (3,), 6).apply({"params": params}, impulse)[0, :, :, 0]
    # Rows 7, 8, 9 and columns 10, 16, 22, halved by the pooling.
    assert np.argwhere(reached).tolist() == [[f, t] for f in (3, 4) for t in (5, 8, 11)]


@pytest.mark.parametrize("shape", [(2, 3, 9, 20), (2, 1, 32, 15)])
@pytest.mark.parity
def test_logits_agree_with_pytorch(shape):
    torch = pytest.importorskip("torch")
    functional = torch.nn.functional
    scalograms = np.random.default_rng(0).standard_normal(shape, np.float32)
    params = random_parameters(Sdcn(), scalograms)
    found = jax.jit(lambda p: Sdcn().apply({"params": p}, scalograms, train=False))(params)

    own, paths = jax.tree.map(torch.tensor, params), []
    for path, dilation in enumerate((1, 2, 4)):
        x = torch.tensor(scalograms)
        for block in range(3):
            maps = [
                functional.conv2d(
                    x, conv["kernel"].permute(3, 2, 0, 1), conv["bias"], 1, "same", (1, dilation)
                )
                for conv in own[f"path_{path}_block_{block}"].values()
            ]
            x = functional.max_pool2d(torch.cat(maps, dim=1).relu(), 2, ceil_mode=True)
        paths.append(x.mean(3).transpose(1, 2).flatten(1))
    x = torch.cat(paths, dim=1)
    for name in ("hidden_0", "hidden_1"):
        x = (x @ own[name]["kernel"] + own[name]["bias"]).relu()
    assert np.abs(found[0] - found[1]).max() > 1e-3
    np.testing.assert_allclose(
        found, x @ own["logits"]["kernel"] + own["logits"]["bias"], atol=1e-4
    )
