"""The TUH EEG Seizure Corpus, versions 1 and 2, with its own split by patient."""

import collections
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from tqdm.auto import tqdm

from espjax.core.cohort import (
    SIMULATED_MARKER,
    Cohort,
    Credit,
    Seizure,
    Session,
    Subject,
)
from espjax.eeg.file import Annotation
from espjax.errors import InputError
from espjax.files.tables import read_table
from espjax.files.text import parse_number, read_text
from espjax.sources.common.clock import Entry, joined, lay_out
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, has_file, natural_order

SUFFIXES = (".csv_bi", ".tse_bi")

_DURATION = re.compile(r"duration *= *([0-9]{1,9}(?:[.,][0-9]{1,9})?)", re.IGNORECASE)
_LONGEST_SECONDS = 1e7

FORMAT = "tusz"
CREDIT = Credit(
    description="The TUH EEG Seizure Corpus (TUSZ): clinical scalp EEG with annotated seizures.",
    citation="Shah V et al. (2018). The Temple University Hospital Seizure Detection Corpus. "
    "Frontiers in Neuroinformatics 12:83. doi:10.3389/fninf.2018.00083",
    licence="Temple University's data use agreement.",
    homepage="https://isip.piconepress.com/projects/tuh_eeg/",
)

_RECORD = r"([a-z0-9]+)_(s[0-9]+)_t[0-9]+"
_MONTAGE = re.compile(r"0[0-9]_tcp_[a-z_]+")
_SPLITS = {"train": "train", "dev": "validation", "dev_test": "validation", "eval": "test"}
_HELD_OUT_FIRST = ("test", "validation", "train", None)
_DEPTH = 8  # Version 1 has five folders below edf/, and downloads add some above it.

# A record's files by suffix.
_Files = Mapping[str, Path]


@dataclasses.dataclass(frozen=True)
class Labels:
    """A record's seizures, and its length according to the annotations."""

    seizures: tuple[Seizure, ...]
    seconds: float
    background: tuple[Annotation, ...] = dataclasses.field(default=(), compare=False)


@dataclasses.dataclass(frozen=True)
class _Event:
    line: int
    start: float
    stop: float
    label: str


def read_labels(path: Path) -> Labels:
    """Refuses whatever it does not understand, since that might be a seizure."""
    events, seconds = _csv(path) if path.suffix.lower() == ".csv_bi" else (_tse(path), 0.0)
    if not events:
        raise InputError(f"{path}: lists no event, not even background. Copy it again.")
    for event in events:
        if event.label not in ("seiz", "bckg"):
            raise InputError(
                f"{path}, line {event.line}: the label {event.label[:40]!r} is neither seiz "
                "nor bckg. Correct it."
            )
        if not 0 <= event.start <= event.stop < _LONGEST_SECONDS:
            raise InputError(
                f"{path}, line {event.line}: {event.start:g} to {event.stop:g} s is no span "
                "within a record. Correct it."
            )
    seizures = sorted(Seizure(e.start, e.stop) for e in events if e.label == "seiz")
    interictal = [
        Annotation(e.start, e.stop - e.start, e.label) for e in events if e.label == "bckg"
    ]
    return Labels(
        tuple(seizures), seconds or max(event.stop for event in events), tuple(interictal)
    )


def _csv(path: Path) -> tuple[list[_Event], float]:
    table = read_table(path, required=("start_time", "stop_time", "label"))
    starts, stops = (table.numbers(column).tolist() for column in ("start_time", "stop_time"))
    labels = [label.lower() for label in table.texts("label")]
    duration = _DURATION.search(table.preamble)
    events = list(map(_Event, table.lines, starts, stops, labels))
    return events, float(duration[1].replace(",", ".")) if duration else 0.0


def _tse(path: Path) -> list[_Event]:
    events = []
    for number, line in enumerate(read_text(path).lower().split("\n"), 1):
        cells = line.split()
        if not cells or cells[0].startswith(("#", "version")):
            continue
        try:
            start, stop = (parse_number(cell, ".,") for cell in cells[:2])
            events.append(_Event(number, start, stop, cells[2]))
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not a start, a stop and a label "
                "with spaces between them. Correct it."
            ) from error
    return events


@dataclasses.dataclass(frozen=True)
class _Place:
    """What a record's path says of its session."""

    patient: str
    session: str
    montage: str
    split: str | None


def detects(path: Path) -> bool:
    """A tree without its labels is still TUSZ, so that it is refused for the right reason."""
    if has_file(path, rf"{_RECORD}\.(?:csv|tse)_bi", _DEPTH):
        return True
    return any(_place(file).montage for file in find_files(path, rf"{_RECORD}\.edf", _DEPTH))


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    patients = _find_records(path)
    subjects = [
        _subject(patient, sessions, findings)
        for patient, sessions in tqdm(
            sorted(patients.items()), "Reading headers", leave=False, disable=None, delay=1
        )
    ]
    if any(len(session.recordings) > 1 for s in subjects for session in s.sessions):
        findings.notice("TUSZ hides the gaps between a session's files: they are joined end to end")
    cohort = findings.cohort(FORMAT, subjects, CREDIT)
    # The marker lies at the top of the tree, and --data may be a patient's folder.
    if any((f / SIMULATED_MARKER).is_file() for f in (path, *path.resolve().parents[:3])):
        credit = Credit("Simulated EEG in the shape of TUSZ. No real person was recorded.")
        timing = {"horizon": "1min", "preictal": "2min"}
        return dataclasses.replace(cohort, simulated=True, credit=credit, timing=timing)
    return cohort


def _find_records(root: Path) -> dict[str, dict[_Place, list[_Files]]]:
    """Returns each patient's sessions, and their records in order."""
    records: dict[Path, dict[str, Path]] = collections.defaultdict(dict)
    for file in find_files(root, rf"{_RECORD}\.(?:edf|csv_bi|tse_bi)", _DEPTH):
        records[file.with_suffix("")][file.suffix.lower()] = file
    patients: dict[str, dict[_Place, list[_Files]]] = collections.defaultdict(dict)
    for stem in sorted(records, key=lambda stem: natural_order(stem.name)):
        place = _place(stem)
        patients[place.patient].setdefault(place, []).append(records[stem])
    return patients


def _place(file: Path) -> _Place:
    """Version 2 has split/patient/session/montage/, version 1 split/montage/…/session/."""
    patient, session, _ = file.stem.lower().split("_")
    folders = [folder.name.lower() for folder in file.parent.resolve().joinpath("_").parents[:5]]
    at = next((at for at, name in enumerate(folders) if _MONTAGE.fullmatch(name)), None)
    if at is None:
        return _Place(patient, session, "", None)
    above = folders[at + 3 if at == 0 else at + 1 :]
    return _Place(patient, session, folders[at], _SPLITS.get(above[0]) if above else None)


def _subject(patient: str, found: Mapping[_Place, list[_Files]], findings: Findings) -> Subject:
    split = min((place.split for place in found), key=_HELD_OUT_FIRST.index)
    sessions: list[Session] = []
    seen: set[str] = set()
    for place in sorted(found, key=lambda place: (natural_order(place.session), place.montage)):
        names = [next(iter(files.values())).stem.lower() for files in found[place]]
        if place.split != split:
            reason = f"its patient is in the {split} split too, and may be in only one"
        elif seen & set(names) or len(set(names)) < len(names):
            reason = "its session's files lie in another folder too, under the same names"
        else:
            is_shared = sum(other.session == place.session for other in found) > 1
            name = f"{place.session}_{place.montage}" if is_shared else place.session
            sessions.append(_session(name, found[place], findings))
            seen.update(names)
            continue
        _skip_all(found[place], reason, findings)
    return Subject(patient, tuple(session for session in sessions if session.recordings), split)


def _session(name: str, records: Sequence[_Files], findings: Findings) -> Session:
    """Joins the records end to end. An unreadable one leaves a gap, and its seizures count."""
    labels = [_labels(files, findings) for files in records]
    known = [(files, found) for files, found in zip(records, labels, strict=True) if found]
    if len(known) < len(records):
        reason = "another file of its session has no usable labels, and may hold a seizure"
        _skip_all([files for files, _ in known], reason, findings)
        return Session(name, ())
    pieces, start = [], 0.0
    for files, found in known:
        own, seconds = _record(files, found, findings)
        pieces.append((own, start))
        start += seconds
    return joined(name, pieces)


def _record(files: _Files, labels: Labels, findings: Findings) -> tuple[Session, float]:
    """Returns one record on a clock of its own, and its length."""
    name = findings.name(_edf_path(files))
    if ".edf" not in files:
        findings.skip(name, "its labels are there, but the file is not")
    elif file := findings.open(files[".edf"]):
        marks = findings.marks(labels.background, name, file=name)
        marks += findings.marks_in(file, "its labels")
        own = lay_out(name, [Entry(name, file, None, labels.seizures, marks=marks)], findings)
        return own, file.span + file.lost_seconds
    return Session(name, (), labels.seizures), labels.seconds


def _labels(files: _Files, findings: Findings) -> Labels | None:
    path = next((files[suffix] for suffix in SUFFIXES if suffix in files), None)
    try:
        if path is None:
            raise InputError(
                "no .csv_bi or .tse_bi file lies beside it, so its seizures are unknown. "
                "Copy the corpus with its annotation files."
            )
        return read_labels(path)
    except InputError as error:
        findings.skip_for(_edf_path(files), error)
        return None


def _edf_path(files: _Files) -> Path:
    return files.get(".edf") or next(iter(files.values())).with_suffix(".edf")


def _skip_all(records: Sequence[_Files], reason: str, findings: Findings) -> None:
    for files in records:
        findings.skip(findings.name(_edf_path(files)), reason)


_ACCESS = (
    "Fill in the form at https://isip.piconepress.com/projects/tuh_eeg/ and copy the "
    "seizure corpus as Temple University's answer describes"
)
SOURCE = Source(FORMAT, detects, read, CREDIT, "Tusz", "tcp20", mains=60.0, agreement=_ACCESS)
