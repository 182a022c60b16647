"""A lab's own table, through a run and through the commands that follow it."""

import csv
import io
import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import espjax
from espjax.cli import main
from tests.fixtures.runs import write_lab

TIMING = {"horizon": "10s", "preictal": "60s", "interictal_margin": "80s"}


@pytest.mark.slow
def test_train_score_and_predict_read_one_table_alike(tmp_path, monkeypatch, capsys):
    def run(*words):
        assert main(list(words)) == 0, capsys.readouterr().err
        return capsys.readouterr()

    monkeypatch.chdir(write_lab(tmp_path / "ward"))
    table = tmp_path / "ward/seizures.csv"
    rows = table.read_text().replace("onset_seconds", "Beginn").splitlines()
    rows = [f"{rows[0]},type", *(f"{row},focal" for row in rows[1:]), "a,a_01.edf,5,9,artifact"]
    table.write_text("\n".join(rows))
    train = ["train", "--config=forecast", "--data=.", "--config.baseline=false"]
    train += ["--config.data.columns=Beginn=onset", "--config.data.timezone=Asia/Tokyo"]
    train += ["--config.data.window=4s", *(f"--config.protocol.{k}={v}" for k, v in TIMING.items())]
    run(*train)
    run(*train)  # The first start's seizures.csv now lies below the data.
    (folder,) = (tmp_path / "ward/runs").iterdir()
    metrics = json.loads((folder / "metrics.json").read_text())
    assert [seizure["onset_seconds"] for seizure in metrics["seizures"]] == [220, 520, 820]

    for seizures in (table, folder / "seizures.csv"):
        out, _ = run("score", str(folder / "predictions.csv"), f"--seizures={seizures}", "--json")
        assert [json.loads(out)[key] for key in ("seizures", "event")] == [
            metrics["seizures"],
            metrics["event"],
        ]
    given = [
        run("predict", str(folder), "a", *flags).out for flags in ([], [f"--seizures={seizures}"])
    ]
    assert given[0] == given[1]
    risks = [float(row["probability"]) for row in csv.DictReader(io.StringIO(given[0]))]
    assert espjax.load_predictor(folder).predict("a").probability.tolist() == risks

    header = (tmp_path / "ward/a/a_00.edf").read_bytes()[168:184].decode()
    zero = datetime.strptime(header, "%d.%m.%y%H.%M.%S").replace(tzinfo=ZoneInfo("Asia/Tokyo"))
    for text in (given[0], (folder / "predictions.csv").read_text()):
        last = list(csv.DictReader(io.StringIO(text)))[-1]
        moment = zero + timedelta(seconds=float(last["start_seconds"]))
        assert (last["start_time"], last["file_start_seconds"]) == (str(moment), "800")
    page = (folder / "report.html").read_text()
    assert f"{zero + timedelta(seconds=820):%A %Y-%m-%d %H:%M:%S}" in page
    assert "<bdi>Beginn</bdi></td><td>the onset, in seconds" in page
