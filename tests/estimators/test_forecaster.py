import csv
import io

import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.core.trends import trailing_mean
from tests.fixtures.runs import brief, probabilities, rows_of

HOUR, HOURS = 3600, 24 * 400
TIMING = {"protocol.horizon": "30min", "protocol.preictal": "1h"}


def write_person(root, counts, seizure_hours):
    (root / "anna").mkdir(parents=True)
    rows = [f"{HOUR * hour},{HOUR},{count:.4f}" for hour, count in enumerate(counts)]
    (root / "anna/features.csv").write_text(
        "\n".join(["start_seconds,duration_seconds,spikes", *rows])
    )
    onsets = HOUR * np.asarray(seizure_hours) + 1700
    rows = [f"anna,{onset},{onset + 60}" for onset in onsets]
    (root / "seizures.csv").write_text("\n".join(["subject,onset_seconds,end_seconds", *rows]))
    return root


def cycling(seed=0):
    """Noisy counts with a cycle of about nine days, and seizures while they rise."""
    random = np.random.default_rng(seed)
    angle = np.cumsum(random.normal(2 * np.pi / (9 * 24), 0.03, HOURS))
    risk = 0.01 * np.exp(2 * np.cos(angle))
    return np.sin(angle) + random.normal(0, 1, HOURS), np.flatnonzero(random.random(HOURS) < risk)


def run(data, workdir, **changes):
    config = espjax.get_config(
        "forecast", TIMING | {"data.path": str(data), "baseline": False} | changes
    )
    return espjax.train_and_evaluate(config, workdir)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    home = tmp_path_factory.mktemp("forecast")
    return home, run(write_person(home / "data", *cycling()), home / "run", baseline=True)


def test_a_trailing_mean_is_the_weighted_mean_of_the_known_past():
    random = np.random.default_rng(0)
    times, values = (
        np.cumsum(random.choice([1, 1, 90], 60)).astype(float),
        random.normal(size=(60, 2)),
    )
    values[7] = np.nan
    age = times[:, None] - times
    weights = np.where((age >= 0) & np.isfinite(values[:, 0]), np.exp(-np.abs(age) / 2), 0)
    expected = weights @ np.nan_to_num(values) / weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(trailing_mean(times, values, 2.0), expected, atol=1e-12)


def test_the_phase_of_a_cosine_is_found_from_its_past():
    times = np.arange(3000.0)
    cycle = trailing_mean(times, np.cos(2 * np.pi * times / 24 + 1)[:, None], 240.0, 24.0)[2000:, 0]
    np.testing.assert_allclose(
        2 * cycle, np.exp(1j * (2 * np.pi * times[2000:] / 24 + 1)), atol=0.02
    )


@pytest.mark.slow
def test_it_finds_a_rising_phase_that_the_baseline_cannot_see_and_is_calibrated(trained):
    home, metrics = trained
    assert metrics["comparisons"]["clock_and_history"]["difference"] > 0.03
    assert metrics["verdict"]["outcome"] == "better"
    assert metrics["verdict"]["beats_baseline"] is True
    share = metrics["forecast"]["before_seizure"] / metrics["forecast"]["count"]
    assert probabilities(home / "run").mean() == pytest.approx(share, rel=0.25)
    assert metrics["forecast"]["brier_skill"] > 0


@pytest.mark.slow
def test_counts_that_know_nothing_earn_nothing_although_the_diary_predicts(tmp_path):
    data = write_person(tmp_path / "data", cycling(seed=1)[0], cycling()[1])
    metrics = run(data, tmp_path / "run")
    assert metrics["forecast"]["auc"] > 0.6
    assert (metrics["verdict"]["outcome"], metrics["verdict"]["beats_controls"]) == (
        "not_better",
        False,
    )


@pytest.mark.slow
@pytest.mark.parametrize("folder", [".", "baseline"])
def test_changing_the_future_changes_no_earlier_forecast(trained, tmp_path, folder):
    (counts, seizures), (others, later), now = cycling(), cycling(seed=2), 2500
    counts[now:] = 5 * others[now:]
    data = write_person(
        tmp_path / "data", counts, [*seizures[seizures < now], now, *later[later > now]]
    )
    run(data, tmp_path / "run", baseline=folder == "baseline")
    first, second = (
        [(row["probability"], row["alarm"]) for row in rows_of(home / "run" / folder)]
        for home in (trained[0], tmp_path)
    )
    past = sum(float(row["start_seconds"]) < now * HOUR for row in rows_of(tmp_path / "run"))
    assert past > 2000
    assert first[:past] == second[:past]
    assert first[past] != second[past]


@pytest.mark.slow
def test_predict_gives_a_folds_rows_from_the_seizures_so_far(trained, tmp_path, capsys):
    home, _ = trained
    fold = [row for row in rows_of(home / "run") if row["fold"] == "9"]
    hours = round(float(fold[-1]["start_seconds"]) / HOUR) + 1
    counts, seizures = cycling()
    data = write_person(tmp_path, counts[:hours], seizures[seizures < hours])
    found = espjax.load_predictor(home / "run", fold=9).predict(data / "anna")
    assert found.probability[-len(fold) :] == pytest.approx([float(r["probability"]) for r in fold])

    table = (data / "seizures.csv").rename(tmp_path / "diary.csv")
    command = ["predict", str(home / "run"), str(data / "anna/features.csv")]
    assert cli.main(command) == 2
    assert "--seizures" in capsys.readouterr().err
    assert cli.main([*command, f"--seizures={table}"]) == 0
    assert len(list(csv.DictReader(io.StringIO(capsys.readouterr().out)))) == hours
    table.write_text(table.read_text().replace("anna", "bea"))
    assert cli.main([*command, f"--seizures={table}"]) == 2
    assert cli.main(["export", str(home / "run"), "--format=onnx", f"--out={tmp_path}/m.onnx"]) == 2


@pytest.mark.slow
def test_on_eeg_it_reads_band_powers(lab, tmp_path):
    changes = {
        k: v
        for k, v in brief(lab).protocol.items()
        if k in ("horizon", "preictal", "interictal_margin")
    }
    run(lab, tmp_path, **{f"protocol.{k}": v for k, v in changes.items()}, **{"data.window": "4s"})
    fold = [row for row in rows_of(tmp_path) if row["fold"] == "1"]
    found = espjax.load_predictor(tmp_path, fold=1).predict(
        lab / "a", seizures=tmp_path / "seizures.csv"
    )
    own = np.isin(found.start, [float(row["start_seconds"]) for row in fold])
    assert found.probability[own] == pytest.approx(
        [float(row["probability"]) for row in fold], rel=1e-3
    )


@pytest.mark.slow
def test_the_implant_counts(real_data, tmp_path):
    metrics = run(real_data / "rns", tmp_path, **{"data.subjects": "p01,p02,p04,p05"})
    assert metrics["forecast"]["auc"] > 0.7
    assert metrics["controls"]["clock_and_history"]["forecast"]["auc"] > 0.68
