import collections

import numpy as np
import pytest

from espjax import InputError
from espjax.models.pretrained.torch_file import read_torch_file

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.parity


@pytest.fixture(params=["zip", "legacy"])
def save(request, tmp_path):
    def save(content):
        path = tmp_path / "pytorch_model.bin"
        torch.save(content, path, _use_new_zipfile_serialization=request.param == "zip")
        return path

    return save


def test_views_shared_storage_and_every_float_type_come_back_as_they_were(save):
    base = torch.arange(24.0).reshape(4, 6)
    tensors = torch.nn.Linear(2, 3).state_dict() | {
        "whole": base,
        "transposed": base.T,
        "inner": base[1:3, 2::2],
        "repeated": base[0].expand(3, 6),
        "scalar": torch.tensor(7),
        "empty": torch.zeros(0, 3),
        "parameter": torch.nn.Parameter(base * 2),
        "half": base.half(),
        "bfloat16": base.bfloat16(),
        "double": base.double(),
    }
    read = read_torch_file(save(tensors))
    assert list(read) == list(tensors)
    for name, tensor in tensors.items():
        expected = tensor.detach().float().numpy()
        np.testing.assert_array_equal(read[name].astype(np.float32), expected, strict=True)


def test_a_file_that_would_call_a_function_is_refused_and_calls_nothing(save, tmp_path):
    class LeavesAMark:
        def __reduce__(self):
            return (tmp_path / "mark").touch, ()

    with pytest.raises(InputError, match=r"pytorch_model\.bin.*only tensors are admitted"):
        read_torch_file(save({"weight": torch.ones(2), "extra": LeavesAMark()}))
    assert not (tmp_path / "mark").exists()


def test_a_whole_pickled_model_is_refused(save):
    with pytest.raises(InputError, match=r"torch\.nn.*Linear, and only tensors"):
        read_torch_file(save(torch.nn.Linear(2, 2)))


def test_a_training_checkpoint_around_the_tensors_is_refused(save):
    with pytest.raises(InputError, match="not a table of named tensors"):
        read_torch_file(save({"epoch": 3, "model": {"weight": torch.ones(2)}}))


def test_a_tensor_that_reaches_beyond_its_storage_is_refused(save):
    class TooLong:
        def __reduce__(self):
            rebuild, (storage, *_) = torch.ones(4).__reduce_ex__(2)
            hooks = collections.OrderedDict()
            return rebuild, (storage, 0, (1000,), (1,), False, hooks)

    with pytest.raises(InputError, match="size of buffer"):
        read_torch_file(save({"weight": TooLong()}))


def test_a_download_that_broke_off_is_refused(save):
    path = save({"weight": torch.ones(1000)})
    whole = path.read_bytes()
    for length in (0, 10, 200, len(whole) - 400):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="Download it again"):
            read_torch_file(path)


def test_a_git_lfs_pointer_is_named_as_one(tmp_path):
    path = tmp_path / "pytorch_model.bin"
    path.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 14\n")
    with pytest.raises(InputError, match="Git LFS pointer"):
        read_torch_file(path)
