"""The metrics that a patient would feel, which count seizures and alarms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from espjax.core.cohort import INTERICTAL
from espjax.core.timing import Timing
from espjax.evaluation import chance, intervals
from espjax.evaluation.alarms import AlarmRule, raise_alarms
from espjax.evaluation.events import (
    COUNTS,
    HOUR,
    ScoredSession,
    Seizures,
    Tally,
    number,
    ratio,
    score_sessions,
    total,
)
from espjax.evaluation.metrics.records import completed
from espjax.evaluation.predictions import Predictions


def alarm_counts(sessions: Sequence[ScoredSession]) -> dict[str, Any]:
    """Returns the counts of seizures and alarms, and the rates that follow from them."""
    tally = total(sessions)
    counts = {name: round(float(getattr(tally, name))) for name in COUNTS}
    return {**counts, **{name: number(value) for name, value in tally.ratios().items()}}


def event_metrics(subjects: Sequence[Sequence[ScoredSession]], by_person: bool) -> dict[str, Any]:
    """Scores each subject's sessions together; intervals resample people, or else seizures."""
    sessions = [session for subject in subjects for session in subject]
    tally, figures = total(sessions), alarm_counts(sessions)
    leads = [float(lead) for session in sessions for lead in session.lead_times if lead >= 0]
    rate, testable = figures["all_false_alarms_per_hour"], figures["seizures"] > 0
    figures |= {
        "p_value": chance.analytic_p_value(sessions) if testable else None,
        "poisson_p_value": chance.poisson_p_value(sessions) if testable else None,
        "surrogate_p_value": chance.surrogate_p_value(subjects) if testable else None,
        "chance_sensitivity": (
            None if rate is None else chance.chance_sensitivity(rate, sessions[0].timing.preictal)
        ),
        "median_lead_seconds": float(np.median(leads)) if leads else None,
        "lead_seconds": leads,
        "scored_hours": float(tally.scored) / HOUR,
        "interictal_hours": float(tally.interictal) / HOUR,
    }
    if by_person:
        units = [np.array(total(subject)) for subject in subjects]
    else:
        units = [block for session in sessions for block in session.tally()]
    figures["intervals"] = _intervals(np.array(units), tally, figures)
    return completed("event", figures)


def before_smoothing(
    predictions: Predictions, seizures: Seizures, timing: Timing, refractory: float
) -> dict[str, Any] | None:
    """Scores the alarms that every positive window would raise outside a refractory period."""
    if not predictions.has_probability:
        return None
    raw = raise_alarms(predictions, AlarmRule(k=1, n=1, refractory=refractory, max_gap=0))
    interictal = predictions.has_signal & (predictions.label == INTERICTAL)
    hours = predictions.duration[interictal].sum() / HOUR
    return {
        **alarm_counts(score_sessions(raw, seizures, timing, refractory)),
        "positive_windows_per_hour": number(ratio(predictions.positive[interictal].sum(), hours)),
    }


def seizure_outcomes(sessions: Sequence[ScoredSession]) -> list[dict[str, Any]]:
    """Lists every seizure: predicted, missed, or not counted and why."""
    outcomes = []
    for session in sessions:
        leads = iter(session.lead_times)
        for each in session.timeline.seizures:
            lead = None if each.unused else number(next(leads))
            outcomes.append(
                {
                    "subject": session.key[0],
                    "session": session.key[1],
                    "onset_seconds": float(each.seizure.onset),
                    "predicted": None if each.unused else lead is not None,
                    "lead_seconds": lead,
                    # The span may have been recorded, but used for training only.
                    "not_counted": each.unused and each.unused.replace("recorded", "scored"),
                }
            )
    return outcomes


def _intervals(
    units: np.ndarray, tally: Tally, figures: dict[str, Any]
) -> dict[str, list[float] | None]:
    found: dict[str, list[float] | None] = dict.fromkeys(tally.ratios())
    if len(units) > 1:
        resampled = Tally(*(intervals.resample_weights(len(units)) @ units).T)
        found = intervals.percentile_intervals(resampled.ratios(), figures)
    # Resampling 4 hits in 4, or no false alarm, would claim certainty.
    for name, exact, count, among in (
        ("sensitivity", intervals.binomial_interval, "predicted", tally.seizures),
        ("false_alarms_per_hour", intervals.poisson_interval, "false_alarms", tally.at_risk / HOUR),
        (
            "all_false_alarms_per_hour",
            intervals.poisson_interval,
            "all_false_alarms",
            tally.scored / HOUR,
        ),
    ):
        if figures[name] is not None:
            found[name] = intervals.widest(found[name], exact(figures[count], float(among)))
    return found
