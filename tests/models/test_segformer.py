import jax
import numpy as np
import pytest
from flax import traverse_util

from espjax import InputError
from espjax.models.segformer import SegFormer, tile
from espjax.network import make_network
from tests.fixtures.checkpoints import FORMATS, SIZES, save_checkpoint, tiny_transformer
from tests.fixtures.steps import one_step, random_variables

SIGNAL = np.random.default_rng(0).standard_normal((2, 5, 160), np.float32)


def tiny_network(**fields):
    model = {"name": "segformer", "side": 64} | SIZES["segformer"] | fields
    return make_network({"name": "raw"}, model, SIGNAL.shape[1:], 256)


def loaded(checkpoint):
    network = tiny_network(checkpoint=checkpoint)
    return network.module.initial_parameters(random_variables(network)["params"])


@jax.jit
def logits(params):
    return tiny_network().module.apply({"params": params}, SIGNAL, train=False)


def reference_logits(model):
    import torch

    images = torch.tensor(np.array(tile(SIGNAL, 64))).flatten(0, 1).permute(0, 3, 1, 2)
    return model(images).logits.detach().numpy().reshape(2, 2, 2)


@pytest.mark.parametrize("file_format", FORMATS)
@pytest.mark.parity
def test_logits_agree_with_transformers(tmp_path, file_format):
    model = tiny_transformer("segformer")
    expected = reference_logits(model)
    assert np.ptp(expected[..., 0]) > 0.01
    actual = logits(loaded(save_checkpoint(model, tmp_path, file_format)))
    np.testing.assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parity
def test_a_state_dict_saved_straight_from_memory_loads_too(tmp_path):
    model = tiny_transformer("segformer")
    checkpoint = save_checkpoint(model, tmp_path, "zip")
    pytest.importorskip("torch").save(model.state_dict(), tmp_path / "pytorch_model.bin")
    np.testing.assert_allclose(logits(loaded(checkpoint)), reference_logits(model), atol=1e-4)


@pytest.mark.parity
def test_an_imagenet_head_gives_way_to_a_new_one(tmp_path):
    params = loaded(save_checkpoint(tiny_transformer("segformer", labels=1000), tmp_path))
    fresh = random_variables(tiny_network())["params"]
    np.testing.assert_array_equal(params["head"]["kernel"], fresh["head"]["kernel"])
    assert not np.allclose(params["stage_3"]["norm"]["bias"], fresh["stage_3"]["norm"]["bias"])


def test_the_paper_window_becomes_two_images_of_tiled_channels():
    signal = np.arange(20 * 1280, dtype=np.float32).reshape(1, 20, 1280)
    images = np.array(tile(signal, 512))
    assert images.shape == (1, 2, 512, 512, 3)
    across = np.concatenate([signal[0].T] * 25 + [signal[0, :12].T], axis=1)
    for plane in range(3):
        np.testing.assert_array_equal(images[0, 0, ..., plane], across[:512])
        np.testing.assert_array_equal(images[0, 1, ..., plane], across[512:1024])


def test_a_window_shorter_than_an_image_is_refused():
    with pytest.raises(InputError, match=r"side is 512.*160 samples"):
        tile(SIGNAL, 512)


@pytest.mark.slow
def test_a_step_changes_the_papers_layers_and_no_frozen_one():
    network = tiny_network(widths=(4, 8), depths=(1, 1), heads=(1, 2))
    before = random_variables(network)
    after, _ = one_step(network, before, SIGNAL, [0, 1], weight_decay=0.1)
    old, new = (traverse_util.flatten_dict(v["params"], sep="/") for v in (before, after))
    changed = {name.rpartition("/")[0] for name in old if not np.array_equal(old[name], new[name])}
    assert changed == {
        "stage_0/patches",
        "stage_0/patch_norm",
        "stage_0/norm",
        "stage_1/norm",
        "head",
    }


def test_from_scratch_needs_no_checkpoint_and_freezes_nothing():
    module = SegFormer(checkpoint="/no/such/folder", from_scratch=True)
    params = random_variables(tiny_network())["params"]
    assert module.initial_parameters(params) is params
    assert all(map(module.is_trainable, traverse_util.flatten_dict(params)))
