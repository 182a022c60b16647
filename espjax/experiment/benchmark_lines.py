"""Turns the metrics of a config's runs into the lines of the benchmark's tables."""

import dataclasses
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from espjax.evaluation.summary import marks as marks_of
from espjax.experiment.published import PUBLISHED

MEASURED, AS_PUBLISHED = "measured", "published"
ALL, MEAN = "All", "Mean"


class Column(NamedTuple):
    """`path` leads to the figure in metrics.json."""

    title: str
    path: str
    pattern: str = "{:.1%}"


COLUMNS = {
    "forecast_auc": Column("Forecast AUC", "forecast.auc", "{:.3f}"),
    "no_eeg_auc": Column("Without EEG", "controls.clock_and_history.forecast.auc", "{:.3f}"),
    "clip_auc": Column("Clip AUC, within subjects", "within_subjects", "{:.3f}"),
    "all_false_alarms_per_hour": Column(
        "False alarms/h", "event.all_false_alarms_per_hour", "{:.3f}"
    ),
    "time_in_warning": Column("In warning", "event.time_in_warning"),
    "auc": Column("Window AUC", "window.auc", "{:.3f}"),
    "accuracy": Column("Accuracy", "window.accuracy"),
    "sensitivity": Column("Sensitivity", "window.sensitivity"),
    "specificity": Column("Specificity", "window.specificity"),
    "precision": Column("Precision", "window.precision"),
    "seizures": Column("Seizures", "event.seizures", "{:.0f}"),
    "seizure_sensitivity": Column("Predicted", "event.sensitivity"),
    "false_alarms_per_hour": Column(
        "Interictal false alarms/h", "event.false_alarms_per_hour", "{:.3f}"
    ),
    "unsmoothed_false_alarms_per_hour": Column(
        "Unsmoothed/h", "event.before_smoothing.false_alarms_per_hour", "{:.3f}"
    ),
    "p_value": Column("p, random alarms", "event.p_value", "{:.2g}"),
    "public_auc": Column("Public AUC", "contest.public_auc", "{:.3f}"),
    "private_auc": Column("Private AUC", "contest.private_auc", "{:.3f}"),
    "band_power_auc": Column("Band power window AUC", "baseline.window.auc", "{:.3f}"),
    "parameters": Column("Parameters", "run.parameters", "{:,.0f}"),
    "training_seconds": Column("Training, s", "run.training_seconds", "{:,.0f}"),
}
_NOT_AVERAGED = ("seizures", "p_value")
_VALIDATION = "The validation split, which selected the epoch, at a threshold of 0.5."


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
    marks = ", ".join(text.split()[0] for text in marks_of(metrics))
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
    found = {}
    if not metrics.get("event"):
        within = metrics.get("subject_mean", metrics.get("clip")) or {}
        metrics = {**metrics, "within_subjects": within.get("auc")}
    for name, column in COLUMNS.items():
        value: Any = metrics
        for key in column.path.split("."):
            value = (value or {}).get(key)
        if value is not None:
            found[name] = value
    return found


def _mean(lines: Sequence[Line]) -> Line:
    """Averages each figure over the lines that have it, as the papers do."""
    values = {
        name: [line.figures[name] for line in lines if name in line.figures]
        for name in COLUMNS
        if name not in _NOT_AVERAGED
    }
    means = {name: statistics.fmean(known) for name, known in values.items() if known}
    return dataclasses.replace(lines[0], task=MEAN, figures=means, folder="")
