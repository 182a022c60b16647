"""BIDS's events.tsv and scans.tsv."""

import dataclasses
import math
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from espjax.core.cohort import PlacedFile, Seizure
from espjax.core.marks import Mark
from espjax.eeg.file import MOST_ANNOTATIONS, Annotation
from espjax.errors import InputError
from espjax.files.tables import MISSING, Table, read_table
from espjax.sources.common.findings import Findings
from espjax.sources.common.moments import parse_moment
from espjax.sources.common.stored_time import in_elapsed_time
from espjax.sources.marks.meaning import Meaning, meaning_of
from espjax.sources.tables.columns import FLAGS, Column, check_flag, column_at, question
from espjax.sources.tables.doubts import check_verdicts, holds_units
from espjax.sources.tables.names import name_of, seconds_in

_TYPE_COLUMNS = ("eventtype", "trial_type", "value", "label", "annotation", "description")
_SPELLINGS = {name: name for name in (*_TYPE_COLUMNS, "datetime", "acq_time")}
_USES = {
    "onset": "the onset, in seconds",
    "duration": "the duration, in seconds",
    "datetime": "the start of the recording",
    **dict.fromkeys(_TYPE_COLUMNS, "what the row is"),
}


@dataclasses.dataclass(frozen=True)
class Events:
    """One recording's events.

    Attributes:
        is_szcore: In SzCORE's flavour every recording has a table, even one without seizures.
        columns: Each header, and its use.
        clock: `stored` or `elapsed`, if its header says which time it counts.
    """

    path: Path
    annotations: list[Annotation]
    start: datetime | None
    is_szcore: bool
    columns: tuple[tuple[str, str], ...]
    clock: str

    @property
    def name_a_seizure(self) -> bool:
        return any(map(_names_seizure, {event.text for event in self.annotations}))

    def marks(
        self, file: PlacedFile, own: Sequence[Mark], findings: Findings, overruled_by: str = ""
    ) -> list[Mark]:
        """Returns the events in elapsed time. BIDS's converters count stored samples.

        Args:
            own: The marks in the file itself.
        """
        name = findings.name(self.path)
        marks = findings.marks(self.annotations, name, file=file.name, overruled_by=overruled_by)
        times = in_elapsed_time(
            [Seizure(mark.onset, mark.end) for mark in marks],
            file,
            name,
            findings,
            clock=self.clock or "stored",
            is_certain=bool(self.clock),
            matter=[meaning_of(m.text) not in (Meaning.ROUTINE, Meaning.DENIED) for m in marks],
            marked=[mark.onset for mark in own if _names_seizure(mark.text)],
        )
        pairs = zip(marks, times, strict=True)
        return [dataclasses.replace(mark, onset=at.onset, end=at.end) for mark, at in pairs]


def read_events(path: Path) -> Events:
    aliases = _SPELLINGS | dict.fromkeys(("onset_stored", "onset_elapsed"), "onset")
    table = read_table(path, ["onset", "duration"], aliases, MOST_ANNOTATIONS)
    every = {name: column_at(table, at) for at, name in enumerate(table.columns)}
    extras = {name: own for name, own in every.items() if name not in _USES or own.role == "ignore"}
    columns = [name for name in _TYPE_COLUMNS if name in table and name not in extras]
    columns += [name for name, own in extras.items() if own.name.is_declared and own.role == "type"]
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
    others = [own for name, own in extras.items() if name not in columns]
    events = _with_verdicts(table, others, events)
    is_dated = "datetime" in table
    start = _moment(table, 0, table.texts("datetime")[0]) if is_dated and len(table) else None
    uses = tuple(
        (own.header, own.use if name in extras else _USES[name]) for name, own in every.items()
    )
    clock = name_of(table.header[table.columns.index("onset")]).clock
    clock = clock if clock in ("stored", "elapsed") else ""
    return Events(path, events, start, is_dated and "eventtype" in table, uses, clock)


def _with_verdicts(
    table: Table, extras: Sequence[Column], events: Sequence[Annotation]
) -> list[Annotation]:
    """A seizure that another column denies is doubtful. An unknown one is asked about."""
    counts = [_names_seizure(event.text) for event in events]
    doubts = [""] * len(events)
    for column in extras:
        cells = [cell * is_seizure for cell, is_seizure in zip(column.cells, counts, strict=True)]
        own = dataclasses.replace(column, cells=cells)
        if own.role in FLAGS and own.values and not own.name.is_declared:
            check_flag(table, own)
        if own.role in FLAGS and own.values:
            for row in (row for row in range(len(events)) if counts[row] and own.verdict(row)):
                doubts[row] = f"? ({own.header[:60]}: {cells[row][:60] or 'n/a'})"
            continue
        column.drop("you said so" * (own.role == "ignore"))
        if own.role != "ignore" and any(seconds_in(value) != 1 for value in own.values):
            if holds_units(own):
                raise question(table, own.header, "holds units, and BIDS's times are in seconds.")
            check_verdicts(table, own, counts)
    pairs = zip(events, doubts, strict=True)
    return [Annotation(event.onset, event.duration, event.text + doubt) for event, doubt in pairs]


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
    if len(moments := set(parse_moment(text.upper()).values())) != 1:
        raise table.error(
            row, f"{text[:40]!r} is not a clear date and time. Write it like 2024-03-01T14:05:09."
        )
    return moments.pop()
