"""What espjax does on a GPU or TPU, as far as a CPU and stand-ins for the devices can show."""

import dataclasses
import json
import re
import types

import jax
import numpy as np
import pytest
from jax._src import hardware_utils, xla_bridge

import espjax
from benchmarks.abstract_step import abstract_step
from espjax import cli
from espjax.cli import build
from espjax.config.settings import settings_of
from espjax.network import make_network
from espjax.runtime import devices
from espjax.training import loop
from tests.fixtures.runs import TINY_MVIT, brief, command, probabilities, write_lab


def stand_in(platform, kind, gigabytes, local=1, **more):
    device = types.SimpleNamespace(
        platform=platform,
        device_kind=kind,
        memory_stats=lambda: {"bytes_limit": gigabytes * 1e9},
        **more,
    )
    return devices.devices_of([device] * local, local)


T4 = stand_in("gpu", "Tesla T4", 11.7, compute_capability="7.5")
V5E = stand_in("tpu", "TPU v5 lite", 16.9, local=8)


@pytest.mark.parametrize(
    ("found", "dtype", "windows"),
    [
        (T4, "float32", 128),
        (V5E, "bfloat16", 1024),
        (stand_in("gpu", "A100", 32, compute_capability="8.0"), "bfloat16", 256),
        (stand_in("gpu", "B200", 140, compute_capability="10.0"), "bfloat16", 256),
        (stand_in("gpu", "GTX 1050", 1.5, compute_capability="6.1"), "float32", 32),
        (stand_in("gpu", "Radeon", 6, compute_capability="gfx1030"), "float32", 64),
        (stand_in("cpu", "cpu", 0, local=8), "float32", 32),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_default_precision_and_the_batch_follow_the_device(found, dtype, windows, monkeypatch):
    monkeypatch.setattr(devices, "current", lambda: found)
    network = make_network({"name": "raw"}, {"name": "espformer"}, (2, 64), 64, "auto")
    assert network.dtype == dtype
    assert devices.windows_at_once(32) == windows


def test_a_cpus_micro_batch_binds_no_accelerator_and_a_users_binds_both():
    packaged, own = (
        settings_of(espjax.get_config("segformer", changes)).train
        for changes in ({}, {"train.micro_batch": 2})
    )
    assert [devices.micro_batch(packaged, where) for where in ("cpu", "tpu")] == [4, 16]
    assert [devices.micro_batch(own, where) for where in ("cpu", "tpu")] == [2, 2]


@pytest.mark.parametrize(("name", "changes"), [("mvit", TINY_MVIT), ("stft_cnn", {})])
def test_in_float32_every_product_of_a_step_is_exact(name, changes, monkeypatch):
    monkeypatch.setattr(devices, "current", lambda: V5E)
    step, arguments = abstract_step(espjax.get_config(name, changes), jax.devices(), "float32")
    text = jax.jit(step).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert len(products) > 5
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    return write_lab(tmp_path_factory.mktemp("lab"))


@pytest.fixture
def running_ahead(monkeypatch):
    """The CPU, with the loop and the loader of an accelerator."""
    found = dataclasses.replace(devices.current(), steps_ahead=16, reader_threads=4)
    return lambda: monkeypatch.setattr(devices, "current", lambda: found)


@pytest.mark.slow
def test_running_ahead_fetches_the_loss_rarely_and_changes_no_bit(
    lab, tmp_path, running_ahead, monkeypatch
):
    config = brief(
        lab, train__solver="gradient", train__fit_to_data=True, train__epochs=2, final_model=False
    )
    add, fetches = loop.Trainer._add_losses, []
    monkeypatch.setattr(
        loop.Trainer, "_add_losses", lambda *a, **k: (fetches.append(1), add(*a, **k))
    )
    espjax.train_and_evaluate(config, tmp_path / "in step")
    in_step = len(fetches)
    running_ahead()
    metrics = espjax.train_and_evaluate(config, tmp_path / "ahead")
    assert len(fetches) - in_step < in_step / 8
    runs = [tmp_path / "in step", tmp_path / "ahead"]
    np.testing.assert_array_equal(*map(probabilities, runs))
    first, second = (json.loads((r / "folds/0/model.json").read_text())["training"] for r in runs)
    assert first["history"] == second["history"]
    assert first["devices"] == "1 x cpu, computing in float32"
    assert (metrics["run"]["devices"], metrics["run"]["precision"]) == ("1 x cpu", "float32")


@pytest.mark.slow
def test_running_ahead_saves_no_nan_and_names_the_same_step(lab, tmp_path, running_ahead, capsys):
    changes = {"train__fit_to_data": True, "train__learning_rate": 1e38}
    said = []
    for name in ("in step", "ahead"):
        assert cli.main(command(lab, tmp_path / name, train__solver="gradient", **changes)) == 2
        said.append(re.search(r"the loss turned NaN .* step \d+", capsys.readouterr().err)[0])
        running_ahead()
    assert said[0] == said[1]
    assert not list(tmp_path.rglob("checkpoints"))


def test_jaxs_own_warning_of_an_unused_gpu_is_shown_with_the_remedy(monkeypatch, capsys):
    jax.devices()
    monkeypatch.setattr(hardware_utils, "has_visible_nvidia_gpu", lambda: True)
    monkeypatch.setattr(build, "run", lambda _: xla_bridge._suggest_missing_backends())
    assert cli.main(["build", "--config=mvit"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "NVIDIA GPU may be present" in line
    assert 'pip install ".[cuda]"' in line


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("Unable to initialize backend 'tpu': in use by process 7", "no other process hold"),
        ("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9GiB", "train.micro_batch"),
    ],
)
def test_a_busy_or_full_device_gets_one_message(text, remedy, monkeypatch, capsys):
    def fail(_):
        raise jax.errors.JaxRuntimeError(f"{text}\nBuffer 1: ...")

    monkeypatch.setattr(build, "run", fail)
    assert cli.main(["build", "--config=mvit"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert text in line
    assert remedy in line
