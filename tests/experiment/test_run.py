import csv
import io
import json
import logging
import shutil
import struct

import jax
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from tensorboardX.proto.event_pb2 import Event

import espjax
from espjax import cli
from espjax.run_folder.model_card import ModelCard
from tests.fixtures.runs import brief, command, probabilities, rows_of, write_file, write_lab

pytestmark = pytest.mark.slow


def metrics_of(workdir):
    return json.loads((workdir / "metrics.json").read_text())


def test_a_run_learns_and_its_metrics_follow_from_its_predictions(unbroken):
    metrics, rows = metrics_of(unbroken), rows_of(unbroken)
    labelled = [row for row in rows if row["label"]]
    area = roc_auc_score(
        [r["label"] == "1" for r in labelled], [float(r["probability"]) for r in labelled]
    )
    assert metrics["window"]["auc"] == pytest.approx(area)
    assert area > 0.9
    assert (metrics["format_version"], metrics["simulated"], metrics["leaky"]) == (1, False, False)
    assert metrics["event"]["seizures"] == 3
    assert list(rows[0])[:6] == [
        *("subject", "recording", "start_seconds", "duration_seconds", "probability", "alarm")
    ]


def test_every_window_is_scored_once_although_no_batch_divides_them(unbroken):
    starts = [float(row["start_seconds"]) for row in rows_of(unbroken)]
    assert starts == [file + 4 * window for file in range(0, 900, 100) for window in range(24)]


def test_a_folds_predictor_reproduces_its_rows(unbroken, lab):
    for fold in range(3):
        predicted = espjax.load_predictor(unbroken, fold=fold).predict(lab / "a")
        own = np.array([row["fold"] == str(fold) for row in rows_of(unbroken)])
        assert own.any()
        np.testing.assert_allclose(
            predicted.probability[own], probabilities(unbroken)[own], atol=1e-6
        )


def test_tensorboard_gets_each_epochs_loss(unbroken):
    (file,) = (unbroken / "folds/0/tensorboard").iterdir()
    data, logged = file.read_bytes(), []
    while data:
        (length,) = struct.unpack("<Q", data[:8])
        event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
        logged += [value.simple_value for value in event.summary.value if value.tag == "train/loss"]
    history = ModelCard.read(unbroken / "folds/0").training["history"]
    assert logged == pytest.approx([epoch["train_loss"] for epoch in history])


def test_folds_run_alone_merge_into_the_same_run(unbroken, lab, tmp_path, capsys):
    for fold in ("2", "final", "0"):
        assert cli.main([*command(lab, tmp_path, "mvit"), f"--fold={fold}"]) == 0
    assert not (tmp_path / "folds/1/model.json").exists()
    assert not (tmp_path / "metrics.json").exists()
    trained = (tmp_path / "folds/2/model.json").stat().st_mtime_ns
    assert cli.main([*command(lab, tmp_path, "mvit"), "--fold=3"]) == 2
    assert "folds 0 to 2, and final" in capsys.readouterr().err
    assert cli.main(command(lab, tmp_path, "mvit")) == 0
    assert rows_of(tmp_path) == rows_of(unbroken)
    assert (tmp_path / "folds/2/model.json").stat().st_mtime_ns == trained


def test_raw_windows_train_the_same_model_as_stored_scalograms(unbroken, lab, tmp_path):
    espjax.train_and_evaluate(brief(lab, "mvit", data__store="raw", final_model=False), tmp_path)
    np.testing.assert_allclose(probabilities(tmp_path), probabilities(unbroken), atol=1e-3)


def test_all_folds_share_one_compiled_step(lab, tmp_path, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
        espjax.train_and_evaluate(
            brief(lab, train__solver="gradient", train__weight_decay=0.0123), tmp_path
        )
    compiled = [r.getMessage() for r in caplog.records if r.getMessage().startswith("Compiling")]
    # Only the step takes a batch's 10 labels.
    assert sum("int32[1,10]" in message or "int32[10]" in message for message in compiled) == 1


def test_the_baseline_runs_on_the_same_folds(unbroken, lab, tmp_path):
    shutil.copytree(unbroken, tmp_path / "run")
    metrics = espjax.train_and_evaluate(brief(lab, "mvit", baseline=True), tmp_path / "run")
    ours, beside = rows_of(unbroken), rows_of(tmp_path / "run/baseline")
    assert [(r["start_seconds"], r["fold"]) for r in beside] == [
        (r["start_seconds"], r["fold"]) for r in ours
    ]
    assert beside != ours
    assert metrics["baseline"]["window"]["auc"] > 0.9


def test_each_subject_gets_a_model_and_one_who_cannot_is_named(tmp_path, capsys):
    data = write_lab(tmp_path / "data", subjects=("a", "b", "c"))
    table = (data / "seizures.csv").read_text().splitlines()
    (data / "seizures.csv").write_text("\n".join(table[:-2]))
    metrics = espjax.train_and_evaluate(
        brief(data, protocol__scope="per_subject", protocol__split="seizure"), tmp_path / "run"
    )
    folds = {(row["subject"], row["fold"]) for row in rows_of(tmp_path / "run")}
    assert folds == {("a", "0"), ("a", "1"), ("a", "2"), ("b", "3"), ("b", "4"), ("b", "5")}
    assert [item["path"] for item in metrics["skipped"]] == ["c"]
    assert espjax.load_predictor(tmp_path / "run", subject="b").card.subject == "b"
    assert cli.main(["predict", str(tmp_path / "run"), str(data / "b")]) == 2
    assert "--subject: a, b" in capsys.readouterr().err


def test_adapting_starts_from_the_model_that_never_saw_the_person(tmp_path):
    data = write_lab(tmp_path / "data", subjects=("a", "b", "c"))
    espjax.train_and_evaluate(brief(data), tmp_path / "pooled")
    frozen = {"data__subjects": "b", "train__learning_rate": 0.0, "protocol__split": "seizure"}
    espjax.train_and_evaluate(
        brief(data, train__init_from=str(tmp_path / "pooled"), **frozen), tmp_path / "b"
    )
    without_b = espjax.load_predictor(tmp_path / "pooled", fold=1)
    assert without_b.card.holds_out == "b"
    adapted = espjax.load_predictor(tmp_path / "b", fold=0)
    jax.tree.map(np.testing.assert_array_equal, adapted.variables, without_b.variables)

    with pytest.raises(espjax.InputError, match=r"Leak: .* has no pooled model"):
        espjax.train_and_evaluate(brief(data, train__init_from=str(tmp_path / "b")), tmp_path / "x")


def test_a_budget_of_no_false_alarms_raises_the_thresholds(tmp_path):
    data = write_lab(tmp_path / "data", sign=0.0)
    jumpy = {"alarms__rule": "k_of_n", "alarms__k": 1, "alarms__n": 1, "final_model": False}
    free, bound = (
        espjax.train_and_evaluate(
            brief(data, alarms__budget=budget, **jumpy), tmp_path / str(budget)
        )
        for budget in (None, 0.0)
    )
    assert bound["window"]["specificity"] > max(free["window"]["specificity"], 0.85)


def test_predict_says_no_signal_and_writes_events_and_a_plot(unbroken, tmp_path, capsys):
    time = np.arange(120 * 64) / 64
    eeg = np.random.default_rng(1).normal(0, 10, (2, len(time)))
    eeg += 10 * (time >= 60) * np.sin(2 * np.pi * 12 * time)
    eeg[:, 8 * 64 : 16 * 64] = 0
    file = write_file(tmp_path / "new.edf", eeg)
    outputs = [f"--events={tmp_path / 'e.tsv'}", f"--plot={tmp_path / 'risk.png'}"]
    assert cli.main(["predict", str(unbroken), str(file), *outputs]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    dead = [(r["start_seconds"], r["probability"]) for r in rows if r["status"] == "no signal"]
    assert (len(rows), dead) == (30, [("8", ""), ("12", "")])
    (alarm,) = [float(row["start_seconds"]) + 4 for row in rows if row["alarm"] == "1"]
    assert 60 < alarm <= 100
    assert float((tmp_path / "e.tsv").read_text().splitlines()[1].split("\t")[0]) == alarm
    assert (tmp_path / "risk.png").read_bytes().startswith(b"\x89PNG")


def test_predict_refuses_a_file_without_the_channels_by_name(unbroken, lab, tmp_path, capsys):
    file = tmp_path / "other.edf"
    file.write_bytes((lab / "a/a_00.edf").read_bytes().replace(b"C4  ", b"O2  ", 1))
    assert cli.main(["predict", str(unbroken), str(file)]) == 2
    output = capsys.readouterr()
    assert "other.edf" in output.err
    assert "C4" in output.err
    assert not output.out
