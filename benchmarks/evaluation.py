"""Evaluation's seconds for each hour of EEG, in this checkout and in release 0.1's.

python -m benchmarks.evaluation CHECKOUT [--hours SMALL LARGE] [--turns N]

A run with MViT and the baseline is trained once. It is then timed with its kept scores deleted,
so that it scores all recorded time, judges it and reports. The difference between a small cohort
and a large one leaves start-up out.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import cohort

# Training is not timed, so it is as short as can be.
_CHANGES = {"train.epochs": 1, "train.fit_to_data": False, "final_model": False}
# No installed espjax may stand in for the checkout's.
_START = """
import importlib.util, os, sys
spec = importlib.util.spec_from_file_location("espjax", os.path.abspath("espjax/__init__.py"))
sys.modules["espjax"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["espjax"])
from espjax import cli
sys.exit(cli.main())
"""


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    gigabytes: float


class Run(NamedTuple):
    checkout: Path
    config: str
    hours: float
    ward: Path
    folder: Path

    def cost(self) -> Cost:
        for kept in self.folder.glob("run/**/scores.npz"):
            kept.unlink()
        flags = [f"--config={self.config}", f"--data={self.ward}"]
        flags += [f"--data_dir={self.folder / 'builds'}", f"--workdir={self.folder / 'run'}"]
        flags += [f"--config.{k}={v}" for k, v in (_CHANGES | cohort.timing(self.hours)).items()]
        with tempfile.TemporaryFile("w+") as log:
            started = time.perf_counter()
            command = [sys.executable, "-c", _START, "train", *flags]
            process = subprocess.Popen(command, cwd=self.checkout, stdout=log, stderr=log)
            _, process.returncode, usage = os.wait4(process.pid, 0)
            if process.returncode:
                log.seek(0)
                raise SystemExit(f"The run in {self.checkout} failed:\n{log.read()}")
        return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, _peak(usage))


def _peak(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.evaluation", description=__doc__)
    parser.add_argument("checkout", type=Path, help="a folder with release 0.1 (commit b3b676d)")
    parser.add_argument("--hours", type=float, nargs=2, default=(2, 20), metavar=("SMALL", "LARGE"))
    parser.add_argument("--turns", type=int, default=2, help="timed runs of each (default: 2)")
    args = parser.parse_args()
    if not (args.checkout / "espjax/__init__.py").is_file():
        parser.error(f"{args.checkout} is no checkout of espjax. Make one with `git worktree add`.")
    # The release's `mvit` is today's `mvit:separate`.
    versions = {
        "Release 0.1": (args.checkout.resolve(), "mvit"),
        "This checkout": (Path(__file__).resolve().parents[1], "mvit:separate"),
    }
    with tempfile.TemporaryDirectory(prefix="espjax-benchmark-") as scratch:
        runs: dict[str, list[Run]] = {name: [] for name in versions}
        for hours in args.hours:
            cohort.write_cohort(ward := Path(scratch, f"{hours}"), hours)
            for name, version in versions.items():
                runs[name].append(Run(*version, hours, ward, Path(scratch, f"{name} {hours}")))
        costs: dict[Run, list[Cost]] = {run: [] for own in runs.values() for run in own}
        for _ in range(1 + args.turns):  # The first turn builds, trains and compiles.
            for run, own in costs.items():
                own.append(run.cost())
        print(_table(runs, {run: own[1:] for run, own in costs.items()}))


def _table(runs: dict[str, list[Run]], costs: dict[Run, list[Cost]]) -> str:
    lines, rates = [], []
    for name, (small, large) in runs.items():
        low, high = (
            Cost(*map(statistics.median, zip(*costs[run], strict=True))) for run in (small, large)
        )
        rate, processor, _ = np.subtract(high, low) / (large.hours - small.hours)
        rates.append(rate)
        lines.append(
            f"| {name} | {low.seconds:.1f} s, {low.gigabytes:.2f} GB "
            f"| {high.seconds:.1f} s, {high.gigabytes:.2f} GB | {rate:.2f} s | {processor:.2f} s "
            f"| **{rates[0] / rate:.2f}** |"
        )
    sizes = f"{small.hours:g} h | {large.hours:g} h"
    header = f"| | {sizes} | For each hour | Processor time for each hour | Ratio |"
    return "\n".join([header, "| --- " * 6 + "|", *lines])


if __name__ == "__main__":
    main()
