import collections
import shutil

import numpy as np
import pytest

import espjax
from espjax.core.layout import WindowReader
from espjax.eeg.formats.edf import EdfSignal
from espjax.errors import InputError
from espjax.experiment import fold
from tests.fixtures.runs import brief, probabilities, rows_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def config(lab):
    """The bands differ from the baseline's, so that each model has a dataset of its own."""
    edges = (2.0, 10.0, 14.0, 30.0)
    return brief(lab, train__solver="convex", front_end__edges=edges, baseline=True)


@pytest.fixture(scope="module")
def finished(config, tmp_path_factory):
    espjax.train_and_evaluate(config, run := tmp_path_factory.mktemp("held_out"))
    return run


@pytest.fixture
def unscored(finished, tmp_path):
    for kept in shutil.copytree(finished, tmp_path / "run").rglob("scores.npz"):
        kept.unlink()
    return tmp_path / "run"


@pytest.mark.parametrize("part", ["", "baseline"])
def test_every_score_is_what_the_folds_predictor_makes_of_the_file(part, finished, lab, tmp_path):
    run = shutil.copytree(finished / part, tmp_path / "run")
    shutil.copy(finished / "config.json", run)
    rows = rows_of(run)
    for number in {row["fold"] for row in rows}:
        again = espjax.load_predictor(run, fold=int(number)).predict(lab / "a")
        by_time = dict(zip(again.start.round(3), again.probability, strict=True))
        own = [row for row in rows if row["fold"] == number]
        expected = [by_time[round(float(row["start_seconds"]), 3)] for row in own]
        np.testing.assert_allclose([float(row["probability"]) for row in own], expected, atol=1e-5)


def test_only_unlabelled_windows_are_read_and_once_for_both_models(config, unscored, monkeypatch):
    reads, pieces, log_odds = collections.Counter(), WindowReader.pieces, fold.score_together

    def counted(self, signal, start, batch):
        reads.update(zip(signal.tolist(), start.tolist(), strict=True))
        return pieces(self, signal, start, batch)

    def counting(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(WindowReader, "pieces", counted)
            return log_odds(*arguments)

    monkeypatch.setattr(fold, "score_together", counting)
    espjax.train_and_evaluate(config, unscored)
    labels = collections.Counter(row["label"] in ("0", "1") for row in rows_of(unscored))
    assert labels[True]
    assert set(reads.values()) == {1}
    assert len(reads) == labels[False]


def test_a_failed_read_is_kept_for_neither_model(config, finished, unscored, monkeypatch):
    read = EdfSignal.read

    def failing(self, channels, rate, start, count):
        if self.path.name == "a_02.edf":
            raise InputError(f"{self.path}: the drive is away.")
        return read(self, channels, rate, start, count)

    with monkeypatch.context() as patch:
        patch.setattr(EdfSignal, "read", failing)
        espjax.train_and_evaluate(config, unscored)
    assert all(np.isnan(probabilities(unscored / part)).any() for part in ("", "baseline"))
    espjax.train_and_evaluate(config, unscored)
    for part in ("", "baseline"):
        assert rows_of(unscored / part) == rows_of(finished / part)
