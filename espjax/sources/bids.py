"""BIDS datasets of EDF or BDF files, SzCORE's flavour included."""

import collections
import contextlib
import dataclasses
import json
import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path

from espjax.core.cohort import Cohort, Credit, Seizure, Subject
from espjax.eeg.file import Annotation
from espjax.errors import InputError
from espjax.files.tables import MISSING, Table, read_table
from espjax.files.text import read_text
from espjax.sources.chbmit import SAME_PERSON
from espjax.sources.common.channel_tables import with_channel_tables
from espjax.sources.common.clock import Entry, lay_out
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, has_file, subfolders
from espjax.sources.common.moments import parse_clock, split_moment
from espjax.sources.common.recordings import find_recordings
from espjax.sources.common.seizure_marks import find_seizures, names_seizure

_TYPE_COLUMNS = ("eventtype", "trial_type", "value")
_SPELLINGS = {name: name for name in (*_TYPE_COLUMNS, "datetime", "acq_time")}

_RECORDING = r"(sub-.*)_i?eeg\.(?:edf|bdf|vhdr|set)"
_EVENTS = r"(sub-.*)_events\.tsv"


@dataclasses.dataclass(frozen=True)
class Events:
    """One recording's events.

    Attributes:
        kinds: The names of all its events, seizures or not.
        is_szcore: In SzCORE's flavour every recording has a table, even one without seizures.
    """

    seizures: list[Seizure]
    kinds: set[str]
    start: datetime | None
    is_szcore: bool


def read_events(path: Path) -> Events:
    table = read_table(path, ["onset", "duration"], _SPELLINGS)
    column = next((name for name in _TYPE_COLUMNS if name in table), None)
    if column is None and len(table):
        raise InputError(
            f"{path}: no column trial_type or eventType says what the events are. Add one."
        )
    kinds = table.texts(column) if column else []
    onsets, durations = (table.numbers(name, allow_missing=True) for name in ("onset", "duration"))
    events = []
    for row, (kind, onset, duration) in enumerate(zip(kinds, onsets, durations, strict=True)):
        if not kind:
            raise table.error(row, f"{column} is empty. Name the event, or write n/a.")
        if not kind.isprintable():
            raise table.error(row, f"{column} is {kind[:40]!r}. Remove its control characters.")
        if not names_seizure(kind):
            continue
        if (
            not math.isfinite(float(onset) + (float(duration) if duration > 0 else 0))
            or duration < 0
        ):
            raise table.error(
                row, "a seizure needs an onset, and a duration of 0 or more. Correct it."
            )
        events.append(Annotation(float(onset), float(duration) if duration > 0 else None, kind))
    start = (
        _moment(table, 0, table.texts("datetime")[0])
        if "datetime" in table and len(table)
        else None
    )
    return Events(
        find_seizures(events), set(kinds), start, column == "eventtype" and "datetime" in table
    )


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


def detects(path: Path) -> bool:
    own_table = has_file(path, r"seizures\.csv", depth=0)
    return not own_table and any(
        has_file(folder, f"{_RECORDING}|{_EVENTS}", depth=2) for folder in _subject_folders(path)
    )


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    folders = _subject_folders(path)
    paths = [
        file for folder in folders for file in find_recordings(folder, findings, "sub-.*_i?eeg", 2)
    ]
    events = _read_all_events(folders)
    starts: dict[str, datetime | None] = {}
    for scans in (file for f in folders for file in find_files(f, r".*_scans\.tsv", depth=1)):
        try:
            starts |= read_scans(scans)
        except InputError as error:
            findings.skip_for(scans, error)
    tables = [table for table in events.values() if isinstance(table, Events)]
    every_file_has_table = any(table.is_szcore for table in tables)

    entries = collections.defaultdict(list)
    for file_path in paths:
        stem = _stem(file_path)
        table = events.pop(stem, None)
        file = None
        if isinstance(table, InputError):
            findings.skip_for(file_path, table)
            table = None
        elif table is None and every_file_has_table:
            findings.skip(
                findings.name(file_path), "it has no events.tsv, so its seizures are unknown"
            )
        else:
            file = findings.open(file_path)
        start = (
            starts.get(file_path.name.lower()) or (table and table.start) or (file and file.start)
        )
        entry = Entry(
            findings.name(file_path), file, start or None, table.seizures if table else ()
        )
        entries[_owner(file_path.name)].append(entry)
    listed_starts = {_stem(Path(name)): start for name, start in starts.items()}
    owners = {
        (subject.lower(), session.lower()): (subject, session) for subject, session in entries
    }
    for stem, table in events.items():
        if isinstance(table, Events) and table.seizures and _owner(stem) in owners:
            findings.notice("has seizures in its events.tsv, but its recording is not here", stem)
            start = listed_starts.get(stem) or table.start
            entries[owners[_owner(stem)]].append(Entry(stem, None, start, table.seizures))

    sessions = collections.defaultdict(list)
    for (subject, session), own in entries.items():
        person = SAME_PERSON.get(subject, subject)
        name = session or "1" if person == subject else f"{subject} {session}".strip()
        sessions[person].append(lay_out(name, own, findings))
    subjects = [Subject(person, tuple(own)) for person, own in sessions.items()]
    implanted = any("_ieeg." in file.name.lower() for file in paths)
    cohort = findings.cohort("bids", subjects, _credit(path), shared_channels=not implanted)
    if not every_file_has_table and not any(table.seizures for table in tables):
        kinds = ", ".join(sorted({kind for table in tables for kind in table.kinds})[:10]) or "none"
        raise InputError(
            f"{path}: no events.tsv names a seizure (events found: {kinds}). "
            "Give seizures the trial_type 'seizure', or the eventType 'sz'."
        )
    return with_channel_tables(cohort)


def _subject_folders(path: Path) -> list[Path]:
    if path.resolve().name.lower().startswith(("sub-", "ses-")):
        return [path]
    return [folder for folder in subfolders(path) if folder.name.lower().startswith("sub-")]


def _read_all_events(folders: list[Path]) -> dict[str, Events | InputError]:
    events: dict[str, Events | InputError] = {}
    for path in (file for folder in folders for file in find_files(folder, _EVENTS, depth=2)):
        try:
            events[_stem(path)] = read_events(path)
        except InputError as error:
            events[_stem(path)] = error
    return events


def _stem(path: Path) -> str:
    """Returns what a recording's name shares with its sidecars'."""
    return path.name.lower().rpartition("_")[0]


def _owner(name: str) -> tuple[str, str]:
    """Returns the subject's label, and the session's if there is one."""
    labels = {key.lower(): label for key, label in re.findall(r"([A-Za-z]+)-([^_]+)", name)}
    return labels.get("sub", ""), labels.get("ses", "")


def _credit(path: Path) -> Credit:
    stated: Mapping[str, object] = {}
    # The description gives credit only, so a damaged one must not stop a run.
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        root = path if _subject_folders(path) != [path] else path.resolve().parent
        stated = dict(json.loads(read_text(root / "dataset_description.json")))
    return Credit(
        description=str(stated.get("Name") or f"The BIDS dataset {path.resolve().name}."),
        citation=str(stated.get("HowToAcknowledge") or stated.get("DatasetDOI") or ""),
        licence=str(stated.get("License") or ""),
    )


SOURCE = Source("bids", detects, read)
