"""Writes a predictor as one file that needs no espjax, and checks that file against it."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import espjax
from espjax.eeg.signal import has_signal
from espjax.errors import InputError, import_extra
from espjax.estimators.network import NetworkModel
from espjax.files import atomic
from espjax.inference.predictor import Predictor
from espjax.run_folder.model_card import ModelCard

FORMAT_VERSION = 1


_TOLERANCE = 1e-3
# Near 0 and 1 a wrong model would pass on probabilities alone, so log odds are compared too.
_LOG_ODDS_TOLERANCE, _SATURATED = 0.05, 1e-5
_PROBE_MICROVOLTS = (5.0, 20.0, 30.0, 50.0, 80.0, 200.0)


def export_predictor(predictor: Predictor, file_format: str, path: Path) -> float:
    """Writes the file, unless it fails the check; returns its largest error in probability."""
    predictor.require_network("export")
    if predictor.network.front_end.on_host:
        raise InputError(
            f"The {predictor.card.front_end['name']} front end runs outside JAX, so this model "
            "cannot be exported. Use `espjax predict` or espjax.load_predictor."
        )
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give a file, such as model.{file_format}.")
    network = dataclasses.replace(predictor.network, dtype="float32")
    exact = Predictor(
        predictor.card, NetworkModel(predictor.model.recipe, network, predictor.variables)
    )
    write = _onnx if file_format == "onnx" else _stablehlo
    with jax.default_matmul_precision("highest"):
        content, run = write(exact)
        error = _check(exact, run, path)
    with atomic.replacing(path) as scratch:
        scratch.write_bytes(content)
    return error


def metadata(card: ModelCard) -> dict[str, Any]:
    """Returns what it takes to cut the windows and to raise the alarms."""
    return {
        "format_version": FORMAT_VERSION,
        "espjax": espjax.__version__,
        "model": card.model["name"].rpartition(":")[2],
        "channels": card.layout.channels,
        "rate": card.layout.rate,
        "samples": card.layout.samples,
        "threshold": card.decision.threshold,
        "alarm_rule": dataclasses.asdict(card.rule),
        "timing": dataclasses.asdict(card.timing),
        "card": _public_card(card),
        "cautions": ["Research software, not a medical device.", *card.cautions()],
    }


def _public_card(card: ModelCard) -> dict[str, Any]:
    """An export is handed on, so it names no person, and no folder of this machine."""
    fields = dataclasses.asdict(card)
    for section in ("model", "front_end"):
        fields[section] = {
            key: PurePath(value).name if isinstance(value, str) else value
            for key, value in fields[section].items()
        }
    searched = ("chosen", "tried")  # Their values may be paths.
    fields["training"] = {k: v for k, v in fields["training"].items() if k not in searched}
    return {key: value for key, value in fields.items() if key not in ("subject", "holds_out")}


def _one_window(predictor: Predictor) -> Callable[[Array], Array]:
    network, decision = predictor.network, predictor.card.decision

    def probability(microvolts: Float[Array, "channel sample"]) -> Float[Array, ""]:
        batch: Any = microvolts[None]
        score = network.scores(predictor.variables, network.inputs(batch))
        calibrated = jax.nn.sigmoid(decision.slope * score + decision.intercept)
        # Runtimes disagree on the maximum of NaN, on which `has_signal` relies.
        usable = has_signal(batch, predictor.rate) & jnp.isfinite(batch).all()
        return jnp.where(usable, calibrated, jnp.nan)[0]

    return probability


def _window_shape(predictor: Predictor) -> tuple[int, int]:
    return len(predictor.channels), predictor.card.layout.samples


def _onnx(predictor: Predictor) -> tuple[bytes, Callable]:
    import_extra("onnx", "export")
    runtime = import_extra("onnxruntime", "export")
    from espjax.inference.export.onnx_model import INPUT, to_onnx

    content = to_onnx(_one_window(predictor), _window_shape(predictor), metadata(predictor.card))
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return content, lambda windows: session.run(None, {INPUT: windows})[0]


def _stablehlo(predictor: Predictor) -> tuple[bytes, Callable]:
    (batch,) = jax.export.symbolic_shape("batch")
    each_window = jax.jit(lambda windows: jax.lax.map(_one_window(predictor), windows))
    exported = jax.export.export(each_window, platforms=("cpu", "cuda", "tpu"))(
        jax.ShapeDtypeStruct((batch, *_window_shape(predictor)), np.float32)
    )
    # The function's name is the only free text in JAX's format.
    exported = dataclasses.replace(exported, fun_name=json.dumps(metadata(predictor.card)))
    content = exported.serialize()
    return bytes(content), jax.export.deserialize(content).call


def _check(predictor: Predictor, run: Callable, path: Path) -> float:
    windows = _probe_windows(*_window_shape(predictor))
    pieces = [predictor.card.layout.piece(window[None]) for window in windows]
    expected = np.concatenate([predictor.unchecked_probabilities(piece) for piece in pieces])
    found = np.asarray(run(windows), np.float64)

    def log_odds(probability: np.ndarray) -> np.ndarray:
        held = np.clip(probability, _SATURATED, 1 - _SATURATED)
        return np.log(held / (1 - held))

    agree = np.allclose(found, expected, rtol=0, atol=_TOLERANCE, equal_nan=True) and np.allclose(
        log_odds(found), log_odds(expected), rtol=0, atol=_LOG_ODDS_TOLERANCE, equal_nan=True
    )
    if not agree or np.isnan(expected).all():
        raise InputError(
            f"{path}: not written. On test signals the exported model gives {found.round(5)}, "
            f"and the predictor {expected.round(5)}. Try the other --format."
        )
    return float(np.nanmax(np.abs(found - expected)))


def _probe_windows(channels: int, samples: int) -> Float[np.ndarray, "window channel sample"]:
    """Returns noise with EEG's falling spectrum, a flat window and one with a missing sample."""
    noise = np.random.default_rng(0).normal(size=(len(_PROBE_MICROVOLTS), channels, samples))
    spectrum = np.fft.rfft(noise)
    noise = np.fft.irfft(spectrum * (np.arange(spectrum.shape[-1]) + 10.0) ** -0.7, samples)
    windows = noise / noise.std() * np.reshape(_PROBE_MICROVOLTS, (-1, 1, 1))
    flat, missing = np.zeros_like(windows[0]), windows[0].copy()
    missing[-1, samples // 2] = np.nan
    return np.array([*windows, flat, missing], np.float32)
