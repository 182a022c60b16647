import concurrent.futures
import dataclasses
import json
import pickle
import shutil
import socket
from pathlib import Path
from typing import ClassVar

import grain
import numpy as np
import pytest
import tensorflow_datasets as tfds

from espjax.datasets import shard_files as shard_writing
from espjax.datasets import shards, store
from espjax.datasets.store import build_store
from espjax.errors import InputError
from espjax.features.cwt import Cwt
from espjax.features.raw import Raw
from tests.fixtures.plans import RATE, FormulaSignal, expected_window, formula_plan

RAW = Raw(RATE, 256)


@pytest.fixture(autouse=True)
def _small_shards(monkeypatch):
    """One batch a shard gives more than ten, where text order parts from number order."""
    monkeypatch.setattr(shards, "_SHARD_BYTES", (1, 1))


def shard_files(folder):
    return sorted(folder.glob("*.array_record-*"))


def assert_holds(built, plan):
    assert len(built) == len(plan.windows)
    for row in range(len(built)):
        np.testing.assert_array_equal(built[row], expected_window(plan, row))


def test_rows_are_the_plans_windows_overlapping_ones_too(tmp_path):
    plan = formula_plan(overlap=True)
    built = build_store(plan, RAW, tmp_path / "é d")
    assert plan.windows.overlapping.any()
    assert len(shard_files(built.folder)) > 10
    assert_holds(built, plan)
    assert built.has_signal.all()


def test_features_are_rounded_as_the_predictor_rounds_them(tmp_path):
    plan, cwt = formula_plan(), Cwt(RATE, 256, scales=4, lowest=4.0)
    built = build_store(plan, cwt, tmp_path)
    rows = [0, 33, len(built) - 1]
    expected = cwt(np.stack([expected_window(plan, row) for row in rows]))
    assert built[0].dtype == np.float16
    np.testing.assert_allclose([built[row] for row in rows], expected, rtol=1e-3)


def test_a_host_front_end_runs_in_numpy(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Tokens(Raw):
        on_host: ClassVar[bool] = True
        stored_dtype: ClassVar[type] = np.int32

        def __call__(self, microvolts):
            return np.vectorize(lambda value: len(str(int(value))))(microvolts)

    plan = formula_plan([FormulaSignal(duration=240.0)])
    built = build_store(plan, Tokens(RATE, 256), tmp_path)
    assert built[0].dtype == np.int32
    assert built[0][:, 0].tolist() == [1, 4, 4]


def test_the_front_end_compiles_once_for_all_shards_and_plans(tmp_path):
    traced = []

    @dataclasses.dataclass(frozen=True)
    class Counting(Raw):
        def __call__(self, microvolts):
            traced.append(microvolts.shape)
            return microvolts

    for horizon in (60.0, 30.0):
        build_store(formula_plan(horizon=horizon), Counting(RATE, 256), tmp_path)
    assert len(traced) == 1


def test_an_unreadable_file_is_named_and_its_rows_have_no_signal(tmp_path):
    plan = formula_plan([FormulaSignal(0), FormulaSignal(1, "unreadable"), FormulaSignal(2)])
    for _ in ("built", "reopened"):
        built = build_store(plan, RAW, tmp_path)
        assert [(s.path, s.reason) for s in built.skipped] == [("file 1", "file 1: it is damaged")]
        np.testing.assert_array_equal(built.has_signal, plan.windows.recording != 1)
        for row in range(len(built)):
            np.testing.assert_array_equal(
                built[row], expected_window(plan, row) * built.has_signal[row]
            )


def test_a_build_of_only_unreadable_files_says_why(tmp_path):
    with pytest.raises(InputError, match=r"No window could be read.*it is damaged"):
        build_store(formula_plan([FormulaSignal(0, "unreadable")]), RAW, tmp_path)


def test_flat_and_nan_windows_are_marked_and_stored_finite(tmp_path):
    plan = formula_plan([FormulaSignal(0, "flat"), FormulaSignal(1, "nan"), FormulaSignal(2)])
    built = build_store(plan, RAW, tmp_path)
    recording, start = plan.windows.recording, plan.windows.start
    bad = (recording == 0) | ((recording == 1) & (start == 0))
    np.testing.assert_array_equal(built.has_signal, ~bad)
    assert all(np.isfinite(built[row]).all() for row in np.flatnonzero(bad))


def test_equal_samples_and_only_those_have_equal_digests(tmp_path):
    plan = formula_plan([FormulaSignal(0), FormulaSignal(0), FormulaSignal(2)])
    built = build_store(plan, RAW, tmp_path)
    samples = [expected_window(plan, row).tobytes() for row in range(len(built))]
    assert len(set(samples)) < len(samples)
    pairs = set(zip(samples, built.digest.tolist(), strict=True))
    assert len(pairs) == len(set(samples)) == len(set(built.digest))


def test_a_finished_build_is_reused_without_reading(tmp_path, monkeypatch):
    plan = formula_plan()
    build_store(plan, RAW, tmp_path)
    monkeypatch.delattr(FormulaSignal, "read")
    assert_holds(build_store(plan, RAW, tmp_path), plan)


def test_a_changed_horizon_file_or_front_end_never_meets_stale_data(tmp_path):
    changed_file = [FormulaSignal(0), FormulaSignal(5), FormulaSignal(2)]
    folders = set()
    for plan in (formula_plan(), formula_plan(horizon=56.0), formula_plan(changed_file)):
        built = build_store(plan, RAW, tmp_path)
        assert_holds(built, plan)
        folders.add(built.folder)
    for scales in (2, 3):
        builder = store.EspjaxWindows(formula_plan(), Cwt(RATE, 256, scales=scales), tmp_path)
        folders.add(builder.data_dir)
    assert len(folders) == 5


@pytest.mark.parametrize("damage", ["cut", "deleted"])
def test_only_a_damaged_shard_is_built_again(tmp_path, damage):
    plan = formula_plan()
    first, *others = shard_files(build_store(plan, RAW, tmp_path).folder)
    written = [path.stat().st_mtime_ns for path in others]
    first.write_bytes(first.read_bytes()[:999]) if damage == "cut" else first.unlink()
    assert_holds(build_store(plan, RAW, tmp_path), plan)
    assert [path.stat().st_mtime_ns for path in others] == written


def test_a_flipped_byte_is_refused_not_misread(tmp_path):
    built = build_store(formula_plan(), RAW, tmp_path)
    path = shard_files(built.folder)[0]
    content = bytearray(path.read_bytes())
    content[1500] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="shard is damaged"):
        built[0]


def test_a_newer_format_is_refused(tmp_path):
    metadata = build_store(formula_plan(), RAW, tmp_path).folder / "metadata.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="a newer espjax built this dataset"):
        build_store(formula_plan(), RAW, tmp_path)


def test_a_disk_that_is_too_small_stops_the_build_before_it_starts(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(InputError, match=r"needs .*MB.*--data_dir.*--config.data.store=raw"):
        build_store(formula_plan(), RAW, tmp_path)
    assert not list(tmp_path.rglob("*.array_record-*"))


def test_a_data_dir_that_cannot_be_made_gives_one_message(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write the dataset"):
        build_store(formula_plan(), RAW, tmp_path / "file")


def test_the_default_folder_is_tfds_own_and_no_connection_is_made(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("connected"))
    lookup = "gcs_dataset_info_files"
    monkeypatch.setattr(tfds.core.utils.gcs_utils, lookup, lambda *_: pytest.fail("looked up"))
    assert build_store(formula_plan(), RAW, None).folder.is_relative_to(tmp_path)
    assert capfd.readouterr().out == ""


def test_threads_grain_and_other_processes_can_read_it(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_MOST_OPEN_SHARDS", 2)
    plan = formula_plan()
    built = build_store(plan, RAW, tmp_path)
    rows = np.random.default_rng(0).permutation(len(built))
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        read = list(pool.map(built.__getitem__, rows))
    np.testing.assert_array_equal(read, [expected_window(plan, row) for row in rows])
    assert_holds(grain.MapDataset.source(pickle.loads(pickle.dumps(built))), plan)


def test_tfds_reads_the_folder_with_each_windows_origin(tmp_path):
    plan = formula_plan()
    folder = build_store(plan, RAW, tmp_path).folder
    examples = tfds.builder_from_directory(folder).as_data_source(split="train")
    assert [example["label"] for example in examples] == plan.windows.label.tolist()
    last = examples[len(examples) - 1]
    np.testing.assert_array_equal(last["inputs"], expected_window(plan, -1))
    # The seizure is at 1804 s, so the span ends at 1744 s; the file began at 1214 s.
    assert (last["subject"], last["recording"], last["start_seconds"]) == (b"a", b"file 2", 1738)


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["in_memory", "multi_processing"])
def test_a_beam_build_gives_the_same_examples(workers, tmp_path, monkeypatch):
    pytest.importorskip("apache_beam")
    monkeypatch.chdir(Path(__file__).parents[2])  # The workers import the signal's class.
    plan = formula_plan([FormulaSignal(0), FormulaSignal(1, "unreadable"), FormulaSignal(2)])
    cwt = Cwt(RATE, 256, scales=4, lowest=4.0)
    local = build_store(plan, cwt, tmp_path / "local")
    if workers == "multi_processing":  # Only other processes can write now.
        monkeypatch.setattr(shard_writing, "ArrayRecordWriter", None)
    runner = f"FnApiRunner --direct_running_mode={workers} --direct_num_workers=2"
    beam = build_store(plan, cwt, tmp_path / "beam", beam_runner=runner)
    assert beam.skipped == local.skipped
    ours, theirs = (
        list(tfds.builder_from_directory(built.folder).as_data_source(split="train"))
        for built in (local, beam)
    )
    assert len(ours) == local.has_signal.sum()
    np.testing.assert_equal(theirs, ours)
    with pytest.raises(InputError, match="Beam cannot use 'Nonesuch'"):
        build_store(plan, cwt, tmp_path / "other", beam_runner="Nonesuch")
