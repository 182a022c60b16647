"""The CHB-MIT Scalp EEG Database, as PhysioNet ships it."""

import bisect
import collections
import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from espjax.core.cohort import Cohort, Credit, Seizure, Session, Subject
from espjax.errors import InputError
from espjax.files.text import parse_number, read_text
from espjax.sources.common.clock import Entry, lay_out
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, natural_order
from espjax.sources.common.moments import DAY, parse_clock, time_of_day

_FIELD = re.compile(
    r"(file name|file start|file end|number of seizures|seizure ?\d* ?(?:start|end))"
    r"(?: time| in file)? ?[:=] ?(.*)",
    re.IGNORECASE,
)
_LONGEST_PAUSE = 60.0

CREDIT = Credit(
    description="CHB-MIT Scalp EEG Database: long scalp EEG of people with intractable seizures.",
    citation="Shoeb 2009, CHB-MIT Scalp EEG Database, PhysioNet, doi:10.13026/C2K01R",
    licence="ODC-By 1.0",
    homepage="https://doi.org/10.13026/C2K01R",
)
SAME_PERSON = {"chb21": "chb01"}

_SUMMARY = r"chb\d+-summary\.txt"
_ANY_MIDNIGHT = datetime(2000, 6, 1)


@dataclasses.dataclass
class ListedFile:
    """One block of a summary. `start` and `end` are seconds after midnight."""

    name: str
    line: int
    start: float | None = None
    end: float | None = None
    count: float | None = None
    onsets: list[float] = dataclasses.field(default_factory=list)
    ends: list[float] = dataclasses.field(default_factory=list)

    @property
    def seizures(self) -> list[Seizure]:
        return [Seizure(*times) for times in zip(self.onsets, self.ends, strict=True)]

    @property
    def seconds(self) -> float:
        return 0.0 if self.start is None or self.end is None else (self.end - self.start) % DAY


def read_summary(path: Path) -> list[ListedFile]:
    listed: list[ListedFile] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        tidied = " ".join(line.split()).strip('",;')
        try:
            if field := _FIELD.fullmatch(tidied):
                _add_field(listed, field[1].lower(), field[2].strip(), number)
            elif re.match(r"(?:seizure|file name)\b.*\d", tidied, re.IGNORECASE) and listed:
                raise ValueError("is not like 'Seizure 1 Start Time: 417 seconds'.")
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {tidied[:60]!r} {error}") from error
    if not listed:
        raise InputError(f"{path}: no 'File Name:' line. Download the summary again.")
    names = set()
    for block in listed:
        if fault := "is listed twice" if block.name.lower() in names else _fault(block):
            raise InputError(
                f"{path}, line {block.line}: {block.name} {fault}. "
                "Correct the summary, or download it again."
            )
        names.add(block.name.lower())
    return listed


def listed_starts(listed: Sequence[ListedFile]) -> dict[str, float]:
    """Returns seconds after the first midnight, by name, if no pause lasted a whole day."""
    starts: dict[str, float] = {}
    ends = [-DAY, -DAY]
    latest = 0.0
    for block in listed:
        if block.start is None:
            continue
        start = latest + (block.start - latest) % DAY
        # A file that just fits in ahead of the one before it is listed out of order.
        pause = latest - (start - DAY + block.seconds)
        if starts and 0 <= pause <= _LONGEST_PAUSE and start - DAY >= ends[-2]:
            start -= DAY
        starts[block.name.lower()] = start
        latest, ends = max(latest, start), sorted([*ends, start + block.seconds])[-2:]
    return starts


def _add_field(listed: list[ListedFile], field: str, value: str, line: int) -> None:
    if field == "file name":
        listed.append(ListedFile(value, line))
        return
    if not listed:
        raise ValueError("comes before any 'File Name:' line. Add that line.")
    block = listed[-1]
    if field.startswith("file"):
        if (seconds := parse_clock(value)) is None:
            raise ValueError("is not a time of day. Write it like 13:43:04.")
        setattr(block, field.removeprefix("file "), seconds)
        return
    number = parse_number(re.sub(r"(?i)s(?:ec(?:ond)?s?)?\.?$", "", value).strip(), "")
    if not field.startswith("number"):
        (block.onsets if field.endswith("start") else block.ends).append(number)
    elif block.count is None:
        block.count = number
    else:
        raise ValueError("is the second count for one file. Add the missing 'File Name:' line.")


def _fault(block: ListedFile) -> str | None:
    if block.count is None and not block.onsets:
        return "has no 'Number of Seizures in File:' line"
    if len(block.onsets) != len(block.ends) or block.count not in (None, len(block.onsets)):
        stated = len(block.onsets) if block.count is None else block.count
        return f"has {stated:g} seizures, but {len(block.onsets)} starts and {len(block.ends)} ends"
    if not all(0 <= seizure.onset <= seizure.end for seizure in block.seizures):
        return "has a seizure that ends before it starts, or starts before the file"
    return None


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    summaries = {_case(file): file for file in find_files(path, _SUMMARY)}
    files: dict[str, list[Path]] = {case: [] for case in summaries}
    for file in find_files(path, r".*\.edf"):
        files.setdefault(_case(file), []).append(file)
    sessions = collections.defaultdict(list)
    for case in sorted(files, key=natural_order):
        if case not in summaries:
            for file in files[case]:
                reason = f"without {case}-summary.txt its seizures are unknown"
                findings.skip(findings.name(file), reason)
        elif not files[case]:
            findings.skip(findings.name(summaries[case]), "none of its EDF files is here")
        elif session := _read_case(case, summaries[case], files[case], findings):
            sessions[SAME_PERSON.get(case, case)].append(session)
    subjects = [Subject(person, tuple(own)) for person, own in sessions.items()]
    return findings.cohort("chbmit", subjects, CREDIT)


def _case(file: Path) -> str:
    match = re.match(r"chb\d+", file.name.lower())
    return match[0] if match else file.parent.name


def _read_case(
    case: str, summary: Path, paths: Iterable[Path], findings: Findings
) -> Session | None:
    try:
        listed = read_summary(summary)
    except InputError as error:
        findings.skip_for(summary, error)
        return None
    blocks = {block.name.lower(): block for block in listed}
    # chb24's summary lists only the files that have seizures.
    lists_every_file = not all(block.seizures for block in listed)
    entries: dict[str, Entry] = {}
    for path in paths:
        key, name = path.name.lower(), findings.name(path)
        if key in entries:
            findings.skip(name, f"a second copy of {entries[key].name}")
        elif key not in blocks and lists_every_file:
            findings.skip(name, f"{summary.name} does not list it, so its seizures are unknown")
        else:
            file = findings.open(path)
            marks = findings.marks_in(file, summary.name)
            entries[key] = Entry(name, file, file.start if file else None, marks=marks)
    if absent := [key for key in blocks if key not in entries]:
        findings.notice(
            f"{len(absent)} of the {len(blocks)} files in its summary are not here", case
        )
    for key, block in blocks.items():
        entry = entries.get(key, Entry(findings.name(summary.parent / block.name), None, None))
        entries[key] = dataclasses.replace(
            entry, seizures=block.seizures, listed_seconds=block.seconds
        )
    return lay_out(case, _with_starts(entries, listed), findings, dates_shifted=True)


def _with_starts(entries: Mapping[str, Entry], listed: Sequence[ListedFile]) -> list[Entry]:
    """Takes a start from the summary where no header gives a true one."""
    seconds = listed_starts(listed)
    known = {key: entry.start for key, entry in entries.items() if entry.start and key in seconds}
    if _dates_are_blank(known, seconds) and all(key in seconds for key in entries):
        known = {}
    elif not known:
        return list(entries.values())

    in_time = sorted(known, key=seconds.__getitem__)

    def start_of(key: str) -> datetime:
        if not known:
            return _ANY_MIDNIGHT + timedelta(seconds=seconds[key])
        at = bisect.bisect_left(in_time, seconds[key], key=seconds.__getitem__)
        nearest = min(
            in_time[max(at - 1, 0) : at + 1], key=lambda other: abs(seconds[other] - seconds[key])
        )
        return known[nearest] + timedelta(seconds=seconds[key] - seconds[nearest])

    return [
        dataclasses.replace(entry, start=start_of(key)) if key in seconds else entry
        for key, entry in entries.items()
    ]


def _dates_are_blank(headers: Mapping[str, datetime], listed: Mapping[str, float]) -> bool:
    one_day = len({start.date() for start in headers.values()}) <= 1
    same_clock = all(time_of_day(start) == listed[key] % DAY for key, start in headers.items())
    return one_day and (same_clock or len(set(headers.values())) == 1 < len(headers))


_URL = "https://physionet.org/files/chbmit/1.0.0/"
SOURCE = Source("chbmit", _SUMMARY, read, CREDIT, "Chbmit", "bipolar18", mains=60.0, url=_URL)
