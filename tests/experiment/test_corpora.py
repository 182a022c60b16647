"""From TUSZ's, MLSPred-Bench's and the contests' files to metrics.

The runs store raw windows, so that what they learnt from can be compared with the signals' code.
"""

from pathlib import PurePosixPath

import numpy as np
import pytest
import tensorflow_datasets as tfds

import espjax
from espjax.files import tables
from tests.fixtures.coded import coded
from tests.fixtures.contests import clip_microvolts, write_aes_clip, write_melbourne_clip
from tests.fixtures.mlspred import stem, windows_and_labels, write_pair
from tests.fixtures.tusz import TCP, session_code, write_session, write_tiny_tusz

pytestmark = pytest.mark.slow


def run(tmp_path, changes):
    """Returns the metrics, and the examples that were stored."""
    short = {"final_model": False}
    places = {"data.path": str(tmp_path / "data"), "data.cache": str(tmp_path / "builds")}
    config = espjax.get_config("band_power", short | places | {"data.store": "raw"} | changes)
    metrics = espjax.train_and_evaluate(config, tmp_path / "run")
    (info,) = (tmp_path / "builds").rglob("dataset_info.json")
    return metrics, list(tfds.builder_from_directory(info.parent).as_data_source(split="train"))


def assert_close(inputs, expected, microvolts):
    """A percentile passes over the ends of files, which resampling smooths."""
    assert np.percentile(np.abs(inputs - expected), 95, axis=1).max() < microvolts


@pytest.mark.parametrize(
    ("version", "changes", "stored", "tested"),
    [
        (2, {"protocol.benchmark": 1}, 4 * 48, 2 * 48),
        # The span from 5 to 125 s loses the window that would cross the files' join at 62 s.
        (
            1,
            {"protocol.horizon": "1min", "protocol.preictal": "2min"},
            3 * (25 + 23) + 24,
            25 + 23 + 24,
        ),
    ],
)
def test_tusz(tmp_path, version, changes, stored, tested):
    write_tiny_tusz(tmp_path / "data", version)
    second = {"seizures": [(185, 188)], "preictal": [(2, 185)], "version": version}
    write_session(tmp_path / "data", "eval", "aaaaaaac", "s003", [190], **second)
    layout = {"data.window": "5s", "data.channels": "tcp20", "data.resample_to": 256.0}
    metrics, examples = run(tmp_path, layout | changes)
    assert (metrics["window"]["count"], metrics["window"]["auc"]) == (tested, 1)
    assert set(
        tables.read_table(tmp_path / "run/predictions.csv", ["subject"]).texts("subject")
    ) == {"aaaaaaac"}
    assert len(examples) == stored
    for example in examples[::5]:
        code = session_code(example["subject"].decode(), example["session"].decode())
        times = code + example["start_seconds"] + np.arange(1280) / 256
        spans = [(0, np.inf)] * example["label"]
        assert_close(example["inputs"], [coded(name, times, spans) for name in TCP], 0.5)


def test_mlspred_benchs_own_files(tmp_path):
    written = []
    for number, split in enumerate(("train", "valid", "tests")):
        microvolts, labels = windows_and_labels(24, clock=1000.3 * number)
        write_pair(tmp_path / "data" / stem(1, split), microvolts, labels, scrambled=True)
        written += list(microvolts)
    metrics, examples = run(tmp_path, {"protocol.benchmark": 1})
    assert (metrics["window"]["count"], metrics["window"]["auc"]) == (24, 1)
    np.testing.assert_allclose([example["inputs"] for example in examples], written, atol=1e-3)


def write_kaggle(root):
    for kind in ("preictal", "interictal"):
        for number in range(1, 9):
            write_aes_clip(root, "Dog_1", kind, number, sequence=2 - number % 2)
    return [write_aes_clip(root, "Dog_1", "test", number).name for number in (1, 2)]


def write_melbourne(root):
    for label in (0, 1):
        for number in range(3, 25, 3):
            write_melbourne_clip(root / f"Pat1Train/Pat1Train_{number}_{label}.mat", bool(label))
    tests = [write_melbourne_clip(root / f"Pat1Test/Pat1Test_{n}_0.mat", n == 2) for n in (1, 2)]
    rows = [(path.name, label, "Public") for label, path in enumerate(tests)]
    tables.write_table(
        root / "contest_test_data_labels_public.csv", ("image", "class", "usage"), rows
    )
    return [path.name for path in tests]


@pytest.mark.parametrize(("write", "column"), [(write_kaggle, "clip"), (write_melbourne, "file")])
def test_a_contest(tmp_path, write, column):
    tests = write(tmp_path / "data")
    changes = {"data.window": "5s", "data.resample_to": 400.0, "protocol.folds": 2}
    metrics, examples = run(tmp_path, changes | {"final_model": True})
    assert (metrics["window"]["auc"], metrics["event"]) == (1, None)
    assert metrics["contest"]["public_auc"] == (1 if write is write_melbourne else None)
    assert tables.read_table(tmp_path / "run/submission.csv", [column]).texts(column) == tests
    for example in examples[::3]:
        name = PurePosixPath(example["recording"].decode()).name
        times = example["start_seconds"] + np.arange(2000) / 400
        assert_close(example["inputs"], clip_microvolts(name, 16, times, example["label"]), 1.5)
