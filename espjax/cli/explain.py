"""Show why a window or an alarm scored as it did, or rank a run's channels and bands.

With FILE it explains one window by integrated gradients, and draws that over the EEG.
Without FILE it ranks channels and bands over the held-out windows, and adds that to the report.
"""

import argparse
import json
import logging
from pathlib import Path

from espjax.cli._conventions import allow_conventions, changed
from espjax.cli._flags import add_band_flag, add_model_flags, add_rate_flag
from espjax.core.timing import parse_duration
from espjax.errors import InputError

EXAMPLE = "espjax explain runs/chb01 chb01_03.edf --at=42min"

_WINDOWS = 200
_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)
    parser.add_argument("file", type=Path, nargs="?", metavar="FILE")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    one = parser.add_argument_group("with FILE")
    one.add_argument(
        "--at",
        metavar="TIME",
        help="a time in the window, such as 2520 or 42min "
        "(default: the first alarm, or else the highest risk)",
    )
    one.add_argument(
        "--out",
        type=Path,
        metavar="IMAGE",
        help=".png, .svg or .pdf (default: in RUN/explanations)",
    )
    one.add_argument("--fold", type=int, metavar="K", help="use this fold's model, not the final")
    add_rate_flag(one)
    add_band_flag(one)
    whole = parser.add_argument_group("without FILE")
    whole.add_argument("--windows", type=int, metavar="N", help=f"how many to explain ({_WINDOWS})")
    whole.add_argument("--data", type=Path, metavar="PATH", help="the run's data, if it has moved")
    allow_conventions(parser)


def run(args: argparse.Namespace) -> None:
    for flag in ("windows", "data") if args.file else ("at", "out", "fold", "rate"):
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} {'does not go with' if args.file else 'needs'} a FILE.")
    if args.allow_missing_band and not args.file:
        raise InputError("--allow-missing-band needs a FILE.")
    if args.config_changes and not args.file:
        raise InputError(f"--config.{next(iter(args.config_changes))} needs a FILE.")
    if args.file:
        _explain(args)
    else:
        _rank(args)


def _explain(args: argparse.Namespace) -> None:
    from espjax.report.risk_image import check_image_path

    # A bare number is seconds, as in the start_seconds column.
    bare = args.at is not None and args.at[-1:].isdecimal() and not any(map(str.isalpha, args.at))
    at = None if args.at is None else parse_duration(args.at + "s" * bare, "--at")
    if args.out:
        check_image_path(args.out)

    from espjax.inference.explain.explanation import explain_file
    from espjax.inference.explain.figure import draw_explanation
    from espjax.inference.predictor import load_predictor

    predictor = load_predictor(args.folder, args.subject, args.fold)
    predictor.conventions = changed(predictor.conventions, args)
    explanation = explain_file(predictor, args.file, at, args.rate, args.allow_missing_band)
    print(json.dumps(explanation.summary(), indent=2) if args.json else explanation)
    name = f"{args.file.stem}-at-{explanation.start:.10g}s"
    out = args.out or _free_path(args.folder / "explanations", name)
    draw_explanation(out, explanation, predictor.card)
    _log.info("The figure is %s", out)


def _free_path(folder: Path, name: str) -> Path:
    """Returns the figure's own name, or a numbered one where another's file has that."""
    from espjax.files.atomic import claim

    path, number = folder / f"{name}.png", 1
    while True:
        try:
            claim(path, "--out")
        except InputError:
            if not path.exists():
                raise
            number += 1
            path = folder / f"{name}-{number}.png"
        else:
            return path


def _rank(args: argparse.Namespace) -> None:
    if args.windows is not None and args.windows < 1:
        raise InputError(f"--windows: {args.windows} is too few. Give at least 1.")

    from espjax.experiment.ranking import format_ranking, rank_run

    ranking = rank_run(args.folder, args.windows or _WINDOWS, args.data, args.subject)
    print(json.dumps(ranking, indent=2) if args.json else format_ranking(ranking))
