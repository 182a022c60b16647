import hashlib
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tensorflow_datasets as tfds
from espjax.experiment.cohort import load_cohort

import espjax
import espjax.datasets

DATASETS = ("mlspred_bench/bm01_raw", "mlspred_bench/bm01_cwt", "tusz/stft")


def assert_whole(windows, pinned):
    assert [int(example["label"]) for example in windows] == pinned["labels"]
    assert set(windows[0]) >= set(pinned["fields"])
    assert list(windows[0]["inputs"].shape) == pinned["shape"]
    assert windows[0]["inputs"].ravel()[::997].tolist() == pinned["values"]


def released_fingerprint(shards, root):
    """What the release would have written, had its source lain below `root`."""
    digests = [
        hashlib.sha256(
            text.replace("<ROOT>", str(root)).encode() + np.array(numbers, "<i8").tobytes()
        ).hexdigest()
        for text, numbers in shards
    ]
    return hashlib.sha256(repr((1, {"train": digests})).encode()).hexdigest()[:20]


@pytest.mark.parametrize("name", DATASETS)
def test_a_named_dataset_opens_without_its_source(name, enter, expected):
    enter("tfds")
    pinned = expected["datasets"]["built"][name]
    assert_whole(tfds.data_source(name, split="train", data_dir=Path.cwd() / "tfds"), pinned)
    builder = tfds.builder_from_directory(Path.cwd() / "tfds" / name / "1.0.0")
    assert_whole(builder.as_data_source(split="train"), pinned)


@pytest.mark.parametrize("name", DATASETS)
def test_a_named_dataset_is_not_refused_when_its_source_is_named_again(name, enter, expected):
    enter("tfds", "tusz")
    root, pinned = Path.cwd(), expected["datasets"]["built"][name]
    for path in root.glob("tusz/**/*.edf"):
        os.utime(path, (expected["datasets"]["modified"],) * 2)
    file = root / "tfds" / name / "1.0.0/metadata.json"
    moved = {"fingerprint": released_fingerprint(pinned["shards"], root)}
    file.write_text(json.dumps(json.loads(file.read_text()) | moved))
    shards = {path: path.stat().st_mtime_ns for path in file.parent.glob("*.array_record*")}

    options = {"data_dir": root / "tfds", "builder_kwargs": {"source_dir": root / "tusz"}}
    assert_whole(tfds.data_source(name, split="train", **options), pinned)
    assert {path.stat().st_mtime_ns == then for path, then in shards.items()} == {True}


def test_every_builder_keeps_its_name_and_configs(expected):
    for name, configs in expected["datasets"]["builders"].items():
        assert {config.name for config in tfds.builder_cls(name).BUILDER_CONFIGS} >= set(configs)


@pytest.mark.parametrize("number", [0, 1])
def test_without_confounds_the_simulated_cohort_is_the_releases(number, expected):
    pinned = expected["cohorts"][number]
    config = espjax.get_config("mvit", pinned["changes"] | {"simulated.confounds": ""})
    root = load_cohort(config).root
    assert root.name == pinned["folder"]
    assert {path.name: path.read_text() for path in root.glob("*.*")} == pinned["texts"]
    assert {path.relative_to(root).as_posix() for path in root.glob("*/*")} == set(pinned["files"])
    for name, (header, samples) in pinned["files"].items():
        assert hashlib.sha256((root / name).read_bytes()[: 5 * 256]).hexdigest() == header
        # Another CPU may round a sample to the file's next step of 0.03 microvolts.
        found = espjax.read_eeg(root / name).microvolts[:, ::9973]
        np.testing.assert_allclose(found, samples, atol=0.035)
