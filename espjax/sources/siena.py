"""The Siena Scalp EEG Database, as PhysioNet ships it."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

from espjax.core.cohort import Cohort, Credit, Seizure, Subject
from espjax.eeg.read import EegFile
from espjax.errors import InputError
from espjax.files.text import read_text
from espjax.sources.common.clock import Entry, lay_out
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files
from espjax.sources.common.moments import DAY, parse_clock, time_of_day

_FIELD = re.compile(
    r"(file name|(?:registration |seizure )?(?:start|end))(?: time)? ?[:=] ?(.*)", re.IGNORECASE
)
_FIRST_CLOCK = re.compile(r"\d ?\d? ?[.:] ?\d ?\d ?[.:] ?\d ?\d(?!\d)")

CREDIT = Credit(
    description="Siena Scalp EEG Database: scalp EEG of 14 adults with epilepsy.",
    citation="Detti 2020, Siena Scalp EEG Database, PhysioNet, doi:10.13026/5d4a-j060",
    licence="CC BY 4.0",
    homepage="https://doi.org/10.13026/5d4a-j060",
)

_LIST = r"seizures-list-(.+)\.txt"
_HOUR = 3600.0
_CLOCKS_AGREE = 2.0
# The headers' dates say nothing, so all files get this one.
_MIDNIGHT = datetime(2016, 1, 1)


@dataclasses.dataclass
class ListedRecord:
    """One EDF file of a list. All times are seconds after midnight."""

    name: str
    line: int
    start: float | None = None
    end: float | None = None
    onsets: list[float] = dataclasses.field(default_factory=list)
    ends: list[float] = dataclasses.field(default_factory=list)


def record_key(name: str) -> str:
    """Returns one spelling for a file's name: `PNO6-1`, `PN01` and `PN11-` are typing errors."""
    key = re.sub(r"^pno", "pn0", "".join(name.lower().split()).removesuffix(".edf")).rstrip("-")
    return key if "-" in key else f"{key}-1"


def read_list(path: Path) -> list[ListedRecord]:
    records: dict[str, ListedRecord] = {}
    record, headings = None, 0
    for number, line in enumerate(read_text(path).split("\n"), 1):
        tidied = " ".join(line.split()).strip('",;')
        headings += bool(re.match(r"(?i)seizure n\W{0,2}\d", tidied))
        if not (field := _FIELD.fullmatch(tidied)):
            continue
        name = field[1].lower()
        if name == "file name":
            record = records.setdefault(record_key(field[2]), ListedRecord(field[2], number))
            continue
        # Where a line gives a clinical and an electrical onset, the first is taken.
        clock = _FIRST_CLOCK.search(field[2][:200])
        seconds = parse_clock(clock[0].replace(" ", "")) if clock else None
        if seconds is None or record is None:
            cause = "gives no time like 19.58.36" if record else "precedes any 'File name:' line"
            raise InputError(f"{path}, line {number}: {tidied[:60]!r} {cause}. Correct the line.")
        if name.startswith("registration"):
            setattr(record, name.removeprefix("registration "), seconds)
        else:
            (record.onsets if name.endswith("start") else record.ends).append(seconds)
    for record in records.values():
        if not len(record.onsets) == len(record.ends) > 0:
            raise InputError(
                f"{path}, line {record.line}: {record.name} has {len(record.onsets)} seizure "
                f"starts and {len(record.ends)} ends. Correct the list, or download it again."
            )
    if (found := sum(len(record.onsets) for record in records.values())) < max(headings, 1):
        raise InputError(
            f"{path}: times were found for {found} seizures, under {headings} headings. "
            "Correct the list, or download it again."
        )
    return list(records.values())


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    lists = {re.sub(_LIST, r"\1", p.name.lower()).upper(): p for p in find_files(path, _LIST)}
    files = collections.defaultdict(list)
    for file in find_files(path, r".*\.edf"):
        subject = record_key(file.name).partition("-")[0].upper()
        if subject in lists:
            files[subject].append(file)
        else:
            reason = f"without Seizures-list-{subject}.txt its seizures are unknown"
            findings.skip(findings.name(file), reason)
    subjects = []
    for subject, list_path in lists.items():
        try:
            entries = list(_entries(list_path, files[subject], findings))
        except InputError as error:
            findings.skip_for(list_path, error)
            continue
        if files[subject]:
            subjects.append(Subject(subject, (lay_out("1", entries, findings, dates_hidden=True),)))
        else:
            findings.skip(findings.name(list_path), "none of its EDF files is here")
    return findings.cohort("siena", subjects, CREDIT)


def _entries(list_path: Path, paths: Iterable[Path], findings: Findings) -> Iterator[Entry]:
    records = {record_key(record.name): record for record in read_list(list_path)}
    found: dict[str, Path] = {}
    for path in paths:
        if record_key(path.name) not in records:
            reason = f"{list_path.name} does not list it, so its seizures are unknown"
            findings.skip(findings.name(path), reason)
        elif (first := found.setdefault(record_key(path.name), path)) != path:
            findings.skip(findings.name(path), f"a second copy of {findings.name(first)}")
    for key, record in records.items():
        name = findings.name(found.get(key, list_path.parent / f"{key.upper()}.edf"))
        file = findings.open(found[key]) if key in found else None
        if key not in found and found:
            findings.notice("in the list of seizures, but not here", name)
        start = _start(record, file, name, findings)
        if start is None:
            findings.skip(name, "neither its header nor the list says when it starts")
            yield Entry(name, None, None, [Seizure(0, 0)] * len(record.onsets))
            continue
        listed = 0.0 if record.end is None else (record.end - start) % DAY
        seizures = _seizures(record, start, max(listed, file.span if file else 0), name, findings)
        marks = findings.marks_in(file, list_path.name)
        yield Entry(name, file, _MIDNIGHT + timedelta(seconds=start), seizures, listed, marks)


def _start(
    record: ListedRecord, file: EegFile | None, name: str, findings: Findings
) -> float | None:
    """Returns the list's start, unless the list's own end shows that the header's is right."""
    if not (file and file.start):
        return record.start
    header = time_of_day(file.start)
    if record.start is None:
        return header
    if _agree(header, record.start):
        return record.start
    header_fits = record.end is not None and _agree(header + file.span, record.end)
    used = "header's" if header_fits else "list's"
    findings.notice(f"its header and the list give different starts; the {used} is used", name)
    return header if header_fits else record.start


def _seizures(
    record: ListedRecord, start: float, length: float, name: str, findings: Findings
) -> list[Seizure]:
    seizures = []
    for onset_clock, end_clock in zip(record.onsets, record.ends, strict=True):
        onset = (onset_clock - start) % DAY
        end = onset + (end_clock - onset_clock) % DAY
        if onset <= end - _HOUR <= length < end:
            findings.notice(
                "a seizure's end is listed an hour late, past the file's end, and is corrected",
                name,
            )
            end -= _HOUR
        seizures.append(Seizure(onset, end))
    return seizures


def _agree(first: float, second: float) -> bool:
    return abs((first - second + DAY / 2) % DAY - DAY / 2) <= _CLOCKS_AGREE


_URL = "https://physionet.org/files/siena-scalp-eeg/1.0.0/"
SOURCE = Source("siena", _LIST, read, CREDIT, "Siena", "bipolar18", mains=50.0, url=_URL)
