"""Event metrics against cases worked on paper and a count made second by second."""

import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from espjax.core.cohort import Seizure
from espjax.core.timing import Timing
from espjax.evaluation.events import score_sessions
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.metrics.event import alarm_counts
from espjax.evaluation.predictions import Predictions
from tests.fixtures.predictions import USUAL, alarms_at, noisy_model, seizures_at, small_cohort

NEAR = dataclasses.replace(USUAL, interictal_margin=3600)


def event(alarms, onsets, recorded=((0, 36000),), timing=NEAR):
    return evaluate(alarms_at(alarms, recorded), {("a", ""): seizures_at(*onsets)}, timing)["event"]


def test_a_case_worked_on_paper():
    # 8500 is true. 12000 is false, but within an hour of a seizure. 20000 is false and interictal.
    found = event([8500, 12000, 20000], [10000, 30000])
    interictal = 36000 - 2 * (3600 + 60 + 3600)
    chance = 1 - np.exp(-0.2 * 0.5)
    expected = {
        "seizures": 2,
        "predicted": 1,
        "sensitivity": 0.5,
        "false_alarms": 1,
        "false_alarms_per_hour": 3600 / (interictal - 2100),
        "all_false_alarms": 2,
        "all_false_alarms_per_hour": 0.2,
        "time_in_warning": 3 * 2100 / 36000,
        "median_lead_seconds": 1500,
        "chance_sensitivity": chance,
        "p_value": 1 - (1 - chance) ** 2,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(("alarm", "true"), [(7890, 0), (7900, 1), (9700, 1), (9710, 0)])
def test_both_ends_of_an_alarms_span_count(alarm, true):
    found = event([alarm], [10000])
    assert (found["predicted"], found["all_false_alarms"]) == (true, 1 - true)


def test_an_alarm_before_a_clustered_seizure_is_true_but_predicts_no_lead_seizure():
    found = event([10500], [10000, 11000])
    assert (found["seizures"], found["predicted"], found["all_false_alarms"]) == (1, 0, 0)


@pytest.mark.parametrize(("alarm", "true"), [(10030, 0), (10360, 0), (10370, 1)])
def test_an_alarm_during_or_just_after_a_seizure_predicts_nothing_and_is_counted(alarm, true):
    found = event([alarm], [10000, 11000], timing=dataclasses.replace(NEAR, lead_gap=0))
    counts = [found[name] for name in ("predicted", "all_false_alarms", "seizure_alarms")]
    assert counts == [true, 1 - true, 1 - true]


def test_a_warning_runs_through_a_gap_and_only_scored_time_counts():
    found = event([8500], [10000, 30000], recorded=[(0, 9000), (10200, 20000)])
    assert (found["seizures"], found["predicted"]) == (1, 1)
    assert found["time_in_warning"] == pytest.approx((500 + 400) / 18800)


def test_time_without_signal_is_not_scored():
    start = np.arange(0, 36000, 10)
    probability = np.where((start >= 7000) & (start < 10000), np.nan, 0.1)
    table = Predictions.of(subject="a", start=start, duration=10, probability=probability)
    found = evaluate(table, {("a", ""): seizures_at(10000)}, NEAR)
    assert found["event"]["scored_hours"] == pytest.approx(33000 / 3600)
    assert found["event"]["sensitivity"] is None
    assert found["seizures"][0]["not_counted"] == "none of its preictal span was scored"


def test_without_interictal_time_the_rate_is_null_not_zero():
    found = event([], [10000], recorded=[(0, 20000)], timing=USUAL)
    assert found["false_alarms_per_hour"] is None
    assert "interictal" in found["unavailable"]["false_alarms_per_hour"]


def test_a_perfect_result_on_few_seizures_claims_no_certainty():
    onsets = [10000, 20000, 30000]
    found = event([onset - 1000 for onset in onsets], onsets)["intervals"]
    assert found["sensitivity"] == pytest.approx(list(stats.binomtest(3, 3).proportion_ci()))
    assert found["all_false_alarms_per_hour"] == pytest.approx([0, -np.log(0.025) / 10])


@pytest.mark.parametrize(
    ("seizures", "predicted", "outcome"),
    [
        (0, 0, "too_few"),
        (2, 2, "too_few"),
        (4, 0, "too_few"),
        (6, 0, "not_better"),
        (6, 6, "better"),
    ],
)
def test_the_verdict(seizures, predicted, outcome):
    onsets = [10000, 23000, 31000, 48000, 55000, 77000][:seizures]
    alarms = [3000] + [onset - 1000 for onset in onsets[:predicted]]
    assert event(alarms, onsets, [(0, 86400)])["verdict"]["outcome"] == outcome


@pytest.mark.parametrize(("people", "resampled"), [("ab", "seizures"), ("abcde", "people")])
def test_subjects_add_up_and_smoothing_removes_false_alarms(people, resampled):
    recorded, seizures = small_cohort(people)
    found = evaluate(noisy_model(recorded, seizures, NEAR), seizures, NEAR)
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    assert found["resampled"] == resampled
    for name in ("seizures", "predicted", "false_alarms", "all_false_alarms"):
        assert found["event"][name] == sum(s["event"][name] for s in found["subjects"].values())
    assert found["event"]["before_smoothing"]["false_alarms"] > 2 * found["event"]["false_alarms"]


def second_by_second(seconds, alarms, seizures, timing, refractory):
    """Second `s` runs from `s` to `s + 1`, and an alarm at `t` belongs to second `t - 1`."""
    horizon, warning, margin = timing.horizon, timing.warning, timing.interictal_margin

    def catches(alarm, seizure):
        return alarm + horizon <= seizure.onset <= alarm + warning and not detects(alarm)

    def detects(alarm):
        return any(z.onset < alarm <= z.end + horizon for z in seizures)

    counted = []
    for number, seizure in enumerate(seizures):
        calm = max([earlier.end for earlier in seizures[:number]], default=-1e9)
        preictal = range(int(max(seizure.onset - warning, calm)), seizure.onset - horizon)
        if seizure.onset - calm >= timing.lead_gap and seconds & set(preictal):
            counted.append(seizure)
    before = max(margin, warning)
    far = {s for s in seconds if not any(z.onset - before <= s < z.end + margin for z in seizures)}
    untrue = [alarm for alarm in alarms if not any(catches(alarm, z) for z in seizures)]
    false = [alarm for alarm in untrue if alarm - 1 in far]
    at_risk = [s for s in far if not any(a <= s < a + refractory for a in false)]
    warned = [s for s in seconds if any(a <= s < a + warning for a in alarms)]
    predicted = sum(any(catches(alarm, z) for alarm in alarms) for z in counted)
    return {
        "seizures": len(counted),
        "predicted": predicted,
        "alarms": len(alarms),
        "false_alarms": len(false),
        "all_false_alarms": len(untrue),
        "seizure_alarms": sum(map(detects, alarms)),
        "sensitivity": predicted / len(counted) if counted else None,
        "false_alarms_per_hour": 3600 * len(false) / len(at_risk) if at_risk else None,
        "all_false_alarms_per_hour": 3600 * len(untrue) / len(seconds),
        "time_in_warning": len(warned) / len(seconds),
    }


moment = st.integers(0, 150)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    gaps=st.lists(st.tuples(st.integers(1, 150), st.integers(1, 30)), max_size=4),
    alarms=st.sets(moment, max_size=15),
    fits=st.lists(st.tuples(moment, st.integers(0, 8)), max_size=6, unique_by=lambda fit: fit[0]),
    timing=st.builds(
        Timing, st.integers(0, 5), st.integers(1, 15), st.integers(0, 25), st.integers(0, 25)
    ),
    refractory=st.integers(0, 25),
    clock=st.sampled_from([0, -1000, 1.7e9]),
)
def test_event_metrics_equal_a_count_second_by_second(
    gaps, alarms, fits, timing, refractory, clock
):
    seconds = {s for s in range(140) if not any(at <= s < at + length for at, length in gaps)}
    alarms = sorted(alarm for alarm in alarms if alarm - 1 in seconds)
    seizures = sorted(Seizure(onset, onset + length) for onset, length in fits)
    start = np.array(sorted(seconds))
    table = Predictions.of(
        subject="a", start=start + clock, duration=1, alarm=np.isin(start + 1, alarms)
    )
    moved = [Seizure(z.onset + clock, z.end + clock) for z in seizures]
    found = alarm_counts(score_sessions(table, {("a", ""): moved}, timing, refractory))
    assert found == pytest.approx(second_by_second(seconds, alarms, seizures, timing, refractory))
