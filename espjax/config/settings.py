"""A config as frozen, typed settings, checked before any work is done.

table.py has each field's rule and meaning. Durations are in seconds.
"""

import dataclasses
import typing
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from espjax.config.rules import Text
from espjax.config.table import BY_NAME, SHARED
from espjax.errors import InputError


@dataclasses.dataclass(frozen=True)
class DataSettings:
    path: str | None
    cache: str | None
    rate: float | None
    resample_to: float | None
    window: float
    channels: str | None
    subjects: str | None
    without: str | None
    seizure_labels: str | None
    other_labels: str | None
    doubtful_marks: str
    timezone: str | None
    columns: str | None
    encoding: str | None
    store: str
    beam_runner: str | None


@dataclasses.dataclass(frozen=True)
class SimulatedSettings:
    subjects: int
    seizures: int
    preictal_change: float
    channel: str | None
    band: tuple[float, ...]
    confounds: str


@dataclasses.dataclass(frozen=True)
class ProtocolSettings:
    horizon: float | None
    preictal: float | None
    interictal_margin: float | None
    lead_gap: float | None
    split: str
    scope: str
    folds: int | None
    benchmark: int | None
    repeat_interictal: bool
    shuffle_labels: bool
    drop_duplicates: bool
    clip_score: str


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    solver: str
    l1_share: float
    epochs: int
    batch_size: int
    micro_batch: int | None
    cpu_micro_batch: int | None
    optimizer: str
    learning_rate: float
    schedule: str
    warmup: float
    weight_decay: float
    clip_norm: float
    patience: int
    select_by: str
    refit: bool
    balance: str
    time_shift: float
    drift: float
    normalise: bool
    fit_to_data: bool
    dtype: str
    init_from: str | None
    save_every: float


@dataclasses.dataclass(frozen=True)
class AlarmSettings:
    """The defaults are those of `espjax score`, which has no config."""

    rule: str = "firing_power"
    k: int = 1
    n: int = 1
    span: float | None = None
    share: float = 0.5
    refractory: float | None = None
    max_gap: float = 60.0
    budget: float | None = None


@dataclasses.dataclass(frozen=True)
class Settings:
    """`front_end` and `model` hold a `name` and that class's fields."""

    name: str | None
    revision: int
    seed: int
    baseline: bool
    final_model: bool
    data: DataSettings
    simulated: SimulatedSettings
    protocol: ProtocolSettings
    train: TrainSettings
    alarms: AlarmSettings
    model: dict[str, Any]
    front_end: dict[str, Any]


def settings_of(config: ConfigDict) -> Settings:
    """Keys that a user's own config adds are passed over."""
    settings: Settings = _section(Settings, config.to_dict(), "")
    alarms = settings.alarms
    if alarms.rule == "k_of_n" and alarms.k > alarms.n:
        raise InputError(
            f"config.alarms: {alarms.k} of {alarms.n} windows can never be met. "
            "Give an alarms.k of at most alarms.n."
        )
    return settings


def require_section(key: str, value: Any) -> None:
    if not isinstance(value, Mapping | ConfigDict):
        raise InputError(
            f"config.{key} holds no settings. Start from espjax.config.base_config(), "
            "and change the keys inside it."
        )


def _section(kind: Any, values: Mapping[str, Any], prefix: str) -> Any:
    fields = {}
    for name, inner in typing.get_type_hints(kind).items():
        key = prefix + name
        value: Any = values.get(name)
        if key in SHARED:
            fields[name] = SHARED[key].checked(key, value)
        elif key not in BY_NAME and not dataclasses.is_dataclass(inner):
            raise KeyError(f"{key} needs its line in espjax/config/table.py")
        else:
            require_section(key, value)
            fields[name] = (
                _named(key, value) if key in BY_NAME else _section(inner, value, f"{key}.")
            )
    return kind(**fields)


def _named(section: str, spec: Mapping[str, Any]) -> dict[str, Any]:
    """A user's own class has no rules here: it is tried on a dummy batch instead."""
    name = spec.get("name", "")
    if not Text().allows(name):
        raise InputError(
            f"config.{section}.name is {name!r}. Use {', '.join(BY_NAME[section])}, "
            "or your own as file.py:Class."
        )
    for field, setting in BY_NAME[section].get(name, {}).items():
        if field in spec:
            setting.checked(f"{section}.{field}", spec[field])
    return dict(spec)
