import csv
import json
import statistics

import numpy as np
import pytest

from espjax.cli import main
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from espjax.experiment.benchmark.published import PUBLISHED
from espjax.experiment.benchmark.tables import Run, write_tables
from espjax.sources import kaggle, melbourne
from tests.fixtures.predictions import USUAL
from tests.fixtures.runs import BRIEF, write_lab
from tests.fixtures.tusz import write_tiny_tusz


def metrics_of(dataset, subjects=("a",), **marks):
    """The first subject has an AUC of 0.75, and any other one of 1."""
    table = Predictions.of(
        subject=np.repeat(subjects, 4),
        start=np.arange(4 * len(subjects)),
        duration=1,
        probability=[0.1, 0.6, 0.4, 0.9] + [0.1, 0.2, 0.8, 0.9] * (len(subjects) - 1),
        label=[0, 0, 1, 1] * len(subjects),
    )
    run = {"dataset": dataset, "split": "official", "scope": "pooled", "timing": {}}
    run |= {"parameters": 185506, "training_seconds": 61.0}
    return {**evaluate(table, None, USUAL, **marks), "run": run}


def on_benchmarks(numbers):
    metrics = {**metrics_of("mlspred_bench"), "validation_at_half": {"auc": 0.5}}
    return [Run("espformer:paper", f"BM{number}", "", metrics) for number in numbers]


def read_results(folder):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return {(r["config"], r["task"], r["split"], r["source"]): r for r in csv.DictReader(file)}


def cells(markdown, task):
    rows = [line.split("|")[1:-1] for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in row[1:]] for row in rows if row[0].strip() == task]


@pytest.mark.parametrize("key", [key for key, paper in PUBLISHED.items() if len(paper.figures) > 1])
def test_published_rows_average_to_the_published_mean(key):
    """Catches a slip in copying. ResNet's misprinted AUC of 0.7% entered the paper's mean."""
    *rows, mean = PUBLISHED[key].figures.values()
    for name, figure in mean.items():
        found = statistics.fmean(row.get(name, 0.007) for row in rows)
        last_digit = 0.01 if name.startswith("unsmoothed") else 0.001
        assert found == pytest.approx(figure, abs=last_digit), name


def test_published_figures_stand_beside_validation_only_with_their_protocol(tmp_path):
    markdown = write_tables(tmp_path, on_benchmarks(range(1, 13)))
    validation, test = cells(markdown, "BM4")
    assert (validation[:2], test[0]) == (["0.500", "0.827"], "0.750")
    assert validation[-2:] == test[-2:] == ["185,506", "61"]
    assert cells(markdown, "Mean")[0][1] == "0.690"
    assert cells(markdown, "")[0][:2] == ["Window AUC, pooled", "Window AUC, pooled, published"]
    assert "selected on that split" in markdown
    assert "BM11's published figures rest on corrupt rows" in markdown
    row = read_results(tmp_path)["espformer:paper", "BM4", "validation", "published"]
    assert (row["auc"], row["parameters"]) == ("0.827", "")
    assert "Table II" in row["protocol"]


def test_a_mean_over_some_benchmarks_is_not_compared_with_the_papers(tmp_path):
    assert cells(write_tables(tmp_path, on_benchmarks([1, 4])), "Mean")[0][:2] == ["0.500", "n/a"]


@pytest.mark.parametrize(
    ("config", "dataset", "marks", "published"),
    [
        ("three_tower", "chbmit", {}, {"chb01", "chb02", "Mean"}),
        ("three_tower", "chbmit", {"simulated": True}, set()),
        ("three_tower", "siena", {}, set()),
        ("band_power", "chbmit", {}, set()),
        ("mvit:aes", kaggle.FORMAT, {}, {"All"}),
        ("mvit:melbourne", melbourne.FORMAT, {}, {"All"}),
    ],
)
def test_published_figures_need_the_same_model_and_data(
    tmp_path, config, dataset, marks, published
):
    write_tables(
        tmp_path, [Run(config, "All", "", metrics_of(dataset, ["chb01", "chb02"], **marks))]
    )
    rows = read_results(tmp_path)
    assert {task for _, task, _, source in rows if source == "published"} == published
    assert rows[config, "Mean", "test", "measured"]["auc"] == "0.875"


def test_marks_stand_beside_the_figures_and_names_stay_text(tmp_path):
    leaky = metrics_of("lab", ["=a|<b>"], leaky=True)
    markdown = write_tables(tmp_path, [Run("x", "All", "", leaky), Run("y", "All", "", leaky)])
    assert cells(markdown, "")[0] == ["x (LEAKY)", "y (LEAKY)"]
    assert r"=a\|\<b\>" in markdown
    assert read_results(tmp_path)["x", "'=a|<b>", "test", "measured"]["marks"] == "LEAKY"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--benchmarks=0-3"], "from 1 to 12"),
        (["--benchmarks=3-1"], "from 1 to 12"),
        (["--config=band_power"], "two configs are named band_power"),
    ],
)
def test_a_slip_is_refused_before_any_work(tmp_path, capsys, flags, message):
    assert main(["benchmark", "--config=band_power", f"--data={tmp_path}", *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_two_configs_over_benchmarks_resume_and_name_what_cannot_run(tmp_path, capsys):
    write_tiny_tusz(tmp_path / "tusz")
    out = tmp_path / "out"
    command = ["benchmark", f"--data={tmp_path / 'tusz'}", f"--workdir={out}"]
    command += ["--config.train.epochs=2", "--config.train.fit_to_data=false"]
    assert main([*command, "--config=band_power", "--benchmarks=1,12"]) == 0
    markdown = capsys.readouterr().out
    assert markdown == (out / "results.md").read_text()
    assert "band_power, BM12:" in markdown.partition("## Not run")[2]
    first = read_results(out)
    folder = out / first["band_power", "BM1", "test", "measured"]["folder"]
    metrics = json.loads((folder / "metrics.json").read_text())
    for split, part in (("test", "window"), ("validation", "validation_at_half")):
        row = first["band_power", "BM1", split, "measured"]
        assert float(row["accuracy"]) == metrics[part]["accuracy"]
        assert int(row["parameters"]) == metrics["run"]["parameters"]

    # Equal rows have equal training times, so nothing was trained again.
    assert main([*command, "--config=band_power", "--config=band_power:bm1", "--benchmarks=1"]) == 0
    second = read_results(out)
    assert first.items() < second.items()
    assert len(second) == 4


@pytest.mark.slow
def test_a_timeline_gives_a_row_for_each_subject(tmp_path):
    data, out = write_lab(tmp_path / "lab", subjects=("a", "b")), tmp_path / "out"
    flags = [f"--config.{key}={value}" for key, value in BRIEF.items()]
    flags += ["--config.protocol.scope=per_subject", f"--data={data}", f"--workdir={out}"]
    flags.append("--config.protocol.split=seizure")
    assert main(["benchmark", "--config=band_power", *flags]) == 0
    rows = {key[1]: row for key, row in read_results(out).items()}
    assert [(task, row["seizures"]) for task, row in rows.items()] == [
        ("a", "3"),
        ("b", "3"),
        ("All", "6"),
        ("Mean", ""),
    ]
    metrics = json.loads((out / rows["b"]["folder"] / "metrics.json").read_text())
    assert float(rows["b"]["auc"]) == metrics["subjects"]["b"]["window"]["auc"]
