"""MViT, ESPFormer and three-tower against stock PyTorch layers with the same weights."""

import jax
import numpy as np
import pytest

import espjax
from espjax.models import make_module
from tests.fixtures.weights import random_parameters

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.parity

from benchmarks.references import make_reference  # noqa: E402

SMALL_TOWERS = {"model.width": 16, "model.depth": 1, "model.mlp_width": 32}


def twins(name, changes, shape):
    model = espjax.get_config(name, changes).model.to_dict()
    module = make_module(model)
    inputs = np.random.default_rng(1).normal(size=shape).astype(np.float32)
    return model, module, random_parameters(module, inputs), inputs


@pytest.mark.parametrize(
    ("name", "changes", "shape"),
    [
        ("espformer:paper", {}, (2, 20, 1280)),
        ("espformer:conv", {}, (2, 3, 250)),
        ("mvit", {}, (2, 3, 100, 20)),
        ("mvit:separate", {}, (2, 3, 100, 20)),
        ("mvit:paper", {}, (2, 2, 30, 70)),
        ("three_tower:paper", {"model.depth": 2}, (2, 18, 114, 9)),
        ("three_tower", SMALL_TOWERS, (2, 1, 92, 9)),
        ("gtn:paper", SMALL_TOWERS, (2, 18, 114, 9)),
    ],
)
def test_logits_agree_with_pytorch(name, changes, shape):
    model, module, params, inputs = twins(name, changes, shape)
    found = jax.jit(lambda p, x: module.apply({"params": p}, x, train=False))(params, inputs)
    assert np.abs(found[0] - found[1]).max() > 1e-3
    for shortcut in (False, True):
        expected = make_reference(model, params, shortcut)(torch.from_numpy(inputs))
        np.testing.assert_allclose(found, expected.detach(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "shape"),
    [
        ("espformer:paper", {}, (2, 4, 300)),
        ("mvit:paper", {}, (2, 2, 40, 60)),
        ("gtn:paper", SMALL_TOWERS, (2, 3, 10, 9)),  # Training switches the causal mask on.
    ],
)
def test_training_gradients_agree_with_pytorch(name, changes, shape):
    model, module, params, inputs = twins(name, changes | {"model.dropout": 0.0}, shape)
    found = jax.jit(jax.grad(lambda p: module.apply({"params": p}, inputs, train=True)[:, 1].sum()))
    reference = make_reference(model, params).train()
    reference(torch.from_numpy(inputs))[:, 1].sum().backward()
    # Loading our gradients as weights puts them in PyTorch's order and layout.
    ours = make_reference(model, jax.device_get(found(params)))
    for (path, expected), mine in zip(reference.named_parameters(), ours.parameters(), strict=True):
        np.testing.assert_allclose(mine.detach(), expected.grad, atol=1e-4, rtol=1e-3, err_msg=path)
