import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.experiment.results import rewrite_run_report
from espjax.run_folder.workdir import read_config
from tests.fixtures.runs import write_file

STORED = Path(__file__).parents[1] / "fixtures" / "run_format_1"


def probe(folder):
    """Two sweeps; no random numbers, whose streams NumPy may change."""
    time = np.arange(16 * 64) / 64
    sweeps = [20 * np.sin(speed * time**2) + 5 * np.sin(977 * time**2) for speed in (3, 5)]
    return write_file(folder / "probe.edf", np.array(sweeps))


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(STORED, tmp_path / "run")


def test_a_run_folder_of_format_1_predicts_what_it_did_when_it_was_written(run, tmp_path):
    expected = json.loads((run / "probe.json").read_text())
    for name, fold in (("final", None), ("fold 1", 1)):
        found = espjax.load_predictor(run, fold=fold).predict(probe(tmp_path))
        np.testing.assert_allclose(found.probability, expected[name], atol=1e-3)


def test_its_config_and_results_still_open(run, capsys):
    assert read_config(run).model.name == "mvit"
    rewrite_run_report(run)
    assert "SIMULATED" in (run / "report.html").read_text()
    timing = ["--horizon=10s", "--preictal=60s", "--interictal-margin=80s"]
    tables = [str(run / "predictions.csv"), f"--seizures={run / 'seizures.csv'}"]
    assert cli.main(["score", *tables, *timing, "--json"]) == 0
    scored, saved = (
        json.loads(capsys.readouterr().out),
        json.loads((run / "metrics.json").read_text()),
    )
    for part, key in (("window", "auc"), ("event", "predicted"), ("event", "p_value")):
        assert scored[part][key] == pytest.approx(saved[part][key])


@pytest.mark.parametrize("file", ["config.json", "final/pooled/model.json"])
def test_a_newer_format_is_refused(run, file):
    content = json.loads((run / file).read_text())
    (run / file).write_text(json.dumps(content | {"format_version": 2}))
    with pytest.raises(espjax.InputError, match=r"newer espjax, in format 2.*Upgrade"):
        espjax.load_predictor(run)


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    with pytest.raises(espjax.InputError, match="not a run folder"):
        espjax.load_predictor(tmp_path)
