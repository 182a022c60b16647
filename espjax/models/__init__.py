"""One file for each model, ending in `Model = Class`. `config.model.name` is the file's name."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

import flax.linen as nn

from espjax.core.user_code import construct, own_class
from espjax.errors import InputError


def make_module(spec: Mapping[str, Any]) -> nn.Module:
    """Builds the module of `config.model`: one of these files', or `path/to/file.py:Class`."""
    name, found = spec.get("name"), own_class(spec, "model")
    if name in [module.name for module in pkgutil.iter_modules(__path__)]:
        found = getattr(importlib.import_module(f"espjax.models.{name}"), "Model", None)
    if isinstance(found, type) and issubclass(found, nn.Module):
        return construct(found, spec, "model")

    from flax import nnx  # Only a user's own module needs it.

    from espjax.layers.nnx_wrapper import wrap

    if isinstance(found, type) and issubclass(found, nnx.Module):
        return wrap(found, spec)
    raise InputError(
        f"config.model.name: {name!r} is not a Flax Linen module, nor an NNX one. "
        "Name one of espjax's models, such as mvit, or your own as file.py:Class."
    )
