import pytest

from espjax.errors import InputError
from espjax.sources.registry import read_cohort
from tests.fixtures.edf import write_edf
from tests.fixtures.sources import at, seizure_times, starts, write_text


@pytest.fixture
def ward(tmp_path):
    """Anna's files start at 09:00 and at 23:50 on 17 May 2019. Ben has no seizure."""
    write_edf(tmp_path / "anna" / "day.edf", seconds=3600)
    write_edf(tmp_path / "anna" / "Night.EDF", seconds=3600, start=at(53400))
    write_edf(tmp_path / "ben" / "day.edf", seconds=600)
    return tmp_path


def sessions(folder):
    return {subject.id: subject.sessions[0] for subject in read_cohort(folder).subjects}


@pytest.mark.parametrize(
    "table",
    [
        "subject,file,onset_seconds,end_seconds\nanna,night.edf,590,630.5",
        "Patient;File name;Start;Duration\nANNA;NIGHT;590,0;40,5",
        "file,onset,end\nD:\\eeg\\anna\\Night.EDF,590,630.5\nben/day.edf,n/a,n/a",
        "subject,onset_seconds,end_seconds\nanna,53990,54030.5",
        "subject,onset,end\nanna,2019-05-17 23:59:50,2019-05-18T00:00:30.5",
        "subject,date,onset,end\nanna,17.05.2019,23:59:50,00:00:30.5",
        "subject,date,time,duration\nanna,5/17/19,11:59:50 PM,40.5",
        "file,onset,end\nnight.edf,23:59:50,00:00:30.5",
        "file,onset,duration\nnight.edf,590 s,00:00:40.5",
        "file,onset,end,type\nnight,590,630.5,focal\nnight,590,630.5,focal\nnight,5,6,artifact",
    ],
)
def test_every_form_of_the_table_gives_the_same_seizure(ward, table):
    write_text(ward / "seizures.csv", table)
    found = sessions(ward)
    assert starts(found["anna"]) == {"anna/day.edf": 0, "anna/Night.EDF": 53400}
    assert {name: seizure_times(session) for name, session in found.items()} == {
        "anna": [(53990, 54030.5)],
        "ben": [],
    }


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("anna,nigth.edf,1,2", r"no file 'nigth\.edf'\. Is it Night\.EDF"),
        ("ben,night.edf,1,2", "no file 'night.edf'"),
        (",day.edf,1,2", "Give its folder"),
        ("carl,,1,2", "no file belongs to 'carl'"),
        ("anna,night.edf,20,10", "ends before it starts"),
        ("anna,night,590.3818,590.3823", "a spreadsheet's dates"),
        ("anna,night.edf,,10", "onset is missing"),
        ("anna,night.edf,00:10:00,00:11:00", "exactly one moment"),
        ("anna,night.edf,12:30,12:40", "exactly one moment"),
        ("anna,,2021-05-17 09:10:00,", "no seizure of anna lies within a day"),
        ("anna,,590,630", "unclear from when '590' counts"),
        ("anna,,2019-05-17 09:10:00+02:00,", "without a time zone"),
        ("anna,,03/04/2019 09:10:00,", "which number is the month"),
    ],
)
def test_an_unclear_row_is_refused_with_its_line(ward, rows, cause):
    write_text(ward / "seizures.csv", f"subject,file,onset,end\n{rows}")
    with pytest.raises(InputError, match=rf"seizures\.csv, line 2: .*{cause}"):
        read_cohort(ward)


def test_the_recordings_settle_which_number_is_the_month(tmp_path):
    write_edf(tmp_path / "a.edf", seconds=100, date="04.03.19")
    write_text(tmp_path / "seizures.csv", "onset,duration\n03/04/2019 09:01,5")
    assert seizure_times(sessions(tmp_path)[tmp_path.name]) == [(60, 65)]


def test_time_from_the_start_of_a_file_where_it_cannot_be_a_time_of_day(ward):
    write_text(ward / "seizures.csv", "file,onset,end\nanna/day.edf,00:09:50,00:10:30")
    assert seizure_times(sessions(ward)["anna"]) == [(590, 630)]


def test_a_seizure_between_two_files_counts(ward):
    write_text(ward / "seizures.csv", "subject,onset,duration\nanna,2019-05-17 12:00:00,30")
    assert seizure_times(sessions(ward)["anna"]) == [(10800, 10830)]
    assert "outside the recordings" in read_cohort(ward).notices[0]


def test_dates_are_refused_where_headers_are_anonymised(tmp_path):
    for name in ("a.edf", "b.edf"):
        write_edf(tmp_path / name)
    write_text(tmp_path / "seizures.csv", "onset,duration\n2019-05-17 09:00:05,1")
    with pytest.raises(InputError, match="no true dates"):
        read_cohort(tmp_path)


def test_events_at_and_past_the_end_of_a_file(tmp_path):
    write_edf(tmp_path / "a.edf", seconds=10)
    write_text(tmp_path / "seizures.csv", "file,onset,end\na.edf,9.5,10.05\na.edf,11,12")
    cohort = read_cohort(tmp_path)
    assert seizure_times(cohort.subjects[0].sessions[0]) == [(9.5, 10)]
    assert [item.path for item in cohort.skipped] == ["a.edf, seizure at 11 s"]


def test_a_seizure_in_the_lost_end_of_a_cut_file_still_counts(tmp_path):
    write_edf(tmp_path / "a.edf", seconds=10, records=100)
    write_text(tmp_path / "seizures.csv", "file,onset,end\na.edf,50,60")
    assert seizure_times(sessions(tmp_path)[tmp_path.name]) == [(50, 60)]


def test_a_flat_folder_of_several_people(tmp_path):
    for number, name in enumerate(("p1_a", "p1_b", "p10_a", "x", "y")):
        write_edf(tmp_path / f"{name}.edf", start=at(100 * number))
    write_text(tmp_path / "seizures.csv", "subject,file,onset,end\np1,p1_a,1,2\np10,x,,")
    cohort = read_cohort(tmp_path)
    assert [(subject.id, item.name) for subject, _, item in cohort.recordings()] == [
        *(("p1", "p1_a.edf"), ("p1", "p1_b.edf"), ("p10", "p10_a.edf"), ("p10", "x.edf"))
    ]
    assert [item.path for item in cohort.skipped] == ["y.edf"]


def test_an_unlisted_person_is_not_taken_for_the_listed_one(tmp_path):
    for name in ("flat/p1_a", "flat/p2_a", "deep/a/p1/x", "deep/a/p2/y", "deep/b/p3/z"):
        write_edf(tmp_path / f"{name}.edf")
    write_text(tmp_path / "flat/seizures.csv", "subject,file,onset,end\np1,p1_a,1,2")
    write_text(tmp_path / "deep/seizures.csv", "subject,file,onset,end\np1,x,1,2")
    assert [item.path for item in read_cohort(tmp_path / "flat").skipped] == ["p2_a.edf"]
    assert list(sessions(tmp_path / "deep")) == ["p1", "p2", "p3"]


def test_one_subjects_folder_finds_the_table_above(ward):
    write_text(ward / "seizures.csv", "subject,file,onset,end\nanna,day.edf,1,2")
    assert {name: seizure_times(s) for name, s in sessions(ward / "anna").items()} == {
        "anna": [(1, 2)]
    }


def test_a_table_in_one_folder_says_nothing_of_another(ward):
    write_text(ward / "anna" / "seizures.csv", "file,onset,end\nday.edf,1,2")
    cohort = read_cohort(ward)
    assert seizure_times(cohort.subjects[0].sessions[0]) == [(1, 2)]
    assert [item.path for item in cohort.skipped] == ["ben/day.edf"]


def test_edf_plus_annotations(tmp_path):
    marks = [(2, 3, "Seizure"), (8, None, "pre-ictal"), (9, None, "no seizure"), (10, 1, "blink")]
    marks += [(12, None, "SZ_START"), (15, None, "sz end"), (17, None, "seizure?")]
    write_edf(tmp_path / "a.edf", seconds=20, annotations=marks)
    cohort = read_cohort(tmp_path)
    assert seizure_times(cohort.subjects[0].sessions[0]) == [(2, 5), (12, 15)]
    left_out = [mark.text for mark in cohort.subjects[0].sessions[0].marks if mark.use != "seizure"]
    assert left_out == ["pre-ictal", "no seizure", "blink", "seizure?"]


def test_events_after_a_gap_keep_their_time(tmp_path):
    write_edf(tmp_path / "a.edf", onsets=[0, 1, 2, 600, 601], annotations=[(600.5, 1, "seizure")])
    (session,) = sessions(tmp_path).values()
    assert [(item.start, item.end) for item in session.recordings] == [(0, 3), (600, 602)]
    assert seizure_times(session) == [(600.5, 601.5)]


def test_no_labels_at_all(ward):
    with pytest.raises(InputError, match=r"no seizures\.csv, and no EDF\+ annotation"):
        read_cohort(ward)
    (ward / "seizures.xlsx").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match="Excel workbook"):
        read_cohort(ward)
