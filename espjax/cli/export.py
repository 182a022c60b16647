"""Write a run's model as one ONNX or StableHLO file: microvolts in, probabilities out.

The file holds the front end, the model and the calibration, and the model card
as metadata. It is checked against the predictor before it is written.
"""

import argparse
from pathlib import Path

from espjax.cli._flags import add_model_flags

EXAMPLE = "espjax export runs/chb01 --format=onnx --out=chb01.onnx"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)
    parser.add_argument("--format", choices=("onnx", "stablehlo"), required=True)
    parser.add_argument("--out", type=Path, metavar="PATH", required=True, help="the file to write")


def run(args: argparse.Namespace) -> None:
    from espjax.inference.export import export_predictor
    from espjax.inference.predictor import load_predictor

    predictor = load_predictor(args.folder, args.subject)
    error = export_predictor(predictor, args.format, args.out)
    print(f"Wrote {args.out}, for windows of {predictor.card.layout}.")
    print(f"On test signals its probabilities are within {error:.1e} of the predictor's.")
