"""Builds the front end that a config names."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

from espjax.errors import InputError
from espjax.features.front_end import FrontEnd

# Imported on use, so that one front end never waits for another's libraries.
FRONT_ENDS = {
    "band_power": ("espjax.features.band_power", "BandPower"),
    "classic": ("espjax.features.classic", "Classic"),
    "cwt": ("espjax.features.cwt", "Cwt"),
    "raw": ("espjax.features.raw", "Raw"),
    "stft": ("espjax.features.stft", "Stft"),
    "text": ("espjax.features.text", "Text"),
}


def make_front_end(
    spec: Mapping[str, Any], rate: float, samples: int, channels: int = 1
) -> FrontEnd:
    """Returns the front end of `config.front_end` for windows of `samples` at `rate` Hz."""
    fields = {key: tuple(v) if isinstance(v, list) else v for key, v in spec.items()}
    name = fields.pop("name", None)
    if name not in FRONT_ENDS:
        raise InputError(
            f"front_end.name: there is no front end {name!r}. "
            f"Choose from {', '.join(sorted(FRONT_ENDS))}."
        )
    module, attribute = FRONT_ENDS[name]
    front_end = getattr(importlib.import_module(module), attribute)
    names = {field.name for field in dataclasses.fields(front_end)}
    of_data = {"rate": float(rate), "samples": int(samples), "channels": channels}
    known = names - of_data.keys()
    if unknown := sorted(fields.keys() - known):
        raise InputError(
            f"front_end.{unknown[0]}: the {name} front end has no such setting. "
            f"It takes: {', '.join(sorted(known)) or 'none'}."
        )
    return front_end(**{key: of_data[key] for key in names - known}, **fields)
