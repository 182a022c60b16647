"""Writes a benchmark's lines as CSV and as Markdown."""

import dataclasses
import re
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from espjax.evaluation.metrics.records import RATE, by_column
from espjax.experiment.benchmark.published import PUBLISHED
from espjax.files import atomic, buckets, ledger
from espjax.files.tables import text_table, write_table
from espjax.report.summary import marks as marks_of

MEASURED, AS_PUBLISHED = "measured", "published"
ALL, MEAN = "All", "Mean"
_NOT_AVERAGED = ("seizures", "p_value")
_VALIDATION = "The validation split, which selected the epoch, at a threshold of 0.5."
_FILES = ("results.csv", "results.md")
COLUMNS = by_column()


@dataclasses.dataclass(frozen=True)
class Run:
    """One config on one benchmark, or on all subjects; `result` is its metrics or its error."""

    config: str
    task: str
    folder: str
    result: Mapping[str, Any] | str
    is_comparable: bool = True


@dataclasses.dataclass(frozen=True)
class Line:
    """`marks` must stand beside the figures wherever they appear."""

    config: str
    task: str
    split: str
    source: str
    figures: Mapping[str, float]
    protocol: str
    marks: str = ""
    folder: str = ""


def config_lines(runs: Sequence[Run]) -> list[Line]:
    """Returns the lines of one config's runs: measured, averaged, and published where they fit."""
    finished = [(run, run.result) for run in runs if not isinstance(run.result, str)]
    lines = [line for run, metrics in finished for line in _measured(run, metrics)]
    for split in ("validation", "test"):
        parts = [line for line in lines if line.split == split and line.task != ALL]
        if len(parts) > 1:
            lines.append(_mean(parts))
    if not finished:
        return []
    run, metrics = finished[0]
    paper = PUBLISHED.get((run.config.partition(":")[0], metrics["run"]["dataset"]))
    if paper is None or metrics["simulated"] or not run.is_comparable:
        return lines
    tasks = [line.task for line in lines if line.split == paper.split]
    own = [task for task in tasks if task not in (ALL, MEAN)]
    # An average over a few benchmarks, or a single subject, is not what the paper averaged.
    if len(own) < (2 if run.task == ALL else len(paper.figures) - 1):
        tasks = own
    protocol = f"{paper.source}. {paper.protocol}"
    return lines + [
        Line(run.config, task, paper.split, AS_PUBLISHED, paper.figures[task], protocol)
        for task in tasks
        if task in paper.figures
    ]


def _measured(run: Run, metrics: Mapping[str, Any]) -> list[Line]:
    marks = ", ".join(dict.fromkeys(text.split()[0].rstrip(":") for text in marks_of(metrics)))
    described = metrics["run"]
    protocol = (
        f"Held-out data of the split '{described['split']}', scope '{described['scope']}', at a "
        "threshold chosen on validation data."
    )
    if run.task == ALL:
        timing = ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in described["timing"].items())
        protocol += f" Subjects: {len(metrics['subjects'])}. Timing: {timing}."
    whole = Line(
        run.config, run.task, "test", MEASURED, _figures(metrics), protocol, marks, run.folder
    )
    lines = [whole]
    if run.task == ALL:
        beside = (metrics.get("baseline") or {}).get("subjects", {})
        lines[:0] = [
            dataclasses.replace(
                whole, task=name, figures=_figures({**own, "baseline": beside.get(name)})
            )
            for name, own in metrics["subjects"].items()
        ]
    if validation := metrics.get("validation_at_half"):
        figures = _figures({"window": validation, "run": described})
        lines.append(
            dataclasses.replace(whole, split="validation", figures=figures, protocol=_VALIDATION)
        )
    return lines


def _figures(metrics: Mapping[str, Any]) -> dict[str, float]:
    within = None if metrics.get("event") else metrics.get("subject_mean", metrics.get("clip"))
    metrics = {**metrics, "subject_mean": within}
    found = {name: metric.figures(metrics).get(metric.key) for name, metric in COLUMNS.items()}
    return {name: value for name, value in found.items() if value is not None}


def _mean(lines: Sequence[Line]) -> Line:
    """Averages each figure over the lines that have it, as the papers do."""
    values = {
        name: [line.figures[name] for line in lines if name in line.figures]
        for name in COLUMNS
        if name not in _NOT_AVERAGED
    }
    means = {name: statistics.fmean(known) for name, known in values.items() if known}
    return dataclasses.replace(lines[0], task=MEAN, figures=means, folder="")


def check_tables(workdir: Path) -> None:
    """Refuses a folder in which a user's file has the name of a table."""
    buckets.fetch_files(workdir, _FILES)
    ledger.refuse_foreign(workdir, _FILES, "--workdir", inherited=_holds_tables(workdir))


def _holds_tables(workdir: Path) -> bool:
    table = workdir / _FILES[0]
    return table.is_file() and table.read_bytes().startswith(b"config,task,split,source,marks,")


def write_tables(workdir: Path, runs: Sequence[Run]) -> str:
    """Writes results.csv and results.md, and returns the Markdown."""
    ledger.reserve(workdir, _FILES, "--workdir", inherited=_holds_tables(workdir))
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

    marks = [t for run in runs if not isinstance(run.result, str) for t in marks_of(run.result)]
    parts = ["# Benchmark", *(f"**{_text(text)}**" for text in dict.fromkeys(marks))]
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
    # Papers give rates as low as 0.004 per hour.
    cells = {
        (line.task, line.config, name, line.source): (
            f"{value:.3f}" if COLUMNS[name].pattern == RATE else COLUMNS[name].text(value)
        )
        for line in lines
        for name, value in line.figures.items()
    }
    tasks = sorted(dict.fromkeys(line.task for line in lines), key=lambda t: (t == ALL, t == MEAN))
    rows = [["", *titles], ["---", *["---:"] * len(titles)]]
    rows += [[_text(task), *(cells.get((task, *key), "n/a") for key in columns)] for task in tasks]
    table = text_table(rows, "l" + "r" * len(titles), between=" | ")
    return "\n".join(f"| {row} |" for row in table.splitlines())


def _split_title(split: str) -> str:
    return "validation data (selected on that split)" if split == "validation" else "test data"


def _named(line: Line) -> str:
    return _text(line.config) + f" ({line.marks})" * bool(line.marks)


def _text(text: str) -> str:
    """Users' names stay text. An underscore inside a word means nothing to Markdown."""
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
