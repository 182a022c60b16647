"""The configs within a config: an ensemble's members, and the candidates of a search."""

import copy
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from espjax.config.loading import apply_changes, flatten, get_config
from espjax.errors import InputError, within

# What decides how a model is fitted, and nothing else.
_OF_A_METHOD = ("train.", "model.", "front_end.", "estimator.", "data.best_channels")
# A member also keeps these of its own. All else is the ensemble's.
_OF_A_MEMBER = (*_OF_A_METHOD, "data.window", "data.store", "name", "search")
_MOST_CANDIDATES = 256
_SEARCH = "--search (config.search)"


class Variation(NamedTuple):
    """`values` are those of the searched keys."""

    name: str
    config: ConfigDict
    values: dict[str, Any]


def members(config: ConfigDict) -> list[Variation]:
    """Returns the configs of `estimator.members`, on the ensemble's data and protocol."""
    values = flatten(config.to_dict())
    if values.get("estimator.name") != "ensemble":
        return []
    if len(entries := listed(values.get("estimator.members") or "")) < 2:
        raise InputError(
            "config.estimator.members: an ensemble takes at least two configs. Use "
            "--config=ensemble, with a list such as --config.estimator.members=band_power,trees."
        )
    shared = _for_members(values)
    found = []
    for entry in entries:
        with within(name := f"The member {entry}"):
            file, bracket, rest = entry.partition("(") if entry.endswith(")") else (entry, "", "")
            changes = dict(_pair(text) for text in listed(rest[:-1])) if bracket else {}
            if foreign := [key for key in changes if not key.startswith(_OF_A_MEMBER)]:
                raise InputError(
                    f"{foreign[0]} is the same for all members. Set --config.{foreign[0]} instead."
                )
            own = apply_changes(get_config(file.strip(), shared), changes)
            if own.get("estimator", {}).get("name") == "ensemble":
                raise InputError("it is an ensemble itself. List its members instead.")
            found.append(Variation(name, own, {"name": entry}))
    return found


def _for_members(values: dict[str, Any]) -> dict[str, Any]:
    """Returns an ensemble's settings that take the place of its members' own."""
    from espjax.config import base_config

    usual, named = flatten(base_config().to_dict()), listed(values.get("estimator.overrides") or "")
    return {
        key: value
        for key, value in values.items()
        if key in usual
        if not key.startswith(_OF_A_MEMBER)
        or (key.startswith(("train.", "data.store")) and (value != usual[key] or key in named))
    }


def candidates(config: ConfigDict) -> list[Variation]:
    """Returns a config for every combination in `search`; the first has the config's own values."""
    asked = [_pair(text, _SEARCH) for text in listed(config.get("search") or "", ";")]
    if not asked:
        return []
    keys = [key.removeprefix("config.") for key, _ in asked]
    for key in keys:
        _require_searchable(key, keys)
    lists = [listed(texts) for _, texts in asked]
    if "estimator.members" in keys:  # Each list of members stands in brackets.
        place = keys.index("estimator.members")
        lists[place] = [re.sub(r"^\((.*)\)$", r"\1", text) for text in lists[place]]
    combinations = list(itertools.product(*lists))
    if len(combinations) > _MOST_CANDIDATES:
        raise InputError(
            f"{_SEARCH}: these are {len(combinations)} combinations. "
            f"Give at most {_MOST_CANDIDATES}."
        )
    found: list[Variation] = []
    for changes in [{}, *(dict(zip(keys, texts, strict=True)) for texts in combinations)]:
        name = " ".join(["--search", *(f"{key}={text}" for key, text in changes.items())])
        with within(name):
            own = apply_changes(copy.deepcopy(config), changes | {"search": None})
        every = flatten(own.to_dict())
        if every.get("estimator.name") == "ensemble":  # Otherwise each member has its own value.
            given = _for_members(every)
            every = {k: v for k, v in every.items() if k in given or not k.startswith("train.")}
        values = {key: every.get(key) for key in keys}
        if all(values != earlier.values for earlier in found):
            found.append(Variation(name, own, values))
    if len(found) < 2:
        raise InputError(f"{_SEARCH}: it names only the config's own value. Add another.")
    return found


def with_search(config: ConfigDict, flags: Iterable[str]) -> ConfigDict:
    """Applies the `--search` flags, which take the place of the config's own search."""
    return apply_changes(config, {"search": text}) if (text := ";".join(flags)) else config


def listed(text: str, separator: str = ",") -> list[str]:
    """Splits a list at the separators that stand outside brackets."""
    entries, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == separator and depth == 0:
            entries.append("")
        else:
            entries[-1] += character
    return [entry.strip() for entry in entries if entry.strip()]


def _pair(text: str, flag: str = "A change") -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not (key.strip() and listed(value)):
        raise InputError(
            f"{flag}: cannot read {text!r}. Give a key, = and its value or values, "
            "such as train.learning_rate=0.001."
        )
    return key.strip(), value.strip()


def _require_searchable(key: str, keys: list[str]) -> None:
    if keys.count(key) > 1:
        cause = "it is named twice. Give all its values in one list"
    elif key == "train.seed":
        cause = "the best seed is only the luckiest. An ensemble can blend several seeds"
    elif key.startswith("alarms.") or key == "protocol.clip_score":
        cause = "it changes how scores are judged, and no model. Run again with another value"
    elif key.startswith(("data.", "protocol.", "simulated.")) or key in ("seed", "revision"):
        if key.startswith(_OF_A_METHOD):
            return
        cause = "it would change the test labels, the windows or the folds. Make separate runs"
    elif not key.startswith(_OF_A_METHOD):
        cause = "no model depends on it. Name a key of train, model, front_end or estimator"
    else:
        return
    raise InputError(f"{_SEARCH} cannot choose {key}: {cause}.")
