"""The same EEG gives the same scores and alarms, however it arrives, for every front end.

The model is one random linear layer, which feels a change in any feature. Its log odds have a
standard deviation of 1. docs/reference/inference.md gives the reason for each tolerance.
"""

import dataclasses
import itertools
from datetime import timedelta

import numpy as np
import pytest
from scipy import signal

import espjax
from espjax.core.layout import Layout
from espjax.features import FRONT_ENDS
from tests.fixtures.checkpoints import save_tokenizer
from tests.fixtures.edf import START, write_edf
from tests.fixtures.runs import brief, rows_of, write_lab
from tests.fixtures.untrained import CHANNELS, noise, untrained_predictor

SAME_SAMPLES, ROUNDED, RESAMPLED = 1e-5, 1e-3, 0.02
SEEDS, RATE, SECONDS = range(4), 128, 60
LAYOUT = Layout(CHANNELS, float(RATE), 2 * RATE, full_band=True)
ELECTRODES = ("EEG FP1-REF", "EEG F7-REF", "EEG T3-REF", "EEG T5-REF")
SPECS = {
    "band_power": {"name": "band_power"},
    "classic": {"name": "classic"},
    "cwt": {"name": "cwt", "scales": 8, "lowest": 4.0, "pool": 32},
    "raw": {"name": "raw"},
    "three_tower": {"name": "stft", "recipe": "three_tower", "mains": 50.0},
    "truong": {"name": "stft", "recipe": "truong", "mains": 50.0},
    "text": {"name": "text", "tokens": 64},
}
# Tokens spell out every digit of a sample, so they hold only where no bit changes.
every = pytest.mark.parametrize("name", SPECS)
every_numeric = pytest.mark.parametrize("name", [name for name in SPECS if name != "text"])
seeded = pytest.mark.parametrize("seed", SEEDS)


def spec_of(name, folder):
    return SPECS[name] | ({"tokenizer": save_tokenizer(folder)} if name == "text" else {})


def eeg_of(seed):
    """Holds power up to the Nyquist frequency, and fades at the ends, where a file knows less."""
    eeg = noise(3, SECONDS * RATE, seed) * signal.windows.tukey(SECONDS * RATE, 0.02) / 2
    spectrum = np.fft.rfft(eeg)
    spectrum[:, -SECONDS // 2 :] = 0
    return np.fft.irfft(spectrum).round(2)


def write(path, eeg, labels=CHANNELS, rate=RATE, unit="uV", at=0):
    """In steps of 0.01 microvolts."""
    top = {"uV": "300", "µV": "300", "mV": "0.3", "V": "0.0003", "nV": "300000"}[unit]
    scale = {"low": f"-{top}", "high": top, "digital_low": -30000, "digital_high": 30000}
    assert np.abs(eeg).max() < 300
    start, seconds = START + timedelta(seconds=at), eeg.shape[1] // rate
    return write_edf(
        path, labels, seconds, rate=rate, microvolts=10 * eeg, start=start, unit=unit, **scale
    )


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """Gives a predictor, EEG, and its predictions from one plain file."""
    folder, predictors = tmp_path_factory.mktemp("reference"), {}

    def make(name, seed):
        if name not in predictors:
            like = np.float32(np.split(eeg_of(99), SECONDS // 2, axis=1))
            predictors[name] = untrained_predictor(
                "band_power", LAYOUT, like=like, front_end=spec_of(name, folder)
            )
        predictor, eeg = predictors[name], eeg_of(seed)
        file = write(folder / f"{seed}.edf", eeg)
        # No tolerance can keep an alarm whose window lies on the threshold, so none does.
        middle = np.sort(predictor.predict(file).probability)[6:-9]
        gap = np.diff(middle).argmax()
        decision = dataclasses.replace(
            predictor.card.decision, threshold=middle[gap : gap + 2].mean()
        )
        predictor.card = dataclasses.replace(predictor.card, decision=decision)
        expected = predictor.predict(file)
        assert expected.alarm.any()
        assert expected.probability.std() > 0.1
        return predictor, eeg, expected

    return make


def assert_same(found, expected, tolerance):
    np.testing.assert_allclose(found.start, expected.start, atol=1e-9)
    np.testing.assert_allclose(found.probability, expected.probability, rtol=0, atol=tolerance)
    assert found.alarm.tolist() == expected.alarm.tolist()
    assert found.quality.tolist() == expected.quality.tolist()


def in_files(folder, eeg, seed):
    """Cuts between windows, and names the files out of their order."""
    rng = np.random.default_rng(seed)
    cuts = [
        0,
        *sorted(2 * rng.choice(np.arange(2, SECONDS // 2 - 1, 2), 4, replace=False)),
        SECONDS,
    ]
    return [
        write(folder / f"{name}.edf", eeg[:, first * RATE : stop * RATE], at=int(first))
        for name, (first, stop) in zip(rng.permutation(5), itertools.pairwise(cuts), strict=True)
    ]


def test_every_front_end_is_tried():
    assert {spec["name"] for spec in SPECS.values()} == set(FRONT_ENDS)


@every_numeric
@pytest.mark.parametrize(("seed", "rate"), [(0, 256), (1, 200), (2, 500), (3, 1024)])
def test_a_higher_sampling_rate(reference, name, seed, rate, tmp_path):
    predictor, eeg, expected = reference(name, seed)
    file = write(tmp_path / "a.edf", signal.resample(eeg, SECONDS * rate, axis=1), rate=rate)
    assert_same(predictor.predict(file), expected, RESAMPLED)


@every_numeric
@pytest.mark.parametrize(("seed", "unit"), [(0, "µV"), (1, "mV"), (2, "V"), (3, "nV")])
def test_other_units(reference, name, seed, unit, tmp_path):
    predictor, eeg, expected = reference(name, seed)
    assert_same(predictor.predict(write(tmp_path / "a.edf", eeg, unit=unit)), expected, ROUNDED)


@every
@seeded
def test_channel_order(reference, name, seed, tmp_path):
    predictor, eeg, expected = reference(name, seed)
    order = np.random.default_rng(seed).permutation(5)
    rows = np.concatenate([eeg, noise(2, eeg.shape[1], seed + 10)])[order]
    file = write(tmp_path / "a.edf", rows, np.array([*CHANNELS, "ECG", "C3-P3"])[order])
    assert_same(predictor.predict(file), expected, SAME_SAMPLES)


@every_numeric
@seeded
def test_referential_storage(reference, name, seed, tmp_path):
    predictor, eeg, expected = reference(name, seed)
    electrodes = noise(1, eeg.shape[1], seed + 10) / 2 - np.cumsum([0 * eeg[0], *eeg], axis=0)
    file = write(tmp_path / "a.edf", electrodes, ELECTRODES)
    assert_same(predictor.predict(file), expected, ROUNDED)


@every
@seeded
def test_one_file_or_many(reference, name, seed, tmp_path):
    predictor, eeg, expected = reference(name, seed)
    in_files(tmp_path, eeg, seed)
    assert_same(predictor.predict(tmp_path), expected, SAME_SAMPLES)


@every
@seeded
def test_a_list_of_a_folders_files(reference, name, seed, tmp_path):
    predictor, eeg, expected = reference(name, seed)
    files = in_files(tmp_path, eeg, seed)
    if seed % 2:  # Then the list is only a part of its folder.
        write(tmp_path / "later.edf", eeg, at=3600)
    found = predictor.predict(*np.random.default_rng(seed).permutation(files))
    assert_same(found, expected, SAME_SAMPLES)


@every
@pytest.mark.parametrize(("seed", "rate"), [(0, 128), (1, 128), (2, 256), (3, 500)])
def test_a_stream_in_chunks_of_any_size(reference, name, seed, rate, tmp_path):
    predictor, eeg, _ = reference(name, seed)
    file = write(tmp_path / "a.edf", signal.resample(eeg, SECONDS * rate, axis=1), rate=rate)
    expected, samples = predictor.predict(file), espjax.read_eeg(file).microvolts
    cuts = np.cumsum(np.random.default_rng(seed).choice([0, 1, 7, 100, 333, 2000], size=200))
    stream = predictor.stream(CHANNELS, rate)
    results = [r for chunk in np.split(samples, cuts, axis=1) for r in stream.push(chunk)]
    results += stream.finish()
    found = [result.probability for result in results]
    np.testing.assert_allclose(found, expected.probability, rtol=0, atol=ROUNDED)
    assert [result.alarm for result in results] == expected.alarm.tolist()
    assert [result.quality for result in results] == expected.quality.tolist()


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    return write_lab(tmp_path_factory.mktemp("lab"), subjects=("a", "b", "c"), seizures=1, sign=30)


@pytest.mark.slow
@every
def test_the_evaluation_inside_a_run(lab, name, tmp_path):
    """The files are at 64 Hz, so both paths resample."""
    config = brief(
        lab,
        data__resample_to=48.0,
        data__store="raw",
        protocol__split="subject",
        protocol__folds=2,
        train__solver="convex",
        train__epochs=1,
        final_model=False,
    ).unlock()
    del config.front_end
    config.front_end = spec_of(name, tmp_path / "tokenizer")
    espjax.train_and_evaluate(config, tmp_path / "run")
    rows = rows_of(tmp_path / "run")
    for fold, subject in {(row["fold"], row["subject"]) for row in rows}:
        own = [row for row in rows if row["subject"] == subject]
        found = espjax.load_predictor(tmp_path / "run", fold=int(fold)).predict(lab / subject)
        expected = [float(row["probability"]) for row in own]
        np.testing.assert_allclose(found.probability, expected, rtol=0, atol=SAME_SAMPLES)
        assert found.alarm.tolist() == [row["alarm"] == "1" for row in own]
    assert name == "text" or np.ptp([float(row["probability"]) for row in rows]) > 0.01
