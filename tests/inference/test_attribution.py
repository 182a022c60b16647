import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.special import logit

from espjax import InputError
from espjax.eeg.montage import MONTAGES
from espjax.inference.explain import figure
from espjax.inference.explain.attribution import attribute, check_differentiable
from espjax.inference.explain.explanation import branch_attention, tower_gates
from espjax.network import make_network
from tests.fixtures.untrained import SMALL, noise_windows, predictor_of, untrained_predictor

WINDOW = noise_windows(SMALL, 1, seed=3)[0]
SMALL_MVIT = {"front_end.scales": 12, "front_end.lowest": 8.0, "model.patch": (5, 3)}
SMALL_MVIT["model.linear_gain"] = 1.0  # Or the random linear path would drown the encoders.


def test_a_linear_model_gets_its_weights_times_its_standardised_inputs():
    predictor = untrained_predictor("band_power")
    kernel = predictor.variables["params"]["logits"]["kernel"]
    mean, scale = (predictor.variables["normalisation"][key] for key in ("mean", "scale"))
    standardised = (jax.jit(predictor.network.inputs)(WINDOW[None])[0] - mean) / scale
    expected = predictor.card.decision.slope * np.diff(kernel).reshape(3, -1) * standardised
    np.testing.assert_allclose(attribute(predictor, WINDOW).values[..., 0], expected, atol=1e-5)


def test_a_raw_model_that_reads_one_burst_is_explained_by_its_channel_band_and_time():
    time = np.arange(SMALL.samples) / SMALL.rate
    burst = np.sin(2 * np.pi * 20 * time) * np.exp(-(((time - 1.5) / 0.15) ** 2))
    kernel = np.zeros((3, SMALL.samples, 2), np.float32)
    kernel[1, :, 1] = burst / (burst @ burst)
    variables = {
        "params": {"logits": {"kernel": kernel.reshape(-1, 2), "bias": np.zeros(2)}},
        "normalisation": {"mean": np.zeros((3, 1)), "scale": np.ones((3, 1))},
    }
    network = make_network({"name": "raw"}, {"name": "band_power"}, kernel.shape[:2], SMALL.rate)
    card = untrained_predictor("band_power").card
    card = dataclasses.replace(card, decision=type(card.decision)())
    slow = 50 * np.sin(2 * np.pi * 2 * time)
    window = np.tile(7 * burst + slow, (3, 1)).astype(np.float32)

    found = attribute(predictor_of(card, network, variables), window)
    np.testing.assert_allclose(found.by_channel(), [0, 7, 0], atol=1e-3)
    assert found.by_band()["beta (13-30 Hz)"] == pytest.approx(7, abs=0.05)
    over_time = found.values.sum(axis=(0, 1))
    assert (over_time.argmax() + 0.5) * 2 / len(over_time) == pytest.approx(1.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [("mvit", SMALL_MVIT), ("espformer", {}), ("three_tower", {"model.depth": 1}), ("resnet", {})],
)
def test_attributions_sum_to_the_change_in_output(name, changes):
    predictor = untrained_predictor(name, changes=changes)
    found = attribute(predictor, WINDOW)
    assert found.log_odds == pytest.approx(
        logit(predictor.probabilities(WINDOW[None])[0]), abs=1e-3
    )
    change = found.log_odds - found.baseline_log_odds
    assert abs(change) > 0.1
    assert found.values.sum() == pytest.approx(change, rel=0.01, abs=0.01)
    assert sum(found.by_band().values()) == pytest.approx(found.values.sum())

    gates, attention = tower_gates(predictor, WINDOW), branch_attention(predictor, WINDOW)
    assert (attention is not None, gates is not None) == (name == "mvit", name == "three_tower")
    if gates:
        assert list(gates) == ["step", "channel", "frequency"]
        assert sum(gates.values()) == pytest.approx(1)


def test_attention_is_rolled_out_onto_the_patch_that_it_reaches(monkeypatch):
    """12 x 8 cells in patches of 5 x 3 are 3 x 3 patches, after the class token."""
    network = make_network(
        {"name": "cwt", "scales": 12}, {"name": "mvit", "patch": (5, 3)}, (1, 256), 128
    )
    last, first = np.zeros((1, 1, 1, 1, 10)), np.eye(10)[None, None, None]
    last[..., 1] = 1  # The class token reads the first patch, which has read the sixth.
    first[..., 1, :] = np.eye(10)[6]
    blocks = {f"block_{n}": {"attention": {"weights": (w,)}} for n, w in enumerate((first, last))}
    monkeypatch.setattr(
        "espjax.inference.explain.explanation._collect",
        lambda *_: {"branches": {"encoder": blocks}},
    )
    expected = np.zeros((1, 12, 8))
    expected[0, :5, :3] = expected[0, 5:10, 6:] = 9 / 2
    predictor = predictor_of(SimpleNamespace(recipe=SimpleNamespace(batch=1)), network, {})
    np.testing.assert_allclose(branch_attention(predictor, WINDOW), expected)


def test_a_model_that_reads_text_is_refused():
    card = dataclasses.replace(untrained_predictor("band_power").card, front_end={"name": "text"})
    network = make_network(card.front_end, card.model, (3, 256), 128)
    with pytest.raises(InputError, match="no gradient"):
        check_differentiable(predictor_of(card, network, {}))


def test_electrodes_lie_where_mne_has_them():
    mne = pytest.importorskip("mne")
    known = mne.channels.make_standard_montage("easycap-M1").get_positions()["ch_pos"]
    compared = 0
    for name, (right, front, up) in known.items():
        if (ours := figure.position(name.upper())) is not None:
            across = np.hypot(right, front)
            # Their ring through T7 lies on the equator, and ours at a radius of 0.8.
            radius = 0.8 * np.arctan2(across, up) / (np.pi / 2)
            theirs = radius * np.array([right, front]) / (across or 1)
            assert np.linalg.norm(ours - theirs) < 0.1, name
            compared += 1
    assert compared > 60


def test_only_scalp_channels_get_a_map():
    assert len(figure.placed(MONTAGES["chbmit23"])) == 23
    assert list(figure.placed(["EEG T3-REF", "EEG Cz-REF"])[0]) == ["T7"]
    assert not figure.placed([f"T{number}" for number in range(1, 9)])
    assert not figure.placed(["NVC1202_32_002_Ecog_c001", "1"])
