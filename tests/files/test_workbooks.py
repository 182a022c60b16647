import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest
import xlsxwriter

from espjax.errors import InputError
from espjax.files.tables import read_table

HEADER = ["subject", "onset"]


def save(path, *sheets, change=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    if change:
        change(book.worksheets[0])
    book.save(path)
    return path


def patched(path, old, new, member="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members[member]
    members[member] = members[member].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "seizures.xlsx"


@pytest.mark.parametrize("date_1904", [False, True])
def test_cells_become_text_that_has_one_meaning(path, date_1904):
    cases = [
        (datetime(2024, 3, 1, 14, 5, 9), "m/d/yy h:mm", "2024-03-01 14:05:09"),
        (datetime(2024, 3, 1), "dd/mm/yyyy hh:mm", "2024-03-01 00:00:00"),
        (datetime(2024, 3, 1, 14, 5, 9), "hh:mm:ss", "2024-03-01 14:05:09"),
        (date(2024, 3, 1), "[$-th-TH]dd/mm/yyyy", "2024-03-01"),
        (time(14, 5, 9, 500000), "h:mm:ss AM/PM", "14:05:09.500"),
        (time(0, 12, 30), "mm:ss", "00:12:30"),
        (time(12, 30), "h:mm", "12:30"),
        (timedelta(hours=26, seconds=1), "[h]:mm:ss", "26:00:01"),
        (26 / 24, "h:mm:ss", "26:00:00"),
        (1234.5, "#,##0", "1234.5"),
        (7, "000", "007"),
        (12.0, "0.00", "12"),
        ('two\nlines, "quoted"', "@", 'two lines, "quoted"'),
    ]
    with xlsxwriter.Workbook(path, {"date_1904": date_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        for row, (value, shown, _) in enumerate(cases, 1):
            sheet.write(row, 1, value, book.add_format({"num_format": shown}))
    assert read_table(path, HEADER).texts("onset") == [text for *_, text in cases]


def test_a_number_is_never_taken_for_a_thousand(path):
    table = read_table(save(path, [HEADER, ["a", 1.234], ["a", "2,5"]]), HEADER)
    assert table.numbers("onset").tolist() == [1.234, 2.5]


def test_titles_margins_and_merged_cells(path):
    rows = [["Ward 3"], [], [None, *HEADER], [None, "anna", 5, "check"], [None, None, 9]]
    table = read_table(save(path, rows, change=lambda sheet: sheet.merge_cells("B4:B5")), HEADER)
    assert (table.texts("subject"), table.texts("onset")) == (["anna", "anna"], ["5", "9"])
    assert table.lines == [4, 5]


def test_csv_in_one_column(path):
    table = read_table(save(path, [["subject;onset"], ["anna;1,5"]]), HEADER)
    assert table.numbers("onset").tolist() == [1.5]


def test_rows_beyond_the_stated_size_are_read(path):
    patched(save(path, [HEADER, ["a", 1], ["a", 2]]), b'ref="A1:B3"', b'ref="A1:B2"')
    assert read_table(path, HEADER).texts("onset") == ["1", "2"]


def test_the_sheet_with_the_header_is_read_and_the_others_are_named(path, caplog):
    save(path, [["Read me"]], [HEADER], [HEADER, ["a", 1]])
    assert read_table(path, HEADER).texts("onset") == ["1"]
    assert "Left out: 'Sheet', 'Sheet1'" in caplog.text


def test_a_sheet_for_each_subject_is_refused_rather_than_read_in_part(path):
    sheets = [HEADER, ["a", 1]], [HEADER, ["b", 2]]
    with pytest.raises(InputError, match="'Sheet', 'Sheet1' each hold a table"):
        read_table(save(path, *sheets), HEADER)
    save(path, *sheets, change=lambda sheet: setattr(sheet, "sheet_state", "hidden"))
    assert read_table(path, HEADER).texts("subject") == ["b"]


def test_a_row_that_is_struck_through_is_questioned(path):
    def strike(sheet):
        sheet["B3"].font = openpyxl.styles.Font(strike=True)

    with pytest.raises(InputError, match="line 3: text is struck through"):
        read_table(save(path, [HEADER, ["a", 1], ["a", 2]], change=strike), HEADER)


def test_a_formula_gives_its_result_or_is_refused(path):
    def write(*result):
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, HEADER)
            sheet.write_formula("B2", "=60*2", None, *result)
        return path

    assert read_table(write(120), HEADER).texts("onset") == ["120"]
    for make in (write, lambda: save(path, [HEADER, ["a", "=60*2"]])):
        with pytest.raises(InputError, match=r"cell B2 .* has not been computed"):
            read_table(make(), HEADER)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<sheetData>", lambda: b"<sheetData>" + b" " * (65 << 20), "limit of 64 MB"),
        (b"</sheetData>", lambda: b'<row><c r="XFD3"/></row>' * 400 + b"</sheetData>", "cells"),
        (b'<row r="2"', lambda: b'<row r="900000000"', "1,048,576 rows"),
        (b"<worksheet", lambda: b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "cannot be read"),
        (b"</sheetData>", lambda: b"", "cannot be read as an Excel workbook"),
    ],
    ids=["bytes", "cells", "rows", "entities", "damaged"],
)
def test_a_workbook_that_inflates_or_is_damaged_is_refused(path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_table(patched(save(path, [HEADER, ["a", 1]]), old, new()), HEADER)


def test_rows_are_limited(path):
    save(path, [HEADER, ["a", 1], ["a", 2]])
    assert len(read_table(path, HEADER, most_rows=2)) == 2
    with pytest.raises(InputError, match="more rows than the limit of 1"):
        read_table(path, HEADER, most_rows=1)
