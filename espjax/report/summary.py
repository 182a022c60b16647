"""The figures of metrics.json as people read them, in a terminal and in the report."""

import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

from espjax.files.tables import text_table

SIMULATED = "SIMULATED DATA: these figures say nothing about real EEG."
LEAKY = "LEAKY SPLIT: training and test share seizures or signal, so these figures are inflated."
RETROSPECTIVE = (
    "RETROSPECTIVE SPLIT: the model learnt from later EEG of the same people, so slow drift can "
    "inflate these figures."
)
MARKS = {"simulated": SIMULATED, "leaky": LEAKY, "retrospective": RETROSPECTIVE}

_WIDTH = 100
_CONTROL_TITLES = {
    "clock": "The clock",
    "history": "Earlier seizures",
    "clock_and_history": "The clock and earlier seizures",
}
_SHARE, _AREA, _RATE = "{:.1%}", "{:.3f}", "{:.2f}"
_RAW = "event.before_smoothing"


class Row(NamedTuple):
    """One figure of metrics.json, found under `part` and `key`."""

    title: str
    part: str
    key: str
    pattern: str

    def figures(self, metrics: Mapping[str, Any]) -> Mapping[str, Any]:
        """Returns the object that holds this figure, or an empty one."""
        for name in self.part.split("."):
            metrics = metrics.get(name) or {}
        return metrics

    def value(self, metrics: Mapping[str, Any]) -> str:
        figure = self.figures(metrics).get(self.key)
        if figure is None:
            return "n/a"
        if self.key.endswith("p_value") and figure < 0.001:
            return "< 0.001"
        return self.pattern.format(figure / 60 if self.key.endswith("_seconds") else figure)

    def interval(self, metrics: Mapping[str, Any]) -> str:
        ends = self.figures(metrics).get("intervals", {}).get(self.key)
        return " to ".join(map(self.pattern.format, ends)) if ends else ""

    def why_null(self, metrics: Mapping[str, Any]) -> str:
        return self.figures(metrics).get("unavailable", {}).get(self.key, "")


MAIN_ROWS = (
    Row("Forecast AUC", "forecast", "auc", _AREA),
    Row("Forecast Brier skill", "forecast", "brier_skill", _AREA),
    Row("Seizures scored", "event", "seizures", "{:,}"),
    Row("Seizures predicted", "event", "sensitivity", _SHARE),
    Row("False alarms per hour", "event", "all_false_alarms_per_hour", _RATE),
    Row("Time in warning", "event", "time_in_warning", _SHARE),
    Row("Papers' rate: interictal false alarms per hour", "event", "false_alarms_per_hour", _RATE),
    Row("Alarms in or just after a seizure", "event", "seizure_alarms", "{:,}"),
    Row("Median lead time", "event", "median_lead_seconds", "{:.1f} min"),
    Row("Clip AUC, within subjects", "subject_mean", "auc", _AREA),
    Row("Clips scored", "clip", "count", "{:,}"),
    Row("Clip AUC, pooled", "clip", "auc", _AREA),
    Row("Public AUC", "contest", "public_auc", _AREA),
    Row("Private AUC", "contest", "private_auc", _AREA),
    Row("Labelled windows scored", "window", "count", "{:,}"),
    Row("Window AUC, pooled", "window", "auc", _AREA),
    Row("Window accuracy", "window", "accuracy", _SHARE),
    Row("Window sensitivity", "window", "sensitivity", _SHARE),
    Row("Window specificity", "window", "specificity", _SHARE),
)
FURTHER_ROWS = (
    Row("p, shifted scores", "forecast", "p_value", "{:.3f}"),
    Row("p, beyond the clock and earlier seizures", "forecast", "adjusted_p_value", "{:.3f}"),
    Row("p, random alarms", "event", "p_value", "{:.3f}"),
    Row("p, shifted alarms", "event", "surrogate_p_value", "{:.3f}"),
    Row("Window AUC, mean over folds", "window", "auc_mean_over_folds", _AREA),
    Row("Window precision", "window", "precision", _SHARE),
    Row("Window F1", "window", "f1", _AREA),
    Row("Average precision", "window", "average_precision", _AREA),
    Row("Window Brier score", "window", "brier", _AREA),
    Row("Window Brier skill", "window", "brier_skill", _AREA),
    Row("Unsmoothed: seizures predicted", _RAW, "sensitivity", _SHARE),
    Row("Unsmoothed: false alarms per hour, interictal", _RAW, "false_alarms_per_hour", _RATE),
    Row("Unsmoothed: false alarms per hour, all time", _RAW, "all_false_alarms_per_hour", _RATE),
    Row("Positive windows per interictal hour", _RAW, "positive_windows_per_hour", _RATE),
    Row("Validation AUC, selected on that split", "validation_at_half", "auc", _AREA),
    Row("Validation accuracy at 0.5, likewise", "validation_at_half", "accuracy", _SHARE),
)


def rows_named(*paths: str) -> tuple[Row, ...]:
    """Returns the rows of figures such as `window.auc`."""
    known = {f"{row.part}.{row.key}": row for row in MAIN_ROWS + FURTHER_ROWS}
    return tuple(known[path] for path in paths)


SUBJECT_ROWS = rows_named(
    "event.seizures",
    "event.sensitivity",
    "event.all_false_alarms_per_hour",
    "event.time_in_warning",
    "window.auc",
    "window.sensitivity",
    "window.specificity",
)


def applicable(rows: tuple[Row, ...], metrics: Mapping[str, Any]) -> list[Row]:
    """Drops the rows that this kind of result never has, such as alarms for clips."""
    return [
        row
        for row in rows
        if row.key in row.figures(metrics)
        and not (row.part == "subject_mean" and metrics["event"])
        and (row.key != "auc_mean_over_folds" or len(metrics["folds"]) > 1)
    ]


def headlines(metrics: Mapping[str, Any]) -> list[Row]:
    """Returns the four figures to read first."""
    rows = rows_named(
        "forecast.auc",
        "event.sensitivity",
        "event.all_false_alarms_per_hour",
        "event.time_in_warning",
        "subject_mean.auc",
        "window.auc",
        "window.accuracy",
        "window.sensitivity",
        "window.specificity",
    )
    return applicable(rows, metrics)[:4]


def marks(metrics: Mapping[str, Any]) -> list[str]:
    """Returns the warnings that must stand beside these figures wherever they appear."""
    split = (metrics.get("run") or {}).get("split")
    # The first release did not mark this split.
    unmarked = {"retrospective": bool(metrics["event"]) and split in ("seizure", "group")}
    return [text for key, text in MARKS.items() if {**unmarked, **metrics}[key]]


def subject_table(metrics: Mapping[str, Any]) -> list[list[str]]:
    """Returns a header, the mean, and each subject's AUC beside the baseline's and a control's."""
    mean, baseline = metrics.get("subject_mean"), metrics.get("baseline") or {}
    if not mean or len(metrics["subjects"]) < 2 or (not metrics["event"] and mean["people"] < 2):
        return []
    own, whole = Row("", mean["of"], "auc", _AREA), Row("", "subject_mean", "auc", _AREA)
    control = (metrics["controls"] or {}).get("clock_and_history", {})
    hours = sum(subject["preictal_hours"] for subject in metrics["subjects"].values())
    table = [
        [
            "Subject",
            f"{mean['of'].title()} AUC",
            "95% interval",
            "Preictal hours",
            "Band power",
            "No EEG",
        ],
        [
            f"Mean of {mean['people']}",
            whole.value(metrics),
            whole.interval(metrics),
            f"{hours:,.1f}",
            whole.value(baseline),
            own.value(control),
        ],
    ]
    for name, subject in metrics["subjects"].items():
        beside = own.value(baseline.get("subjects", {}).get(name, {}))
        no_eeg = (
            "n/a" if subject.get("control_auc") is None else _AREA.format(subject["control_auc"])
        )
        hours = subject["preictal_hours"]
        table.append(
            [name, own.value(subject), own.interval(subject), f"{hours:,.1f}", beside, no_eeg]
        )
    shown = [True] * 4 + [bool(baseline), bool(control)]
    return [[cell for cell, show in zip(row, shown, strict=True) if show] for row in table]


def control_table(metrics: Mapping[str, Any]) -> list[list[str]]:
    """Returns a header, each forecast without EEG, and what the model adds to the best informed."""
    if not (metrics.get("controls") and metrics["comparisons"]):
        return []
    (area,) = rows_named("forecast.auc")

    def row(title: str, figures: Mapping[str, Any], comparison: str) -> list[str]:
        paired = metrics["comparisons"][comparison]
        gain = "n/a" if paired["difference"] is None else f"{paired['difference']:+.3f}"
        ends = " to ".join(f"{end:+.3f}" for end in paired["interval"] or ())
        return [title, area.value(figures), area.interval(figures), gain, ends]

    both = {"forecast": metrics["with_controls"]}
    return [
        ["Without EEG", "Forecast AUC", "95% interval", "The model's gain", "95% interval"],
        *(row(title, metrics["controls"][name], name) for name, title in _CONTROL_TITLES.items()),
        row("Both, with the model added", both, "added_to_controls"),
    ]


def format_summary(metrics: Mapping[str, Any]) -> str:
    """Returns the verdict and the main figures, beside those of `metrics["baseline"]` if any."""
    baseline = metrics.get("baseline")
    table = [["", "Result", "95% interval", "Band power" if baseline else "", ""]]
    for row in applicable(MAIN_ROWS, metrics):
        beside = row.value(baseline) if baseline else ""
        why = row.why_null(metrics)
        table.append([row.title, row.value(metrics), row.interval(metrics), beside, why])
    parts = ["\n".join([*marks(metrics), metrics["verdict"]["sentence"]])]
    if (metrics.get("run") or {}).get("scope") == "per_subject":
        parts.append(text_table(subject_table(metrics), "lrlrrr"))
    parts += [text_table(table, "lrlrl"), text_table(control_table(metrics), "lrlrl")]
    notes = [textwrap.fill(metrics.get("clock") or "", _WIDTH)]
    if unseen := metrics["window"]["no_signal"]:
        notes.append(f"Windows without signal, not scored: {unseen:,}")
    return "\n\n".join(filter(None, [*parts, *notes]))
