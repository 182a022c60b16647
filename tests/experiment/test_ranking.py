import json
import shutil

import numpy as np
import pytest

import espjax
from espjax.cli import main
from espjax.experiment.ranking import rank_run
from espjax.run_folder.checkpoints import save_arrays
from espjax.run_folder.model_card import WEIGHTS_FOLDER
from tests.fixtures.steps import random_variables

pytestmark = pytest.mark.slow

CHANNEL, BAND = "FP2-F8", "beta (13-30 Hz)"
PLANTED = {
    "simulated.subjects": 3,
    "simulated.seizures": 2,
    "simulated.channel": CHANNEL,
    "simulated.band": (14.0, 24.0),
    "simulated.preictal_change": 3.0,
    "baseline": False,
    "final_model": False,
}
SMALL = {
    "front_end.scales": 30,
    "front_end.pool": 128,
    "model.patch": (30, 4),
    "model.depth": 1,
    "train.epochs": 5,
    "train.drift": 1.0,
    "train.refit": False,
}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    run = tmp_path_factory.mktemp("planted")
    espjax.train_and_evaluate(espjax.get_config("mvit", PLANTED | SMALL), run)
    return run


@pytest.fixture
def run(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "run")


def test_the_planted_channel_and_band_rank_first_and_reach_the_report(run, capsys):
    assert 'id="ranking"' not in (run / "report.html").read_text()
    assert main(["explain", str(run), "--windows=64"]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[1].startswith(CHANNEL)
    assert "no longer" not in err
    ranking = json.loads((run / "ranking.json").read_text())
    assert ranking["format_version"] == 1
    for kind, planted in (("channels", CHANNEL), ("bands", BAND)):
        name, share = ranking[kind][0]
        assert name == planted
        assert share > 0.5
        assert sum(share for _, share in ranking[kind]) == pytest.approx(1)
    assert BAND in (run / "report.html").read_text().partition('id="ranking"')[2]


def test_with_random_weights_the_ranking_is_lost(run, caplog):
    """One draw can put any part first, so the shares are averaged. Chance is 1/4 and 1/6."""
    folds = {fold: espjax.load_predictor(run, fold=int(fold.name)) for fold in run.glob("folds/*")}
    shares = []
    for draw in range(5):
        for fold, own in folds.items():
            random = random_variables(own.network, 10 * draw + int(fold.name))
            save_arrays(fold / WEIGHTS_FOLDER, own.variables | {"params": random["params"]})
        ranking = rank_run(run, 48)
        shares.append([dict(ranking["channels"])[CHANNEL], dict(ranking["bands"])[BAND]])
    assert np.mean(shares, axis=0).max() < 0.4
    assert "no longer gives the scores" in caplog.text


def test_one_subject_s_ranking_is_not_stored_as_the_run_s(run, capsys):
    assert main(["explain", str(run), "--subject=sim01", "--windows=16", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["channels"][0][0] == CHANNEL
    assert not (run / "ranking.json").exists()
    assert main(["explain", str(run), "--subject=nobody"]) == 2
    assert "The subjects: sim01" in capsys.readouterr().err


def test_data_that_has_moved_is_asked_for(run, tmp_path, capsys):
    config = (run / "config.json").read_text()
    gone = json.dumps(str(tmp_path / "gone"))
    (run / "config.json").write_text(config.replace('"path": null', f'"path": {gone}'))
    assert main(["explain", str(run)]) == 2
    assert "Say where it is with --data" in capsys.readouterr().err
