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
    add_config_flags(parser, required=False, data=False)


def run(args: argparse.Namespace) -> None:
    from espjax.protocol.inventory import format_inventory, take_inventory
    from espjax.sources.registry import read_cohort

    if args.plot:
        from espjax.report.overview import check_page_path, write_overview

        check_page_path(args.plot)
    config = config_from(args)
    cohort = read_cohort(
        args.path.expanduser(), config.data.rate if args.rate is None else args.rate
    )
    for_model = bool(args.config or config.data.channels or config.protocol.benchmark)
    inventory = take_inventory(cohort, settings_of(config), for_model=for_model)
    if args.plot:
        write_overview(args.plot, cohort, settings_of(config), inventory, for_model=for_model)
    print(json.dumps(inventory, indent=2) if args.json else format_inventory(inventory))
    for notice in inventory["notices"]:
        logging.getLogger("espjax").warning("%s", notice)
