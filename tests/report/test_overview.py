"""`espjax inspect --plot`, as text and in Chromium."""

import re
from pathlib import Path

import numpy as np
import pytest

from espjax.cli import main
from espjax.eeg.stored import ArraySignal
from espjax.report import overview
from espjax.report.traces import Trace, draw_trace
from tests.fixtures.edf import write_edf
from tests.fixtures.skeleton import write_skeleton
from tests.fixtures.sources import at, write_text

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MARKUP = "<img src=x onerror=top.x=1>{{7*7}}"
TASK = [
    "--config.protocol.horizon=10s",
    "--config.protocol.preictal=40s",
    "--config.protocol.interictal_margin=100s",
]
PROBE = """<!doctype html><link rel=icon href=data:,><pre id=found></pre>
<iframe src=plot.html width=340 height=4000></iframe>
<iframe src=plot.html width=1200 height=4000></iframe>
<script>onload = () => found.textContent = JSON.stringify([frames[0], frames[1]].map(frame => {
  const page = frame.document, all = selector => [...page.querySelectorAll(selector)];
  all(".trace").forEach(figure => figure.style.contentVisibility = "visible");
  const box = element => element.getBoundingClientRect(), axis = box(all(".lanes .plot")[0]);
  const share = x => Math.round(1000 * (x - axis.left) / axis.width);
  const extent = element => [share(box(element).left), share(box(element).right)];
  const lane = name => extent(all(".lanes ." + name)[0]);
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    people: all(".person h2").map(name => name.textContent),
    text: page.body.textContent,
    active: all("script, img, iframe, object, [src], [onerror]").length,
    files: all("#person-1 .file").map(file => [file.textContent, ...extent(file)]),
    lanes: {preictal: lane("preictal"), usable: lane("usable"), unused: lane("unused")},
    swings: all("#person-1 .trace:first-child .eeg").map(path => box(path).height),
    labelsOutside: all("svg text").filter(text => box(text).left < 0).length,
  };
}))</script>"""


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """Anna's 1,000 s have a gap from 400 to 450 s, and C4 has a burst at her first onset."""
    ward = tmp_path_factory.mktemp("ward")
    samples = np.random.default_rng(0).normal(0, 5, (2, 400 * 64))
    samples[1, 300 * 64 : 310 * 64] *= 20
    write_edf(ward / "a.edf", seconds=400, rate=64, microvolts=samples)
    write_edf(ward / "b.edf", ["C3"], 550, rate=64, start=at(450))
    write_edf(ward / f"{MARKUP}.edf", ["<b>&amp;"], 100, rate=64, start=at(9000))
    rows = ["anna,a.edf,300,310", "anna,a.edf,340,345", "anna,b.edf,,"]
    rows += [f"z{MARKUP},{MARKUP}.edf,0,9"]
    write_text(ward / "seizures.csv", "\n".join(["subject,file,onset,end", *rows]))
    return ward


def plot(data, path, *flags):
    assert main(["inspect", str(data), f"--plot={path}", *flags]) == 0
    return path.read_text()


@pytest.mark.slow
def test_in_a_browser_all_stands_at_its_time_and_names_stay_text(measure, ward, tmp_path):
    plot(ward, tmp_path / "plot.html", *TASK)
    (tmp_path / "probe.html").write_text(PROBE)
    *screens, requested = measure(tmp_path)
    assert requested == {"/probe.html", "/plot.html"}
    for screen in screens:
        assert (screen["overflow"], screen["active"], screen["labelsOutside"]) == (0, 0, 0)
        assert screen["people"] == ["anna", f"z{MARKUP}"]
        assert screen["files"] == [["a.edf", 0, 400], ["b.edf", 450, 1000]]
        assert screen["lanes"] == {
            "preictal": [250, 290],
            "usable": [300, 300],
            "unused": [340, 340],
        }
        quiet, burst = screen["swings"]
        assert burst > 8 * quiet > 0
        for text in ("a.edf, 300 s in", "09:05:00", "not a lead seizure", "<B>&AMP;", "is flat"):
            assert text in screen["text"]


def test_a_recording_that_a_model_cannot_use_is_drawn_as_left_out(ward, tmp_path):
    page = plot(ward, tmp_path / "p.html", *TASK, "--config.data.channels=C3-C4")
    assert '<path class="dropped" d="M450.0 17H1000.0v4H450.0z"/>' in page
    assert "cannot derive C3-C4" in page
    assert page.count("1 of 1 channels") == 2


def test_a_doubtful_mark_is_drawn_at_its_time_with_a_trace_and_its_text(tmp_path):
    notes = [(100, 20, "Seizure"), (700, None, "<i>possible seizure?"), (800, None, "Eyes closed")]
    write_edf(tmp_path / "ward/anna/a.edf", seconds=1000, rate=64, annotations=notes)
    page = plot(tmp_path / "ward", tmp_path / "p.html")
    assert '<path class="moment doubtful" d="M700 4v40"/>' in page
    titles = re.findall(r"<figcaption>\s*<b>(.*?)</b>", page)
    assert titles == ["Seizure 1", "Doubtful mark “<bdi>&lt;i&gt;possible seizure?</bdi>”"]
    assert "Eyes closed" in page.partition('id="annotations"')[2]


def test_a_pause_within_a_file_is_a_gap_and_onsets_count_from_the_files_start(tmp_path):
    records = [*range(100), *range(110, 200)]
    write_edf(tmp_path / "ward/anna/a.edf", onsets=records, annotations=[(150, 9, "Seizure")])
    page = plot(tmp_path / "ward", tmp_path / "p.html")
    assert 'd="M0.0 12H500.0v14H0.0zM550.0 12H1000.0v14H550.0z"' in page
    assert '<path class="dropped" d=""/>' in page
    assert "anna/a.edf, 150 s in" in page


def test_everyone_gets_a_trace_before_anyone_gets_a_second(ward, tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "MOST_TRACES", 2)
    page = plot(ward, tmp_path / "p.html")
    assert re.findall(r"<figcaption>\s*<b>Seizure (\d)", page) == ["1", "1"]
    assert "are not drawn: 1." in page


def test_it_replaces_its_own_page_and_no_other_file(ward, tmp_path, capsys):
    page = plot(ward, tmp_path / "p.html")
    assert plot(ward, tmp_path / "p.html", *TASK) != page
    for name, text, cause in (("p.html", page + "Notes", "did not write"), ("p.png", "", ".html")):
        (tmp_path / name).write_text(text)
        assert main(["inspect", str(ward), f"--plot={tmp_path / name}"]) == 2
        assert cause in capsys.readouterr().err
        assert (tmp_path / name).read_text() == text


def test_clips_show_one_of_each_class(tmp_path):
    for number, name in enumerate(["preictal/a", "preictal/b", "interictal/c"]):
        samples = np.random.default_rng(number).normal(size=(2, 128))
        write_edf(tmp_path / "clips" / f"{name}.edf", seconds=2, rate=64, microvolts=samples)
    page = plot(tmp_path / "clips", tmp_path / "p.html")
    assert re.findall(r"clip</b>\s*<bdi>(.*?)\.<", page) == ["preictal/a.edf", "interictal/c.edf"]


def test_all_of_chbmit_has_every_file_and_every_onset(real_data, tmp_path):
    page = plot(write_skeleton(real_data, tmp_path / "chbmit"), tmp_path / "p.html")
    assert (page.count('class="file"'), page.count('<figure class="trace">')) == (686, 198)


def points(path):
    return np.array(re.findall(r"-?\d+", path), dtype=int).reshape(-1, 2).cumsum(axis=0)


def signal_of(samples, rate):
    labels = [f"G{row + 1}" for row in range(len(samples))]
    return ArraySignal(Path(__file__), labels, rate, samples.shape[1], lambda: samples)


def test_a_spike_of_one_sample_keeps_its_time_height_and_sign_among_many_channels():
    samples = np.full((40, 20 * 2000), 700.0)
    samples[33, 12 * 2000 + 7] += 80
    signal = signal_of(samples, 2000)
    trace = draw_trace(signal, signal.channels, 10)
    drawn = points(dict(trace.rows)["G34"])
    x, y = drawn[drawn[:, 1].argmin()]
    assert (x, -y / Trace.ROW * trace.microvolts) == (0.6 * Trace.WIDTH, 80)
    assert (len(trace.rows), trace.channels) == (10, 40)


@pytest.mark.parametrize(("moment", "ends"), [(0, [160, 239]), (1.999, [80, 159])])
def test_a_trace_ends_with_its_recording_and_names_missing_samples(moment, ends):
    samples = np.random.default_rng(0).normal(size=(2, 400))
    samples[0], samples[1, 5] = np.nan, np.inf
    trace = draw_trace(signal_of(samples, 200), ["G1", "G2"], moment)
    assert points(trace.rows[1][1])[[0, -1], 0].tolist() == ends
    assert "Missing samples" in trace.remark
