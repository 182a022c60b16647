import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from espjax.layers.cpu_kernels import attend_one_head
from espjax.layers.dropout import Dropout, keep_mask

SEED = np.uint32([12345, 678])


def draw(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def textbook(query, key, value, hidden, keep):
    return (jax.nn.softmax(jnp.where(hidden, -jnp.inf, query @ key.T)) * keep) @ value


@pytest.mark.parametrize(("queries", "keys"), [(7, 9), (250, 300)], ids=["whole", "in_blocks"])
def test_output_and_gradients_with_a_mask_and_dropout_are_the_textbooks(queries, keys):
    hidden = ~np.tri(queries, keys, dtype=bool)
    index = np.arange(queries * keys, dtype=np.uint32).reshape(queries, keys)
    keep = keep_mask(SEED, index, 0.25) / 0.75
    heads = draw(2, queries, 8), draw(2, keys, 8), draw(2, keys, 8)[::-1]

    def run(attend, *rest):
        def both(heads):
            output, pull = jax.vjp(jax.vmap(lambda *head: attend(*head, hidden, *rest)), *heads)
            return output, *pull(draw(2, queries, 8)[::-1])

        return jax.jit(both)(heads)

    for found, expected in zip(run(attend_one_head, SEED, 0.25), run(textbook, keep), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_scores_of_unscaled_microvolts_do_not_overflow():
    query, key, value = 300 * draw(260, 4), 300 * draw(300, 4), draw(300, 5)
    found = jax.jit(lambda *head: attend_one_head(*head, None, None, 0.0))(query, key, value)
    expected = special.softmax(np.float64(query) @ key.T, axis=1) @ value
    np.testing.assert_allclose(found, expected, atol=1e-2)


def test_only_a_cpu_loops_over_blocks():
    attend = jax.jit(lambda x: attend_one_head(x, x, x, None, None, 0.0)).trace(draw(300, 8))
    assert "while" in attend.lower(lowering_platforms=("cpu",)).as_text()
    assert "while" not in attend.lower(lowering_platforms=("tpu",)).as_text()


def test_dropout_drops_its_share_independently_and_keeps_the_mean():
    drop = jax.jit(
        lambda key: Dropout(0.1).apply({}, jnp.ones((512, 512)), train=True, rngs={"dropout": key})
    )
    first, second = (np.asarray(drop(jax.random.key(seed))) for seed in (0, 1))
    assert np.mean(first == 0) == pytest.approx(0.1, abs=0.003)
    assert first.mean() == pytest.approx(1, abs=0.003)
    shifts = [np.roll(first, lag) for lag in (1, 2, 3, 16, 64, 512, 1281, 65536)]
    for other in [second, *shifts]:
        # Five standard errors.
        assert abs(np.corrcoef(first.ravel(), other.ravel())[0, 1]) < 5 / 512
