"""The tables of predictions, seizures and alarms, as espjax and other systems write them."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from espjax.core.cohort import INTERICTAL, PREICTAL, UNLABELLED, Seizure
from espjax.core.timing import Timing
from espjax.eeg import clocks
from espjax.evaluation.events import Seizures
from espjax.evaluation.predictions import Predictions, SessionKey, rows_by
from espjax.evaluation.seizure_tables import seizures_of
from espjax.files.tables import MISSING, Table, read_table, write_table
from espjax.sources.tables.names import role_of
from espjax.sources.tables.reading import RUN_HEADER
from espjax.sources.tables.seizures import seizures_as_listed
from espjax.sources.tables.windows import TimedRows, refuse, windows_of

_FLAGS = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0, "": 0}
_LABELS = {
    **dict.fromkeys([*MISSING, "-1"], UNLABELLED),
    **dict.fromkeys(["1", "true", "preictal"], PREICTAL),
    **dict.fromkeys(["0", "false", "interictal"], INTERICTAL),
}

_TEXTS = ("subject", "session", "recording", "fold", "group")
_USES = {
    **{name: f"the {name}" for name in (*_TEXTS, "probability", "alarm", "label", "quality")},
    "positive": "whether the window is positive",
    "file_start_seconds": "the start of the file, in seconds",
    "status": "not needed: a blank probability says the same",
}

_HEADER = ("onset", "duration", "trial_type", "probability", "recording", "quality")


def prediction_rows(
    predictions: Predictions, held_out: bool = False, **more: Sequence[object]
) -> tuple[list[str], Iterator[tuple]]:
    """Returns the header and the rows; `held_out` adds all that a run's metrics come from."""
    columns: dict[str, Sequence[object]] = {
        "subject": predictions.subject.tolist(),
        "recording": predictions.recording.tolist(),
        "start_seconds": number_cells(predictions.start),
        "duration_seconds": number_cells(predictions.duration),
        "probability": number_cells(predictions.probability),
        "alarm": predictions.alarm.astype(int).tolist(),
    }
    if held_out or len(predictions.sessions()) > len(set(columns["subject"])):
        columns["session"] = predictions.session.tolist()
    if held_out:
        columns["label"] = ["" if n == UNLABELLED else n for n in predictions.label.tolist()]
        columns["fold"] = predictions.fold.tolist()
        columns["positive"] = predictions.positive.astype(int).tolist()
        columns["group"] = predictions.group.tolist()
    columns |= more
    if np.isfinite(predictions.file_start).any():
        columns["file_start_seconds"] = number_cells(predictions.file_start)
    if any(predictions.clock):
        columns["start_time"] = _dates(predictions)
    return list(columns), zip(*columns.values(), strict=True)


def _dates(predictions: Predictions) -> list[str]:
    """Returns each window's start as a date and time, with an offset where the zone is known."""
    dates = np.full(len(predictions), "", dtype=object)
    for (clock,), rows in rows_by(predictions.clock).items():
        if zero := clocks.from_text(clock):
            with contextlib.suppress(OverflowError):
                starts = predictions.start[rows].tolist()
                dates[rows] = [clocks.shown(zero, start).isoformat(" ") for start in starts]
    return dates.tolist()


def number_cells(values: Float[np.ndarray, " row"]) -> list[float | str]:
    """Returns cells that read back exactly; NaN is left blank."""
    return ["" if x != x else int(x) if x.is_integer() else x for x in values.tolist()]


def write_predictions(path: Path, predictions: Predictions) -> None:
    write_table(path, *prediction_rows(predictions, held_out=True))


def read_predictions(path: Path) -> Predictions:
    """Reads back what `write_predictions` wrote."""
    windows = read_prediction_table(path)
    return predictions_in(windows, "probability" in windows.table)


def read_prediction_table(path: Path) -> TimedRows:
    required = ("subject", "onset|date", "duration|end")
    table = read_table(path, required, {name: name for name in _USES}, role_of=role_of)
    return windows_of(table, needs_start=True)


def column_uses(windows: TimedRows) -> tuple[tuple[str, str], ...]:
    """Returns each header of a table of predictions, and how it is read."""
    named = enumerate(zip(windows.table.header, windows.table.columns, strict=True))
    uses = ((h, windows.uses.get(at) or _USES.get(name, "not used")) for at, (h, name) in named)
    return tuple((header, use) for header, use in uses if header)


def is_filled(table: Table, column: str) -> bool:
    """A column that was left blank throughout was not given."""
    return column in table and not {cell.lower() for cell in set(table.texts(column))} <= MISSING


def predictions_in(windows: TimedRows, has_probability: bool) -> Predictions:
    """Checks and converts the cells; columns that the table lacks keep their defaults."""
    table = windows.table
    columns: dict[str, Any] = {name: table.texts(name) for name in _TEXTS if name in table}
    subject = np.array(columns["subject"], dtype=object)
    refuse(table, "subject", subject == "", "Name one.")
    start, clock = np.zeros(len(table)), np.full(len(table), "", dtype=object)
    session = np.array(columns.get("session", subject), dtype=object)
    for rows in rows_by(subject, session).values() if len(table) else ():
        start[rows], zero = windows.clock(rows)
        clock[rows] = clocks.as_text(zero)
    if "file_start_seconds" in table:
        columns["file_start"] = table.numbers("file_start_seconds", allow_missing=True)
    if has_probability:
        columns["probability"] = probability = table.numbers("probability", allow_missing=True)
        outside = (probability < 0) | (probability > 1)
        refuse(table, "probability", outside, "Give 0 to 1: no logit and no percentage.")
    for name, meanings in (("alarm", _FLAGS), ("positive", _FLAGS), ("label", _LABELS)):
        if is_filled(table, name):
            columns[name] = _coded(table, name, meanings)
    return Predictions.of(start=start, duration=windows.duration, clock=clock, **columns)


def _coded(table: Table, column: str, meanings: Mapping[str, int]) -> Int[np.ndarray, " row"]:
    cells, codes = table.texts(column), {}
    for cell in dict.fromkeys(cells):
        whole, _, decimals = cell.replace(",", ".").partition(".")
        word = (whole if whole and not decimals.strip("0") else cell).lower()
        if word not in meanings:
            raise table.error(cells.index(cell), f"{column} is {cell[:60]!r}. Write 1 or 0.")
        codes[cell] = meanings[word]
    return np.array([codes[cell] for cell in cells])


def write_seizures(path: Path, seizures: Seizures) -> None:
    rows = [
        (subject, *number_cells(np.array([seizure.onset, seizure.end], dtype=float)), session)
        for (subject, session), own in seizures.items()
        for seizure in own
    ]
    write_table(path, RUN_HEADER, rows)


def read_seizures(path: Path) -> dict[SessionKey, list[Seizure]]:
    """Returns the seizures by `(subject, session)`, from a table on the sessions' own clocks."""
    return seizures_of(seizures_as_listed(path))


def write_alarm_events(path: Path, predictions: Predictions, timing: Timing) -> None:
    """Writes a row for each alarm, lasting as long as its warning.

    As BIDS asks, `onset` counts from the start of the file, not on the session's clock.
    A `quality` column follows if an alarm was raised on doubtful input.
    """
    events, end = [], predictions.end
    keys = (predictions.subject, predictions.session, predictions.recording)
    for (_, _, recording), rows in rows_by(*keys).items():
        first = np.fmin(predictions.file_start[rows], predictions.start[rows]).min()
        alarms = rows[predictions.alarm[rows]]
        for row in alarms[np.argsort(end[alarms])]:
            onset, probability = round(float(end[row] - first), 6), predictions.probability[row]
            known = float(probability) if np.isfinite(probability) else "n/a"
            name, quality = recording or "n/a", predictions.quality[row] or "ok"
            events.append((onset, timing.warning, "prediction_alarm", known, name, quality))
    columns = len(_HEADER) - all(event[-1] == "ok" for event in events)
    write_table(path, _HEADER[:columns], [event[:columns] for event in events], delimiter="\t")
