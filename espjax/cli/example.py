"""Write a small folder of simulated EEG to practise on.

DIR/ward holds five people as a clinic would export them, with the seizures marked in the EDF
files. DIR/new_patient holds a sixth person, without marks. Nothing is downloaded.
"""

import argparse
from pathlib import Path

EXAMPLE = "espjax example example"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder that does not exist yet")


def run(args: argparse.Namespace) -> None:
    from espjax.sources.simulated.ward import write_example

    write_example(args.folder)
    print(f"Wrote simulated EEG to {args.folder / 'ward'} and {args.folder / 'new_patient'}.")
