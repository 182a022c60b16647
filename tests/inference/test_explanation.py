import json

import matplotlib.image
import numpy as np
import pytest

from espjax.cli import main
from espjax.cli.explain import _free_path
from espjax.files.conventions import Conventions
from espjax.inference.explain.explanation import explain_file
from tests.fixtures.edf import write_edf
from tests.fixtures.untrained import CHANNELS, noise, untrained_predictor, write_run


@pytest.fixture(scope="module")
def predictor():
    return untrained_predictor("band_power")


@pytest.fixture(scope="module")
def run(predictor, tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("run"), predictor)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    eeg = noise(3, 80 * 128, seed=4)
    eeg[:, 70 * 128 : 72 * 128] = 0
    path = tmp_path_factory.mktemp("eeg") / "night $1 $2.edf"
    return write_edf(path, CHANNELS, rate=128, microvolts=eeg, seconds=80)


def test_a_file_is_read_in_the_runs_zone(predictor, file, monkeypatch):
    monkeypatch.setattr(predictor, "conventions", Conventions(timezone="Asia/Tokyo"))
    assert explain_file(predictor, file, at=3).predictions.clock[0].endswith("Asia/Tokyo")


def test_without_a_time_the_first_alarm_is_explained_with_the_windows_behind_it(predictor, file):
    scored, figures = predictor.predict(file), explain_file(predictor, file).summary()
    first = np.flatnonzero(scored.alarm)[0]
    assert figures["start_seconds"] == scored.start[first]
    assert figures["probability"] == scored.probability[first]
    counted = np.arange(max(first - 2, 0), first + 1)
    assert (
        figures["alarm"]["start_seconds"]
        == scored.start[counted[scored.positive[counted]]].tolist()
    )


def test_without_an_alarm_the_highest_risk_is_explained(predictor, tmp_path):
    windows = np.split(noise(3, 20 * 256), 20, axis=1)
    order = np.argsort(predictor.probabilities(np.array(windows)))
    eeg = np.hstack([windows[order[rank]] for rank in (0, -1, 1)])
    file = write_edf(tmp_path / "calm.edf", CHANNELS, 6, rate=128, microvolts=eeg)
    figures = explain_file(predictor, file).summary()
    assert (figures["start_seconds"], figures["alarm"]) == (2, None)


def test_the_default_figure_leaves_a_users_file_of_its_name_alone(tmp_path):
    (tmp_path / "a-at-0s.png").write_text("mine")
    assert _free_path(tmp_path, "a-at-0s") == tmp_path / "a-at-0s-2.png"
    assert _free_path(tmp_path, "a-at-2s") == tmp_path / "a-at-2s.png"


@pytest.mark.slow
def test_the_command_prints_the_figures_and_draws_them(run, file, capsys):
    assert main(["explain", str(run), str(file), "--at=61", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["start_seconds"] == 60
    change = figures["log_odds"] - figures["baseline_log_odds"]
    for kind in ("channels", "bands"):
        assert sum(value for _, value in figures[kind]) == pytest.approx(change, abs=1e-4)
    image = matplotlib.image.imread(run / "explanations" / "night $1 $2-at-60s.png")
    red, blue = image[..., 0] - image[..., 2] > 0.3, image[..., 2] - image[..., 0] > 0.3
    assert min(red.mean(), blue.mean()) > 0.001


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--at=1min11s"], "no signal at 71 s"),
        (["--at=2h"], "The nearest is at --at=78s"),
        (["--at=noon"], "cannot read 'noon'"),
        (["--out=figure.txt"], "End it in .png"),
        (["--windows=9"], "does not go with a FILE"),
        (["--fold=3"], "no fold 3"),
    ],
)
def test_mistakes_exit_with_a_message(run, file, flags, message, capsys):
    assert main(["explain", str(run), str(file), *flags]) == 2
    assert message in capsys.readouterr().err
