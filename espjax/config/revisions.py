"""How today's configs differ from earlier revisions', so that their runs are found and go on."""

from typing import Any

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.config.loading import changed_keys, flatten, get_config, packaged_configs
from espjax.config.settings import REVISION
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

# By revision, its values where the next one changed a packaged config. A variant's entry, such as
# "mvit:paper", overrides its config's. ABSENT marks a field that the config did not have.
_RELEASED: dict[int, dict[str, dict[str, Any]]] = {
    1: {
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
    },
    2: {
        "mvit": {"train.epochs": 5, "train.drift": 1.0, "train.refit": False},
        **{
            f"mvit:{name}": {"train.epochs": 10, "train.drift": 0.0}
            for name in ("paper", "separate")
        },
        **{
            name: {
                "train.epochs": 10,
                "train.select_by": "loss",
                "train.drift": 0.0,
                "train.refit": False,
            }
            for name in ("pooling_cnn", "three_tower", "gtn")
        },
        **{f"{name}:paper": {"train.epochs": 20} for name in ("three_tower", "gtn")},
    },
}


def released_settings(config: ConfigDict, revision: int) -> dict[str, Any]:
    """Returns that revision's value, or ABSENT, for each setting left at today's default."""
    values, base = flatten(config.to_dict()), flatten(base_config().to_dict())
    # A user's own file may build on the packaged config of its model.
    name = config.name if _packaged(config.name) else config.model.get("name", "")
    today, then = _packaged(name) or base, _defaults(name, revision)
    return {
        key: then.get(key, ABSENT)
        for key, value in values.items()
        if key in today and key not in changed_keys(config)
        if value == today[key]
        or (revision == 1 and key not in _KNOWN and value == base.get(key, ABSENT))
    }


def naming_settings(config: ConfigDict, revision: int = REVISION) -> dict[str, Any]:
    """Returns the settings by which that revision named the default folder of the same command.

    A default stands there as it was in revision 1, so that a new recipe renames no folder.
    """
    values = flatten(config.to_dict())
    if revision < REVISION:
        values |= released_settings(config, revision)
    usual, first = _defaults(config.name, revision), _defaults(config.name, 1)
    named = {}
    for key, value in values.items():
        is_unknown = revision == 1 and key not in _KNOWN and key in changed_keys(config)
        if key in usual and value == usual[key] and not is_unknown:
            value = first.get(key, ABSENT) if key in _KNOWN else ABSENT
        elif key in _KNOWN and key in first and value == first[key]:
            value = ["as released", value]  # That revision's default has taken this value's name.
        if value is not ABSENT:
            named[key] = value
    return named


def first_defaults(name: str | None, prefixes: tuple[str, ...]) -> dict[str, Any]:
    """Returns how a config's settings with these prefixes stand in a name, when left alone."""
    first = _defaults(name, 1)
    return {key: first[key] for key in first if key in _KNOWN and key.startswith(prefixes)}


def _defaults(name: str | None, revision: int) -> dict[str, Any]:
    """Returns a packaged config's settings in a revision, or else the shared defaults."""
    base, own = flatten(base_config().to_dict()), _packaged(name)
    values = (own or base) | {"revision": revision}
    stem, _, variants = (name or "").partition(":")
    names = [stem, *(f"{stem}:{variant.strip()}" for variant in variants.split(","))] if own else []
    for earlier in range(REVISION - 1, revision - 1, -1):
        values |= {k: v for each in names for k, v in _RELEASED[earlier].get(each, {}).items()}
    if revision == 1:
        values |= {key: IMPLIED.get(key, base.get(key, ABSENT)) for key in values.keys() - _KNOWN}
    return {key: value for key, value in values.items() if value is not ABSENT}


def _packaged(name: str | None) -> dict[str, Any] | None:
    if name is None or name.partition(":")[0] not in packaged_configs():
        return None
    try:
        return flatten(get_config(name).to_dict())
    except InputError:  # A user's file of the same name, with variants of its own.
        return None
