import logging
import pickle
import shutil

import jax
import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.datasets.store import WindowStore
from espjax.estimators import linear, load_model
from espjax.experiment.fold import run_folds
from espjax.run_folder.model_card import ModelCard
from tests.fixtures.runs import brief, command, jobs_of, probabilities, rows_of, write_lab
from tests.training.test_linear_fit import scikit_learns

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fitted(lab, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("fitted")
    assert espjax.train_and_evaluate(brief(lab), workdir)["window"]["auc"] > 0.9
    return workdir


@pytest.mark.parametrize(("name", "l1_share"), [("band_power", 0.0), ("classic", 0.1)])
def test_the_network_scores_as_scikit_learn_on_all_rows_but_the_tests(
    lab, tmp_path, name, l1_share
):
    job = jobs_of(brief(lab, name, baseline=False), tmp_path)[1]
    card, side, front_end = run_folds([job])[0].card, job.sides.side, job.estimator.front_end
    test = job.sides.test
    fitted, tested = (own.features(front_end).reshape(len(own), -1) for own in (side, test))
    varying = fitted.std(axis=0) > 0
    theirs = scikit_learns(
        np.float64(fitted[:, varying]), side.label == 1, card.training["penalty"], l1_share
    )
    ours = load_model(card.recipe, job.folder).log_odds(test)
    np.testing.assert_allclose(ours, theirs(tested[:, varying]), atol=5e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e20])
def test_frames_are_examples_in_any_unit(tmp_path, unit):
    rng, label = np.random.default_rng(0), np.arange(48) // 24
    features = rng.normal(5, 1, (48, 2, 3, 4)) + label[:, None, None, None] * [[1], [0], [-0.5]]
    stored = {"label": label, "group": np.arange(48) // 3, "duration_seconds": np.full(48, 600.0)}
    np.savez(tmp_path / "dog.npz", features=features * unit, **stored)
    job = jobs_of(brief(tmp_path / "dog.npz"), tmp_path / "run")[-1]
    model, _, training, *_ = job.estimator.fit(*job.sides[1:3], tmp_path, 0)
    frames = np.moveaxis(features, -1, 1).reshape(-1, 6)
    theirs = scikit_learns(frames, label.repeat(4) == 1, training["penalty"])(frames)
    ours = model.log_odds(job.sides.side)
    np.testing.assert_allclose(ours, theirs.reshape(48, 4).mean(axis=1), atol=1e-3)


def test_inner_folds_hold_out_people_or_else_seizures(tmp_path):
    data = write_lab(tmp_path / "lab", subjects=("a", "b", "c"), seizures=2)
    windows = jobs_of(brief(data), tmp_path / "run")[-1].sides.side
    _, part, whole = windows.parts()
    assert (whole, part.tolist()) == (True, ["abc".index(name) for name in windows.subject])
    one_person = windows[windows.subject == "a"]
    _, part, whole = one_person.parts()
    assert (whole, part.tolist()) == (True, one_person.group.tolist())
    one_seizure = windows[windows.group == 0]
    _, part, whole = one_seizure.parts()
    assert not whole
    assert len(set(zip(part, one_seizure.label, strict=True))) == 8


def test_a_study_reads_each_row_once(lab, tmp_path, monkeypatch):
    jobs, read, original = jobs_of(brief(lab), tmp_path), [], WindowStore.__getitem__
    monkeypatch.setattr(WindowStore, "__getitem__", lambda s, r: read.append(r) or original(s, r))
    run_folds(jobs)
    assert len(read) == len(set(read)) > 100


def test_calibration_and_a_budget_get_every_window_although_the_fit_is_capped(
    lab, tmp_path, monkeypatch
):
    monkeypatch.setattr(linear, "_MOST_FITTED_VALUES", 200)
    job = jobs_of(brief(lab), tmp_path)[-1]
    assert len(linear.within_memory(job.sides.side, 18, 10_000)) < 20
    run_folds([job])
    assert np.isfinite(np.load(job.folder / "out_of_sample.npy")).sum() == len(job.sides.side) > 100


def test_folds_alone_and_raw_windows_give_the_same_run(fitted, lab, tmp_path):
    assert cli.main([*command(lab, tmp_path), "--fold=1"]) == 0
    stamp = (tmp_path / "folds/1/weights.npz").stat().st_mtime_ns
    assert cli.main(command(lab, tmp_path, data__store="raw")) == 0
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
    espjax.train_and_evaluate(brief(lab), run)
    assert espjax.load_predictor(run, fold=0).card.training["penalty"] > 0
    assert rows_of(run) == rows_of(fitted)


def test_another_model_or_a_starting_point_is_trained_by_gradient(lab, tmp_path, caplog):
    other = write_lab(tmp_path / "other", seed=1)
    espjax.train_and_evaluate(brief(other), tmp_path / "start")
    frozen = {"train__init_from": str(tmp_path / "start"), "train__learning_rate": 0.0}
    with caplog.at_level(logging.WARNING):
        espjax.train_and_evaluate(brief(lab, **frozen), tmp_path / "run", fold=0)
    assert caplog.text.count("trains by gradient descent") == 1
    assert ModelCard.read(tmp_path / "run/folds/0").training["history"]
    start = espjax.load_predictor(tmp_path / "start")
    adapted = espjax.load_predictor(tmp_path / "run", fold=0)
    jax.tree.map(np.testing.assert_array_equal, adapted.variables, start.variables)
    assert (
        jobs_of(brief(lab, "mvit", train__solver="convex"), tmp_path)[0].estimator.title == "mvit"
    )


@pytest.mark.parametrize(("revision", "solver"), [(1, "gradient"), (2, "convex")])
def test_the_baseline_is_fitted_as_its_revision_did(lab, tmp_path, revision, solver):
    config = brief(lab, revision=revision, train__solver="gradient", baseline=True)
    assert jobs_of(config, tmp_path)[1].estimator.settings.train.solver == solver


def test_classic_streams_and_exports_or_says_why_not(lab, tmp_path, capsys):
    run, file = tmp_path / "run", lab / "a/a_01.edf"
    assert espjax.train_and_evaluate(brief(lab, "classic"), run)["window"]["auc"] > 0.9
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
