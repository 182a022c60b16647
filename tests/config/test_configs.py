"""What must hold for every packaged config. A new one fails here until it has its entries."""

import dataclasses
import functools
import json
import shutil

import jax
import jax.export
import numpy as np
import pytest

import espjax
from benchmarks.abstract_step import abstract_step, paper_configs, paper_network
from espjax.config.loading import packaged_configs
from espjax.config.settings import settings_of
from espjax.network import count_parameters
from tests.fixtures.checkpoints import SIZES, save_checkpoint, save_tokenizer, tiny_transformer
from tests.fixtures.runs import brief, write_lab
from tests.fixtures.tusz import write_tiny_tusz

# On the windows of each config's own montage, or else on CHB-MIT's 23 channels.
PARAMETERS = {
    "band_power": 416,
    "classic": 2_394,
    "eegnet": 2_754,
    "espformer": 185_506,
    "espformer:conv": 154_658,
    "espformer:paper": 185_506,
    "gtn": 337_924,
    "gtn:paper": 20_575_236,
    "longformer": 148_660_994,
    "longformer:paper": 148_660_994,
    "mvit": 26_452,
    "mvit:aes": 32_748,
    "mvit:melbourne": 32_748,
    "mvit:paper": 3_172_354,
    "mvit:separate": 416_642,
    "pooling_cnn": 214_114,
    "resnet": 102_641,
    "resnet:paper": 6_354_817,
    "sdcn": 97_818,
    "segformer": 3_319_906,
    "segformer:paper": 3_319_906,
    "stft_cnn": 114_800,
    "stft_cnn:paper": 114_800,
    "three_tower": 453_509,
    "three_tower:paper": 30_435_845,
}

SMALL_TRANSFORMER = {"width": 8, "depth": 1, "heads": 1, "mlp_width": 8}
SHRUNK = {
    "band_power": {},
    "classic": {},
    "eegnet": {"filters": 2, "maps": 4},
    "espformer": SMALL_TRANSFORMER,
    "gtn": SMALL_TRANSFORMER,
    "longformer": SIZES["longformer"] | {"depth": 1},
    "mvit": SMALL_TRANSFORMER,
    "pooling_cnn": {"hidden": 8},
    "resnet": {"stem": 4, "widths": (4,), "strides": (4,)},
    "sdcn": {"dilations": (2,), "filters": (2,), "hidden": (8,)},
    "segformer": {"side": 32, "widths": (4,), "depths": (1,), "heads": (1,)},
    "stft_cnn": {"hidden": 8},
    "three_tower": SMALL_TRANSFORMER,
}
CUT_SHORT = {
    "baseline": False,
    "final_model": False,
    "simulated.subjects": 1,
    "simulated.seizures": 2,
    "train.batch_size": 8,
    "train.epochs": 1,
    "train.fit_to_data": False,
    "train.solver": "gradient",
}

# The others hold no network of their own. tests/estimators covers them.
OF_WINDOWS = [name for name in packaged_configs() if name not in ("forecast", "trees", "ensemble")]
every_config = pytest.mark.parametrize("name", OF_WINDOWS)


@pytest.fixture(scope="module", autouse=True)
def _quick_compilation():
    """These programs run for a few steps, so optimising them would take most of the time."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
    # JAX would reuse the unoptimised programs, which round differently, in later tests.
    jax.clear_caches()


@functools.cache
def parameters_of(network):
    return count_parameters(jax.eval_shape(network.initial_variables, jax.random.key(0)))


def run_cut_short(name, folder, changes, variant=""):
    """Trains a shrunk model, and then deletes the outside checkpoint that it started from."""
    changes = CUT_SHORT | {f"model.{key}": value for key, value in SHRUNK[name].items()} | changes
    outside = folder / "outside"
    if name in SIZES:
        changes["model.checkpoint"] = save_checkpoint(tiny_transformer(name, SHRUNK[name]), outside)
    if name == "longformer":
        save_tokenizer(outside)
        changes["front_end.tokens"] = 24
    config = espjax.get_config(f"{name}:{variant}", changes)
    metrics = espjax.train_and_evaluate(config, folder / "run")
    shutil.rmtree(outside, ignore_errors=True)
    return metrics


def assert_trained_and_scored(run, metrics):
    assert metrics == json.loads((run / "metrics.json").read_text())
    assert 0 <= metrics["window"]["auc"] <= 1
    (epoch,) = espjax.load_predictor(run, fold=0).card.training["history"]
    assert 0 < epoch["train_loss"] < 10


def test_every_config_has_a_pinned_parameter_count():
    assert {*OF_WINDOWS, *paper_configs()} <= PARAMETERS.keys()


@pytest.mark.parametrize(("name", "expected"), PARAMETERS.items())
def test_parameter_count(name, expected):
    config = espjax.get_config(name)
    settings_of(config)
    assert parameters_of(paper_network(config)) == expected


@pytest.mark.parametrize("name", [name for name in paper_configs() if name.endswith(":paper")])
def test_a_paper_config_never_fits_itself_to_the_data(name):
    config = espjax.get_config(name)
    assert not config.train.fit_to_data
    assert not config.model.get("pad_short_axes")


@pytest.fixture(scope="module")
def tusz(tmp_path_factory):
    return write_tiny_tusz(tmp_path_factory.mktemp("tusz"))


@pytest.mark.slow
@every_config
@pytest.mark.thorough
def test_it_trains_and_evaluates_on_a_benchmark(name, tusz, tmp_path):
    metrics = run_cut_short(name, tmp_path, {"data.path": str(tusz)}, "bm1")
    assert_trained_and_scored(tmp_path / "run", metrics)
    assert (metrics["run"]["split"], metrics["window"]["count"]) == ("official", 48)


@pytest.mark.slow
@every_config
@pytest.mark.thorough
def test_it_trains_on_the_simulated_cohort_and_then_scores_alike_in_bfloat16(name, tmp_path):
    metrics = run_cut_short(
        name, tmp_path, {"data.channels": "FP1-F7,T7-P7", "protocol.split": "seizure"}
    )
    assert_trained_and_scored(tmp_path / "run", metrics)
    assert metrics["simulated"]
    assert metrics["event"]["seizures"] == 2

    predictor = espjax.load_predictor(tmp_path / "run", fold=0)
    network, variables = predictor.network, predictor.variables
    noise = np.random.default_rng(0).normal(0, 20, (4, 2, network.front_end.samples))
    inputs = network.inputs if network.front_end.on_host else jax.jit(network.inputs)
    inputs = inputs(np.float32(noise))
    exact, rounded = (
        jax.jit(dataclasses.replace(network, dtype=dtype).apply)(variables, inputs)
        for dtype in ("float32", "bfloat16")
    )
    assert rounded.dtype == jax.numpy.bfloat16
    # bfloat16 keeps 8 bits, so each layer is off by up to 0.4%.
    tolerance = 0.05 * max(np.abs(exact).max(), 1)
    np.testing.assert_allclose(np.float32(rounded), exact, atol=tolerance)


@pytest.fixture
def exportable_pmap():
    """JAX 0.7 can export only its newer pmap, which later releases always use."""
    option = "jax_pmap_shmap_merge"
    if jax.config.values.get(option, True):
        yield
        return
    jax.config.update(option, True)
    yield
    jax.config.update(option, False)


@pytest.mark.slow
@pytest.mark.usefixtures("exportable_pmap")
@pytest.mark.parametrize("name", paper_configs())
@pytest.mark.thorough
def test_the_step_lowers_for_cuda(name):
    step, arguments = abstract_step(espjax.get_config(name), jax.devices()[:1])
    exported = jax.export.export(jax.jit(step), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "bf16" in exported.mlir_module()
    # Weights and the optimiser's moments stay in float32.
    assert jax.numpy.bfloat16 not in {value.dtype for value in exported.out_avals}


@pytest.mark.slow
def test_training_in_bfloat16_learns_as_float32_does(tmp_path):
    lab, areas, losses = write_lab(tmp_path / "lab"), [], []
    for dtype in ("float32", "bfloat16"):
        config = brief(lab, "mvit", train__dtype=dtype, final_model=False)
        areas.append(espjax.train_and_evaluate(config, tmp_path / dtype)["window"]["auc"])
        history = espjax.load_predictor(tmp_path / dtype, fold=0).card.training["history"]
        losses.append([epoch["train_loss"] for epoch in history])
    assert areas[0] > 0.9
    assert areas[1] == pytest.approx(areas[0], abs=0.02)
    assert losses[1] != losses[0]
    assert losses[1] == pytest.approx(losses[0], abs=0.05)


@pytest.mark.slow
def test_without_its_weights_a_run_stops_before_it_builds(tusz, tmp_path):
    changes = {f"model.{key}": value for key, value in SHRUNK["segformer"].items()} | {
        "data.path": str(tusz),
        "data.cache": str(tmp_path / "builds"),
        "model.checkpoint": str(tmp_path),
    }
    with pytest.raises(espjax.InputError, match=r"no config\.json.*segformer:scratch"):
        espjax.train_and_evaluate(espjax.get_config("segformer:bm1", changes), tmp_path / "run")
    assert not (tmp_path / "builds").exists()
