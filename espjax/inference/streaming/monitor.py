"""Shows a stream's results: a JSON line for each, and the current risk for whoever watches."""

import dataclasses
import datetime
import json
import logging
import math
import sys
from collections.abc import Iterable

from espjax.core.input_profile import Flaw
from espjax.core.spans import TOLERANCE
from espjax.inference.streaming.live import Result
from espjax.run_folder.model_card import ModelCard

_BAR = 20
_ERASE_LINE = "\r\x1b[K"


def show_banner(card: ModelCard) -> None:
    log = logging.getLogger(__name__)
    log.warning("espjax is research software, not a medical device. Do not rely on its alarms.")
    log.info("Windows: %s, positive from a risk of %.2f.", card.layout, card.decision.threshold)
    log.info("Alarms: %s.", card.rule)


def show_results(results: Iterable[Result], seconds: float = math.inf) -> None:
    """Prints until the results end or cover `seconds`.

    A terminal shows the risk in one line that is rewritten. Elsewhere, changes get a line each.
    """
    terminal, last_state = sys.stderr.isatty(), None
    try:
        for result in results:
            if terminal:
                print(_ERASE_LINE, end="", file=sys.stderr, flush=True)
            print(json.dumps(_fields(result), allow_nan=False), flush=True)
            state = (result.status, result.warning, Flaw.MISSING_BAND.words in result.quality)
            if result.alarm or (state != last_state and not terminal):
                print(_status_line(result), file=sys.stderr, flush=True)
            elif terminal:
                # With the cursor at the line's start, a notice takes this line's place.
                print(_status_line(result), end="\r", file=sys.stderr, flush=True)
            last_state = state
            if result.start_seconds + result.duration_seconds >= seconds - TOLERANCE:
                return
    finally:
        if terminal:
            print(file=sys.stderr)


def _fields(result: Result) -> dict[str, object]:
    times = {key: round(getattr(result, key), 6) for key in ("start_seconds", "duration_seconds")}
    return dataclasses.asdict(result) | times


def _status_line(result: Result) -> str:
    clock = datetime.timedelta(seconds=round(result.start_seconds + result.duration_seconds))
    risk = "NO SIGNAL"
    if result.probability is not None:
        risk = f"risk {result.probability:.2f} [{'#' * round(_BAR * result.probability):{_BAR}}]"
        risk += f"  ({result.quality})" * (result.quality != "ok")
    return f"{clock}  {risk}{'  ALARM' if result.alarm else '  warning' * result.warning}"
