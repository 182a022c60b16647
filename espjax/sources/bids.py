"""BIDS datasets of EDF or BDF files, SzCORE's flavour included."""

import collections
import contextlib
import dataclasses
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from espjax.core.cohort import Cohort, Credit, Subject
from espjax.eeg import clocks
from espjax.eeg.clocks import ROUNDING
from espjax.eeg.file import EegFile
from espjax.eeg.read import RECORDING_FILES
from espjax.errors import InputError
from espjax.files.text import read_text
from espjax.sources.chbmit import SAME_PERSON
from espjax.sources.common.channel_tables import with_channel_tables
from espjax.sources.common.clock import Entry, lay_out
from espjax.sources.common.event_tables import Events, read_events, read_scans
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, find_tables, has_file, subfolders
from espjax.sources.common.moments import DAY
from espjax.sources.common.recordings import find_recordings
from espjax.sources.common.sidecars import Sidecars, entities
from espjax.sources.common.starts import is_no_date
from espjax.sources.tables.reading import is_corrections

_RECORDING = rf"(?=sub-.*_i?eeg\.){RECORDING_FILES}"
_EVENTS = r"(sub-.*)_events\.tsv"
_LONGEST_OVERLAP = 300.0
_SIDECARS_FOR_MAINS = 20


def detects(path: Path) -> bool:
    """With a user's own seizures.csv the folder is a lab's, unless `inspect` wrote that table."""
    is_bids = any(
        has_file(folder, f"{_RECORDING}|{_EVENTS}", depth=2) for folder in _subject_folders(path)
    )
    return is_bids and all(map(is_corrections, find_tables(path, "seizures.csv", depth=0)))


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    folders = _subject_folders(path)
    paths = [
        file for folder in folders for file in find_recordings(folder, findings, "sub-.*_i?eeg", 2)
    ]
    sidecars = Sidecars(path)
    inherited = {file: sidecars.of(file, "events.tsv") for file in paths}
    beside = [file for folder in folders for file in find_files(folder, _EVENTS, depth=2)]
    events = _read_all_events([*beside, *filter(None, inherited.values())], findings)
    scans: dict[str, datetime | None] = {}
    listings = [file for f in folders for file in find_files(f, r".*_scans\.tsv", depth=1)]
    listings += [file for own in paths for file in sidecars.every(own, "scans.tsv")]
    # The more specific list has the last word.
    for listing in sorted(dict.fromkeys(listings), key=lambda file: len(entities(file))):
        try:
            scans |= {
                _stem(Path(name)): start
                for name, start in read_scans(listing).items()
                if re.search(r"_i?eeg\b", name)
            }
        except InputError as error:
            findings.skip_for(listing, error)
    tables = [table for table in events.values() if isinstance(table, Events)]
    every_file_has_table = any(table.is_szcore for table in tables)
    # Sidecars that never speak of a seizure say nothing against the files' own marks.
    sidecars_rule = every_file_has_table or any(table.name_a_seizure for table in tables)

    def entry_of(name: str, stem: str, file: EegFile | None, table: Events | None) -> Entry:
        marks = findings.marks_in(file, "its events.tsv" if table and sidecars_rule else "")
        start = scans.get(stem) or (table.start if table else None)
        entry = Entry(name, file, start)
        own = table.marks(entry.placed(), marks, findings) if table else []
        return dataclasses.replace(entry, marks=[*marks, *own])

    entries: dict[str, dict[str, list[Entry]]] = collections.defaultdict(dict)
    for file_path in paths:
        stem, name = _stem(file_path), findings.name(file_path)
        table, file = events.get(inherited[file_path]), None
        if isinstance(table, InputError):
            findings.skip_for(file_path, table)
            table = None
        elif table is None and every_file_has_table:
            findings.skip(name, "it has no events.tsv, so its seizures are unknown")
        else:
            file = findings.open(file_path)
        subject, session = _owner(file_path.name)
        entries[subject].setdefault(session, []).append(entry_of(name, stem, file, table))
    applying = {table for file in paths for table in sidecars.every(file, "events.tsv")}
    heirs = collections.Counter(inherited.values())
    for table in tables:
        if heirs[table.path] > 1 and table.name_a_seizure:
            text = "several recordings inherit it, so each of them gets its seizures"
            findings.notice(text, findings.name(table.path))
        if table.path not in applying:
            stem = _stem(table.path)
            entry = entry_of(stem, stem, None, table)
            subject, session = _owner(table.path.name)
            if subject in entries:
                entries[subject].setdefault(session, []).append(entry)
            if table.name_a_seizure:
                findings.notice(
                    "has seizures in its events.tsv, but its recording is not here", stem
                )

    sessions = collections.defaultdict(list)
    for subject, by_session in entries.items():
        person = SAME_PERSON.get(subject, subject)
        in_scans = all(
            scans.get(_stem(e.file.path)) for own in by_session.values() for e in own if e.file
        )
        timed = {session: _with_starts(own, findings) for session, own in by_session.items()}
        if len(_are_zoned(by_session)) > len(_are_zoned(timed)):
            findings.notice(
                "some of its starts state UTC and some state no zone. All are taken for the "
                "recorder's own time, as in the headers. If that is wrong, give each its offset",
                f"sub-{subject}",
            )
        for session, own in _stays(subject, timed, in_scans, findings):
            name = session or "1" if person == subject else f"{subject} {session}".strip()
            if (laid := lay_out(name, own, findings)).recordings:
                sessions[person].append(laid)
    subjects = [Subject(person, tuple(own)) for person, own in sessions.items()]
    cohort = findings.cohort(
        "bids",
        subjects,
        _credit(path),
        shared_channels=not any("_ieeg." in file.name.lower() for file in paths),
        without_seizures="" if every_file_has_table else "no events.tsv names a seizure",
    )
    return with_channel_tables(dataclasses.replace(cohort, mains=_mains(path, sidecars, paths)))


def _are_zoned(sessions: Mapping[str, list[Entry]]) -> set[bool]:
    return {bool(e.start.tzinfo) for own in sessions.values() for e in own if e.start}


def _has_false_zone(entry: Entry) -> bool:
    """Converters copy a header's wall time, and call it UTC."""
    start, own = entry.start, entry.file and entry.file.start
    if not (start and own) or own.tzinfo or start.utcoffset() != timedelta():
        return False
    return abs((start.replace(tzinfo=None) - own).total_seconds()) <= ROUNDING


def _with_starts(entries: Sequence[Entry], findings: Findings) -> list[Entry]:
    """Takes starts from the headers where the sidecars give none, or ones that cannot be true."""
    if all(_has_false_zone(e) for e in entries if e.file and e.start):
        entries = [
            dataclasses.replace(e, start=e.start and e.start.replace(tzinfo=None)) for e in entries
        ]
    by_header = [dataclasses.replace(e, start=e.file.start if e.file else None) for e in entries]
    pairs = list(zip(entries, by_header, strict=True))
    # Either may be shifted to hide the date, so the two are never mixed as they stand.
    shifts = [clocks.between(own.start, e.start) for e, own in pairs if e.start and own.start]
    if not any(entry.start for entry in entries):
        return by_header
    are_dated = all(own.start and not is_no_date(own.start) for own in by_header if own.file)
    if are_dated and _overlap(entries) and not _overlap(by_header):
        findings.notice(
            "by its sidecars the files of this session would overlap, and by their headers "
            "they do not, so the headers' starts are used",
            entries[0].name,
        )
        return by_header
    if shifts and max(shifts) - min(shifts) > ROUNDING:
        return list(entries)
    return [
        e
        if e.start or not own.start
        else dataclasses.replace(e, start=clocks.later(own.start, shifts[0] if shifts else 0.0))
        for e, own in pairs
    ]


def _overlap(entries: Sequence[Entry]) -> bool:
    spans = sorted((_seconds(e.start), e.seconds) for e in entries if e.file and e.start)
    return any(
        later - start < seconds - ROUNDING
        for (start, seconds), (later, _) in itertools.pairwise(spans)
    )


def _seconds(start: datetime) -> float:
    return clocks.between(clocks.EPOCH, start)


def _stays(
    subject: str, sessions: Mapping[str, list[Entry]], in_scans: bool, findings: Findings
) -> list[tuple[str, list[Entry]]]:
    """Puts sessions that follow each other within a day on one clock.

    A seizure early in one session then has its preictal span, and its margin, in the one before.
    Unless scans.tsv gives the dates, they are believed only if the names agree with their order.
    """
    extents = {name: _extent(own) for name, own in sessions.items()}
    names = list(sessions)
    if in_scans and all(extents.values()):
        names.sort(key=lambda name: extents[name] or ())
    stays: list[list[str]] = []
    for name in names:
        before, own = extents[stays[-1][-1]] if stays else None, extents[name]
        if before and own:
            pause = own[0] - before[0] - before[1]
            if -min(_LONGEST_OVERLAP, before[1] / 2) <= pause <= DAY:
                stays[-1].append(name)
                continue
        if stays and not (before and own and pause > DAY):
            findings.notice(
                "the starts of its sessions are hidden, out of order or overlapping, so each has "
                "its own clock, and a seizure in one keeps no EEG of another from being interictal",
                f"sub-{subject}",
            )
        stays.append([name])
    return [
        (" to ".join(dict.fromkeys((stay[0], stay[-1]))), [e for n in stay for e in sessions[n]])
        for stay in stays
    ]


def _extent(entries: Sequence[Entry]) -> tuple[float, float] | None:
    """Returns a session's start and length, if its files have dates."""
    starts = [
        (_seconds(e.start), e.seconds) for e in entries if e.start and not is_no_date(e.start)
    ]
    if not starts or any(e.file and (not e.start or is_no_date(e.start)) for e in entries):
        return None
    first = min(starts)[0]
    length = max(start - first + seconds for start, seconds in starts)
    return first, max(length, sum(seconds for _, seconds in starts) * _overlap(entries))


def _subject_folders(path: Path) -> list[Path]:
    if path.resolve().name.lower().startswith(("sub-", "ses-")):
        return [path]
    return [folder for folder in subfolders(path) if folder.name.lower().startswith("sub-")]


def _read_all_events(
    paths: Sequence[Path], findings: Findings
) -> dict[Path | None, Events | InputError]:
    events: dict[Path | None, Events | InputError] = {}
    for path in dict.fromkeys(paths):
        try:
            events[path] = table = read_events(path)
            findings.columns(path, table.columns)
        except InputError as error:
            events[path] = error
    return events


def _stem(path: Path) -> str:
    """Returns what a recording's name shares with its sidecars'."""
    return re.sub(r"_split-\d+", "", path.name.lower()).rpartition("_")[0]


def _owner(name: str) -> tuple[str, str]:
    """Returns the subject's label, and the session's if there is one."""
    labels = {key.lower(): label for key, label in re.findall(r"([A-Za-z]+)-([^_]+)", name)}
    return labels.get("sub", ""), labels.get("ses", "")


def _mains(root: Path, sidecars: Sidecars, recordings: Sequence[Path]) -> float | None:
    """Returns the commonest frequency of some recordings. Each key of a sidecar is inherited."""
    stated = []
    for file in recordings[:: len(recordings) // _SIDECARS_FOR_MAINS + 1]:
        # One for another task still tells where the dataset was recorded.
        for sidecar in (*sidecars.every(file, "i?eeg.json"), *sorted(root.glob("*eeg.json"))):
            with contextlib.suppress(
                ValueError, TypeError, KeyError, OverflowError, RecursionError
            ):
                stated.append(float(json.loads(read_text(sidecar))["PowerLineFrequency"]))
                break
    known = [hz for hz in stated if hz in (50, 60)]
    return max(known, key=known.count, default=None)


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
