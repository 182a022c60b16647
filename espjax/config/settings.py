"""The settings that all experiments share: each one's type, default, rule and meaning.

The default config, the checks and the manual's reference all come from these declarations.
Durations are in seconds once they are read.
"""

import dataclasses
import typing
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from espjax.config import composition
from espjax.config.rules import (
    AMOUNT,
    COUNT,
    DURATION,
    FLAG,
    HERTZ,
    PATH,
    SHARE,
    SIZE,
    TEXT,
    Choice,
    Duration,
    Number,
    Rule,
    Setting,
    Several,
    Whole,
)
from espjax.config.table import BY_NAME
from espjax.errors import InputError, within

REVISION = 3


def _setting(default: Any, rule: Rule, meaning: str, unset: str | None = None) -> Any:
    """`default` is written as in a config."""
    declared = Setting(rule, meaning, unset, default)
    return dataclasses.field(default=declared.checked("", default), metadata={"is": declared})


@dataclasses.dataclass(frozen=True)
class DataSettings:
    path: str | None = _setting(None, PATH, "The same as `--data`", "simulated")
    cache: str | None = _setting(
        None,
        PATH,
        "The same as `--data_dir`: where datasets are built, or a [bucket](../how-to/cluster.md)",
        "TFDS's folder",
    )
    rate: float | None = _setting(None, Number(1, 10**6), "Hz, for files that do not state it", "")
    resample_to: float | None = _setting(
        None,
        HERTZ,
        "The model's rate; short clips and much slower data keep their own, with a notice",
        "the data's own",
    )
    window: float = _setting(
        "10s", Duration(positive=True), "What a model reads at once; shortened to fit shorter clips"
    )
    channels: str | None = _setting(
        None,
        TEXT,
        "`bipolar18`, `chbmit23` or `tcp20` is used where the data allows; a list such as "
        "`FP1-F7,F7-T7` is strict, and files that lack one are skipped by name; features take "
        "numbers from 0",
        "the data's own",
    )
    best_channels: int | None = _setting(
        None,
        SIZE,
        "Each model [keeps this many channels](../how-to/methods.md#a-few-channels), those that "
        "its training side favours",
        "all",
    )
    subjects: str | None = _setting(None, TEXT, "A list of the only subjects to use", "all")
    without: str | None = _setting(None, TEXT, "A list of subjects to leave out", "")
    seizure_labels: str | None = _setting(
        None,
        TEXT,
        "A list of [the lab's own labels](../how-to/own-data.md#your-own-labels) for seizures",
        "",
    )
    other_labels: str | None = _setting(None, TEXT, "A list of labels that are no seizure", "")
    doubtful_marks: str = _setting(
        "show",
        Choice("show", "avoid"),
        "`avoid` labels no EEG interictal near a mark that may mean a seizure",
    )
    timezone: str | None = _setting(
        None, TEXT, "The zone of the recorder's and the tables' clocks, such as `Europe/Berlin`", ""
    )
    columns: str | None = _setting(
        None, TEXT, "Which column of a table is which, as a list of `HEADER=MEANING`", ""
    )
    encoding: str | None = _setting(
        None,
        TEXT,
        "The encoding of annotations and tables that are not in Unicode, such as `gbk`",
        "",
    )
    store: str = _setting(
        "features",
        Choice("features", "raw"),
        "`raw` stores microvolts and runs the front end inside the step",
    )
    beam_runner: str | None = _setting(
        None, TEXT, "Build on this [Apache Beam runner](tfds.md)", ""
    )


@dataclasses.dataclass(frozen=True)
class SimulatedSettings:
    subjects: int = _setting(5, Whole(1, 10**4), "How many people")
    seizures: int = _setting(4, Whole(1, 10**4), "How many for each person")
    preictal_change: float = _setting(1.0, Number(0, 100), "Its strength; 0 switches it off")
    channel: str | None = _setting(None, TEXT, "The only channel that shows it", "all")
    band: tuple[float, ...] = _setting((14.0, 24.0), Several(AMOUNT, 2, 2), "Its band, in Hz")
    confounds: str = _setting(
        "drift,gain,sleep,postictal,clusters",
        TEXT,
        "What varies without predicting anything: any of the five in the default",
        "none",
    )


@dataclasses.dataclass(frozen=True)
class ProtocolSettings:
    horizon: float | None = _setting(
        None, DURATION, "From the end of the preictal span to onset", "`5min`"
    )
    preictal: float | None = _setting(
        None, Duration(positive=True), "Length of the preictal span", "`30min`"
    )
    interictal_margin: float | None = _setting(
        None, DURATION, "Least distance of interictal EEG from any seizure", "`4h`"
    )
    lead_gap: float | None = _setting(
        None,
        DURATION,
        "Least time since the last seizure for one to be predicted",
        "horizon + preictal",
    )
    split: str = _setting(
        "auto",
        Choice("auto", "subject", "seizure", "group", "chronological", "official", "random"),
        "What a fold holds out",
    )
    folds: int | None = _setting(
        None,
        Whole(2, 10**9),
        "Deal the people, seizures, groups or windows into this many folds",
        "by split",
    )
    scope: str = _setting(
        "pooled",
        Choice("pooled", "per_subject"),
        "`per_subject` gives each person their own channels, folds and models",
    )
    benchmark: int | None = _setting(
        None,
        Whole(1, 12),
        "That [benchmark](mlspred-bench.md), with its own timing, windows and split",
        "",
    )
    repeat_interictal: bool = _setting(
        True, FLAG, "False gives a benchmark without its repeated interictal blocks"
    )
    drop_duplicates: bool = _setting(
        False, FLAG, "Leave copies of test windows out of training, instead of stopping"
    )
    clip_score: str = _setting(
        "mean",
        Choice("mean", "max", "std"),
        "A clip's score from its windows' probabilities; `std` is their standard deviation",
    )
    shuffle_labels: bool = _setting(False, FLAG, "The audit's control")


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    seed: int | None = _setting(
        None, Whole(0, 2**31), "Decides weights, batches and dropout, and not the folds", "`seed`"
    )
    solver: str = _setting(
        "gradient",
        Choice("gradient", "convex"),
        "`convex` fits a [logistic regression](baselines.md) to convergence, and needs none of "
        "the settings for epochs, batches or the optimiser",
    )
    l1_share: float = _setting(
        0.0,
        SHARE,
        "For `convex`: the lasso's share of the penalty, so above 0 it is an elastic net",
    )
    epochs: int = _setting(10, COUNT, "How many at most")
    batch_size: int = _setting(32, SIZE, "Windows in a step, over all devices together")
    micro_batch: int | None = _setting(
        None,
        SIZE,
        "Examples that one device works on at once, which saves memory and changes no result; "
        "models with batch statistics ignore it, and a CPU then stays "
        "[one device](performance.md#cores)",
        "",
    )
    cpu_micro_batch: int | None = _setting(
        None, SIZE, "A further such limit, which only a CPU obeys", ""
    )
    balance: str = _setting(
        "resample",
        Choice("resample", "overlap", "none"),
        "`resample` draws half of each batch from each class, and an epoch is twice the rarer "
        "class; `overlap` first adds overlapping preictal windows, for training only; `none` "
        "takes the windows as they are",
    )
    fit_to_data: bool = _setting(
        True,
        FLAG,
        "An epoch has at least 30 steps, and early stopping looks at about 2,048 validation "
        "windows at most; every `:paper` variant turns this off",
    )
    optimizer: str = _setting(
        "adamw", Choice("adamw", "adam", "adagrad"), "What updates the weights"
    )
    learning_rate: float = _setting(0.001, AMOUNT, "At its peak")
    schedule: str = _setting(
        "cosine",
        Choice("cosine", "linear", "constant", "plateau"),
        "`plateau` takes a tenth after 7 epochs without a better loss, down to 1e-5",
    )
    warmup: float = _setting(0.1, SHARE, "The share of the steps over which the rate rises")
    weight_decay: float = _setting(0.01, AMOUNT, "AdamW only; not on biases and norms")
    clip_norm: float = _setting(1.0, AMOUNT, "The gradient's largest norm; 0 for no limit")
    select_by: str = _setting(
        "loss",
        Choice("loss", "accuracy", "auc", "last"),
        "Keep the epoch that is best by this on validation data, or the last",
    )
    refit: bool = _setting(
        False,
        FLAG,
        "Once validation data has given the epoch, the calibration and the threshold, "
        "[train again with it](models.md#training-again-on-the-validation-data)",
    )
    patience: int = _setting(
        3, Whole(0, 10**9), "Stop after this many epochs without a better one; 0 for never"
    )
    time_shift: float = _setting(
        1.0, SHARE, "Random circular shifts in time, over this share of the window"
    )
    drift: float = _setting(
        0.0,
        Number(0, 100),
        "Strength of the random offsets that "
        "[imitate drift](models.md#the-recipe-for-few-seizures) in training; 1 is that of the "
        "interictal training windows",
    )
    normalise: bool = _setting(
        True, FLAG, "Standardise by channel and frequency, from training windows"
    )
    dtype: str = _setting(
        "auto",
        Choice("auto", "float32", "bfloat16"),
        "`auto` is `bfloat16` [where it is quick](accelerators.md#precision), else `float32`",
    )
    init_from: str | None = _setting(
        None, PATH, "[Start from another run](runs.md#adapting-a-model-to-one-person)", ""
    )
    save_every: float = _setting(
        "1min", DURATION, "Time between checkpoints, and [more for large ones](runs.md#checkpoints)"
    )


@dataclasses.dataclass(frozen=True)
class AlarmSettings:
    rule: str = _setting(
        "firing_power", Choice("firing_power", "k_of_n"), "How windows become an alarm"
    )
    span: float | None = _setting(
        None, DURATION, "Firing power looks back this far", "the preictal span"
    )
    share: float = _setting(
        0.5, Number(0, 1, above=True), "The share of those windows that must be positive"
    )
    k: int = _setting(24, COUNT, "For `k_of_n`: how many windows must be positive")
    n: int = _setting(30, COUNT, "For `k_of_n`: among how many")
    refractory: float | None = _setting(
        None, DURATION, "No second alarm within this time", "horizon + preictal"
    )
    max_gap: float = _setting("1min", DURATION, "A longer gap resets the smoother")
    budget: float | None = _setting(
        None,
        AMOUNT,
        "Choose the threshold for this many false alarms per hour on validation data",
        "",
    )


class Part(NamedTuple):
    """The settings of an ensemble's member, or of a search's candidate with its `values`."""

    name: str
    settings: "Settings"
    values: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Settings:
    """`front_end`, `model` and `estimator` hold a `name` and that one's fields."""

    data: DataSettings
    simulated: SimulatedSettings
    protocol: ProtocolSettings
    train: TrainSettings
    alarms: AlarmSettings
    model: dict[str, Any]
    front_end: dict[str, Any]
    estimator: dict[str, Any]
    seed: int = _setting(0, Whole(0, 2**31), "Deals the folds and draws the simulated cohort")
    name: str | None = _setting(None, TEXT, "Shown in the report and in tables", "the config's")
    revision: int = _setting(
        REVISION,
        Whole(1, REVISION),
        "Which of espjax's defaults apply; a run that was begun under an earlier one "
        "[keeps them](runs.md)",
    )
    baseline: bool = _setting(True, FLAG, "Also train the band-power model on the same folds")
    final_model: bool = _setting(True, FLAG, "Also train the model that `predict` uses")
    search: str | None = _setting(None, TEXT, "The same as `--search`, with `;` between keys", "")
    members: tuple[Part, ...] = ()
    candidates: tuple[Part, ...] = ()

    def with_parts(self) -> Iterator["Settings"]:
        """Yields these settings, then those of every member and candidate within them."""
        yield self
        for part in (*self.members, *self.candidates):
            yield from part.settings.with_parts()


def shared_settings(kind: Any = Settings, prefix: str = "") -> dict[str, tuple[Setting, type]]:
    """Returns every declared setting by its key, with the type that a config holds it in."""
    found, types = {}, typing.get_type_hints(kind)
    for field in dataclasses.fields(kind):
        hint = types[field.name]
        if declared := field.metadata.get("is"):
            held = str if isinstance(declared.rule, Duration) else [*typing.get_args(hint), hint][0]
            found[prefix + field.name] = declared, held
        elif dataclasses.is_dataclass(hint):
            found |= shared_settings(hint, f"{field.name}.")
    return found


def settings_of(config: ConfigDict) -> Settings:
    """Checks a config before any work is done. Keys that a user's own adds are passed over."""
    # A config that an earlier release stored has no estimator.
    settings: Settings = _section(Settings, {"estimator": {}} | config.to_dict(), "")
    alarms = settings.alarms
    if alarms.rule == "k_of_n" and alarms.k > alarms.n:
        raise InputError(
            f"config.alarms: {alarms.k} of {alarms.n} windows can never be met. "
            "Give an alarms.k of at most alarms.n."
        )

    def parts(configs: list[composition.Variation]) -> tuple[Part, ...]:
        found = []
        for name, own, values in configs:
            with within(name):
                found.append(Part(name, settings_of(own), values))
        return tuple(found)

    members, candidates = composition.members(config), composition.candidates(config)
    return dataclasses.replace(settings, members=parts(members), candidates=parts(candidates))


def require_section(key: str, value: Any) -> None:
    if not isinstance(value, Mapping | ConfigDict):
        raise InputError(
            f"config.{key} holds no settings. Start from espjax.config.base_config(), "
            "and change the keys inside it."
        )


def _section(kind: Any, values: Mapping[str, Any], prefix: str) -> Any:
    fields, types = {}, typing.get_type_hints(kind)
    for field in dataclasses.fields(kind):
        name, key = field.name, prefix + field.name
        value: Any = values.get(name)
        if declared := field.metadata.get("is"):
            fields[name] = declared.checked(key, value)
        elif field.default is dataclasses.MISSING:
            require_section(key, value)
            fields[name] = (
                _named(key, value) if key in BY_NAME else _section(types[name], value, f"{key}.")
            )
    return kind(**fields)


def _named(section: str, spec: Mapping[str, Any]) -> dict[str, Any]:
    """A user's own class has no rules here: it is tried on a dummy batch instead."""
    name = spec.get("name", "")
    if not TEXT.allows(name) and (section, name) != ("estimator", None):
        raise InputError(
            f"config.{section}.name is {name!r}. Use {', '.join(BY_NAME[section])}, "
            "or your own as file.py:Class."
        )
    for field, setting in BY_NAME[section].get(name, {}).items():
        if field in spec:
            setting.checked(f"{section}.{field}", spec[field])
    return dict(spec)
