"""A Flax NNX module as a model of one's own."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import espjax
from espjax.layers import DEVICE_AXIS, EXAMPLE_AXIS
from espjax.network import fresh_variables, make_network
from espjax.training.dry_run import try_own_model
from tests.fixtures.runs import brief, rows_of, write_lab

PAGE = (Path(__file__).parents[2] / "docs/how-to/own-model.md").read_text(encoding="utf-8")
(SMALL_NNX,) = re.findall(r"```python\n(from flax import nnx\n.*?)```", PAGE, re.DOTALL)

# The logits' first part is the input after dropout, and the second after a fixed projection.
PROBE = """
import jax
from flax import nnx

class Probe(nnx.Module):
    def __init__(self, *, rngs, size=64):
        self.gain = nnx.Param(jax.numpy.ones(()))
        self.fixed = nnx.Variable(jax.random.normal(rngs.params(), (size,)))
        self.dropout = nnx.Dropout(0.5, {made_with})

    def __call__(self, x{takes}):
        x = x[:, 0] * self.gain[...]
        {also}
        return jax.numpy.stack([self.dropout(x, {called_with}), x * self.fixed[...]], axis=-1)
"""
STORED_KEY = {"made_with": "rngs=rngs", "takes": "", "called_with": "", "also": ""}
PASSED_KEY = {"made_with": "", "takes": ", rngs", "called_with": "rngs=rngs", "also": ""}
OWN_FLAGS = [
    STORED_KEY | {"takes": ", training=False", "called_with": "deterministic=not training"},
    STORED_KEY | {"takes": ", deterministic=True", "called_with": "deterministic=deterministic"},
]
ONES = np.ones((1, 1, 64), np.float32)


def network_in(folder, source, **fields):
    (folder / "own.py").write_text(source)
    name = f"{folder / 'own.py'}:{re.search(r'class (.*)[(]', source)[1]}"
    return make_network({"name": "raw"}, {"name": name} | fields, (1, 64), 64.0)


@pytest.mark.parametrize("style", [STORED_KEY, PASSED_KEY, *OWN_FLAGS])
def test_dropout_acts_in_training_only_and_follows_the_steps_key(style, tmp_path):
    network = network_in(tmp_path, PROBE.format(**style))
    variables = fresh_variables(network, 0)
    step = jax.jit(lambda key: network.apply(variables, ONES, train=True, rngs={"dropout": key}))
    first, second, again = (step(jax.random.key(seed))[0, :, 0] for seed in (0, 1, 0))
    assert set(first.tolist()) == {0, 2}
    assert 0.25 < np.mean(first != second) < 0.75
    np.testing.assert_array_equal(again, first)

    scored = jax.jit(network.apply)(variables, ONES)[0]
    np.testing.assert_array_equal(scored[:, 0], 1)
    np.testing.assert_array_equal(scored[:, 1], variables["constants"]["fixed"])
    assert list(variables["params"]) == ["gain"]


def test_a_stock_batch_norm_sees_the_whole_batch(tmp_path):
    network = network_in(tmp_path, SMALL_NNX, filters=3)
    variables = fresh_variables(network, 0)
    windows = np.random.default_rng(0).normal(size=(2, 2, 1, 1, 64)).astype(np.float32)

    def statistics(x):
        options = {"rngs": {"dropout": jax.random.key(0)}, "mutable": ["batch_stats"]}
        return network.apply(variables, x, train=True, **options)[1]["batch_stats"]["norm"]

    step = jax.jit(jax.vmap(jax.vmap(statistics, axis_name=EXAMPLE_AXIS), axis_name=DEVICE_AXIS))
    kernel = variables["params"]["conv"]["kernel"][:, 0]
    padded = np.pad(windows.reshape(4, 64), [(0, 0), (12, 12)])
    maps = np.concatenate([padded[:, at : at + 32] @ kernel for at in range(0, 64, 8)])
    found = step(windows)
    np.testing.assert_allclose(found["mean"][1, 0], 0.1 * maps.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(found["var"][1, 0], 0.9 + 0.1 * maps.var(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "fields", "message"),
    [
        ({}, {"sise": 3}, r"config\.model\.sise: Probe has no field sise\. It has: size\."),
        ({}, {"size": 3}, r"own\.py: Probe fails on a dummy batch.*line 14"),
        ({"also": "self.fixed[...] += 1"}, {}, r'Only "batch_stats" may change'),
        ({"also": "return x\n    def combine(self, x):"}, {}, r"Probe\.combine.*@staticmethod"),
    ],
)
def test_a_mistake_is_named_before_any_work(changes, fields, message, tmp_path):
    source = PROBE.format(**STORED_KEY | changes)
    with pytest.raises(espjax.InputError, match=message):
        try_own_model(network_in(tmp_path, source, **fields), tmp_path / "own.py")


def test_a_static_method_freezes_parameters(tmp_path):
    freezing = (
        "\n    @staticmethod\n    def is_trainable(path):\n        return path != ('gain',)\n"
    )
    network = network_in(tmp_path, PROBE.format(**STORED_KEY) + freezing)
    with pytest.raises(espjax.InputError, match="no parameter to train"):
        try_own_model(network, tmp_path / "own.py")


@pytest.mark.slow
def test_the_manuals_module_learns_and_outlives_its_source(tmp_path):
    lab, file = write_lab(tmp_path / "lab", seizures=2), tmp_path / "small_nnx.py"
    file.write_text(SMALL_NNX)
    config = brief(lab, train__epochs=20, train__learning_rate=0.01, final_model=False)
    with config.unlocked():
        config.front_end = type(config)({"name": "raw"})
        config.model = type(config)({"name": f"{file}:SmallNnx", "filters": 4})
    assert espjax.train_and_evaluate(config, tmp_path / "run")["window"]["auc"] > 0.9

    file.unlink()
    row = next(row for row in rows_of(tmp_path / "run") if row["recording"].endswith("00.edf"))
    predictor = espjax.load_predictor(tmp_path / "run", fold=int(row["fold"]))
    assert np.abs(predictor.variables["batch_stats"]["norm"]["var"] - 1).max() > 0.1
    window = espjax.read_eeg(lab / "a/a_00.edf").microvolts[None, :, :256]
    assert predictor.probabilities(window) == pytest.approx(float(row["probability"]), abs=1e-4)
