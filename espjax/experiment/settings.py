"""Checks a config before any work is done."""

import math

from ml_collections import ConfigDict

from espjax.config_files import flatten
from espjax.durations import parse_duration
from espjax.errors import InputError
from espjax.training.schedule import CRITERIA, SCHEDULES

_CHOICES = {
    "data.store": ("features", "raw"),
    "protocol.clip_score": ("mean", "max", "std"),
    "train.solver": ("gradient", "convex"),
    "train.balance": ("resample", "overlap", "none"),
    "train.dtype": ("auto", "float32", "bfloat16"),
    "train.optimizer": ("adamw", "adam", "adagrad"),
    "train.schedule": SCHEDULES,
    "train.select_by": CRITERIA,
}
_RANGES = {
    "revision": (1, 2),
    "train.l1_share": (0, 1),
    "seed": (0, 2**31),
    "data.rate": (1, 10**6),
    "train.epochs": (1, math.inf),
    "train.batch_size": (1, math.inf),
    "train.micro_batch": (1, math.inf),
    "train.learning_rate": (0, math.inf),
    "train.warmup": (0, 1),
    "train.weight_decay": (0, math.inf),
    "train.clip_norm": (0, math.inf),
    "train.patience": (0, math.inf),
    "train.time_shift": (0, 1),
    "train.drift": (0, 100),
}


def check_config(config: ConfigDict) -> None:
    values = flatten(config.to_dict())
    if "model.name" not in values:
        raise InputError("config.model.name is not set. See configs/mvit.py for an example.")
    for key, choices in _CHOICES.items():
        if values[key] not in choices:
            raise InputError(f"config.{key} is {values[key]!r}. Use {', '.join(choices)}.")
    for key, (least, most) in _RANGES.items():
        if values[key] is not None and not least <= values[key] <= most:
            limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"config.{key} is {values[key]}. It must be {limits}.")
    parse_duration(config.train.save_every, "train.save_every")
