"""Apply a run's final model to new files, and print a CSV with a row for each window.

The status column says "no signal" where the EEG is flat, saturated or missing, and
where a row of features lacks a value. The quality column says how a window differs from
the training data, as in amplitude or hum. Where the files state their date, start_time
gives each window's. Files are read with the run's zone, columns, encoding and labels,
unless a flag such as --config.data.timezone=Europe/Berlin says otherwise.
"""

import argparse
import contextlib
import sys
from pathlib import Path

from espjax.cli._conventions import allow_conventions, changed
from espjax.cli._flags import add_band_flag, add_model_flags, add_rate_flag

EXAMPLE = "espjax predict runs/chb01 night.edf --plot=risk.png > predictions.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)
    parser.add_argument("paths", type=Path, nargs="+", metavar="FILE_OR_FOLDER")
    add_rate_flag(parser)
    add_band_flag(parser)
    parser.add_argument(
        "--seizures",
        type=Path,
        metavar="SEIZURES.csv",
        help="for the forecaster: the seizures so far",
    )
    parser.add_argument(
        "--events", type=Path, metavar="TSV", help="also write the alarms as a BIDS events table"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="IMAGE", help="also draw the risk: .png, .svg or .pdf"
    )
    allow_conventions(parser)


def run(args: argparse.Namespace) -> None:
    from espjax.evaluation.tables import prediction_rows, write_alarm_events
    from espjax.files.tables import write_rows
    from espjax.inference.input_check import output_cautions
    from espjax.inference.predictor import load_predictor
    from espjax.runtime import traces

    if args.plot:
        from espjax.report.risk_image import check_image_path, draw_risk

        check_image_path(args.plot)
    predictor = load_predictor(args.folder, args.subject)
    predictor.conventions = changed(predictor.conventions, args)
    with contextlib.nullcontext() if predictor.model.runs_own_code else traces.kept():
        predictions = predictor.predict(
            *args.paths,
            rate=args.rate,
            seizures=args.seizures,
            allow_missing_band=args.allow_missing_band,
        )

    status = ["ok" if known else "no signal" for known in predictions.has_signal]
    header, rows = prediction_rows(predictions, status=status, quality=predictions.quality.tolist())
    write_rows(sys.stdout, [header, *rows])
    if args.events:
        write_alarm_events(args.events, predictions, predictor.card.timing)
    if args.plot:
        card = predictor.card
        cautions = output_cautions(card, predictions)
        draw_risk(args.plot, predictions, card.timing, card.decision.threshold, cautions)
