"""MLSPred-Bench's own HDF5 and CSV files, read and written."""

import h5py
import numpy as np
import pytest

from espjax import cli
from espjax.errors import InputError
from espjax.files import tables
from espjax.protocol.mlspred import benchmark_cohort
from espjax.sources.registry import read_cohort
from tests.fixtures.coded import coded
from tests.fixtures.mlspred import stem, windows_and_labels, write_pair
from tests.fixtures.tusz import TCP, session_code, write_tiny_tusz


def signals(cohort):
    clips = [clip for _, _, clip in cohort.recordings()]
    return np.array([clip.signal.read(TCP, 256, 0, 1280) for clip in clips])


def test_clean_files_give_their_rows_in_microvolts_with_no_warning(tmp_path):
    microvolts, labels = windows_and_labels(4)
    write_pair(tmp_path / "fld_sng" / stem(4, "valid"), microvolts, labels)
    cohort = read_cohort(tmp_path)
    np.testing.assert_allclose(signals(cohort), microvolts, atol=1e-3)
    assert [clip.label for _, _, clip in cohort.recordings()] == labels.tolist()
    assert (cohort.subjects[0].split, cohort.notices) == ("validation", ())
    assert (cohort.timing["preictal"], cohort.timing["horizon"]) == ("5min", "1min")


def test_scrambled_axes_are_found_and_undone(tmp_path):
    microvolts, labels = windows_and_labels(4)
    write_pair(tmp_path / stem(1, "train"), microvolts, labels, scrambled=True)
    cohort = read_cohort(tmp_path)
    assert "axes are scrambled" in cohort.notices[0]
    np.testing.assert_allclose(signals(cohort), microvolts, atol=1e-3)


@pytest.mark.parametrize("scrambled", [False, True])
def test_scrambling_is_told_from_real_eeg(tmp_path, real_data, scrambled):
    clips = sorted((real_data / "chbmit/clips").rglob("*.npy"))
    for number, clip in enumerate(clips):
        microvolts = np.load(clip)[None, :20, :1280]
        write_pair(tmp_path / str(number) / stem(1, "train"), microvolts, [0], scrambled=scrambled)
        assert bool(read_cohort(tmp_path / str(number)).notices) == scrambled
    assert clips


def test_mains_hum_on_all_channels_is_not_taken_for_scrambling(tmp_path):
    hum = 500 * np.sin(2 * np.pi * 60 * np.arange(1280) / 256)
    write_pair(tmp_path / stem(1, "train"), windows_and_labels(1)[0] / 10 + hum, [0])
    assert read_cohort(tmp_path).notices == ()


@pytest.mark.parametrize("inverted", [False, True])
def test_zero_rows_repeats_and_inverted_labels_are_reported(tmp_path, inverted):
    microvolts, labels = windows_and_labels(8)
    microvolts[[2, 4]], microvolts[5:] = microvolts[0], 0
    write_pair(tmp_path / stem(11, "valid"), microvolts, labels ^ inverted)
    notices = " ".join(read_cohort(tmp_path).notices)
    assert "3 of 8 rows are zeros" in notices
    assert "2 of 8 rows repeat" in notices
    assert ("inverted" in notices) == inverted


def test_renamed_copies_are_read_and_a_benchmark_is_chosen(tmp_path):
    for folder in ("training_data", "validation_data"):
        for number in (2, 10):
            names = ("_data.hdf5", "_label.csv")
            write_pair(tmp_path / folder / f"BM{number:02d}", *windows_and_labels(number), names)
    cohort = read_cohort(tmp_path)
    assert "holds benchmarks 2, 10. This is BM2" in cohort.notices[0]
    assert [subject.split for subject in cohort.subjects] == ["train", "test"]
    assert [len(signals(benchmark_cohort(cohort, number))) for number in (2, 10)] == [4, 20]
    with pytest.raises(InputError, match=r"no file of BM3\. Choose from 2, 10"):
        benchmark_cohort(cohort, 3)


@pytest.mark.parametrize(
    ("suffix", "content", "cause"),
    [
        ("_labels.csv", b"0\r\n1\r\n0\r\n", "has 3 labels"),
        ("_labels.csv", b"0\r\n2\r\n", "line 2: '2' is no label"),
        ("_values.hdf5", b"not HDF5", "cannot be read as HDF5"),
    ],
)
def test_files_that_do_not_fit_are_refused(tmp_path, suffix, content, cause):
    write_pair(tmp_path / stem(1, "train"), *windows_and_labels(2))
    (tmp_path / (stem(1, "train") + suffix)).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_cohort(tmp_path)


def test_build_writes_the_authors_files_and_spares_theirs(tmp_path, capsys):
    tusz, out = write_tiny_tusz(tmp_path / "tusz"), tmp_path / "out"
    command = ["build", "--config=espformer:bm1", f"--data={tusz}", f"--hdf5={out}"]
    out.mkdir()
    (theirs := out / f"{stem(1, 'valid')}_labels.csv").write_text("1")
    assert cli.main(command) == 2
    assert f"holds a {theirs.name}" in capsys.readouterr().err
    assert theirs.read_text() == "1"
    theirs.unlink()
    assert cli.main(command) == 0
    printed = capsys.readouterr()
    assert "72 preictal and 72 interictal windows" in printed.out
    assert "BM1 test: 48 windows" in printed.err

    labels = (out / f"{stem(1, 'tests')}_labels.csv").read_bytes().split(b"\r\n")[:-1]
    origins = tables.read_table(out / f"{stem(1, 'tests')}_origins.csv", ["session"])
    assert labels == [b"01"[s == "s002" :][:1] for s in origins.texts("session")] != sorted(labels)
    row = origins.numbers("start_seconds").tolist().index(0)
    times = session_code("aaaaaaac", "s001") + np.arange(128, 1280) / 256
    with h5py.File(out / f"{stem(1, 'tests')}_values.hdf5") as file:
        tracings = file["tracings"]
        assert (tracings.shape, tracings.dtype) == ((48, 1280, 20), np.float64)
        volts = np.array([coded(name, times) for name in TCP]).T / 1e6
        np.testing.assert_allclose(tracings[row, 128:], volts, atol=5e-7)
    assert read_cohort(out).notices == ()

    assert cli.main(command) == 0
    write_pair(out / stem(1, "valid"), *windows_and_labels(2))
    assert cli.main(command) == 2
    assert "espjax did not write this file" in capsys.readouterr().err
    assert len(signals(read_cohort(out))) == 48 + 2 + 48
