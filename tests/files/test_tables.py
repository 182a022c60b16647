import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from espjax.errors import InputError
from espjax.files.tables import read_table, write_table

CLEAN = "subject,onset_seconds\nZoë,12.5\nb,1900\n"
COLUMNS = ("subject", "onset_seconds")
SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "semicolons": "sep=;\nsubject;onset_seconds\nZoë;12,5\nb;1900".encode(),
    "quoted decimal comma": 'subject,onset_seconds\nZoë,"12,5"\nb,"1.900,0"'.encode(),
    "thousands": 'subject,onset_seconds\nZoë,12.5\nb,"1,900.00"'.encode(),
    "case and spaces": " Subject , Onset (seconds)\n Zoë , 12.5 \nb, 1.9e3".encode(),
    "title and empty rows": "Ward\n\nsubject,onset_seconds,\n,\nZoë,12.5,\n\nb,1900\n,\n".encode(),
    "repeated header": CLEAN.replace("\nb", "\nsubject,onset_seconds\n# later\nb").encode(),
    "pasted from a chat": "```\nsubject,onsetSeconds\nZoë,\uff11\uff12.5\nb,1900\n```".encode(),
    "alias": CLEAN.replace("subject", "Patient").encode(),
}


@pytest.mark.parametrize("saved", SAVED_AS)
def test_a_table_as_people_save_it(tmp_path, saved):
    (tmp_path / "t.csv").write_bytes(SAVED_AS[saved])
    table = read_table(tmp_path / "t.csv", COLUMNS, {"patient": "subject"})
    assert table.texts("subject") == ["Zoë", "b"]
    assert table.numbers("onset_seconds").tolist() == [12.5, 1900]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("PK\x03\x04", "Excel workbook"),
        ("subject,start\na,1", "no column onset_seconds"),
        ("subject,onset_seconds\na,12,5", "line 2: 3 cells under 2 column names"),
        ('subject,onset_seconds\n\na,"1,900"', "line 3: .*decimals or a thousands separator"),
        ("subject;onset_seconds\na;1.900\nb;2,5", "line 2: .*decimals or a thousands separator"),
        ("subject\tonset_seconds\tend\na\t1.900\t2,5", "decimals or a thousands separator"),
        ("subject,onset_seconds\na,n/a", "line 2: onset_seconds is 'n/a'"),
        ("subject,onset_seconds\na,inf", "line 2: onset_seconds is 'inf'"),
        ("subject,onset_seconds\na,1\nb", "line 3: onset_seconds is empty"),
        ('subject,onset_seconds\n"a,1\nb,2', "line 2: .*stray quotation mark"),
        ("subject,onset_seconds,Onset seconds\na,1,2", "more than one column"),
    ],
)
def test_an_unclear_table_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=rf"t\.csv.*{cause}"):
        read_table(tmp_path / "t.csv", COLUMNS).numbers("onset_seconds")


def test_missing_numbers_where_they_are_allowed(tmp_path):
    (tmp_path / "t.tsv").write_text("a\tb\nN/A\tx\n\tx\n3\tx\n")
    numbers = read_table(tmp_path / "t.tsv", ["a"]).numbers("a", allow_missing=True)
    np.testing.assert_array_equal(numbers, [np.nan, np.nan, 3])


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(1 << 33)
    with pytest.raises(InputError, match="limit of 512 MB"):
        read_table(tmp_path / "t.csv", COLUMNS)


def test_formulas_are_written_as_text(tmp_path):
    write_table(tmp_path / "t.csv", COLUMNS, [("=1+1", -2.5), ("@a", 1), ("plain", 2)])
    assert (tmp_path / "t.csv").read_text().split()[1:] == ["'=1+1,-2.5", "'@a,1", "plain,2"]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.text("'=+-@ ,;\"\n#aé", max_size=6).map(str.rstrip),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_what_is_written_is_read_back(tmp_path_factory, text, number):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    write_table(path, COLUMNS, [(text, number)])
    table = read_table(path, COLUMNS)
    assert (table.texts("subject"), table.numbers("onset_seconds").tolist()) == ([text], [number])
