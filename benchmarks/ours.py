"""espjax's contenders: what `espjax stream` runs for one window, and `train` for a step."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from benchmarks.case import Case, Trial
from benchmarks.rows import RATE, Row
from espjax.config.settings import TrainSettings
from espjax.network import Network, Scorer, make_network
from espjax.runtime import cores
from espjax.runtime.batches import front_end_inputs
from espjax.training.parallel import local_share, parallel_step, to_devices, to_host
from espjax.training.step import Batch, TrainStep


def scalogram(row: Row, case: Case) -> Trial:
    cores.use_one()
    network, window = _network(row, case), case.inputs
    return Trial(
        lambda: front_end_inputs(network.front_end, window, 1),
        operations=lambda: _count(network.inputs, window),
    )


def infer(row: Row, case: Case) -> Trial:
    cores.use_one(sharing=case.config["model"]["name"] == "espformer")
    network, variables, window = _network(row, case), case.variables, case.inputs
    scorer = Scorer(network, variables, 1)
    return Trial(
        lambda: scorer.of_inputs(window),
        operations=lambda: _count(network.scores, variables, window),
    )


def train(row: Row, case: Case) -> Trial:
    cores.use_all()
    network, inputs = _network(row, case), case.inputs
    settings = TrainSettings(**case.config["train"])
    step = TrainStep.from_settings(network, False, settings)
    share = local_share(len(inputs))
    batch = Batch(inputs[share.index], share.index % 2, share.weight, share.index)
    rest = batch, np.uint32([0, 1]), np.float32(settings.learning_rate)
    state = to_devices(to_host(jax.jit(step.initial_state)(case.variables)))

    def run() -> float:
        nonlocal state
        state, loss = jax.block_until_ready(parallel_step(step)(state, *rest))
        return float(to_host(loss))

    def output(losses: list[float]) -> np.ndarray:
        log_odds = Scorer(network, case.variables, 2).of_inputs(inputs[:2])
        return case.train_output(log_odds, losses)

    return Trial(run, output, lambda: _count(parallel_step(step), state, *rest))


def matrix_product(row: Row, case: Case) -> Trial:
    matrix, multiply = jax.numpy.ones((2048, 2048)), jax.jit(jax.numpy.matmul)
    return Trial(
        lambda: multiply(matrix, matrix).block_until_ready(), operations=lambda: 2 * 2048**3
    )


def _network(row: Row, case: Case) -> Network:
    return make_network(case.config["front_end"], case.config["model"], row.windows[1:], RATE)


def _count(function: Callable, *arguments: Any) -> float:
    return _products(jax.make_jaxpr(function)(*arguments).jaxpr)


def _products(jaxpr: core.Jaxpr) -> float:
    """XLA's own count takes a loop's body once, however often it runs."""
    total = 0.0
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name == "dot_general":
            summed = [equation.invars[0].aval.shape[i] for i in params["dimension_numbers"][0][0]]
            total += 2 * equation.outvars[0].aval.size * math.prod(summed)
        nested = [value for value in jax.tree.leaves(params) if hasattr(value, "eqns")]
        # Of a choice by platform, the branch with no padding counts.
        inner = min(map(_products, nested), default=0)
        devices = params["mesh"].size if equation.primitive.name == "shard_map" else 1
        total += inner * params.get("length", 1) * devices
    return total
