import errno
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from orbax.checkpoint import v1 as ocp

import espjax
from espjax import cli
from espjax.experiment import results
from espjax.files import atomic
from espjax.run_folder import checkpoints
from espjax.training.loop import Trainer
from tests.fixtures.runs import brief, command, contents, rows_of, write_lab

pytestmark = pytest.mark.slow


def interrupt_at(monkeypatch, step):
    learn = Trainer._learn

    def interrupted(trainer, batch):
        learn(trainer, batch)
        if trainer.progress.step == step:
            monkeypatch.setattr(Trainer, "_learn", learn)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Trainer, "_learn", interrupted)


def damage(checkpoint):
    largest = max(
        (p for p in checkpoint.rglob("d/*") if p.is_file()), key=lambda p: p.stat().st_size
    )
    for file in {largest, *checkpoint.rglob("manifest.ocdbt")}:
        file.write_bytes(file.read_bytes()[:-9])


@pytest.mark.thorough
def test_twenty_kills_end_in_the_predictions_of_an_unbroken_run(unbroken, lab, tmp_path):
    flags = command(lab, tmp_path / "run", "mvit", data__cache=tmp_path, train__save_every="0s")
    killer = [sys.executable, "-m", "tests.experiment.killer", *flags]
    done = subprocess.run(killer, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == {
        "build": 3,
        "step": 6,
        "save": 8,
        "report": 3,
    }
    assert (tmp_path / "run/predictions.csv").read_bytes() == (
        unbroken / "predictions.csv"
    ).read_bytes()
    assert (tmp_path / "run/report.html").read_text().rstrip().endswith("</html>")


def test_ctrl_c_saves_and_says_how_to_go_on(unbroken, lab, tmp_path, monkeypatch, capsys):
    interrupt_at(monkeypatch, 4)
    assert cli.main(command(lab, tmp_path, "mvit")) == 130
    assert "Run the same command again" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "folds/0/checkpoints").iterdir()] == ["4"]
    assert cli.main(command(lab, tmp_path, "mvit")) == 0
    assert rows_of(tmp_path) == rows_of(unbroken)


def test_a_damaged_newest_checkpoint_is_passed_over(unbroken, lab, tmp_path, monkeypatch, capsys):
    interrupt_at(monkeypatch, 4)
    assert cli.main(command(lab, tmp_path, "mvit", train__save_every="0s")) == 130
    damage(tmp_path / "folds/0/checkpoints/4")
    assert cli.main(command(lab, tmp_path, "mvit")) == 0
    assert "checkpoints/4: the checkpoint is damaged" in capsys.readouterr().err
    assert rows_of(tmp_path) == rows_of(unbroken)


def test_damaged_final_weights_are_refused_and_trained_again(unbroken, lab, tmp_path):
    run = shutil.copytree(unbroken, tmp_path / "run")
    damage(run / "final/pooled/weights")
    with pytest.raises(espjax.InputError, match="weights: the checkpoint is damaged"):
        espjax.load_predictor(run)
    espjax.train_and_evaluate(brief(lab, "mvit"), run)
    again, first = (espjax.load_predictor(r).predict(lab / "a/a_01.edf") for r in (run, unbroken))
    assert again.probability.tolist() == first.probability.tolist()


@pytest.mark.parametrize(
    ("module", "function"), [(ocp, "save_checkpointables"), (results, "write_report")]
)
def test_a_full_disk_gives_one_message_and_the_run_goes_on_later(
    module, function, unbroken, lab, tmp_path, monkeypatch, capsys
):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(module, function, full)
        assert cli.main(command(lab, tmp_path, "mvit")) == 2
    assert "the disk is full" in capsys.readouterr().err.splitlines()[-1]
    assert cli.main(command(lab, tmp_path, "mvit")) == 0
    assert rows_of(tmp_path) == rows_of(unbroken)


def test_a_loss_that_turns_nan_stops_and_saves_no_such_weights(lab, tmp_path, capsys):
    assert cli.main(command(lab, tmp_path, "mvit", train__learning_rate=1e30)) == 2
    assert "learning_rate" in capsys.readouterr().err.splitlines()[-1]
    assert not list(tmp_path.rglob("model.json"))


def test_a_second_run_in_a_busy_workdir_is_refused(lab, tmp_path, capsys):
    with atomic.locked(tmp_path):
        assert cli.main(command(lab, tmp_path)) == 2
    assert "another espjax process is working here" in capsys.readouterr().err


@pytest.mark.parametrize("workdir", ["runs/a", "mes résultats/run 1"])
def test_relative_workdirs_and_ones_with_spaces_or_accents_work(
    workdir, lab, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert cli.main(command(lab, workdir)) == 0
    assert len(espjax.load_predictor(workdir).predict(lab / "a/a_00.edf")) == 24


def test_a_workdir_with_another_configs_run_is_left_untouched(unbroken, lab, capsys):
    before = contents(unbroken)
    assert cli.main(command(lab, unbroken, "mvit", protocol__horizon="20s")) == 2
    assert "protocol.horizon is '10s', not '20s'" in capsys.readouterr().err
    assert contents(unbroken) == before


def test_somebody_elses_results_are_not_overwritten(lab, tmp_path, capsys):
    (tmp_path / "predictions.csv").write_text("mine")
    assert cli.main(command(lab, tmp_path)) == 2
    assert "not from an espjax run" in capsys.readouterr().err
    assert contents(tmp_path) == {tmp_path / "predictions.csv": b"mine"}


def test_moved_data_resumes_and_changed_data_is_refused(unbroken, lab, tmp_path):
    run, data = shutil.copytree(unbroken, tmp_path / "run"), shutil.copytree(lab, tmp_path / "data")
    espjax.train_and_evaluate(brief(data, "mvit"), run)
    assert rows_of(run) == rows_of(unbroken)
    shutil.copy(write_lab(tmp_path / "other", seed=1) / "a/a_00.edf", data / "a")
    with pytest.raises(espjax.InputError, match="trained on other data"):
        espjax.train_and_evaluate(brief(data, "mvit"), run)
    assert rows_of(run) == rows_of(unbroken)


def test_a_checkpoint_that_cannot_fit_is_not_begun(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=3 * 10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(espjax.InputError, match="the disk is full"):
        checkpoints.save_arrays(tmp_path / "weights", {"kernel": np.zeros(10**6)})
    assert not list(tmp_path.iterdir())
