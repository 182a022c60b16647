"""Finds an experiment's config file and applies the user's changes to it."""

import ast
import difflib
import inspect
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict, FieldReference

from espjax.config.table import ESTIMATORS
from espjax.core.user_code import own_file
from espjax.errors import InputError, in_one_line
from espjax.files.atomic import from_home

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def get_config(name: str | Path, changes: Mapping[str, Any] | None = None) -> ConfigDict:
    """Returns an experiment's config, locked against new keys.

    Args:
        name: A packaged config such as `mvit`, or a file; `:paper` after it picks a variant.
        changes: New values by dotted key, such as `{"train.epochs": 3}`.
    """
    file, variant = _split_variant(str(name))
    path = _find(file)
    try:
        config = _run_file(path, variant)
    except (InputError, OSError):
        raise
    except Exception as error:  # A config is a user's program.
        raise InputError(f"{path}: {in_one_line(error, path)}. Correct the file.") from error
    config.name = f"{path.stem}:{variant}" if variant else path.stem
    return apply_changes(config.lock(), changes or {})


def _run_file(path: Path, variant: str) -> ConfigDict:
    make = runpy.run_path(str(path)).get("get_config")
    if not callable(make):
        raise InputError(f"{path}: a config file must define get_config(). See configs/mvit.py.")
    if variant and not inspect.signature(make).parameters:
        raise InputError(f"{path}: this config has no variants. Leave out ':{variant}'.")
    config = make(variant) if variant else make()
    if not isinstance(config, ConfigDict):
        raise InputError(
            f"{path}: get_config() returns {type(config).__name__}. It must return the "
            "ConfigDict from espjax.config.base_config() or espjax.get_config()."
        )
    return config


def apply_changes(config: ConfigDict, changes: Mapping[str, Any]) -> ConfigDict:
    """Changes `config` in place and returns it. Text is read as each key's own type."""
    _prepare_estimator(config, changes)
    keys = flatten(config.to_dict())
    for key, value in changes.items():
        if key not in keys:
            raise InputError(f"config.{key}: there is no such setting. {_suggestion(key, keys)}")
        *parents, last = key.split(".")
        if parents == ["estimator"] and last != "name" and own_file(config.estimator):
            with config.ignore_type():  # No rule says what a user's own parameter may hold.
                config.estimator[last] = _literal(value)
            continue
        section = config
        for parent in parents:
            section = section[parent]
        kind = section.get_type(last)
        if isinstance(value, str):
            optional = isinstance(
                section.to_dict(preserve_field_references=True)[last], FieldReference
            )
            value = _parse(key, value, kind, optional)
        try:
            section[last] = value
        except (TypeError, ValueError, OverflowError) as error:
            expected = _EXPECTED.get(kind, f"a {kind.__name__}")
            raise InputError(f"config.{key} is {value!r:.80}. Give {expected}.") from error
    _note_overrides(config, changes)
    # Beside the settings, so that it is not stored. A ConfigDict refuses new attributes.
    vars(config)["_changed"] = changed_keys(config) | set(changes)
    return config


def _prepare_estimator(config: ConfigDict, changes: Mapping[str, Any]) -> None:
    """Another estimator takes none of the last one's keys, and may be given any of its own."""
    if "estimator" not in config:
        return
    name = changes.get("estimator.name", config.estimator.get("name"))
    with config.unlocked():
        if name != config.estimator.get("name") and isinstance(name, str):
            for key in set(config.estimator) - {"name"}:
                del config.estimator[key]
            config.estimator.name = name
        for key, value in changes.items():
            section, _, last = key.partition(".")
            is_its = own_file({"name": name}) or last in ESTIMATORS.get(str(name), ())
            if (
                section == "estimator"
                and is_its
                and "." not in last
                and last not in config.estimator
            ):
                config.estimator[last] = value if last == "members" else _literal(value)


def _note_overrides(config: ConfigDict, changes: Mapping[str, Any]) -> None:
    """An ensemble's members take a `train` setting that was given, even with its default value."""
    from espjax.config import base_config

    if config.get("estimator", {}).get("name") == "ensemble":
        usual, now = (flatten(own.to_dict()) for own in (base_config(), config))
        given = {
            k for k in changes if k.startswith("train.") and now[k] == usual.get(k) is not None
        }
        if keys := sorted({*given, *(now.get("estimator.overrides") or "").split(",")} - {""}):
            with config.unlocked():
                config.estimator.overrides = ",".join(keys)


def changed_keys(config: ConfigDict) -> set[str]:
    """Returns the keys that flags or `changes` named, even if they gave the default."""
    return vars(config).get("_changed", set())


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Returns nested settings by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        nested = isinstance(value, Mapping)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def packaged_configs() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds the configs inside the package, a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def _split_variant(name: str) -> tuple[str, str]:
    file, colon, variant = name.rpartition(":")
    return (file, variant) if colon and not variant.endswith(".py") else (name, "")


def _find(file: str) -> Path:
    path, packaged = from_home(file), packaged_configs()
    if path.suffix == ".py" and path.is_file():
        return path
    name = path.name.removesuffix(".py")
    if name in packaged and path.parent.as_posix() in (".", "configs"):
        return packaged[name]
    raise InputError(f"{file}: no such config. Give a .py file, or one of: {', '.join(packaged)}.")


def _parse(key: str, text: str, kind: type, optional: bool) -> Any:
    if optional and text.strip().lower() in ("", "none"):
        return None
    if kind is str:
        return text
    try:
        if kind is bool:
            return _BOOLEANS[text.strip().lower()]
        if kind in (int, float):
            return kind(text)
        value = ast.literal_eval(text)
        return kind(value) if kind in (tuple, list) else value
    except (KeyError, ValueError, SyntaxError, TypeError, MemoryError, RecursionError) as error:
        expected = _EXPECTED.get(kind, "values in brackets, such as (10,10)")
        raise InputError(f"config.{key}: cannot read {text!r}. Give {expected}.") from error


def _literal(value: Any) -> Any:
    try:
        return ast.literal_eval(value) if isinstance(value, str) else value
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        return value


def _suggestion(key: str, keys: Mapping[str, Any]) -> str:
    same_ending = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
    inside = [known for known in keys if known.startswith(f"{key}.")]
    if close := same_ending or inside or difflib.get_close_matches(key, keys, n=1):
        return f"Did you mean {' or '.join(f'--config.{known}' for known in close[:3])}?"
    return "docs/reference/configuration.md lists the settings."
