import jax
import numpy as np
import pytest

import espjax
from espjax.inference.explain.attribution import attribute
from espjax.inference.export import export_predictor
from espjax.layers import DEVICE_AXIS, EXAMPLE_AXIS
from espjax.models.eegnet import EEGNet
from espjax.network import count_parameters
from tests.fixtures.runs import brief, write_lab

SMALL = EEGNet(3, 2, 5, kernels=(40, 5), pools=(4, 3), dropout=0.0, momentum=0.75)


def shapes_of(module, shape):
    blank = np.zeros(shape, np.float32)
    return jax.eval_shape(lambda: module.init(jax.random.key(0), blank, train=False))


@pytest.mark.parametrize(
    ("module", "shape", "published", "classes"),
    [
        (EEGNet(), (64, 192), 2322, 2),
        (EEGNet(filters=4, maps=8), (64, 192), 1098, 2),
        (EEGNet(kernels=(32, 16)), (22, 256), 1716, 4),
        (EEGNet(filters=4, maps=8, kernels=(32, 16)), (22, 256), 796, 4),
    ],
)
def test_it_has_the_parameters_of_the_papers_table(module, shape, published, classes):
    """The largest and the smallest of Table 3, for EEGNet-8,2 and EEGNet-4,2."""
    for_each_class = module.maps * shape[1] // 32 + 1
    found = count_parameters(shapes_of(module, (1, *shape)))
    assert found + (classes - 2) * for_each_class == published


def in_the_published_order(variables, signal, train):
    """Returns `SMALL`'s logits in float64, and the statistics of each layer that it normalises."""
    params, seen = variables["params"], {}

    def convolve(rows, taps):
        before = (len(taps) - 1) // 2  # Keras puts the odd zero last.
        edges = (before, len(taps) - 1 - before)
        return np.apply_along_axis(lambda row: np.correlate(np.pad(row, edges), taps), -1, rows)

    def normalise(x, name):
        x = x.swapaxes(1, -1)
        flat = x.reshape(-1, x.shape[-1])
        seen[name] = {"mean": flat.mean(axis=0), "var": flat.var(axis=0)}
        used = seen[name] if train else variables["batch_stats"][name]
        x = (x - used["mean"]) / np.sqrt(used["var"] + 1e-3)
        return (x * params[name]["scale"] + params[name]["bias"]).swapaxes(1, -1)

    def end_block(x, name, pool):
        x = normalise(x, name)
        x = np.where(x > 0, x, np.expm1(x))
        steps = range(0, x.shape[-1] - pool + 1, pool)
        return np.stack([x[..., at : at + pool].mean(axis=-1) for at in steps], axis=-1)

    def limited(weights, most):
        return weights * min(1, most / np.linalg.norm(weights))

    x = np.stack([convolve(np.float64(signal), taps) for taps in params["temporal"]], axis=1)
    x = normalise(x, "temporal_norm")
    x = np.stack([limited(w, 1) @ x[:, m // 2] for m, w in enumerate(params["spatial"])], axis=1)
    x = end_block(x, "spatial_norm", 4)
    x = np.stack([convolve(x[:, m], taps) for m, taps in enumerate(params["depthwise"])], axis=1)
    x = end_block(params["pointwise"] @ x, "separable_norm", 3).reshape(len(x), -1)
    return np.transpose([x @ limited(w, 0.25) for w in params["dense"]]) + params["bias"], seen


def test_mixing_the_channels_first_changes_neither_logits_nor_statistics():
    rng, samples = np.random.default_rng(0), 89  # Five lie after the last whole pool.
    signal = np.float32(rng.normal(size=(4, 3, samples)) + rng.normal(1, 1, (4, 3, 1)))
    shapes = shapes_of(SMALL, signal.shape)
    variables = {
        "params": jax.tree.map(lambda x: np.float32(rng.normal(0, 0.6, x.shape)), shapes["params"]),
        "batch_stats": jax.tree.map(
            lambda x: np.float32(rng.uniform(0.5, 2, x.shape)), shapes["batch_stats"]
        ),
    }
    norms = np.linalg.norm(variables["params"]["spatial"], axis=1)
    assert norms.min() < 1 < norms.max()

    scored, centred = jax.jit(
        lambda x: [SMALL.clone(centre=c).apply(variables, x, train=False) for c in (False, True)]
    )(signal)
    whole = signal[..., :84] - signal[..., :84].mean(axis=-1, keepdims=True)
    np.testing.assert_allclose(
        centred, in_the_published_order(variables, whole, False)[0], atol=1e-5
    )
    np.testing.assert_allclose(
        scored, in_the_published_order(variables, signal[..., :84], False)[0], atol=1e-5
    )

    def one_window(x):
        return SMALL.apply(variables, x, train=True, mutable=["batch_stats"])

    step = jax.vmap(jax.vmap(one_window, axis_name=EXAMPLE_AXIS), axis_name=DEVICE_AXIS)
    trained, updated = jax.jit(step)(signal.reshape(2, 2, 1, 3, samples))
    expected, seen = in_the_published_order(variables, signal[..., :84], True)
    np.testing.assert_allclose(trained.reshape(4, 2), expected, atol=1e-5)
    jax.tree.map(
        lambda found, old, new: np.testing.assert_allclose(
            found[1, 1], 0.75 * old + 0.25 * new, rtol=1e-4
        ),
        *(updated["batch_stats"], variables["batch_stats"], seen),
    )


@pytest.mark.parametrize("shape", [(1, 4, 31), (1, 4, 100, 64)])
def test_it_refuses_what_is_no_signal_or_too_short(shape):
    with pytest.raises(espjax.InputError, match=r"at least 32 samples.*front_end\.name=raw"):
        shapes_of(EEGNet(), shape)


def test_it_refuses_features_that_have_the_shape_of_a_signal(tmp_path):
    features = np.random.default_rng(0).normal(size=(40, 2, 64))
    (tmp_path / "data").mkdir()
    rows = {"label": np.arange(40) % 2, "duration_seconds": np.full(40, 10.0)}
    np.savez(tmp_path / "data/a.npz", features=features, **rows)
    config = espjax.get_config("eegnet", {"data.path": str(tmp_path / "data")})
    with pytest.raises(espjax.InputError, match=r"eegnet cannot read.*band_power.*raw EEG"):
        espjax.train_and_evaluate(config, tmp_path / "run")


@pytest.mark.slow
@pytest.mark.thorough
def test_it_learns_a_rhythm_and_then_predicts_streams_explains_and_exports(tmp_path):
    lab, run = write_lab(tmp_path / "lab", seizures=2), tmp_path / "run"
    changes = {"train__epochs": 20, "train__learning_rate": 0.01, "final_model": False}
    config = brief(lab, "eegnet", data__resample_to=64.0, **changes)
    assert espjax.train_and_evaluate(config, run)["window"]["auc"] > 0.9

    predictor, file = espjax.load_predictor(run, fold=0), lab / "a/a_01.edf"
    eeg, expected = espjax.read_eeg(file), predictor.predict(file).probability
    assert np.ptp(expected) > 0.3
    streamed = predictor.stream(eeg.channels, eeg.rate).push(eeg.microvolts)
    np.testing.assert_allclose([window.probability for window in streamed], expected, atol=1e-4)

    preictal = eeg.microvolts[:, 20 * 256 : 21 * 256]
    bands = attribute(predictor, preictal).by_band()
    assert max(bands, key=bands.get).startswith("alpha")

    onnxruntime = pytest.importorskip("onnxruntime")
    export_predictor(predictor, "onnx", tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (exported,) = session.run(None, {"microvolts": np.float32(preictal[None])})
    assert exported[0] == pytest.approx(expected[20], abs=1e-3)
