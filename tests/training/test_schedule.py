import numpy as np
import optax
import pytest

from espjax.config import base_config
from espjax.training.examples import training_batches
from espjax.training.schedule import Schedule


def schedule(examples=320, **changes):
    train = base_config().train
    train.update({"epochs": 10, "batch_size": 32, "fit_to_data": False} | changes)
    return Schedule(train, examples)


def history(losses, accuracies=None):
    return [
        {
            "epoch": n + 1,
            "validation_loss": loss,
            "validation_accuracy": accuracies and accuracies[n],
        }
        for n, loss in enumerate(losses)
    ]


@pytest.mark.parametrize(
    ("name", "decay"),
    [
        ("cosine", optax.cosine_decay_schedule(1e-3, 90)),
        ("linear", optax.linear_schedule(1e-3, 0, 90)),
        ("constant", optax.constant_schedule(1e-3)),
    ],
)
def test_learning_rates_equal_optaxs(name, decay):
    expected = optax.join_schedules([optax.linear_schedule(1e-4, 1e-3, 9), decay], [10])
    ours = schedule(schedule=name, learning_rate=1e-3, warmup=0.1)
    rates = [ours.learning_rate(step, []) for step in range(100)]
    np.testing.assert_allclose(rates, expected(np.arange(100)), atol=1e-9)


@pytest.mark.parametrize(("flat", "rate"), [(6, 1e-3), (7, 1e-4), (14, 1e-5), (21, 1e-5)])
def test_a_plateau_lowers_the_rate_down_to_a_floor(flat, rate):
    ours = schedule(schedule="plateau", learning_rate=1e-3, warmup=0.0)
    assert ours.learning_rate(5, history([1.0] * (flat + 1))) == pytest.approx(rate)


def test_only_small_data_gets_longer_epochs():
    assert [schedule(n, fit_to_data=True).steps_per_epoch for n in (40, 3200)] == [30, 100]
    assert schedule(40).steps_per_epoch == 2


def test_the_best_epoch_is_kept_and_patience_counts_from_it():
    past = history([0.7, 0.5, 0.6, 0.55], [0.5, 0.6, 0.8, 0.8])
    kept = [schedule(select_by=by).best_epoch(past) for by in ("loss", "accuracy")]
    assert kept == [2, 4]
    over = [schedule(select_by="loss", patience=n).is_over(past) for n in (2, 3, 0)]
    assert over == [True, False, False]
    assert schedule(select_by="loss").best_epoch(history([None] * 3)) == 3


def test_batches_are_balanced_resume_anywhere_and_divide_among_processes():
    pools, source = [np.arange(20), np.arange(20, 25)], np.arange(25) * 10

    def rows(places, steps):
        batches = list(training_batches(source, pools, 7, 8, np.array(places), steps))
        assert all((windows == 10 * some).all() for some, windows in batches)
        return np.array([some for some, _ in batches])

    whole = rows(range(8), range(10))
    assert np.bincount(whole.ravel()).tolist() == [2] * 20 + [8] * 5
    assert ((whole >= 20).sum(axis=1) == 4).all()
    assert whole[:5].tolist() != whole[5:].tolist()
    assert rows(range(4, 8), range(3, 10)).tolist() == whole[3:, 4:].tolist()
