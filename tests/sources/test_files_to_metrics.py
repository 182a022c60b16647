"""One person's four files, written in each source's format and taken to metrics."""

import numpy as np
import pytest

import espjax
from espjax.sources.registry import read_cohort
from tests.fixtures import sources
from tests.fixtures.coded import assert_coded, coded, write_coded_edf
from tests.fixtures.sources import at, seizure_times, write_text

CHANNELS = ["F7-T7", "T7-P7"]
CLOCKS, SECONDS, ONSET, END = (0, 407, 811, 1300), 400, 380, 390
PREICTAL = [(clock + ONSET - 130, clock + ONSET - 10) for clock in CLOCKS]
SHORT_RUN = {
    "protocol.folds": 2,
    "train.epochs": 2,
    "front_end.edges": (13.0, 30.0),
    "train.fit_to_data": False,
    "final_model": False,
    "train.learning_rate": 1.0,
    "data.channels": ",".join(CHANNELS),
    "data.resample_to": 256.0,
}
TIMING = {"horizon": "10s", "preictal": "2min", "interictal_margin": "130s"}


def write_file(path, labels, clock, **options):
    options = {"clock": clock, "preictal": PREICTAL, "start": at(clock)} | options
    write_coded_edf(path, labels, SECONDS, **options)


def chbmit(root):
    files = []
    for number, clock in zip((1, 3, 2, 4), CLOCKS, strict=True):
        labels = ["P7-T7", "FZ-CZ", "F7-T7"] if number % 2 else ["T7-CS2", "F7-CS2", "P7-CS2"]
        write_file(root / f"chb03/chb03_0{number}.edf", labels, clock)
        times = [f"{at(clock + offset):%H:%M:%S}" for offset in (0, SECONDS)]
        files.append((f"chb03_0{number}.edf", *times, [(ONSET, END)]))
    write_text(root / "chb03/chb03-summary.txt", sources.summary_text(files))


def siena(root):
    seizures = []
    for number, clock in enumerate(CLOCKS, 1):
        options = {"rate": 512, "date": "01.01.16"}
        write_file(
            root / f"PN00/PN00-{number}.edf", ["EEG T5", "EEG f7", "EEG T3"], clock, **options
        )
        times = [f"{at(clock + offset):%H.%M.%S}" for offset in (0, SECONDS, ONSET, END)]
        seizures.append((f"PNO0-{number}.edf", *times))
    write_text(root / "PN00/Seizures-list-PN00.txt", sources.siena_text(seizures))


def bids(root):
    for run, clock in enumerate(reversed(CLOCKS)):
        stem = f"sub-01/ses-01/eeg/sub-01_ses-01_task-szMonitoring_run-0{run}"
        write_file(root / f"{stem}_eeg.edf", ["T3-Avg", "T5-Avg", "F7-Avg"], clock, start=at(0))
        events = sources.szcore_text(at(clock), SECONDS, [(ONSET, END)])
        write_text(root / f"{stem}_events.tsv", events)


def lab_with_a_table(root):
    rows = ["subject,file,onset,end"]
    for clock, rate in zip(CLOCKS, (250, 256, 400, 500), strict=True):
        write_file(root / f"anna/{clock}.edf", ["P7", "T7", "F7"], clock, rate=rate)
        by_date = f"anna,,{at(clock + ONSET)},{at(clock + END)}"
        rows.append(by_date if clock % 2 else f"anna,{clock}.edf,{ONSET},{END}")
    write_text(root / "seizures.csv", "\n".join(rows))


def lab_with_annotations(root):
    for clock in CLOCKS:
        marks = [(ONSET, END - ONSET, "Seizure")]
        write_file(root / f"{clock}.edf", CHANNELS, clock, annotations=marks)


def run(tmp_path, changes):
    folders = {"data.path": str(tmp_path / "data"), "data.cache": str(tmp_path / "cache")}
    config = espjax.get_config("band_power", SHORT_RUN | folders | changes)
    return espjax.train_and_evaluate(config, tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize("write", [chbmit, siena, bids, lab_with_a_table, lab_with_annotations])
def test_a_timeline_from_files_to_metrics(tmp_path, write):
    write(tmp_path / "data")
    (session,) = read_cohort(tmp_path / "data").subjects[0].sessions
    assert [recording.start for recording in session.recordings] == list(CLOCKS)
    assert seizure_times(session) == [(clock + ONSET, clock + END) for clock in CLOCKS]
    for recording in session.recordings:
        assert_coded(recording, CHANNELS, 256, PREICTAL)

    metrics = run(tmp_path, {f"protocol.{name}": text for name, text in TIMING.items()})
    # Each file has 12 preictal windows. Interictal time ends at 250 s and starts, 130 s
    # after the previous seizure, at 113, 116 and 31 s. The first file is only trained on.
    assert metrics["window"]["count"] == 3 * 12 + 13 + 13 + 21
    assert metrics["window"]["auc"] > 0.99
    assert metrics["event"]["seizures"] == 3


@pytest.mark.slow
def test_clips_from_files_to_metrics(tmp_path):
    expected = {}
    for number in range(20):
        label, spans = ("preictal", [(0, np.inf)]) if number % 2 else ("interictal", [])
        times = 37 * number + np.arange(2560) / 256
        expected[name := f"{label}/{number}.npy"] = np.array(
            [coded(c, times, spans) for c in CHANNELS]
        )
        (tmp_path / "data" / label).mkdir(parents=True, exist_ok=True)
        np.save(tmp_path / "data" / name, expected[name].T if number % 3 else expected[name])
    for _, _, clip in read_cohort(tmp_path / "data", 256).recordings():
        samples = clip.signal.read(["CH1", "CH2"], 256, 0, 2560)
        np.testing.assert_allclose(samples, expected[clip.name], atol=1e-3)

    metrics = run(tmp_path, {"data.rate": 256.0, "data.channels": "CH1,CH2"})
    assert (metrics["window"]["count"], metrics["event"]) == (20, None)
    assert metrics["window"]["auc"] > 0.95
