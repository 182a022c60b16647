"""Tables as spreadsheets leave them, and the table that `inspect` writes."""

import csv
from datetime import datetime

import openpyxl
import pytest

from espjax.cli import main
from espjax.sources.registry import read_cohort
from tests.fixtures.skeleton import write_skeleton
from tests.fixtures.sources import at, seizure_times, summary_text, write_text
from tests.fixtures.wards import (
    HOUR,
    inspect,
    told,
    totals,
    uses,
    write_bids,
    write_hours,
    write_scans,
)

# Anna's day begins at 09:00 on 17 May 2019, which spreadsheets count as day 43602.
CLEAN = [(5400, 5454), (43650, 43704)]
ONSETS = [43602 + (9 * HOUR + onset) / 86400 for onset, _ in CLEAN]
LENGTH = 54 / 86400


def seizures(folder):
    return [seizure_times(s) for subject in read_cohort(folder).subjects for s in subject.sessions]


def rows(form):
    return "\n".join(form(onset) for onset in ONSETS)


@pytest.mark.parametrize(
    "table",
    [
        "subject,onset,end\n" + rows(lambda day: f"anna,{day:.8f},{day + LENGTH:.8f}"),
        "file;onset;end\n" + rows(lambda day: f"a;{day:.6f};{day + LENGTH:.6f}").replace(".", ","),
        "subject,onset,duration\n" + rows(lambda day: f"anna,{day:.8f},54"),
        "subject,onset,duration\n" + rows(lambda day: f"anna,{day:.8f},{LENGTH:.8f}"),
        "date,onset,end\n" + rows(lambda day: f"43602,{day % 1:.8f},{day % 1 + LENGTH:.8f}"),
        "date,onset,duration\n43602,10:30:00,54\n43602,21:07:30,54",
        "file,onset,duration\na.edf,5400,54\na.edf,43650.0000,54",
        "file,onset,end\n,(s),[seconds]\na.edf,5400,5454\na.edf,43650,43704",
        "file,onset,end\n,-,-\na.edf,5400,5454\na.edf,43650,43704",
        "file,onset,end,type\na,5400,5454,seizure while at dinner\na,43650,43704,sleep seizure",
        "file,onset,duration\n,min,s\na.edf,90,54\na.edf,727.5,54",
        "file,onset,duration\nname,sec,ms\na.edf,5400,54000\na.edf,43650,54000",
        "subject,file,onset,duration\nanna,a,5400,54\nanna,a,43650,54\nTotal,,2,108\nMean,,,54",
        "subject,onset,end\nanna,5400,5454\nanna,43650,43704\nTotal,49050,49158",
        "file,onset,duration\na,5400,54\na,43650,54\n,,108",
    ],
)
def test_serial_dates_and_rows_of_units_or_totals(tmp_path, table):
    write_hours(tmp_path / "anna/a.edf", 24)
    write_text(tmp_path / "seizures.csv", table)
    assert seizures(tmp_path) == [CLEAN]


def test_a_serial_date_with_few_decimals_is_questioned(tmp_path):
    write_hours(tmp_path / "a.edf", 24)
    write_text(tmp_path / "seizures.csv", "onset,end\n43602.4376,43602.4382")
    assert "may be 4 s off" in told(inspect(tmp_path))


@pytest.mark.parametrize("as_dates", [True, False])
def test_a_table_saved_as_xlsx(tmp_path, as_dates):
    write_hours(tmp_path / "anna/a.edf", 24)
    book = openpyxl.Workbook()
    book.active.append(["Patient", "Onset", "Duration"])
    book.active.append([None, "yyyy-mm-dd hh:mm:ss", "s"])
    for (onset, _), serial in zip(CLEAN, ONSETS, strict=True):
        book.active.append(["anna", at(onset) if as_dates else serial, 54])
    book.active.append(["Total", None, 108])
    book.save(tmp_path / "seizures.xlsx")
    assert seizures(tmp_path) == seizures(tmp_path / "anna") == [CLEAN]


def test_a_table_that_is_not_read_is_named(tmp_path):
    write_hours(tmp_path / "a.edf", 1, [(9, 9, "sz")])
    write_text(tmp_path / "Seizures 2019.csv", "file,onset,end\na,100,110")
    assert "Seizures 2019.csv: not read" in told(inspect(tmp_path))


MARKS = [(100.125, None, "sz onset"), (150, None, "sz end"), (40000, None, "=1+1 seizure?")]


def lab(folder):
    write_hours(folder / "anna/a.edf", 12, [*MARKS, (43190, None, "Seizure")])
    write_hours(folder / "anna/b.edf", 12, [(20, None, "sz end")], start=at(12 * HOUR + 9))
    write_hours(folder / "-ben/a.edf", 12, [(500, 0.004, "Seizure")])
    write_hours(folder / "carl/a.edf", 1)


def flat_with_dates(folder):
    write_hours(folder / "x.edf", 12, MARKS)
    write_hours(folder / "y.edf", 12, start=at(20 * HOUR))
    write_hours(folder / "z.edf", 1)
    lines = [f"anna,,{at(hours * HOUR)},60" for hours in (-2, 15, 25, 33)]
    lines += ["anna,x.edf,,", "anna,y.edf,,", "ben,z.edf,,"]
    write_text(folder / "seizures.csv", "\n".join(["subject,file,onset,duration", *lines]))


def bids(folder):
    first = write_bids(folder, "run-1", 24, "600\t60\tseizure", marks=MARKS)
    second = write_bids(folder, "run-1", 24, "600\t60\tseizure", session="2")
    third = write_bids(folder, "run-1", 12, "9000\t60\tseizure", session="3")
    write_scans({first: at(0), second: at(24 * HOUR), third: datetime(2021, 3, 3)})


def chbmit(folder):
    listed = [
        ("chb05_01.edf", "09:00:00", "21:00:00", [(9000, 9060)]),
        ("chb05_02.edf", "21:00:05", "23:00:05", [(70, 99)]),
    ]
    write_text(folder / "chb05/chb05-summary.txt", summary_text(listed))
    write_hours(folder / "chb05/chb05_01.edf", 12, MARKS)


def write_back(folder):
    assert main(["inspect", str(folder), f"--write-seizures={folder.parent / 'new.csv'}"]) == 0
    return (folder.parent / "new.csv").replace(folder / "seizures.csv")


def doubts(found):
    return sum(row["count"] for row in found["annotations"] if row["use"] == "doubtful")


@pytest.mark.parametrize("write", [lab, flat_with_dates, bids, chbmit])
def test_the_written_table_gives_the_same_cohort_and_can_be_edited(tmp_path, write):
    write(folder := tmp_path / "data")
    before, times = inspect(folder), seizures(folder)
    table = write_back(folder)
    after = inspect(folder)
    assert after["format"] == before["format"]
    assert [s["id"] for s in after["subjects"]] == [s["id"] for s in before["subjects"]]
    assert seizures(folder) == [[pytest.approx(s, abs=0.005) for s in own] for own in times]
    assert doubts(after) == doubts(before) > 0

    text = table.read_text()
    table.write_text(text.replace(",doubtful,", ",no seizure,"))
    dismissed = inspect(folder)
    assert (doubts(dismissed), totals(dismissed, "seizures")) == (0, totals(before, "seizures"))
    table.write_text(text.replace(",40000,,doubtful,", ",40000,40050,seizure,"))
    assert (40000, 40050) in [times for own in seizures(folder) for times in own]


def test_the_written_rows(tmp_path):
    lab(folder := tmp_path / "data")
    with write_back(folder).open() as file:
        written = [row[:7] for row in csv.reader(file)]
    assert written[1:] == [
        ["'-ben", "'-ben/a.edf", "500", "", "seizure", "'-ben/a.edf", "Seizure"],
        ["anna", "anna/a.edf", "100.1250", "150", "seizure", "anna/a.edf", "sz onset | sz end"],
        ["anna", "anna/a.edf", "40000", "", "doubtful", "anna/a.edf", "'=1+1 seizure?"],
        [
            *("anna", "anna/a.edf", "43190", "43229", "seizure"),
            *("anna/a.edf, anna/b.edf", "Seizure | sz end"),
        ],
        ["anna", "anna/b.edf", "", "", "", "", ""],
        ["carl", "carl/a.edf", "", "", "", "", ""],
    ]


def test_a_deleted_row_is_shown_and_one_subjects_folder_finds_the_table(tmp_path):
    chbmit(folder := tmp_path / "data")
    table = write_back(folder)
    table.write_text("".join(r for r in table.read_text().splitlines(True) if ",9000," not in r))
    for path in (folder, folder / "chb05"):
        found = inspect(path)
        assert (totals(found, "seizures"), uses(found)["seizure", "doubtful"]) == (1, 1)


def test_a_table_for_scoring_in_a_corpus_is_not_taken_for_a_correction(tmp_path):
    chbmit(tmp_path)
    write_text(tmp_path / "seizures.csv", "subject,onset_seconds,end_seconds\nchb05,1,2")
    found = inspect(tmp_path)
    assert totals(found, "seizures") == 2
    assert "seizures.csv: not read" in told(found)


def test_a_users_table_is_never_overwritten(tmp_path, capsys):
    lab(tmp_path)
    command = ["inspect", str(tmp_path), f"--write-seizures={tmp_path / 'seizures.csv'}"]
    assert main(command) == main(command) == 0
    edited = (tmp_path / "seizures.csv").read_text().replace(",150,", ",151,")
    write_text(tmp_path / "seizures.csv", edited)
    assert main(command) == 2
    assert "It is left as it is" in capsys.readouterr().err
    assert (tmp_path / "seizures.csv").read_text() == edited


def test_the_round_trip_of_chbmit(real_data, tmp_path):
    folder = write_skeleton(real_data, tmp_path / "data")
    before = inspect(folder)["subjects"]
    write_back(folder)
    found = inspect(folder)
    assert "its rows replace" in told(found)
    assert (found["subjects"], doubts(found)) == (before, 0)
