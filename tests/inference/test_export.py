import dataclasses
import json
import subprocess
import sys

import flax.linen as nn
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import espjax
from espjax import InputError
from espjax.cli import main
from espjax.core.layout import Layout
from espjax.eeg.montage import MONTAGES
from espjax.inference import export
from espjax.inference.export import export_predictor
from tests.fixtures.untrained import SMALL, noise_windows, untrained_predictor, write_run

onnxruntime = pytest.importorskip("onnxruntime")
from espjax.inference.export.onnx_model import to_onnx  # noqa: E402

ONE_STAGE = {"model.widths": (8,), "model.depths": (1,), "model.heads": (1,)}
WITHOUT_JAX = """
import json, sys
sys.modules.update(jax=None, jaxlib=None, flax=None, espjax=None, onnx=None)
import numpy, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
print(json.dumps(session.run(None, {"microvolts": numpy.load(sys.argv[2])})[0].tolist()))
"""


@pytest.fixture(scope="module")
def predictor():
    return untrained_predictor("band_power")


def spoilt_windows():
    windows = noise_windows(SMALL, 7, seed=5).copy()
    windows[1] = 3.0
    windows[2] = np.clip(1e4 * windows[2], -3000, 3000)
    windows[3, 0, 0] = np.nan
    windows[4, :, 100:] = windows[4, :, 100:101]
    windows[5, 0] = 0  # One dead channel of three is still scored.
    return windows


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seconds"), [("mvit", 10), ("espformer", 5), ("three_tower", 5)])
def test_onnx_matches_predict_on_real_eeg_without_jax(name, seconds, real_data, tmp_path):
    files = sorted((real_data / "chbmit/excerpts").glob("*.edf"))
    layout = Layout(MONTAGES["bipolar18"], 256.0, 256 * seconds)
    eegs = [espjax.read_eeg(file, layout.channels).microvolts[:, : 40 * 256] for file in files]
    windows = np.array([w for eeg in eegs for w in np.split(eeg, 40 // seconds, axis=1)])
    np.save(tmp_path / "windows.npy", windows)
    predictor = untrained_predictor(name, layout, like=windows)
    predictor.card = dataclasses.replace(predictor.card, batch=1)
    export_predictor(predictor, "onnx", tmp_path / "model.onnx")
    command = [sys.executable, "-c", WITHOUT_JAX, "model.onnx", "windows.npy"]
    found = json.loads(subprocess.check_output(command, cwd=tmp_path))
    expected = predictor.predict(*files).probability
    assert np.ptp(expected) > 0.3
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("mvit", {"front_end.scales": 12, "front_end.lowest": 8.0}),
        ("espformer", {}),
        ("three_tower", {"model.depth": 1}),
        ("pooling_cnn", {}),
        ("resnet", {}),
        ("sdcn", {"model.dilations": (2,), "model.filters": (2, 2)}),
        ("stft_cnn", {}),
        ("segformer:scratch", {"model.side": 32, **ONE_STAGE}),
    ],
)
def test_every_differentiable_model_exports_to_onnx(name, changes, tmp_path):
    predictor, windows = untrained_predictor(name, changes=changes), noise_windows(SMALL, 3, seed=9)
    export_predictor(predictor, "onnx", tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    expected = [predictor.probabilities(window[None])[0] for window in windows]
    np.testing.assert_allclose(session.run(None, {"microvolts": windows})[0], expected, atol=1e-3)


@pytest.mark.parametrize("file_format", ["onnx", "stablehlo"])
def test_the_file_takes_any_batch_knows_no_signal_and_has_metadata(
    predictor, file_format, tmp_path, capsys
):
    run, out = write_run(tmp_path / "run", predictor), tmp_path / "new folder" / "model"
    assert main(["export", str(run), f"--format={file_format}", f"--out={out}"]) == 0
    assert "SIMULATED" in capsys.readouterr().err
    if file_format == "onnx":
        session = onnxruntime.InferenceSession(out)
        assert session.get_inputs()[0].shape == ["batch", 3, 256]
        texts = session.get_modelmeta().custom_metadata_map
        facts = {key: json.loads(text) for key, text in texts.items()}

        def model(windows):
            return session.run(None, {"microvolts": windows})[0]
    else:
        exported = jax.export.deserialize(bytearray(out.read_bytes()))
        model, facts = exported.call, json.loads(exported.fun_name)

    windows = spoilt_windows()
    expected = predictor.probabilities(windows)
    assert np.isnan(expected).tolist() == [False, True, True, True, True, False, False]
    for count in (1, 7):
        np.testing.assert_allclose(model(windows[:count]), expected[:count], rtol=0, atol=1e-4)
    assert (facts["channels"], facts["rate"], facts["samples"]) == (list(SMALL.channels), 128, 256)
    assert facts["alarm_rule"] == {"k": 2, "n": 3, "refractory": 10, "max_gap": 5}
    assert (facts["threshold"], facts["format_version"]) == (0.5, 1)


def test_a_file_that_fails_its_check_is_not_written(predictor, tmp_path, monkeypatch):
    out = tmp_path / "model.onnx"
    out.write_text("an older export")
    monkeypatch.setattr(
        export, "_one_window", lambda _: lambda window: jax.nn.sigmoid(window[0, 0])
    )
    with pytest.raises(InputError, match="not written"):
        export_predictor(predictor, "onnx", out)
    assert out.read_text() == "an older export"


def test_a_folder_is_refused(predictor, tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        export_predictor(predictor, "onnx", tmp_path)


def test_an_unknown_primitive_is_named():
    with pytest.raises(InputError, match=r"JAX's sort.*--format=stablehlo"):
        to_onnx(jnp.sort, (4,), {})
    with pytest.raises(InputError, match="indices that depend on the signal"):
        to_onnx(lambda x: x[(x > 0).sum()], (4,), {})


def test_what_own_models_are_likely_to_use_equals_jax():
    def function(x):
        image = x[None]
        parts = [
            nn.avg_pool(image, (2, 3), (2, 1), "SAME"),
            nn.max_pool(image - 9, (3, 2), (1, 2), "SAME"),
            jax.lax.conv_general_dilated(
                image, x[:2, :3, :2, None].repeat(4, 3), (2, 1), ((1, 0), (2, 1)),
                rhs_dilation=(1, 2), feature_group_count=2,
                dimension_numbers=("NHWC", "HWIO", "NHWC"),
            ),
            jax.lax.pad(x, 2.0, [(-1, 2, 0), (1, -2, 0), (0, 0, 0)]),
            jnp.einsum("abc,dbe->becad", x, x),
            jnp.split(x, [1], axis=1)[1][::-1, ::2],
            x[jnp.array([3, 0, -1]), :, jnp.arange(3)] + x[1:4, :, 0],
            jax.lax.dynamic_slice_in_dim(x, 1, 3),
            jnp.tile(x, (2, 1, 1)) * jnp.arange(4),
            jnp.stack([nn.gelu(x), nn.gelu(x, False), nn.elu(x), nn.softplus(x), nn.silu(x)]),
            nn.log_softmax(x) + x.std(0) + x.min() + jnp.clip(x, -0.5, 0.5) ** 3,
            jax.checkpoint(jnp.tanh)(x) * jnp.unstack(x, axis=1)[2][:, None],
        ]  # fmt: skip
        return jnp.concatenate([part.ravel() for part in parts])

    batch = np.random.default_rng(0).normal(size=(2, 5, 6, 4)).astype(np.float32)
    session = onnxruntime.InferenceSession(to_onnx(function, batch.shape[1:], {}))
    found = session.run(None, {"microvolts": batch})[0]
    np.testing.assert_allclose(found, jax.jit(jax.vmap(function))(batch), rtol=1e-5, atol=1e-5)
