from datetime import datetime

from espjax.sources.registry import read_cohort
from espjax.sources.siena import read_list
from tests.fixtures.edf import write_edf
from tests.fixtures.sources import seizure_times, siena_text, starts, write_text


def read_subject(folder, subject, files, seizures):
    for name, clock in files.items():
        write_edf(folder / name, seconds=3000, start=datetime(2016, 1, 1, *clock))
    write_text(folder / f"Seizures-list-{subject}.txt", siena_text(seizures))
    cohort = read_cohort(folder)
    assert (cohort.format, cohort.subjects[0].id, cohort.skipped) == ("siena", subject, ())
    return cohort.subjects[0].sessions[0], " ".join(cohort.notices)


def test_typing_errors_in_names_and_times(tmp_path):
    files = {"PN06-1.edf": (23, 40), "PN06-2.edf": (2, 0), "PN06-7.8.9.edf": (16, 40)}
    seizures = [
        ("PN06.edf", "23.40.00", "00.30.00", "23:59:50", "00.00.20"),
        ("PNO6-2.edf", None, None, "02.10.00", "02.10.30"),
        ("PN06-7.8.9.edf", "16.40.00", "17.30.00", "1 6.49.25", "16.50.00"),
        ("PN06-7.8.9.edf", None, None, "17.00.00 (CLINICAL ONSET)", "17.01.00"),
    ]
    session, _ = read_subject(tmp_path, "PN06", files, seizures)
    assert list(starts(session).values()) == [0, 8400, 61200]
    assert seizure_times(session) == [(1190, 1220), (9000, 9030), (61765, 61800), (62400, 62460)]


def test_a_seizure_after_midnight_in_a_file_that_began_before(tmp_path):
    seizures = [("PN03-1.edf", "23.40.00", "00.30.00", "00.10.00", "00.11.00")]
    session, _ = read_subject(tmp_path, "PN03", {"PN03-1.edf": (23, 40)}, seizures)
    assert seizure_times(session) == [(1800, 1860)]


def test_an_end_that_is_an_hour_late(tmp_path):
    seizures = [("PN11-.edf", "18.15.44", "19.05.44", "18.28.29", "19.29.29")]
    session, notices = read_subject(tmp_path, "PN11", {"PN11-1.edf": (18, 15, 44)}, seizures)
    assert seizure_times(session) == [(765, 825)]
    assert "an hour late" in notices


def test_a_mistyped_start_gives_way_to_the_header(tmp_path):
    seizures = [("PN14-1.edf", "16.00.00", "19.50.00", "19.10.00", "19.11.00")]
    session, notices = read_subject(tmp_path, "PN14", {"PN14-1.edf": (19, 0)}, seizures)
    assert seizure_times(session) == [(600, 660)]
    assert "the header's is used" in notices


def test_the_real_lists(real_data):
    def lengths(subject):
        cohort = read_cohort(real_data / "siena" / subject)
        return [end - onset for onset, end in seizure_times(cohort.subjects[0].sessions[0])]

    assert lengths("PN00") == [70, 54, 60, 74, 67]
    assert lengths("PN16") == [123, 107]
    (record,) = read_list(real_data / "siena/PN01/Seizures-list-PN01.txt")
    assert (record.start, record.onsets, record.ends) == (68444, [78662, 28397], [78716, 28471])
