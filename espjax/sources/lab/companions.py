"""Marks that lie beside a recording: in an EDF+ file without signal, a table or a sidecar."""

import bisect
import collections
import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from espjax.core.marks import Mark
from espjax.eeg import clocks
from espjax.eeg.clocks import ROUNDING
from espjax.eeg.file import EegFile
from espjax.eeg.formats.edf import first_onset, read_annotations
from espjax.eeg.formats.edf_header import Header, read_header
from espjax.errors import InputError
from espjax.sources.common.clock import Entry
from espjax.sources.common.event_tables import read_events
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import EDF_FILES, find_files
from espjax.sources.common.sidecars import Sidecars
from espjax.sources.tables.reading import EXPORTED, read_rows
from espjax.sources.tables.rows import Row


def without_signal(paths: Sequence[Path]) -> dict[Path, Header]:
    """Returns the EDF+ files that hold only annotations."""
    found = {}
    for path in paths:
        try:
            if re.fullmatch(EDF_FILES, path.name.lower()):
                header = read_header(path, needs_signal=False)
                if all(channel.is_annotation or not channel.samples for channel in header.channels):
                    found[path] = header
        except InputError:
            continue  # It is named when it is opened.
    return found


def marks_beside(
    headers: Mapping[Path, Header],
    files: Mapping[Path, EegFile | None],
    owners: Mapping[Path, str],
    tables: Mapping[Path, str],
    findings: Findings,
) -> dict[Path, list[Mark]]:
    """Returns the marks by the recording that they belong to, in seconds from its start.

    Args:
        tables: The name of the table that covers a recording, if one does.
    """
    marks: dict[Path, list[Mark]] = collections.defaultdict(list)
    folders: dict[Path, list[tuple[datetime, Path]]] = collections.defaultdict(list)
    sidecars = Sidecars(findings.root)
    for path, file in files.items():
        marks[path] += _in_sidecar(path, file, sidecars, tables.get(path, ""), findings)
        if file and file.start:
            folders[path.parent].append((clocks.wall(file.start), path))
    for own in folders.values():
        own.sort()
    is_shared = {key: len({owners[path] for _, path in own}) > 1 for key, own in folders.items()}
    for path, header in headers.items():
        name = findings.name(path)
        folder = path.parent if path.parent in folders else path.parent.parent
        try:
            annotations = read_annotations(header)
            start = header.start and header.start + timedelta(seconds=first_onset(header))
        except (InputError, OverflowError) as error:
            findings.skip_for(path, InputError(str(error)))
            continue
        host = _host(path, start, folders[folder], is_shared.get(folder, False)) if start else None
        if not (start and host):
            findings.marks(annotations, name)
            findings.skip(
                name,
                "it holds only annotations, and it is unclear of which recording. Put it in that "
                "recording's folder, under a name that begins like the recording's",
            )
            continue
        shift, file_name = (start - host[0]).total_seconds(), findings.name(host[1])
        findings.notice("holds only annotations, which are added to", f"{name} ({file_name})")
        found = findings.marks(
            annotations, name, file=file_name, overruled_by=tables.get(host[1], "")
        )
        marks[host[1]] += [mark.moved(shift) for mark in found]
    return marks


def _host(
    path: Path, start: datetime, recordings: Sequence[tuple[datetime, Path]], is_shared: bool
) -> tuple[datetime, Path] | None:
    """Returns the recording that starts with these marks, or else the last to start before."""
    slack = timedelta(seconds=ROUNDING)
    low = bisect.bisect_left(recordings, start - slack, key=lambda item: item[0])
    high = bisect.bisect_right(recordings, start + slack, key=lambda item: item[0])
    if low == high:
        return None if is_shared or not recordings else recordings[max(low - 1, 0)]
    # Among files with one start, names that begin alike are neighbours.
    at = bisect.bisect_left(recordings, (recordings[low][0], recordings[low][1].parent / path.name))
    near = {*range(max(at - 2, low), min(at + 2, high)), high - 1}
    alike = [(_likeness(path, recordings[n][1]), n) for n in near]
    best = [number for likeness, number in alike if likeness == max(alike)[0]]
    return recordings[best[0]] if len(best) == 1 else None


def _likeness(first: Path, second: Path) -> int:
    one, other = (re.findall(r"\d+|\D", path.stem.casefold()) for path in (first, second))
    return sum(itertools.takewhile(bool, map(str.__eq__, one, other)))


def exported_rows(recordings: Sequence[Path], findings: Findings) -> dict[Path, list[Row]]:
    """Returns the annotations that were saved as a table under a recording's name."""
    by_stem = {(path.parent, path.stem.lower()): path for path in recordings}
    found: dict[Path, list[Row]] = collections.defaultdict(list)
    for path in find_files(findings.root, EXPORTED):
        stem = re.sub(EXPORTED, r"\1", path.name.lower())
        if recording := by_stem.get((path.parent, stem)):
            for row in read_rows(path, findings):
                form = dataclasses.replace(row.form, is_list=False)
                found[recording].append(dataclasses.replace(row, form=form))
        else:
            text = "not read: name it after its recording, as in night_annotations.txt"
            findings.notice(text, findings.name(path))
    return found


def _in_sidecar(
    path: Path, file: EegFile | None, sidecars: Sidecars, table: str, findings: Findings
) -> list[Mark]:
    if not re.fullmatch(r".*_i?eeg", path.stem) or not (sidecar := sidecars.of(path, "events.tsv")):
        return []
    try:
        events = read_events(sidecar)
    except InputError as error:
        findings.skip_for(sidecar, error)
        return []
    findings.notice(
        "A folder of BIDS files is read as a lab's, so starts come from the headers, and "
        "scans.tsv and channels.tsv are not read. To correct the seizures of a BIDS dataset, "
        "edit the table that `espjax inspect --write-seizures` writes for it"
    )
    findings.columns(sidecar, events.columns)
    own = Findings(findings.root).marks_in(file)
    return events.marks(Entry(findings.name(path), file, None).placed(), own, findings, table)
