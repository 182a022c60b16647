import itertools
import shutil
from datetime import datetime

import numpy as np
import pytest

from espjax.errors import InputError
from espjax.inference.files import read_unlabelled
from tests.fixtures.coded import assert_coded, write_coded_edf
from tests.fixtures.edf import write_edf
from tests.fixtures.sources import at, starts


def lay_out(folder):
    cohort = read_unlabelled([folder], None)
    return cohort, cohort.subjects[0].sessions[0]


def test_all_files_state_the_same_start(tmp_path):
    for name in ("r10.edf", "r2.edf", "r1.edf"):
        write_edf(tmp_path / name)
    cohort, session = lay_out(tmp_path)
    assert starts(session) == {"r1.edf": 0, "r2.edf": 10, "r10.edf": 20}
    assert session.time_of_day is None
    assert "gaps between them are unknown" in cohort.notices[0]


def test_hidden_date_with_true_times_of_day(tmp_path):
    for name, hour in (("a.edf", 23), ("b.edf", 1)):
        write_edf(tmp_path / name, start=datetime(1985, 1, 1, hour))
    cohort, session = lay_out(tmp_path)
    assert starts(session) == {"a.edf": 0, "b.edf": 7200}
    assert "anonymised" in cohort.notices[0]


def test_a_two_digit_year_that_turns_from_84_to_85(tmp_path):
    write_edf(tmp_path / "b.edf", start=datetime(1984, 12, 31, 23))
    write_edf(tmp_path / "a.edf", start=datetime(1985, 1, 1, 1))
    assert starts(lay_out(tmp_path)[1]) == {"b.edf": 0, "a.edf": 7200}


def test_overlapping_exports_and_a_copy_are_read_once(tmp_path):
    write_coded_edf(tmp_path / "a.edf", ["C3"], 20)
    write_coded_edf(tmp_path / "b.edf", ["C3"], 20, clock=15, start=at(15))
    shutil.copy(tmp_path / "b.edf", tmp_path / "b copy.edf")
    cohort, session = lay_out(tmp_path)
    assert [(item.start, item.end) for item in session.recordings] == [(0, 20), (20, 35)]
    assert [item.path for item in cohort.skipped] == ["b.edf, first 5 s", "b copy.edf"]
    assert_coded(session.recordings[1], ["C3"], 256)


@pytest.mark.parametrize("seed", range(20))
def test_recordings_never_overlap_and_no_file_vanishes(tmp_path, seed):
    random = np.random.default_rng(seed)
    for number in range(6):
        start, seconds = at(int(random.integers(25))), int(random.integers(1, 9))
        write_edf(tmp_path / f"{number}.edf", seconds=seconds, start=start)
    cohort, session = lay_out(tmp_path)
    assert all(a.end <= b.start for a, b in itertools.pairwise(session.recordings))
    named = {*starts(session), *(item.path for item in cohort.skipped)}
    assert named >= {f"{number}.edf" for number in range(6)}


def test_clips_start_at_zero_and_named_files_of_a_folder_share_a_clock(tmp_path):
    for name in ("a", "b"):
        np.save(tmp_path / f"{name}.npy", np.ones(400))
        write_edf(tmp_path / "edf" / f"{name}.edf", start=at(ord(name)))
    cohort = read_unlabelled([tmp_path / "a.npy", *sorted(tmp_path.glob("edf/*"))], 200)
    assert [(r.start, r.end) for _, _, r in cohort.recordings()] == [(0, 2), (0, 10), (10, 20)]


def test_an_unreadable_file_is_skipped_in_a_folder_and_refused_by_name(tmp_path):
    write_edf(tmp_path / "a.edf")
    (tmp_path / "b.edf").touch()
    assert [item.path for item in lay_out(tmp_path)[0].skipped] == ["b.edf"]
    with pytest.raises(InputError, match=r"b\.edf: the file is empty"):
        read_unlabelled([tmp_path / "a.edf", tmp_path / "b.edf"], None)
