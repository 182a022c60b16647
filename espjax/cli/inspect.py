"""Show what a folder of EEG or features holds: what is found, used and dropped.

Without --config every readable recording counts. With it, the recordings that
cannot give that model's channels and windows are dropped, as they are in a run.
"""

import argparse
import json
import logging
from pathlib import Path

from espjax.cli._flags import add_config_flags, config_from
from espjax.config.settings import settings_of

EXAMPLE = "espjax inspect chb01 --config.protocol.interictal_margin=2h"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", type=Path, help="a dataset, or one subject of it")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--rate", type=float, metavar="HZ", help="for files that state no rate")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE.html", help="also draw the timelines and each onset"
    )
    parser.add_argument(
        "--write-seizures",
        "--write_seizures",
        type=Path,
        metavar="FILE.csv",
        help="write the seizures and doubtful marks as a table to edit",
    )
    add_config_flags(parser, required=False, data=False)


def run(args: argparse.Namespace) -> None:
    from espjax.protocol.inventory import format_inventory, take_inventory
    from espjax.sources import corrections
    from espjax.sources.registry import read_cohort

    if args.plot:
        from espjax.report.overview import check_page_path, write_overview

        check_page_path(args.plot)
    if args.write_seizures:
        corrections.claim(args.write_seizures)
    config = config_from(args)
    settings = settings_of(config)
    rate = config.data.rate if args.rate is None else args.rate
    cohort = read_cohort(args.path.expanduser(), rate, settings.data)
    for_model = bool(args.config or config.data.channels or config.protocol.benchmark)
    inventory = take_inventory(cohort, settings, for_model=for_model)
    if args.plot:
        write_overview(args.plot, cohort, settings, inventory, for_model=for_model)
    if args.write_seizures:
        inventory["notices"].append(corrections.write_seizures(args.write_seizures, cohort))
    print(json.dumps(inventory, indent=2) if args.json else format_inventory(inventory))
    for notice in inventory["notices"]:
        logging.getLogger("espjax").warning("%s", notice)
