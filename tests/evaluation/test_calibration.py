import dataclasses

import numpy as np
import pytest
from scipy.special import expit, logit

import espjax
from espjax import InputError
from espjax.config.settings import settings_of
from espjax.evaluation.alarms import raise_alarms
from espjax.evaluation.calibration import Budget, Calibration, fit_calibration
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from tests.fixtures.predictions import RULE, USUAL, noisy_model, small_cohort

pytestmark = pytest.mark.filterwarnings("error")


def clips(label):
    names = np.arange(len(label))
    return Predictions.of(subject="a", recording=names, start=0.0 * names, duration=5, label=label)


def test_calibration_recovers_the_true_posterior_of_two_gaussians():
    """For unit Gaussians at -1 and 1, the log odds are 2x plus those of the base rate."""
    label = np.arange(8000) % 4 == 0
    x = np.random.default_rng(0).normal(2.0 * label - 1)
    decision = fit_calibration(5 * x + 3, clips(label), base_rate=0.1)
    tried = np.linspace(-2, 2, 9)
    assert decision.probability(5 * tried + 3) == pytest.approx(
        expit(2 * tried + logit(0.1)), abs=0.03
    )
    assert decision.threshold == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("scores", "label"),
    [
        ([], []),
        ([0.3], [1]),
        ([0.3, -2, 1], [0, 0, 0]),
        ([np.nan, np.nan], [0, 1]),
        ([0, 0, 0, 0], [0, 1, 0, 1]),
        ([3, -3] * 6, [0, 1] * 6),
        ([-1e4, 1e4] * 6, [0, 1] * 6),
        ([-1e-9, 1e-9], [0, 1]),
        ([-np.inf, np.inf, 1, 2], [0, 1, 0, 1]),
    ],
)
@pytest.mark.parametrize("budget", [None, Budget(0.1, RULE, {}, USUAL)])
def test_a_tiny_or_odd_validation_set_keeps_the_order_of_scores(scores, label, budget):
    decision = fit_calibration(scores, clips(label), budget=budget)
    assert np.isfinite(dataclasses.astuple(decision)).all()
    assert (np.diff(decision.probability(np.linspace(-300, 300, 601))) > 0).all()


def test_one_class_keeps_the_models_own_threshold(caplog):
    assert fit_calibration([4, 5], clips([1, 1])) == Calibration(1, 0, 0.5)
    assert "lack a class" in caplog.text


def test_a_dozen_separable_clips_are_separated_without_certainty():
    label = np.arange(12) % 2
    scores = 3 + label + np.linspace(0, 0.3, 12)
    decision = fit_calibration(scores, clips(label))
    probability = decision.probability(scores)
    assert decision.positive(probability).tolist() == label.tolist()
    assert 0.02 < probability.min() < probability.max() < 0.98


def test_no_signal_is_never_low_risk():
    assert np.isnan(Calibration().probability([np.nan])).all()


def test_a_budget_is_kept_on_the_validation_data_and_buys_sensitivity():
    recorded, seizures = small_cohort("abcd")
    validation = noisy_model(recorded, seizures, effect=0.8)
    scores, found = logit(validation.probability), []
    for rate in (0, 0.2, 1):
        decision = fit_calibration(scores, validation, 0.1, Budget(rate, RULE, seizures, USUAL))
        positive = decision.positive(decision.probability(scores))
        alarmed = raise_alarms(dataclasses.replace(validation, positive=positive), RULE)
        event = evaluate(alarmed, seizures, USUAL)["event"]
        assert event["false_alarms_per_hour"] <= rate
        found.append(event["sensitivity"])
    assert found == sorted(found)
    assert found[0] < found[-1]


def test_a_negative_budget_is_refused():
    with pytest.raises(InputError, match=r"alarms\.budget"):
        settings_of(espjax.get_config("mvit", {"alarms.budget": -1.0}))
