"""Faults between training and use. The model is trained on noise at 256 Hz with 60 Hz hum."""

import csv
import dataclasses
import io
import json
import shutil
from datetime import timedelta

import numpy as np
import pytest
from scipy import signal

import espjax
from espjax import InputError
from espjax.cli import main
from espjax.core.input_profile import FeatureProfile
from espjax.inference.export import metadata
from espjax.inference.streaming.replay import replay
from tests.fixtures.edf import START, write_edf
from tests.fixtures.runs import brief, rows_of
from tests.fixtures.untrained import CHANNELS, noise, untrained_predictor

pytestmark = pytest.mark.slow

ELECTRODES = ("Fp1", "F7", "T3", "T5")


def hum(hz, microvolts, seconds=40, rate=256):
    return microvolts * np.sin(2 * np.pi * hz * np.arange(seconds * rate) / rate)


def eeg_of(seconds=40, seed=50, channels=3):
    return noise(channels, seconds * 256, seed) + hum(60, 5, seconds)


def write(path, eeg, rate=256, labels=CHANNELS, at=0, **fields):
    start, seconds = START + timedelta(seconds=at), eeg.shape[1] // rate
    return write_edf(path, labels, seconds, rate=rate, microvolts=eeg, start=start, **fields)


def at_rate(eeg, rate):
    return signal.resample(eeg, eeg.shape[1] * rate // 256, axis=1)


def filtered(eeg, kind, hz):
    return signal.sosfiltfilt(signal.butter(8, hz, kind, fs=256, output="sos"), eeg)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One person with four seizures, each after a 12 Hz rhythm, which comes at other times too."""
    root, time = tmp_path_factory.mktemp("lab"), np.arange(300 * 256) / 256
    for number in range(4):
        sign = ((time > 145) & (time < 220)) | (time < 30) | (time > 270)
        eeg = eeg_of(300, number) + 25 * sign * np.sin(2 * np.pi * 12 * time)
        write(root / f"a/{number}.edf", eeg, at=300 * number)
    rows = [f"a,{number}.edf,220,228" for number in range(4)]
    (root / "seizures.csv").write_text("\n".join(["subject,file,onset_seconds,end_seconds", *rows]))
    rule = {"alarms__rule": "k_of_n", "alarms__k": 3, "alarms__n": 4, "alarms__refractory": "50s"}
    config = brief(root, train__solver="convex", data__resample_to=256.0, **rule)
    espjax.train_and_evaluate(config, workdir := tmp_path_factory.mktemp("run"))
    return workdir


@pytest.fixture
def predictor(run):
    return espjax.load_predictor(run)


@pytest.fixture
def predict(run, capsys):
    def call(*words, code=0, run=run):
        capsys.readouterr()
        assert main(["predict", str(run), *map(str, words)]) == code
        out, err = capsys.readouterr()
        return list(csv.DictReader(io.StringIO(out))), err

    return call


def quality(rows):
    return [row["quality"] for row in rows]


def test_the_card_holds_the_band_the_mains_and_each_channels_ranges(predictor):
    profile = predictor.card.profile
    assert (profile.reads, profile.holds, profile.mains) == ([0.5, 100.0], 128.0, 60.0)
    windows = np.array(np.split(eeg_of(400), 100, axis=1))
    low, high = np.array(profile.amplitude)
    usual = np.median(20 * np.log10(windows.std(axis=-1)), axis=0)
    assert np.all((usual - 8 < low) & (low < usual) & (usual < high) & (high < usual + 8))
    hz, density = signal.welch(windows, 256, nperseg=256)
    band = profile.bands.index([30.0, 40.0])
    usual = np.median(10 * np.log10(density[..., (hz >= 30) & (hz < 40)].mean(axis=-1)), axis=0)
    low, high = np.array(profile.spectrum)[..., band]
    assert np.all((usual - 8 < low) & (low < usual) & (usual < high) & (high < usual + 8))


@pytest.mark.parametrize("rate", [250, 256, 512])
def test_eeg_like_the_training_data_passes_in_silence(predict, rate, tmp_path):
    rows, err = predict(write(tmp_path / "a.edf", at_rate(eeg_of(200), rate), rate))
    assert (quality(rows), err) == (["ok"] * 50, "")


@pytest.mark.parametrize(("rate", "band"), [(128, "51 to 100 Hz"), (200, "80 to 100 Hz")])
@pytest.mark.parametrize("command", ["predict", "stream", "explain"])
def test_128_or_200_hz_eeg_for_a_256_hz_model_is_refused(
    run, command, rate, band, tmp_path, capsys
):
    file = write(tmp_path / "slow.edf", at_rate(eeg_of(), rate), rate)
    words = [f"--replay={file}", "--speed=max"] if command == "stream" else [str(file)]
    assert main([command, str(run), *words]) == 2
    out, err = capsys.readouterr()
    assert not out
    for part in ("slow.edf", band, f"data.resample_to={rate}", "--allow-missing-band"):
        assert part in err


def test_python_refuses_a_slow_stream_also_after_a_gap(predictor):
    with pytest.raises(InputError, match="allow_missing_band=True"):
        predictor.stream(CHANNELS, 128)
    with pytest.raises(InputError, match="at 200 Hz"):
        predictor.stream(CHANNELS, 256).skip(5, rate=200)


def test_one_slow_channel_or_one_slow_file_among_others_is_refused(predict, tmp_path):
    eeg = eeg_of()
    rows = [eeg[0], eeg[1], at_rate(eeg, 128)[2]]
    file = write_edf(tmp_path / "mixed.edf", CHANNELS, 40, rate=[256, 256, 128], microvolts=rows)
    assert "mixed.edf: at 128 Hz" in predict(file, code=2)[1]
    write(tmp_path / "dir/1.edf", eeg)
    write(tmp_path / "dir/2.edf", at_rate(eeg, 128), 128, at=40)
    assert "2.edf: at 128 Hz" in predict(tmp_path / "dir", code=2)[1]
    rows, _ = predict(tmp_path / "dir", "--allow-missing-band")
    assert quality(rows) == ["ok"] * 10 + ["missing band"] * 10


@pytest.mark.parametrize(
    ("spoil", "band"),
    [
        (lambda eeg: signal.resample(at_rate(eeg, 128), eeg.shape[1], axis=1), "70 to 100 Hz"),
        (lambda eeg: filtered(eeg, "lowpass", 35), "40 to 100 Hz"),
        (lambda eeg: filtered(eeg, "highpass", 10), "1 to 8 Hz"),
    ],
    ids=["upsampled", "low-pass", "high-pass"],
)
def test_a_band_that_was_removed_at_the_right_rate_is_refused(predictor, spoil, band, tmp_path):
    eeg = spoil(eeg_of())
    with pytest.raises(InputError, match=f"a.edf: it lacks the band from {band}"):
        predictor.predict(write(tmp_path / "a.edf", eeg))
    with pytest.raises(InputError, match=band):
        predictor.probabilities(np.array(np.split(eeg, 10, axis=1)))
    stream = predictor.stream(CHANNELS, 256)
    for _ in range(2):  # It must not fall silent for a caller who goes on.
        with pytest.raises(InputError, match=band):
            stream.push(eeg)


def test_a_stream_that_loses_a_band_later_goes_on_and_says_so(predictor, caplog):
    stream = predictor.stream(CHANNELS, 256)
    results = stream.push(eeg_of()) + stream.push(filtered(eeg_of(), "lowpass", 35))
    assert [r.quality for r in results] == ["ok"] * 10 + ["missing band"] * 10
    assert caplog.text.count("lack a band") == 1


def test_a_notch_filter_and_a_band_that_the_model_does_not_read_are_no_fault(predictor, tmp_path):
    for eeg in (filtered(eeg_of(), "bandstop", (56, 64)), filtered(eeg_of(), "lowpass", 105)):
        assert set(predictor.predict(write(tmp_path / "a.edf", eeg)).quality) == {"ok"}
    slow_bands = untrained_predictor(
        "band_power", predictor.card.layout, {"front_end.edges": (1.0, 8.0, 45.0)}
    )
    assert slow_bands.predict(
        write(tmp_path / "b.edf", at_rate(eeg_of(), 128), 128)
    ).has_signal.all()


def test_an_override_is_stated_wherever_its_result_appears(run, predict, tmp_path, capsys):
    eeg = at_rate(eeg_of(400) + hum(12, 25, 400), 128)
    file, flag = write(tmp_path / "a/slow.edf", eeg, 128), "--allow-missing-band"
    rows, err = predict(file, flag, f"--events={tmp_path}/e.tsv", f"--plot={tmp_path}/p.svg")
    assert "OVERRIDE" in err
    assert all("missing band" in words for words in quality(rows))
    assert "lacks a band" in (tmp_path / "p.svg").read_text()

    assert main(["stream", str(run), f"--replay={file}", "--speed=max", "--duration=8s", flag]) == 0
    out, err = capsys.readouterr()
    assert all("missing band" in json.loads(line)["quality"] for line in out.splitlines())
    assert "OVERRIDE" in err

    figure = tmp_path / "explained.svg"
    assert main(["explain", str(run), str(file), "--at=4s", f"--out={figure}", "--json", flag]) == 0
    assert "lacks a band" in json.loads(capsys.readouterr().out)["cautions"][-1]
    assert "lacks a band" in figure.read_text()

    with (table := tmp_path / "p.csv").open("w", newline="") as out:
        csv.writer(out).writerows([rows[0], *(row.values() for row in rows)])
    (seizures := tmp_path / "s.csv").write_text("subject,onset_seconds,end_seconds\na,300,308")
    timing = ["--horizon=10s", "--preictal=60s", "--interictal-margin=80s"]
    assert (
        main(
            ["score", str(table), f"--seizures={seizures}", *timing, f"--report={tmp_path}/r.html"]
        )
        == 0
    )
    assert "MISSING BAND" in capsys.readouterr().out
    assert "MISSING BAND" in (tmp_path / "r.html").read_text()


def test_an_alarm_on_overridden_input_says_so_in_the_events(run, predict, tmp_path):
    file = write(tmp_path / "a.edf", at_rate(eeg_of() + hum(12, 25), 200), 200)
    predict(file, "--allow-missing-band", f"--events={tmp_path}/e.tsv")
    events = list(csv.DictReader((tmp_path / "e.tsv").read_text().splitlines(), delimiter="\t"))
    assert quality(events) == ["missing band"]


def test_a_lossless_512_hz_copy_gives_three_tower_the_same_scores(predictor, tmp_path):
    """The layout is a trained run's, and with it the filter. The earlier one is told of."""
    spectrum = np.fft.rfft(eeg_of())
    spectrum[:, -20:] = 0
    eeg, layout = np.fft.irfft(spectrum), predictor.card.layout
    files = write(tmp_path / "a.edf", eeg), write(tmp_path / "b.edf", at_rate(eeg, 512), 512)
    front_end = espjax.get_config("three_tower").front_end.to_dict()
    model = untrained_predictor("band_power", layout, front_end=front_end)
    own, copy = (model.predict(file).probability[1:-1] for file in files)
    np.testing.assert_allclose(copy, own, atol=0.02)
    model.card = dataclasses.replace(
        model.card, layout=dataclasses.replace(layout, full_band=False)
    )
    del model.check
    assert np.abs(model.predict(files[1]).probability[1:-1] - own).max() > 0.1
    assert "102 to 128 Hz" in model.check.weakened(512)


@pytest.mark.parametrize("unit", ["mV", "V", "nV"])
def test_microvolts_labelled_mv_get_a_notice(predict, unit, tmp_path):
    rows, err = predict(write(tmp_path / "a.edf", eeg_of(), unit=unit))
    assert quality(rows) == ["amplitude"] * 10
    assert "a.edf: 10 of 10 windows have an amplitude far from that of the training data" in err


def test_an_array_in_the_wrong_unit_is_told_of_once(predictor, caplog):
    for window in np.split(10 * eeg_of(), 10, axis=1):
        predictor.probabilities(window[None])
    assert caplog.text.count("amplitude far") == 1


def test_volts_labelled_as_microvolts_have_no_signal_and_a_hint(predict, tmp_path):
    rows, err = predict(write(tmp_path / "a.edf", eeg_of(), low=-0.00328, high=0.00328))
    assert quality(rows) == ["no signal"] * 10
    assert "EEG in volts" in err


@pytest.mark.parametrize(("hz", "microvolts"), [(50, 20), (60, 40), (100, 20)])
def test_strong_mains_hum_that_training_never_saw_gets_a_notice(predict, hz, microvolts, tmp_path):
    rows, err = predict(write(tmp_path / "a.edf", eeg_of() + hum(hz, microvolts)))
    assert quality(rows) == ["hum"] * 10
    assert f"(at {hz} Hz; the mains of the training data is 60 Hz)" in err


@pytest.mark.parametrize("rate", [256, 500])
@pytest.mark.parametrize("labels", [CHANNELS, ELECTRODES], ids=["bipolar", "referential"])
def test_quality_says_which_windows_are_clipped_or_have_a_dead_channel(
    predictor, labels, rate, tmp_path, caplog
):
    eeg = at_rate(eeg_of(channels=len(labels)), rate).round(1)
    eeg[0, 8 * rate : 12 * rate] = np.clip(eeg[0, 8 * rate : 12 * rate], -25, 25)
    eeg[-1, 20 * rate : 28 * rate] = 7
    file = write(tmp_path / "a.edf", eeg, rate, labels)
    expected = ["ok", "ok", "clipping", "ok", "ok", "dead channel", "dead channel", *["ok"] * 3]
    assert predictor.predict(file).quality.tolist() == expected
    assert "1 of 10 windows are clipped (FP1-F7)" in caplog.text
    assert "2 of 10 windows have a dead channel (T7-P7)" in caplog.text
    stream = predictor.stream(labels, rate)
    results = [r for chunk in np.array_split(eeg, 37, axis=1) for r in stream.push(chunk)]
    assert [r.quality for r in results + stream.finish()] == expected
    assert [r.quality for r in replay(predictor, file, np.inf)] == expected


def test_a_reference_that_is_stored_as_zeros_is_no_dead_electrode(predictor, tmp_path):
    layout = dataclasses.replace(predictor.card.layout, channels=("FZ-CZ", "CZ-PZ", "C3-P3"))
    eeg = eeg_of(channels=5) * np.array([[1], [0], [1], [1], [1]])
    file = write(tmp_path / "a.edf", eeg, labels=("Fz", "EEG Cz-Ref", "Pz", "C3", "P3"))
    assert set(untrained_predictor("band_power", layout).predict(file).quality) == {"ok"}


def test_a_list_of_a_folders_files_keeps_the_alarm_count(predict, tmp_path):
    """No file is long enough to raise an alarm alone."""
    parts = np.split(eeg_of() + hum(12, 25), 5, axis=1)
    files = [write(tmp_path / f"{n}.edf", part, at=8 * n) for n, part in enumerate(parts)]
    rows, _ = predict(*files)
    assert rows == predict(tmp_path)[0] == predict(*files[::-1])[0]
    assert [row["alarm"] for row in rows] == list("0010000000")
    assert predict(*files[:3])[0] == rows[:6]


@pytest.mark.parametrize("kind", ["overlap", "gap in the file"])
def test_events_count_from_the_start_of_a_file_that_overlaps_the_previous_one(
    predict, kind, tmp_path
):
    """The rhythm begins 104 s into the second file, and its third window ends at 116 s."""
    eeg = eeg_of(140) + hum(12, 25, 140) * (np.arange(140 * 256) >= 104 * 256)
    first = eeg_of(100, seed=51)
    write(tmp_path / "a/1.edf", first)
    if kind == "overlap":
        eeg[:, : 40 * 256] = first[:, 60 * 256 :]
        write(tmp_path / "a/2.edf", eeg, at=60)
    else:
        kept = [*range(20), *range(60, 140)]
        write(
            tmp_path / "a/2.edf",
            eeg.reshape(3, 140, 256)[:, kept].reshape(3, -1),
            at=100,
            onsets=kept,
        )
    predict(tmp_path / "a", f"--events={tmp_path}/e.tsv")
    events = csv.DictReader((tmp_path / "e.tsv").read_text().splitlines(), delimiter="\t")
    assert [(float(e["onset"]), e["recording"][:5]) for e in events] == [(116, "2.edf")]


def test_one_persons_folds_give_the_alarms_of_one_continuous_pass(run):
    rows = sorted(rows_of(run), key=lambda row: float(row["start_seconds"]))

    def alarms(rows):
        found, positives = [], []
        for row in rows:
            positives.append(row["positive"] == "1")
            end = float(row["start_seconds"]) + 4
            if sum(positives[-4:]) >= 3 and (not found or end >= found[-1] + 50):
                found.append(end)
        return found

    assert [float(row["start_seconds"]) + 4 for row in rows if row["alarm"] == "1"] == alarms(rows)
    folds = {row["fold"] for row in rows}
    restarted = [end for fold in folds for end in alarms([r for r in rows if r["fold"] == fold])]
    assert sorted(restarted) != alarms(rows)


def test_an_export_carries_the_card_but_names_nobody(predictor):
    card = json.loads(json.dumps(metadata(dataclasses.replace(predictor.card, subject="anna"))))
    assert card["card"]["profile"] == dataclasses.asdict(predictor.card.profile)
    assert "anna" not in json.dumps(card)


def test_a_card_without_a_profile_checks_the_rate_and_a_damaged_one_is_named(
    run, predict, tmp_path
):
    run = shutil.copytree(run, tmp_path / "run")
    card = json.loads((path := run / "final/pooled/model.json").read_text())
    slow, fine = (
        write(tmp_path / "a.edf", at_rate(eeg_of(), 128), 128),
        write(tmp_path / "b.edf", eeg_of()),
    )
    card["profile"]["amplitude"][0].pop()
    path.write_text(json.dumps(card))
    assert "model.json: the file is damaged" in predict(fine, run=run, code=2)[1]
    del card["profile"], card["weaknesses"], card["layout"]["full_band"]
    path.write_text(json.dumps(card))
    assert predict(fine, run=run)[0] == predict(fine)[0]
    assert "at 128 Hz" in predict(slow, run=run, code=2)[1]


def test_features_in_another_unit_are_far_off():
    values = np.random.default_rng(0).lognormal(0, 0.5, (1000, 1, 6))
    profile = FeatureProfile.of(values[:800])
    shares = [profile.far_off(values[800:] * gain).any(axis=1).mean() for gain in (1, 1e3, 1e-3)]
    assert shares == [0, 1, 1]
