import json
import shutil

import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.features.raw import Raw
from espjax.models.band_power import LogisticRegression
from espjax.network import Network
from espjax.training.examples import Examples
from tests.fixtures.runs import brief, command, jobs_of, write_file, write_lab

pytestmark = pytest.mark.slow


def test_noise_with_an_offset_per_file_and_overlapping_windows_scores_near_chance(tmp_path):
    areas = []
    for seed in range(4):
        data = write_lab(tmp_path / f"{seed}", seizures=12, sign=0, file_spread=0.3, seed=seed)
        config = brief(
            data,
            seed=seed,
            train__balance="overlap",
            train__solver="gradient",
            protocol__folds=3,
            final_model=False,
        )
        for job in jobs_of(config, tmp_path / "unused"):
            _, train, _, test = job.sides
            assert train.overlapping.any()
            assert np.abs(train.start[:, None] - test.start).min() >= 4
        areas.append(espjax.train_and_evaluate(config, tmp_path / f"run{seed}")["window"]["auc"])
    assert np.mean(areas) == pytest.approx(0.5, abs=0.1)


def test_changing_the_signal_after_a_time_changes_nothing_before_it(unbroken, lab, tmp_path):
    eeg = np.tile(espjax.read_eeg(lab / "a/a_01.edf").microvolts.astype(float), 2)
    changed = eeg.copy()
    changed[:, 100 * 64 :] = np.random.default_rng(0).normal(50, 80, changed[:, 100 * 64 :].shape)
    predictor = espjax.load_predictor(unbroken)
    first, second = (
        predictor.predict(write_file(tmp_path / f"{n}.edf", x))
        for n, x in enumerate((eeg, changed))
    )
    past = first.end <= 100
    assert first.alarm[past].any()
    np.testing.assert_array_equal(first.probability[past], second.probability[past])
    np.testing.assert_array_equal(first.alarm[past], second.alarm[past])
    assert (first.probability[~past] != second.probability[~past]).all()


def test_normalising_one_channel_of_a_square_window_leaves_the_others_alone():
    windows = np.random.default_rng(0).normal(0, 1, (40, 16, 16)).astype(np.float32)
    windows += 100 * np.arange(16)[:, None]
    windows[:, 3] *= 5
    windows[30:] += 1000
    network = Network(Raw(16.0, 16), LogisticRegression(), channels=16)
    examples = Examples(
        network, windows, False, 7, np.arange(40) % 2, np.arange(30), np.arange(30, 40)
    )
    found = examples.normalisation()
    np.testing.assert_allclose(found["mean"][:, 0], windows[:30].mean(axis=(0, 2)), atol=1e-2)
    np.testing.assert_allclose(found["scale"][:, 0], windows[:30].std(axis=(0, 2)), rtol=1e-3)


def test_a_copied_file_stops_the_run_before_any_training(tmp_path, capsys):
    data = write_lab(tmp_path / "data", subjects=("a", "b"))
    shutil.copy(data / "a/a_00.edf", data / "b/b_00.edf")
    assert cli.main(command(data, tmp_path / "run")) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert all(word in message for word in ("Leak", "a_00.edf", "b_00.edf", "drop_duplicates"))
    assert not (tmp_path / "run/folds").exists()
    assert cli.main(command(data, tmp_path / "run", protocol__drop_duplicates=True)) == 0


def test_the_audit_shows_that_a_random_split_learns_the_files(tmp_path, capsys):
    data = write_lab(tmp_path / "data", seizures=12, sign=0, file_spread=0.3)
    flags = command(data, tmp_path / "audit", protocol__folds=3)[1:]
    assert cli.main(["audit", *flags]) == 0
    assert "LEAKY" in capsys.readouterr().out
    areas = json.loads((tmp_path / "audit/audit.json").read_text())["auc"]
    assert areas["recording_identity"]["random"] > 0.8
    for split in ("honest", "random"):
        metrics = json.loads((tmp_path / "audit" / split / "metrics.json").read_text())
        assert metrics["leaky"] == (split == "random")
        assert areas["model"][split] == metrics["window"]["auc"]
    assert "shuffled" in (tmp_path / "audit/honest-shuffled/report.html").read_text()
