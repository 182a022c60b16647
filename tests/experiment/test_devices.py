import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import espjax
from tests.fixtures.runs import command, probabilities, rows_of

pytestmark = pytest.mark.slow


def start(flags, devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(
        [sys.executable, "-m", "espjax.main", *flags[1:]],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return outputs


def assert_same_run(workdir, unbroken):
    np.testing.assert_allclose(probabilities(workdir), probabilities(unbroken), atol=2e-3)
    assert [row["fold"] for row in rows_of(workdir)] == [row["fold"] for row in rows_of(unbroken)]


def test_a_run_on_eight_devices_equals_the_run_on_one_and_loads_there(unbroken, lab, tmp_path):
    ((out, err),) = finish(start(command(lab, tmp_path, "mvit"), devices=8))
    assert jax.device_count() == 1
    assert "8 x cpu" in (tmp_path / "metrics.json").read_text()
    assert_same_run(tmp_path, unbroken)

    # No seed is given here, so the weights can only have come from the checkpoint.
    own = np.array([row["fold"] == "0" for row in rows_of(tmp_path)])
    restored = espjax.load_predictor(tmp_path, fold=0).predict(lab / "a").probability
    np.testing.assert_allclose(restored[own], probabilities(tmp_path)[own], atol=1e-6)

    assert "Window AUC" in out
    ours = (
        "Building",
        "Data:",
        "Subjects:",
        "Timing:",
        "Split:",
        "Devices: 8 x cpu, computing in float32.",
        "Note:",
        "Fold ",
        "Final",
        "The report",
    )
    assert [line for line in err.splitlines() if line and not line.startswith(ours)] == []


def test_two_processes_of_two_devices_match_one_process(
    unbroken, lab, tmp_path, tmp_path_factory, monkeypatch
):
    compiled = tmp_path_factory.mktemp("compiled")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(compiled))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = command(lab, tmp_path, "mvit", train__save_every="0s")
    first, second = finish(
        *(start([*flags, f"--hosts={address},2,{n}"], devices=2) for n in (0, 1))
    )
    assert "Window AUC" in first[0]
    assert "Window AUC" not in second[0]
    assert "4 x cpu" in (tmp_path / "metrics.json").read_text()
    assert_same_run(tmp_path, unbroken)
    assert not any(compiled.iterdir()), "a kept program can hang the next run"
