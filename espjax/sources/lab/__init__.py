"""A lab's own EDF files, with their seizures in a table or in EDF+ annotations."""

import collections
import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from espjax.core.cohort import SIMULATED_MARKER, Cohort, Credit, Seizure, Subject
from espjax.eeg.read import RECORDING_FILES, EegFile
from espjax.errors import InputError
from espjax.files.text import read_text
from espjax.sources.common.clock import Entry, lay_out
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, natural_order
from espjax.sources.common.recordings import find_recordings
from espjax.sources.common.seizure_marks import find_seizures, mentions_seizure, names_seizure
from espjax.sources.lab.dates import with_subject_rows
from espjax.sources.lab.subjects import files_of_rows, folded, subjects_of_files
from espjax.sources.lab.table import Row, read_rows

_TABLE = r"seizures\.(?:csv|tsv|txt|xlsx?)"


def read(path: Path, rate: float | None = None) -> Cohort:
    tables = _tables(path)
    if not tables and _is_listed_above(path):
        return _only_folder(read(path.resolve().parent), f"{path.resolve().name}/")

    findings = Findings(path)
    paths = find_recordings(path, findings)
    rows = [row for table in tables for row in read_rows(table)]
    named = files_of_rows(rows, paths)
    owners = subjects_of_files(paths, rows, named, findings)
    if tables:
        owners = _under_a_table(owners, tables, findings)
    files = {file_path: findings.open(file_path) for file_path in owners}
    seizures = _listed(rows, named, files, findings) if tables else _annotated(files, findings)

    entries = collections.defaultdict(list)
    for file_path, file in files.items():
        start = file.start if file else None
        entry = Entry(findings.name(file_path), file, start, seizures[file_path])
        entries[owners[file_path]].append(entry)
    sessions = {
        subject: lay_out("1", entries[subject], findings)
        for subject in sorted(entries, key=natural_order)
    }
    on_subject = [
        (row, _subject_of_row(row, file_path, owners))
        for row, file_path in zip(rows, named, strict=True)
        if row.is_seizure and (row.is_dated or not file_path)
    ]
    sessions = with_subject_rows(sessions, entries, on_subject, findings)
    subjects = [Subject(subject, (session,)) for subject, session in sessions.items()]
    cohort = findings.cohort("lab", subjects, Credit(f"EEG from {path.resolve().name}."))
    if not tables and not any(seizures.values()):
        raise InputError(
            f"{path}: no seizures.csv, and no EDF+ annotation names a seizure. Add a seizures.csv "
            "with the header subject,file,onset_seconds,end_seconds, or, for a public dataset, "
            "the annotation files that it ships with."
        )
    return _as_simulated(cohort) if (path / SIMULATED_MARKER).is_file() else cohort


def _tables(root: Path) -> list[Path]:
    """Returns one table a folder; a workbook only if it is alone, to be refused by name."""
    found = sorted(find_files(root, _TABLE), key=lambda path: path.suffix.lower(), reverse=True)
    return sorted({path.parent: path for path in found}.values())


def _is_listed_above(folder: Path) -> bool:
    """Tells whether this is one subject's folder, with the table beside it."""
    table = folder.resolve().parent / "seizures.csv"
    name = folded(folder.resolve().name)
    return table.is_file() and any(
        name == folded(row.subject) or folded(row.file).startswith((f"{name}/", f"{name}\\"))
        for row in read_rows(table)
    )


def _only_folder(cohort: Cohort, folder: str) -> Cohort:
    ids = {subject.id for subject, _, item in cohort.recordings() if item.name.startswith(folder)}
    if not ids:
        raise InputError(f"{cohort.root / folder}: no recording can be read. Inspect its parent.")
    subjects = tuple(subject for subject in cohort.subjects if subject.id in ids)
    skipped = tuple(item for item in cohort.skipped if item.path.startswith(folder))
    return dataclasses.replace(cohort, subjects=subjects, skipped=skipped)


def _under_a_table(
    owners: Mapping[Path, str], tables: Sequence[Path], findings: Findings
) -> dict[Path, str]:
    kept = {}
    for path, subject in owners.items():
        if any(path.is_relative_to(table.parent) for table in tables):
            kept[path] = subject
        else:
            findings.skip(
                findings.name(path), "no seizures.csv covers it, so its seizures are unknown"
            )
    return kept


def _subject_of_row(row: Row, file: Path | None, owners: Mapping[Path, str]) -> str:
    if file:
        return owners[file]
    below = {name for path, name in owners.items() if path.is_relative_to(row.table.path.parent)}
    matching = [name for name in below if not row.subject or folded(name) == folded(row.subject)]
    if len(matching) != 1:
        cause = (
            f"no file belongs to {row.subject!r}" if row.subject else "it names no subject or file"
        )
        raise row.table.error(row.index, f"{cause}. The subjects are: {', '.join(sorted(below))}.")
    return matching[0]


def _listed(
    rows: Sequence[Row],
    named: Sequence[Path | None],
    files: Mapping[Path, EegFile | None],
    findings: Findings,
) -> dict[Path, list[Seizure]]:
    seizures = collections.defaultdict(list)
    for row, path in zip(rows, named, strict=True):
        place = f"{findings.name(row.table.path)}, line {row.table.lines[row.index]}"
        if row.onset and not row.is_seizure:
            findings.skip(place, f"{row.label!r} is not a seizure")
        if row.is_seizure and not (row.end or row.duration):
            findings.notice("no end or duration, so margins count from the onset", place)
        if path and row.is_seizure and not row.is_dated:
            seizures[path].append(row.timed_seizure(files[path]))
    return seizures


def _annotated(
    files: Mapping[Path, EegFile | None], findings: Findings
) -> dict[Path, list[Seizure]]:
    seizures: dict[Path, list[Seizure]] = collections.defaultdict(list)
    for path, file in files.items():
        annotations = file.annotations() if file else []
        seizures[path] = find_seizures(annotations)
        for text in (item.text for item in annotations if mentions_seizure(item.text)):
            verdict = "taken" if names_seizure(text) else "not taken"
            findings.notice(f"annotations that are {verdict} to mark a seizure", repr(text))
    return seizures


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


SOURCE = Source("lab", RECORDING_FILES, read)
