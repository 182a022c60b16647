"""The report as text; test_browser.py opens it."""

import dataclasses
import re

import numpy as np
import pytest

from espjax import InputError
from espjax.evaluation.events import score_sessions
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from espjax.report import write_report
from espjax.report.risk_image import draw_risk
from espjax.report.timeline import draw_strip
from tests.fixtures.predictions import RULE, USUAL, alarms_at, seizures_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def strip_of(table, seizures):
    sessions = score_sessions(table, seizures, USUAL, 2100)
    return draw_strip(sessions, list(table.sessions().values()), table, 100)


def test_everything_on_a_timeline_stands_at_its_time():
    table = alarms_at([19000, 50000], [(0, 60000), (65000, 100000)], window=100)
    risk = np.where(table.start // 1000 == 30, 0.8 - 0.6 * (table.start % 200 > 0), 0)
    table = dataclasses.replace(table, probability=risk, has_probability=True)
    strip = strip_of(table, {("a", ""): seizures_at(20000, 20500, 80000)})
    assert strip.moments == {
        "predicted": [200],
        "uncounted": [205],
        "missed": [800],
        "true": [190],
        "false": [500],
    }
    assert strip.spans == {
        "gap": [[600, 650]],
        "preictal": [[179, 197], [779, 797]],
        "warning": [[190, 211], [500, 521]],
    }
    assert strip.mean == "M0 100V100h30V50h1V100h69V100z"
    assert strip.peak == "M0 100V100h30V20h1V100h69V100z"
    assert strip.ticks[:2] == [(0, "0 h"), (180, "5 h")]


def test_a_gap_of_a_year_leaves_room_for_the_signal():
    strip = strip_of(alarms_at([], [(0, 3600), (3e7, 3e7 + 3600)]), {})
    assert strip.spans["gap"] == [[490, 510]]


def test_years_of_low_risk_get_their_own_scale_days_and_counted_false_alarms():
    hours = np.arange(20_000)
    table = Predictions.of(
        subject="a",
        start=hours * 3600,
        duration=3600,
        probability=np.where(hours // 200 == 70, 0.04, 0.01),
        alarm=(hours % 10 == 4) & (hours < 5000),
    )
    strip = strip_of(table, {})
    assert (strip.top, strip.mean) == (0.05, "M0 100V80h70V20h1V80h29V100z")
    assert strip.busy == [20] * 25 + [0] * 75
    assert strip.ticks[1] == (240, "200 d")


def one_subject(start, **columns):
    return Predictions.of(subject="a", start=start, duration=10, **columns)


@pytest.mark.parametrize(
    ("table", "seizures"),
    [
        (Predictions.concatenate([]), {}),
        (one_subject([0], probability=0.5, label=0), {}),
        (one_subject([0, 10], probability=np.nan), {("a", ""): seizures_at(1000)}),
        (
            one_subject([0, 10], probability=1, label=1, alarm=[0, 1]),
            {("a", ""): seizures_at(1000)},
        ),
        (one_subject([0, 10], alarm=[0, 1]), {("a", ""): seizures_at(-50000, 1000)}),
        (one_subject([0, 0], probability=0.5, label=[0, 1], recording=["x", "y"]), None),
    ],
)
def test_a_result_with_next_to_nothing_in_it_still_gets_a_page(tmp_path, table, seizures):
    metrics = evaluate(table, seizures, USUAL)
    training = {"0": [{"epoch": 1, "train_loss": 0.0, "validation_loss": None}], "1": []}
    write_report(tmp_path / "r.html", metrics, table, seizures, USUAL, rule=RULE, training=training)
    page = (tmp_path / "r.html").read_text()
    assert "Too few" in page
    assert not re.search(r"(?<![a-z])(nan|inf|None)(?![a-z])", page)


def test_the_page_stays_small_with_an_alarm_in_every_other_window(tmp_path):
    start = np.arange(100_000) * 10
    table = one_subject(start, alarm=start % 20 == 0)
    write_report(tmp_path / "r.html", evaluate(table, {}, USUAL), table, {}, USUAL)
    assert (tmp_path / "r.html").stat().st_size < 40_000


def test_the_risk_image_shows_alarms_and_time_without_signal_in_their_place(tmp_path):
    from matplotlib.image import imread

    start = np.arange(0, 10000, 10)
    risk = np.where((start >= 1000) & (start < 2000), np.nan, 0.3)
    table = Predictions.of(
        subject=r"$\notmath$ 患者", start=start, duration=10, probability=risk, alarm=start == 6000
    )
    draw_risk(tmp_path / "risk.png", table, USUAL, threshold=0.5)
    pixels = np.round(imread(tmp_path / "risk.png")[150, :, :3] * 255)
    grey, lilac = (
        np.flatnonzero((pixels == colour).all(axis=1))
        for colour in ([201, 206, 212], [230, 218, 242])
    )
    assert len(lilac) / len(grey) == pytest.approx(2.1, abs=0.1)
    assert (lilac[0] - grey[0]) / len(grey) == pytest.approx(5, abs=0.1)
    with pytest.raises(InputError, match=r"\.png, \.svg or \.pdf"):
        draw_risk(tmp_path / "risk.csv", table, USUAL)
