import dataclasses
import logging
import pickle
import shutil

import jax
import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.config.settings import settings_of
from espjax.datasets.store import WindowStore
from espjax.experiment import convex
from espjax.experiment.fold import run_fold
from espjax.experiment.jobs import baseline_jobs, make_jobs
from espjax.experiment.study import prepare_studies
from espjax.protocol.folds import inside
from espjax.protocol.plan import make_plans
from espjax.run_folder import checkpoints
from espjax.run_folder.model_card import ModelCard
from espjax.sources.registry import load_cohort
from tests.fixtures.runs import brief, command, probabilities, rows_of, write_lab
from tests.training.test_linear_fit import scikit_learns

pytestmark = pytest.mark.slow
CONVEX = {"train__solver": "convex"}


def study_of(data, name="band_power", **changes):
    config = brief(data, name, **CONVEX | changes)
    settings = settings_of(config)
    return prepare_studies(settings, make_plans(load_cohort(settings), settings))[0][0]


@pytest.fixture(scope="module")
def fitted(lab, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("fitted")
    assert espjax.train_and_evaluate(brief(lab, **CONVEX), workdir)["window"]["auc"] > 0.9
    return workdir


@pytest.mark.parametrize(("name", "l1_share"), [("band_power", 0.0), ("classic", 0.1)])
def test_the_network_scores_as_scikit_learn_on_all_rows_but_the_tests(
    lab, tmp_path, name, l1_share
):
    study = study_of(lab, name)
    job = make_jobs([study], tmp_path)[1]
    card, examples = run_fold(job).card, job.examples
    inputs = np.array([study.store[row].ravel() for row in range(len(study.store))], float)
    rows = np.concatenate([examples.train, examples.validation])
    varying = inputs[rows].std(axis=0) > 0
    theirs = scikit_learns(
        inputs[rows][:, varying], examples.label[rows] == 1, card.training["penalty"], l1_share
    )
    variables = checkpoints.load_variables(job.folder / "weights")
    ours = examples.scores(variables, np.arange(len(inputs)))
    np.testing.assert_allclose(ours, theirs(inputs[:, varying]), atol=5e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e20])
def test_frames_are_examples_in_any_unit(tmp_path, unit):
    rng, label = np.random.default_rng(0), np.arange(48) // 24
    features = rng.normal(5, 1, (48, 2, 3, 4)) + label[:, None, None, None] * [[1], [0], [-0.5]]
    stored = {"label": label, "group": np.arange(48) // 3, "duration_seconds": np.full(48, 600.0)}
    np.savez(tmp_path / "dog.npz", features=features * unit, **stored)
    study = study_of(tmp_path / "dog.npz")
    examples = study.examples(study.folds.final)
    variables, training, _, _ = convex.fit(study, examples)
    frames = np.moveaxis(features, -1, 1).reshape(-1, 6)
    theirs = scikit_learns(frames, label.repeat(4) == 1, training["penalty"])(frames)
    ours = examples.scores(variables, np.arange(48))
    np.testing.assert_allclose(ours, theirs.reshape(48, 4).mean(axis=1), atol=1e-3)


def test_later_seizures_change_no_earlier_model(tmp_path):
    whole = write_lab(tmp_path / "whole", seizures=8, sign=3.0, file_spread=0.1)
    short = write_lab(tmp_path / "short", seizures=5, sign=3.0, file_spread=0.1)
    cards, weights = [], []
    for data in (whole, short):
        job = make_jobs([study_of(data, protocol__split="chronological")], data / "run")[3]
        cards.append(run_fold(job).card)
        weights.append(checkpoints.load_variables(job.folder / "weights"))
    assert cards[0].decision == cards[1].decision
    jax.tree.map(np.testing.assert_array_equal, *weights)


def test_the_test_folds_labels_change_nothing(lab, tmp_path):
    study = study_of(lab, alarms__budget=1.0)
    windows = study.plan.windows
    tested = inside(windows, study.folds.folds[1].test, study.plan)
    flipped = dataclasses.replace(windows, label=np.where(tested, 1 - windows.label, windows.label))
    other = dataclasses.replace(study, plan=dataclasses.replace(study.plan, windows=flipped))
    first, second = (
        run_fold(make_jobs([s], tmp_path / n)[1]) for n, s in (("a", study), ("b", other))
    )
    assert first.card.decision == second.card.decision
    np.testing.assert_array_equal(*(o.predictions.probability for o in (first, second)))


def test_inner_folds_hold_out_people_or_else_seizures(tmp_path):
    study = study_of(write_lab(tmp_path, subjects=("a", "b", "c"), seizures=2))
    windows = study.plan.windows
    person = study.plan.subject_of_recording[windows.recording]
    _, fold, whole = convex.inner_folds(study, windows)
    assert (whole, fold.tolist()) == (True, person.tolist())
    _, fold, whole = convex.inner_folds(study, windows[person == 0])
    assert (whole, fold.tolist()) == (True, windows.group[person == 0].tolist())
    one_seizure = windows[windows.group == 0]
    _, fold, whole = convex.inner_folds(study, one_seizure)
    assert not whole
    assert len(set(zip(fold, one_seizure.label, strict=True))) == 8


def test_a_study_reads_each_row_once(lab, tmp_path, monkeypatch):
    study, read, original = study_of(lab), [], WindowStore.__getitem__
    monkeypatch.setattr(WindowStore, "__getitem__", lambda s, r: read.append(r) or original(s, r))
    for job in make_jobs([study], tmp_path):
        run_fold(job)
    assert len(read) == len(set(read)) > 100


def test_a_budget_counts_alarms_on_every_window_although_the_fit_is_capped(lab, monkeypatch):
    monkeypatch.setattr(convex, "_MOST_FITTED_VALUES", 200)
    counts = []
    for budget in (None, 1.0):
        study = study_of(lab, alarms__budget=budget)
        examples = study.examples(study.folds.final)
        counts.append(np.isfinite(convex.fit(study, examples)[2]).sum())
    assert counts[0] < 20 < counts[1] == len(examples.train) + len(examples.validation)


def test_folds_alone_and_raw_windows_give_the_same_run(fitted, lab, tmp_path):
    assert cli.main([*command(lab, tmp_path, **CONVEX), "--fold=1"]) == 0
    stamp = (tmp_path / "folds/1/weights.npz").stat().st_mtime_ns
    assert cli.main(command(lab, tmp_path, data__store="raw", **CONVEX)) == 0
    assert (tmp_path / "folds/1/weights.npz").stat().st_mtime_ns == stamp
    np.testing.assert_allclose(probabilities(tmp_path), probabilities(fitted), atol=1e-5)
    assert 'id="training"' not in (tmp_path / "report.html").read_text()
    assert cli.main(["explain", str(tmp_path)]) == 0


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_damaged_weights_are_named_and_then_fitted_again(fitted, lab, tmp_path):
    run = shutil.copytree(fitted, tmp_path / "run")
    file = run / "folds/0/weights.npz"
    whole, arrays = file.read_bytes(), dict(np.load(file))
    bomb = Bomb(tmp_path / "unpickled")
    for damage in (
        lambda: file.write_bytes(b""),
        lambda: file.write_bytes(whole[:-40]),
        lambda: file.write_bytes(pickle.dumps(bomb)),
        lambda: np.savez(file, **arrays | {"checksum": np.array([bomb])}),
        lambda: np.savez(file, **arrays | {"params|logits|bias": np.ones(2, np.float32)}),
    ):
        damage()
        with pytest.raises(espjax.InputError, match=r"weights\.npz: the checkpoint is damaged"):
            espjax.load_predictor(run, fold=0)
    assert not bomb.path.exists()
    espjax.train_and_evaluate(brief(lab, **CONVEX), run)
    assert espjax.load_predictor(run, fold=0).card.training["penalty"] > 0
    assert rows_of(run) == rows_of(fitted)


def test_another_model_or_a_starting_point_is_trained_by_gradient(lab, tmp_path, caplog):
    other = write_lab(tmp_path / "other", seed=1)
    espjax.train_and_evaluate(brief(other, **CONVEX), tmp_path / "start")
    frozen = {"train__init_from": str(tmp_path / "start"), "train__learning_rate": 0.0}
    with caplog.at_level(logging.WARNING):
        espjax.train_and_evaluate(brief(lab, **CONVEX, **frozen), tmp_path / "run", fold=0)
    assert caplog.text.count("trains by gradient descent") == 1
    assert ModelCard.read(tmp_path / "run/folds/0").training["history"]
    start = espjax.load_predictor(tmp_path / "start")
    adapted = espjax.load_predictor(tmp_path / "run", fold=0)
    jax.tree.map(np.testing.assert_array_equal, adapted.variables, start.variables)
    assert not convex.applies(study_of(lab, "mvit"))


@pytest.mark.parametrize(("revision", "solver"), [(1, "gradient"), (2, "convex")])
def test_the_baseline_is_fitted_as_its_revision_did(lab, tmp_path, revision, solver):
    jobs = make_jobs([study_of(lab, revision=revision, train__solver="gradient")], tmp_path)
    assert baseline_jobs(jobs, tmp_path)[0].study.settings.train.solver == solver


def test_classic_streams_and_exports_or_says_why_not(lab, tmp_path, capsys):
    run, file = tmp_path / "run", lab / "a/a_01.edf"
    assert espjax.train_and_evaluate(brief(lab, "classic", **CONVEX), run)["window"]["auc"] > 0.9
    predictor, eeg = espjax.load_predictor(run), espjax.read_eeg(file)
    updates = predictor.stream(eeg.channels, eeg.rate).push(eeg.microvolts)
    expected = predictor.predict(file).probability
    np.testing.assert_allclose([u.probability for u in updates], expected, atol=1e-4)
    out = f"--out={tmp_path / 'model'}"
    assert cli.main(["export", str(run), "--format=stablehlo", out]) == 0
    assert cli.main(["export", str(run), "--format=onnx", out]) == 2
    assert "Use --format=stablehlo" in capsys.readouterr().err
    for files in ([], [str(file)]):
        assert cli.main(["explain", str(run), *files]) == 2
        assert "no place in frequency or time" in capsys.readouterr().err
