"""A metric in a file of its own shows everywhere."""

import csv
import sys

import numpy as np
import pytest

from espjax.core.cohort import Seizure
from espjax.core.timing import Timing
from espjax.evaluation import metrics as package
from espjax.evaluation.metrics import evaluate, records
from espjax.evaluation.predictions import Predictions
from espjax.experiment.benchmark import tables
from espjax.report import write_report
from espjax.report.summary import format_summary

FILE = """
from espjax.evaluation.metrics.records import Metric
METRIC = Metric("{}.extra", "An extra figure", reason="it is lacking", column="extra", compute={})
"""
TIMING = Timing(60.0, 300.0, 600.0, 360.0)
SEIZURES = {("a", ""): [Seizure(3000, 3060), Seizure(9000, 9060)]}
START = np.arange(0, 12000, 60.0)
TABLE = Predictions.of(
    subject="a", start=START, duration=60, probability=START / 12000, label=np.arange(200) % 4 - 1
)
RUN = {"dataset": "lab", "split": "subject", "scope": "pooled", "timing": {}}


@pytest.fixture
def add_metric(tmp_path, monkeypatch):
    def forget():
        sys.modules.pop(f"{package.__name__}.extra", None)
        records.main_metrics.cache_clear()
        records.all_metrics.cache_clear()

    def add(part, compute):
        (tmp_path / "extra.py").write_text(FILE.format(part, compute))
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
        forget()
        monkeypatch.setattr(tables, "COLUMNS", records.by_column())

    yield add
    forget()


@pytest.mark.parametrize(
    ("part", "compute", "expected"),
    [
        ("window", "len", 150),
        ("event", "len", 1),
        ("forecast", "lambda people, risk: len(people['a'].rows)", 198),
    ],
)
def test_one_new_file_shows_in_every_output(add_metric, tmp_path, part, compute, expected):
    add_metric(part, compute)
    metrics = evaluate(TABLE, SEIZURES, TIMING)
    assert metrics[part]["extra"] == metrics["subjects"]["a"][part]["extra"] == expected
    write_report(tmp_path / "report.html", metrics, TABLE, SEIZURES, TIMING)
    markdown = tables.write_tables(tmp_path, [tables.Run("x", "All", "", metrics | {"run": RUN})])
    for text in (format_summary(metrics), (tmp_path / "report.html").read_text(), markdown):
        assert f"{expected}.000" in text.partition("An extra figure")[2]
    with (tmp_path / "results.csv").open() as file:
        assert float(next(csv.DictReader(file))["extra"]) == expected


def test_a_null_metric_has_its_reason(add_metric):
    add_metric("window", "lambda windows: float('nan')")
    window = evaluate(TABLE, SEIZURES, TIMING)["window"]
    assert (window["extra"], window["unavailable"]["extra"]) == (None, "it is lacking")
