"""Folders that hold recordings of several formats."""

import numpy as np
import openpyxl
import pytest

from espjax.errors import InputError
from espjax.inference.files import read_unlabelled
from espjax.sources.registry import read_cohort
from tests.fixtures import formats
from tests.fixtures.coded import assert_coded, write_coded_edf
from tests.fixtures.formats import LABELS, RATE, WRITERS, microvolts
from tests.fixtures.sources import at, seizure_times, starts, write_text

EEG = LABELS[:3]
DATED = [name for name in WRITERS if name != "eeglab"]


def only_session(cohort):
    ((session,),) = (subject.sessions for subject in cohort.subjects)
    return session


def left_out(cohort):
    return {item.path: item.reason for item in cohort.skipped}


def save_rows(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def write_lab(folder):
    write_coded_edf(folder / "a.edf", EEG, 20, annotations=[(5, 9, "Seizure")])
    return folder


def test_all_formats_share_one_clock_with_their_seizures(tmp_path):
    write_lab(tmp_path)
    for number, name in enumerate(DATED, 1):
        clock, marks = 1000 * number, [(5, 0, "Seizure onset"), (14, 0, "Seizure end")]
        WRITERS[name](tmp_path / name, microvolts(20, clock), marks, at(clock))
    cohort = read_cohort(tmp_path)
    session = only_session(cohort)
    assert seizure_times(session) == [(1000 * n + 5, 1000 * n + 14) for n in range(5)]
    assert (len(session.recordings), cohort.skipped) == (5, ())
    for recording in session.recordings:
        assert_coded(recording, EEG, RATE)
    assert starts(only_session(read_unlabelled([tmp_path], None))) == starts(session)


@pytest.mark.parametrize("name", WRITERS)
def test_bids_in_any_format(tmp_path, name):
    stem = tmp_path / "sub-1/eeg/sub-1_task-rest_eeg"
    WRITERS[name](stem, microvolts(20))
    events = "onset\tduration\ttrial_type\n5\t9\tseizure\n"
    write_text(stem.with_name("sub-1_task-rest_events.tsv"), events)
    write_text(tmp_path / "sourcedata/raw.trc", "")
    cohort = read_cohort(tmp_path)
    assert (cohort.format, cohort.skipped) == ("bids", ())
    assert seizure_times(only_session(cohort)) == [(5, 14)]
    assert_coded(*only_session(cohort).recordings, EEG, RATE)


def test_a_fif_in_several_files_is_one_recording(tmp_path):
    values = np.tile(microvolts(20), 10)
    raw = formats.mne_raw(values, [(190, 5, "Seizure")])
    formats.save_fif(raw, tmp_path / "night", split_size=1_500_000)
    formats.write_fif(tmp_path / "day", microvolts(20, 1000), start=at(1000))
    formats.write_fif(tmp_path / "day-1", microvolts(20, 2000), start=at(2000))
    assert (tmp_path / "night-1.fif").exists()
    cohort = read_cohort(tmp_path)
    session = only_session(cohort)
    assert starts(session) == {"night.fif": 0, "day.fif": 1000, "day-1.fif": 2000}
    assert (seizure_times(session), cohort.skipped) == ([(190, 195)], ())
    night = session.recordings[0].signal.read(EEG, RATE, 0, 200 * RATE)
    np.testing.assert_allclose(night, values[:3], atol=1e-3)


def test_what_is_not_read_is_named_beside_what_is(tmp_path):
    write_lab(tmp_path)
    natus = ["study/x.eeg", "study/x.erd", "study/x_001.erd"]
    for name in ["b.TRC", "c.nwb", "d.eeg", "e.fdt", "f.mefd/1.timd/1.segd/1.tmet", *natus]:
        write_text(tmp_path / name, "other")
    formats.write_brainvision(tmp_path / "a", microvolts(20))
    expected = {
        "a.vhdr": "taken for a copy of a.edf",
        "b.TRC": "Micromed is not read. Export it as EDF+",
        "c.nwb": "NWB is not read",
        "d.eeg": "not a Nihon Kohden file",
        "e.fdt": "Give its .set file",
        "f.mefd": "MEF3 is not read",
        "study/x.erd": "Natus (XLTEK) is not read. Export it as EDF+",
    }
    for cohort in (read_cohort(tmp_path), read_unlabelled([tmp_path], None)):
        assert left_out(cohort).keys() == expected.keys()
        assert all(text in left_out(cohort)[name] for name, text in expected.items())
        assert list(starts(only_session(cohort))) == ["a.edf"]


def test_a_natus_study_alone_says_how_to_convert(tmp_path):
    for name in ("anna/x.eeg", "anna/x.erd"):
        write_text(tmp_path / name, "other")
    with pytest.raises(InputError, match=r"x.erd is left out. Natus .* EDF\+"):
        read_cohort(tmp_path)


def test_a_row_that_names_a_file_that_is_not_read_says_how_to_convert(tmp_path):
    write_text(write_lab(tmp_path) / "b.trc", "other")
    save_rows(tmp_path / "seizures.xlsx", [("file", "onset", "end"), ("b.trc", 5, 9)])
    with pytest.raises(InputError, match=r"(?s)line 2: .*b.trc is left out. Micromed"):
        read_cohort(tmp_path)


def test_a_row_of_dashes_under_the_header_is_passed_over(tmp_path):
    rows = [("file", "onset", "end"), (None, "-", "-"), ("a.edf", 5, 14)]
    save_rows(write_lab(tmp_path) / "seizures.xlsx", rows)
    assert seizure_times(only_session(read_cohort(tmp_path))) == [(5, 14)]


def test_bids_with_a_fif_in_several_files(tmp_path):
    stem = tmp_path / "sub-1/eeg/sub-1_task-rest_eeg"
    raw = formats.mne_raw(np.tile(microvolts(20), 10))
    formats.save_fif(raw, stem, split_size=1_500_000, split_naming="bids")
    events = "onset\tduration\ttrial_type\n190\t5\tseizure\n"
    write_text(stem.with_name("sub-1_task-rest_events.tsv"), events)
    session = only_session(read_cohort(tmp_path))
    assert [(item.name[-16:], item.end) for item in session.recordings] == [
        ("split-01_eeg.fif", 200)
    ]
    assert seizure_times(session) == [(190, 195)]


def test_a_folder_with_nothing_that_is_read_says_how_to_convert(tmp_path):
    write_text(tmp_path / "anna/EEG_1.TRC", "other")
    with pytest.raises(InputError, match=r"EEG_1.TRC is left out. Micromed .* EDF\+"):
        read_cohort(tmp_path)


def test_features_in_workbooks_outrank_eeg_that_is_not_edf(tmp_path):
    formats.write_fif(tmp_path / "anna/night", microvolts(20))
    rows = [(10 * n, 10, 1.234 + n) for n in range(9)]
    save_rows(tmp_path / "anna/features.xlsx", [("start_seconds", "duration_seconds", "x"), *rows])
    save_rows(
        tmp_path / "seizures.xlsx",
        [("subject", "onset_seconds", "end_seconds"), ("anna", 1.125, 9)],
    )
    cohort = read_cohort(tmp_path)
    assert (cohort.format, seizure_times(only_session(cohort))) == ("features", [(1.125, 9)])


def test_clips_in_any_format(tmp_path):
    formats.write_brainvision(tmp_path / "preictal/a", microvolts(5))
    formats.write_eeglab(tmp_path / "interictal/b", microvolts(5, 100))
    recordings = only_session(read_cohort(tmp_path)).recordings
    assert {r.name: r.label for r in recordings} == {"preictal/a.vhdr": 1, "interictal/b.set": 0}
