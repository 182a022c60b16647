import itertools

import jax
import numpy as np
import pytest
from scipy import signal

from espjax.errors import InputError
from espjax.features import make_front_end
from espjax.features.band_power import BandPower


def test_agrees_with_scipys_welch_on_real_eeg(real_data):
    clip = np.load(real_data / "chbmit/clips/chb01_03_ictal.npy")[:, :2560]
    hz, density = signal.welch(clip, 256, nperseg=512)
    edges = BandPower.edges
    expected = [
        density[:, (low <= hz) & (hz < high)].sum(axis=1) * hz[1]
        for low, high in itertools.pairwise(edges)
    ]
    found = jax.jit(BandPower(256.0, 2560))(np.float32(clip)[None])[0]
    np.testing.assert_allclose(found, np.log(expected).T, atol=1e-3)


def test_a_sine_puts_half_its_squared_amplitude_in_its_band():
    sine = 40 * np.sin(2 * np.pi * 10 * np.arange(1024) / 200)
    power = np.exp(jax.jit(BandPower(200.0, 1024))(np.float32(sine)[None, None])[0, 0])
    np.testing.assert_allclose(power, np.eye(9)[3] * 40**2 / 2, atol=0.1)


def test_bands_above_the_nyquist_frequency_are_left_out():
    assert BandPower(64.0, 640).frequencies()[-1] == (30 + 32) / 2


@pytest.mark.parametrize(
    ("spec", "key"),
    [
        ({"name": "band_power", "edges": [4, 2]}, "edges"),
        ({"name": "band_power", "edges": [200, 300]}, "edges"),
        ({"name": "band_power", "pool": 3}, "pool"),
        ({"name": "bands"}, "name"),
    ],
)
def test_a_bad_setting_is_named(spec, key):
    with pytest.raises(InputError, match=f"front_end.{key}"):
        make_front_end(spec, 256, 2560)


def test_a_large_offset_is_not_slow_activity():
    noise = np.random.default_rng(0).integers(-64, 64, (1, 2, 2560)) / 32
    noise[:, 1] = 0
    band_power = jax.jit(BandPower(256.0, 2560))
    shifted = band_power(np.float32(noise + 187_654.3125))  # Still exact in float32.
    np.testing.assert_allclose(shifted, band_power(np.float32(noise)), atol=1e-4)
