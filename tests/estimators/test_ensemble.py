"""Ensembles, and the trees among their members."""

import json
import pickle
import shutil
import zipfile

import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.config.settings import settings_of
from espjax.experiment.fold import run_folds
from tests.fixtures.estimators import (
    CLASSIFIER,
    ONE_FEATURE,
    assert_fold_predicts_its_rows,
    assert_streams_as_it_predicts,
    on_features,
    with_faults,
)
from tests.fixtures.runs import (
    brief,
    command,
    jobs_of,
    rows_of,
)

pytestmark = pytest.mark.slow


MEMBERS = "trees(estimator.trees=8,data.window=2s),classic,"


MEMBERS += "band_power(data.best_channels=1,data.window=1s)"


@pytest.fixture(scope="module")
def ensemble(lab, tmp_path_factory):
    run = tmp_path_factory.mktemp("ensemble")
    assert cli.main(command(lab, run, "ensemble", estimator__members=MEMBERS)) == 0
    return run


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_opening_trees_unpickles_nothing_and_trusts_no_other_code(ensemble, tmp_path):
    import skops.io
    from sklearn.preprocessing import FunctionTransformer

    run = shutil.copytree(ensemble, tmp_path / "run")
    file = run / "final/pooled/members/0/classifier.skops"
    assert "schema.json" in zipfile.ZipFile(file).namelist()
    for content in (
        pickle.dumps(Bomb(tmp_path / "unpickled")),
        skops.io.dumps(FunctionTransformer(shutil.rmtree)),
        file.read_bytes()[:-50],
    ):
        file.write_bytes(content)
        with pytest.raises(espjax.InputError, match=r"classifier\.skops: cannot be opened"):
            espjax.load_predictor(run)
    assert not (tmp_path / "unpickled").exists()


def test_members_with_other_windows_front_ends_and_channels_predict_and_stream(
    ensemble, lab, tmp_path, capsys
):
    metrics = json.loads((ensemble / "metrics.json").read_text())
    assert metrics["window"]["auc"] > 0.9
    members = espjax.load_predictor(ensemble).model.members
    assert [(own.layout.seconds, len(own.layout.channels)) for own in members] == [
        (2, 2),
        (4, 2),
        (1, 1),
    ]
    assert_fold_predicts_its_rows(ensemble, lab / "a")
    assert_streams_as_it_predicts(ensemble, lab / "a/a_01.edf")
    for words in (["export", "--format=onnx", f"--out={tmp_path}/m.onnx"], ["explain"]):
        assert cli.main([*words, str(ensemble)]) == 2
        assert "from the estimator ensemble" in capsys.readouterr().err
    assert "Model 2 was classic, on 4 s windows" in (ensemble / "report.html").read_text()


def test_a_blend_is_the_mean_of_members_that_are_scaled_by_the_training_side(planted, tmp_path):
    config = on_features(
        planted, "ensemble", estimator__members="band_power,trees(estimator.trees=8)"
    )
    job = jobs_of(config, tmp_path)[0]
    (outcome,), side = run_folds([job]), job.sides.side
    blend = espjax.estimators.load_model(outcome.card.recipe, job.folder)
    rows, parts = job.sides.test.read(), []
    for number, member in enumerate(blend.members):
        scores = np.load(job.folder / f"members/{number}/out_of_sample.npy")
        weights = np.where(
            side.label == 1, 1 / np.sum(side.label == 1), 1 / np.sum(side.label == 0)
        )
        centre = np.average(scores, weights=weights)
        deviation = np.sqrt(np.average((scores - centre) ** 2, weights=weights))
        parts.append(np.arcsinh((member.of_inputs(rows) - centre) / deviation))
    expected = outcome.card.decision.probability(np.mean(parts, axis=0))
    np.testing.assert_allclose(outcome.predictions.probability, expected, atol=1e-5)


def test_a_member_that_is_named_twice_gets_two_seeds_and_an_edited_one_is_refused(
    planted, tmp_path
):
    text = "import espjax\ndef get_config():\n    return espjax.get_config('trees', {})\n"
    (file := tmp_path / "few.py").write_text(text.format({"estimator.trees": 3}))
    config = on_features(planted, "ensemble", estimator__members=f"{file},{file}")
    espjax.train_and_evaluate(config, tmp_path / "run", fold=0)
    rows = np.load(planted / "dog.npz")["features"]
    first, second = espjax.load_predictor(tmp_path / "run", fold=0).model.members
    assert np.abs(first.of_inputs(rows) - second.of_inputs(rows)).max() > 0.05
    file.write_text(text.format({"estimator.trees": 4}))
    with pytest.raises(espjax.InputError, match=r"another estimator\.trees in member 1"):
        espjax.train_and_evaluate(config, tmp_path / "run", fold=0)


def test_a_member_whose_file_gains_a_key_is_refused(planted, tmp_path):
    (tmp_path / "mine.py").write_text(CLASSIFIER)
    text = "import espjax\ndef get_config():\n    return espjax.get_config('band_power', {})\n"
    changes = {"estimator.name": f"{tmp_path}/mine.py:make"}
    (file := tmp_path / "member.py").write_text(text.format(changes))
    config = on_features(planted, "ensemble", estimator__members=f"band_power,{file}")
    espjax.train_and_evaluate(config, tmp_path / "run", fold=0)
    file.write_text(text.format(changes | {"estimator.logisticregression__C": 1e-6}))
    with pytest.raises(espjax.InputError, match="another estimator in member 2"):
        espjax.train_and_evaluate(config, tmp_path / "run", fold=0)


def test_two_members_files_may_have_one_name(planted, tmp_path):
    members = []
    for column in (12, 13):
        (tmp_path / f"{column}").mkdir()
        (tmp_path / f"{column}/one.py").write_text(ONE_FEATURE.replace("[column]", f"[{column}]"))
        members.append(f"band_power(estimator.name={tmp_path}/{column}/one.py:make)")
    config = on_features(planted, "ensemble", estimator__members=",".join(members))
    espjax.train_and_evaluate(config, tmp_path / "run", fold=0)
    rows = np.load(planted / "dog.npz")["features"]
    for member, column in zip(
        espjax.load_predictor(tmp_path / "run", fold=0).model.members, (0, 1), strict=True
    ):
        assert np.corrcoef(member.of_inputs(rows), rows[:, 1, column])[0, 1] > 0.999


def test_an_ensembles_flag_reaches_its_members_with_its_default_value_and_in_a_search():
    changes = {"estimator.members": "band_power,mvit", "train.solver": "gradient"}
    settings = settings_of(espjax.get_config("ensemble", changes | {"search": "train.epochs=5,10"}))
    found = [
        (
            own.values["train.epochs"],
            [(m.settings.train.solver, m.settings.train.epochs) for m in own.settings.members],
        )
        for own in settings.candidates
    ]
    assert found == [
        (None, [("gradient", 20), ("gradient", 3)]),
        (5, [("gradient", 5)] * 2),
        (10, [("gradient", 10)] * 2),
    ]
    lists = {"search": "estimator.members=(trees,mvit),(trees,classic(train.l1_share=0.5))"}
    assert [
        len(own.settings.members)
        for own in settings_of(espjax.get_config("ensemble", lists)).candidates
    ] == [4, 2, 2]


def test_a_member_with_shorter_windows_is_fitted_on_no_flat_piece(tmp_path):
    def drop_out(eeg, _):
        eeg[:, 64 * 9 : 64 * 10] = 0

    config = brief(
        with_faults(tmp_path / "lab", drop_out),
        "ensemble",
        estimator__members="band_power,band_power(data.window=1s)",
    )
    job = jobs_of(config, tmp_path / "run")[0]
    member = job.estimator.wrapped[1]
    handed = member.handed(job.sides.train)
    assert 4 * len(job.sides.train) > len(handed) > 3 * len(job.sides.train)
    assert handed.features(member.front_end)[..., :5].min() > -8
    assert np.isfinite(run_folds([job])[0].predictions.probability).all()


def test_the_forecaster_can_be_a_member(lab, tmp_path):
    config = brief(
        lab,
        "ensemble",
        estimator__members="forecast,band_power(data.window=2s)",
        protocol__split="auto",
    )
    espjax.train_and_evaluate(config, tmp_path)
    rows = [row for row in rows_of(tmp_path) if row["fold"] == "1"]
    predictor = espjax.load_predictor(tmp_path, fold=1)
    found = predictor.predict(lab / "a", seizures=tmp_path / "seizures.csv")
    own = np.isin(found.start, [float(row["start_seconds"]) for row in rows])
    assert found.probability[own] == pytest.approx(
        [float(r["probability"]) for r in rows], abs=1e-4
    )
    with pytest.raises(espjax.InputError, match="whole past"):
        predictor.stream(["C3", "C4"], 64)
