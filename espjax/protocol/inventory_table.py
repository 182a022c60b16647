"""A dataset's inventory as text for the terminal."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

_COUNTS = {"recordings": "recordings", "seizures": "seizures", "usable": "usable_seizures"}
_MOST_LISTED = 12


def format_inventory(inventory: Mapping[str, Any]) -> str:
    subjects, timing = inventory["subjects"], inventory["timing"]
    lines = [f"Format: {inventory['format']}" + " (not real EEG)" * inventory["simulated"]]
    if timing:
        durations = (f"{name.replace('_', ' ')} {text}" for name, text in timing.items())
        lines.append(f"Task: {', '.join(durations)}")
    lines += [f"Windows: {windows}" for windows in inventory["windows"]]

    rows = [_row(subject["id"], [subject], bool(timing)) for subject in subjects]
    if len(subjects) > 1:
        rows.append(_row(f"all {len(subjects)}", subjects, bool(timing)))
    table = [list(rows[0]), *(list(row.values()) for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines.append("")
    for name, *cells in table:
        lines.append("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]))
    lines += _skipped(inventory["skipped"])
    # A file's name must not be able to send codes to the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _row(name: str, subjects: Sequence[Mapping[str, Any]], has_timeline: bool) -> dict[str, str]:
    def total(key: str) -> float:
        return sum(subject[key] for subject in subjects)

    def extent(key: str) -> str:
        values = np.hstack([subject[key] for subject in subjects])
        return "-".join(f"{value:g}" for value in sorted({values.min(), values.max()}))

    counts = _COUNTS if has_timeline else {"clips": "recordings"}
    times = ("recorded", "preictal", "interictal")
    cells = {
        "subject": name,
        **{title: f"{total(key):,}" for title, key in counts.items()},
        **{title: _time(total(f"{title}_seconds")) for title in times},
    }
    if "shape" not in subjects[0]:
        return cells | {"channels": extent("channels"), "Hz": extent("rates")}
    shapes = {"x".join(map(str, subject["shape"])) for subject in subjects}
    return cells | {
        "rows": f"{total('rows'):,}",
        "s/row": extent("row_seconds"),
        "shape": shapes.pop() if len(shapes) == 1 else "various",
        "missing": f"{total('missing_values'):,}",
    }


def _time(seconds: float) -> str:
    if seconds >= 3600:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds / 60:.0f} min" if seconds >= 600 else f"{seconds:.0f} s"


def _skipped(skipped: Sequence[Mapping[str, str]]) -> Iterator[str]:
    by_kind = collections.defaultdict(list)
    for item in skipped:
        by_kind["Seizures not used" if ", seizure at " in item["path"] else "Left out"].append(item)
    for title, items in sorted(by_kind.items()):
        yield from ("", f"{title}: {len(items)}")
        yield from (f"  {item['path']}: {item['reason']}" for item in items[:_MOST_LISTED])
        if len(items) > _MOST_LISTED:
            yield f"  and {len(items) - _MOST_LISTED} more; --json lists them all"
