"""What a model itself says that it attends to: MViT's attention and three-tower's gates."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from espjax.batches import front_end_inputs
from espjax.inference.predictor import Predictor
from espjax.models.mvit import MViT
from espjax.models.three_tower import ThreeTower


def branch_attention(
    predictor: Predictor, microvolts: Float[np.ndarray, "channel sample"]
) -> Float[np.ndarray, "channel frequency time"] | None:
    """Returns each branch's attention over its scalogram, as a multiple of even attention.

    It is the class token's, rolled out through all blocks (Abnar and Zuidema 2020).
    """
    module = predictor.network.module
    if not isinstance(module, MViT):
        return None
    blocks = _collect(predictor, microvolts)["branches"]["encoder"]
    flow = None
    for layer in reversed(range(module.depth)):
        weights = blocks[f"block_{layer}"]["attention"]["weights"][0][0].mean(axis=1)
        # The residual connection passes each token on as it is.
        step = (weights + np.eye(*weights.shape[1:])) / 2
        flow = step if flow is None else flow @ step
    channels, frequencies, times = predictor.network.input_shape
    rows, columns = map(min, module.patch, (frequencies, times))
    patches = np.asarray(flow)[:, 0, 1:].reshape(channels, -(-frequencies // rows), -1)
    patches = patches / patches.mean(axis=(1, 2), keepdims=True)
    return patches.repeat(rows, axis=1).repeat(columns, axis=2)[:, :frequencies, :times]


def tower_gates(
    predictor: Predictor, microvolts: Float[np.ndarray, "channel sample"]
) -> dict[str, float] | None:
    module = predictor.network.module
    if not isinstance(module, ThreeTower):
        return None
    gates = _collect(predictor, microvolts)["gates"][0][0]
    return dict(zip(module.towers, gates.tolist(), strict=True))


def _collect(predictor: Predictor, microvolts: Float[np.ndarray, "channel sample"]) -> dict:
    inputs = front_end_inputs(predictor.network.front_end, microvolts[None], 1)
    apply = jax.jit(functools.partial(predictor.network.apply, mutable=["intermediates"]))
    sown = apply(predictor.variables, inputs)[1]["intermediates"]
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), sown)
