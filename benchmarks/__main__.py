"""Times espjax beside its peers on this machine's CPU, and prints Markdown tables."""

import argparse
import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.case import THREADS
from benchmarks.comparison import compare, format_tables
from benchmarks.measure import measure
from benchmarks.rows import ROWS

_PACKAGES = ("jax", "torch", "fcwt", "ssqueezepy", "pywavelets", "mne", "scipy", "scikit-learn")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: {', '.join(ROWS)}")
    parser.add_argument(
        "--json", action="store_true", help="print the ratios as JSON; the tables go to stderr"
    )
    args = parser.parse_args()
    rows = list(dict.fromkeys(args.rows or ROWS))
    if unknown := [name for name in rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]}. Choose from: {', '.join(ROWS)}")
    machine = _describe_machine()

    with tempfile.TemporaryDirectory(prefix="espjax-benchmark-") as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "benchmarks.prepare", name, *rows], check=True)
        product = measure(rows[0], {"": ("ours:matrix_product", {})}, folder)[""]
        comparisons = [compare(row, folder / row) for row in rows]

    peak_rate = (product.operations or 0) / min(product.seconds)
    print(
        f"{machine} A large float32 matrix product runs at {peak_rate / 1e9:.0f} GFLOP/s.\n\n"
        f"{format_tables(comparisons, peak_rate)}",
        file=sys.stderr if args.json else sys.stdout,
    )
    if args.json:
        print(json.dumps({"ratios": {each.row: each.ratio for each in comparisons}}))


def _describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    try:
        versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
    except importlib.metadata.PackageNotFoundError as error:
        raise SystemExit(f'{error.name} is missing. Run: pip install ".[bench]"') from error
    processor = named[1] if named else platform.machine()
    text = f"{processor}, {THREADS} threads; Python {platform.python_version()}, {versions}."
    if (load := os.getloadavg()[0]) > THREADS / 2:
        # Libraries that spin while they wait for a core lose far more than others.
        text += f" THE MACHINE WAS BUSY (load {load:.1f}), so these ratios mean little."
    return text


if __name__ == "__main__":
    main()
