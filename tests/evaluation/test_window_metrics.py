import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import calibration
from sklearn import metrics as sk

from espjax.evaluation import curves
from espjax.evaluation.metrics.window import window_metrics
from espjax.evaluation.predictions import Predictions


def windows(probability, label):
    probability = np.asarray(probability, dtype=float)
    return Predictions.of(
        subject="a",
        start=np.arange(len(label)),
        duration=1,
        probability=probability,
        positive=probability >= 0.5,
        label=label,
    )


tied_or_not = st.sampled_from([0.0, 0.25, 0.5, 1.0]) | st.floats(0, 1)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(tied_or_not, st.integers(0, 1)), max_size=60))
def test_metrics_equal_scikit_learn(rows):
    probability, label = map(np.array, zip((0.7, 0), (0.3, 1), *rows, strict=True))
    positive = probability >= 0.5
    brier = sk.brier_score_loss(label, probability)
    expected = {
        "auc": sk.roc_auc_score(label, probability),
        "average_precision": sk.average_precision_score(label, probability),
        "accuracy": sk.accuracy_score(label, positive),
        "sensitivity": sk.recall_score(label, positive),
        "specificity": sk.recall_score(label, positive, pos_label=0),
        "precision": sk.precision_score(label, positive),
        "f1": sk.f1_score(label, positive),
        "brier": brier,
        "brier_skill": 1 - brier / sk.brier_score_loss(label, np.full(len(label), label.mean())),
    }
    found = window_metrics(windows(probability, label))
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("decimals", [1, 9])
def test_drawn_curves_equal_scikit_learn(decimals):
    random = np.random.default_rng(0)
    probability = random.random(5000).round(decimals).clip(0.001, 0.999) + 1e-5
    preictal = random.random(5000) < probability**2
    false, true = curves.roc(probability, preictal)
    expected = sk.roc_curve(preictal, probability, drop_intermediate=False)
    assert set(zip(false, true, strict=True)) <= set(zip(*expected[:2], strict=True))
    assert sk.auc(false, true) == pytest.approx(sk.auc(*expected[:2]), abs=1e-3)
    observed, forecast = calibration.calibration_curve(preictal, probability, n_bins=10)
    np.testing.assert_allclose(curves.reliability(probability, preictal), [forecast, observed])


def test_unlabelled_windows_and_those_without_signal_are_left_out():
    found = window_metrics(windows([0.9, 0.1, np.nan, 0.99], [1, 0, 1, -1]))
    assert (found["count"], found["no_signal"], found["auc"], found["accuracy"]) == (2, 1, 1, 1)


@pytest.mark.parametrize(
    ("label", "known"),
    [
        ([], set()),
        ([0, 0], {"accuracy", "specificity", "brier"}),
        ([1, 1], {"accuracy", "sensitivity", "f1", "brier"}),
    ],
)
def test_a_figure_that_cannot_be_computed_is_null_with_a_reason(label, known):
    found = window_metrics(windows([0.2] * len(label), label), np.arange(len(label)))
    names = {"auc", "average_precision", "accuracy", "sensitivity", "specificity", "precision"}
    for name in names | {"f1", "brier", "brier_skill"}:
        assert (found[name] is None) == (name not in known) == (name in found["unavailable"])


def test_the_interval_equals_a_plain_bootstrap_and_ignores_repeated_windows():
    random = np.random.default_rng(1)
    label = np.arange(40) % 2
    probability = 1 / (1 + np.exp(-random.normal(label)))
    draws = random.integers(40, size=(1500, 40))
    above = probability[:, None] > probability
    plain = [above[np.ix_(d[label[d] == 1], d[label[d] == 0])].mean() for d in draws]
    once = window_metrics(windows(probability, label), np.arange(40))["intervals"]["auc"]
    assert once == pytest.approx(np.quantile(plain, [0.025, 0.975]), abs=0.025)
    repeated = windows(probability.repeat(50), label.repeat(50))
    assert window_metrics(repeated, np.arange(40).repeat(50))["intervals"]["auc"] == pytest.approx(
        once, abs=1e-9
    )
