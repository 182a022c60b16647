import json
import os
import platform
import subprocess
import sys

import pytest

from espjax.runtime import cores

GIGABYTE = 2**30


@pytest.mark.parametrize(
    ("count", "gigabytes", "devices"),
    [(1, 64, 1), (2, 8, 2), (6, 64, 4), (8, 9, 4), (64, 512, 8), (4, 1, 1)],
)
def test_devices_are_a_power_of_two_that_cores_and_memory_allow(count, gigabytes, devices):
    assert cores.devices_for(count, gigabytes * GIGABYTE) == devices


def on_four_cores(code, **environment):
    """Runs `code` in a new process as if it had four cores, and returns what it prints."""
    inherited = {
        k: v for k, v in os.environ.items() if k not in ("JAX_NUM_CPU_DEVICES", "PJRT_NPROC")
    }
    start = "import jax, os; from espjax.runtime import cores; cores.devices_for = lambda *_: 4\n"
    printed = subprocess.check_output(
        [sys.executable, "-c", f"{start}cores.count = lambda: 4\n{code}"],
        env=inherited | {"JAX_PLATFORMS": "cpu"} | environment,
    )
    return json.loads(printed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "environment", "expected"),
    [
        ("cores.use_all()", {}, [4, 1]),
        ("cores.use_one(); cores.use_all()", {}, [1, 1]),
        ("cores.devices_for = lambda *_: 8; cores.use_one(sharing=True)", {}, [4, 1]),
        ("cores.devices_for = min; cores.use_beside_reading(); cores.use_all()", {}, [3, 1]),
        ("jax.devices(); cores.use_all()", {}, [1, 0]),
        ("cores.use_all()", {"JAX_NUM_CPU_DEVICES": "3"}, [3, 0]),
        ("cores.use_all()", {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}, [3, 0]),
    ],
)
def test_cores_become_devices_unless_jax_has_started_or_was_told(code, environment, expected):
    report = "print([jax.device_count(), int(os.getenv('PJRT_NPROC', 0))])"
    assert on_four_cores(f"{code}\n{report}", **environment) == expected


@pytest.mark.slow
def test_batches_that_the_devices_do_not_divide_keep_their_order():
    code = """
import numpy as np
from espjax.runtime import batches
cores.use_all()
times = batches.over_devices(lambda factor, rows: factor * rows, 6, shared=1)
factor = batches.share(np.int32(3), 6)
print(batches.in_batches(lambda rows: times(factor, rows), np.arange(19), 6).tolist())
"""
    assert on_four_cores(code) == list(range(0, 57, 3))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators need no hint")
@pytest.mark.parametrize(("hint", "reused"), [("cores.keep_freed_memory()", True), ("", False)])
def test_freed_scratch_space_is_used_again_without_page_faults(hint, reused):
    code = f"""
import resource
from espjax.runtime import cores
{hint}
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    [b"x" * 2**20 for _ in range(8)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
first, _, third = faults(), faults(), faults()
print(third < first / 10)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == f"{reused}\n"


@pytest.mark.slow
def test_cores_that_share_one_window_score_it_as_a_batch_does():
    code = """
import numpy as np
from espjax import network
cores.use_one(sharing=True)
model = {"name": "espformer", "width": 8, "heads": 2, "mlp_width": 8, "depth": 3}
made = network.make_network({"name": "raw"}, model, (2, 514), 256.0)
generator = np.random.default_rng(0)
shapes = jax.eval_shape(made.initial_variables, jax.random.key(0))
variables = jax.tree.map(lambda x: np.float32(generator.normal(0, 0.7, x.shape)), shapes)
variables["normalisation"]["scale"][:] = 1
windows = np.float32(generator.normal(size=(3, 2, 514)) + generator.normal(0, 3, (3, 2, 1)))
found = [network.Scorer(made, variables, n).of_microvolts(windows).tolist() for n in (1, 4)]
print([int(network._cores_share_a_window(made)), *found])
"""
    is_shared, alone, together = on_four_cores(code)
    assert is_shared
    assert max(together) - min(together) > 1e-3
    assert alone == pytest.approx(together, abs=1e-5)
