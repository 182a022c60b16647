"""A user's own scikit-learn classifier as a method."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import espjax
from espjax import cli
from espjax.experiment.fold import run_folds
from tests.fixtures.estimators import (
    CLASSIFIER,
    assert_fold_predicts_its_rows,
    assert_streams_as_it_predicts,
    on_features,
)
from tests.fixtures.runs import (
    brief,
    command,
    jobs_of,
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


def test_another_estimator_takes_none_of_the_configs_own_keys(tmp_path):
    (tmp_path / "mine.py").write_text(CLASSIFIER)
    changes = {"estimator.name": f"{tmp_path}/mine.py:make"}
    assert list(espjax.get_config("trees", changes).estimator) == ["name"]
    with pytest.raises(espjax.InputError, match=r"estimator\.C: .* has logisticregression__C"):
        espjax.train_and_evaluate(espjax.get_config("trees", changes | {"estimator.C": "2"}))
    config = espjax.get_config("classic", {"estimator.depth": "2", "estimator.name": "trees"})
    assert config.estimator.to_dict() == {"name": "trees", "depth": 2}
