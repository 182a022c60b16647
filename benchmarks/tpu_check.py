"""Compiles each config's programs for a TPU v5e that is not there, and checks that they fit.

Run it as `make tpu-check`; docs/reference/accelerators.md explains the table that it prints.
"""

import argparse
import functools
import importlib.metadata
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

# A v5e's memory, and its peak rates in bfloat16.
CHIP_BYTES, CHIP_FLOPS, CHIP_BYTES_PER_SECOND = 16e9, 197e12, 819e9
DEFAULT_CONFIG = "mvit"
RATES_FILE = Path(__file__).parents[1] / "build" / "tpu_rates.json"
_WITHOUT_STEP = ("forecast", "trees", "ensemble")  # They have no train step of their own.

# With these, libtpu takes the machine's description from us and not from a cloud service.
ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}


class Cost(NamedTuple):
    memory: float
    operations: float
    traffic: float

    @property
    def least_seconds(self) -> float:
        return max(self.operations / CHIP_FLOPS, self.traffic / CHIP_BYTES_PER_SECOND)


def has_network(tables: Path = Path("/proc/net")) -> bool:
    """Whether this process has a route to anything but itself."""
    routes = (tables / "route").read_text().splitlines()[1:]
    if (ipv6 := tables / "ipv6_route").exists():
        routes += ipv6.read_text().splitlines()
    return any("lo" not in route.split() for route in routes)


def matching_libtpu() -> str:
    """Returns the requirement that the installed JAX has on libtpu."""
    requirements = importlib.metadata.requires("jax") or []
    return next(line.partition(";")[0] for line in requirements if line.startswith("libtpu"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", help="such as resnet:paper; by default all")
    parser.add_argument("--paths", action="store_true", help="compare CWT and attention paths")
    parser.add_argument("--dtype", choices=("bfloat16", "float32"), default="bfloat16")
    parser.add_argument("--requirement", action="store_true", help="print which libtpu to install")
    options = parser.parse_args()
    if options.requirement:
        print(matching_libtpu())
        return 0
    if has_network():
        parser.error("libtpu may contact a cloud metadata service. Run this under `unshare -n`.")
    os.environ.update(ENVIRONMENT)

    # Only now, since importing JAX can load libtpu.
    from jax.experimental import topologies

    chips = topologies.get_topology_desc(platform="tpu", topology_name="v5e:2x2").devices
    if options.paths:
        _compare_paths(chips[0])
        return 0
    return 0 if _check_configs(options.configs, chips, options.dtype) else 1


def all_configs() -> list[str]:
    """Names every packaged config, at its published size if it has one, and the default MViT."""
    from benchmarks.abstract_step import paper_configs

    return sorted([*paper_configs(), *_WITHOUT_STEP, DEFAULT_CONFIG])


def _check_configs(names: list[str], chips: list, dtype: str) -> bool:
    import espjax
    from espjax.runtime import devices

    print("| Config | Work | At once | Memory, GB | GFLOP | Traffic, GB | Windows/s | Fits |")
    print("|---|---|--:|--:|--:|--:|--:|---|")
    all_fit = True
    # The sizes and the precision that espjax would choose on such a chip.
    with mock.patch.object(devices, "current", return_value=devices.devices_of(chips[:1], 1)):
        for name in names or all_configs():
            for work, windows, lowered in _programs(espjax.get_config(name), chips, dtype):
                cost = _compile(lowered)
                fits = cost is not None and cost.memory <= CHIP_BYTES
                rate = cost and windows / cost.least_seconds
                cells = [f"`{name}`", work, str(windows), *_cells(cost), f"{rate or 0:,.0f}"]
                print("|", " | ".join(cells), "| yes |" if fits else "| NO |", flush=True)
                if fits and (work, dtype) == ("step", "bfloat16"):
                    RATES_FILE.parent.mkdir(exist_ok=True)
                    RATES_FILE.write_text(json.dumps(step_rates() | {name: rate}))
                all_fit &= fits
    return all_fit


def step_rates() -> dict[str, float]:
    """Returns by config the windows a second that earlier checks found a chip could train on."""
    return json.loads(RATES_FILE.read_text()) if RATES_FILE.exists() else {}


def _programs(config: Any, chips: list, dtype: str) -> Iterator[tuple[str, int, Any]]:
    """Yields all that a run puts on a chip: what it is, its windows at once, and its lowering."""
    import jax
    import numpy as np

    from benchmarks.abstract_step import abstract_step, paper_network
    from espjax.config.settings import settings_of
    from espjax.network import scoring_batch
    from espjax.runtime import devices

    train, network = settings_of(config).train, paper_network(config, dtype)
    front_end = network.front_end
    on_chip = functools.partial(jax.jit, in_shardings=jax.sharding.SingleDeviceSharding(chips[0]))
    size = scoring_batch(network.input_shape, devices.micro_batch(train, "cpu"))
    if config.model.name in _WITHOUT_STEP:
        shape = (size, network.channels, front_end.samples)
        microvolts = jax.ShapeDtypeStruct(shape, np.float32)
        yield "front end", size, on_chip(network.inputs).lower(microvolts)
        return

    step, arguments = abstract_step(config, chips, dtype)
    variables, size = arguments[0].variables, devices.windows_at_once(size)
    limit = None if "batch_stats" in variables else devices.micro_batch(train)
    yield "step", min(limit or train.batch_size, train.batch_size), step.lower(*arguments)

    def score(variables: Any, windows: Any) -> Any:
        return network.scores(variables, windows if front_end.on_host else network.inputs(windows))

    windows = jax.ShapeDtypeStruct((size, network.channels, front_end.samples), np.float32)
    if front_end.on_host:
        windows = jax.ShapeDtypeStruct((size, *network.input_shape), front_end.stored_dtype)
    yield "scoring", size, on_chip(score).lower(variables, windows)


def _compare_paths(chip: object) -> None:
    import jax

    from benchmarks.tpu_paths import paths

    print("| Work | Way | Passes | Memory, GB | GFLOP | Traffic, GB |")
    print("|---|---|--:|--:|--:|--:|")
    for path in paths():
        on_chip = jax.jit(path.function, in_shardings=jax.sharding.SingleDeviceSharding(chip))
        figures = _cells(_compile(on_chip.lower(*path.arguments)))
        print("|", " | ".join([path.work, path.way, str(path.passes), *figures]), "|", flush=True)


def _cells(cost: Cost | None) -> list[str]:
    return [f"{figure / 1e9:,.2f}" for figure in cost] if cost else ["", "", ""]


def _compile(lowered) -> Cost | None:
    """Returns None if the compiler itself finds the program too large."""
    import jax

    try:
        compiled = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        print(str(error).splitlines()[0], file=sys.stderr)
        return None
    memory, cost = compiled.memory_analysis(), compiled.cost_analysis()
    # The new state is written over the old, which the compiler reports as aliased.
    needed = (
        memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        - memory.alias_size_in_bytes
        + memory.temp_size_in_bytes
        + memory.generated_code_size_in_bytes
    )
    return Cost(needed, cost["flops"], cost["bytes accessed"])


if __name__ == "__main__":
    sys.exit(main())
