import csv
import json
from pathlib import Path

import numpy as np
import pytest

import espjax
from espjax.cli import main

FAMILIES = (
    *("mvit", "band_power", "espformer", "three_tower", "gtn"),
    *("resnet", "stft_cnn", "segformer", "longformer", "own_model"),
)
# Other CPUs and JAX releases round differently, and training carries that on.
SCORED, TRAINED = 2e-3, 5e-3


def assert_held_out(run, tables, tolerance):
    for file, wanted in tables.items():
        rows = csv.DictReader((run / file).read_text().splitlines())
        found = {(r["subject"], float(r["start_seconds"]), r["fold"]): r for r in rows}
        assert found.keys() == {tuple(row[:3]) for row in wanted}, file
        probabilities = [float(found[tuple(row[:3])]["probability"]) for row in wanted]
        np.testing.assert_allclose(probabilities, [row[3] for row in wanted], atol=tolerance)


def weights(run):
    return {path: path.read_bytes() for path in run.glob("**/weights/**/*") if path.is_file()}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_finished_run_predicts_as_it_did(name, unpacked, expected):
    if name == "longformer":
        pytest.importorskip("tokenizers")
    for which, wanted in expected["finished"][name]["models"]:
        found = espjax.load_predictor(unpacked / name, **which).predict(unpacked / "lab/b/b_1.edf")
        # A model that has learnt little spreads its probabilities little.
        tolerance = min(SCORED, 0.03 * np.ptp(wanted))
        np.testing.assert_allclose(found.probability, wanted, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mvit", "band_power", "three_tower", "own_model"])
def test_its_command_scores_a_finished_run_again_and_trains_nothing(name, enter, expected):
    enter("lab", name, "small_cnn.py", "small_cnn_config.py")
    run, pinned = Path(name), expected["finished"][name]
    before, metrics = weights(run), json.loads((run / "metrics.json").read_text())
    for file in pinned["held_out"]:
        (run / file).unlink()
    assert main(pinned["command"]) == 0
    assert before
    assert weights(run) == before
    assert_held_out(run, pinned["held_out"], SCORED)
    now = json.loads((run / "metrics.json").read_text())
    assert now["run"]["split"] == metrics["run"]["split"]
    assert now["window"]["auc"] == pytest.approx(metrics["window"]["auc"], abs=0.005)
    assert (run / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stopped_mvit", "stopped_band_power"])
def test_a_stopped_run_ends_as_the_releases_unbroken_one_did(name, enter, expected):
    enter("lab", name)
    run, pinned = Path(name), expected["stopped"][name]
    # Training anew would end alike, so the checkpoint gets a mark that only reading it passes on.
    file = run / "folds/1/checkpoints/2/_CHECKPOINT_METADATA"
    facts = json.loads(file.read_text())
    facts["custom_metadata"]["seconds"] = 1e6
    file.write_text(json.dumps(facts))
    # In two starts, since the first writes the config anew.
    assert main([*pinned["command"], "--fold=1"]) == 0
    assert main(pinned["command"]) == 0
    assert json.loads((run / "folds/1/model.json").read_text())["training"]["seconds"] > 1e6
    assert_held_out(run, pinned["held_out"], TRAINED)


@pytest.mark.slow
def test_a_run_on_the_simulated_cohort_goes_on_in_its_default_folder(enter, expected):
    enter("runs")
    pinned = expected["begun"]
    assert main(pinned["command"]) == 0
    assert list(Path("runs").iterdir()) == [Path(pinned["folder"])]
    assert_held_out(Path(pinned["folder"]), pinned["held_out"], TRAINED)


def test_its_tables_are_scored_alike(unpacked, capsys):
    run = unpacked / "mvit"
    timing = ["--horizon=10s", "--preictal=60s", "--interictal-margin=80s"]
    tables = [str(run / "predictions.csv"), f"--seizures={run / 'seizures.csv'}"]
    assert main(["score", *tables, *timing, "--json"]) == 0
    now, then = json.loads(capsys.readouterr().out), json.loads((run / "metrics.json").read_text())
    for part, key in (("window", "count"), ("window", "auc"), ("event", "seizures")):
        assert now[part][key] == pytest.approx(then[part][key])
