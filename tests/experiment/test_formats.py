"""From a folder of mixed formats, and from the long-term corpora, to a report."""

from datetime import time

import openpyxl
import pytest

import espjax
from espjax.files.tables import read_table
from tests.fixtures import formats, long_term
from tests.fixtures.coded import write_coded_edf
from tests.fixtures.sources import at

pytestmark = pytest.mark.slow

SEIZURES = [(onset, onset + 10) for onset in (300, 700, 1100)]
PREICTAL = [(onset - 80, onset - 20) for onset, _ in SEIZURES]
TIMING = {"horizon": "20s", "preictal": "1min", "interictal_margin": "90s", "lead_gap": "2min"}


def write_lab(root):
    labels, options = formats.LABELS[:3], {"rate": formats.RATE, "preictal": PREICTAL}
    write_coded_edf(root / "anna/a.edf", labels, 400, **options)
    for name, clock in (("b", 400), ("c", 800)):
        # In EDF's steps, since without noise the rounding is all that most bands hold.
        values = formats.microvolts(400, clock, PREICTAL).round(1)
        formats.write_brainvision(root / "anna" / name, values, start=at(clock))
    book = openpyxl.Workbook()
    for row in (
        ("Patient", "File", "Onset", "End"),
        ("anna", "a.edf", 300, 310),
        ("anna", "b.vhdr", at(700), at(710)),
        ("anna", "c", time(9, 18, 20), time(9, 18, 30)),
    ):
        book.active.append(row)
    book.save(root / "seizures.xlsx")


def write_swec_matlab(root):
    long_term.write_swec_matlab(root, "ID01", [1], SEIZURES, 200, 1200, PREICTAL)


def write_swec_hdf5(root):
    long_term.write_swec_hdf5(root, "ID01", 3, 400, SEIZURES, 200, PREICTAL)


def write_epilepsiae(root):
    for number in range(3):
        long_term.write_block(
            root / "pat_1", number, 400 * number, 400, rate=200, preictal=PREICTAL
        )
    long_term.write_seizure_list(root / "pat_1", SEIZURES)


@pytest.mark.parametrize("write", [write_lab, write_swec_matlab, write_swec_hdf5, write_epilepsiae])
def test_a_rhythm_before_each_seizure_is_found(tmp_path, write):
    write(tmp_path / "data")
    changes = {f"protocol.{key}": value for key, value in TIMING.items()}
    changes |= {"data.path": str(tmp_path / "data"), "data.cache": str(tmp_path / "builds")}
    config = espjax.get_config("band_power", changes | {"data.window": "10s", "final_model": False})
    metrics = espjax.train_and_evaluate(config, tmp_path / "run")
    seizures = read_table(tmp_path / "run/seizures.csv", ["onset_seconds"])
    assert seizures.numbers("onset_seconds").tolist() == [300, 700, 1100]
    assert metrics["window"]["auc"] == 1
    assert (tmp_path / "run/report.html").is_file()
