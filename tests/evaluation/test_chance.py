import dataclasses
import os

import numpy as np
import pytest
from scipy import stats

from espjax.core import spans
from espjax.evaluation import chance
from espjax.evaluation.alarms import Alarmer, AlarmRule
from espjax.evaluation.events import HOUR, ScoredSession
from espjax.protocol.labels import label_timeline
from tests.fixtures.predictions import USUAL, chbmit_timeline, seizures_at, window_starts

# docs/reference/metrics.md gives the rates of 500 trials, which `pytest -s` prints.
TRIALS = int(os.environ.get("ESPJAX_CHANCE_TRIALS", "60"))


def session(recorded, seizures, alarms=(), key=("a", "")):
    timeline = label_timeline(spans.union(recorded), seizures, USUAL)
    return ScoredSession(key, timeline, np.sort(np.array(alarms, dtype=float)), USUAL, 2100)


def test_the_analytic_p_value_is_the_binomial_tail_of_a_poisson_predictor():
    onsets = np.arange(1, 6) * 30000
    alarms = [*(onsets[:3] - 1000), *(np.arange(1, 6) * 30000 + 9000)]
    found = chance.analytic_p_value([session([(0, 50 * HOUR)], seizures_at(*onsets), alarms)])
    assert found == pytest.approx(stats.binom.sf(2, 5, 1 - np.exp(-0.1 * 0.5)))


def test_alarming_whenever_the_refractory_period_allows_is_not_better_than_chance():
    """It predicts 6 seizures in 7, where the Poisson formula expects 55%."""
    # Onsets fall evenly over the cycle of alarms.
    onsets = (21000 + 2100 / 60) * np.arange(1, 61)
    always = [session([(0, 1.3e6)], seizures_at(*onsets), np.arange(10, 1.3e6, 2100))]
    predicted = np.isfinite(always[0].lead_times).sum()
    assert stats.binom.sf(predicted - 1, 60, chance.chance_sensitivity(HOUR / 2100, 1800)) < 0.001
    assert chance.analytic_p_value(always) > 0.05
    assert chance.surrogate_p_value([always]) > 0.05


def test_the_surrogate_p_value_of_one_alarm_is_the_preictal_share_of_scored_time():
    lone = session([(0, 9000), (50000, 59000)], seizures_at(55000), [54000])
    assert chance.surrogate_p_value([[lone]]) == pytest.approx(1800 / 18000, abs=0.02)


def test_knowing_only_who_has_many_seizures_does_not_pass_the_surrogate_test():
    onsets = np.arange(1, 21) * 5000 + np.random.default_rng(0).integers(0, 2000, 20)
    often = session([(0, 105000)], seizures_at(*onsets), np.arange(10, 105000, 2100))
    never = session([(0, 2e6)], [], key=("b", ""))
    assert chance.analytic_p_value([often, never]) < 0.001
    assert chance.surrogate_p_value([[often], [never]]) > 0.05


@pytest.fixture(scope="module")
def chbmit(real_data):
    recorded, seizures = chbmit_timeline(real_data)
    people = {}
    for key, own in recorded.items():
        people.setdefault(key[0], []).append(
            (session(own, seizures[key], key=key), window_starts(own, 10))
        )
    return list(people.values())


def random_alarms(random, start, per_hour, refractory):
    start = start[random.random(len(start)) < per_hour * 10 / HOUR]
    every = np.ones(len(start), dtype=bool)
    return (
        start[Alarmer(AlarmRule(1, 1, refractory, 60)).feed(start, start + 10, every, every)] + 10
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("per_hour", "refractory", "spread"),
    [(0.15, 0, 0), (0.15, 2100, 0), (0.5, 2100, 0), (2, 2100, 0), (0.3, 2100, 1)],
)
def test_random_alarms_on_chbmits_timeline_are_rarely_significant(
    chbmit, per_hour, refractory, spread
):
    random, found = np.random.default_rng(0), []
    for _ in range(TRIALS):
        people = []
        for own in chbmit:
            rate = per_hour * random.lognormal(sigma=spread)
            people.append(
                [
                    dataclasses.replace(each, alarms=random_alarms(random, start, rate, refractory))
                    for each, start in own
                ]
            )
        everyone, one = [each for own in people for each in own], people[random.integers(23)]
        found.append(
            [
                (chance.analytic_p_value(everyone), chance.surrogate_p_value(people)),
                (chance.analytic_p_value(one), chance.surrogate_p_value([one])),
            ]
        )
    significant = np.array(found) < 0.05
    counts = np.column_stack([significant.sum(axis=0), significant.all(axis=2).sum(axis=0)])
    print(f"\nAnalytic, surrogate and both; for everyone and one person:\n{counts / TRIALS}")
    assert counts.max() <= stats.binom.isf(0.01, TRIALS, 0.05)
