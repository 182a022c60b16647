"""BIDS's events.tsv and scans.tsv, and the types in a table of seizures."""

import dataclasses
import math
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from espjax.eeg.file import MOST_ANNOTATIONS, Annotation
from espjax.errors import InputError
from espjax.files.tables import MISSING, Table, read_table
from espjax.sources.common.moments import parse_clock, split_moment
from espjax.sources.marks.meaning import Meaning, meaning_of

_TYPE_COLUMNS = ("eventtype", "trial_type", "value", "label", "annotation", "description")
_LABEL_COLUMNS = ("label", "type", "event_type", "seizure_type", "classification", "annotation")
_SPELLINGS = {name: name for name in (*_TYPE_COLUMNS, "datetime", "acq_time")}


@dataclasses.dataclass(frozen=True)
class Events:
    """One recording's events.

    Attributes:
        is_szcore: In SzCORE's flavour every recording has a table, even one without seizures.
    """

    path: Path
    annotations: list[Annotation]
    start: datetime | None
    is_szcore: bool

    @property
    def name_a_seizure(self) -> bool:
        return any(map(_names_seizure, {event.text for event in self.annotations}))


def read_events(path: Path) -> Events:
    table = read_table(path, ["onset", "duration"], _SPELLINGS, MOST_ANNOTATIONS)
    columns = [name for name in _TYPE_COLUMNS if name in table]
    if not columns and len(table):
        raise InputError(
            f"{path}: no column trial_type or eventType says what the events are. Add one."
        )
    onsets, durations = (
        table.numbers(name, allow_missing=True).tolist() for name in ("onset", "duration")
    )
    events = []
    for row, cells in enumerate(zip(*map(table.texts, columns), strict=True)):
        if not any(cells):
            raise table.error(row, f"{columns[0]} is empty. Name the event, or write n/a.")
        if not cells[0].isprintable():
            raise table.error(
                row, f"{columns[0]} is {cells[0][:40]!r}. Remove its control characters."
            )
        text, duration = _text(cells), durations[row] if durations[row] > 0 else None
        is_timed = math.isfinite(onsets[row] + (duration or 0)) and not durations[row] < 0
        if not is_timed and _names_seizure(text):
            raise table.error(
                row, "a seizure needs an onset, and a duration of 0 or more. Correct it."
            )
        events.append(Annotation(onsets[row], duration, text))
    is_dated = "datetime" in table
    start = _moment(table, 0, table.texts("datetime")[0]) if is_dated and len(table) else None
    return Events(path, events, start, is_dated and "eventtype" in table)


def labels_of(table: Table) -> list[str]:
    """Returns what each row of a seizure table says that it is, or an empty text."""
    column = next((name for name in _LABEL_COLUMNS if name in table), None)
    texts = table.texts(column) if column else [""] * len(table)
    return ["" if text.lower() in MISSING else text for text in texts]


def read_scans(path: Path) -> dict[str, datetime | None]:
    """Returns the start of each recording, by its file's name in lower case."""
    table = read_table(path, ["filename"], _SPELLINGS)
    if "acq_time" not in table:
        return {}
    rows = enumerate(zip(table.texts("filename"), table.texts("acq_time"), strict=True))
    return {
        name.replace("\\", "/").rpartition("/")[2].lower(): _moment(table, row, text)
        for row, (name, text) in rows
    }


def _text(cells: tuple[str, ...]) -> str:
    """Any column may hold the word that matters. A number beside a word is only its code."""
    given = [cell for cell in dict.fromkeys(cells) if cell.lower() not in MISSING]
    worded = [cell for cell in given if not re.fullmatch(r"[-+\d.,]+", cell)]
    return ": ".join(worded or given[:1]) or "n/a"


def _names_seizure(text: str) -> bool:
    return meaning_of(text) in (Meaning.SEIZURE, Meaning.ONGOING, Meaning.END, Meaning.BARE_ONSET)


def _moment(table: Table, row: int, text: str) -> datetime | None:
    if text.lower() in MISSING:
        return None
    dates, clock = split_moment(text)
    try:
        if len(set(dates.values())) == 1 and (seconds := parse_clock(clock)) is not None:
            return datetime.combine(next(iter(dates.values())), datetime.min.time()) + timedelta(
                seconds=seconds
            )
        moment = datetime.fromisoformat(text.upper())
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError) as error:
        raise table.error(
            row, f"{text[:40]!r} is not a clear date and time. Write it like 2024-03-01T14:05:09."
        ) from error
