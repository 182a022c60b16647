"""Writes a benchmark's lines as CSV and as Markdown."""

import re
from collections.abc import Sequence
from pathlib import Path

from espjax import atomic
from espjax.evaluation.summary import MARKS
from espjax.experiment.benchmark_lines import (
    ALL,
    AS_PUBLISHED,
    COLUMNS,
    MEAN,
    MEASURED,
    Line,
    Run,
    config_lines,
)
from espjax.tables import write_table


def write_tables(workdir: Path, runs: Sequence[Run]) -> str:
    """Writes results.csv and results.md, and returns the Markdown."""
    configs = dict.fromkeys(run.config for run in runs)
    by_config = [config_lines([run for run in runs if run.config == name]) for name in configs]
    lines = [line for own in by_config for line in own]
    before, after = ("config", "task", "split", "source", "marks"), ("protocol", "folder")
    rows = (
        [getattr(line, key) for key in before]
        + [line.figures.get(name, "") for name in COLUMNS]
        + [getattr(line, key) for key in after]
        for line in lines
    )
    write_table(workdir / "results.csv", (*before, *COLUMNS, *after), rows)

    marks = {mark for line in lines for mark in line.marks.split(", ")}
    parts = ["# Benchmark"] + [f"**{t}**" for t in MARKS.values() if t.split()[0] in marks]
    for split in ("validation", "test"):
        if len(configs) > 1 and (own := [line for line in lines if line.split == split]):
            parts += _side_by_side(own, split)
    for lines_of_config in by_config:
        for split in ("validation", "test"):
            if own := [line for line in lines_of_config if line.split == split]:
                parts += _section(own)
    if failed := [run for run in runs if isinstance(run.result, str)]:
        reasons = (f"- {_text(f'{run.config}, {run.task}: {run.result}')}" for run in failed)
        parts += ["## Not run", "\n".join(reasons)]
    markdown = "\n\n".join(parts) + "\n"
    atomic.write_text(workdir / "results.md", markdown)
    return markdown


def _section(lines: Sequence[Line]) -> list[str]:
    """One config on one split: each published figure stands to the right of ours."""
    columns = [
        (lines[0].config, name, source)
        for name in COLUMNS
        for source in (MEASURED, AS_PUBLISHED)
        if any(name in line.figures for line in lines if line.source == source)
    ]
    titles = [
        COLUMNS[name].title + f", {source}" * (source != MEASURED) for _, name, source in columns
    ]
    notes = dict.fromkeys(f"{line.source.capitalize()}: {_text(line.protocol)}" for line in lines)
    heading = f"## {_named(lines[0])} on {_split_title(lines[0].split)}"
    return [heading, _table(lines, columns, titles), *notes]


def _side_by_side(lines: Sequence[Line], split: str) -> list[str]:
    """Compares the configs by the most trustworthy AUC that they have."""
    names = {line.config: _named(line) for line in lines if line.source == MEASURED}
    known = {name for line in lines for name in line.figures}
    figure = next((name for name in ("forecast_auc", "clip_auc") if name in known), "auc")
    table = _table(lines, [(config, figure, MEASURED) for config in names], list(names.values()))
    return [f"## {COLUMNS[figure].title} on {_split_title(split)}", table]


def _table(
    lines: Sequence[Line], columns: Sequence[tuple[str, str, str]], titles: Sequence[str]
) -> str:
    """Takes each column as its config, figure and source."""
    cells = {
        (line.task, line.config, name, line.source): COLUMNS[name].pattern.format(value)
        for line in lines
        for name, value in line.figures.items()
    }
    tasks = sorted(dict.fromkeys(line.task for line in lines), key=lambda t: (t == ALL, t == MEAN))
    rows = [["", *titles]]
    rows += [[_text(task), *(cells.get((task, *key), "n/a") for key in columns)] for task in tasks]
    widths = [max(4, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    padded = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _split_title(split: str) -> str:
    return "validation data (selected on that split)" if split == "validation" else "test data"


def _named(line: Line) -> str:
    return _text(line.config) + f" ({line.marks})" * bool(line.marks)


def _text(text: str) -> str:
    """Users' names stay text. An underscore inside a word means nothing to Markdown."""
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
