"""`espjax score`, and the two tables that it reads."""

import csv
import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest

from espjax.cli import main
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from espjax.evaluation.tables import (
    prediction_rows,
    read_predictions,
    read_seizures,
    write_alarm_events,
    write_predictions,
    write_seizures,
)
from tests.fixtures.predictions import USUAL, chbmit_timeline, noisy_model, small_cohort

# Ten hours in windows of 100 s. The risk is high for the 15 min from 8000 s and from 20000 s.
HEADER = "subject,start_seconds,duration_seconds,probability"
ROWS = [
    f"p1,{start},100,{0.75 if 8000 <= start < 8900 or 20000 <= start < 20900 else 0.25}"
    for start in range(0, 36000, 100)
]
PREDICTIONS = "\n".join([HEADER, *ROWS, ""])
SEIZURES = "subject,onset_seconds,end_seconds\np1,10000,10060\np1,30000,30060\n"


@pytest.fixture
def score(tmp_path, capsys):
    """Returns the metrics, or the message of a refusal."""

    def run(*flags, predictions=PREDICTIONS, seizures=SEIZURES, encoding="utf-8"):
        (tmp_path / "p.csv").write_bytes(predictions.encode(encoding))
        if seizures is not None:
            (tmp_path / "s.csv").write_bytes(seizures.encode(encoding))
            flags = (f"--seizures={tmp_path / 's.csv'}", "--interictal-margin=1h", *flags)
        code = main(["score", str(tmp_path / "p.csv"), "--json", *flags])
        out, err = capsys.readouterr()
        assert code in (0, 2)
        # The account of columns quotes the headers, however they are spelt.
        return err if code else json.loads(out) | {"columns": None}

    return run


def with_column(name, cell_at):
    return "\n".join([f"{HEADER},{name}", *(f"{r},{cell_at(n)}" for n, r in enumerate(ROWS))])


def test_probabilities_are_labelled_smoothed_and_scored(score):
    found = score()
    event, window = found["event"], found["window"]
    # The ninth positive window of 18 ends at 8900 s.
    assert (event["predicted"], event["false_alarms"], event["lead_seconds"]) == (1, 1, [1100])
    assert (window["preictal"], window["interictal"]) == (36, 360 - 2 * 73)
    assert window["auc"] == pytest.approx((9 / 36 + 1 - 9 / 214) / 2)
    assert found["notices"] == []


def test_flags_set_the_rule_and_the_timing(score):
    assert score("--k-of-n=2/3")["event"]["lead_seconds"] == [1800]
    assert score("--threshold=0.8")["event"]["alarms"] == 0
    assert score("--horizon=20min")["event"]["predicted"] == 0
    assert score("--lead-gap=6h")["event"]["seizures"] == 1
    assert score("--k-of-n=1/1", "--refractory=5min")["event"]["alarms"] == 6


def test_given_alarms_are_scored_as_they_are(score):
    table = with_column("alarm", lambda row: ["FALSE", "TRUE"][row in (289, 290)])
    found = score(predictions=table)
    assert (found["event"]["alarms"], found["event"]["lead_seconds"]) == (2, [1000])
    assert "1 alarms follow another within 35min" in found["notices"][0]
    alone = score(predictions=table.replace("probability", "something"))
    assert (alone["window"]["auc"], alone["event"]["p_value"]) == (None, found["event"]["p_value"])


def test_a_column_left_blank_was_not_given(score):
    assert score(predictions=with_column("alarm", lambda row: "")) == score()


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: text.replace(",", "\t"), "utf-16"),
        (lambda text: text.replace(",", ";").replace(".", ","), "cp1252"),
        (lambda text: "Results, März\n\n" + text.replace("_s", " S") + ",,\n", "utf-8"),
        (lambda text: "\n".join(text.split()[:1] + text.split()[:0:-1]), "utf-8"),
    ],
)
def test_tables_as_spreadsheets_save_them_give_the_same_result(score, change, encoding):
    saved = score(predictions=change(PREDICTIONS), seizures=change(SEIZURES), encoding=encoding)
    assert saved == score()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"predictions": HEADER}, "no row follows"),
        ({"predictions": PREDICTIONS.replace("probability", "p")}, "probability or alarm"),
        ({"predictions": PREDICTIONS.replace("0.75", "75")}, "line 82: probability is '75'"),
        ({"predictions": PREDICTIONS.replace(",100,", ",0,", 1)}, "line 2: duration_seconds"),
        ({"predictions": PREDICTIONS.replace("p1", "", 1)}, "line 2: subject"),
        ({"predictions": PREDICTIONS + ROWS[1]}, "line 362: p1 already has a window at 100 s"),
        ({"predictions": with_column("alarm", lambda row: 0.5)}, "line 2: alarm is '0.5'"),
        ({"predictions": with_column("session", lambda row: row // 200)}, "several sessions"),
        (
            {"seizures": SEIZURES.replace("10060", "60")},
            "line 2: the seizure ends before it starts",
        ),
        ({"seizures": SEIZURES.replace("p1", "P01", 1)}, "P01 where the predictions have p1"),
        ({"seizures": SEIZURES.replace("p1", "anna")}, "not those of the predictions"),
        ({"seizures": None}, "--seizures"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(score, given, message):
    assert message in score(**given)


def test_recordings_with_a_clock_each_are_refused(score):
    table = "subject,recording,start_seconds,duration_seconds,alarm\np1,a,0,10,0\np1,b,3,10,1\n"
    assert "one clock" in score(predictions=table)


def test_a_report_never_replaces_a_table(score, tmp_path):
    assert "It is left as it is" in score(f"--report={tmp_path / 'p.csv'}")
    assert "End its name in .html" in score(f"--report={tmp_path / 'new.csv'}")


@pytest.mark.parametrize(
    ("given", "notice"),
    [
        ({"seizures": SEIZURES + "p2,5,6\n"}, "no predictions for p2"),
        ({"seizures": SEIZURES.split()[0]}, "no seizure is listed for p1"),
        ({"predictions": "\n".join([HEADER, *ROWS[::2]])}, "start every 200 s"),
        ({"predictions": with_column("alarm", lambda row: 1)}, "every row is an alarm"),
        ({"predictions": with_column("label", lambda row: 0)}, "the label of 146 rows"),
    ],
)
def test_what_is_probably_a_slip_gets_a_notice(score, given, notice):
    assert notice in score(**given)["notices"][0]


def test_one_table_may_leave_out_an_only_session(score):
    assert score(predictions=with_column("session", lambda row: "x"))["event"] == score()["event"]


def test_an_accent_stored_in_two_ways_is_one_name(score):
    found = score(
        predictions=PREDICTIONS.replace("p1", "Zo\u00eb"),
        seizures=SEIZURES.replace("p1", "Zoe\u0308", 1).replace("p1", "Zo\u00eb"),
    )
    assert found["event"] == score()["event"]


def test_clips_are_scored_by_their_labels(score):
    table = f"{HEADER},label\na,0,5,.9,preictal\na,0,5,.4,1\na,0,5,.6,0\na,0,5,.1,interictal\n"
    found = score(predictions=table, seizures=None)
    assert (found["window"]["auc"], found["clip"]["auc"], found["event"]) == (0.75, 0.75, None)


def test_a_runs_tables_give_the_runs_metrics_and_marks(tmp_path, capsys):
    recorded, seizures = small_cohort()
    table = noisy_model(recorded, seizures)
    table = dataclasses.replace(table, positive=table.probability >= 0.3)
    expected = evaluate(table, seizures, USUAL, simulated=True)
    write_predictions(tmp_path / "predictions.csv", table)
    write_seizures(tmp_path / "seizures.csv", seizures)
    (tmp_path / "metrics.json").write_text(json.dumps(expected))
    files = [str(tmp_path / "predictions.csv"), f"--seizures={tmp_path / 'seizures.csv'}"]
    assert main(["score", *files, "--json", f"--report={tmp_path / 'r.html'}"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert {key: found[key] for key in expected} == expected
    assert expected["verdict"]["sentence"].partition("(")[0] in (tmp_path / "r.html").read_text()
    assert read_seizures(tmp_path / "seizures.csv") == seizures


def test_predictions_read_back_exactly_and_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "@a", '-b,"c"', "é\nf"]
    table = Predictions.of(
        **dict.fromkeys(["subject", "session", "recording", "fold", "group"], names),
        start=[-1.5, 1 / 3, 1.7e9, 0],
        duration=1024 / 199.9,
        probability=[np.nan, 1e-30, 1, 2 / 3],
        positive=[0, 0, 1, 1],
        alarm=[0, 0, 0, 1],
        label=[-1, 0, 1, 1],
    )
    write_predictions(tmp_path / "p.csv", table)
    np.testing.assert_equal(vars(read_predictions(tmp_path / "p.csv")), vars(table))
    with (tmp_path / "p.csv").open(encoding="utf-8") as file:
        assert [row["subject"] for row in csv.DictReader(file)][:2] == ["'=1+1", "'@a"]


@pytest.mark.parametrize(("sessions", "more"), [("11", []), ("12", ["session"])])
def test_predict_prints_the_session_only_where_a_subject_has_several(sessions, more):
    table = Predictions.of(subject="a", session=list(sessions), start=[0, 10], duration=10)
    assert prediction_rows(table)[0][5:] == ["alarm", *more]


def test_bids_events_count_from_the_start_of_their_recording(tmp_path):
    table = Predictions.of(
        subject="a",
        recording=["one.edf", "=two.edf", "=two.edf"],
        start=[0, 3607, 3617],
        duration=10,
        probability=[0.1, 0.5, 0.75],
        alarm=[0, 0, 1],
    )
    write_alarm_events(tmp_path / "events.tsv", table, USUAL)
    assert (tmp_path / "events.tsv").read_text().splitlines() == [
        "onset\tduration\ttrial_type\tprobability\trecording",
        "20.0\t2100\tprediction_alarm\t0.75\t'=two.edf",
    ]


@pytest.mark.slow
def test_score_and_its_report_import_no_heavy_library(tmp_path):
    (tmp_path / "p.csv").write_text(PREDICTIONS)
    (tmp_path / "s.csv").write_text(SEIZURES)
    program = (
        "import sys, espjax.cli\n"
        "assert espjax.cli.main(['score', 'p.csv', '--seizures=s.csv', '--report=r.html']) == 0\n"
        "assert not {'jax', 'tensorflow_datasets', 'matplotlib', 'h5py'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout.startswith(b"Too few seizures to say: 1 of 2 seizures predicted")


@pytest.mark.slow
def test_all_of_chbmits_timeline_is_scored(real_data, tmp_path, capsys):
    """The totals are those counted from the dataset's own files."""
    recorded, seizures = chbmit_timeline(real_data)
    write_predictions(tmp_path / "p.csv", noisy_model(recorded, seizures))
    write_seizures(tmp_path / "s.csv", seizures)
    flags = [f"--seizures={tmp_path / 's.csv'}", f"--report={tmp_path / 'r.html'}", "--json"]
    assert main(["score", str(tmp_path / "p.csv"), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (len(found["subjects"]), len(found["seizures"])) == (23, 198)
    # The end of a file that fills no window is not scored.
    assert found["event"]["scored_hours"] == pytest.approx(3538567 / 3600, abs=0.2)
    assert found["event"]["interictal_hours"] == pytest.approx(2027446 / 3600, abs=0.2)
    assert (tmp_path / "r.html").stat().st_size < 400_000
