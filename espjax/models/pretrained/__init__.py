"""Puts the weights of a Hugging Face checkpoint into a Flax module's parameters."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
from flax import traverse_util

from espjax.errors import InputError, import_extra
from espjax.files.hub import find_file
from espjax.models.pretrained.torch_file import read_torch_file

# Parameters under this name are the classifier's, which a checkpoint need not have.
HEAD = "head"

REMEDY = (
    "Give a folder with config.json and model.safetensors or pytorch_model.bin as "
    "--config.model.checkpoint=FOLDER, or train without outside weights: add the variant "
    "scratch, as in --config=segformer:scratch."
)


def check_architecture(
    module: nn.Module, checkpoint: str, fields: Mapping[str, str], fixed: Mapping[str, Any]
) -> None:
    """Stops unless the checkpoint's config.json describes `module`.

    Weights of the right shape are not enough: they do not show the heads or the window.

    Args:
        module: With the sizes that the user's config gave.
        checkpoint: A folder or a name on the hub.
        fields: The key in config.json of each of the module's fields.
        fixed: Values in config.json that the module cannot follow if they differ.
    """
    path = find_file(checkpoint, ["config.json"], REMEDY)
    try:
        stated = dict(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not a JSON object: {error}. Download it again.") from error
    for key, value in fixed.items():
        if stated.get(key, value) != value:
            raise InputError(
                f"{path}: {key} is {stated[key]!r}, and {type(module).__name__} needs {value!r}. "
                "Name another checkpoint with --config.model.checkpoint."
            )
    flags = []
    for field, key in fields.items():
        ours = getattr(module, field)
        theirs = stated.get(key, ours)
        if isinstance(theirs, list):
            # A setting that is given for each layer, but is the same in all, is one number here.
            single = not isinstance(ours, tuple) and len(set(theirs)) == 1
            theirs = theirs[0] if single else tuple(theirs)
        if theirs != ours:
            value = f"'{theirs}'" if isinstance(theirs, tuple) else theirs
            flags.append(f"--config.model.{field}={value}")
    if flags:
        raise InputError(
            f"{path}: the checkpoint has other sizes than config.model. Add {' '.join(flags)}"
        )


def load_pretrained(params: dict, checkpoint: str, renames: Sequence[tuple[str, str]]) -> dict:
    """Returns `params` with the checkpoint's values. The head stays new unless it fits whole.

    Args:
        params: Freshly initialised.
        checkpoint: A folder or a name on the hub.
        renames: Patterns and replacements that, applied in turn, make a layer's name in the
            checkpoint into its dotted path in `params`.
    """
    path = find_file(checkpoint, ["model.safetensors", "pytorch_model.bin"], REMEDY)
    offered = {}
    for name, tensor in read_tensors(path).items():
        for pattern, replacement in renames:
            name = re.sub(pattern, replacement, name)
        offered[name] = tensor

    flat = traverse_util.flatten_dict(params, sep=".")
    found = {name: _in_flax_layout(name, offered) for name in flat}
    unfit = [name for name in flat if getattr(found[name], "shape", None) != flat[name].shape]
    in_head = [name for name in flat if name.startswith(f"{HEAD}.")]
    if missing := [name for name in unfit if name not in in_head]:
        raise InputError(
            f"{path}: has no weights of shape {flat[missing[0]].shape} for {missing[0]}; "
            f"{len(missing)} of {len(flat)} parameters are missing or of another shape. {REMEDY}"
        )
    for name, weights in found.items():
        if not (unfit and name in in_head):
            flat[name] = np.ascontiguousarray(weights, np.float32)
            if not np.isfinite(flat[name]).all():
                raise InputError(f"{path}: the weights of {name} are not all finite. {REMEDY}")
    return traverse_util.unflatten_dict(flat, sep=".")


def read_tensors(path: Path) -> dict[str, np.ndarray]:
    if path.suffix != ".safetensors":
        return read_torch_file(path)
    safetensors = import_extra("safetensors", "pretrained")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            return {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (OSError, TypeError, safetensors.SafetensorError) as error:
        raise InputError(f"{path}: cannot be read: {error}. Download it again.") from error


def _in_flax_layout(name: str, offered: Mapping[str, np.ndarray]) -> np.ndarray | None:
    layer, _, kind = name.rpartition(".")
    tensor = offered.get(name if kind == "bias" else f"{layer}.weight")
    if tensor is None or kind != "kernel" or tensor.ndim < 2:
        return tensor
    # PyTorch has (out, in, *window), Flax (*window, in, out).
    return np.moveaxis(tensor, (0, 1), (-1, -2))
