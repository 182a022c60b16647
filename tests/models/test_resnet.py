import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from espjax import InputError
from espjax.network import make_network
from tests.fixtures.steps import one_step, random_variables

SMALL = {"name": "resnet", "stem": 4, "widths": (6, 8, 10, 12), "momentum": 0.9}
LABELS = [0, 1, 1, 0, 1, 0, 0, 1]


def small_network(samples=256, **fields):
    return make_network({"name": "raw"}, SMALL | fields, (3, samples), 256)


def windows(samples=256):
    """Each has a level and a size of its own, so no part has the statistics of the whole."""
    noise = np.random.default_rng(0).standard_normal((len(LABELS), 3, samples))
    return np.float32((noise + 1) * np.arange(1, len(LABELS) + 1)[:, None, None])


def torch_resnet(variables, samples):
    """Returns SPERTL from stock PyTorch layers, and its batch norms by name."""
    torch = pytest.importorskip("torch")
    nn = torch.nn
    params, statistics = jax.tree.map(torch.tensor, (variables["params"], variables["batch_stats"]))
    norms = {}

    def conv(name, length, stride=1):
        size, inputs, outputs = params[name]["kernel"].shape
        layer = nn.Conv1d(inputs, outputs, size, stride, bias=False)
        layer.weight.data = params[name]["kernel"].permute(2, 1, 0)
        # Keras's "same" padding puts the odd sample at the end.
        padding = max((-(-length // stride) - 1) * stride + size - length, 0)
        return nn.Sequential(nn.ZeroPad1d((padding // 2, padding - padding // 2)), layer)

    def activation(name):
        norm = norms[name] = nn.BatchNorm1d(len(params[name]["scale"]), eps=1e-3, momentum=0.1)
        norm.weight.data, norm.bias.data = params[name]["scale"], params[name]["bias"]
        norm.running_mean, norm.running_var = statistics[name]["mean"], statistics[name]["var"]
        return nn.Sequential(norm, nn.ReLU())

    class Spertl(nn.Module):
        def __init__(self):
            super().__init__()
            self.stem = nn.Sequential(conv("stem", samples), activation("stem_norm"))
            self.units, length = nn.ModuleList(), samples
            for i, stride in enumerate((1, 4, 4, 4)):
                main = nn.Sequential(
                    conv(f"first_{i}", length),
                    activation(f"first_norm_{i}"),
                    conv(f"second_{i}", length, stride),
                )
                skip = nn.Sequential(nn.MaxPool1d(stride), conv(f"skip_{i}", length // stride))
                self.units.append(nn.ModuleList([main, skip, activation(f"second_norm_{i}")]))
                length //= stride
            self.dense = nn.Linear(length * SMALL["widths"][-1], 1)
            self.dense.weight.data = params["log_odds"]["kernel"].T
            self.dense.bias.data = params["log_odds"]["bias"]

        def forward(self, signal):
            x = y = self.stem(torch.tensor(signal))
            for main, skip, activate in self.units:
                y = main(x) + skip(y)
                x = activate(y)
            return self.dense(x.transpose(1, 2).flatten(1))[:, 0].detach().numpy()

    return Spertl(), norms


def unnormalised(network):
    return random_variables(network) | {"normalisation": {"mean": 0.0, "scale": 1.0}}


@pytest.mark.parity
def test_log_odds_agree_with_pytorch():
    network = small_network(1280)
    variables, signal = unnormalised(network), windows(1280)
    expected = torch_resnet(variables, 1280)[0].eval()(signal)
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(jax.jit(network.scores)(variables, signal), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parity
def test_a_train_step_normalises_by_the_whole_batch_as_pytorch_does():
    network = small_network(dropout=0.0)
    variables = unnormalised(network)
    reference, norms = torch_resnet(variables, 256)
    log_odds = reference.train()(windows())

    updated, loss = one_step(network, variables, windows(), LABELS, micro_batch=2)

    signs = 1 - 2 * np.array(LABELS)
    assert loss == pytest.approx(np.logaddexp(0, signs * log_odds).mean(), abs=1e-4)
    for name, norm in norms.items():
        np.testing.assert_allclose(
            updated["batch_stats"][name]["mean"], norm.running_mean, atol=1e-4
        )


def compare_four_devices_with_one():
    network = small_network(widths=(6, 8), strides=(1, 4))
    variables = random_variables(network)
    one, four = (one_step(network, variables, windows(), LABELS, devices=n) for n in (1, 4))
    assert not np.allclose(one[0]["batch_stats"]["stem_norm"]["var"], 1, atol=1)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4), one, four)


@pytest.mark.slow
def test_four_devices_give_the_weights_and_statistics_of_one():
    code = "import tests.models.test_resnet as t; t.compare_four_devices_with_one()"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    root = Path(__file__).parents[2]
    result = subprocess.run([sys.executable, "-c", code], env=environment, cwd=root, check=False)
    assert result.returncode == 0


def test_any_window_length_gives_one_score():
    network = small_network(samples=101)
    assert jax.eval_shape(network.scores, random_variables(network), windows(101)).shape == (8,)


def test_widths_without_strides_are_refused():
    with pytest.raises(InputError, match="2 widths and 4 strides"):
        random_variables(small_network(widths=(6, 8)))
