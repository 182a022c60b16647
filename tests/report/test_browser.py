"""The report in headless Chromium, served on loopback."""

import re

import pytest

from espjax.evaluation.metrics import evaluate
from espjax.report import write_report
from tests.fixtures.predictions import RULE, USUAL, noisy_model, small_cohort

pytestmark = pytest.mark.slow

HOSTILE = '"><img src=/leak onerror=document.title=1></svg><script src=/leak></script>{{7*7}}'
PHONE, DESKTOP = 340, 1200

# The report has no script, so a page around it takes the measurements.
PROBE = f"""<!doctype html><link rel=icon href=data:,><pre id=found></pre>
<iframe src=report.html width={PHONE}></iframe><iframe src=report.html width={DESKTOP}></iframe>
<script>onload = () => found.textContent = JSON.stringify([frames[0], frames[1]].map(frame => {{
  const page = frame.document, all = selector => [...page.querySelectorAll(selector)];
  const box = element => element.getBoundingClientRect();
  const labels = all(".strip").map(strip => [...strip.querySelectorAll("line + text")].map(box));
  return {{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    verdictBottom: box(page.getElementById("verdict")).bottom,
    title: page.title,
    text: page.body.innerText,
    subjects: all(".timeline b").map(name => name.textContent),
    active: all("script, img, iframe, object, [src], [onerror], [href]:not([rel=icon])").length,
    requests: frame.performance.getEntriesByType("resource").length,
    risk: all(".strip .mean").map(path => box(path).width / frame.innerWidth),
    charts: all(".chart h3").map(title => title.textContent),
    questions: all(".answers dt").map(title => title.firstChild.textContent.trim()),
    answersBottom: box(page.querySelector(".answers")).bottom,
    uncaptioned: all("figure").filter(f => !f.querySelector("figcaption").innerText.trim()).length,
    aucs: all("#by-subject td .auc-auc").map(dot => {{
      const [at, axis] = [box(dot), box(dot.closest(".aucs"))];
      return [(at.left + at.width / 2 - axis.left) / axis.width,
              Number(dot.closest("td").nextElementSibling.textContent)];
    }}),
    smallestLabel: Math.min(...all("svg text").map(text => Math.min(box(text).height, 99))),
    clashes: labels.flatMap(row => row.filter((at, n) => n && at.left < row[n - 1].right)).length,
  }};
}}))</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a report with hostile text wherever a user's text goes."""
    folder = tmp_path_factory.mktemp("report")
    recorded, seizures = small_cohort(["chb01", HOSTILE, "x" * 200])
    table = noisy_model(recorded, seizures)
    metrics = evaluate(table, seizures, USUAL, simulated=True)
    texts = ("name", "model", "dataset", "credit", "layout", "alarm_rule", "devices")
    run = {"split": "subject", "scope": "pooled", "folds": 3, "parameters": 1234, "seed": 7}
    metrics |= {
        "baseline": dict(metrics),
        "skipped": [{"path": HOSTILE + "\udcff", "reason": HOSTILE}],
        "notices": [HOSTILE],
        "run": {**run, **dict.fromkeys(texts, HOSTILE), "versions": {"jax": "0.1.2"}},
    }
    epoch = {"train_loss": 0.6, "validation_loss": 0.7, "validation_auc": 0.8}
    write_report(
        folder / "report.html",
        metrics,
        table,
        seizures,
        USUAL,
        rule=RULE,
        training={HOSTILE: [{"epoch": 1, **epoch}, {"epoch": 2, **epoch}]},
        ranking={"channels": [[HOSTILE, 0.7], ["C3", 0.3]], "bands": [["theta", 1.0]]},
    )
    (folder / "probe.html").write_text(PROBE)
    return folder


@pytest.fixture(scope="module")
def opened(measure, folder):
    """Returns what was measured on a phone and on a desktop, and the paths requested."""
    return measure(folder)


def test_the_page_requests_nothing(opened):
    phone, _, requested = opened
    assert (requested, phone["requests"]) == ({"/probe.html", "/report.html"}, 0)


def test_hostile_names_stay_text(opened):
    phone = opened[0]
    assert phone["active"] == 0
    assert phone["subjects"] == ["chb01", HOSTILE, "x" * 200]
    assert phone["title"].startswith(HOSTILE)


def test_it_fits_a_phone_and_a_desktop_with_the_verdict_first(opened):
    for screen in opened[:2]:
        assert (screen["overflow"], screen["clashes"]) == (0, 0)
        assert screen["verdictBottom"] < 640
        assert screen["smallestLabel"] >= 10
        assert min(screen["risk"]) > 0.7


def test_four_answers_fill_the_first_screen_and_every_figure_has_a_caption(opened):
    desktop = opened[1]
    assert desktop["questions"] == [
        "Does it work?",
        "For whom?",
        "Compared with knowing nothing?",
        "At what cost?",
    ]
    assert desktop["answersBottom"] < 800
    assert desktop["uncaptioned"] == 0


def test_each_auc_is_drawn_where_its_number_says(opened):
    drawn, written = zip(*opened[1]["aucs"], strict=True)
    assert len(drawn) == 4
    assert drawn == pytest.approx(written, abs=0.005)


def test_every_part_is_shown(opened):
    desktop = opened[1]
    assert desktop["charts"] == [
        "ROC curve",
        "Sensitivity and false alarms",
        "Sensitivity and time in warning",
        "Calibration",
        "Loss",
        "Validation AUC",
    ]
    for text in (
        "SIMULATED DATA",
        "Better than chance: 9 of 9",
        "Band power",
        "AUC 0.83 against 0.50",
        "theta",
        "3 of 12 seizures: not counted",
        "leaving out whole subjects",
        "lasted 30 min and ended 5 min before onset",
        "jax 0.1.2",
        "seed was 7",
        "not a medical device",
    ):
        assert text in desktop["text"]


def test_it_prints_on_a_few_pages(chromium, folder):
    chromium(f"--print-to-pdf={folder / 'r.pdf'}", (folder / "report.html").as_uri())
    assert 3 <= len(re.findall(rb"/Type /Page\b", (folder / "r.pdf").read_bytes())) <= 6
