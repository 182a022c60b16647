"""Fetch CHB-MIT or Siena from PhysioNet, or say how to get TUSZ and the contest data.

Every file is checked against PhysioNet's checksums. Running the same command again goes on
where it stopped.
"""

import argparse
from pathlib import Path

EXAMPLE = "espjax download chbmit data/chbmit chb01 chb02"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", help="such as chbmit, siena, tusz, kaggle or melbourne")
    parser.add_argument("folder", type=Path, nargs="?", metavar="DIR", help="where the files go")
    parser.add_argument(
        "subjects", nargs="*", metavar="SUBJECT", help="such as chb01 or PN00 (default: all)"
    )
    parser.add_argument("--url", help="a mirror of the dataset's folder on PhysioNet")


def run(args: argparse.Namespace) -> None:
    from espjax.sources.download import download

    files = download(args.dataset, args.folder, args.subjects, args.url)
    print(f"{args.folder} holds {len(files)} files of {args.dataset}, all with the right checksum.")
