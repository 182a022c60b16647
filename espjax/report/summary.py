"""The figures of metrics.json as people read them, in a terminal and in the report."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from espjax.evaluation.metrics.records import MAIN, Metric, all_metrics
from espjax.files.tables import text_table

SIMULATED = "SIMULATED DATA: these figures say nothing about real EEG."
LEAKY = "LEAKY SPLIT: training and test share seizures or signal, so these figures are inflated."
RETROSPECTIVE = (
    "RETROSPECTIVE SPLIT: the model learnt from later EEG of the same people, so slow drift can "
    "inflate these figures."
)
MARKS = {"simulated": SIMULATED, "leaky": LEAKY, "retrospective": RETROSPECTIVE}
_MISSING_BAND = (
    "MISSING BAND: some input lacked a band that the model reads. Its scores may mean nothing."
)

_WIDTH = 100
_CONTROL_TITLES = {
    "clock": "The clock",
    "history": "Earlier seizures",
    "clock_and_history": "The clock and earlier seizures",
}


def rows_named(*paths: str) -> tuple[Metric, ...]:
    """Returns the records of figures such as `window.auc`."""
    return tuple(all_metrics()[path] for path in paths)


SUBJECT_ROWS = rows_named(
    "event.seizures",
    "event.sensitivity",
    "event.all_false_alarms_per_hour",
    "event.time_in_warning",
    "window.auc",
    "window.sensitivity",
    "window.specificity",
)


def applicable(rows: tuple[Metric, ...], metrics: Mapping[str, Any]) -> list[Metric]:
    """Drops the rows that this kind of result never has, such as alarms for clips."""
    return [
        row
        for row in rows
        if row.key in row.figures(metrics)
        and not (row.part == "subject_mean" and metrics["event"])
        and (row.key != "auc_mean_over_folds" or len(metrics["folds"]) > 1)
    ]


def marks(metrics: Mapping[str, Any]) -> list[str]:
    """Returns the warnings that must stand beside these figures wherever they appear."""
    split = (metrics.get("run") or {}).get("split")
    # The first release did not mark this split.
    unmarked = {"retrospective": bool(metrics["event"]) and split in ("seizure", "group")}
    found = [text for key, text in MARKS.items() if {**unmarked, **metrics}[key]]
    found += metrics.get("weaknesses", ())
    return found + [_MISSING_BAND] * bool(metrics.get("missing_band"))


def subject_table(metrics: Mapping[str, Any]) -> list[list[str]]:
    """Returns a header, the mean, and each subject's AUC beside the baseline's and a control's."""
    mean, baseline = metrics.get("subject_mean"), metrics.get("baseline") or {}
    if not mean or len(metrics["subjects"]) < 2 or (not metrics["event"] and mean["people"] < 2):
        return []
    own, whole = rows_named(f"{mean['of']}.auc", "subject_mean.auc")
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
        no_eeg = own.text(subject.get("control_auc"))
        hours = subject["preictal_hours"]
        table.append(
            [name, own.value(subject), own.interval(subject), f"{hours:,.1f}", beside, no_eeg]
        )
    shown = [True] * 4 + [bool(baseline), bool(control)]
    return [[cell for cell, show in zip(row, shown, strict=True) if show] for row in table]


def subject_marks(metrics: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Returns the AUCs of each row of `subject_table`, to be drawn; unknown ones are None."""
    if not subject_table(metrics):
        return []
    part, baseline = metrics["subject_mean"]["of"], metrics.get("baseline") or {}
    control = (metrics["controls"] or {}).get("clock_and_history", {})

    def marks(own: Any, beside: Any, no_eeg: float | None) -> dict[str, Any]:
        return {
            "auc": own and own["auc"],
            "interval": own and own["intervals"]["auc"],
            "baseline": beside and beside["auc"],
            "control": no_eeg,
        }

    mean = metrics["subject_mean"], baseline.get("subject_mean")
    rows = [marks(*mean, control.get("forecast", {}).get("auc"))]
    for name, subject in metrics["subjects"].items():
        beside = baseline.get("subjects", {}).get(name, {}).get(part)
        rows.append(marks(subject.get(part), beside, subject.get("control_auc")))
    return rows


def control_table(metrics: Mapping[str, Any]) -> list[list[str]]:
    """Returns a header, each forecast without EEG, and what the model adds to the best informed."""
    if not (metrics.get("controls") and metrics["comparisons"]):
        return []
    (auc,) = rows_named("forecast.auc")

    def row(title: str, figures: Mapping[str, Any], comparison: str) -> list[str]:
        paired = metrics["comparisons"][comparison]
        gain = "n/a" if paired["difference"] is None else f"{paired['difference']:+.3f}"
        ends = " to ".join(f"{end:+.3f}" for end in paired["interval"] or ())
        return [title, auc.value(figures), auc.interval(figures), gain, ends]

    both = {"forecast": metrics["with_controls"]}
    return [
        ["Without EEG", "Forecast AUC", "95% interval", "The model's gain", "95% interval"],
        *(row(title, metrics["controls"][name], name) for name, title in _CONTROL_TITLES.items()),
        row("Both, with the model added", both, "added_to_controls"),
    ]


def by_reason(skipped: Sequence[Mapping[str, str]]) -> dict[str, list[str]]:
    paths: dict[str, list[str]] = {}
    for item in skipped:
        # Each of these has a reason of its own, which the lists of seizures give.
        follows = item["reason"].startswith("not a lead seizure")
        reason = "not lead seizures: too soon after the previous one" if follows else item["reason"]
        paths.setdefault(reason, []).append(item["path"])
    return paths


def format_summary(metrics: Mapping[str, Any]) -> str:
    """Returns the verdict and the main figures, beside those of `metrics["baseline"]` if any."""
    baseline = metrics.get("baseline")
    table = [["", "Result", "95% interval", "Band power" if baseline else "", ""]]
    for row in applicable(MAIN, metrics):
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
