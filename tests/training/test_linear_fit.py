import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

from espjax.core.sampling import evenly_by_class
from espjax.protocol.cross_fitting import consecutive_parts
from espjax.training.linear import USUAL_PENALTY, fit_linear


def sample(rows=240, width=6, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, width))
    preictal = features[:, :3] @ [2, -1, 0.5] + rng.logistic(size=rows) > 2
    return features * rng.uniform(0.01, 50, width) + 7, preictal, np.arange(rows) * 4 // rows


def scikit_learns(features, preictal, penalty, l1_share=0.0):
    """Returns the function that gives its log odds."""
    weight = compute_sample_weight("balanced", preictal)
    scaler = StandardScaler().fit(features, sample_weight=weight)
    own = {"solver": "saga", "l1_ratio": l1_share, "random_state": 0} if l1_share else {}
    model = LogisticRegression(C=1 / (penalty * len(weight)), tol=1e-9, max_iter=10**4, **own)
    model.fit(scaler.transform(features), preictal, weight)
    return lambda rows: model.decision_function(scaler.transform(rows))


@pytest.mark.parametrize(("width", "l1_share"), [(6, 0.0), (6, 0.1), (30, 1.0), (510, 0.0)])
def test_the_fit_and_the_held_out_scores_are_scikit_learns(width, l1_share):
    features, preictal, fold = sample(width=width)
    fit = fit_linear(features, preictal, fold, l1_share=l1_share)
    theirs = scikit_learns(features, preictal, fit.penalty, l1_share)
    np.testing.assert_allclose(fit.scores(features), theirs(features), atol=2e-3)
    theirs = scikit_learns(features[fold != 2], preictal[fold != 2], fit.penalty, l1_share)
    held_out = fit.held_out_scores(features, fold)[fold == 2]
    np.testing.assert_allclose(held_out, theirs(features[fold == 2]), atol=2e-3)
    assert l1_share < 1 or (fit.coefficients == 0).any()


def test_each_frame_is_an_example_and_a_row_gets_their_mean():
    features, preictal, fold = sample()
    frames = features[:, None] + np.random.default_rng(1).normal(0, 5, (240, 3, 6))
    fit = fit_linear(frames, preictal, fold)
    theirs = scikit_learns(frames.reshape(-1, 6), preictal.repeat(3), fit.penalty)
    expected = theirs(frames.reshape(-1, 6)).reshape(-1, 3).mean(axis=1)
    np.testing.assert_allclose(fit.scores(frames), expected, atol=1e-4)


@pytest.mark.parametrize(("width", "usual"), [(14, 0.003), (160, USUAL_PENALTY)])
def test_noise_seldom_moves_the_penalty(width, usual):
    rng, preictal, fold = np.random.default_rng(0), np.arange(400) % 4 == 0, np.arange(400) // 100
    chosen = [fit_linear(rng.normal(size=(400, width)), preictal, fold).penalty for _ in range(20)]
    assert chosen.count(usual) >= 14


def test_evidence_moves_the_penalty_either_way():
    rng, preictal, fold = np.random.default_rng(0), np.arange(400) % 4 == 0, np.arange(400) // 100
    # A strong penalty hides a small difference between two features.
    shared = 20 * rng.normal(size=400)
    pair = np.column_stack([shared + preictal, shared]) + rng.normal(0, 0.2, (400, 2))
    assert fit_linear(np.pad(pair, [(0, 0), (0, 150)]), preictal, fold).penalty < USUAL_PENALTY
    # A weak one fits the noise in many features that all carry the same sign.
    many = rng.normal(size=(400, 140)) + 0.2 * preictal[:, None]
    assert fit_linear(many, preictal, fold).penalty > USUAL_PENALTY


def test_a_feature_that_was_flat_gets_no_weight():
    features, preictal, fold = sample()
    features[:, 4], features[:, 5] = 0, -13.8 + 1e-6 * preictal
    assert not fit_linear(features, preictal, fold).coefficients[4:6].any()


def test_a_fold_that_holds_a_whole_class_is_not_scored():
    features, _, fold = sample()
    fit = fit_linear(features, fold == 1, fold)
    np.testing.assert_array_equal(np.isnan(fit.held_out_scores(features, fold)), fold == 1)


def test_folds_are_runs_of_whole_units_with_a_share_of_each_class():
    unit = np.array([0, 0, 1, 2, 3, 3, 4, 5, 6, 7])
    preictal = np.array([0, 1, 0, 0, 1, 1, 0, 1, 0, 1], bool)
    assert consecutive_parts(unit, preictal, 2).tolist() == [0, 0, 0, 0, 0, 0, 1, 1, 1, 1]


def test_the_cap_thins_the_larger_class_alone():
    rows = np.arange(100, 114)
    assert evenly_by_class(rows, rows >= 112, 3).tolist() == [100, 104, 108, 112, 113]
