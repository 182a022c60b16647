"""Reads the tensors of a `pytorch_model.bin` without PyTorch and without running its code.

Such a file describes its tensors in pickle's notation, which may name any Python function.
Here no name is ever imported: the few that describe tensors stand for plain records, and
every other one is refused.
"""

import collections
import pickle
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from espjax.errors import InputError

LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
STORAGE_TYPES = {
    "DoubleStorage": np.float64,
    "FloatStorage": np.float32,
    "HalfStorage": np.float16,
    "BFloat16Storage": jnp.bfloat16,
    "LongStorage": np.int64,
    "IntStorage": np.int32,
    "ShortStorage": np.int16,
    "CharStorage": np.int8,
    "ByteStorage": np.uint8,
    "BoolStorage": np.bool_,
}


class _Tensor(NamedTuple):
    """A view of a storage; `offset` and `strides` count elements."""

    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _TensorsOnly(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.storage_types: dict[str, np.dtype] = {}

    def find_class(self, module: str, name: str) -> Any:
        match module, name:
            case "collections", "OrderedDict":
                return lambda *items: collections.OrderedDict(*items)
            case "torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2":
                return lambda *fields: _Tensor(*fields[:4])
            case "torch._utils", "_rebuild_parameter":
                return lambda tensor, *_: tensor
            case "torch", _ if name in STORAGE_TYPES:
                return name
        raise pickle.UnpicklingError(f"it names {module}.{name}, and only tensors are admitted")

    def persistent_load(self, reference: Any) -> str:
        kind, storage_type, key, _device, _size, *view = reference
        if kind != "storage" or any(view):
            raise pickle.UnpicklingError("it refers to something other than a whole storage")
        self.storage_types[key] = np.dtype(STORAGE_TYPES[storage_type])
        return key


def read_torch_file(path: Path) -> dict[str, np.ndarray]:
    """Returns the state dict that `torch.save` wrote, in its zip or its legacy format."""
    try:
        with path.open("rb") as file:
            start = file.read(24)
            file.seek(0)
            if start.startswith(b"version https://git-lfs"):
                raise ValueError("it is a Git LFS pointer, not the weights")
            tensors, storages = (_read_zip if start.startswith(b"PK") else _read_legacy)(file)
        if not (isinstance(tensors, dict) and all(type(t) is _Tensor for t in tensors.values())):
            raise ValueError("it is not a table of named tensors")
        return {str(name): _view(t, storages[t.storage]) for name, t in tensors.items()}
    # A damaged pickle can raise nearly anything.
    except Exception as error:
        raise InputError(
            f"{path}: cannot be read as PyTorch weights: {error or type(error).__name__}. "
            "Download it again, or save the weights as model.safetensors."
        ) from error


def _read_zip(file: IO[bytes]) -> tuple[Any, dict[str, np.ndarray]]:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        root = names[0].partition("/")[0]
        if f"{root}/byteorder" in names and archive.read(f"{root}/byteorder") != b"little":
            raise ValueError("it was written in big-endian order")
        with archive.open(f"{root}/data.pkl") as index:
            reader = _TensorsOnly(index)
            tensors = reader.load()
        return tensors, {
            key: np.frombuffer(archive.read(f"{root}/data/{key}"), dtype)
            for key, dtype in reader.storage_types.items()
        }


def _read_legacy(file: IO[bytes]) -> tuple[Any, dict[str, np.ndarray]]:
    """Five pickles in a row, then each storage as its length and its little-endian values."""
    if _TensorsOnly(file).load() != LEGACY_MAGIC:
        raise ValueError("torch.save did not write it")
    for _ in ("protocol version", "the writer's platform"):
        _TensorsOnly(file).load()
    reader = _TensorsOnly(file)
    tensors = reader.load()
    storages = {}
    for key in _TensorsOnly(file).load():
        dtype = reader.storage_types[key]
        header = file.read(8)
        size = int.from_bytes(header, "little") * dtype.itemsize
        content = file.read(size)
        if len(header) + len(content) < 8 + size:
            raise ValueError("it is cut short")
        storages[key] = np.frombuffer(content, dtype)
    return tensors, storages


def _view(tensor: _Tensor, storage: np.ndarray) -> np.ndarray:
    # Unlike `as_strided`, this constructor refuses a view that leaves its buffer.
    size = storage.itemsize
    strides = [stride * size for stride in tensor.strides]
    return np.ndarray(
        tensor.shape, storage.dtype, storage.view(np.uint8), tensor.offset * size, strides
    )
