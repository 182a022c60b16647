"""Show how much each looser split inflates a result.

Trains the config on random windows, by seizure and on the past only, beside a forecast without
EEG. Also shows shuffled labels, and how well recording identity or time of day alone does.
"""

import argparse
import json
from pathlib import Path

from espjax.cli._flags import add_config_flags, config_from

EXAMPLE = "espjax audit --config=mvit --data=chbmit/chb01"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument(
        "--workdir", type=Path, metavar="DIR", help="holds the runs (default: one under runs/)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


def run(args: argparse.Namespace) -> None:
    config = config_from(args)

    from espjax.experiment.audit import audit, format_audit

    result = audit(config, args.workdir)
    print(json.dumps(result, indent=2) if args.json else format_audit(result))
