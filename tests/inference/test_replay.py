import json
import socket
import sys
from datetime import datetime

import numpy as np
import pytest

from espjax.cli import main
from espjax.inference.streaming import replay
from tests.fixtures.edf import write_edf
from tests.fixtures.untrained import ELECTRODES, noise, untrained_predictor, write_run


@pytest.fixture(scope="module")
def predictor():
    return untrained_predictor("band_power")


@pytest.fixture(scope="module")
def run(predictor, tmp_path_factory):
    return str(write_run(tmp_path_factory.mktemp("run"), predictor))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path, onsets = tmp_path_factory.mktemp("eeg") / "night.edf", [*range(41), *range(50, 90)]
    return write_edf(path, ELECTRODES, rate=250, microvolts=noise(5, 81 * 250), onsets=onsets)


def test_a_replay_prints_what_predict_gives_without_lsl_or_a_connection(
    predictor, run, file, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    for method in ("connect", "bind", "sendto"):
        monkeypatch.setattr(socket.socket, method, lambda *_: pytest.fail("used a socket"))
    assert main(["stream", run, f"--replay={file}", "--speed=max"]) == 0
    out, err = capsys.readouterr()
    lines, expected = [json.loads(line) for line in out.splitlines()], predictor.predict(file)
    gap = lines.pop(20)
    assert (gap["start_seconds"], gap["duration_seconds"], gap["status"]) == (40, 10, "no signal")
    assert [line["start_seconds"] for line in lines] == expected.start.tolist()
    found = [line["probability"] for line in lines]
    np.testing.assert_allclose(found, expected.probability, rtol=0, atol=1e-4)
    assert [line["alarm"] for line in lines] == expected.alarm.tolist()
    assert err.count("ALARM") == expected.alarm.sum() > 0
    for words in ("not a medical device", "SIMULATED", "0:00:02  risk", "0:00:50  NO SIGNAL"):
        assert words in err


def test_results_come_when_they_are_due_and_a_gap_says_no_signal_each_window(
    predictor, file, monkeypatch
):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(replay, "time", clock := Clock())
    silent = 0
    for result in replay.replay(predictor, file, speed=4):
        due = (result.start_seconds + result.duration_seconds) / 4
        assert due - 1e-6 <= clock.now <= due + 0.2
        silent += result.status == "no signal"
    assert silent == 5
    assert clock.now == pytest.approx(90 / 4)


def test_a_replay_takes_the_runs_zone_or_the_users(predictor, tmp_path, capsys):
    run = write_run(tmp_path / "run", predictor)
    stored = json.loads((run / "config.json").read_text())
    stored["config"]["data"]["timezone"] = "Europe/Berlin"
    (run / "config.json").write_text(json.dumps(stored))
    for seed, time in enumerate(("01:59:50", "03:00:10")):  # The clocks go forward between them.
        start, eeg = datetime.fromisoformat(f"2024-03-31 {time}"), noise(5, 1000, seed=seed)
        write_edf(
            tmp_path / f"eeg/{seed}.edf", ELECTRODES, 4, start=start, rate=250, microvolts=eeg
        )
    for flags, last in (([], 22), (["--config.data.timezone=UTC"], 3622)):
        assert (
            main(["stream", str(run), f"--replay={tmp_path / 'eeg'}", "--speed=max", *flags]) == 0
        )
        assert json.loads(capsys.readouterr().out.splitlines()[-1])["start_seconds"] == last


def test_a_terminal_shows_every_risk_on_one_line(run, file, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["stream", run, f"--replay={file}", "--speed=max", "--duration=20s"]) == 0
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == err.count("  risk ") == 10
    assert err.count("]\n") == 0


def test_subject_chooses_the_model(predictor, file, tmp_path, capsys):
    for subject in ("ann", "bo"):
        write_run(tmp_path, predictor, subject=subject, simulated=subject == "ann")
    command = ["stream", str(tmp_path), f"--replay={file}", "--speed=max"]
    assert main(command) == 2
    assert "--subject: ann, bo" in capsys.readouterr().err
    assert main([*command, "--subject=bo"]) == 0
    assert "SIMULATED" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--speed=2"], "--speed needs --replay"),
        (["--replay=a.edf", "--unit=V"], "--unit does not go with --replay"),
        (["--replay=a.edf", "--speed=0"], "above 0"),
        (["--replay=a.edf"], "a.edf: no such file"),
        ([], "'stream' extra"),
    ],
)
def test_mistakes_exit_with_a_message(run, flags, message, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    assert main(["stream", run, *flags]) == 2
    assert message in capsys.readouterr().err
