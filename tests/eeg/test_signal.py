import jax
import numpy as np
import pytest

from espjax.eeg.signal import channel_faults, has_signal

RATE, SAMPLES = 100.0, 1000


def spoil(channel, fault, share):
    count = round(share * SAMPLES)
    if fault == "flat":
        channel[-count:] = 0.25
    elif fault == "railed":  # It changes at every sample, so it is not flat.
        channel[-count:] = np.resize([99, -99], count)


@pytest.mark.parametrize("fault", ["flat", "railed"])
@pytest.mark.parametrize("channels", [1, 2, 5, 6])
def test_a_window_needs_half_of_its_channels_whichever_are_dead(fault, channels):
    dead = (np.arange(2**channels)[:, None] >> np.arange(channels)) % 2 == 1
    windows = np.random.default_rng(0).standard_normal((*dead.shape, SAMPLES), np.float32)
    for place, is_dead in np.ndenumerate(dead):
        spoil(windows[place], fault, 0.52 if is_dead else 0.48)
    expected = (2 * dead.sum(axis=1) <= channels).tolist()

    # NumPy takes short cuts that depend on the other windows of a call. JAX takes none.
    assert [has_signal(window[None], RATE).item() for window in windows] == expected
    assert has_signal(windows, RATE).tolist() == expected
    assert jax.jit(has_signal, static_argnums=1)(windows, RATE).tolist() == expected
    np.testing.assert_array_equal(channel_faults(windows, RATE)[1], dead)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("channel", [0, 3])
def test_one_sample_that_is_no_number_costs_its_window_only(channel, value):
    windows = np.random.default_rng(0).standard_normal((2, 4, SAMPLES), np.float32)
    windows[1, channel, 7] = value
    assert has_signal(windows, RATE).tolist() == [True, False]


def test_samples_that_repeat_in_threes_are_not_flat():
    steps = np.random.default_rng(0).standard_normal((1, 1, 250), np.float32)
    window = np.repeat(steps, np.resize([3, 7], 250), axis=-1)[..., :SAMPLES]
    assert has_signal(window, RATE).item()
