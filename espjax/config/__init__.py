"""Configs: their defaults, how they are loaded, and the typed settings that they become."""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from espjax.config.settings import shared_settings


def base_config() -> ConfigDict:
    """Returns the defaults; an experiment adds `model` and overrides the rest."""
    config = ConfigDict({"front_end": {"name": "raw"}, "model": {}})
    config.estimator = ConfigDict({"name": placeholder(str)})
    for key, (setting, kind) in shared_settings().items():
        section, _, name = key.rpartition(".")
        if section and section not in config:
            config[section] = ConfigDict()
        value = placeholder(kind) if setting.default is None else setting.default
        (config[section] if section else config)[name] = value
    return config
