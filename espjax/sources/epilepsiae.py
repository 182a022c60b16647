"""The European Epilepsy Database: `pat_*/adm_*/rec_*/` with a seizure list for each patient."""

import bisect
import collections
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from espjax.core.cohort import Cohort, Credit, Seizure, Session, Subject
from espjax.eeg import clocks
from espjax.eeg.formats.common.text_headers import TextHeader
from espjax.eeg.formats.epilepsiae import MOMENT, parse_moment
from espjax.eeg.labels import SCALP
from espjax.errors import InputError
from espjax.files.tables import MISSING, MOST_SEIZURE_ROWS
from espjax.files.text import read_text
from espjax.sources.common.clock import Entry, lay_out
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import EDF_FILES, Source, find_files, find_tables, has_file
from espjax.sources.common.listed import with_seizures
from espjax.sources.features import feature_files
from espjax.sources.tables.reading import is_corrections

FORMAT = "epilepsiae"
CREDIT = Credit(
    description="EPILEPSIAE, the European Epilepsy Database: long scalp and intracranial EEG.",
    citation="Klatt J et al. (2012). The EPILEPSIAE database: an extensive electroencephalography "
    "database of epilepsy patients. Epilepsia 53(9):1669-1676. "
    "doi:10.1111/j.1528-1167.2012.03564.x",
    licence="The licence that you bought from its makers.",
    homepage="http://epilepsy-database.eu",
)

_HEAD, _LIST = r".*\.head", r"seizure_?list(?:_[0-9]+)?(?:\.txt)?"
_ROW = re.compile(rf"(?P<onset>{MOMENT})(?:[\s,;]+(?P<end>{MOMENT}|[^\s,;]+)(?:[\s,;].*)?)?")
_LONGEST_SEIZURE, _FAR = 7 * 86400, 30 * 86400


def detects(path: Path) -> bool:
    """Beside a user's own seizures.csv, EDF files or features, the folder is theirs."""
    return (
        has_file(path, _HEAD)
        and all(map(is_corrections, find_tables(path, "seizures.csv", depth=0)))
        and not (has_file(path, EDF_FILES) or feature_files(path))
    )


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    blocks = collections.defaultdict(list)
    for file in find_files(path, r".*\.(?:head|data)"):
        if file.suffix.lower() == ".head":
            blocks[_home(file, path)].append(file)
        elif not any(file.with_suffix(suffix).exists() for suffix in (".head", ".HEAD")):
            findings.skip(findings.name(file), "its .head file is missing")
    sessions: dict[str, list[Session]] = collections.defaultdict(list)
    for home, paths in blocks.items():
        person = home.resolve().name if home.name in ("", "..") else home.name
        try:
            session = _session(str(len(sessions[person]) + 1), person, home, paths, findings)
        except InputError as error:
            findings.skip(person, str(error).replace(f"{path}/", ""))
            continue
        sessions[person] += [session] if session.recordings else []
    subjects = [Subject(person, tuple(own)) for person, own in sessions.items()]
    on_scalp = all(_is_on_scalp(session) for own in sessions.values() for session in own)
    return findings.cohort(FORMAT, subjects, CREDIT, shared_channels=on_scalp)


def _session(
    name: str, person: str, home: Path, blocks: Sequence[Path], findings: Findings
) -> Session:
    listed = _listed_seizures(home, blocks, findings)
    files = filter(None, map(findings.open, blocks))
    entries = [Entry(findings.name(file.path), file, file.start) for file in files]
    session = lay_out(name, entries, findings)
    if not session.recordings:
        return session
    seizures = _on_the_clock(listed, entries, session)
    end = session.recordings[-1].end
    if seizures and not any(-_FAR < seizure.onset < end + _FAR for seizure in seizures):
        raise InputError(
            "none of its seizures lies within 30 days of its blocks, so the list may be another "
            "patient's. Check the list"
        )
    return with_seizures(session, seizures, person, findings)


def _home(file: Path, root: Path) -> Path:
    """Returns the patient's folder, which may lie above the one that was given."""
    folders = (*file.parents, *root.resolve().parents[:2], root.resolve())
    return next((f for f in folders if f.name.lower().startswith("pat_")), None) or next(
        (f for f in file.parents if f.is_relative_to(root) and has_file(f, _LIST, depth=0)), root
    )


def _listed_seizures(
    home: Path, blocks: Sequence[Path], findings: Findings
) -> list[tuple[datetime, float]]:
    if not (lists := list(find_files(home, _LIST, depth=2))):
        raise InputError("it has no seizurelist.txt or seizure_list, so the seizures are unknown")
    if len(set(map(_patient, blocks)) - {""}) > 1:
        raise InputError("its blocks are of several patients. Give each a folder pat_ID")
    return [row for path in lists for row in _read_list(path, findings)]


def _patient(block: Path) -> str:
    try:
        return TextHeader(block).text("", "pat_id")
    except InputError:  # It is named when it is opened.
        return ""


def _read_list(path: Path, findings: Findings) -> list[tuple[datetime, float]]:
    """Returns each seizure's onset and its length in seconds."""
    rows: list[tuple[datetime, float]] = []
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        line = raw.replace('"', "").strip()
        is_heading = not rows and not line[:1].isdigit() and not re.search(r"\d:\d\d?:\d", line)
        if not line or line.startswith("#") or is_heading:
            continue
        match = _ROW.fullmatch(line)
        onset = end = match and parse_moment(match["onset"])
        if match and (match["end"] or "").lower() not in (*MISSING, "\\n"):
            end = parse_moment(match["end"])
        elif match:
            place = f"{findings.name(path)}, line {number}"
            findings.notice("no offset, so margins count from the onset", place)
        if not (onset and end and 0 <= (end - onset).total_seconds() <= _LONGEST_SEIZURE):
            raise InputError(
                f"{path}, line {number}: {line[:80]!r} is not an onset and a later offset, "
                "each like 2009-05-17 09:30:00.000. Correct it"
            )
        rows.append((onset, (end - onset).total_seconds()))
        if len(rows) > MOST_SEIZURE_ROWS:
            raise InputError(f"{path}: more rows than the limit of {MOST_SEIZURE_ROWS:,}")
    return rows


def _on_the_clock(
    listed: Sequence[tuple[datetime, float]], entries: Sequence[Entry], session: Session
) -> list[Seizure]:
    """Counts from the block in which a seizure began, so that it follows a block that is moved."""
    placed = {file.name: file.start for file in session.files}
    blocks = sorted((entry.start, placed[entry.name]) for entry in entries if entry.start)
    seizures = []
    for moment, seconds in listed:
        start, at = blocks[max(bisect.bisect(blocks, moment, key=lambda block: block[0]) - 1, 0)]
        onset = at + clocks.between(start, moment)
        seizures.append(Seizure(onset, onset + seconds))
    return seizures


def _is_on_scalp(session: Session) -> bool:
    channels = session.recordings[0].signal.channels
    return 4 * sum(bool(SCALP.fullmatch(name)) for name in channels) > 3 * len(channels)


_ACCESS = (
    f"Buy a licence at {CREDIT.homepage}, and save each patient's seizure list in their folder"
)
SOURCE = Source(FORMAT, detects, read, CREDIT, mains=50.0, agreement=_ACCESS)
