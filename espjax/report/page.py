"""report.html: one file with no script and no outside request."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from espjax.core.timing import Timing
from espjax.eeg import clocks
from espjax.evaluation.alarms import AlarmRule
from espjax.evaluation.events import ScoredSession, Seizures, score_sessions
from espjax.evaluation.metrics.records import FURTHER, MAIN
from espjax.evaluation.predictions import Predictions
from espjax.report import charts as figures
from espjax.report import summary, timeline
from espjax.report.answers import answers, subject_outcomes
from espjax.report.choices import choice_table
from espjax.report.methods import methods
from espjax.report.templates import write_page
from espjax.run_folder.model_card import ModelCard

# Columns of all timelines together, and of one: the page stays small for any cohort.
_ALL_COLUMNS, _FEWEST_COLUMNS, _MOST_COLUMNS = 20_000, 100, 500


def write_report(
    path: Path,
    metrics: Mapping[str, Any],
    predictions: Predictions,
    seizures: Seizures | None,
    timing: Timing,
    rule: AlarmRule | None = None,
    *,
    training: figures.TrainingCurves | None = None,
    ranking: Mapping[str, Sequence[Sequence[Any]]] | None = None,
    config: Mapping[str, Any] | None = None,
    cards: Sequence[ModelCard] = (),
) -> None:
    """Writes the page.

    Args:
        metrics: The contents of metrics.json, computed from the next three arguments.
        rule: Raises the alarms at other thresholds; without it only the result itself is drawn.
        training: Each model's `epoch`, `train_loss`, `validation_loss` and `validation_auc`.
        ranking: Names with their share of the attribution, under `channels` and `bands`.
        config: With the `cards` of a run's folds, it completes the methods paragraph.
    """
    charts = figures.window_charts(metrics, predictions)
    strips, columns = {}, _ALL_COLUMNS // max(len(metrics["subjects"]), 1)
    columns = int(np.clip(columns, _FEWEST_COLUMNS, _MOST_COLUMNS))
    if seizures is not None and metrics["event"]:
        charts[1:1] = figures.alarm_charts(metrics, predictions, seizures, timing, rule)
        strips = _strips(predictions, seizures, timing, columns)
    outcomes = subject_outcomes(metrics, predictions)
    write_page(
        path,
        "page.html",
        metrics=metrics,
        run=metrics.get("run"),
        baseline=metrics.get("baseline"),
        marks=summary.marks(metrics),
        answers=answers(metrics, outcomes),
        outcomes=outcomes,
        subject_marks=summary.subject_marks(metrics),
        rows=summary.applicable(MAIN + FURTHER, metrics),
        subject_rows=summary.applicable(summary.SUBJECT_ROWS, metrics),
        subject_table=summary.subject_table(metrics),
        control_table=summary.control_table(metrics),
        strips=strips,
        columns=columns,
        width=timeline.WIDTH,
        has_risk=predictions.has_probability,
        charts=charts,
        training=figures.training_charts(training or {}),
        ranking=ranking,
        choices=choice_table(metrics),
        dates=_dates(metrics.get("seizures") or (), predictions),
        left_out=summary.by_reason(metrics.get("skipped", ())),
        methods=methods(metrics, config, cards),
    )


def _dates(seizures: Sequence[Mapping[str, Any]], predictions: Predictions) -> list[str]:
    """Returns each onset as a weekday, a date and a time, where those are known."""
    sessions = predictions.sessions() if seizures else {}
    zeros = {key: clocks.from_text(predictions.clock[rows[0]]) for key, rows in sessions.items()}
    own = (zeros.get((seizure["subject"], seizure["session"])) for seizure in seizures)
    return [
        clocks.in_words(zero, seizure["onset_seconds"]) if zero else ""
        for zero, seizure in zip(own, seizures, strict=True)
    ]


def _strips(
    predictions: Predictions, seizures: Seizures, timing: Timing, columns: int
) -> dict[str, timeline.Strip]:
    rows = predictions.sessions()
    by_subject: dict[str, list[ScoredSession]] = {}
    for session in score_sessions(predictions, seizures, timing, timing.warning):
        by_subject.setdefault(session.key[0], []).append(session)
    return {
        subject: timeline.draw_strip(own, [rows[s.key] for s in own], predictions, columns)
        for subject, own in by_subject.items()
    }
