"""What a run folder says about each trained model, and where it keeps it."""

import dataclasses
import json
import urllib.parse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from espjax.core.input_profile import InputProfile, read_profile
from espjax.core.layout import FeatureLayout, Layout
from espjax.core.timing import Timing
from espjax.core.user_code import own_file
from espjax.errors import InputError
from espjax.evaluation.alarms import AlarmRule
from espjax.evaluation.calibration import Calibration
from espjax.files import atomic

FORMAT_VERSION = 1

CARD_FILE = "model.json"
WEIGHTS_FOLDER = "weights"
FRONT_END_FOLDER = "front_end"
OWN_FILES = {"model": "model.py", "front_end": "front_end.py", "estimator": "estimator.py"}


class Recipe(NamedTuple):
    """What it takes to open a model's stored arrays.

    Attributes:
        front_end: As in the config, and so are `model` and `estimator`.
        batch: How many windows are scored at once.
        estimator: None in a card of an earlier release, where the model tells.
    """

    layout: Layout
    front_end: dict[str, Any]
    model: dict[str, Any]
    dtype: str
    batch: int
    estimator: dict[str, Any] | None = None

    def as_json(self) -> dict[str, Any]:
        return self._asdict() | {"layout": dataclasses.asdict(self.layout)}

    @classmethod
    def of_json(cls, fields: dict[str, Any], file: Path) -> "Recipe":
        try:
            layout: dict[str, Any] = {
                k: tuple(v) if isinstance(v, list) else v for k, v in dict(fields["layout"]).items()
            }
            own = {name: fields[name] for name in cls._fields if name in fields}
            own["layout"] = (FeatureLayout if "features" in layout else Layout)(**layout)
            return cls(**own)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{file}: the file is damaged ({error}).") from error

    def keep_copies(self, folder: Path, front_end: Any, unless: Any = None) -> None:
        """Copies the user's code and the front end's files, `unless` these settings have them."""
        for section, name in OWN_FILES.items():
            file = own_file(getattr(self, section) or {})
            if file and not (unless and file == own_file(getattr(unless, section))):
                with atomic.replacing(folder / name) as scratch:
                    scratch.write_bytes(file.read_bytes())
        if not (unless and self.front_end == unless.front_end):
            front_end.save(folder / FRONT_END_FOLDER)

    def with_copies_in(self, homes: Sequence[Path]) -> "Recipe":
        """Points at the first of `homes` that has a copy of each thing from outside."""
        specs = {section: dict(getattr(self, section) or {}) for section in OWN_FILES}
        for section, spec in specs.items():
            if homes and own_file(spec):
                copies = [home / OWN_FILES[section] for home in homes]
                copy = next(filter(Path.exists, copies), copies[-1])
                spec["name"] = f"{copy}:{spec['name'].rpartition(':')[2]}"
        for home in reversed(homes) if self.front_end.get("name") == "text" else ():
            if (home / FRONT_END_FOLDER).is_dir():
                specs["front_end"]["tokenizer"] = str(home / FRONT_END_FOLDER)
        return self._replace(**specs)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class ModelCard:
    """Everything but the weights. It is written last, so it marks a model as finished.

    Attributes:
        subject: Whose model it is; None for a pooled one.
        holds_out: What it was not trained on, in words.
        layout: With the next four and `estimator`, as in `Recipe`.
        data_rate: The run's `data.rate`, for clips that do not state theirs.
        clips: Whether it was trained on clips, which have no timeline.
        training: "history", "kept_epoch", "seconds", "waiting_seconds", "parameters", and
            whatever else its estimator says, such as what a search has "chosen".
        budget: The `alarms.budget` for which the threshold was set.
        profile: What the training windows were like. None in a card of release 0.1, and
            after training on a handful of windows.
        weaknesses: Sentences on what else weakens the model; None in a card of release 0.1.
    """

    subject: str | None
    holds_out: str
    layout: Layout
    front_end: dict[str, Any]
    model: dict[str, Any]
    dtype: str
    batch: int
    data_rate: float | None
    timing: Timing
    decision: Calibration
    rule: AlarmRule
    clips: bool
    simulated: bool
    leaky: bool
    training: dict[str, Any]
    profile: InputProfile | None = None
    weaknesses: list[str] | None = None
    estimator: dict[str, Any] | None = None
    budget: float | None = None

    def cautions(self) -> list[str]:
        """Returns what must be said wherever this model's output appears."""
        texts = (
            (self.simulated, "This model was trained on SIMULATED data: it knows no real EEG."),
            (self.leaky, "This model's threshold and calibration come from a LEAKY split."),
        )
        return [text for applies, text in texts if applies] + (self.weaknesses or [])

    @property
    def recipe(self) -> Recipe:
        return Recipe(*(getattr(self, name) for name in Recipe._fields))

    def write(self, folder: Path) -> None:
        write_versioned(folder / CARD_FILE, dataclasses.asdict(self))

    @classmethod
    def read(cls, folder: Path) -> "ModelCard":
        fields = read_versioned(folder / CARD_FILE)
        layout = Recipe.of_json(fields, folder / CARD_FILE).layout
        try:
            fields |= {
                "layout": layout,
                "timing": Timing(**fields["timing"]),
                "decision": Calibration(**fields["decision"]),
                "rule": AlarmRule(**fields["rule"]),
            }
            if fields.get("profile") is not None:
                fields["profile"] = read_profile(fields["profile"], fields["layout"])
            return cls(**fields)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{folder / CARD_FILE}: the file is damaged ({error}).") from error


def fold_folder(run: Path, fold: int) -> Path:
    return run / "folds" / str(fold)


def final_folder(run: Path, subject: str | None) -> Path:
    name = "pooled" if subject is None else f"subject-{urllib.parse.quote(subject, safe='')}"
    return run / "final" / name


def find_model(run: Path, subject: str | None = None, fold: int | None = None) -> Path:
    """Returns the folder of a fold's model, or of the final one."""
    if not (run / "config.json").is_file():
        raise InputError(f"{run}: not a run folder. Give the --workdir of `espjax train`.")
    read_versioned(run / "config.json")
    pattern = "final/*" if fold is None else f"folds/{int(fold)}"
    found = {ModelCard.read(p.parent).subject: p.parent for p in run.glob(f"{pattern}/{CARD_FILE}")}
    if not found:
        missing = "final model" if fold is None else f"fold {fold}"
        raise InputError(
            f"{run}: the run has no {missing}. If it was stopped, run the same command again."
        )
    if None in found or (subject is None and len(found) == 1):
        return next(iter(found.values()))
    if subject not in found:
        raise InputError(
            f"{run}: this run has a model for each subject. "
            f"Choose one with --subject: {', '.join(sorted(map(str, found)))}."
        )
    return found[subject]


def write_versioned(path: Path, content: dict[str, Any]) -> None:
    atomic.write_json(path, {"format_version": FORMAT_VERSION, **content})


def read_versioned(path: Path) -> dict[str, Any]:
    """Returns a JSON file of a run folder, without its `format_version`."""
    try:
        content = dict(json.loads(path.read_text(encoding="utf-8")))
        version = int(content.pop("format_version"))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged, or is not espjax's.") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: written by a newer espjax, in format {version}; this one reads up to "
            f"format {FORMAT_VERSION}. Upgrade espjax."
        )
    return content
