"""Front ends: pure functions from windows of EEG to a model's input, and how a config finds one."""

import pkgutil
from collections.abc import Mapping
from typing import Any

from espjax.core.user_code import construct, own_class
from espjax.errors import InputError
from espjax.features.front_end import FrontEnd

# Imported on use, so that one front end never waits for another's libraries.
FRONT_ENDS = {
    "band_power": "espjax.features.band_power:BandPower",
    "classic": "espjax.features.classic:Classic",
    "cwt": "espjax.features.cwt:Cwt",
    "raw": "espjax.features.raw:Raw",
    "stft": "espjax.features.stft:Stft",
    "text": "espjax.features.text:Text",
}


def make_front_end(
    spec: Mapping[str, Any], rate: float, samples: int, channels: int = 1
) -> FrontEnd:
    """Returns the front end of `config.front_end` for windows of `samples` at `rate` Hz."""
    name = spec.get("name")
    found = (
        pkgutil.resolve_name(FRONT_ENDS[name])
        if name in FRONT_ENDS
        else own_class(spec, "front_end")
    )
    if not (isinstance(found, type) and issubclass(found, FrontEnd)):
        raise InputError(
            f"front_end.name: there is no front end {name!r}. Choose from {', '.join(FRONT_ENDS)}, "
            "or name a subclass of espjax.features.FrontEnd as file.py:Class."
        )
    if spec.get("mains", 0) is None:  # A run fills in its data's; elsewhere the default stands.
        spec = {key: value for key, value in spec.items() if key != "mains"}
    return construct(
        found, spec, "front_end", rate=float(rate), samples=int(samples), channels=channels
    )
