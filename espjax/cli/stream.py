"""Raise alarms live, from a Lab Streaming Layer EEG stream or from a replayed recording.

Each result is a JSON line on standard output, and the current risk is on standard error.
Live alarms also go to the LSL marker stream "espjax-alarms". A replay opens no connection.
"""

import argparse
import math
from pathlib import Path

from espjax.cli._conventions import allow_conventions, changed
from espjax.cli._flags import add_band_flag, add_model_flags, add_rate_flag

EXAMPLE = "espjax stream runs/chb01 --replay=chb01_03.edf --speed=60"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)
    parser.add_argument("--duration", help="stop after this much of the stream, such as 8h")
    add_band_flag(parser)
    add = parser.add_argument_group("live").add_argument
    add("--name", help="the stream's name or source id (default: the only EEG stream)")
    add("--channels", metavar="A,B,...", help="all its labels in order, if it states none")
    add("--unit", choices=("nV", "uV", "mV", "V"), help="if it states none, or a wrong one")
    replay = parser.add_argument_group("replay")
    replay.add_argument("--replay", type=Path, metavar="FILE", help="or one session's folder")
    replay.add_argument("--speed", type=_speed, metavar="TIMES|max", help="(default: 1)")
    add_rate_flag(replay)
    allow_conventions(parser)


def run(args: argparse.Namespace) -> None:
    from espjax.core.timing import parse_duration
    from espjax.errors import InputError

    for flag in ("name", "channels", "unit") if args.replay else ("speed", "rate"):
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} {'does not go with' if args.replay else 'needs'} --replay.")
    seconds = parse_duration(args.duration, "--duration") if args.duration else math.inf

    from espjax.files import buckets
    from espjax.inference.predictor import load_predictor
    from espjax.inference.streaming import monitor
    from espjax.inference.streaming.lsl import Receiver
    from espjax.inference.streaming.replay import replay
    from espjax.protocol.selection import split_names
    from espjax.run_folder.model_card import ModelCard, find_model
    from espjax.runtime import cores

    folder = buckets.fetch_models(args.folder, None)
    model = ModelCard.read(find_model(folder, args.subject)).model
    cores.use_one(sharing=model.get("name") == "espformer")
    predictor = load_predictor(folder, args.subject)
    predictor.conventions = changed(predictor.conventions, args)
    predictor.require_eeg("stream")
    monitor.show_banner(predictor.card)
    monitor.show_results(
        replay(predictor, args.replay, args.speed or 1.0, args.rate, args.allow_missing_band)
        if args.replay
        else Receiver(
            predictor, args.name, split_names(args.channels), args.unit, args.allow_missing_band
        ),
        seconds,
    )


def _speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise argparse.ArgumentTypeError(f"cannot play at {text!r}. Give a number above 0, or max.")
    return speed
