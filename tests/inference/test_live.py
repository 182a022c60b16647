import dataclasses
import tracemalloc

import numpy as np
import pytest

from espjax import InputError
from tests.fixtures.edf import write_edf
from tests.fixtures.untrained import CHANNELS, ELECTRODES, noise, untrained_predictor


@pytest.fixture(scope="module")
def predictor():
    return untrained_predictor("band_power")


def in_random_chunks(stream, eeg, seed=0):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 7, 100, 333, 2000], size=eeg.shape[1])
    cuts = np.cumsum(sizes)
    chunks = np.split(eeg, cuts[cuts < eeg.shape[1]], axis=1)
    return [result for chunk in chunks for result in stream.push(chunk)]


def assert_same(results, predictions):
    found = [np.nan if r.probability is None else r.probability for r in results]
    np.testing.assert_allclose(found, predictions.probability, rtol=0, atol=1e-4)
    np.testing.assert_allclose([r.start_seconds for r in results], predictions.start, atol=1e-9)
    assert [r.alarm for r in results] == predictions.alarm.tolist()
    assert predictions.alarm.sum() >= 2


@pytest.mark.parametrize("name", ["band_power", pytest.param("mvit", marks=pytest.mark.slow)])
def test_random_chunks_equal_predict_at_any_rate(name, tmp_path):
    predictor = untrained_predictor(name)
    for rate in (128, 250, 100):
        eeg = noise(len(ELECTRODES), 120 * rate, seed=rate)
        eeg[:, 40 * rate : 47 * rate] = 0
        file = write_edf(tmp_path / f"{rate}.edf", ELECTRODES, 120, rate=rate, microvolts=eeg)
        allowed = {"allow_missing_band": rate < predictor.rate}
        middle = float(np.nanquantile(predictor.predict(file, **allowed).probability, 0.51))
        decision = dataclasses.replace(predictor.card.decision, threshold=middle)
        predictor.card = dataclasses.replace(predictor.card, decision=decision)
        stream = predictor.stream(ELECTRODES, rate, **allowed)
        results = in_random_chunks(stream, eeg, seed=rate) + stream.finish()
        assert_same(results, predictor.predict(file, **allowed))
        assert results[21].status == "no signal"


def test_a_gap_is_scored_as_in_a_file_and_results_cover_all_time(predictor, tmp_path):
    eeg, onsets = noise(3, 80 * 200), [*range(41), *range(60, 99)]
    file = write_edf(tmp_path / "gap.edf", CHANNELS, rate=200, microvolts=eeg, onsets=onsets)
    stream = predictor.stream(CHANNELS, 200)
    results = stream.push(eeg[:, : 41 * 200]) + stream.skip(19) + stream.push(eeg[:, 41 * 200 :])
    results += stream.finish()
    ends = [r.start_seconds + r.duration_seconds for r in results]
    assert [r.start_seconds for r in results] == [0, *ends[:-1]]
    gap = results.pop(20)
    assert dataclasses.astuple(gap)[:5] == (40, 20, None, "no signal", False)
    assert_same(results, predictor.predict(file))


@pytest.mark.parametrize(
    "spoil",
    [
        np.zeros_like,
        lambda eeg: np.clip(1e4 * eeg, -3000, 3000),
        lambda eeg: np.where(np.arange(256) == 9, np.nan, eeg),
        lambda eeg: np.where(np.arange(256) == 9, 1e300, eeg.astype(float)),
    ],
    ids=["flat", "saturated", "missing", "overflowing"],
)
def test_bad_signal_is_no_signal_and_never_low_risk(predictor, spoil):
    stream, eeg = predictor.stream(CHANNELS, 128), noise(3, 256)
    before, bad, after = (stream.push(chunk)[0] for chunk in (eeg, spoil(eeg), eeg))
    assert (bad.probability, bad.status, bad.alarm) == (None, "no signal", False)
    assert after.probability == before.probability is not None


def test_nan_in_an_unused_channel_does_no_harm(predictor):
    eeg = noise(len(ELECTRODES), 256)
    eeg[ELECTRODES.index("ECG")] = np.nan
    assert predictor.stream(ELECTRODES, 128).push(eeg)[0].status == "ok"


def test_the_warning_lasts_for_the_horizon_and_the_preictal_span(predictor):
    stream = predictor.stream(CHANNELS, 128)
    windows = np.split(noise(3, 20 * 256), 20, axis=1)
    high = windows[predictor.probabilities(np.array(windows)).argmax()]
    results = stream.push(np.tile(high, 2)) + stream.push(np.zeros((3, 7 * 256)))
    assert [r.alarm for r in results] == [False, True] + [False] * 7
    assert [r.warning for r in results] == [False] + [True] * 6 + [False] * 2


def test_missing_channels_are_refused_by_name(predictor):
    with pytest.raises(InputError, match="cannot derive T7-P7: it has no P7"):
        predictor.stream(["Fp1", "F7", "T3"], 128)


def test_a_refused_change_of_channels_leaves_the_stream_as_it_was(predictor):
    stream, eeg = predictor.stream(CHANNELS, 128), noise(3, 256)
    stream.push(eeg[:, :100])
    with pytest.raises(InputError, match="FP1-F7"):
        stream.skip(5, channels=["Cz"])
    (result,) = stream.push(eeg[:, 100:])
    assert result.probability == predictor.probabilities(eeg[None])[0]


def test_a_transposed_chunk_and_impossible_numbers_are_refused(predictor):
    stream = predictor.stream(CHANNELS, 128)
    with pytest.raises(InputError, match=r"\(3, samples\)"):
        stream.push(noise(3, 50).T)
    with pytest.raises(InputError, match="Cannot skip"):
        stream.skip(-1)
    with pytest.raises(InputError, match="not a rate"):
        predictor.stream(CHANNELS, 0)


def test_state_does_not_grow(predictor):
    stream, eeg = predictor.stream(CHANNELS, 200), noise(3, 4000)
    stream.push(eeg)
    tracemalloc.start()
    try:
        for _ in range(40):
            stream.push(eeg)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 4 * eeg.nbytes
