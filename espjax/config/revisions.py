"""How today's configs differ from those of revision 1, so that its runs are found and go on."""

from typing import Any

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.config.loading import changed_keys, flatten, get_config, packaged_configs
from espjax.errors import InputError

ABSENT: Any = object()

# The settings that revision 1 knew. Never add to these: any other key counts as new.
_KEYS = {
    "": "name seed baseline final_model",
    "data.": "path cache rate resample_to window channels subjects without store beam_runner",
    "simulated.": "subjects seizures preictal_change channel band",
    "protocol.": "horizon preictal interictal_margin lead_gap split scope folds benchmark "
    "repeat_interictal shuffle_labels drop_duplicates",
    "train.": "epochs batch_size micro_batch optimizer learning_rate schedule warmup weight_decay "
    "clip_norm patience select_by balance time_shift normalise fit_to_data dtype init_from "
    "save_every",
    "alarms.": "rule k n span share refractory max_gap budget",
    "front_end.": "name edges wavelet scales lowest highest pool recipe mains rescale tokenizer "
    "tokens",
    "model.": "name width depth heads mlp_width head_width dropout stem patch checkpoint "
    "from_scratch vocabulary positions window epsilon widths strides kernel momentum side depths "
    "drop_path hidden pad_short_axes towers head_size causal_training",
}
_KNOWN = {section + key for section, keys in _KEYS.items() for key in keys.split()}

# New shared settings whose default is not what revision 1 did.
IMPLIED = {"revision": 1, "simulated.confounds": ""}

# Revision 1's values where a packaged config has changed them since. A variant's entry, such as
# "mvit:paper", overrides its config's. ABSENT marks a field that only other models had.
_RELEASED: dict[str, dict[str, Any]] = {
    "mvit": {
        "model.width": 32,
        "model.depth": 2,
        "model.mlp_width": 64,
        "train.epochs": 10,
        "train.learning_rate": 2e-4,
        "train.select_by": "loss",
    },
    **{name: {"front_end.mains": 60.0} for name in ("three_tower", "gtn", "stft_cnn")},
    "mvit:paper": {"model.width": 64, "model.mlp_width": 128},
}


def released_settings(config: ConfigDict) -> dict[str, Any]:
    """Returns revision 1's value, or ABSENT, for each setting that is left at a newer default."""
    values, base = flatten(config.to_dict()), flatten(base_config().to_dict())
    # A user's own file may build on the packaged config of its model.
    name = config.name if _packaged(config.name) else config.model.name
    packaged, found = _packaged(name) or base, {}
    for key, value in values.items():
        if key in packaged and key not in _KNOWN and value in (packaged[key], base.get(key)):
            found[key] = IMPLIED.get(key, base.get(key, ABSENT))
    for key, old in _changed(name).items():
        if values.get(key, ABSENT) == packaged[key]:
            found[key] = old
    return {key: value for key, value in found.items() if key not in changed_keys(config)}


def as_released(config: ConfigDict) -> dict[str, Any] | None:
    """Returns the same command's settings in revision 1, or None if it needs a newer one."""
    values, released = flatten(config.to_dict()), released_settings(config)
    if any(key in values and key not in released for key in _new_shared_keys()):
        return None
    return {
        key: value
        for key, value in (values | released).items()
        if value is not ABSENT and key not in _new_shared_keys()
    }


def naming_settings(config: ConfigDict) -> dict[str, Any]:
    """Returns the settings that name a default folder: revision 1's, unless the user differs."""
    values, own = flatten(config.to_dict()), _packaged(config.name)
    packaged = own or flatten(base_config().to_dict())
    changed = _changed(config.name) if own else {}
    named = {}
    for key, value in values.items():
        if key in packaged and value == packaged[key]:
            value = changed.get(key, value if key in _KNOWN else ABSENT)
        elif key in changed and value == changed[key]:
            value = ["as released", value]  # Today's default has taken this value's name.
        if value is not ABSENT:
            named[key] = value
    return named


def _new_shared_keys() -> set[str]:
    return flatten(base_config().to_dict()).keys() - _KNOWN


def _packaged(name: str | None) -> dict[str, Any] | None:
    if name is None or name.partition(":")[0] not in packaged_configs():
        return None
    try:
        return flatten(get_config(name).to_dict())
    except InputError:  # A user's file of the same name, with variants of its own.
        return None


def _changed(name: str) -> dict[str, Any]:
    stem, _, variants = name.partition(":")
    names = [stem, *(f"{stem}:{variant.strip()}" for variant in variants.split(","))]
    return {key: value for name in names for key, value in _RELEASED.get(name, {}).items()}
