import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from espjax import InputError
from espjax.features.text import Text
from tests.fixtures.checkpoints import save_tokenizer

ROBERTA = "FacebookAI/roberta-base"


@pytest.fixture
def roberta_file():
    cached = pytest.importorskip("huggingface_hub").try_to_load_from_cache(
        ROBERTA, "tokenizer.json"
    )
    if not isinstance(cached, str):
        pytest.skip(f"needs RoBERTa's tokenizer: hf download {ROBERTA} tokenizer.json")
    return Path(cached)


@pytest.mark.parametrize("tokens", [2500, 4096, 100])
@pytest.mark.parity
def test_tokens_are_those_of_transformers_with_the_real_tokenizer(roberta_file, tokens):
    reference = pytest.importorskip("transformers").PreTrainedTokenizerFast(
        tokenizer_file=str(roberta_file), pad_token="<pad>"
    )
    window = np.float32(40 * np.random.default_rng(0).standard_normal((1, 2, 1280)))
    ids = Text(256.0, 1280, ROBERTA, tokens)(window)

    assert ids.shape == (1, 2, 5, tokens)
    text = " ".join(str(float(value)) for value in window[0, 1, 768:1024])
    expected = reference(text, padding="max_length", truncation=True, max_length=tokens)
    assert ids[0, 1, 3].tolist() == expected["input_ids"]
    if tokens == 4096:
        decoded = reference.decode(ids[0, 1, 3].tolist(), skip_special_tokens=True)
        np.testing.assert_array_equal(np.float32(decoded.split()), window[0, 1, 768:1024])


def test_a_text_is_one_whole_second_of_one_channel(tmp_path):
    front_end = Text(2.0, 5, save_tokenizer(tmp_path), tokens=12)
    ids = front_end(np.float32([[[1, 2, -0.5, 3, 9]]]))
    # "<s>-0.5 3.0</s>" and two pads; the fifth sample makes no whole second.
    assert ids.shape == (1, 1, *front_end.feature_shape()) == (1, 1, 2, 12)
    assert ids[0, 0, 1].tolist() == [0, 15, 4, 14, 9, 16, 7, 14, 4, 2, 1, 1]


def test_a_saved_copy_works_without_the_source(tmp_path):
    window = np.float32([[[1.25, -7]]])
    original = Text(2.0, 2, save_tokenizer(tmp_path / "source"), tokens=16)
    original.save(tmp_path / "copy")
    expected = original(window)
    shutil.rmtree(tmp_path / "source")
    np.testing.assert_array_equal(Text(2.0, 2, str(tmp_path / "copy"), 16)(window), expected)


def test_a_tokenizer_with_other_special_tokens_is_refused(tmp_path):
    path = Path(save_tokenizer(tmp_path)) / "tokenizer.json"
    content = json.loads(path.read_text())
    content["model"]["vocab"] |= {"<pad>": 3, "<unk>": 1}
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="<pad> must be token 1"):
        Text(2.0, 2, str(tmp_path))(np.zeros((1, 1, 2)))


def test_a_missing_or_broken_tokenizer_names_the_flag(tmp_path):
    with pytest.raises(InputError, match=r"has no tokenizer\.json.*front_end\.tokenizer=FOLDER"):
        Text(2.0, 2, str(tmp_path))(np.zeros((1, 1, 2)))
    (tmp_path / "tokenizer.json").write_text("{")
    with pytest.raises(InputError, match=r"not a tokenizer.*front_end\.tokenizer=FOLDER"):
        Text(2.0, 2, str(tmp_path))(np.zeros((1, 1, 2)))


def test_a_window_under_a_second_is_refused():
    with pytest.raises(InputError, match="1s or more"):
        Text(256.0, 128)
