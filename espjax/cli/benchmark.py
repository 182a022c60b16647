"""Run several configs over subjects or over BM1 to BM12, and write the papers' tables.

Each config and benchmark gets a run folder of its own. The same command goes on where it
stopped. Published figures stand beside ours where the dataset is the same.
"""

import argparse
from pathlib import Path

from espjax.cli._flags import add_config_flags, add_search_flag, config_from

EXAMPLE = "espjax benchmark --config=three_tower --config=gtn --data=chbmit"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser, several=True)
    add_search_flag(parser)
    parser.add_argument(
        "--benchmarks",
        metavar="LIST",
        help="those of MLSPred-Bench, such as 1-3,7, or none (default for TUSZ: 1-12)",
    )
    parser.add_argument(
        "--workdir",
        type=Path,
        metavar="DIR",
        help="holds the runs, results.md and results.csv (default: one under runs/)",
    )


def run(args: argparse.Namespace) -> None:
    configs = [config_from(args, name) for name in args.config]

    from espjax.experiment.benchmark import benchmark

    print(benchmark(configs, args.benchmarks, args.workdir), end="")
