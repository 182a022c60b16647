"""A lab's own recordings, with their seizures in a table or in their annotations."""

import collections
import dataclasses
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from espjax.core.cohort import SIMULATED_MARKER, Cohort, Credit, Seizure, Subject
from espjax.eeg.read import RECORDING_FILES
from espjax.errors import InputError, some_of
from espjax.files.text import read_text
from espjax.sources.common.clock import Entry, lay_out
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import EDF_FILES, Source, has_file, natural_order
from espjax.sources.common.recordings import find_recordings
from espjax.sources.features import feature_files
from espjax.sources.lab.companions import exported_rows, marks_beside, without_signal
from espjax.sources.lab.subjects import files_of_rows, subjects_of_files
from espjax.sources.tables.frames import Frame
from espjax.sources.tables.matching import folded
from espjax.sources.tables.placing import Target, place
from espjax.sources.tables.reading import read_rows, table_in, tables_below
from espjax.sources.tables.rows import Row


def detects(path: Path) -> bool:
    """Only EDF outranks features, as folders that hold both have always been read."""
    return has_file(path, EDF_FILES if feature_files(path) else RECORDING_FILES)


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    tables = tables_below(path, findings)
    if not tables and _is_listed_above(path):
        return _only_folder(read(path.resolve().parent), f"{path.resolve().name}/")

    paths = find_recordings(path, findings)
    if not paths:
        raise InputError(f"{path}: no recording is in a format that espjax reads.")
    only_marks = without_signal(paths)
    paths = [file_path for file_path in paths if file_path not in only_marks] or paths
    rows = [row for table in tables.values() for row in _rows(table, findings)]
    named = files_of_rows(rows, paths)
    owners = subjects_of_files(paths, rows, named, findings)
    covering = _covering(owners, tables, findings)
    owners = {file: subject for file, subject in owners.items() if file in covering or not tables}
    files = {file_path: findings.open(file_path) for file_path in owners}

    marks = marks_beside(only_marks, files, owners, covering, findings)
    entries = collections.defaultdict(list)
    for file_path, file in files.items():
        own = [*marks[file_path], *findings.marks_in(file, covering.get(file_path, ""))]
        entry = Entry(findings.name(file_path), file, file.start if file else None, marks=own)
        entries[owners[file_path]].append(entry)
    sessions = {
        subject: lay_out("1", entries[subject], findings)
        for subject in sorted(entries, key=natural_order)
    }
    frames = {
        subject: Frame.of(subject, session, lacks_files=not all(e.file for e in entries[subject]))
        for subject, session in sessions.items()
    }
    listed = place(
        list(_targets(rows, named, owners, frames, findings)), findings, is_everything=True
    )
    for file_path, exported in exported_rows(list(files), findings).items():
        targets = list(_targets(exported, [file_path] * len(exported), owners, frames, findings))
        for key, found in place(targets, findings, is_everything=False).items():
            ruler = covering.get(file_path, "")
            listed[key] += [dataclasses.replace(mark, overruled_by=ruler) for mark in found]
    subjects = [
        Subject(name, (dataclasses.replace(own, marks=(*own.marks, *listed[name, own.id])),))
        for name, own in sessions.items()
    ]
    cohort = findings.cohort(
        "lab",
        subjects,
        Credit(f"EEG from {path.resolve().name}."),
        without_seizures=""
        if tables
        else "no seizures.csv, and no EDF+ annotation names a seizure",
    )
    return _as_simulated(cohort) if (path / SIMULATED_MARKER).is_file() else cohort


def _rows(table: Path, findings: Findings) -> list[Row]:
    rows = read_rows(table, findings)
    if not any(row.onset for row in rows):
        findings.notice(
            "lists no seizure, so all the EEG that it covers is interictal", findings.name(table)
        )
    return rows


def _is_listed_above(folder: Path) -> bool:
    """Tells whether this is one subject's folder, with the table beside it."""
    table = table_in(folder.resolve().parent)
    name = folded(folder.resolve().name)
    return table is not None and any(
        name == folded(row.subject) or folded(row.file).startswith((f"{name}/", f"{name}\\"))
        for row in read_rows(table, Findings(folder))
    )


def _only_folder(cohort: Cohort, folder: str) -> Cohort:
    ids = {subject.id for subject, _, item in cohort.recordings() if item.name.startswith(folder)}
    if not ids:
        raise InputError(f"{cohort.root / folder}: no recording can be read. Inspect its parent.")
    subjects = tuple(subject for subject in cohort.subjects if subject.id in ids)
    skipped = tuple(item for item in cohort.skipped if item.path.startswith(folder))
    strays = tuple(m for m in cohort.stray_marks if (m.file or m.origin).startswith(folder))
    return dataclasses.replace(cohort, subjects=subjects, skipped=skipped, stray_marks=strays)


def _covering(
    paths: Iterable[Path], tables: Mapping[Path, Path], findings: Findings
) -> dict[Path, str]:
    """Returns the name of each file's table. Where there are tables, a file must have one."""
    covering = {}
    for path in paths if tables else ():
        if table := next((tables[folder] for folder in path.parents if folder in tables), None):
            covering[path] = table.name
        else:
            findings.skip(
                findings.name(path), "no seizures.csv covers it, so its seizures are unknown"
            )
    return covering


def _targets(
    rows: Sequence[Row],
    named: Sequence[Path | None],
    owners: Mapping[Path, str],
    frames: Mapping[str, Frame],
    findings: Findings,
) -> Iterator[Target]:
    """Yields each row with its session. One whose recording is not there becomes a stray mark."""
    placed = {file.name: file for frame in frames.values() for file in frame.files}
    below: dict[Path, dict[str, str]] = collections.defaultdict(dict)
    for path, subject in owners.items():
        for folder in path.parents:
            below[folder][subject] = folded(subject)
    by_name: dict[tuple[Path, str], list[str]] = collections.defaultdict(list)
    for folder in {row.table.path.parent for row in rows}:
        for subject, key in below[folder].items():
            by_name[folder, key].append(subject)
            by_name[folder, ""].append(subject)
    for row, file in zip(rows, named, strict=True):
        folder = row.table.path.parent
        if not row.onset:
            continue
        name = findings.name(file) if file else ""
        matching = (
            [owners[file]] if file and file in owners else by_name[folder, folded(row.subject)]
        )
        if name and name not in placed and not (row.is_dated and file in owners):
            times = Seizure(0, 0) if row.is_clock or not row.is_seizure else row.counted()
            row.mark(times, findings, name)
        elif len(matching) == 1 and len(frames[matching[0]].recorded):
            yield Target(row, frames[matching[0]], placed.get(name))
        elif len(matching) == 1:
            row.mark(Seizure(0, 0), findings)
        elif row.is_seizure:
            cause = f"no file belongs to {row.subject!r}"
            raise row.table.error(
                row.index,
                f"{cause if row.subject else 'it names no subject or file'}. "
                f"The subjects are: {some_of(sorted(below[folder]), 30)}.",
            )
        else:
            row.mark(Seizure(0, 0), findings)


def _as_simulated(cohort: Cohort) -> Cohort:
    path = cohort.root / SIMULATED_MARKER
    text = read_text(path)
    try:
        stated = json.loads(text)
        timing = {str(key): str(value) for key, value in stated.get("timing", {}).items()}
        credit = Credit(str(stated.get("description", "Simulated EEG.")))
    except (ValueError, AttributeError) as error:
        raise InputError(f"{path}: damaged ({error}). Remove the folder and run again.") from error
    return dataclasses.replace(
        cohort, format="simulated", simulated=True, timing=timing, credit=credit
    )


SOURCE = Source("lab", detects, read)
