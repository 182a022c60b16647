"""Features as input, from files to metrics and predictions."""

import csv
import io
import shutil

import numpy as np
import pytest
import tensorflow_datasets as tfds
from scipy.stats import norm
from sklearn.metrics import roc_auc_score

import espjax
from espjax.cli import main
from espjax.errors import InputError
from tests.fixtures.runs import brief, probabilities, rows_of, write_file, write_lab

pytestmark = pytest.mark.slow

HOURS, ONSET_HOURS = 480, range(30, 480, 40)
HOURLY = {"protocol.horizon": "30min", "protocol.preictal": "1h"}
OWN_MODEL = """
import flax.linen as nn

class Bands(nn.Module):
    @nn.compact
    def __call__(self, x, *, train):
        batch, channels, bands, frames = x.shape
        return nn.Dense(2)(x.mean(axis=-1).reshape(batch, channels * bands))
"""


def train(data, workdir, name="band_power", **changes):
    settings = {"data.path": str(data), "baseline": False} | changes
    return espjax.train_and_evaluate(espjax.get_config(name, settings), workdir)


def write_counts(root, subject, seed):
    """Small counts, and 20 more spikes in the hour that ends 30 min before each seizure."""
    counts = np.random.default_rng(seed).poisson(1, (HOURS, 2))
    counts[np.array(ONSET_HOURS) - 1, 0] += 20
    rows = [f"{3600 * hour},3600,{a},{b},0" for hour, (a, b) in enumerate(counts)]
    rows[100] = "360000,3600,,1,0"
    (root / subject).mkdir(parents=True)
    header = "start_seconds,duration_seconds,spikes,steps,unused"
    (root / subject / "features.csv").write_text("\n".join([header, *rows]))
    onsets = [3600 * hour + 1800 for hour in ONSET_HOURS]
    listed = [f"{one.name},{t},{t + 60}" for one in root.glob("*/") for t in onsets]
    (root / "seizures.csv").write_text("\n".join(["subject,onset_seconds,end_seconds", *listed]))


def write_clips(path, features, label, group):
    names = [f"clip {number}" for number in range(len(label))]
    np.savez(
        path, features=features, duration_seconds=60, label=label, group=group, recording=names
    )
    return path


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    root = tmp_path_factory.mktemp("counts")
    for seed, subject in enumerate("ab"):
        write_counts(root / "data", subject, seed)
    return root, train(root / "data", root / "run", **HOURLY)


def predicted(capsys, *arguments):
    capsys.readouterr()
    assert main(["predict", *map(str, arguments)]) == 0
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


def test_a_planted_sign_on_a_timeline_predicts_every_seizure(counts):
    root, metrics = counts
    assert metrics["window"]["auc"] == 1
    assert (metrics["event"]["seizures"], metrics["event"]["predicted"]) == (24, 24)
    rows = rows_of(root / "run")
    assert [int(row["start_seconds"]) for row in rows] == list(range(0, 3600 * HOURS, 3600)) * 2
    assert np.flatnonzero(np.isnan(probabilities(root / "run"))).tolist() == [100, HOURS + 100]
    page = (root / "run" / "report.html").read_text(encoding="utf-8")
    assert "front end is skipped" in page
    assert "1 of 480 rows have missing values" in page


def test_predict_matches_columns_by_name(counts, tmp_path, capsys):
    run = counts[0] / "run"
    (tmp_path / "new.csv").write_text(
        "unused,Steps,pulse,spikes,duration_seconds,start_seconds\n"
        "0,1,60,21,3600,3600\n0,21,60,1,3600,0\n0,1,60,NaN,3600,7200\n"
    )
    rows = predicted(capsys, run, tmp_path / "new.csv")
    assert [(row["start_seconds"], row["alarm"], row["status"]) for row in rows] == [
        ("0", "0", "ok"),
        ("3600", "1", "ok"),
        ("7200", "0", "no signal"),
    ]
    direct = espjax.load_predictor(run).probabilities([[1, 21, 0], [21, 1, 0], [np.inf, 1, 0]])
    np.testing.assert_allclose([float(row["probability"] or "nan") for row in rows], direct)
    assert len(predicted(capsys, run, counts[0] / "data")) == 2 * HOURS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("duration_seconds,spikes,unused\n3600,1,0", "no column steps"),
        ("duration_seconds,spikes,steps,unused\n60,1,1,0", "last 60 s, but this model reads"),
    ],
)
def test_predict_refuses_other_features(counts, tmp_path, content, message):
    (tmp_path / "features.csv").write_text(content)
    for path in (tmp_path / "features.csv", tmp_path):
        with pytest.raises(InputError, match=message):
            espjax.load_predictor(counts[0] / "run").predict(path)


def test_what_needs_eeg_says_so(counts, tmp_path, capsys):
    run, file = counts[0] / "run", counts[0] / "data" / "a" / "features.csv"
    eeg = write_file(tmp_path / "night.edf", np.zeros((2, 640)))
    for command in (
        ["explain", run, file],
        ["explain", run],
        ["stream", run, f"--replay={file}"],
        ["export", run, "--format=stablehlo", f"--out={tmp_path / 'model'}"],
        ["predict", run, eeg],
        ["predict", run, tmp_path],
    ):
        assert main(list(map(str, command))) == 2
        assert "was trained on features" in capsys.readouterr().err
    espjax.train_and_evaluate(
        brief(write_lab(tmp_path / "lab"), train__solver="convex"), tmp_path / "run", fold="final"
    )
    for path in (file, file.parent):
        with pytest.raises(InputError, match="was trained on EEG"):
            espjax.load_predictor(tmp_path / "run").predict(path)


def test_a_copied_file_is_a_leak(counts, tmp_path):
    data = shutil.copytree(counts[0] / "data", tmp_path / "data")
    shutil.copy(data / "a" / "features.csv", data / "b" / "features.csv")
    with pytest.raises(InputError, match=r"Leak: .* hold the same signal"):
        train(data, tmp_path / "run", **HOURLY)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_two_gaussians_give_the_area_of_the_formula_in_any_unit(tmp_path, unit):
    label = np.arange(1200) // 6 % 2
    features = np.random.default_rng(0).normal(size=(1200, 3))
    features[:, 1] += label
    file = write_clips(tmp_path / "dog.npz", unit * features, label, np.arange(1200) // 6)
    metrics = train(file, tmp_path / "run", final_model=False)
    rows = rows_of(tmp_path / "run")
    area = roc_auc_score([int(row["label"]) for row in rows], probabilities(tmp_path / "run"))
    assert metrics["window"]["auc"] == pytest.approx(area)
    assert area == pytest.approx(norm.cdf(1 / np.sqrt(2)), abs=0.04)


def test_groups_keep_what_only_marks_an_hour_from_scoring(tmp_path):
    rng, hour = np.random.default_rng(0), np.arange(480) // 6
    features = rng.normal(size=(80, 4, 30))[hour] + rng.normal(0, 0.1, (480, 4, 30))
    areas = {}
    for name, group in (("hours", hour), ("clips", np.arange(480))):
        file = write_clips(tmp_path / f"{name}.npz", features, hour % 2, group)
        areas[name] = train(file, tmp_path / name, final_model=False)["window"]["auc"]
    assert areas["hours"] < 0.7 < 0.9 < areas["clips"]


def test_an_own_model_reads_bands_and_frames_and_predicts_without_labels(tmp_path, capsys):
    (tmp_path / "bands.py").write_text(OWN_MODEL)
    (data := tmp_path / "data").mkdir()
    label, rng = np.arange(40) // 2 % 2, np.random.default_rng(0)
    for subject, channels in (("Dog_1", 3), ("Dog_2", 2)):
        features = rng.normal(size=(40, channels, 4, 5)) + 3 * label[:, None, None, None]
        write_clips(data / f"{subject}.npz", features.astype("f2"), label, np.arange(40) // 2)
    own = {"model.name": f"{tmp_path / 'bands.py'}:Bands", "train.solver": "gradient"}
    own |= {"protocol.folds": 2, "baseline": True, "train.learning_rate": 0.1}
    metrics = train(data, tmp_path / "run", **own)
    assert metrics["run"]["scope"] == "per_subject"
    assert min(metrics["window"]["auc"], metrics["baseline"]["window"]["auc"]) > 0.95

    names = ["b", "=a", "b", "c"]
    np.savez(
        tmp_path / "new.npz", features=features[[0, 2, 1, 3]], duration_seconds=60, recording=names
    )
    rows = predicted(capsys, tmp_path / "run", tmp_path / "new.npz", "--subject=Dog_2")
    assert [(row["recording"], row["start_seconds"], row["alarm"]) for row in rows] == [
        ("b", "0", "0"),
        ("b", "60", "0"),
        ("'=a", "0", "1"),
        ("c", "0", "1"),
    ]
    with pytest.raises(InputError, match=r"shape \(2, 4, 5\).*3 channels x 4 bands x 5 frames"):
        espjax.load_predictor(tmp_path / "run", "Dog_1").predict(tmp_path / "new.npz")

    flat = write_clips(tmp_path / "flat.npz", features[:, 0, 0], label, np.arange(40) // 2)
    with pytest.raises(InputError, match=r"cannot read a row of 5 .* can: band_power") as refusal:
        train(flat, tmp_path / "flat", **own)
    assert "three_tower" not in str(refusal.value)


def test_build_stores_the_rows_as_they_are(tmp_path, capsys):
    features = np.array([[0, 0], [70000, 1e-9], [np.nan, 1], [16777215, -2]], np.float32)
    file = write_clips(tmp_path / "dog.npz", features, [0, 0, 1, 1], [0, 1, 2, 3])
    assert main(["build", "--config=band_power", f"--data={file}", f"--data_dir={tmp_path}"]) == 0
    folder = capsys.readouterr().out.split(" in ")[-1].strip()
    examples = list(tfds.builder_from_directory(folder).as_data_source("train"))
    np.testing.assert_array_equal([example["inputs"][0] for example in examples], features)
    assert [example["has_signal"] for example in examples] == [True, True, False, True]
