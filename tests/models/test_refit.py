"""`train.refit`, which the recipes of several networks rely on."""

import numpy as np
import pytest

import espjax
from espjax.training.loop import Trainer
from tests.fixtures.runs import brief, probabilities, write_lab
from tests.fixtures.tusz import write_tiny_tusz


@pytest.fixture
def trainers(monkeypatch):
    seen, run = [], Trainer.run
    monkeypatch.setattr(Trainer, "run", lambda self, title: seen.append(self) or run(self, title))
    return seen


@pytest.mark.slow
def test_the_second_network_learns_from_the_validation_rows_and_resumes(
    trainers, tmp_path, monkeypatch
):
    lab = write_lab(tmp_path / "lab")

    def run(name, refit):
        config = brief(
            lab,
            train__solver="gradient",
            train__refit=refit,
            train__save_every="0s",
            final_model=False,
        )
        config.update(protocol={"folds": 2}, train={"epochs": 1, "batch_size": 8})
        espjax.train_and_evaluate(config, tmp_path / name)
        return espjax.load_predictor(tmp_path / name, fold=0)

    again, once = run("again", True), run("once", False)
    first, second = (trainer.examples for trainer in trainers[:2])
    assert len(first.validation)
    assert sorted(second.train) == sorted([*first.train, *first.validation])
    assert again.card.decision == once.card.decision
    kept, learnt = (v["params"]["logits"]["kernel"] for v in (again.variables, trainers[1].best))
    np.testing.assert_array_equal(kept, learnt)
    assert not np.allclose(kept, once.variables["params"]["logits"]["kernel"])

    learn = Trainer._learn

    def stopping(self, batch):
        if not len(self.examples.validation) and self.progress.step == 1:
            raise KeyboardInterrupt
        learn(self, batch)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Trainer, "_learn", stopping)
        run("stopped", True)
    run("stopped", True)
    np.testing.assert_array_equal(*(probabilities(tmp_path / n) for n in ("stopped", "again")))


@pytest.mark.slow
def test_an_official_validation_split_is_never_trained_on(trainers, tmp_path):
    changes = {"train.solver": "gradient", "train.epochs": 1, "train.refit": True}
    changes |= {"data.path": str(write_tiny_tusz(tmp_path / "tusz")), "final_model": False}
    espjax.train_and_evaluate(espjax.get_config("band_power:bm1", changes), tmp_path / "run")
    assert [len(trainer.examples.validation) > 0 for trainer in trainers] == [True]
