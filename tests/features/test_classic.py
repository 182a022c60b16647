import itertools

import jax
import numpy as np
import pytest
from scipy import linalg, signal, stats

from espjax.errors import InputError
from espjax.network import make_network

RATE, SAMPLES = 200.0, 2000
EDGES = (0.5, 2.0, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 70.0, 100.0)


def features_of(eeg, rate=RATE, **settings):
    spec = {"name": "classic", **settings}
    network = make_network(spec, {"name": "band_power"}, eeg.shape, rate)
    found = np.asarray(jax.jit(network.inputs)(np.float32(eeg)[None]))[0]
    assert found.shape == network.input_shape
    return found


def eeg_like(channels):
    rng = np.random.default_rng(channels)
    sources = signal.lfilter([1], [1, -1.2, 0.3], rng.gamma(2, size=(channels, SAMPLES)) - 2)
    return np.float32(10 * rng.normal(size=(channels, channels)) @ sources + 300).astype(float)


def spectrum(eeg, rate=RATE):
    hz, density = signal.welch(eeg, rate, nperseg=round(2 * rate))
    used = (hz >= 0.5) & (hz < 100)
    return hz[used], density[..., used] * hz[1]


def reference(x, rate=RATE):
    x = x - x.mean()
    hz, power = spectrum(x, rate)
    bands = np.array([power[(a <= hz) & (hz < b)].sum() for a, b in itertools.pairwise(EDGES)])
    borders = np.append(hz - 0.25, hz[-1] + 0.25)
    mobility = np.diff(x).std() / x.std()
    lags = signal.correlate(x, x)[len(x) - 1 :][:6] / len(x)
    return [
        *np.log(bands),
        *bands / bands.sum(),
        np.interp(0.5, np.append(0, np.cumsum(power)) / power.sum(), borders),
        stats.entropy(power, base=len(power)),
        np.log(x.var()),
        mobility,
        np.diff(x, 2).std() / np.diff(x).std() / mobility,
        stats.skew(x),
        np.log(stats.kurtosis(x, fisher=False)),
        np.log(np.abs(np.diff(x)).mean()),
        np.count_nonzero(np.diff(np.signbit(x))) * rate / len(x),
        np.log(lags[0] - linalg.solve_toeplitz(lags[:5], lags[1:]) @ lags[1:]),
    ]


@pytest.mark.parametrize("channels", [1, 4, 5])
def test_every_feature_is_scipys(channels):
    eeg = eeg_like(channels)
    found = features_of(eeg)
    np.testing.assert_allclose(found[:, :28], [reference(x) for x in eeg], rtol=1e-4, atol=1e-4)
    if channels == 1:
        assert found.shape == (1, 28)
        return
    blocks = np.split(found[:, 28:], 2, axis=1)
    for block, values in zip(blocks, (eeg, np.log(spectrum(eeg)[1])), strict=True):
        correlation, pairs = np.corrcoef(values), block[:, :-1]
        np.testing.assert_allclose(block[:, -1], linalg.eigvalsh(correlation), atol=1e-4)
        np.testing.assert_allclose(pairs[0], correlation[0, 1:3], atol=1e-4)
        triangle = correlation[np.triu_indices(channels, 1)]
        np.testing.assert_allclose(np.sort(pairs[pairs != 0]), np.sort(triangle), atol=1e-4)


def test_real_eeg_keeps_its_precision(real_data):
    from scipy.io import loadmat

    file = sorted((real_data / "delhi/preictal").glob("*.mat"))[0]
    (x,) = (np.ravel(v).astype(float) for key, v in loadmat(file).items() if key[0] != "_")
    np.testing.assert_allclose(features_of(x[None])[0], reference(x), rtol=1e-3, atol=1e-3)


def test_a_sine_has_the_features_worked_on_paper():
    sine = 20 * np.sin(2 * np.pi * 10 * np.arange(SAMPLES) / RATE + 0.1)
    found = features_of(sine[None])[0]
    assert found[9 + 3] == pytest.approx(1, abs=1e-4)
    edge, _, activity, mobility, complexity, skewness, kurtosis, _, crossings, _ = found[18:]
    np.testing.assert_allclose(
        [edge, np.exp(activity), mobility, complexity, skewness, np.exp(kurtosis), crossings],
        [10, 200, 2 * np.sin(np.pi / 20), 1, 0, 1.5, 19.9],
        rtol=2e-3,
        atol=1e-3,
    )


def test_flat_channels_are_finite_and_correlate_with_nothing():
    eeg = eeg_like(4)
    eeg[1], eeg[2] = 0, 3276.7
    found = features_of(eeg)
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(found[1, :28], found[2, :28])
    assert not found[1:3, [28, 29, 31, 32]].any()


@pytest.mark.parametrize("setting", [{"order": 0}, {"edge_share": 1.0}, {"channels": 3}])
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(InputError, match=f"front_end.{next(iter(setting))}"):
        features_of(eeg_like(2), **setting)
