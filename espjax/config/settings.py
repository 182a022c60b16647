"""A config as frozen, typed settings, checked before any work is done.

docs/configuration.md explains each field. Durations are in seconds.
"""

import dataclasses
import math
import types
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeAlias

from ml_collections import ConfigDict

from espjax.core.timing import parse_duration
from espjax.errors import InputError

Duration: TypeAlias = Annotated[float, "duration"]
# A pair after a number's type holds its least and its greatest value.
Count: TypeAlias = Annotated[int, (1, math.inf)]
Amount: TypeAlias = Annotated[float, (0, math.inf)]
Share: TypeAlias = Annotated[float, (0, 1)]


@dataclasses.dataclass(frozen=True)
class DataSettings:
    path: str | None
    cache: str | None
    rate: Annotated[float, (1, 10**6)] | None
    resample_to: float | None
    window: Duration
    channels: str | None
    subjects: str | None
    without: str | None
    store: Literal["features", "raw"]
    beam_runner: str | None


@dataclasses.dataclass(frozen=True)
class SimulatedSettings:
    subjects: Count
    seizures: Count
    preictal_change: Annotated[float, (0, 100)]
    channel: str | None
    band: tuple[float, ...]
    confounds: str


@dataclasses.dataclass(frozen=True)
class ProtocolSettings:
    horizon: Duration | None
    preictal: Duration | None
    interictal_margin: Duration | None
    lead_gap: Duration | None
    split: Literal["auto", "subject", "seizure", "group", "chronological", "official", "random"]
    scope: Literal["pooled", "per_subject"]
    folds: Annotated[int, (2, math.inf)] | None
    benchmark: int | None
    repeat_interictal: bool
    shuffle_labels: bool
    drop_duplicates: bool
    clip_score: Literal["mean", "max", "std"]


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    solver: Literal["gradient", "convex"]
    l1_share: Share
    epochs: Count
    batch_size: Count
    micro_batch: Count | None
    optimizer: Literal["adamw", "adam", "adagrad"]
    learning_rate: Amount
    schedule: Literal["cosine", "linear", "constant", "plateau"]
    warmup: Share
    weight_decay: Amount
    clip_norm: Amount
    patience: Annotated[int, (0, math.inf)]
    select_by: Literal["loss", "accuracy", "auc", "last"]
    balance: Literal["resample", "overlap", "none"]
    time_shift: Share
    drift: Annotated[float, (0, 100)]
    normalise: bool
    fit_to_data: bool
    dtype: Literal["auto", "float32", "bfloat16"]
    init_from: str | None
    save_every: Duration


@dataclasses.dataclass(frozen=True)
class AlarmSettings:
    """The defaults are those of `espjax score`, which has no config."""

    rule: Literal["firing_power", "k_of_n"] = "firing_power"
    k: int = 1
    n: int = 1
    span: Duration | None = None
    share: float = 0.5
    refractory: Duration | None = None
    max_gap: Duration = 60.0
    budget: Amount | None = None


@dataclasses.dataclass(frozen=True)
class Settings:
    """`front_end` and `model` hold a `name` and that class's fields, which it checks itself."""

    name: str | None
    revision: Annotated[int, (1, 2)]
    seed: Annotated[int, (0, 2**31)]
    baseline: bool
    final_model: bool
    data: DataSettings
    simulated: SimulatedSettings
    protocol: ProtocolSettings
    train: TrainSettings
    alarms: AlarmSettings
    front_end: dict[str, Any]
    model: dict[str, Any]


def settings_of(config: ConfigDict) -> Settings:
    """Keys that a user's own config adds are passed over."""
    return _checked(Settings, config.to_dict(), "config")


def _checked(kind: Any, value: Any, key: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind) and isinstance(value, Mapping):
        fields = dataclasses.fields(kind)
        return typing.cast(type, kind)(
            *(_checked(f.type, value.get(f.name), f"{key}.{f.name}") for f in fields)
        )
    if origin in (typing.Union, types.UnionType):
        return None if value is None else _checked(arguments[0], value, key)
    if origin is Literal and value not in arguments:
        raise InputError(f"{key} is {value!r}. Use {', '.join(arguments)}.")
    if kind == Duration:
        return parse_duration(value, key.removeprefix("config."))
    if origin is Annotated:
        least, most = arguments[1]
        if value is None or not least <= value <= most:
            limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"{key} is {value}. It must be {limits}.")
    return value
