"""A run folder's name and its config: one folder holds one config's run."""

import hashlib
import json
import logging
import pkgutil
import re
from pathlib import Path
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

import espjax
from espjax.config import base_config, revisions
from espjax.config.loading import flatten
from espjax.config.settings import REVISION
from espjax.config.table import BY_NAME
from espjax.core.user_code import own_file
from espjax.errors import InputError
from espjax.features import FRONT_ENDS
from espjax.features.front_end import FrontEnd
from espjax.files import atomic, buckets, ledger
from espjax.run_folder.model_card import (
    FRONT_END_FOLDER,
    OWN_FILES,
    read_versioned,
    write_versioned,
)

CONFIG_FILE, RANKING_FILE, SUBMISSION_FILE = "config.json", "ranking.json", "submission.csv"
UNREAD_FILE = "unread.json"

# These say where and how the work is done. The data itself is compared by its contents.
_FREE_TO_CHANGE = (
    "name",
    "baseline",
    "final_model",
    "data.path",
    "data.cache",
    "data.columns",
    "data.encoding",
    "data.timezone",
    "data.store",
    "data.beam_runner",
    "train.micro_batch",
    "train.cpu_micro_batch",
    "train.save_every",
)
# These judge the models' scores, and fit nothing.
_JUDGING = ("alarms.", "protocol.clip_score")
_OF_A_NETWORK = ("model.", "front_end.")
# A run writes these, or would read them as its own.
_OUR_NAMES = (
    *("metrics.json", "predictions.csv", "seizures.csv", "report.html", "folds", "final"),
    *(FRONT_END_FOLDER, UNREAD_FILE),
)
_SOMETIMES_WRITTEN = ("baseline", RANKING_FILE, SUBMISSION_FILE)
_FLAG = "--workdir"


def default_workdir(config: ConfigDict) -> Path:
    """Returns a folder that is the same for the same command, so that it resumes.

    Commands that differ only in how they judge share a folder, and with it the models.
    """
    for revision in range(1, REVISION):
        for judging in (True, False):
            earlier = _named(config, revision, judging=judging)
            if _revision_of(earlier) == revision:
                return earlier
    own = _named(config, REVISION, judging=True)
    return own if own.exists() else _named(config, REVISION, judging=False)


def config_for(workdir: Path, config: ConfigDict) -> ConfigDict:
    """Returns `config`, or a copy with the earlier defaults of the run that it goes on with.

    A run that starts from the weights of an earlier one takes only that one's network.
    """
    runs = [(workdir, ("", ""))]
    if config.train.init_from:
        runs.insert(0, (buckets.fetch_models(config.train.init_from, "all"), _OF_A_NETWORK))
    if not (runs := [(run, keys) for run, keys in runs if _revision_of(run) < REVISION]):
        return config
    if _revision_of(workdir) < config.revision:
        logging.getLogger(__name__).warning(
            "Note: %s was begun by an earlier espjax and keeps its settings from then. "
            "A new --workdir gives today's.",
            workdir,
        )
    values = flatten(config.to_dict())
    for run, sections in runs:
        saved = _settings(flatten(read_config(run).to_dict()))
        for key, value in revisions.released_settings(config, _revision_of(run)).items():
            if not key.startswith(sections):
                continue
            if value is revisions.ABSENT:
                if key not in saved:
                    values.pop(key, None)
            elif key in saved and saved[key] == json.loads(json.dumps(value)):
                values[key] = value
    return ConfigDict(traverse_util.unflatten_dict(values, sep=".")).lock()


def require_storable(config: ConfigDict) -> None:
    for key, value in flatten(config.to_dict()).items():
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"config.{key} cannot be stored in {CONFIG_FILE}: it is {value!r:.80}. "
                "Use Python's own finite numbers, text, and tuples of them."
            ) from error


def check_workdir(workdir: Path, config: ConfigDict, *, contest: bool = False) -> None:
    """Refuses a folder that holds another config's run, or anything that this one would replace."""
    if workdir.exists() and not workdir.is_dir():
        raise InputError(f"{workdir}: this is a file. Give --workdir a folder.")
    is_run = (workdir / CONFIG_FILE).exists()
    if is_run:
        _require_same_settings(workdir, config)
    names = [*_names_written(workdir, config), *[SUBMISSION_FILE] * contest]
    ledger.refuse_foreign(workdir, names, _FLAG, inherited=is_run)


def _names_written(workdir: Path, config: ConfigDict) -> list[str]:
    return [*_OUR_NAMES, *["baseline"] * bool(config.baseline), *_copies(workdir, config)]


def _class_defaults(config: ConfigDict) -> dict[str, Any]:
    """A key that a config gains changes nothing while it has the default of its class."""
    defaults: dict[str, Any] = {}
    for section in ("model", "front_end"):
        if (name := config[section].get("name")) in (known := BY_NAME[section]):
            place = f"espjax.models.{name}:Model" if section == "model" else FRONT_ENDS[name]
            kind, fields = pkgutil.resolve_name(place), known[name].keys() & set(config[section])
            defaults |= {f"{section}.{field}": getattr(kind, field) for field in fields}
    return _settings(defaults)


def _copies(workdir: Path, config: ConfigDict) -> dict[str, Path]:
    """Returns the user's files of code by the name of their copy, unless they lie there."""
    files = {name: own_file(config.get(section, {})) for section, name in OWN_FILES.items()}
    return {
        name: file
        for name, file in files.items()
        if file and file.resolve() != workdir.resolve() / name
    }


def _require_same_settings(workdir: Path, config: ConfigDict) -> None:
    saved, wanted = (_settings(flatten(one.to_dict())) for one in (read_config(workdir), config))
    saved = _class_defaults(config) | saved
    keys = [key for key in saved | wanted if not key.startswith(_JUDGING)]
    if differing := [key for key in keys if saved.get(key) != wanted.get(key)]:
        key = next(
            (key for key in ("estimator.name", "model.name") if key in differing), differing[0]
        )
        raise InputError(
            f"{workdir}: holds a run with another config: its {key} is {saved.get(key)!r}, not "
            f"{wanted.get(key)!r}. Nothing was changed. Choose another --workdir."
        )


def judges_otherwise(workdir: Path, config: ConfigDict) -> bool:
    """Whether the folder holds a run with other alarm settings, or another score for clips."""
    if not (workdir / CONFIG_FILE).exists():
        return False
    saved, wanted = (_settings(flatten(one.to_dict())) for one in (read_config(workdir), config))
    return any(saved.get(key) != wanted[key] for key in wanted if key.startswith(_JUDGING))


def write_config(workdir: Path, config: ConfigDict, front_end: FrontEnd) -> None:
    """The run also keeps its own copy of whatever its models need from elsewhere."""
    names, is_run = _names_written(workdir, config), (workdir / CONFIG_FILE).exists()
    if is_run and not (workdir / ledger.LEDGER_FILE).exists():
        names += [name for name in _SOMETIMES_WRITTEN if (workdir / name).exists()]
    ledger.reserve(workdir, names, _FLAG, inherited=is_run)
    copies = _copies(workdir, config)
    for section, name in OWN_FILES.items():
        if name in copies:
            with atomic.replacing(workdir / name) as scratch:
                scratch.write_bytes(copies[name].read_bytes())
        elif own_file(config.get(section, {})):
            logging.getLogger(__name__).warning(
                "Note: %s is also the run's own copy, so editing it changes what the run predicts.",
                workdir / name,
            )
    front_end.save(workdir / FRONT_END_FOLDER)
    settings = config.to_dict()
    if config.data.path:
        settings["data"]["path"] = str(atomic.from_home(config.data.path).resolve())
    write_versioned(workdir / CONFIG_FILE, {"espjax": espjax.__version__, "config": settings})


def write_unread(workdir: Path, unread: list[str]) -> None:
    if unread:
        atomic.write_json(workdir / UNREAD_FILE, unread)
    else:
        (workdir / UNREAD_FILE).unlink(missing_ok=True)


def reserve(run: Path, name: str) -> None:
    """Call it before adding a file to a run."""
    if (run / ledger.LEDGER_FILE).exists():
        ledger.reserve(run, [name], _FLAG)


def has_written(run: Path, name: str) -> bool:
    """Whether the run holds a file of this name, and it is not a user's."""
    unlisted = not (run / ledger.LEDGER_FILE).exists()
    return (run / name).exists() and (unlisted or ledger.is_listed(run, name))


def read_config(run: Path) -> ConfigDict:
    """Returns a run's config. A setting that it predates has the value that was then implied."""
    saved = read_versioned(run / CONFIG_FILE).get("config")
    if not isinstance(saved, dict):
        raise InputError(f"{run / CONFIG_FILE}: the file is damaged, or is not espjax's.")
    defaults = base_config()
    if "revision" not in saved:
        defaults.update_from_flattened_dict(revisions.IMPLIED)
    settings = defaults.to_dict()
    for key, value in saved.items():
        shared = isinstance(value, dict) and key not in ("front_end", "model")
        settings[key] = settings.get(key, {}) | value if shared else value
    return ConfigDict(settings)


def _revision_of(run: Path) -> int:
    return read_config(run).revision if (run / CONFIG_FILE).exists() else REVISION


def _named(config: ConfigDict, revision: int, *, judging: bool) -> Path:
    """Without `judging`, the name is that of the command that leaves those settings alone."""
    settings = revisions.naming_settings(config, revision)
    if not judging:
        settings = {key: value for key, value in settings.items() if not key.startswith(_JUDGING)}
        settings |= revisions.first_defaults(config.name, _JUDGING)
    data = atomic.from_home(config.data.path).resolve() if config.data.path else Path("simulated")
    recipe = json.dumps([str(data), _settings(settings)], sort_keys=True)
    name = f"{config.name or config.model.get('name', 'run')}-{data.name}"
    name = re.sub(r"[^\w.-]+", "-", name)
    return Path("runs") / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:6]}"


def _settings(flat: dict[str, Any]) -> dict[str, Any]:
    """Returns what decides a run's results, as JSON gives it back."""
    flat = json.loads(json.dumps(flat))
    return {key: value for key, value in flat.items() if key not in _FREE_TO_CHANGE}
