import jax
import numpy as np

from espjax.models.mvit import Branch, MViT
from tests.fixtures.weights import random_parameters

SIZES = {"patch": (4, 5), "width": 8, "depth": 2, "heads": 2, "mlp_width": 16, "dropout": 0.0}
SCALOGRAMS = np.random.default_rng(0).normal(size=(2, 3, 8, 14)).astype(np.float32)


def test_vmapped_branches_equal_a_loop_over_separate_encoders():
    module = MViT(**SIZES)
    params = random_parameters(module, SCALOGRAMS)
    _, seen = jax.jit(
        lambda p: module.apply({"params": p}, SCALOGRAMS, train=False, capture_intermediates=True)
    )(params)
    seen = seen["intermediates"]["branches"]
    alone = jax.jit(lambda own, x: Branch(**SIZES).apply({"params": own}, x, False))
    for channel in range(3):
        own = jax.tree.map(lambda x, channel=channel: x[channel], params["branches"])
        expected = alone(own, SCALOGRAMS[:, channel])
        np.testing.assert_allclose(seen["__call__"][0][:, channel], expected, atol=1e-5)

    for block, queries in [("block_0", 7), ("block_1", 1)]:
        (weights,) = seen["encoder"][block]["attention"]["weights"]
        assert weights.shape == (2, 3, 2, queries, 7)
        np.testing.assert_allclose(np.sum(weights, axis=-1), 1, atol=1e-5)


def test_each_branch_starts_with_weights_of_its_own():
    def embeddings(key):
        params = MViT(**SIZES).init(key, SCALOGRAMS, train=False)["params"]
        return params["branches"]["embedding"]["kernel"]

    first, second, _ = np.asarray(jax.jit(embeddings)(jax.random.key(0)))
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.3


def test_shared_branches_are_one_encoder_that_reads_each_channel():
    module = MViT(**SIZES, shared=True)
    params = random_parameters(module, SCALOGRAMS)
    _, seen = jax.jit(
        lambda p: module.apply({"params": p}, SCALOGRAMS, train=False, capture_intermediates=True)
    )(params)
    seen = seen["intermediates"]["branches"]
    alone = jax.jit(lambda x: Branch(**SIZES).apply({"params": params["branches"]}, x, False))
    for channel in range(3):
        expected = alone(SCALOGRAMS[:, channel])
        np.testing.assert_allclose(seen["__call__"][0][:, channel], expected, atol=1e-5)
    assert seen["encoder"]["block_1"]["attention"]["weights"][0].shape == (2, 3, 2, 1, 7)


def test_the_linear_path_trains_on_each_time_step_and_scores_their_mean():
    module = MViT(**SIZES, linear_gain=3.0)
    params = random_parameters(module, SCALOGRAMS)
    steps, scored = jax.jit(
        lambda p: [module.apply({"params": p}, SCALOGRAMS, train=t) for t in (True, False)]
    )(params)
    np.testing.assert_allclose(steps.mean(axis=1), scored, atol=1e-5)
    change = (SCALOGRAMS[..., 5] - SCALOGRAMS[..., 0]).reshape(2, 24)
    expected = 3 / np.sqrt(24) * change @ params["linear"]["kernel"]
    np.testing.assert_allclose(steps[:, 5] - steps[:, 0], expected, atol=1e-5)
