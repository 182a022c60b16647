"""`open_dataset`, against scikit-learn, `espjax score`, the files and a run."""

import html
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import espjax
from espjax import InputError, cli
from tests.fixtures.runs import RATE, brief, rows_of, write_file, write_lab

PAGE = (Path(__file__).parents[1] / "docs/how-to/own-trainer.md").read_text(encoding="utf-8")
EXAMPLE = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[-1]
BRIEF = {"window": "4s", "horizon": "10s", "preictal": "60s", "interictal_margin": "80s"}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """One file of `b` is flat."""
    lab = write_lab(tmp_path_factory.mktemp("own") / "lab", subjects=("a", "b", "c"))
    write_file(lab / "b/b_03.edf", np.zeros((2, 97 * RATE)), 300)
    return lab


@pytest.fixture(scope="module")
def dataset(lab):
    return espjax.open_dataset(lab, **BRIEF)


def guesses(dataset):
    return [np.random.default_rng(0).random(len(fold.test)) for fold in dataset.folds]


@pytest.mark.slow
def test_the_example_needs_no_jax_and_agrees_with_scikit_learn_and_score(lab, tmp_path, capsys):
    assert len(EXAMPLE.splitlines()) <= 25
    shown = '"lab", window="10s", horizon="5min", preictal="30min"'
    assert shown in EXAMPLE
    code = EXAMPLE.replace(shown, f"{str(lab)!r}, **{BRIEF}").replace(
        '"report.html"', repr(str(tmp_path / "report.html"))
    )
    code += """
import json, sys
assert not {"jax", "flax", "tensorflow_datasets"} & set(sys.modules)
rows = [
    (who, start, 4, float(p) if seen else "", n, int(label))
    for n, (fold, own) in enumerate(zip(dataset.folds, probabilities))
    for who, start, p, seen, label in zip(
        fold.test.subject, fold.test.start, own, fold.test.has_signal, fold.test.label
    )
]
print(json.dumps([metrics, rows]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    metrics, rows = json.loads(done.stdout.splitlines()[-1])

    risk, label = np.array([(r[3], r[5]) for r in rows if r[3] != "" and r[5] >= 0]).T
    assert metrics["window"]["auc"] == pytest.approx(roc_auc_score(label, risk))
    assert metrics["window"]["auc"] > 0.9
    page = html.unescape((tmp_path / "report.html").read_text())
    assert metrics["verdict"]["sentence"] in page
    assert "by leaving out whole subjects" in page

    table, seizures = tmp_path / "table.csv", tmp_path / "seizures.csv"
    lines = [",".join(map(str, row[:5])) for row in rows]
    table.write_text("\n".join(["subject,start_seconds,duration_seconds,probability,fold", *lines]))
    lines = [f"{who},{t},{t + 8}" for who in "abc" for t in (220, 520, 820)]
    seizures.write_text("\n".join(["subject,onset_seconds,end_seconds", *lines]))
    flags = ["--horizon=10s", "--preictal=60s", "--interictal-margin=80s", "--json"]
    assert cli.main(["score", str(table), f"--seizures={seizures}", *flags]) == 0
    scored = json.loads(capsys.readouterr().out)
    assert metrics["event"]["predicted"] > 0
    for key in ("seizures", "predicted", "all_false_alarms", "time_in_warning"):
        assert metrics["event"][key] == scored["event"][key]
    assert metrics["forecast"]["auc"] == pytest.approx(scored["forecast"]["auc"])


@pytest.mark.slow
def test_a_runs_probabilities_get_the_runs_folds_figures_and_controls(lab, tmp_path):
    run = espjax.train_and_evaluate(
        brief(lab, train__solver="convex", final_model=False, protocol__scope="per_subject"),
        tmp_path,
    )
    dataset = espjax.open_dataset(lab, scope="per_subject", **BRIEF)
    known = {(r["fold"], r["subject"], float(r["start_seconds"])): r for r in rows_of(tmp_path)}
    probabilities = [
        [
            float(known.pop((str(n), *key))["probability"] or "nan")
            for key in zip(fold.test.subject, fold.test.start, strict=True)
        ]
        for n, fold in enumerate(dataset.folds)
    ]
    assert not known
    metrics = dataset.score(probabilities)
    for part in ("forecast", "controls", "comparisons", "retrospective"):
        assert metrics[part] == run[part]
    assert metrics["window"]["auc"] == run["window"]["auc"]
    assert metrics["verdict"]["outcome"] == run["verdict"]["outcome"]


def test_windows_are_the_files_samples_and_those_without_signal_are_marked(lab, dataset):
    test = next(fold.test for fold in dataset.folds if "b" in fold.test.subject)
    values = test.read()
    second = test[test.recording == test.recording[test.start == 100][0]]
    eeg = espjax.read_eeg(lab / "b/b_01.edf").microvolts
    np.testing.assert_allclose(second[2].read()[0], eeg[:, 8 * RATE : 12 * RATE])
    assert (second.start[2], test.channels, test.rate) == (108, ("C3", "C4"), RATE)
    np.testing.assert_array_equal(~test.has_signal, (test.start >= 300) & (test.start < 400))
    assert np.isnan(values[~test.has_signal]).all()
    assert np.isfinite(values[test.has_signal]).all()
    batches = [batch.read() for batch in test.batches(50)]
    assert max(map(len, batches)) == 50
    np.testing.assert_array_equal(np.concatenate(batches), values)
    np.testing.assert_array_equal(test[[9, 3, 4]].read(), values[[9, 3, 4]])
    assert test[:0].read().shape == (0, 2, 4 * RATE)
    assert dataset.score(guesses(dataset))["window"]["no_signal"] == 24
    for fold in dataset.folds:
        assert fold.train.has_signal.all()
        assert set(fold.train.label) == {0, 1}
        assert not {*fold.train.subject, *fold.validation.subject} & set(fold.test.subject)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p[:-1], "there are 3 folds"),
        (iter, "Give a list"),
        (np.concatenate, "one array for each fold"),
        (lambda p: [p[0], p[1][1:], p[2]], r"Fold 1: .* shape \(215,\), not \(216,\)"),
        (lambda p: [np.column_stack([1 - x, x]) for x in p], "predict_proba"),
        (lambda p: [np.log(x / (1 - x)) for x in p], "no logit"),
        (lambda p: [100 * x for x in p], "no percentage"),
        (lambda p: [np.where(x > 0.5, np.nan, x) for x in p], "probability nan"),
    ],
)
def test_what_is_no_probability_for_each_window_is_refused(dataset, spoil, message):
    with pytest.raises(InputError, match=message):
        dataset.score(spoil(guesses(dataset)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizn": "5min"}, "no setting horizn"),
        ({"train": {"balance": "overlap"}}, "no setting train.balance"),
        ({"alarms": {"budget": 1.0}}, "no setting alarms.budget"),
        ({"horizon": "5"}, "horizon"),
        (BRIEF | {"interictal_margin": "4h"}, "nothing is interictal"),
    ],
)
def test_a_wrong_setting_is_named(lab, settings, message):
    with pytest.raises(InputError, match=message):
        espjax.open_dataset(lab, **settings)


@pytest.mark.parametrize(("split", "mark"), [("random", "leaky"), ("seizure", "retrospective")])
def test_a_flattering_split_is_marked_and_gets_no_verdict(lab, tmp_path, split, mark):
    dataset = espjax.open_dataset(lab, split=split, subjects=["a"], channels=["C4"], **BRIEF)
    perfect = [fold.test.label == 1 for fold in dataset.folds]
    metrics = dataset.score(perfect, report=tmp_path / "report.html")
    assert (metrics[mark], metrics["verdict"]["outcome"]) == (True, mark)
    assert f"{mark.upper()} SPLIT" in (tmp_path / "report.html").read_text()
    assert dataset.folds[0].train.channels == ("C4",)


def test_neither_folds_nor_windows_can_be_left_out_of_the_score(lab):
    dataset = espjax.open_dataset(lab, **BRIEF)
    probabilities = guesses(dataset)
    before = dataset.score(probabilities)
    with pytest.raises(AttributeError):
        dataset.folds = dataset.folds[:2]
    with pytest.raises(AttributeError):
        dataset.folds.pop()
    for fold, own in zip(dataset.folds, probabilities, strict=True):
        kept = fold.test.has_signal
        kept &= (own > 0.5) == (fold.test.label == 1)
        fold.test.label[:] = own > 0.5
    assert dataset.score(probabilities) == before
    assert before["verdict"]["outcome"] == "not_better"


def test_the_report_replaces_an_earlier_one_but_no_page_of_the_users(dataset, tmp_path):
    (tmp_path / "notes.html").write_text("mine")
    with pytest.raises(InputError, match="espjax did not write this file"):
        dataset.score(guesses(dataset), report=tmp_path / "notes.html")
    assert (tmp_path / "notes.html").read_text() == "mine"
    for _ in range(2):
        dataset.score(guesses(dataset), report=tmp_path / "report.html")


def test_a_copied_file_stops_it(lab, tmp_path):
    copy = shutil.copytree(lab, tmp_path / "lab")
    shutil.copy(copy / "a/a_00.edf", copy / "c/c_00.edf")
    with pytest.raises(InputError, match=r"Leak: .* hold the same signal"):
        espjax.open_dataset(copy, **BRIEF)


def test_clips_of_features_keep_their_groups_and_shape(tmp_path):
    label = np.arange(120) // 6 % 2
    features = np.random.default_rng(0).normal(size=(120, 2, 3))
    group = np.arange(120) // 6
    np.savez(tmp_path / "a.npz", features=features, duration_seconds=600, label=label, group=group)
    dataset = espjax.open_dataset(tmp_path)
    metrics = dataset.score([fold.test.read()[:, 0, 0] > 0 for fold in dataset.folds])
    assert metrics["clip"]["auc"] == pytest.approx(roc_auc_score(label, features[:, 0, 0] > 0))
    assert metrics["event"] is None


def test_the_simulated_cohort_is_marked():
    dataset = espjax.open_dataset(simulated={"subjects": 1, "seizures": 3})
    assert dataset.score(guesses(dataset))["simulated"] is True
