"""Every annotation is used as a seizure, or shown as left out."""

import collections
import dataclasses
import re

import edfio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from espjax.cli import main
from espjax.core.cohort import Subject
from espjax.errors import InputError
from espjax.sources.common.findings import Findings
from espjax.sources.registry import read_cohort
from tests.fixtures.edf import START
from tests.fixtures.runs import command, write_lab
from tests.fixtures.sources import at, seizure_times, summary_text, write_text
from tests.fixtures.wards import HOUR, inspect, printed, told, totals, uses, write_bids, write_hours

MARGINS = 8 * HOUR


def seizures(folder):
    return [seizure_times(s) for subject in read_cohort(folder).subjects for s in subject.sessions]


def times(folder, marks, hours=24):
    write_hours(folder / "a.edf", hours, marks)
    return seizures(folder)[0]


@pytest.mark.parametrize("onset", ["EEG onset", "onset"])
def test_one_persons_mark_is_seizure_and_anothers_are_onset_and_offset(tmp_path, onset):
    write_hours(tmp_path / "anna/a.edf", 12, [(20000, 60, "Seizure")])
    write_hours(tmp_path / "ben/b.edf", 12, [(20000, None, onset), (20060, None, "offset")])
    assert seizures(tmp_path) == [[(20000, 20060)]] * 2
    assert f"'{onset}': taken to mark a seizure" in told(inspect(tmp_path))


@pytest.mark.parametrize("text", ["focal non-motor seizure", "seizure, no clinical signs"])
def test_a_negative_word_is_no_denial(tmp_path, text):
    assert times(tmp_path, [(7200, 60, text)]) == [(7200, 7260)]


def test_onset_over_left_temporal_is_no_end(tmp_path):
    marks = [(2 * HOUR, 60, "Seizure"), (20 * HOUR, 60, "Seizure onset over left temporal")]
    write_hours(tmp_path / "a.edf", 24, marks)
    assert totals(inspect(tmp_path), "seizures", "interictal_seconds") == [2, 35_940]


def test_four_marks_within_90_seconds_are_one_seizure(tmp_path):
    texts = ["EEG seizure onset", "ictal build-up", "Clinical seizure end", "EEG seizure end"]
    marks = [(7200 + 30 * number, None, text) for number, text in enumerate(texts)]
    assert times(tmp_path, marks) == [(7200, 7290)]


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ("0 EEG onset|150 Clinical onset|400 sz spreading|500 end", [(0, 500)]),
        ("0 Seizure|4 Seizure", [(0, 4)]),
        ("0 Seizure 1|200 Seizure 2", [(0, 0), (200, 200)]),
        ("0 sz start|40 sz end|70 sz start|95 sz end", [(0, 40), (70, 95)]),
        ("0 Anfallsbeginn|50 Anfallsende|9000 end", [(0, 50)]),
        ("0 Seizure|9000 end", [(0, 0)]),
        ("0 sz start|40 sz end|9000 sz end", [(0, 40), (9000, 9000)]),
    ],
)
def test_which_marks_are_one_event(tmp_path, marks, expected):
    marks = [(int(m.split()[0]), None, m.partition(" ")[2]) for m in marks.split("|")]
    assert times(tmp_path, marks, 3) == expected


@pytest.mark.parametrize(
    ("first", "second"),
    [((3570, None, "sz onset"), (20, None, "sz end")), ((3570, 30, "Seizure"), (0, 20, "Seizure"))],
)
def test_marks_of_one_event_in_two_files(tmp_path, first, second):
    write_hours(tmp_path / "a.edf", 1, [first])
    write_hours(tmp_path / "b.edf", 1, [second], start=at(HOUR + 7))
    assert seizures(tmp_path) == [[(3570, 3627)]]


@pytest.mark.parametrize("table", ["", "file,onset,duration\na.edf,7200,60000"])
def test_an_implausibly_long_seizure_is_questioned(tmp_path, table):
    write_hours(tmp_path / "a.edf", 24, [(7200, None, "sz onset"), (67200, None, "sz end")])
    if table:
        write_text(tmp_path / "seizures.csv", table)
    assert "1,000 min, from" in told(inspect(tmp_path))


def test_bids_medication_and_button_are_left_out_and_shown(tmp_path):
    events = "100\t60\tseizure\n30000\t0\tanti-seizure medication given\n"
    write_bids(tmp_path, "run-1", 24, events + "60000\t0\tSeizure button pressed")
    found = inspect(tmp_path)
    assert totals(found, "seizures") == 1
    assert uses(found) == {
        ("seizure", "seizure"): 1,
        ("anti-seizure medication given", "other"): 1,
        ("Seizure button pressed", "doubtful"): 1,
    }
    assert "8.0 h of EEG that is labelled interictal" in told(found)
    assert all(repr(text) in printed(tmp_path) for text, _ in uses(found))
    avoided = inspect(tmp_path, "--config.data.doubtful_marks=avoid")
    assert totals(found, "interictal_seconds") - totals(avoided, "interictal_seconds") == MARGINS
    assert totals(avoided, "seizures") == 1


def test_rows_of_type_normal_baseline_and_muscle_artifact(tmp_path):
    write_hours(tmp_path / "a.edf", 24)
    kinds = ["focal", "normal", "baseline", "muscle artifact", "possible", "type IIb"]
    rows = [f"a.edf,{HOUR * n},{HOUR * n + 60},{kind}" for n, kind in enumerate(kinds, 1)]
    write_text(tmp_path / "seizures.csv", "\n".join(["file,onset,end,type", *rows]))
    found = inspect(tmp_path)
    assert seizures(tmp_path) == [[(3600, 3660), (21600, 21660)]]
    expected = ["seizure", "other", "other", "other", "doubtful", "seizure"]
    assert set(uses(found)) == set(zip(kinds, expected, strict=True))
    assert "'type IIb': taken to mark a seizure" in told(found)


@pytest.mark.parametrize("column", ["type", "Seizure type"])
@pytest.mark.parametrize("is_eeg", [True, False])
def test_a_rows_type_counts_for_eeg_and_for_features(tmp_path, column, is_eeg):
    if is_eeg:
        write_hours(tmp_path / "anna/a.edf", 1)
    else:
        rows = "".join(f"{60 * row},60,{row % 7}\n" for row in range(60))
        write_text(tmp_path / "anna/features.csv", f"start_seconds,duration_seconds,x\n{rows}")
    rows = "anna,100,160,focal\nanna,900,960,artifact\nanna,2000,2060,"
    write_text(tmp_path / "seizures.csv", f"subject,onset_seconds,end_seconds,{column}\n{rows}")
    assert seizures(tmp_path) == [[(100, 160), (2000, 2060)]]
    assert uses(inspect(tmp_path))["artifact", "other"] == 1


@pytest.mark.parametrize("cells", ["n/a\tseizure", "\tseizure", "comment\tseizure", "seizure\t3"])
def test_trial_type_is_missing_and_value_is_seizure(tmp_path, cells):
    write_bids(tmp_path, "run-1", 1, f"onset\tduration\ttrial_type\tvalue\n100\t60\t{cells}")
    assert seizures(tmp_path) == [[(100, 160)]]


MARKED = [(3600, 60, "Seizure"), (70000, 60, "Seizure")]


def test_a_mark_that_the_table_lacks(tmp_path):
    write_hours(tmp_path / "a.edf", 24, MARKED)
    write_text(tmp_path / "seizures.csv", "file,onset,end\na.edf,3601,3661")
    found = inspect(tmp_path)
    assert seizures(tmp_path) == [[(3601, 3661)]]
    assert "a seizure that seizures.csv lacks: 'Seizure' (1), in a.edf" in told(found)
    assert "disagree" not in told(found)


def test_a_table_with_other_times_than_the_marks(tmp_path):
    write_hours(tmp_path / "a.edf", 24, MARKED)
    write_text(tmp_path / "seizures.csv", "file,onset,end\na.edf,3500,3660\na.edf,7000,7060")
    notices = told(inspect(tmp_path))
    assert "at 3600 s (a.edf): the marks and seizures.csv disagree" in notices
    assert "line 3: counts as a seizure, but the recording's own marks" in notices


def test_a_long_row_of_baseline_hides_no_mark(tmp_path):
    write_hours(tmp_path / "a.edf", 24, MARKED)
    write_text(tmp_path / "seizures.csv", "file,onset,end,type\na.edf,0,80000,baseline")
    assert uses(inspect(tmp_path))["Seizure", "doubtful"] == 2


def test_a_mark_that_the_sidecar_lacks_and_a_sidecar_that_the_table_lacks(tmp_path):
    path = write_bids(tmp_path, "run-1", 24, "3600\t60\tsz", marks=MARKED)
    assert "that its events.tsv lacks: 'Seizure' (1)" in told(inspect(tmp_path))
    write_text(tmp_path / "seizures.csv", f"file,onset,end\n{path.name},70000,70060")
    assert "that seizures.csv lacks: 'sz' (1), 'Seizure' (1)" in told(inspect(tmp_path))


def test_bids_files_own_marks_count_where_no_sidecar_speaks_of_seizures(tmp_path):
    write_bids(tmp_path, "run-1", 24, "5\t1\teyes closed", marks=MARKED)
    assert totals(inspect(tmp_path), "seizures") == 2


def test_a_mark_that_a_corpus_summary_lacks(tmp_path):
    write_hours(tmp_path / "chb05_01.edf", 24, MARKED)
    listed = [("chb05_01.edf", None, None, [(3600, 3660)])]
    write_text(tmp_path / "chb05-summary.txt", summary_text(listed))
    assert "that chb05-summary.txt lacks: 'Seizure' (1)" in told(inspect(tmp_path))


@pytest.mark.parametrize("name", ["anna.", "Anna_", "ana", "anná"])
def test_the_subject_is_misspelt_in_one_row(tmp_path, name):
    write_hours(tmp_path / "anna/a.edf", 1)
    write_hours(tmp_path / "anna/b.edf", 1, start=at(HOUR))
    rows = f"subject,file,onset,end\nanna,a.edf,1,9\n{name},b.edf,1,9"
    write_text(tmp_path / "seizures.csv", rows)
    with pytest.raises(InputError, match=r"line 3: the subject is .* 'anna' in another row"):
        read_cohort(tmp_path)


def test_leading_zeros_make_no_second_person_but_other_numbers_do(tmp_path):
    for name in "abc":
        write_hours(tmp_path / f"{name}.edf", 1)
    rows = "subject,file,onset,end\np1,a,1,9\np11,b,1,9\n{},c,1,9"
    write_text(tmp_path / "seizures.csv", rows.format("p1-1"))
    assert len(read_cohort(tmp_path).subjects) == 3
    write_text(tmp_path / "seizures.csv", rows.format("P-01"))
    with pytest.raises(InputError, match="line 4"):
        read_cohort(tmp_path)


@pytest.mark.parametrize("second", [START, at(12 * HOUR)])
@pytest.mark.parametrize("repeated", [[], [(6 * HOUR, 60, "Seizure")]])
def test_one_export_cut_in_two_with_its_marks_in_the_first(tmp_path, second, repeated):
    write_hours(tmp_path / "a.edf", 12, [(18 * HOUR, 60, "Seizure")])
    write_hours(tmp_path / "b.edf", 12, repeated, start=second)
    assert totals(inspect(tmp_path), "seizures", "interictal_seconds") == [1, 57_540]


@pytest.mark.parametrize(
    ("written", "use"),
    [
        (b"+36000,5", "seizure"),
        (b"036000.5", "seizure"),
        (b"+36000.5", "seizure"),
        (b"+10:00:0", "doubtful"),
        (b"+3.6e+04", "doubtful"),
    ],
)
def test_an_onset_that_is_not_written_as_the_standard_says(tmp_path, written, use):
    path = write_hours(tmp_path / "a.edf", 12, [(60, 5, "sz"), (36000.5, 60, "Seizure")])
    path.write_bytes(path.read_bytes().replace(b"+36000.5", written))
    found = inspect(tmp_path)
    assert uses(found) == {("sz", "seizure"): 1, ("Seizure", use): 1}
    if use == "seizure":
        assert seizures(tmp_path)[0][1] == (36000.5, 36060.5)
    else:
        assert "since its time is damaged: 'Seizure' (1)" in told(found)


def test_a_mark_with_no_zero_byte_before_it_keeps_its_time(tmp_path):
    path = write_hours(tmp_path / "a.edf", 1, [(900, 60, "Seizure")])
    stored = b"+900\x1560\x14Seizure\x14"
    path.write_bytes(path.read_bytes().replace(b"\0" + stored, stored + b"\0"))
    assert seizures(tmp_path) == [[(900, 960)]]


def write_only_marks(path, start, onset):
    edf = edfio.Edf([], starttime=start.time(), annotations=[edfio.EdfAnnotation(onset, 60, "sz")])
    edf.startdate = start.date()
    edf.write(path)


@pytest.mark.parametrize("later", [0, 500])
def test_a_file_that_holds_only_marks(tmp_path, later):
    write_hours(tmp_path / "a.edf", 12)
    write_only_marks(tmp_path / "notes.edf", at(later), 20000 - later)
    assert seizures(tmp_path) == [[(20000, 20060)]]
    assert not read_cohort(tmp_path).skipped


def test_files_of_marks_among_recordings_with_one_start(tmp_path):
    for name in ("r1", "r10", "r2"):
        write_hours(tmp_path / f"{name}.edf", 1)
    write_only_marks(tmp_path / "r2_marks.edf", START, 100)
    write_only_marks(tmp_path / "whose.edf", START, 200)
    assert seizures(tmp_path) == [[(3700, 3760)]]
    assert "not on the timeline: 'sz' (1), in whose.edf" in told(inspect(tmp_path))


def test_a_table_with_a_header_and_no_rows(tmp_path):
    write_hours(tmp_path / "a.edf", 1)
    write_text(tmp_path / "seizures.csv", "subject,file,onset,end\n")
    assert "seizures.csv: lists no seizure" in told(inspect(tmp_path))


def test_a_person_whose_marks_are_not_understood_and_the_setting_that_names_them(tmp_path, capsys):
    write_hours(tmp_path / "ben/b.edf", 12, [(20000, None, "ZQ"), (20060, None, "ZQ off")])
    assert main(["inspect", str(tmp_path)]) == 2
    assert "events found: ZQ, ZQ off" in capsys.readouterr().err
    write_hours(tmp_path / "anna/a.edf", 12, [(20000, 60, "Seizure")])
    assert "ben has no seizure, although" in told(inspect(tmp_path))
    found = inspect(tmp_path, "--config.data.seizure_labels=ZQ,QZ")
    anna, ben = (subject | {"id": ""} for subject in found["subjects"])
    assert anna == ben
    assert "'QZ': no annotation has this label" in told(found)


def test_annotations_that_cannot_be_read_never_mean_no_seizure(tmp_path, monkeypatch):
    write_hours(tmp_path / "a.edf", 24, MARKED[:1])
    write_hours(tmp_path / "b.edf", 24, MARKED, start=at(72 * HOUR))
    monkeypatch.setattr("espjax.eeg.file.MOST_ANNOTATIONS", 1)
    found = inspect(tmp_path)
    assert totals(found, "interictal_seconds") == 19 * HOUR - 60
    assert "b.edf: its annotations cannot be read" in told(found)


def test_a_mark_that_a_source_drops_is_caught(tmp_path):
    times(tmp_path, MARKED)
    cohort, findings = read_cohort(tmp_path), Findings(tmp_path)
    kept, dropped = (findings.mark(1, 2, text, "a.edf") for text in ("one", "other"))
    session = dataclasses.replace(cohort.subjects[0].sessions[0], marks=(kept,))
    again = findings.cohort("lab", [Subject("a", (session,))], cohort.credit)
    assert again.stray_marks == (dropped,)


MAY_BE = [
    "Seizure",
    "sz end",
    "EEG onset",
    "offset",
    "seizure?",
    "aura",
    "Crise",
    "ZQ",
    "post-ictal",
]
_texts = st.sampled_from([*MAY_BE, "eyes closed", "no seizure", "end"]) | st.text(
    st.characters(categories=["L", "N", "P"]), min_size=1, max_size=8
)
_marks = st.lists(
    st.tuples(st.integers(-HOUR, 9 * HOUR), st.sampled_from([None, 20, 4000]), _texts), max_size=6
)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(_marks, min_size=1, max_size=3), st.sampled_from(["marks", "table", "bids"]))
def test_no_annotation_disappears(tmp_path_factory, files, source):
    folder, written = tmp_path_factory.mktemp("ward"), collections.Counter()
    for number, marks in enumerate(files):
        marks = [*marks, *[(1, 9, "sz")] * (number == 0)]
        start = at(5 * HOUR * number)
        if source == "bids":
            write_bids(
                folder, f"run-{number}", 4, "1\t9\tsz" * (number == 0), marks=marks, start=start
            )
        else:
            write_hours(folder / f"{number}.edf", 4, marks, start=start)
        written.update(text for *_, text in marks)
    if source == "table":
        write_text(folder / "seizures.csv", "file,onset,end,type\n0.edf,1,10,sz")
    written["sz"] += source != "marks"
    found, shown = inspect(folder), collections.Counter()
    for row in found["annotations"]:
        shown[row["text"]] += row["count"]
    assert shown == written

    spans = seizures(folder)[0]
    for number, marks in enumerate(files):
        for onset, _, text in marks:
            time = 5 * HOUR * number + onset
            is_covered = any(a - 4400 <= time <= b + 4400 for a, b in spans)
            assert text not in MAY_BE or is_covered or repr(text) in told(found)


@pytest.mark.slow
def test_the_report_shows_every_text_as_text(tmp_path):
    lab = write_lab(tmp_path / "lab")
    rows = (lab / "seizures.csv").read_text().splitlines()
    rows = [f"{rows[0]},type", *rows[1:], f"{rows[1]},<b>seizure?</b>", f"{rows[1]},baseline"]
    write_text(lab / "seizures.csv", "\n".join(rows))
    assert main(command(lab, tmp_path / "run")) == 0
    page = (tmp_path / "run/report.html").read_text()
    table = page.partition('<details id="annotations">')[2].partition("</details>")[0]
    assert re.findall(
        r"<tr><td><bdi>(.*?)</bdi></td><td>(\d+)</td>\s*<td>(Used|Left out)", table
    ) == [
        ("&lt;b&gt;seizure?&lt;/b&gt;", "1", "Left out"),
        ("seizure", "3", "Used"),
        ("baseline", "1", "Left out"),
    ]
    assert "Not counted as a seizure" in page
