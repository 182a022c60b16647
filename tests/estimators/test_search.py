"""A nested search, and the refusal of a wrong estimator, member or key."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import espjax
from espjax import cli
from espjax.estimators.scikit_learn import ScikitLearn
from espjax.evaluation.choice import clearly_best
from espjax.experiment.fold import run_folds
from tests.fixtures.estimators import (
    ONE_FEATURE,
    assert_fold_predicts_its_rows,
    on_features,
    write_clips,
)
from tests.fixtures.runs import (
    command,
    jobs_of,
)

pytestmark = pytest.mark.slow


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
