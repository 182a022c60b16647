"""The tables of predictions, seizures and alarms, as espjax and other systems write them."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.core.cohort import INTERICTAL, PREICTAL, UNLABELLED, Seizure
from espjax.core.timing import Timing
from espjax.errors import InputError, some_of
from espjax.evaluation.events import Seizures
from espjax.evaluation.predictions import Predictions, SessionKey, rows_by
from espjax.files.tables import MISSING, MOST_SEIZURE_ROWS, Table, read_table, write_table

ALIASES = {"patient": "subject"}

_FLAGS = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0, "": 0}
_LABELS = {
    **dict.fromkeys([*MISSING, "-1"], UNLABELLED),
    **dict.fromkeys(["1", "true", "preictal"], PREICTAL),
    **dict.fromkeys(["0", "false", "interictal"], INTERICTAL),
}

_COLUMNS = ("subject", "onset_seconds", "end_seconds")

_HEADER = ("onset", "duration", "trial_type", "probability", "recording", "quality")


def prediction_rows(
    predictions: Predictions, held_out: bool = False
) -> tuple[list[str], Iterator[tuple]]:
    """Returns the header and the rows; `held_out` adds all that a run's metrics come from."""
    columns = {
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
    return list(columns), zip(*columns.values(), strict=True)


def number_cells(values: Float[np.ndarray, " row"]) -> list[float | str]:
    """Returns cells that read back exactly; NaN is left blank."""
    return ["" if x != x else int(x) if x.is_integer() else x for x in values.tolist()]


def write_predictions(path: Path, predictions: Predictions) -> None:
    write_table(path, *prediction_rows(predictions, held_out=True))


def read_predictions(path: Path) -> Predictions:
    """Reads back what `write_predictions` wrote."""
    table = read_prediction_table(path)
    return predictions_in(table, "probability" in table)


def read_prediction_table(path: Path) -> Table:
    return read_table(path, ("subject", "start_seconds", "duration_seconds"), ALIASES)


def is_filled(table: Table, column: str) -> bool:
    """A column that was left blank throughout was not given."""
    return column in table and not {cell.lower() for cell in set(table.texts(column))} <= MISSING


def predictions_in(table: Table, has_probability: bool) -> Predictions:
    """Checks and converts the cells; columns that the table lacks keep their defaults."""
    texts = ("subject", "session", "recording", "fold", "group")
    columns: dict[str, Any] = {name: table.texts(name) for name in texts if name in table}
    start, duration = table.numbers("start_seconds"), table.numbers("duration_seconds")
    refuse(table, "subject", np.array(columns["subject"], dtype=object) == "", "Name one.")
    refuse(table, "duration_seconds", duration <= 0, "A window must last longer than 0 s.")
    if has_probability:
        columns["probability"] = probability = table.numbers("probability", allow_missing=True)
        outside = (probability < 0) | (probability > 1)
        refuse(table, "probability", outside, "Give 0 to 1: no logit and no percentage.")
    for name, meanings in (("alarm", _FLAGS), ("positive", _FLAGS), ("label", _LABELS)):
        if is_filled(table, name):
            columns[name] = _coded(table, name, meanings)
    return Predictions.of(start=start, duration=duration, **columns)


def refuse(table: Table, column: str, bad: Bool[np.ndarray, " row"], remedy: str) -> None:
    """Names the first bad cell, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        raise table.error(row, f"{column} is {table.texts(column)[row][:60]!r}. {remedy}")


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
    write_table(path, (*_COLUMNS, "session"), rows)


def read_seizures(path: Path) -> dict[SessionKey, list[Seizure]]:
    """Returns the seizures by `(subject, session)`; a repeated row counts once."""
    table = read_table(path, _COLUMNS, ALIASES, MOST_SEIZURE_ROWS)
    subjects = table.texts("subject")
    sessions = table.texts("session") if "session" in table else [""] * len(table)
    onset, end = table.numbers("onset_seconds"), table.numbers("end_seconds")
    refuse(table, "subject", np.array(subjects, dtype=object) == "", "Name one.")
    refuse(table, "end_seconds", end < onset, "That is before the onset: give no duration here.")
    found: dict[SessionKey, set[Seizure]] = {}
    for subject, session, *times in zip(
        subjects, sessions, onset.tolist(), end.tolist(), strict=True
    ):
        found.setdefault((subject, session), set()).add(Seizure(*times))
    return {key: sorted(own) for key, own in found.items()}


def match_sessions(
    path: Path, seizures: Seizures, scored: Collection[SessionKey]
) -> tuple[Seizures, list[str]]:
    """Files the seizures under the sessions that were scored, and says what has no partner.

    A seizure under a misspelt name would silently turn its preictal time into interictal time.
    """
    # An accented letter can be stored in two ways that look alike.
    spelt = {unicodedata.normalize("NFC", name): name for key in scored for name in key}
    listed: dict[SessionKey, set[Seizure]] = {}
    for key, own in seizures.items():
        subject, session = (spelt.get(unicodedata.normalize("NFC", name), name) for name in key)
        listed.setdefault((subject, session), set()).update(own)
    matched = {_partner(path, key, listed, scored): sorted(own) for key, own in listed.items()}
    unscored = [key for key in matched if key not in scored]
    calm = [key for key in scored if key not in matched]
    spelling = {tuple(map(_loosely, key)): key for key in scored}
    for key in unscored:
        if twin := spelling.get(tuple(map(_loosely, key))):
            raise InputError(
                f"{path}: it has {_named([key])} where the predictions have {_named([twin])}. "
                "Spell the name alike in both tables."
            )
    if matched and not {subject for subject, _ in matched} & {subject for subject, _ in scored}:
        raise InputError(
            f"{path}: its subjects ({_named(unscored)}) are not those of the predictions "
            f"({_named(calm)}). Use the same names in both tables."
        )
    notices = []
    if unscored:
        notices.append(f"{path}: there are no predictions for {_named(unscored)}.")
    if calm:
        notices.append(f"{path}: no seizure is listed for {_named(calm)}: all of it is interictal.")
    return matched, notices


def _partner(
    path: Path, key: SessionKey, listed: Collection[SessionKey], scored: Collection[SessionKey]
) -> SessionKey:
    """One table may leave out the session of a subject that has only one."""
    here, there = ([other for other in keys if other[0] == key[0]] for keys in (listed, scored))
    if key in there or not there or (key[1] and any(session for _, session in there)):
        return key
    if len(here) > 1 or len(there) > 1:
        raise InputError(
            f"{path}: {key[0]} has several sessions, but only one of the two tables says which "
            "each row belongs to. Fill a session column in both."
        )
    return there[0]


def _loosely(name: str) -> str:
    """Spreadsheets drop leading zeros, and people change case and punctuation."""
    return re.sub(r"(?<!\d)0+(?=\d)|[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _named(keys: list[SessionKey]) -> str:
    return some_of(f"{name} (session {session})" if session else name for name, session in keys)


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
