"""One record for each metric: its place in metrics.json, and how people read it."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

SHARE, SCORE, RATE, COUNT = "{:.1%}", "{:.3f}", "{:.2f}", "{:,.0f}"

_BOTH = "needs both preictal and interictal windows"
_NO_WINDOW, _NO_TIME = "no labelled window was scored", "no time was scored"
_NO_SEIZURE = "no lead seizure had its preictal span scored"
_NO_PREICTAL, _NO_INTERICTAL = "no preictal window was scored", "no interictal window was scored"
_RAW = "event.before_smoothing"


class Metric(NamedTuple):
    """One figure of metrics.json.

    Attributes:
        path: Its keys, joined by dots.
        reason: Why it is null, when it is.
        column: Its name in a benchmark's results.csv, if it stands there.
    """

    path: str
    title: str
    pattern: str = SCORE
    reason: str = ""
    column: str = ""

    @property
    def part(self) -> str:
        return self.path.rpartition(".")[0]

    @property
    def key(self) -> str:
        return self.path.rpartition(".")[2]

    def figures(self, metrics: Mapping[str, Any]) -> Mapping[str, Any]:
        """Returns the object that holds this figure, or an empty one."""
        for name in self.part.split("."):
            metrics = metrics.get(name) or {}
        return metrics

    def value(self, metrics: Mapping[str, Any]) -> str:
        return self.text(self.figures(metrics).get(self.key))

    def text(self, figure: float | None) -> str:
        if figure is None:
            return "n/a"
        if self.key.endswith("p_value") and figure < 0.001:
            return "< 0.001"
        return self.pattern.format(figure / 60 if self.key.endswith("lead_seconds") else figure)

    def interval(self, metrics: Mapping[str, Any]) -> str:
        ends = self.figures(metrics).get("intervals", {}).get(self.key)
        return " to ".join(map(self.pattern.format, ends)) if ends else ""

    def why_null(self, metrics: Mapping[str, Any]) -> str:
        return self.figures(metrics).get("unavailable", {}).get(self.key, "")


# In the summary, and so in the report.
MAIN = (
    Metric("forecast.auc", "Forecast AUC", column="forecast_auc"),
    Metric("forecast.brier_skill", "Forecast Brier skill"),
    Metric("event.seizures", "Seizures scored", COUNT, column="seizures"),
    Metric("event.sensitivity", "Seizures predicted", SHARE, _NO_SEIZURE, "seizure_sensitivity"),
    Metric(
        "event.all_false_alarms_per_hour",
        "False alarms per hour",
        RATE,
        _NO_TIME,
        "all_false_alarms_per_hour",
    ),
    Metric("event.time_in_warning", "Time in warning", SHARE, _NO_TIME, "time_in_warning"),
    Metric(
        "event.false_alarms_per_hour",
        "Papers' rate: interictal false alarms per hour",
        RATE,
        "no interictal time was scored outside refractory periods",
        "false_alarms_per_hour",
    ),
    Metric("event.seizure_alarms", "Alarms in or just after a seizure", COUNT),
    Metric(
        "event.median_lead_seconds", "Median lead time", "{:.1f} min", "no seizure was predicted"
    ),
    Metric("subject_mean.auc", "Clip AUC, within subjects", column="clip_auc"),
    Metric("clip.count", "Clips scored", COUNT),
    Metric("clip.auc", "Clip AUC, pooled"),
    Metric("contest.public_auc", "Public AUC", column="public_auc"),
    Metric("contest.private_auc", "Private AUC", column="private_auc"),
    Metric("window.count", "Labelled windows scored", COUNT),
    Metric("window.auc", "Window AUC, pooled", SCORE, _BOTH, "auc"),
    Metric("window.accuracy", "Window accuracy", SHARE, _NO_WINDOW, "accuracy"),
    Metric("window.sensitivity", "Window sensitivity", SHARE, _NO_PREICTAL, "sensitivity"),
    Metric("window.specificity", "Window specificity", SHARE, _NO_INTERICTAL, "specificity"),
)
# In the report.
FURTHER = (
    Metric("forecast.p_value", "p, shifted scores"),
    Metric("forecast.adjusted_p_value", "p, beyond the clock and earlier seizures"),
    Metric("event.p_value", "p, random alarms", SCORE, _NO_SEIZURE, "p_value"),
    Metric("event.surrogate_p_value", "p, shifted alarms", SCORE, _NO_SEIZURE),
    Metric("window.auc_mean_over_folds", "Window AUC, mean over folds"),
    Metric("window.precision", "Window precision", SHARE, "no window was positive", "precision"),
    Metric("window.f1", "Window F1", SCORE, "no window was preictal or positive"),
    Metric("window.average_precision", "Average precision", SCORE, _BOTH),
    Metric("window.brier", "Window Brier score", SCORE, _NO_WINDOW),
    Metric("window.brier_skill", "Window Brier skill", SCORE, _BOTH),
    Metric(f"{_RAW}.sensitivity", "Unsmoothed: seizures predicted", SHARE),
    Metric(
        f"{_RAW}.false_alarms_per_hour",
        "Unsmoothed: false alarms per hour, interictal",
        RATE,
        column="unsmoothed_false_alarms_per_hour",
    ),
    Metric(
        f"{_RAW}.all_false_alarms_per_hour", "Unsmoothed: false alarms per hour, all time", RATE
    ),
    Metric(f"{_RAW}.positive_windows_per_hour", "Positive windows per interictal hour", RATE),
    Metric("validation_at_half.auc", "Validation AUC, selected on that split"),
    Metric("validation_at_half.accuracy", "Validation accuracy at 0.5, likewise", SHARE),
)
_OTHER = (
    Metric("event.poisson_p_value", "p, Poisson alarms", SCORE, _NO_SEIZURE),
    Metric("event.chance_sensitivity", "Sensitivity by chance", SHARE, _NO_TIME),
    Metric("controls.clock_and_history.forecast.auc", "Without EEG", column="no_eeg_auc"),
    Metric("baseline.window.auc", "Band power window AUC", column="band_power_auc"),
    Metric("run.parameters", "Parameters", COUNT, column="parameters"),
    Metric("run.training_seconds", "Training, s", COUNT, column="training_seconds"),
)


@functools.cache
def all_metrics() -> dict[str, Metric]:
    return {metric.path: metric for metric in MAIN + FURTHER + _OTHER}


def by_column() -> dict[str, Metric]:
    """The forecast without EEG stands beside the model's."""
    ordered = sorted(all_metrics().values(), key=lambda m: not m.path.endswith("forecast.auc"))
    return {metric.column: metric for metric in ordered if metric.column}


def reasons(part: str) -> dict[str, str]:
    return {m.key: m.reason for m in all_metrics().values() if m.part == part and m.reason}


def completed(part: str, figures: dict[str, Any]) -> dict[str, Any]:
    """Adds to a part of metrics.json why any of its figures is null."""
    why = {key: reason for key, reason in reasons(part).items() if figures[key] is None}
    return figures | {"unavailable": why | figures.get("unavailable", {})}
