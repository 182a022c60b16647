"""Build the TFDS dataset that a config trains on, without training.

`espjax train` builds it too; this is for building ahead, on Beam, or for other code.
"""

import argparse
from pathlib import Path

from espjax.cli._flags import add_config_flags, config_from
from espjax.config.settings import settings_of

EXAMPLE = "espjax build --config=espformer:bm4 --data=tusz --hdf5=bm04"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument(
        "--hdf5",
        type=Path,
        metavar="DIR",
        help="write the config's MLSPred-Bench benchmark here, as its authors' HDF5 and CSV files",
    )


def run(args: argparse.Namespace) -> None:
    config = config_from(args)

    from espjax.experiment.building import build

    for line in build(settings_of(config), args.hdf5):
        print(line, flush=True)
