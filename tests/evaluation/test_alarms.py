import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from espjax import InputError
from espjax.config import base_config
from espjax.config.loading import apply_changes
from espjax.config.settings import AlarmSettings, settings_of
from espjax.evaluation.alarms import Alarmer, AlarmRule, alarm_rule, raise_alarms
from espjax.evaluation.predictions import Predictions
from tests.fixtures.predictions import USUAL


def alarm_times(start, positive, rule, **columns):
    columns.setdefault("subject", "a")
    table = Predictions.of(start=start, duration=10, positive=positive, **columns)
    return sorted(table.end[raise_alarms(table, rule).alarm].tolist())


def test_24_of_30_alarms_at_the_end_of_the_24th_window_and_after_each_refractory_period():
    rule = AlarmRule(k=24, n=30, refractory=600, max_gap=60)
    assert alarm_times(np.arange(0, 1500, 10), True, rule) == [240, 840, 1440]


@pytest.mark.parametrize(("gap", "expected"), [(60, [90]), (61, [111])])
def test_only_a_long_gap_restarts_the_count(gap, expected):
    start = np.array([0, 10, 20 + gap, 30 + gap, 40 + gap])
    assert alarm_times(start, True, AlarmRule(3, 3, refractory=600, max_gap=60)) == expected


def test_the_refractory_period_runs_on_through_a_gap():
    rule = AlarmRule(1, 1, refractory=600, max_gap=60)
    assert alarm_times([0, 500, 600], True, rule) == [10, 610]


def test_alarms_never_cross_sessions_and_rows_may_come_in_any_order():
    rule = AlarmRule(2, 2, refractory=600, max_gap=60)
    assert alarm_times([20, 10, 0], True, rule, session=["b", "a", "a"]) == [20]


def brute_force(windows, rule):
    recent, last_end, last_alarm, alarms = [], None, None, []
    for start, end, positive, has_signal in windows:
        if has_signal:
            if last_end is not None and start - last_end > rule.max_gap:
                recent = []
            recent, last_end = [*recent, positive][-rule.n :], end
        armed = last_alarm is None or end - last_alarm >= rule.refractory
        alarms.append(has_signal and armed and sum(recent) >= rule.k)
        last_alarm = end if alarms[-1] else last_alarm
    return alarms


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from([0, 0, 0, 5, 20, 21, 100]),
            st.sampled_from([True, True, False]),
            st.sampled_from([True, True, True, False]),
        ),
        min_size=5,
        max_size=40,
    ),
    k=st.integers(1, 4),
    more=st.integers(0, 3),
    refractory=st.sampled_from([0, 30, 95]),
    cuts=st.lists(st.integers(0, 40), max_size=8),
)
def test_alarms_equal_a_brute_force_count_in_pieces_of_any_size(rows, k, more, refractory, cuts):
    gap, positive, has_signal = map(np.array, zip(*rows, strict=True))
    end = np.cumsum(gap + 10.0)
    columns, rule = (end - 10, end, positive, has_signal), AlarmRule(k, k + more, refractory, 20)
    alarmer = Alarmer(rule)
    pieces = zip(*(np.split(column, sorted(cuts)) for column in columns), strict=True)
    found = np.concatenate([alarmer.feed(*piece) for piece in pieces])
    assert found.tolist() == brute_force(zip(*columns, strict=True), rule)


def test_the_default_rule_is_half_of_a_preictal_span():
    assert alarm_rule(settings_of(base_config()).alarms, USUAL, 10) == AlarmRule(90, 180, 2100, 60)
    odd = alarm_rule(settings_of(base_config()).alarms, USUAL, 360)
    assert (odd.k, odd.n) == (3, 5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rule": "k_of_n", "k": 31, "n": 30}, "31 of 30"),
        ({"rule": "firing_power", "share": 50}, "alarms.share"),
        ({"rule": "firing_power", "share": 0.5, "span": "30"}, "alarms.span"),
        ({"rule": "vote"}, "firing_power, k_of_n"),
    ],
)
def test_a_bad_rule_is_refused(settings, message):
    changes = {f"alarms.{key}": value for key, value in settings.items()}
    with pytest.raises(InputError, match=message):
        alarm_rule(settings_of(apply_changes(base_config(), changes)).alarms, USUAL, 10)


def test_a_rule_too_slow_for_the_preictal_span_gets_a_notice(caplog):
    with caplog.at_level(logging.WARNING):
        alarm_rule(AlarmSettings("k_of_n", k=200, n=200), USUAL, 10)
    assert "too late" in caplog.text
