"""Score any system's predictions from a table: alarms, chance tests and a report.

A run's own predictions.csv is scored with that run's timing, unless flags say otherwise.
The seizure table may have any form that `train` reads. Its zone, columns, encoding and
labels are set as there, for example with --config.data.timezone=Europe/Berlin.
"""

import argparse
import json
from pathlib import Path

from espjax.cli._conventions import allow_conventions, conventions_from

EXAMPLE = "espjax score predictions.csv --seizures=seizures.csv --report=report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "predictions",
        type=Path,
        metavar="PREDICTIONS.csv",
        help="subject, start_seconds, duration_seconds, and probability or alarm",
    )
    add(
        "--seizures",
        type=Path,
        metavar="SEIZURES.csv",
        help="the seizures, in any form that a run reads; clips with a label column need none",
    )
    for flag, meaning in (
        ("--horizon", "from the end of the preictal span to onset (5min)"),
        ("--preictal", "length of the preictal span (30min)"),
        ("--interictal-margin", "least distance of interictal EEG from a seizure (4h)"),
        ("--lead-gap", "least time since the last seizure for one to count (horizon + preictal)"),
        ("--refractory", "silence after an alarm (horizon + preictal)"),
    ):
        add(flag, metavar="DURATION", help=meaning)
    add(
        "--threshold",
        type=float,
        metavar="P",
        help="a window is positive from here on (over twice the person's mean so far, or 0.5)",
    )
    add(
        "--k-of-n",
        type=_k_of_n,
        metavar="K/N",
        help="without an alarm column, alarm when K of the last N windows are positive "
        "(half of those in one preictal span)",
    )
    add("--report", type=Path, metavar="FILE.html", help="also write the report")
    add("--json", action="store_true", help="print every figure as JSON")
    allow_conventions(parser)


def run(args: argparse.Namespace) -> None:
    from espjax.errors import InputError
    from espjax.evaluation.scoring import score_tables
    from espjax.report.summary import format_summary

    if args.report and args.report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{args.report}: the report is a web page. End its name in .html.")
    scored = score_tables(
        args.predictions,
        args.seizures,
        vars(args),
        threshold=args.threshold,
        k_of_n=args.k_of_n,
        refractory=args.refractory,
        conventions=conventions_from(args),
    )
    metrics = scored.metrics
    print(json.dumps(metrics, indent=2, allow_nan=False) if args.json else format_summary(metrics))
    if args.report:
        from espjax.report import write_report

        write_report(args.report, *scored)


def _k_of_n(text: str) -> tuple[int, int]:
    k, _, n = text.partition("/")
    if not (k.isdecimal() and n.isdecimal()):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}. Give two counts, such as 24/30.")
    return int(k), int(n)
