"""Two scorers written by others, with each difference of convention made explicit."""

import dataclasses

import numpy as np
import pytest

from espjax.evaluation.alarms import AlarmRule, raise_alarms
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from tests.fixtures.predictions import USUAL, alarms_at, seizures_at

DAY = 86400


def random_case(seed):
    """Both scorers assume no gaps and count every seizure, so all here are lead seizures.

    Onsets lie off the alarms' grid, as timescoring's spans are half open. No warning outlasts the
    day, as scitex would count the rest of it.
    """
    random = np.random.default_rng(seed)
    onsets = 3005 + np.cumsum(random.integers(420, 1200, size=6) * 10)
    chosen = random.choice(np.arange(10, DAY - 2100, 20), size=40, replace=False)
    return sorted(chosen.tolist()), onsets.tolist()


def ours(alarms, onsets, timing=USUAL, refractory=None):
    seizures = {("a", ""): seizures_at(*onsets, lasting=0)}
    rule = None if refractory is None else AlarmRule(1, 1, refractory, 60)
    return evaluate(alarms_at(alarms, [(0, DAY)]), seizures, timing, rule=rule)["event"]


@pytest.mark.parametrize("seed", range(8))
def test_counts_equal_timescoring(seed):
    """It scores detection: a preictal span is its event, and its rate is per day of all time."""
    annotations = pytest.importorskip("timescoring.annotations")
    scoring = pytest.importorskip("timescoring.scoring")
    alarms, onsets = random_case(seed)
    theirs = scoring.EventScoring(
        annotations.Annotation([(onset - 2100, onset - 300) for onset in onsets], 1, DAY),
        annotations.Annotation([(alarm, alarm + 1) for alarm in alarms], 1, DAY),
        scoring.EventScoring.Parameters(0, 0, 0, float("inf"), 0),
    )
    found = ours(alarms, onsets)
    assert (found["seizures"], found["predicted"]) == (theirs.refTrue, theirs.tp)
    assert found["all_false_alarms"] == theirs.fp
    assert found["all_false_alarms_per_hour"] == pytest.approx(theirs.fpRate / 24)


def scitex_policy(denominator):
    return pytest.importorskip("scitex_seizure_metrics").AlarmPolicy(
        sph_seconds=300,
        sop_seconds=1800,
        cadence_seconds=10,
        refractory_seconds=0,
        merge_consecutive=False,
        fp_denominator=denominator,
    )


@pytest.mark.parametrize("seed", range(8))
def test_counts_time_in_warning_and_lead_times_equal_scitex(seed):
    forecasting = pytest.importorskip("scitex_seizure_metrics.forecasting")
    alarms, onsets = random_case(seed)
    theirs = forecasting.evaluate(
        np.array(alarms),
        np.array(onsets),
        scitex_policy("total"),
        total_recording_time=DAY,
        n_surrogate=0,
    )
    found = ours(alarms, onsets)
    assert (found["predicted"], found["all_false_alarms"]) == (theirs.n_tp, theirs.n_fp)
    assert found["all_false_alarms_per_hour"] == pytest.approx(theirs.fp_per_hour)
    assert found["lead_seconds"] == pytest.approx(list(theirs.extras["lead_times_seconds"]))
    # Its warning starts after the horizon, ours at the alarm: the patient is warned from then on.
    no_horizon = ours(alarms, onsets, dataclasses.replace(USUAL, horizon=0))
    assert no_horizon["time_in_warning"] == pytest.approx(theirs.time_in_warning_frac)


def test_the_interictal_rate_equals_scitex_under_its_conventions():
    """Its margin is fixed, it deducts no refractory time, and it counts alarms near seizures."""
    forecasting = pytest.importorskip("scitex_seizure_metrics.forecasting")
    timing = dataclasses.replace(USUAL, interictal_margin=1800)
    alarms, onsets = [8500, 10500, 20000], [10000, 30000]
    theirs = forecasting.evaluate(
        np.array(alarms),
        np.array(onsets),
        scitex_policy("interictal"),
        total_recording_time=DAY,
        n_surrogate=0,
    )
    found = ours(alarms, onsets, timing, refractory=0)
    assert found["interictal_hours"] * 3600 == pytest.approx(theirs.extras["interictal_seconds"])
    assert (found["false_alarms"], theirs.n_fp) == (1, 2)
    assert found["false_alarms_per_hour"] == pytest.approx(theirs.fp_per_hour / 2)


def test_unsmoothed_alarms_equal_scitex():
    """It takes the time of a score as given; ours is the end of its window."""
    adapters = pytest.importorskip("scitex_seizure_metrics.adapters")
    start = np.arange(0, DAY, 10.0)
    probability = np.random.default_rng(0).random(len(start))
    table = Predictions.of(subject="a", start=start, duration=10, positive=probability >= 0.98)
    alarm = raise_alarms(table, AlarmRule(k=1, n=1, refractory=2100, max_gap=60)).alarm
    theirs = adapters.proba_to_alarms(probability, start + 10, 0.98, refractory_seconds=2100)
    np.testing.assert_array_equal(table.end[alarm], theirs)
