import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow_datasets as tfds

import espjax.datasets  # noqa: F401
from espjax.datasets import shards
from espjax.eeg.montage import MONTAGES
from espjax.errors import InputError
from tests.fixtures.coded import ELECTRODES, coded, write_coded_edf
from tests.fixtures.contests import write_aes_clip, write_melbourne_clip
from tests.fixtures.sources import siena_text, summary_text, write_text
from tests.fixtures.tusz import TCP, session_code, write_session, write_tiny_tusz

# For each benchmark, worked out from `corpus`: the seconds of a span, and for each patient
# the number of each seizure that qualifies with the start of its preictal span.
ON_PAPER = {
    1: (120, {"a": {0: 1923.5, 1: 2123}, "b": {0: 65}, "c": {0: 250}}),
    2: (120, {"a": {0: 1863.5}, "b": {0: 5}, "c": {0: 190}}),
    3: (120, {"a": {0: 1683.5}, "c": {0: 10}}),
    4: (300, {"a": {0: 1743.5}, "c": {0: 70}}),
    5: (300, {"a": {0: 1683.5}, "c": {0: 10}}),
    6: (300, {"a": {0: 1503.5}}),
    7: (900, {"a": {0: 1143.5}}),
    8: (900, {"a": {0: 1083.5}}),
    9: (900, {"a": {0: 903.5}}),
    10: (1800, {"a": {0: 243.5}}),
    11: (1800, {"a": {0: 183.5}}),
    12: (1800, {"a": {0: 3.5}}),
}
SPLIT_OF = {"a": "train", "b": "validation", "c": "test"}


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """Each patient's s001 is free of seizures."""
    root = tmp_path_factory.mktemp("tusz")
    write_session(root, "train", "a", "s001", [1001, 804], rate=256)
    seizures = [(2103.5, 2120), (2303, 2310)]
    write_session(root, "train", "a", "s002", [1203, 1110], seizures, rate=250, montage="02_tcp_le")
    write_session(root, "dev", "b", "s001", [125], rate=400)
    write_session(root, "dev", "b", "s002", [260], [(245, 255)], rate=256)
    write_session(root, "eval", "c", "s001", [305], rate=250)
    write_session(root, "eval", "c", "s002", [440], [(430, 435)], rate=400, montage="03_tcp_ar_a")
    write_session(root, "eval", "d", "s001", [400], signal=False)
    yield root
    shutil.rmtree(root)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return write_tiny_tusz(tmp_path_factory.mktemp("tiny"))


def source(name, data_dir, folder, split=None):
    return tfds.data_source(
        name, split=split, data_dir=data_dir, builder_kwargs={"source_dir": folder}
    )


def test_a_trial_build_holds_each_splits_first_examples_and_gives_way_to_a_full_one(
    tiny, tmp_path, caplog
):
    name = "mlspred_bench/bm01_raw"

    def build(most):
        builder = tfds.builder(name, data_dir=tmp_path, source_dir=tiny)
        config = tfds.download.DownloadConfig(max_examples_per_split=most)
        builder.download_and_prepare(download_config=config)
        return {split: list(examples) for split, examples in builder.as_data_source().items()}

    trial = build(3)
    assert "is a trial build, with at most 3" in caplog.text
    full = build(None)
    assert min(map(len, full.values())) > 3
    np.testing.assert_equal(trial, {split: examples[:3] for split, examples in full.items()})
    np.testing.assert_equal(build(2), full)
    assert "is built in full and is kept" in caplog.text

    with pytest.raises(InputError, match=r"Call tfds\.data_source\('mlspred_bench/bm01_raw'"):
        tfds.load(name, data_dir=tmp_path)


def assert_coded_window(example):
    """Resampling smooths the ends of each file, which a percentile passes over."""
    code = session_code(example["subject"].decode(), example["session"].decode())
    times = code + example["start_seconds"] + np.arange(1280) / 256
    errors = np.abs(example["inputs"].T - [coded(name, times) for name in TCP])
    assert np.percentile(errors, 95, axis=1).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("number", ON_PAPER)
def test_each_benchmarks_windows_equal_the_spans_worked_out_on_paper(corpus, tmp_path, number):
    seconds, patients = ON_PAPER[number]
    splits = source(f"mlspred_bench/bm{number:02d}_raw", tmp_path, corpus)
    assert set(splits) == {SPLIT_OF[patient] for patient in patients}
    for patient, spans in patients.items():
        steps = range(0, seconds, 5)
        expected = [(b"s001", -1, 0, step) for _ in spans for step in steps]
        expected += [(b"s002", n, 1, start + step) for n, start in spans.items() for step in steps]
        found = []
        for row, example in enumerate(splits[SPLIT_OF[patient]]):
            assert example["subject"] == patient.encode()
            found.append(
                tuple(example[k] for k in ("session", "seizure", "label", "start_seconds"))
            )
            straddles = any(0 < join - example["start_seconds"] < 5 for join in (1001, 1203))
            if straddles or row % 23 == 0:
                assert_coded_window(example)
        assert found == expected
    shutil.rmtree(tmp_path)


def test_the_variant_without_repeats_holds_each_window_once(corpus, tmp_path):
    digests = [
        e["digest"] for e in source("mlspred_bench/bm01_raw_no_repeats", tmp_path, corpus, "train")
    ]
    assert len(digests) == len(set(digests)) == 3 * 24


@pytest.mark.slow
def test_the_example_in_the_docs_runs(tiny, tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/reference/tfds.md").read_text()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tusz").symlink_to(tiny)
    namespace = {}
    exec(re.search("```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    assert capsys.readouterr().out == "(20, 100, 40) 0 b'aaaaaaaa' 0.0\n"
    # The fixture's preictal rhythm is at 20 Hz.
    windows = namespace["windows"]
    rise = (windows[30]["inputs"].astype(float) - windows[6]["inputs"]).mean(axis=(0, 2))
    hertz = windows.dataset_info.metadata["frequencies"][rise.argmax()]
    assert hertz == pytest.approx(20, rel=0.1)


def test_manual_dir_builds_and_then_no_source_is_needed(tiny, tmp_path):
    name = "mlspred_bench/bm01_stft"
    with pytest.raises(InputError, match="source_dir"):
        tfds.data_source(name, data_dir=tmp_path)
    builder = pickle.loads(pickle.dumps(tfds.builder(name, data_dir=tmp_path)))
    builder.download_and_prepare(download_config=tfds.download.DownloadConfig(manual_dir=tiny))
    assert builder.info.metadata["rate"] == 256
    windows = tfds.data_source(name, split="test", data_dir=tmp_path)
    assert (len(windows), windows[0]["inputs"].shape) == (48, (20, 114, 9))


def test_a_build_from_other_files_is_refused_unless_it_may_be_replaced(tiny, tmp_path):
    name, part = "mlspred_bench/bm01_raw", tiny / "edf/dev"
    assert set(source(name, tmp_path, part)) == set(source(name, tmp_path, part)) == {"validation"}
    with pytest.raises(InputError, match="built from other files"):
        source(name, tmp_path, tiny)
    builder = tfds.builder(name, data_dir=tmp_path, source_dir=tiny)
    anew = tfds.download.DownloadConfig(download_mode=tfds.GenerateMode.FORCE_REDOWNLOAD)
    builder.download_and_prepare(download_config=anew)
    assert set(builder.info.splits) == {"train", "validation", "test"}


def test_a_named_dataset_that_todays_code_would_not_give_is_named(
    tiny, tmp_path, monkeypatch, caplog
):
    def prepare():
        tfds.builder(
            "mlspred_bench/bm01_raw", data_dir=tmp_path, source_dir=tiny
        ).download_and_prepare()
        return "holds other values" in caplog.text

    assert [prepare(), prepare()] == [False, False]
    monkeypatch.setattr(shards, "front_end_inputs", lambda _, microvolts, size: 2 * microvolts)
    assert prepare()


def test_a_builder_refuses_another_datasets_folder(tiny, tmp_path):
    with pytest.raises(InputError, match="holds tusz data, which chbmit does not take"):
        source("chbmit/raw", tmp_path, tiny)


def test_contest_subjects_keep_their_own_channels_and_test_clips(tmp_path):
    for subject, rate, channels in (("Dog_5", 399.61, 15), ("Patient_2", 5000, 24)):
        for kind in ("preictal", "test"):
            options = {"rate": rate, "channels": channels, "seconds": 11}
            write_aes_clip(tmp_path / "aes", subject, kind, 1, **options)
    write_melbourne_clip(tmp_path / "mel/train_3/3_1_0.mat", seconds=10)
    splits = source("kaggle_aes/raw", tmp_path, tmp_path / "aes")
    splits |= source("melbourne/raw", tmp_path, tmp_path / "mel")
    assert {name: (s[0]["inputs"].shape, s[0]["label"]) for name, s in splits.items()} == {
        "Dog_5": ((15, 4000), 1),
        "Dog_5_test": ((15, 4000), -1),
        "Patient_2": ((24, 4000), 1),
        "Patient_2_test": ((24, 4000), -1),
        "Pat3": ((16, 4000), 0),
    }


def test_chbmit_and_siena_give_a_split_for_each_person(tmp_path):
    channels = MONTAGES["bipolar18"]
    write_coded_edf(tmp_path / "chbmit/chb01/chb01_01.edf", channels, 340)
    summary = summary_text([("chb01_01.edf", "09:00:00", "09:05:40", [(330, 335)])])
    write_text(tmp_path / "chbmit/chb01/chb01-summary.txt", summary)
    write_coded_edf(tmp_path / "siena/PN00/PN00-1.edf", ELECTRODES, 340, rate=512)
    seizures = siena_text([("PN00-1.edf", "09.00.00", "09.05.40", "09.05.30", "09.05.35")])
    write_text(tmp_path / "siena/PN00/Seizures-list-PN00.txt", seizures)
    for name, person in (("chbmit", "chb01"), ("siena", "PN00")):
        windows = source(f"{name}/raw", tmp_path / "built", tmp_path / name, person)
        assert [example["start_seconds"] for example in windows] == [0, 10, 20]
        expected = [coded(channel, 20 + np.arange(2560) / 256) for channel in channels]
        np.testing.assert_allclose(windows[2]["inputs"], expected, atol=0.5)


def test_tusz_under_the_usual_protocol_keeps_its_split(corpus, tmp_path):
    windows = source("tusz/raw", tmp_path, corpus / "edf/eval/c", "test")
    # 305 s free of seizures, and the 130 s that end five minutes before the onset.
    assert [example["label"] for example in windows] == [0] * 30 + [1] * 13


@pytest.mark.parametrize(
    "name", ["mlspred_bench/bm04_", "tusz/", "chbmit/", "siena/", "kaggle_aes/", "melbourne/"]
)
def test_every_dataset_gives_credit_and_three_kinds_of_input(name, tmp_path):
    infos = [tfds.builder(name + kind, data_dir=tmp_path).info for kind in ("raw", "cwt", "stft")]
    assert [len(info.features["inputs"].shape) for info in infos] == [2, 3, 3]
    assert "doi:" in infos[0].citation
    assert infos[0].description
    assert infos[0].redistribution_info.license
