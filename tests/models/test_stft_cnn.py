import jax
import numpy as np
import pytest

from espjax import InputError
from espjax.models.stft_cnn import SHORTEST_UNPADDED, StftCnn
from espjax.network import make_network
from tests.fixtures.steps import random_variables

FRONT_END = {"name": "stft", "recipe": "truong"}


def flattened_size(module, frequencies, frames):
    blank = np.zeros((1, 2, frequencies, frames), np.float32)
    shapes = jax.eval_shape(lambda: module.init(jax.random.key(0), blank, train=False))
    return shapes["params"]["hidden"]["kernel"].shape[0]


@pytest.mark.parametrize("pad", [False, True])
@pytest.mark.parity
def test_logits_agree_with_pytorch_and_a_large_input_is_never_padded(pad):
    torch = pytest.importorskip("torch")
    functional = torch.nn.functional
    model = {"name": "stft_cnn", "pad_short_axes": pad}
    network = make_network(FRONT_END, model, (3, 30 * 256), 256)
    variables = random_variables(network) | {"normalisation": {"mean": 0.0, "scale": 1.0}}
    spectrograms = np.random.default_rng(0).standard_normal((2, 3, 114, 59), np.float32)

    params, stats = jax.tree.map(torch.tensor, (variables["params"], variables["batch_stats"]))
    x = torch.tensor(spectrograms).transpose(2, 3)
    for block, stride in enumerate((2, 1, 1)):
        norm, conv = params[f"norm_{block}"] | stats[f"norm_{block}"], params[f"conv_{block}"]
        x = functional.batch_norm(
            x, norm["mean"], norm["var"], norm["scale"], norm["bias"], eps=1e-3
        )
        x = functional.conv2d(x, conv["kernel"].permute(3, 2, 0, 1), conv["bias"], stride)
        x = functional.max_pool2d(x.relu(), 2)
    assert x.shape[1:] == (64, 2, 5)
    x = x.permute(0, 2, 3, 1).flatten(1) @ params["hidden"]["kernel"] + params["hidden"]["bias"]
    expected = x.sigmoid() @ params["logits"]["kernel"] + params["logits"]["bias"]

    np.testing.assert_allclose(jax.jit(network.apply)(variables, spectrograms), expected, atol=1e-4)


def test_the_published_network_refuses_what_it_would_shrink_to_nothing():
    assert flattened_size(StftCnn(), SHORTEST_UNPADDED, SHORTEST_UNPADDED) == 64
    with pytest.raises(InputError, match=r"42 frames.*pad_short_axes=True"):
        flattened_size(StftCnn(), 114, SHORTEST_UNPADDED - 1)


@pytest.mark.parametrize(
    ("frequencies", "frames", "cells"), [(114, 9, 5 * 1), (114, 42, 5 * 3), (1, 1, 1)]
)
def test_only_a_short_axis_is_padded(frequencies, frames, cells):
    assert flattened_size(StftCnn(pad_short_axes=True), frequencies, frames) == 64 * cells
