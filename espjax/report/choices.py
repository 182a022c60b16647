"""What a search, or a choice of channels, chose in each fold."""

from collections.abc import Iterator, Mapping
from typing import Any


def choice_table(metrics: Mapping[str, Any]) -> list[list[str]]:
    """Returns a header and a row for each model, or nothing where nothing was chosen."""
    entries = list(_entries(metrics))
    rows = [["Model", "Chosen", "Its inner AUC", "The config's own", "Inner splits"]]
    for name, entry in entries:
        tried, chosen = entry.get("tried", ()), entry["chosen"]
        own = [each for each in tried if each["values"].items() <= chosen.items()]
        aucs = ["" if each["auc"] is None else f"{each['auc']:.3f}" for each in (*own, *tried[:1])]
        figures = [*aucs, str(entry["inner_splits"])] if tried else ["", "", ""]
        rows.append([name[0].upper() + name[1:], _in_words(chosen), *figures])
    if not any("tried" in entry for _, entry in entries):
        rows = [row[:2] for row in rows]
    return rows if entries else []


def choice_sentences(metrics: Mapping[str, Any]) -> Iterator[str]:
    models: dict[str, list[str]] = {}
    for name, entry in _entries(metrics):
        models.setdefault(_in_words(entry["chosen"]), []).append(name)
    if models:
        chosen = (f"{values} in {', '.join(names)}" for values, names in models.items())
        yield f"The choices were {'; '.join(chosen)}."


def value_in_words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "/".join(map(value_in_words, value))
    return "unset" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _entries(metrics: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    for entry in metrics.get("search", ()):
        yield f"fold {entry['fold']}", entry
    for entry in metrics.get("final_search", ()):
        yield "the final model" + (f" of {entry['subject']}" if entry["subject"] else ""), entry


def _in_words(values: Mapping[str, Any]) -> str:
    return " and ".join(f"{key} {value_in_words(value)}" for key, value in values.items())
