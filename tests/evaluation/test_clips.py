import csv

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from espjax.core.cohort import Contest
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.metrics.clip import clip_scores, write_submission
from espjax.evaluation.predictions import Predictions
from espjax.report.summary import format_summary
from tests.fixtures.predictions import USUAL

NAMES = [f"Dog_1_test_segment_{number:04}.mat" for number in range(1, 41)]
LABEL = np.arange(40) % 2
CONTEST = Contest(("clip", "preictal"), {f"Dog_1/{name}": name for name in NAMES})


def three_windows_each(probability, **columns):
    return Predictions.of(
        subject="Dog_1",
        recording=np.repeat(list(CONTEST.clips)[: len(probability)], 3),
        start=np.tile([0, 10, 20], len(probability)),
        duration=10,
        probability=probability.ravel(),
        positive=probability.ravel() >= 0.5,
        **columns,
    )


def noisy(effect):
    return np.random.default_rng(0).uniform(0, 1 - effect, (40, 3)) + effect * LABEL[:, None]


def test_a_submission_holds_each_clips_mean_and_gives_both_aucs(tmp_path):
    boards = ["public"] * 16 + ["private"] * 24
    answers = dict(zip(CONTEST.clips, zip(LABEL, boards, strict=True), strict=True))
    contest, means = Contest(CONTEST.header, CONTEST.clips, answers), noisy(0.1).mean(axis=1)
    found = write_submission(tmp_path / "s.csv", three_windows_each(noisy(0.1)), contest)
    header, *rows = csv.reader((tmp_path / "s.csv").read_text(encoding="ascii").splitlines())
    assert header == ["clip", "preictal"]
    assert {name: float(score) for name, score in rows} == pytest.approx(
        dict(zip(NAMES, means, strict=True))
    )
    assert found["public_auc"] == pytest.approx(roc_auc_score(LABEL[:16], means[:16]))
    assert found["private_auc"] == pytest.approx(roc_auc_score(LABEL[16:], means[16:]))


def test_clips_without_signal_still_get_a_row(tmp_path, caplog):
    probability = np.array([[0.1, np.nan, 0.3], [np.nan] * 3, [0.6] * 3])
    found = write_submission(tmp_path / "s.csv", three_windows_each(probability), CONTEST)
    scores = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1, usecols=1)
    assert scores == pytest.approx([0.2, 0.4, 0.6] + [0.4] * 37)
    assert (found["no_signal"], found["public_auc"]) == (38, None)
    assert NAMES[1] in caplog.text


@pytest.mark.parametrize(
    ("clips", "effect", "outcome"),
    [(40, 0.4, "better"), (40, 0, "not_better"), (6, 0.9, "too_few")],
)
def test_clips_have_no_events_and_are_judged_by_their_auc(clips, effect, outcome):
    probability, label = noisy(effect)[:clips], LABEL[:clips]
    found = evaluate(three_windows_each(probability, label=label.repeat(3)), None, USUAL)
    assert (found["event"], found["verdict"]["outcome"]) == (None, outcome)
    assert found["clip"]["auc"] == pytest.approx(roc_auc_score(label, probability.mean(axis=1)))


def test_leaky_and_simulated_results_are_marked_and_get_no_verdict():
    table = three_windows_each(noisy(0.9), label=LABEL.repeat(3))
    text = format_summary(evaluate(table, None, USUAL, simulated=True, leaky=True))
    assert text.startswith("SIMULATED")
    assert "LEAKY" in text
    assert "etter than chance" not in text


@pytest.mark.parametrize("seizures", [None, {}])
def test_no_predictions_at_all_give_nulls(seizures):
    found = evaluate(Predictions.concatenate([]), seizures, USUAL)
    assert (found["window"]["count"], found["window"]["auc"], found["event"]) == (0, None, None)
    assert found["verdict"]["sentence"] in format_summary(found)


def test_a_clip_is_positive_by_a_majority_of_its_windows_with_signal_and_a_tie_is_none():
    windows = np.array([[0.9, 0.8, 0.1], [0.9, 0.1, np.nan], [0.9, np.nan, np.nan]])
    assert clip_scores(three_windows_each(windows)).positive.tolist() == [True, False, True]
