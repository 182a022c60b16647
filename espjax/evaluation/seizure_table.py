"""The table of seizures that predictions are scored against."""

import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

import numpy as np

from espjax.errors import InputError, some_of
from espjax.evaluation.events import Seizures
from espjax.evaluation.prediction_table import ALIASES, number_cells, refuse
from espjax.evaluation.predictions import SessionKey
from espjax.sources.cohort import Seizure
from espjax.tables import read_table, write_table

_COLUMNS = ("subject", "onset_seconds", "end_seconds")


def write_seizures(path: Path, seizures: Seizures) -> None:
    rows = [
        (subject, *number_cells(np.array([seizure.onset, seizure.end], dtype=float)), session)
        for (subject, session), own in seizures.items()
        for seizure in own
    ]
    write_table(path, (*_COLUMNS, "session"), rows)


def read_seizures(path: Path) -> dict[SessionKey, list[Seizure]]:
    """Returns the seizures by `(subject, session)`; a repeated row counts once."""
    table = read_table(path, _COLUMNS, ALIASES)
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
