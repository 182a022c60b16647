"""SWEC-ETHZ and EPILEPSIAE."""

import pickle
import shutil
import sys

import h5py
import mne
import numpy as np
import pytest
import scipy.io

import espjax
from espjax.errors import InputError
from espjax.sources.registry import read_cohort
from tests.fixtures import long_term
from tests.fixtures.coded import assert_coded
from tests.fixtures.formats import replace_in
from tests.fixtures.long_term import (
    write_block,
    write_seizure_list,
    write_swec_hdf5,
    write_swec_matlab,
)
from tests.fixtures.sources import seizure_times, write_text


def sessions(cohort):
    return {subject.id: session for subject in cohort.subjects for session in subject.sessions}


def spans(session):
    return [(recording.start, recording.end) for recording in session.recordings]


def left_out(cohort):
    return {item.path: item.reason for item in cohort.skipped}


def assert_numbered(session, rate, zero=0):
    for recording in session.recordings:
        signal = pickle.loads(pickle.dumps(recording.signal))
        expected = long_term.microvolts([1, 2], zero + recording.start, int(signal.duration), rate)
        read = signal.read(["CH1", "CH2"], rate, 3, signal.length(rate) - 3)
        np.testing.assert_allclose(read, expected[:, 3:], atol=1e-3)


@pytest.mark.parametrize("layout", ["flat", "by person", "info apart", "one person"])
def test_swec_hours_lie_by_their_number_and_seizures_cross_them(tmp_path, layout):
    folder = tmp_path if layout == "flat" else tmp_path / "ID01"
    write_swec_matlab(folder, "ID01", [1, 2, 10], [(3590, 3650), (20000, 20050)], last=100)
    if layout in ("info apart", "one person"):
        (tmp_path / "info").mkdir()
        shutil.move(folder / "ID01_info.mat", tmp_path / "info")
    cohort = read_cohort(folder if layout == "one person" else tmp_path)
    session = sessions(cohort)["ID01"]
    assert (cohort.format, cohort.shared_channels, session.time_of_day) == ("swec", False, None)
    assert spans(session) == [(0, 3600), (3600, 7200), (32400, 32500)]
    assert seizure_times(session) == [(3590, 3650), (20000, 20050)]
    assert "outside the recordings" in " ".join(cohort.notices)
    assert_numbered(session, 8)


def test_swec_without_its_first_hour_in_matlab_7_3(tmp_path):
    write_swec_matlab(tmp_path, "ID01", [2], [(3700, 3710)], last=200)
    eeg = scipy.io.loadmat(tmp_path / "ID01_2h.mat")["EEG"]
    with h5py.File(tmp_path / "ID01_2h.mat", "w", userblock_size=512) as file:
        file["EEG"] = eeg.T
    with (tmp_path / "ID01_2h.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    session = sessions(read_cohort(tmp_path))["ID01"]
    assert (spans(session), seizure_times(session)) == ([(0, 200)], [(100, 110)])
    assert_numbered(session, 8, zero=3600)


def test_swec_names_what_it_cannot_use(tmp_path):
    write_swec_matlab(tmp_path, "ID01", [1, 2, 3], [(5, 9)], last=10)
    (tmp_path / "ID01_2h.mat").write_bytes((tmp_path / "ID01_2h.mat").read_bytes()[:5000])
    write_swec_matlab(tmp_path, "ID02", [1], [], last=10)
    (tmp_path / "ID02_info.mat").unlink()
    write_swec_matlab(tmp_path, "ID03", [1], [(9, 5)], last=10)
    cohort = read_cohort(tmp_path)
    assert spans(sessions(cohort)["ID01"]) == [(0, 3600), (7200, 7210)]
    assert list(left_out(cohort)) == ["ID01_2h.mat", "ID02", "ID03"]
    assert "seizures are unknown" in left_out(cohort)["ID02"]


def test_swec_in_hdf5_gives_what_its_view_gives(tmp_path):
    total = write_swec_hdf5(tmp_path, "ID01", 3, 200, [(190, 230)])
    session = sessions(read_cohort(tmp_path))["ID01"]
    assert (spans(session), seizure_times(session)) == ([(0, 600)], [(190, 230)])
    assert_numbered(session, 64)
    with h5py.File(total) as file:
        np.testing.assert_array_equal(espjax.read_eeg(total).microvolts, file["data/ieeg"][()])


@pytest.mark.parametrize(
    ("part", "expected", "zero"),
    [(1, [(0, 40)], 20), (2, [(0, 20), (40, 60)], 0), (3, [(0, 40)], 0)],
)
def test_a_missing_part_is_a_gap_and_not_zeros(tmp_path, part, expected, zero):
    write_swec_hdf5(tmp_path, "ID01", 3, 20, [(25, 30), (45, 50)])
    (tmp_path / f"ID01/ID01_part_{part}.h5").unlink()
    cohort = read_cohort(tmp_path)
    session = sessions(cohort)["ID01"]
    assert spans(session) == expected
    assert seizure_times(session) == [(25 - zero, 30 - zero), (45 - zero, 50 - zero)]
    assert f"ID01_part_{part}.h5" in " ".join(cohort.notices)
    assert_numbered(session, 64, zero)


def test_no_one_gets_anothers_parts_and_no_one_counts_twice(tmp_path):
    write_swec_hdf5(tmp_path, "ID01", 2, 20, [(5, 9)], first=5)
    write_swec_hdf5(tmp_path, "ID02", 2, 20, [(5, 9)], points_at="../ID01/ID01")
    write_swec_hdf5(tmp_path, "ID03", 2, 20, [(5, 9)], first=5)
    cohort = read_cohort(tmp_path)
    assert list(sessions(cohort)) == ["ID01", "ID02"]
    assert_numbered(sessions(cohort)["ID02"], 64)
    assert "points at the parts of ID01" in " ".join(cohort.notices)
    assert "the same recording as ID01" in left_out(cohort)["ID03"]


@pytest.mark.parametrize(
    ("shape", "seizures", "message"),
    [
        ((64, 1 << 30), 1, "unpack to more than the limit"),
        ((1 << 20, 64), 1, "the limit is 2,048"),
        ((2, 64), 1 << 30, "limit of 1,000,000"),
    ],
)
def test_hdf5_that_inflates_is_refused(tmp_path, shape, seizures, message):
    with h5py.File(tmp_path / "ID01_total.h5", "w") as file:
        file.create_dataset("data/ieeg", shape, "f4", chunks=True)
        times = [("onsets", "f8"), ("offsets", "f8")]
        file.create_dataset("data/seizures", (seizures,), times, chunks=True)
        file.attrs["sampling_rate"] = 512
    with pytest.raises(InputError, match=message):
        read_cohort(tmp_path)


def test_the_extra_for_lz4_is_named(tmp_path, monkeypatch):
    write_swec_hdf5(tmp_path, "ID01", 1, 20, [])
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda code: False)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(InputError, match="hdf5plugin, from the 'formats' extra"):
        read_cohort(tmp_path)


@pytest.fixture
def home(tmp_path):
    write_block(tmp_path / "pat_7", 0, 0, 60)
    write_seizure_list(tmp_path / "pat_7", [(50, 70), (500, 510), (1010, 1020)])
    return tmp_path / "pat_7"


@pytest.mark.parametrize("given", ["..", ".", "adm_7102/rec_700102"])
def test_epilepsiae_blocks_and_seizures_lie_on_the_wall_clock(home, given):
    replace_in(write_block(home, 1, 60, 60, width=4), "2019-05-17 09:01:00", "2019-5-17 9:1:0")
    data = write_block(home, 2, 1000, 60).with_suffix(".data")
    data.write_bytes(data.read_bytes()[: 30 * 64 * 6 + 1])
    cohort = read_cohort((home / given).resolve())
    session = sessions(cohort)["pat_7"]
    assert (cohort.format, cohort.shared_channels, session.time_of_day) == (
        "epilepsiae",
        True,
        32400,
    )
    assert spans(session) == [(0, 60), (60, 120), (1000, 1030)]
    assert seizure_times(session) == [(50, 70), (500, 510), (1010, 1020)]
    assert "cut short: 30 of 60 s" in " ".join(cohort.notices)
    for recording in session.recordings:
        assert recording.signal.channels == ("FP1", "F7")
        assert_coded(recording, ["FP1", "F7"], 64)


def test_epilepsiae_gives_the_microvolts_of_mne(home):
    path = write_block(home, 1, 60, 10)
    by_mne = mne.io.read_raw_nicolet(path.with_suffix(".data"), "eeg", verbose="error").get_data()
    np.testing.assert_allclose(espjax.read_eeg(path).microvolts, by_mne[:2] * 1e6, atol=1e-4)


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("factor", [165.0, 0.000165, 0.165e-6])
def test_a_factor_in_another_unit_is_corrected_with_a_notice(home, width, factor):
    write_block(home, 0, 0, 60, width=width, factor=factor)
    cohort = read_cohort(home)
    assert_coded(*sessions(cohort)["pat_7"].recordings, ["FP1", "F7"], 64)
    assert f"multiplied by {0.165 / factor:g}" in " ".join(cohort.notices)


def test_a_patient_whose_seizures_are_unknown_is_left_out(home):
    for name in ("pat_8", "pat_9", "pat_10"):
        write_block(home.with_name(name), 0, 0, 60, labels=("HL1", "HL2", "HL3"))
    replace_in(
        write_seizure_list(home.with_name("pat_9"), [(5, 9)]), "05-17 09:00:05", "13-17 09:00:05"
    )
    write_text(
        home.with_name("pat_10") / "seizure_list", "onset offset\n2019-05-17 09:00:05 NULL 1 2"
    )
    cohort = read_cohort(home.parent)
    assert (list(sessions(cohort)), cohort.shared_channels) == (["pat_7", "pat_10"], False)
    assert seizure_times(sessions(cohort)["pat_10"]) == [(5, 5)]
    assert "seizures are unknown" in left_out(cohort)["pat_8"]
    assert "seizurelist.txt, line 4" in left_out(cohort)["pat_9"]


def test_two_patients_in_one_folder_are_not_taken_for_one(home):
    replace_in(write_block(home, 1, 60, 60), "pat_id=7", "pat_id=8")
    with pytest.raises(InputError, match="of several patients"):
        read_cohort(home)


def test_a_list_from_another_time_is_not_taken_for_no_seizures(home):
    write_seizure_list(home, [(4e7, 4e7 + 9)])
    with pytest.raises(InputError, match="none of its seizures lies within"):
        read_cohort(home)
