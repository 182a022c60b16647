import jax
import numpy as np
import pytest
import pywt
from scipy import signal

from espjax.errors import InputError
from espjax.features.cwt import Cwt


def morlet(time):
    """PyWavelets' cmor1.5-1.0, from the formula in its manual."""
    return np.exp(-(time**2) / 1.5 + 2j * np.pi * time) / np.sqrt(1.5 * np.pi)


def mexican_hat(time):
    return 2 / (np.sqrt(3) * np.pi**0.25) * np.exp(-(time**2) / 2) * (1 - time**2)


def direct_power(samples, cwt, psi=morlet, centre=1.0):
    """The definition: a float64 convolution with the whole wavelet, then the mean power."""
    rows = []
    for scale in centre * cwt.rate / cwt.frequencies():
        reach = int(8 * scale)
        taps = psi(np.arange(-reach, reach + 1) / scale) / np.sqrt(scale)
        full = np.convolve(samples - samples.mean(), taps.conj()[::-1])
        rows.append(np.abs(full[reach:-reach]) ** 2)
    steps = len(samples) // cwt.pool
    return np.reshape(np.array(rows)[:, : steps * cwt.pool], (-1, steps, cwt.pool)).mean(-1)


def power(cwt, signals):
    return np.exp(np.float64(jax.jit(cwt)(np.float32(signals)[None])[0])) - 1e-6


def error_per_scale(found, expected):
    return np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1)


def drifting_noise(samples):
    white = np.random.default_rng(0).normal(0, 10, samples)
    return 300 + signal.lfilter([1], [1, -0.99], white)


@pytest.mark.parametrize("pool", [1, 32])
def test_agrees_with_direct_convolution_on_real_eeg(real_data, pool):
    clips = [
        np.load(real_data / f"chbmit/clips/chb01_03_{kind}.npy")[channel, :2560]
        for kind, channel in [("ictal", 0), ("preictal10s", 9), ("preictal10s", 17)]
    ]
    cwt = Cwt(256.0, 2560, pool=pool)
    expected = np.stack([direct_power(clip, cwt) for clip in clips])
    assert error_per_scale(power(cwt, clips), expected).max() < 1e-3


@pytest.mark.parametrize(
    ("rate", "samples", "pool"),
    [
        (200.0, 1024, 8),
        (400.0, 1000, 50),
        (173.61, 401, 1),
        (256.0, 100, 7),
        (64.0, 450, 128),
        (256.0, 700, 96),
        (256.0, 200, 33),
    ],
)
def test_agrees_with_direct_convolution_at_any_rate_and_length(rate, samples, pool):
    cwt = Cwt(rate, samples, scales=9, pool=pool)
    noise = drifting_noise(samples)
    found = power(cwt, [noise])[0]
    assert found.shape == cwt.feature_shape()
    assert error_per_scale(found, direct_power(noise, cwt)).max() < 1e-3


def test_takes_a_real_wavelet_by_its_name():
    cwt = Cwt(256.0, 512, wavelet="mexh", scales=5, highest=40.0)
    noise = drifting_noise(512)
    expected = direct_power(noise, cwt, mexican_hat, centre=0.25)
    assert error_per_scale(power(cwt, [noise])[0], expected).max() < 1e-3


@pytest.mark.parametrize("name", ["morl", "gaus1", "cgau3", "shan1.5-1.0", "fbsp2-1.0-1.5"])
def test_every_family_is_symmetric_enough_for_frames_to_be_folded(name):
    cwt, noise = Cwt(256.0, 256, name, scales=2, lowest=6.0, highest=40.0), drifting_noise(256)
    wavelet, expected = pywt.ContinuousWavelet(name, dtype=np.float64), []
    centre = wavelet.center_frequency or pywt.central_frequency(name, precision=12)
    support = wavelet.upper_bound
    for scale in centre * cwt.rate / cwt.frequencies():
        reach = int(support * scale)
        wavelet.lower_bound, wavelet.upper_bound = -reach / scale, reach / scale
        taps = wavelet.wavefun(length=2 * reach + 1)[0] / np.sqrt(scale)
        full = np.convolve(noise - noise.mean(), taps.conj()[::-1])[reach:-reach]
        expected.append((np.abs(full) ** 2).reshape(-1, 32).mean(-1))
    assert error_per_scale(power(cwt, [noise])[0], np.array(expected)).max() < 1e-3


def test_is_close_to_pywt_where_pywt_is_accurate():
    """pywt.cwt differences an integrated wavelet, which delays its output by half a sample
    and scales power by sinc(f / rate) squared: 2% at 20 Hz."""
    cwt = Cwt(256.0, 1024, scales=6, lowest=2.0, highest=20.0)
    noise = drifting_noise(1024)
    coefficients, _ = pywt.cwt(noise - noise.mean(), 256 / cwt.frequencies(), cwt.wavelet)
    expected = (np.abs(coefficients) ** 2).reshape(6, -1, 32).mean(-1)
    assert error_per_scale(power(cwt, [noise])[0], expected).max() < 0.05


def test_a_2_hz_sine_at_512_hz_is_a_flat_ridge_on_its_row():
    cwt = Cwt(512.0, 5120, scales=13, highest=64.0)
    middle = power(cwt, [50 * np.sin(2 * np.pi * 2 * np.arange(5120) / 512)])[0, :, 50:-50]
    np.testing.assert_allclose(cwt.frequencies()[middle.argmax(axis=0)], 2.0)
    np.testing.assert_allclose(middle.max(axis=0), 25**2 * 256, rtol=1e-3)


def test_only_pooled_scalograms_are_stored_in_half_precision():
    assert Cwt(256.0, 2560).stored_dtype == np.float16
    assert Cwt(256.0, 2560, pool=1).stored_dtype == np.float32


@pytest.mark.parametrize(
    "fields",
    [{"wavelet": "db4"}, {"wavelet": "cmor"}, {"pool": 0}, {"scales": 0}, {"lowest": 120.0}],
)
def test_a_bad_setting_is_named(fields):
    with pytest.raises(InputError, match=f"front_end.{next(iter(fields))}"):
        Cwt(256.0, 2560, **fields)
