import json
import subprocess
import sys

import numpy as np
import pytest

from espjax import InputError
from espjax.models.pretrained import read_tensors
from espjax.network import make_network
from tests.fixtures.checkpoints import SIZES, save_checkpoint, tiny_transformer
from tests.fixtures.steps import random_variables

pytestmark = pytest.mark.parity  # PyTorch writes the checkpoints.


def load(checkpoint, **fields):
    model = {"name": "longformer", "checkpoint": str(checkpoint)} | SIZES["longformer"] | fields
    network = make_network({"name": "text", "tokens": 16}, model, (1, 256), 256)
    return network.module.initial_parameters(random_variables(network)["params"])


@pytest.fixture
def folder(tmp_path):
    save_checkpoint(tiny_transformer("longformer"), tmp_path)
    return tmp_path


def rewrite_weights(folder, change):
    from safetensors.numpy import load_file, save_file

    tensors = {name: x.copy() for name, x in load_file(folder / "model.safetensors").items()}
    save_file(change(tensors), folder / "model.safetensors")


def test_without_weights_the_message_offers_a_folder_or_training_from_scratch(folder):
    (folder / "model.safetensors").unlink()
    with pytest.raises(InputError, match=r"no model\.safetensors.*checkpoint=FOLDER.*scratch"):
        load(folder)


def test_sizes_that_the_weights_do_not_show_are_checked_and_the_flags_given(folder):
    flags = r"Add --config\.model\.heads=2 --config\.model\.window=8$"
    with pytest.raises(InputError, match=flags):
        load(folder, heads=4, window=16)


@pytest.mark.parametrize(("key", "value"), [("model_type", "bert"), ("hidden_act", "relu")])
def test_another_architecture_is_refused(folder, key, value):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: value}))
    with pytest.raises(InputError, match=f"{key} is '{value}'"):
        load(folder)


def test_a_missing_layer_never_stays_random(folder):
    rewrite_weights(folder, lambda old: {k: v for k, v in old.items() if "key_global" not in k})
    with pytest.raises(InputError, match=r"key_global.*6 of \d+ parameters"):
        load(folder)


def test_a_language_model_without_a_classifier_loads_and_keeps_the_new_head(folder):
    whole = load(folder)
    rewrite_weights(folder, lambda old: {k.replace("classifier", "lm_head"): old[k] for k in old})
    params = load(folder)
    words = params["encoder"]["words"]["embedding"]
    np.testing.assert_array_equal(words, whole["encoder"]["words"]["embedding"])
    assert not np.allclose(params["head"]["hidden"]["kernel"], whole["head"]["hidden"]["kernel"])


def test_weights_that_are_not_numbers_are_refused(folder):
    rewrite_weights(folder, lambda old: {name: x * np.nan for name, x in old.items()})
    with pytest.raises(InputError, match="not all finite"):
        load(folder)


@pytest.mark.parametrize("name", ["model.safetensors", "config.json"])
def test_a_file_cut_short_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{name}: .*Download it again"):
        load(folder)


def test_safetensors_in_bfloat16_are_read(tmp_path):
    torch = pytest.importorskip("torch")
    from safetensors.torch import save_file

    save_file({"weight": torch.tensor([1.5, -3.0]).bfloat16()}, tmp_path / "model.safetensors")
    assert read_tensors(tmp_path / "model.safetensors")["weight"].tolist() == [1.5, -3.0]


@pytest.mark.slow
def test_loading_imports_neither_pytorch_nor_transformers(tmp_path):
    save_checkpoint(tiny_transformer("longformer"), tmp_path, "legacy")
    code = (
        "import pathlib, sys; import espjax.models.longformer, espjax.models.segformer;"
        "assert espjax.models.pretrained.read_tensors(pathlib.Path(sys.argv[1]));"
        "print(sorted({'torch', 'transformers'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", code, tmp_path / "pytorch_model.bin"]
    assert subprocess.check_output(command, text=True) == "[]\n"
