"""Seizure tables that were once misread, and others of their kinds."""

import json
import shutil
from datetime import UTC, timedelta

import mne
import numpy as np
import pytest

from espjax.cli import main
from espjax.errors import InputError
from espjax.sources.registry import read_cohort
from tests.fixtures.edf import START
from tests.fixtures.sources import at, write_text
from tests.fixtures.wards import HOUR, inspect, printed, told, totals, write_hours

WINDOWS = "subject,recording,start_seconds,duration_seconds,probability"


def times(found):
    return [(row["onset_seconds"], row["end_seconds"]) for row in found["seizures"]]


@pytest.fixture
def day(tmp_path):
    """Writes the table beside Anna's 24 h, which begin at 09:00 on 17 May 2019."""
    write_hours(tmp_path / "anna/a.edf", 24)

    def read(text, *flags):
        write_text(tmp_path / "seizures.csv", text)
        return inspect(tmp_path, *flags)

    return read


@pytest.fixture
def refusal(day, capsys):
    def read(text, *flags):
        with pytest.raises(AssertionError):
            day(text, *flags)
        return capsys.readouterr().err

    return read


@pytest.fixture
def score(tmp_path, capsys):
    """By default, Anna has two files of ten hours, and the second begins at 12 h."""

    def run(seizures, *flags, rows=None, header=WINDOWS):
        starts = [*range(0, 36000, 100), *range(43200, 79200, 100)]
        rows = rows or [f"anna,anna/{'ab'[s > 40000]}.edf,{s},100,0.1" for s in starts]
        write_text(tmp_path / "p.csv", "\n".join([header, *rows]))
        table = write_text(tmp_path / "s.csv", seizures)
        code = main(["score", str(tmp_path / "p.csv"), f"--seizures={table}", "--json", *flags])
        out, err = capsys.readouterr()
        return err if code else json.loads(out)

    return run


def onsets(metrics):
    return [row["onset_seconds"] for row in metrics["seizures"]]


def test_score_counts_from_the_file_that_a_row_names(score):
    found = score("subject,file,onset_seconds,end_seconds\nanna,b.edf,5210,5274\nanna,c.edf,1,9")
    assert onsets(found) == [43200 + 5210]
    assert "taken to begin with its first window" in told(found)
    assert "no predictions for c.edf" in found["skipped"][0]["reason"]


def test_score_never_takes_another_persons_file_of_the_same_name(score):
    assert onsets(score("file,onset,end\nben/b.edf,5210,5274\nanna/a.edf,7,9")) == [7]
    assert onsets(score("subject,file,onset,end\nben,b.edf,5210,5274\nanna,a.edf,7,9")) == [7]


def test_a_strangers_row_counts_by_its_file_only_with_a_word(score, tmp_path):
    table = "subject,file,onset,end\nben,b.edf,5210,5274"
    assert "ben: its files are those of anna" in told(score(table))
    (tmp_path / "ben").mkdir()
    assert "may not be the file of that name" in score(table)


def test_score_refuses_files_that_the_predictions_do_not_name(score):
    rows = [f"anna,{start},100,0.1" for start in range(0, 9000, 100)]
    said = score("file,onset,end\na.edf,5,9", rows=rows, header=WINDOWS.replace("recording,", ""))
    assert "Give them a column recording" in said


def test_score_leaves_out_artefacts_and_takes_a_labs_labels(score):
    table = (
        "subject,onset,end,type\nanna,100,130,artifact\nanna,9000,9050,focal\nanna,20000,20009,EV"
    )
    assert onsets(score(table)) == [9000, 20000]
    assert onsets(score(table, "--config.data.other_labels=EV")) == [9000]
    assert "takes no --config.seed" in score(table, "--config.seed=1")


def test_score_reads_the_table_that_inspect_writes(score, tmp_path):
    write_hours(tmp_path / "ward/anna/a.edf", 10, [(500, 20, "seizure?")])
    write_hours(tmp_path / "ward/anna/b.edf", 10, [(900, 20, "Seizure")], start=at(12 * HOUR))
    found = inspect(tmp_path / "ward", f"--write-seizures={tmp_path / 'new.csv'}")
    assert onsets(score((tmp_path / "new.csv").read_text())) == [44100] == [times(found)[0][0]]


def test_a_seizure_outside_the_scored_time_is_named(score):
    found = score("subject,onset,end\nanna,9000,9050\nanna,40000,40050")
    assert found["notices"] == [
        "s.csv, line 3: the seizure lies outside the recordings, and still counts.",
        "These seizures are neither predicted nor missed, as no window before them was scored: "
        "anna at 40000 s.",
    ]


@pytest.mark.parametrize(
    ("seizures", "rows", "cause"),
    [
        ("anna,9000000,9050000\nanna,30000000,30060000", None, "in milliseconds"),
        ("anna,1700000000000,1700000060000", None, "in milliseconds"),
        ("anna,1700000000,1700000060", None, "on different clocks"),
        ("anna,2019-05-17 10:00:00,", None, "no true dates are known for anna"),
        ("anna,50,90", [f"anna,a,{n * 10000},10000,0.1" for n in range(99)], "like milliseconds"),
        ("anna,50,90", ["anna,a,1700000000000,10000,0.1"], "not in a smaller unit"),
        ("anna,50,90", ["anna,a,0,10,0.1", "Anna,a,10,10,0.1"], "'anna' and 'Anna'"),
        ("anna,50,90", ["anna,a,0,10,0.1", "anna,a,10,1e12,0.1"], "duration_seconds is '1e12'"),
        ("anna,50,1e12", None, "more than a week"),
    ],
)
def test_score_refuses_another_unit_clock_or_spelling(score, seizures, rows, cause):
    assert cause in score(f"subject,onset,end\n{seizures}", rows=rows)


def test_predictions_may_have_units_dates_and_names_of_their_own(score, tmp_path):
    rows = [f"anna,{at(s):%d/%m/%Y},{at(s):%X},100000,0.1" for s in range(0, 36000, 100)]
    flags = ["--config.data.columns=Wer=subject,Risiko=probability", f"--report={tmp_path}/r.html"]
    table = "subject,onset,duration\nanna,2019-05-17 15:12:09,30"
    found = score(table, *flags, rows=rows, header="Wer,Date,Time,Duration (ms),Risiko")
    assert (onsets(found), found["event"]["scored_hours"]) == ([22329], 10)
    page = (tmp_path / "r.html").read_text()
    assert "Friday 2019-05-17 15:12:09" in page
    assert "<bdi>Duration (ms)</bdi></td><td>the duration, in milliseconds" in page


MARKS = mne.Annotations(
    [600, 9000, 36000, 50000, 70000],
    [1, 2, 60, 30, 0],
    ["BAD_blink", "muscle artifact", "seizure", "eyes closed", "T1"],
)


@pytest.mark.parametrize("name", ["seizures.csv", "seizures.txt", "anna/a-annot.csv"])
@pytest.mark.parametrize("origin", [None, START.replace(tzinfo=UTC)])
def test_a_table_that_mne_saves(tmp_path, name, origin):
    write_hours(tmp_path / "anna/a.edf", 24)
    marks = mne.Annotations(MARKS.onset, MARKS.duration, MARKS.description, origin)
    marks.save(tmp_path / name, verbose="error")
    found = inspect(tmp_path)
    assert (times(found), totals(found, "interictal_seconds")) == ([(36000, 36060)], 57540)
    assert "'T1'" in told(found)


@pytest.mark.parametrize(
    "table",
    [
        "Onset,Duration,Annotation\n+600.0000000,,Lights off\n+36000.0000000,60,Seizure",
        "Onset\tAnnotation\n+36000.0000000\tsz onset\n+36060.0000000\tsz end",
        "Onset,Duration,Annotation\n09:10:00,,blink\n19:00:00.0000000,60.0000,Seizure",
        "Onset,Duration,Annotation\n2019-05-17T19:00:00,60,Seizure",
        "onset,duration,description\n600,1,blink\n36000,60,Seizure@@EEG T3-Ref",
        "Date,Time,Duration (minutes),Type\n2019-05-17,19:00,1,Focal",
        "Date,Start,Length,Unit\n5/17/2019,7 pm,1,min",
        'Date,Duration (mm:ss),Mood\n"Fri, 17 May 2019 at 7:00 PM",1:00,tired',
        "Date,Time,AM/PM,Duration\n17.05.19,7:00,PM,0 min 60 s",
        "Year,Month,Day,Hour,Minute,Duration\n2019,5,17,19,0,60",
        "Onset,Time,End date,End time\n2019-05-17,19:00:00,2019-05-17,19:01:00",
        "file,onset,Duration (min)\na,36000,\uff11",
        "file,onset (h),duration_s,duration_min\na,10,60,1",
        "Seizure onset times\nStart:,2019-05-17\n\nsubject,onset,end\nanna,36000,36060",
    ],
)
def test_tables_of_edfbrowser_and_of_diaries(day, table):
    assert times(day(table)) == [(36000, 36060)]


def test_a_diarys_25_minutes_are_1500_seconds_and_inspect_says_so(day, tmp_path):
    found = day("Date,Time,Duration (minutes),Type,Mood\n2019-05-17,19:00,25,Focal,fine")
    assert times(found) == [(36000, 37500)]
    assert found["seizures"][0]["time"] == "Friday 2019-05-17 19:00:00"
    lines = [" ".join(line.split()) for line in printed(tmp_path).splitlines()]
    assert {"Duration (minutes) the duration, in minutes", "Mood not used"} <= set(lines)


@pytest.mark.parametrize("rows", ["100,5,Start\n200,5,Anfall", "100,Start,seizure", "x,y,Start"])
def test_a_row_of_data_never_becomes_the_header(day, refusal, rows):
    assert "found: Zeitpunkt, Dauer, Ereignis" in refusal(f"Zeitpunkt,Dauer,Ereignis\n{rows}")


def test_a_user_can_say_which_column_is_which(day, refusal):
    table = "Beginn,Dauer,Echt,start\n600,1,ja,5\n700,2,nein,5"
    flag = "--config.data.columns=Beginn=onset_min,dauer=duration_min,Echt=yes,Ende=end"
    found = day(table, flag)
    assert times(found) == [(36000, 36060)]
    assert "names 'ende', and no table has that header" in told(found)
    assert "the meaning 'begun'" in refusal(table, "--config.data.columns=Beginn=begun")
    assert "Write HEADER=MEANING" in refusal(table, "--config.data.columns=Beginn")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("start,begin,end\n5,6,9", "may each give the onset"),
        (
            "onset,end,duration\n5,65,1",
            "by its end the seizure lasts 60 s, and by its duration 1 s",
        ),
        ("onset,duration,unit\n5,1,min", "of all times, or of the duration alone"),
        ("onset,end,unit\n500,900,samples", "the unit is 'samples'"),
        ("onset,duration\n5,1:30", "hours and minutes, or minutes and seconds"),
        ("date,duration\n2019-05-17,30", "has no time of day"),
        ("date,onset\n2019-05-18,2019-05-17 10:00", "the onset has another"),
        ("onset,type,description\n5,focal,not a seizure", "Does that column decide?"),
        ("subject,session,onset\nanna,1,50\nanna,2,70", "several sessions"),
        ("onset,duration,description\n2021-05-17 10:00:00,9.0,seizure", "within a day"),
        ("name,onset\nanna,5\nben,900", "may name several people"),
        ("onset\n2019-05-17T10:00:00Z", "data.timezone"),
    ],
)
def test_what_could_change_a_rows_meaning_is_asked_about(refusal, table, cause):
    assert cause in refusal(table)


def write_features(folder, starts, header="start_seconds", seizures="subject,onset,end\n"):
    rows = [f"{start},60,{n % 5}" for n, start in enumerate(starts)]
    write_text(folder / "anna/features.csv", "\n".join([f"{header},duration_seconds,a", *rows]))
    write_text(folder / "seizures.csv", seizures)


def test_features_take_the_short_header_and_leave_out_artefacts(tmp_path):
    table = "subject,onset,end,type\nanna,100,130,\nanna,300,330,artifact"
    write_features(tmp_path, range(0, 600, 60), seizures=table)
    assert times(inspect(tmp_path)) == [(100, 130)]


def test_features_with_a_row_of_units_and_a_total(tmp_path):
    write_features(tmp_path, [], "start", "onset,end\n100,130")
    rows = ["start,duration,a", "min,min,Hz", "1.0512,1,7", "2.0512,1,8", "Total,2,15"]
    write_text(tmp_path / "anna/features.csv", "\n".join(rows))
    (recording,) = read_cohort(tmp_path).subjects[0].sessions[0].recordings
    assert (recording.start, recording.end) == pytest.approx((63.072, 183.072))
    write_features(tmp_path, [43602.375 + n / 1440 for n in range(9)])
    with pytest.raises(InputError, match="a spreadsheet's numbers of days"):
        read_cohort(tmp_path)


def test_features_with_dates_know_the_time_of_day(tmp_path):
    starts = [at(seconds) for seconds in range(0, 7200, 60)]
    write_features(tmp_path, starts, "start_seconds", f"subject,onset\nanna,{at(5000)}")
    (session,) = read_cohort(tmp_path).subjects[0].sessions
    assert (session.time_of_day, session.start, session.seizures[0].onset) == (
        9 * HOUR,
        START,
        5000,
    )


def test_features_in_unix_time_take_a_diary_once_the_zone_is_known(tmp_path):
    zero = int((START - timedelta(hours=2)).replace(tzinfo=UTC).timestamp())
    write_features(tmp_path, range(zero, zero + 7200, 60), seizures=f"onset\n{at(5000)}")
    assert "taken to be UTC" in told(inspect(tmp_path))
    (seizure,) = inspect(tmp_path, "--config.data.timezone=Europe/Berlin")["seizures"]
    assert seizure["onset_seconds"] == zero + 5000
    assert seizure["time"] == "Friday 2019-05-17 10:23:20+02:00"


@pytest.mark.parametrize("as_array", [True, False])
def test_unix_times_in_single_precision_are_named(tmp_path, as_array):
    starts = (1.7e9 + 60 * np.arange(50)).astype(np.float32)
    write_features(tmp_path, map(str, starts))
    if as_array:
        shutil.rmtree(tmp_path / "anna")
        rows = {"features": np.ones((50, 1)), "duration_seconds": 60, "start_seconds": starts}
        np.savez(tmp_path / "anna.npz", **rows)
    with pytest.raises(InputError, match=r"single precision \(float32\).* steps of 128 s"):
        read_cohort(tmp_path)


@pytest.mark.parametrize("folder", ["runs/first", "."])
@pytest.mark.parametrize("has_list", [True, False])
def test_what_a_run_wrote_is_never_input(tmp_path, folder, has_list):
    write_hours(tmp_path / "anna/a.edf", 2, [(500, 20, "Seizure")])
    write_text(
        tmp_path / folder / "config.json", '{"format_version": 1, "espjax": "0.1.0", "config": {}}'
    )
    write_text(tmp_path / folder / "seizures.csv", "subject,onset_seconds,end_seconds\nanna,9,19")
    if has_list:
        lines = "# espjax wrote these names here. It writes over no others.\nseizures.csv\n"
        write_text(tmp_path / folder / "espjax-files.txt", lines)
    write_hours(tmp_path / "builds/simulated/p1/a.edf", 1)
    write_text(tmp_path / "builds/simulated/simulated.json", "{}")
    found = inspect(tmp_path)
    assert (times(found), len(found["subjects"])) == ([(500, 520)], 1)
    assert ("since a run wrote it" in told(found)) == (folder == ".")


def two_rows(header, first, second):
    return f"file,onset,end,{header}\na,36000,36120,{first}\na,50000,50120,{second}"


def diary(header, cells, time="19:00"):
    return f"Date,Time,{header}\n2019-05-17,{time},{cells}"


BERLIN = "--config.data.timezone=Europe/Berlin"


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (diary("Duration (hh:mm)", "00:02"), []),
        (diary("Duration (min:sec)", "1:60.0"), []),
        (diary("Duration (mm.ss)", "2.00"), []),
        (diary("Duration (mm)", "2"), []),
        (diary("Duration (h:m:s)", "0:02:00"), []),
        (diary("Dauer (min)", "2"), ["--config.data.columns=Dauer (min)=duration"]),
        (diary("Duration,Time of day,Zone,Drug name", "120,Evening,temporal,A"), []),
        (diary("End", "17:02Z", "19:00+02:00"), [BERLIN]),
        ("Date,Time (UTC+1),Duration\n2019-05-17,18:00,120", [BERLIN]),
        ("Date,Time,Duration\n2019-05-16,43:00,120", []),
        ("file,onset_elapsed,duration\na,10:00:00,120", []),
        ("file,onset,end,unit\na,600,602,minutos", []),
        ("file,onset,end,description\na,36000,36120,during sleep", []),
        ("file,onset,end,notes\na,36000,36120,muscle artifact obscures the onset", []),
        ("Onset,Duration,Annotation\n36000,120,Seizure\n100,,\n200,,during sleep", []),
        (two_rows("seizure", "ja", "nee"), []),
        (two_rows("valid", "valid", "invalid"), []),
        (two_rows("exclude", "keep", "exclude"), []),
        (two_rows("type,notes", "focal,", "artifact,muscle artifact"), []),
        (two_rows("status", "accepted", "rejected"), ["--config.data.columns=status=yes"]),
    ],
)
def test_two_minutes_from_seven_in_the_evening(day, table, flags):
    assert times(day(table, *flags)) == [(36000, 36120)]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("Times in minutes\nfile,onset,end\na,600,602", "seems to state a unit"),
        ("file,onset,end\na,600,602\n# unit: ms", "seems to state a unit"),
        ("# All in UTC\nonset,duration\n2019-05-17 17:00,120", "seems to state a zone"),
        ("file,onset (min),duration\na,600,2", "'duration' states no unit"),
        ("Start,End (UTC)\n2019-05-17 19:00,2019-05-17 19:02", "different zones"),
        (two_rows("unit", "µs", "µs"), "the unit is"),
        (two_rows("seizure", 1, -1), "has '-1'"),
        (two_rows("exclude", "", "too short"), "has 'too short'"),
        (two_rows("confirmed", "yes", "pending"), "has 'pending'"),
        (two_rows("status", "good", "bad"), "holds a yes or no"),
        (two_rows("video confirmed", "yes", "no"), "holds a yes or no"),
        (two_rows("Echt", "ja", "nein") + "\na,60000,60120,unbekannt", "holds a yes or no"),
        (two_rows("class", "ictal", "interictal"), "has 'interictal'"),
        (two_rows("category", "focal", "medication"), "has 'medication'"),
        (two_rows("label", 2, 0), "0 among its codes"),
        (two_rows("notes", "", "ignore this row"), "has 'ignore this row'"),
        (diary("Duration,Zeitzone", "120,EDT"), "holds time zones"),
        (diary("Duration,Tageszeit", "120,abends", "11:00"), "after noon"),
        (diary("Dauer", "120"), "Dauer=duration"),
        ("Date,Uhrzeit\n2019-05-17,19:00", "Uhrzeit=onset"),
        ("Proband,onset,end\nanna,5,9\nben,50,90", "Proband=subject"),
        ("Datei,onset,end\na,5,9", "Datei=file"),
    ],
)
def test_what_stands_beside_the_known_columns_is_asked_about(refusal, table, cause):
    assert cause in refusal(table)


def test_samples_are_not_declared_to_be_seconds(refusal):
    flag = "--config.data.columns=onset_sample=onset"
    assert "counts sample" in refusal("file,onset_sample\na,25600", flag)


def test_an_annotation_that_is_not_understood_is_named(day):
    found = day("onset,duration,description\n36000.0,120.0,seizure\n50000.0,60.0,left arm")
    assert times(found) == [(36000, 36120)]
    assert "line 3 ('left arm'): left out" in told(found)


def test_predictions_with_a_column_for_the_zone_the_half_of_the_day_or_the_unit(score):
    table, starts = "onset,duration\n2019-05-17 19:00,120", range(0, 72000, 600)
    rows = [f"anna,{at(s - 2 * HOUR):%Y-%m-%d,%I:%M:%S,%p},UTC,600,0.1" for s in starts]
    header = "subject,date,time,half,timezone,duration,probability"
    assert onsets(score(table, BERLIN, rows=rows, header=header)) == [36000]
    rows = [f"anna,{s // 60},10,0.1,min" for s in starts]
    assert "holds units" in score(
        table, rows=rows, header="subject,start,duration,probability,unit"
    )
    header = "subject,start_min,duration,probability,other"
    assert "'duration' states no unit" in score(table, rows=rows, header=header)
