from datetime import datetime

import pytest

from espjax.errors import InputError
from espjax.sources.chbmit import read_summary
from espjax.sources.registry import read_cohort
from tests.fixtures.edf import START, write_edf
from tests.fixtures.sources import seizure_times, starts, summary_text, write_text

NIGHT = [
    ("chb05_01.edf", "23:21:32", "24:21:32", []),
    ("chb05_03.edf", "00:21:39", "1:21:39", [(417, 532)]),
    ("chb05_02.edf", "1:21:46", "2:21:46", [(10, 20), (3000, 3050)]),
]
HEADERS = [
    datetime(2076, 5, 1, 23, 21, 32),
    datetime(2076, 5, 2, 0, 21, 39),
    datetime(2076, 5, 2, 1, 21, 46),
]
SEIZURES = [(4024, 4139), (7224, 7234), (10214, 10264)]


def write_case(folder, files=NIGHT, headers=HEADERS):
    write_text(folder / f"{files[0][0][:5]}-summary.txt", summary_text(files))
    for (name, *_), start in zip(files, headers, strict=True):
        write_edf(folder / name, seconds=3600, start=start)


def only_session(cohort):
    ((session,),) = (subject.sessions for subject in cohort.subjects)
    return session


@pytest.mark.parametrize("headers", [HEADERS, [START] * 3], ids=["true headers", "blank headers"])
def test_clock_times_past_midnight_and_names_out_of_order(tmp_path, headers):
    write_case(tmp_path, headers=headers)
    cohort = read_cohort(tmp_path)
    session = only_session(cohort)
    assert (cohort.format, cohort.notices, cohort.skipped) == ("chbmit", (), ())
    assert starts(session) == {"chb05_01.edf": 0, "chb05_03.edf": 3607, "chb05_02.edf": 7214}
    assert seizure_times(session) == SEIZURES
    assert session.time_of_day == 84092


def test_system_files_are_ignored(tmp_path):
    write_case(tmp_path / "chb05")
    for name in (".DS_Store", "._chb05_01.edf", "._chb05-summary.txt", "index.html"):
        write_text(tmp_path / "chb05" / name, "junk")
    cohort = read_cohort(tmp_path)
    assert (len(only_session(cohort).recordings), cohort.notices, cohort.skipped) == (3, (), ())


def test_seizures_of_files_that_were_not_downloaded_keep_their_place(tmp_path):
    write_case(tmp_path)
    (tmp_path / "chb05_03.edf").unlink()
    (tmp_path / "chb05_02.edf").write_text("<html>Not found</html>")
    cohort = read_cohort(tmp_path)
    assert seizure_times(only_session(cohort)) == SEIZURES
    assert [item.path for item in cohort.skipped] == ["chb05_02.edf"]
    assert "1 of the 3 files in its summary are not here" in cohort.notices[0]


def test_missing_file_that_the_summary_cannot_place(tmp_path):
    write_text(
        tmp_path / "chb24-summary.txt", summary_text([("chb24_01.edf", None, None, [(1, 2)])])
    )
    write_edf(tmp_path / "chb24_02.edf")
    cohort = read_cohort(tmp_path)
    assert starts(only_session(cohort)) == {"chb24_02.edf": 0}
    assert "chb24_01.edf: no time is known" in cohort.notices[1]
    assert "cannot keep interictal EEG away" in cohort.notices[1]


def test_chb21_follows_chb01_whatever_its_headers_say(tmp_path):
    write_case(tmp_path / "chb21", [("chb21_01.edf", None, None, [])], [datetime(1990, 3, 3)])
    write_case(tmp_path / "chb01", [("chb01_01.edf", None, None, [])], [START])
    (subject,) = read_cohort(tmp_path).subjects
    assert (subject.id, [session.id for session in subject.sessions]) == (
        "chb01",
        ["chb01", "chb21"],
    )


def test_missing_labels_never_mean_no_seizure(tmp_path):
    write_case(tmp_path / "chb05")
    write_edf(tmp_path / "chb05" / "chb05_04.edf")
    write_edf(tmp_path / "chb06" / "chb06_01.edf")
    skipped = read_cohort(tmp_path).skipped
    assert [item.path for item in skipped] == ["chb05/chb05_04.edf", "chb06/chb06_01.edf"]
    assert all("seizures are unknown" in item.reason for item in skipped)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " \r\n").encode("utf-8-sig"),
        lambda text: ("My notes\n" + text.upper().replace(": ", ":\t")).encode(),
        lambda text: text.replace(" seconds", ",0 s").replace("\n\n", "\n").encode(),
    ],
)
def test_a_summary_as_people_save_it(tmp_path, save):
    write_case(tmp_path)
    (tmp_path / "chb05-summary.txt").write_bytes(save(summary_text(NIGHT)))
    assert seizure_times(only_session(read_cohort(tmp_path))) == SEIZURES


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Seizure 2 End Time:  3050 seconds", "", "2 starts and 1 ends"),
        ("417", "4l7", "line 17: .*Give a number"),
        ("532", "53", "ends before it starts"),
        ("00:21:39", "00:61:39", "not a time of day"),
        ("File Name: chb05_03.edf", "", "second count"),
    ],
)
def test_a_damaged_summary_is_refused_with_its_line(tmp_path, old, new, cause):
    write_case(tmp_path)
    write_text(tmp_path / "chb05-summary.txt", summary_text(NIGHT).replace(old, new))
    with pytest.raises(InputError, match=rf"chb05-summary\.txt.*{cause}"):
        read_cohort(tmp_path)


def test_the_real_summaries_list_198_seizures(real_data):
    summaries = list(real_data.glob("chbmit/annotations/*/*-summary.txt"))
    assert sum(len(block.seizures) for path in summaries for block in read_summary(path)) == 198
