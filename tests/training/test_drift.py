import dataclasses

import jax
import numpy as np
import pytest

from espjax.features.front_end import Given
from espjax.network import make_network
from espjax.training.examples import Examples
from espjax.training.parallel import parallel_step, to_host
from espjax.training.step import Batch, Drift, TrainStep
from tests.fixtures.steps import one_step, random_variables

NETWORK = dataclasses.replace(
    make_network({"name": "raw"}, {"name": "band_power"}, (1, 1), 1.0),
    front_end=Given(1.0, 1, (2, 2)),
)
# Two bands of two frames. The first three rows' means are (1, 10), (2, 20) and (6, 60).
STORE = np.float32([[[[m - 1, m + 1], [10 * m, 10 * m]]] for m in (1, 2, 6, 500, 900, 700)])
LABEL = np.array([0, 0, 0, 1, 0, 0])
EXAMPLES = Examples(NETWORK, STORE, False, 2, LABEL, np.arange(4), np.array([4]))


def test_offsets_come_whole_from_interictal_training_windows_alone():
    offsets = Drift(EXAMPLES, 0.5).draw(0, 0, 200, np.arange(200))
    assert offsets.shape == (200, 1, 2, 1)
    assert {tuple(offset.ravel()) for offset in offsets} == {
        (sign * half, sign * 10 * half) for half in (1, 0.5, 1.5) for sign in (-1, 1)
    }


def test_an_offset_follows_from_the_seed_the_step_and_the_place():
    draw, places = Drift(EXAMPLES, 1.0).draw, np.arange(32)
    whole = draw(1, 7, 32, places)
    np.testing.assert_array_equal(draw(1, 7, 32, places[16:].reshape(2, 8))[1], whole[24:])
    assert not np.array_equal(draw(1, 8, 32, places), whole)
    assert not np.array_equal(draw(2, 7, 32, places), whole)


def test_the_step_adds_the_offsets_before_it_standardises():
    variables, labels = random_variables(NETWORK), np.int32([0, 1])
    variables["normalisation"]["scale"] *= 30
    offset = np.float32([[[[3], [-20]]], [[[1], [9]]]])
    batch = Batch(STORE[:2], labels, np.ones(2, np.float32), np.arange(2), offset)
    step = TrainStep(NETWORK)
    state = to_host(jax.jit(step.initial_state)(variables))
    batch = jax.tree.map(lambda x: x[None], batch)
    _, loss = parallel_step(step)(state, batch, jax.random.key(1), np.float32(0))
    assert loss == pytest.approx(one_step(NETWORK, variables, STORE[:2] + offset, labels)[1])
    assert loss != pytest.approx(one_step(NETWORK, variables, STORE[:2], labels)[1])
