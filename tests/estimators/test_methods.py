"""scikit-learn classifiers, trees, ensembles, searches and a choice of channels."""

import json
import pickle
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import espjax
from espjax import cli
from espjax.config.settings import settings_of
from espjax.estimators.scikit_learn import ScikitLearn
from espjax.evaluation.choice import clearly_best
from espjax.experiment.fold import run_folds
from tests.fixtures.estimators import (
    CLASSIFIER,
    draw_people,
    on_features,
    write_clips,
    write_people,
)
from tests.fixtures.runs import (
    brief,
    command,
    jobs_of,
    probabilities,
    rows_of,
    write_file,
    write_lab,
)

pytestmark = pytest.mark.slow

MANUAL = Path(__file__).parents[2] / "docs" / "how-to" / "methods.md"
RIEMANN = """
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline


class Centred(TransformerMixin, BaseEstimator):
    def fit(self, x, y=None):
        return self

    def transform(self, x):
        return x - x.mean(axis=-1, keepdims=True)


def make():
    return make_pipeline(Centred(), Covariances("oas"), TangentSpace(), LogisticRegression())
"""
LAGGED = "import numpy\ndef lagged(x): return x - x[numpy.maximum(numpy.arange(len(x)) - 5, 0)]\n"
MEMBERS = "trees(estimator.trees=8,data.window=2s),classic,"
MEMBERS += "band_power(data.best_channels=1,data.window=1s)"


def assert_streams_as_it_predicts(run, file):
    predictor, eeg = espjax.load_predictor(run), espjax.read_eeg(file)
    updates = predictor.stream(eeg.channels, eeg.rate).push(eeg.microvolts)
    expected = predictor.predict(file).probability
    assert np.ptp(expected) > 0.3
    np.testing.assert_allclose([update.probability for update in updates], expected, atol=1e-4)


def assert_fold_predicts_its_rows(run, data):
    own = np.array([row["fold"] == "1" for row in rows_of(run)])
    predictor = espjax.load_predictor(run, fold=1)
    again = predictor.predict(data).sorted(not predictor.card.clips).probability
    np.testing.assert_allclose(again[own], probabilities(run)[own], atol=1e-4)


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    return write_clips(tmp_path_factory.mktemp("noise"), 0.0)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return write_clips(tmp_path_factory.mktemp("planted"), 0.7)


@pytest.fixture(scope="module")
def ensemble(lab, tmp_path_factory):
    run = tmp_path_factory.mktemp("ensemble")
    assert cli.main(command(lab, run, "ensemble", estimator__members=MEMBERS)) == 0
    return run


def test_the_manuals_classifier_scores_as_it_does_outside(planted, tmp_path):
    (source,) = re.findall(r"^```python\n(.*?)^```", MANUAL.read_text(), re.M | re.S)
    (tmp_path / "mine.py").write_text(source)
    own = {"estimator__name": f"{tmp_path}/mine.py:make", "estimator__c": "0.02"}
    config = on_features(planted, **own)
    espjax.config.loading.apply_changes(config, {"estimator.logisticregression__tol": "1e-8"})
    job = jobs_of(config, tmp_path / "run")[0]
    (outcome,) = run_folds([job])
    side, test = job.sides.side, job.sides.test
    theirs = make_pipeline(StandardScaler(), LogisticRegression(C=0.02, tol=1e-8))
    theirs.fit(np.float64(side.read().reshape(len(side), -1)), side.label)
    scores = theirs.decision_function(np.float64(test.read().reshape(len(test), -1)))
    ours = np.log(outcome.predictions.probability / (1 - outcome.predictions.probability))
    assert np.corrcoef(ours, scores)[0, 1] == pytest.approx(1, abs=1e-9)


def test_a_pyriemann_pipeline_reads_raw_windows_and_needs_only_the_run(
    lab, tmp_path, capsys, monkeypatch
):
    pytest.importorskip("pyriemann")
    (file := tmp_path / "riemann.py").write_text(RIEMANN)
    config = brief(lab, estimator__name=f"{file}:make")
    config.front_end = type(config)({"name": "raw"})
    run = tmp_path / "run"
    assert espjax.train_and_evaluate(config, run)["window"]["auc"] > 0.9
    assert "TangentSpace" in (run / "report.html").read_text()
    file.unlink()
    for name in [name for name in sys.modules if name.startswith("espjax_user_model_")]:
        monkeypatch.delitem(sys.modules, name)
    assert_fold_predicts_its_rows(run, lab / "a")
    assert_streams_as_it_predicts(run, lab / "a/a_01.edf")
    assert cli.main(["export", str(run), "--format=onnx", f"--out={tmp_path}/m.onnx"]) == 2
    assert "needs one network" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("make = 3", "defines no function make"),
        ("def make(): return StandardScaler()", "returns StandardScaler"),
        ("def make(): return 1 / 0", "ZeroDivisionError in line"),
        ("def make(): return LogisticRegression(C=-1)", "cannot be fitted to"),
        ("def make(): return make_pipeline(F(lambda x: x), LogisticRegression())", "lambda"),
        ("def make(): return make_pipeline(F(scale), LogisticRegression())", "rest of its batch"),
        (f"{LAGGED}def make(): return make_pipeline(F(lagged), LogisticRegression())", "its batch"),
        ("from sklearn.ensemble import IsolationForest as make", "returns IsolationForest"),
    ],
)
def test_a_wrong_classifier_is_refused_before_any_work(body, cause, lab, tmp_path, capsys):
    imports = "from sklearn.preprocessing import FunctionTransformer as F, scale\n"
    (tmp_path / "mine.py").write_text(CLASSIFIER + imports + body)
    flags = {"estimator__name": f"{tmp_path}/mine.py:make", "data__cache": tmp_path / "built"}
    assert cli.main(command(lab, tmp_path / "run", **flags)) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "mine.py" in line
    assert cause in line
    assert not (tmp_path / "built").exists()


@pytest.mark.parametrize(
    ("name", "flag", "cause"),
    [
        ("band_power", "--config.estimator.name=forest", "no estimator 'forest'. Use ensemble, "),
        ("band_power", "--config.estimator.name=search", "no estimator 'search'"),
        ("band_power", "--config.estimator.name=ensemble", "at least two configs"),
        ("band_power", "--config.estimator.name=forecaster", "needs the model forecast"),
        ("trees", "--config.train.init_from=somewhere", "the estimator trees has none"),
        ("ensemble", "--config.estimator.members=trees,mvt", "member mvt: mvt: no such config"),
        ("ensemble", "--config.estimator.members=trees,ensemble", "an ensemble itself"),
        ("ensemble", "--config.estimator.members=trees,mvit(seed=1)", "the same for all members"),
        ("ensemble", "--config.estimator.members=trees,mvit(model.width=0)", "model.width is 0"),
        ("trees", "--search=protocol.horizon=1min,2min", "change the test labels"),
        ("trees", "--search=data.window=2s,4s", "change the test labels"),
        ("trees", "--search=seed=1,2", "or the folds"),
        ("trees", "--search=train.seed=1,2", "only the luckiest"),
        ("trees", "--search=alarms.share=0.3,0.5", "how scores are judged"),
        ("trees", "--search=estimator.dept=1,2", "--config.estimator.depth?"),
        ("trees", "--search=estimator.depth=1,deep", "cannot read 'deep'"),
        ("trees", "--search=estimator.depth=3", "only the config's own value"),
        ("trees", "--search=estimator.depth", "Give a key, = and its value"),
        ("trees", "--search=estimator.name=linear,forest", "no estimator 'forest'"),
    ],
)
def test_a_wrong_estimator_member_or_key_gets_one_message_before_the_data_is_read(
    name, flag, cause, tmp_path, capsys
):
    words = ["train", f"--config={name}", "--data=nowhere", f"--workdir={tmp_path}/run", flag]
    assert cli.main(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "run").exists()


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


def test_another_estimator_takes_none_of_the_configs_own_keys(tmp_path):
    (tmp_path / "mine.py").write_text(CLASSIFIER)
    changes = {"estimator.name": f"{tmp_path}/mine.py:make"}
    assert list(espjax.get_config("trees", changes).estimator) == ["name"]
    with pytest.raises(espjax.InputError, match=r"estimator\.C: .* has logisticregression__C"):
        espjax.train_and_evaluate(espjax.get_config("trees", changes | {"estimator.C": "2"}))
    config = espjax.get_config("classic", {"estimator.depth": "2", "estimator.name": "trees"})
    assert config.estimator.to_dict() == {"name": "trees", "depth": 2}


def with_faults(root, change):
    data = write_lab(root, seizures=4)
    for number, file in enumerate(sorted(data.glob("a/*.edf"))):
        eeg = espjax.read_eeg(file).microvolts.astype(float)
        change(eeg, number)
        write_file(file, eeg, 100 * number)
    return data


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


def test_a_seizure_is_missed_and_not_left_out_where_only_the_best_channel_is_dead(tmp_path):
    def spoil(eeg, number):
        eeg[0] = np.random.default_rng(number).normal(0, 10, eeg.shape[1])
        eeg[1] *= number < 10

    config = brief(
        with_faults(tmp_path / "lab", spoil),
        data__best_channels=1,
        protocol__split="auto",
        final_model=False,
    )
    metrics = espjax.train_and_evaluate(config, tmp_path / "run")
    assert metrics["search"][-1]["chosen"] == {"data.channels": "C4"}
    assert (metrics["event"]["predicted"], metrics["event"]["seizures"]) == (2, 3)
    assert metrics["window"]["no_signal"] == 0
    assert "a_10.edf" in str(
        [item for item in metrics["skipped"] if "no warning" in item["reason"]]
    )


def test_the_forecaster_takes_the_best_channel(tmp_path):
    data = write_people(tmp_path / "data", draw_people(1.5, people=("ann",)))
    job = jobs_of(on_features(data, "forecast", data__best_channels=1), tmp_path / "run")[3]
    assert run_folds([job])[0].card.training["chosen"] == {"data.channels": "1"}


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


ONE_FEATURE = """
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer


def take(rows, column):
    return rows[:, [column]]


def make(column=0):
    only = FunctionTransformer(take, kw_args={"column": column})
    return make_pipeline(only, LogisticRegression())
"""


def one_feature(data, folder, **changes):
    (folder / "one.py").write_text(ONE_FEATURE)
    own = {"estimator__name": f"{folder}/one.py:make", "estimator__column": 0}
    return on_features(data, **own | {"protocol__folds": 3} | changes)


def test_a_search_of_twelve_on_noise_reports_chance_and_the_best_test_figure_does_not(tmp_path):
    """Each setting reads one feature. Like hours of EEG, groups differ by more than their clips."""
    rng, group = np.random.default_rng(0), np.arange(72) // 3
    for dog in range(8):
        values = rng.normal(0, 1, (24, 12))[group] + rng.normal(0, 0.3, (72, 12))
        np.savez(
            tmp_path / f"dog{dog}.npz",
            features=values,
            label=group % 2,
            group=group,
            duration_seconds=60,
        )
    own = {"search": f"estimator.column={','.join(map(str, range(12)))}", "protocol__folds": 2}
    jobs = jobs_of(
        one_feature(tmp_path, tmp_path, protocol__scope="per_subject", **own), tmp_path / "run"
    )
    tables = [outcome.predictions for outcome in run_folds(jobs)]
    assert np.mean([roc_auc_score(t.label, t.probability) for t in tables]) == pytest.approx(
        0.5, abs=0.08
    )

    def tested(job, column):
        side, test = job.sides.side, job.sides.test
        fitted = LogisticRegression().fit(side.read()[:, :, column], side.label)
        return roc_auc_score(test.label, fitted.decision_function(test.read()[:, :, column]))

    aucs = np.array([[tested(job, column) for column in range(12)] for job in jobs])
    assert aucs.reshape(8, 2, 12).mean(axis=1).max(axis=1).mean() > 0.65


def test_a_search_finds_a_clearly_better_setting_goes_on_after_a_kill_and_says_what_it_chose(
    tmp_path, monkeypatch
):
    data = write_clips(tmp_path / "data", 4.0, shape=(3, 1))
    config = one_feature(data, tmp_path, search="estimator.column=1,2", final_model=True)
    fits, fit = [], ScikitLearn.fit

    def counted(self, train, validation, folder, seed):
        fits.append(folder)
        if len(fits) == 8:
            raise KeyboardInterrupt
        return fit(self, train, validation, folder, seed)

    monkeypatch.setattr(ScikitLearn, "fit", counted)
    with pytest.raises(KeyboardInterrupt):
        espjax.train_and_evaluate(config, run := tmp_path / "run")
    metrics = espjax.train_and_evaluate(config, run)
    assert len(fits) == len(set(fits)) + 1
    assert [(own["fold"], own["chosen"]) for own in metrics["search"]] == [
        (fold, {"estimator.column": 1}) for fold in range(3)
    ]
    assert metrics["final_search"][0]["chosen"] == {"estimator.column": 1}
    assert metrics["window"]["auc"] > 0.95
    page = (run / "report.html").read_text()
    assert "estimator.column among 0, 1, 2" in page
    assert "estimator.column 1 in fold 0, fold 1, fold 2, the final model" in page
    assert_fold_predicts_its_rows(run, data)


def test_only_a_gain_that_holds_over_the_splits_displaces_the_configs_value():
    from scipy.stats import ttest_rel

    rng = np.random.default_rng(0)
    for aucs in rng.normal([0.7, 0.75], 0.04, (40, 4, 2)):
        p_value = ttest_rel(aucs[:, 1], aucs[:, 0], alternative="greater").pvalue
        assert clearly_best(aucs, 0, 0.9) == (p_value < 0.1)
    slight = np.array([[0.70, 0.71], [0.80, 0.81]])
    assert (clearly_best(slight, 0, 0.9), clearly_best(slight, 0, 0.9, 0.02)) == (1, 0)
    assert clearly_best(np.ones((4, 3)), 0, 0.9) == 0
    assert clearly_best(np.array([[0.5, 1.0]]), 0, 0.9) == 0


def test_a_search_over_front_ends_stores_a_model_that_exports(lab, tmp_path, caplog):
    blind = {"front_end__edges": (20.0, 30.0), "protocol__folds": 2}
    flags = [*command(lab, tmp_path, **blind), "--search=front_end.edges=(10,14)", "--fold=final"]
    assert cli.main(flags) == 0
    predictor = espjax.load_predictor(tmp_path)
    assert predictor.card.front_end["edges"] == [10, 14]
    assert np.ptp(predictor.predict(lab / "a/a_01.edf").probability) > 0.5
    assert "CHANGED FRONT END" not in caplog.text
    assert cli.main(["export", str(tmp_path), "--format=stablehlo", f"--out={tmp_path}/m"]) == 0


def test_the_best_channel_of_features_is_kept_and_is_all_that_predict_needs(planted, tmp_path):
    config = on_features(planted, data__best_channels=1, protocol__folds=2, final_model=True)
    metrics = espjax.train_and_evaluate(config, tmp_path / "run")
    assert [own["chosen"] for own in metrics["search"]] == [{"data.channels": "1"}] * 2
    arrays = dict(np.load(planted / "dog.npz"))
    np.savez(tmp_path / "dog.npz", **arrays | {"features": arrays["features"][:, 1:2]})
    predictor = espjax.load_predictor(tmp_path / "run")
    whole, few = (predictor.predict(own / "dog.npz").probability for own in (planted, tmp_path))
    np.testing.assert_array_equal(whole, few)


def test_a_network_on_the_best_channel_runs_on_a_device_that_has_no_other(tmp_path):
    data = write_lab(tmp_path / "lab")
    for number, file in enumerate(sorted(data.glob("a/*.edf"))):
        eeg = espjax.read_eeg(file).microvolts.astype(float)
        eeg[0] = np.random.default_rng(number).normal(0, 10, eeg.shape[1])
        write_file(file, eeg, 100 * number)
    config = brief(data, "mvit", data__best_channels=1, train__epochs=2)
    espjax.train_and_evaluate(config, tmp_path / "run", fold="final")
    predictor, eeg = espjax.load_predictor(tmp_path / "run"), espjax.read_eeg(data / "a/a_01.edf")
    assert predictor.channels == ("C4",)
    updates = predictor.stream(["C4"], 64).push(eeg.microvolts[1:])
    expected = predictor.predict(data / "a/a_01.edf").probability
    np.testing.assert_allclose([update.probability for update in updates], expected, atol=1e-4)
