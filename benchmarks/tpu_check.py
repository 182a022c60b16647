"""Compiles train steps for a TPU v5e that is not there, and checks that each fits a chip.

Run it as `make tpu-check`; docs/accelerators.md explains the table that it prints.
"""

import argparse
import importlib.metadata
import os
import sys
from pathlib import Path

CHIP_BYTES = 16e9
DEFAULT_CONFIG = "mvit"

# With these, libtpu takes the machine's description from us and not from a cloud service.
ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}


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
    return 0 if _check_configs(options.configs, chips) else 1


def _check_configs(names: list[str], chips: list) -> bool:
    import espjax
    from benchmarks.abstract_step import abstract_step, paper_configs

    print("| Config | Batch | At once | Memory, GB | GFLOP | Traffic, GB | Fits |")
    print("|---|--:|--:|--:|--:|--:|---|")
    all_fit = True
    for name in names or sorted([*paper_configs(), DEFAULT_CONFIG]):
        config = espjax.get_config(name)
        step, arguments = abstract_step(config, chips)
        fits, figures = _compile(step.lower(*arguments))
        batch = config.train.batch_size
        cells = [f"`{name}`", batch, config.train.micro_batch or batch, *figures]
        print("|", " | ".join(map(str, cells)), "| yes |" if fits else "| NO |", flush=True)
        all_fit &= fits
    return all_fit


def _compare_paths(chip: object) -> None:
    import jax

    from benchmarks.tpu_paths import paths

    print("| Work | Way | Passes | Memory, GB | GFLOP | Traffic, GB |")
    print("|---|---|--:|--:|--:|--:|")
    for path in paths():
        on_chip = jax.jit(path.function, in_shardings=jax.sharding.SingleDeviceSharding(chip))
        _, figures = _compile(on_chip.lower(*path.arguments))
        print("|", " | ".join([path.work, path.way, str(path.passes), *figures]), "|", flush=True)


def _compile(lowered) -> tuple[bool, list[str]]:
    import jax

    try:
        compiled = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        print(str(error).splitlines()[0], file=sys.stderr)
        return False, ["", "", ""]
    memory, cost = compiled.memory_analysis(), compiled.cost_analysis()
    # The new state is written over the old, which the compiler reports as aliased.
    needed = (
        memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        - memory.alias_size_in_bytes
        + memory.temp_size_in_bytes
        + memory.generated_code_size_in_bytes
    )
    figures = (needed, cost["flops"], cost["bytes accessed"])
    return needed <= CHIP_BYTES, [f"{figure / 1e9:,.2f}" for figure in figures]


if __name__ == "__main__":
    sys.exit(main())
