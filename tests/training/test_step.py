import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from espjax.network import make_network
from espjax.training.parallel import parallel_step, to_host
from espjax.training.step import Batch, TrainStep
from tests.fixtures.steps import one_step, random_variables

MVIT = {"name": "mvit", "patch": (4, 2), "width": 8, "depth": 2, "heads": 2, "dropout": 0.3}


def stepped(devices, **options):
    network = make_network({"name": "cwt", "scales": 8, "lowest": 4.0}, MVIT, (3, 256), 64.0)
    inputs = np.random.default_rng(0).normal(size=(8, *network.input_shape)).astype(np.float32)
    variables = random_variables(network)
    after, loss = one_step(
        network, variables, inputs, np.arange(8) % 2, devices, time_shift=1.0, **options
    )
    moved = jax.tree.map(np.subtract, after["params"], variables["params"])
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(moved)]), loss


def compare_device_counts():
    one, one_loss = stepped(1)
    for moved, loss in (stepped(4), stepped(1, micro_batch=2)):
        assert loss == pytest.approx(one_loss, rel=1e-5)
        # Adam turns the rounding noise of a gradient that is 0 in theory into a step.
        clear = np.abs(one) > 0.0099
        assert clear.mean() > 0.5
        np.testing.assert_allclose(moved[clear], one[clear], atol=1e-5)


@pytest.mark.slow
def test_a_step_on_four_devices_or_in_micro_batches_equals_the_step_on_one():
    code = "from tests.training.test_step import *; compare_device_counts()"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


LINEAR = make_network({"name": "raw"}, {"name": "band_power"}, (1, 16), 16.0)


def one_device(inputs, label, weight, index):
    batch = Batch(np.float32(inputs), np.int32(label), np.float32(weight), np.int32(index))
    return jax.tree.map(lambda x: x[None], batch)


@pytest.mark.parametrize(
    ("optimizer", "clip_norm"), [("adamw", 0.0), ("adamw", 0.5), ("adam", 0.0), ("adagrad", 0.0)]
)
@pytest.mark.parity
def test_steps_of_logistic_regression_equal_pytorchs(optimizer, clip_norm):
    """A first step is the gradient's sign, so it takes several, with gradients of many sizes."""
    torch = pytest.importorskip("torch")
    variables = random_variables(LINEAR)
    variables["normalisation"] = {"mean": np.float32([[0.5]]), "scale": np.float32([[2.0]])}
    step = TrainStep(LINEAR, optimizer=optimizer, weight_decay=0.5, clip_norm=clip_norm)
    state = to_host(jax.jit(step.initial_state)(variables))
    kernel, bias = (
        torch.tensor(variables["params"]["logits"][n], requires_grad=True)
        for n in ("kernel", "bias")
    )
    decay = 0.5 if optimizer == "adamw" else 0
    groups = [{"params": [kernel], "weight_decay": decay}, {"params": [bias], "weight_decay": 0}]
    kind = {"adamw": "AdamW", "adam": "Adam", "adagrad": "Adagrad"}[optimizer]
    theirs, random = getattr(torch.optim, kind)(groups), np.random.default_rng(0)

    for size, rate in zip((1, 8, 0.1, 3, 0.5, 1), (0.02, 0.05, 0.1, 0.05, 0.02, 0.01), strict=True):
        inputs, labels = np.float32(size * random.normal(size=(6, 1, 16))), np.arange(6) % 2
        batch = one_device(inputs, labels, [1, 1, 1, 1, 1, 0], np.arange(6))  # One is padding.
        state, loss = parallel_step(step)(state, batch, jax.random.key(1), np.float32(rate))

        logits = torch.tensor((inputs[:5, 0] - 0.5) / 2) @ kernel + bias
        expected = torch.nn.functional.cross_entropy(logits, torch.tensor(labels[:5]))
        theirs.zero_grad()
        expected.backward()
        if clip_norm:
            torch.nn.utils.clip_grad_norm_([kernel, bias], clip_norm)
        for group in theirs.param_groups:
            group["lr"] = rate
        theirs.step()
        assert float(loss) == pytest.approx(expected.item(), rel=1e-4)
        ours = to_host(state.variables)["params"]["logits"]
        np.testing.assert_allclose(ours["kernel"], kernel.detach(), atol=1e-5)
        np.testing.assert_allclose(ours["bias"], bias.detach(), atol=1e-5)


def test_each_example_is_shifted_on_its_own_by_up_to_half_of_time_shift_each_way():
    variables, pulse = random_variables(LINEAR), np.eye(16)[8]
    variables["normalisation"] = {"mean": np.float32([[0]]), "scale": np.float32([[1]])}
    layer = variables["params"]["logits"]
    loss_at = np.logaddexp(0, np.diff(layer["kernel"] + layer["bias"])[:, 0])
    step = TrainStep(LINEAR, time_shift=0.25, micro_batch=1)
    state = to_host(jax.jit(step.initial_state)(variables))

    def loss(*index):
        batch = one_device([[pulse]] * 2, [0, 0], [1, 1], index)
        return float(parallel_step(step)(state, batch, jax.random.key(1), np.float32(0))[1])

    losses = np.array([loss(place, place) for place in range(60)])
    landed = np.abs(losses[:, None] - loss_at).argmin(axis=1)
    np.testing.assert_allclose(losses, loss_at[landed], rtol=1e-5)
    assert set(landed - 8) == {-2, -1, 0, 1, 2}
    other = int(np.argmax(landed != landed[0]))
    assert loss(0, other) == pytest.approx((losses[0] + losses[other]) / 2)
