"""A choice of a few channels."""

import numpy as np
import pytest

import espjax
from espjax.experiment.fold import run_folds
from tests.fixtures.estimators import (
    draw_people,
    on_features,
    with_faults,
    write_people,
)
from tests.fixtures.runs import (
    brief,
    jobs_of,
    write_file,
    write_lab,
)

pytestmark = pytest.mark.slow


def test_a_seizure_is_missed_and_not_left_out_where_only_the_best_channel_is_dead(tmp_path):
    def spoil(eeg, number):
        eeg[0] = np.random.default_rng(number).normal(0, 10, eeg.shape[1])
        eeg[1] *= number < 10

    config = brief(
        with_faults(tmp_path / "lab", spoil),
        data__best_channels=1,
        protocol__split="auto",
        final_model=False,
    )
    metrics = espjax.train_and_evaluate(config, tmp_path / "run")
    assert metrics["search"][-1]["chosen"] == {"data.channels": "C4"}
    assert (metrics["event"]["predicted"], metrics["event"]["seizures"]) == (2, 3)
    assert metrics["window"]["no_signal"] == 0
    assert "a_10.edf" in str(
        [item for item in metrics["skipped"] if "no warning" in item["reason"]]
    )


def test_the_forecaster_takes_the_best_channel(tmp_path):
    data = write_people(tmp_path / "data", draw_people(1.5, people=("ann",)))
    job = jobs_of(on_features(data, "forecast", data__best_channels=1), tmp_path / "run")[3]
    assert run_folds([job])[0].card.training["chosen"] == {"data.channels": "1"}


def test_the_best_channel_of_features_is_kept_and_is_all_that_predict_needs(planted, tmp_path):
    config = on_features(planted, data__best_channels=1, protocol__folds=2, final_model=True)
    metrics = espjax.train_and_evaluate(config, tmp_path / "run")
    assert [own["chosen"] for own in metrics["search"]] == [{"data.channels": "1"}] * 2
    arrays = dict(np.load(planted / "dog.npz"))
    np.savez(tmp_path / "dog.npz", **arrays | {"features": arrays["features"][:, 1:2]})
    predictor = espjax.load_predictor(tmp_path / "run")
    whole, few = (predictor.predict(own / "dog.npz").probability for own in (planted, tmp_path))
    np.testing.assert_array_equal(whole, few)


def test_a_network_on_the_best_channel_runs_on_a_device_that_has_no_other(tmp_path):
    data = write_lab(tmp_path / "lab")
    for number, file in enumerate(sorted(data.glob("a/*.edf"))):
        eeg = espjax.read_eeg(file).microvolts.astype(float)
        eeg[0] = np.random.default_rng(number).normal(0, 10, eeg.shape[1])
        write_file(file, eeg, 100 * number)
    config = brief(data, "mvit", data__best_channels=1, train__epochs=2)
    espjax.train_and_evaluate(config, tmp_path / "run", fold="final")
    predictor, eeg = espjax.load_predictor(tmp_path / "run"), espjax.read_eeg(data / "a/a_01.edf")
    assert predictor.channels == ("C4",)
    updates = predictor.stream(["C4"], 64).push(eeg.microvolts[1:])
    expected = predictor.predict(data / "a/a_01.edf").probability
    np.testing.assert_allclose([update.probability for update in updates], expected, atol=1e-4)
