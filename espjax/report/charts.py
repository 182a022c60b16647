"""The report's line charts: their geometry, which the template draws as SVG, and their contents."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from espjax.core.cohort import PREICTAL
from espjax.core.timing import Timing
from espjax.evaluation import curves
from espjax.evaluation.alarms import AlarmRule
from espjax.evaluation.chance import chance_sensitivity
from espjax.evaluation.events import HOUR, Seizures
from espjax.evaluation.metrics.window import labelled
from espjax.evaluation.predictions import Predictions

TrainingCurves: TypeAlias = Mapping[str, Sequence[Mapping[str, Any]]]

_PERCENT = "{:.0%}"


@dataclasses.dataclass(frozen=True)
class Axis:
    """Runs from 0 to `top`."""

    title: str
    top: float = 1.0
    step: float = 0.25
    pattern: str = "{:g}"

    @classmethod
    def reaching(cls, title: str, value: float, least_step: float = 1e-6) -> "Axis":
        step = round_step(max(value / 5, least_step))
        return cls(title, step * max(1, math.ceil(value / step - 1e-9)), step)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """Each tick's share of the axis, and its label."""
        values = np.arange(round(self.top / self.step) + 1) * self.step
        return [(value / self.top, self.pattern.format(value)) for value in values]


@dataclasses.dataclass(frozen=True)
class Series:
    """Points in order. `style` holds classes of page.css: `dots` marks them, `line` joins them."""

    name: str
    style: str
    x: ArrayLike
    y: ArrayLike


@dataclasses.dataclass(frozen=True)
class Chart:
    WIDTH: ClassVar = 280
    HEIGHT: ClassVar = 200

    title: str
    caption: str
    x: Axis
    y: Axis
    series: Sequence[Series]

    @property
    def legend(self) -> dict[str, str]:
        return {series.name: series.style for series in self.series if series.name}

    def points(self, series: Series) -> list[tuple[float, float]]:
        """Returns pixels, without unknown values and without repeats."""
        shares = np.array([series.x, series.y], dtype=float).T / (self.x.top, self.y.top)
        shares = shares[np.isfinite(shares).all(axis=1)]
        pixels = np.round(shares * (self.WIDTH, -self.HEIGHT) + (0, self.HEIGHT), 1)
        moved = np.diff(pixels, axis=0, prepend=np.inf).any(axis=1)
        return [(x, y) for x, y in pixels[moved].tolist()]


def round_step(least: float) -> float:
    """Returns the smallest of 1, 2 or 5 times a power of ten that reaches `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least * (1 - 1e-9))


def window_charts(metrics: Mapping[str, Any], predictions: Predictions) -> list[Chart]:
    """Returns the ROC curve and the calibration, if there are both classes."""
    window = metrics["window"]
    if window["auc"] is None:
        return []
    rows = labelled(predictions)
    probability, preictal = predictions.probability[rows], predictions.label[rows] == PREICTAL
    roc = Chart(
        "ROC curve",
        "Each point is one threshold. The further the curve bends towards the top left, the better "
        f"it tells {window['count']:,} labelled windows apart; its area is {window['auc']:.3f}.",
        Axis("Interictal windows called preictal", pattern=_PERCENT),
        Axis("Preictal windows found", pattern=_PERCENT),
        [
            Series("Chance", "line chance", [0, 1], [0, 1]),
            Series("Any threshold", "line model", *curves.roc(probability, preictal)),
            *_results(metrics, "window", "specificity"),
        ],
    )
    forecast, observed = curves.reliability(probability, preictal)
    calibration = Chart(
        "Calibration",
        "Labelled windows, in ten equally wide bins of probability. On the diagonal a probability "
        "means what it says; below it, the model overstates the risk. A bin may hold few windows.",
        Axis("Forecast probability", pattern=_PERCENT),
        Axis("Windows that were preictal", pattern=_PERCENT),
        [
            Series("Perfect", "line chance", [0, 1], [0, 1]),
            Series("Observed", "line dots model", forecast, observed),
        ],
    )
    return [roc, calibration]


def alarm_charts(
    metrics: Mapping[str, Any],
    predictions: Predictions,
    seizures: Seizures,
    timing: Timing,
    rule: AlarmRule | None,
) -> list[Chart]:
    """Returns sensitivity against false alarms and against time in warning."""
    event = metrics["event"]
    if not event or event["sensitivity"] is None:
        return []
    points = curves.operating_points(predictions, seizures, timing, rule) if rule else []

    def chart(title: str, caption: str, key: str, axis: Axis, *chance: Series) -> Chart:
        swept = np.array([(getattr(p, key), p.sensitivity) for p in points], dtype=float)
        series = [*chance]
        if points:
            series.append(Series("Any threshold", "line model", *swept.T))
            caption += " The curve tries thresholds on held-out data: choose none from it."
        series += _results(metrics, "event", key)
        return Chart(title, caption, axis, Axis("Seizures predicted", pattern=_PERCENT), series)

    rate = "all_false_alarms_per_hour"
    events = [event, (metrics.get("baseline") or {}).get("event") or event]
    highest = max([getattr(p, rate) or 0 for p in points] + [e[rate] or 0 for e in events])
    rates = Axis.reaching("False alarms per hour", max(highest, 0.1))
    tried = np.linspace(0, rates.top, 40)
    luck = [chance_sensitivity(value, timing.preictal) for value in tried]
    apart = np.minimum(tried * timing.preictal / HOUR, 1)
    return [
        chart(
            "Sensitivity and false alarms",
            "Higher and further left is better. Alarms at random times reach the broken lines: the "
            "upper one if they keep apart, as a refractory period makes them.",
            rate,
            rates,
            Series("Chance", "line chance", tried, luck),
            Series("Chance, kept apart", "line chance apart", tried, apart),
        ),
        chart(
            "Sensitivity and time in warning",
            "Higher and further left is better. Warnings at random times reach the diagonal, so "
            "only the height above it is skill.",
            "time_in_warning",
            Axis("Time in warning", pattern=_PERCENT),
            Series("Chance", "line chance", [0, 1], [0, 1]),
        ),
    ]


def training_charts(training: TrainingCurves) -> list[Chart]:
    """Returns the losses and the validation AUC by epoch, with a line for each model."""

    def lines(name: str, key: str, style: str) -> list[Series]:
        known = [[row for row in rows if row.get(key) is not None] for rows in training.values()]
        return [
            Series(
                name, f"line dots thin {style}", *np.array([(r["epoch"], r[key]) for r in rows]).T
            )
            for rows in known
            if rows
        ]

    losses = lines("Training", "train_loss", "model")
    if not losses:
        return []
    losses += lines("Validation", "validation_loss", "second")
    values = np.concatenate([series.y for series in losses])
    epochs = Axis.reaching("Epoch", max(np.max(series.x) for series in losses), least_step=1)
    loss = Axis.reaching("Loss", np.max(values[np.isfinite(values)], initial=0.01))
    each = f" Each of {len(training)} models has its own line." * (len(training) > 1)
    caption = "Lower is better. A validation loss that rises as the other falls shows overfitting."
    charts = [Chart("Loss", caption + each, epochs, loss, losses)]
    if aucs := lines("Validation", "validation_auc", "second"):
        chance = Series("Chance", "line chance", [0, epochs.top], [0.5, 0.5])
        caption = "Higher is better. Validation data guides training, so this is no test." + each
        charts.append(Chart("Validation AUC", caption, epochs, Axis("AUC"), [chance, *aucs]))
    return charts


def _results(metrics: Mapping[str, Any], part: str, x: str) -> list[Series]:
    """Marks where the thresholds in use put the model and the baseline."""
    marks = []
    for name, style, result in (
        ("Band power", "dots large second", metrics.get("baseline")),
        ("Result", "dots large result", metrics),
    ):
        figures = (result or {}).get(part) or {}
        if figures.get(x) is not None and figures.get("sensitivity") is not None:
            across = 1 - figures[x] if x == "specificity" else figures[x]
            marks.append(Series(name, style, [across], [figures["sensitivity"]]))
    return marks
