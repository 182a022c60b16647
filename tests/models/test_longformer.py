import jax
import numpy as np
import pytest
from flax import traverse_util

from espjax import InputError
from espjax.layers.sliding_attention import SlidingAttention
from espjax.models.longformer import Longformer
from espjax.network import make_network
from tests.fixtures.checkpoints import FORMATS, SIZES, save_checkpoint, tiny_transformer
from tests.fixtures.steps import one_step, random_variables

TOKENS = 45  # Several attention windows, and no multiple of one.


def tiny_network(tokens=TOKENS, **fields):
    model = {"name": "longformer"} | SIZES["longformer"] | fields
    return make_network({"name": "text", "tokens": tokens}, model, (3, 256), 256)


def texts():
    """Two windows of three channels, whose texts run from full length down to three tokens."""
    ids = np.random.default_rng(0).integers(4, 20, (6, TOKENS))
    ids[:, 0] = 0
    for row, length in zip(ids, (TOKENS, 44, 32, 17, 9, 3), strict=True):
        row[length - 1], row[length:] = 2, 1
    return ids.reshape(2, 3, 1, TOKENS).astype(np.uint16)


@jax.jit
def logits(params):
    return tiny_network().module.apply({"params": params}, texts(), train=False)


@pytest.mark.parametrize("file_format", FORMATS)
@pytest.mark.parity
def test_logits_agree_with_transformers_on_long_padded_texts(tmp_path, file_format):
    model = tiny_transformer("longformer")
    ids = pytest.importorskip("torch").tensor(texts().astype(np.int64)).reshape(-1, TOKENS)
    expected = model(ids, attention_mask=(ids != 1).long()).logits.detach().numpy()
    assert np.ptp(expected[:, 0]) > 0.01

    network = tiny_network(checkpoint=save_checkpoint(model, tmp_path, file_format))
    params = network.module.initial_parameters(random_variables(network)["params"])
    np.testing.assert_allclose(logits(params).reshape(-1, 2), expected, atol=1e-4)


def test_a_token_reads_its_window_and_the_first_token_which_reads_all():
    attention = SlidingAttention(heads=2, window=6, dropout=0.0)
    tokens = np.random.default_rng(0).standard_normal((1, 20, 4), np.float32)
    present = np.arange(20) < 17

    @jax.jit
    def influence():
        options = {"mask": jax.numpy.asarray(present)[None], "train": False}
        variables = attention.init(jax.random.key(0), tokens, tokens, **options)
        return jax.jacobian(lambda x: attention.apply(variables, x, x, **options)[0, :, 0])(tokens)

    reads = np.abs(influence()[:, 0]).sum(axis=-1) > 0
    query, key = np.mgrid[:20, :20]
    expected = ((abs(query - key) <= 3) | (query == 0) | (key == 0)) & present
    np.testing.assert_array_equal(reads[:17], expected[:17])


@pytest.mark.parametrize("channels", [1, 5, 20])
def test_a_second_is_positive_when_more_than_half_of_its_channels_are(channels):
    probabilities = np.random.default_rng(0).random((500, channels, 1), np.float32)
    votes = (probabilities >= 0.5).sum(axis=1)[:, 0]
    np.testing.assert_array_equal(Longformer().combine(probabilities) >= 0.5, votes > channels / 2)


def test_a_window_takes_the_mean_of_its_seconds():
    channel_by_second = np.float32([[[0.9, 0.1], [0.8, 0.3], [0.0, 1.0]]])
    assert Longformer().combine(channel_by_second) == pytest.approx([(0.8 + 0.3) / 2])


@pytest.mark.slow
def test_a_step_changes_the_head_and_no_frozen_layer():
    network = tiny_network(depth=1)
    before = random_variables(network)
    after, _ = one_step(network, before, texts(), [0, 1], weight_decay=0.1)
    old, new = (traverse_util.flatten_dict(v["params"], sep="/") for v in (before, after))
    changed = {name for name in old if not np.array_equal(old[name], new[name])}
    assert changed == {"head/hidden/kernel", "head/hidden/bias", "head/out/kernel", "head/out/bias"}


def test_texts_beyond_the_last_position_are_refused():
    with pytest.raises(InputError, match="tokens is 65, but the model has positions for 64"):
        random_variables(tiny_network(tokens=65))
