"""Train a predictor and evaluate it on held-out data.

Running the same command again goes on where it stopped.
"""

import argparse
from pathlib import Path

from espjax.cli._flags import add_config_flags, add_search_flag, config_from

EXAMPLE = "espjax train --config=mvit --data=chbmit/chb01 --config.train.epochs=5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser)
    add_search_flag(parser)
    parser.add_argument(
        "--workdir", type=Path, metavar="DIR", help="the run folder (default: one under runs/)"
    )
    parser.add_argument(
        "--fold",
        metavar="K",
        help="train only fold K, or 'final'; a later run without --fold merges them",
    )
    parser.add_argument(
        "--hosts",
        metavar="auto|ADDRESS:PORT,COUNT,INDEX",
        help="train across processes: 'auto' on a TPU pod or under Slurm",
    )


def run(args: argparse.Namespace) -> None:
    config = config_from(args)

    from espjax import estimators
    from espjax.config.settings import settings_of
    from espjax.experiment.run import train_and_evaluate
    from espjax.report.summary import format_summary
    from espjax.runtime import hosts

    if args.hosts:
        hosts.join(args.hosts)
    estimators.prepare_cores(settings_of(config), alone=True)
    metrics = train_and_evaluate(config, args.workdir, fold=args.fold)
    if metrics and hosts.is_first():
        print(format_summary(metrics))
