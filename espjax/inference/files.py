"""Cuts the files that a user gives to a predictor into windows."""

import collections
import dataclasses
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from espjax.core import spans
from espjax.core.cohort import Cohort, Credit, Subject
from espjax.core.layout import FeatureLayout, WindowReader
from espjax.core.seizure_history import SeizureHistory
from espjax.eeg.read import ARRAY_SUFFIXES, open_file
from espjax.errors import InputError, some_of
from espjax.evaluation.predictions import Predictions, SessionKey, origins
from espjax.evaluation.seizure_tables import listed_seizures
from espjax.files.atomic import from_home
from espjax.protocol.selection import select_recordings, unusable
from espjax.run_folder.model_card import ModelCard
from espjax.sources import features
from espjax.sources.common.clock import Entry, lay_out
from espjax.sources.common.feature_files import FeatureFile
from espjax.sources.common.findings import Findings, log_notices
from espjax.sources.common.folders import EEG_FILES, find_files, has_file
from espjax.sources.common.recordings import find_recordings, unread_recordings
from espjax.sources.tables.frames import Frame, frames_of
from espjax.sources.tables.reading import table_in, tables_below


class FileWindows(NamedTuple):
    """Windows without scores, and where `reader` finds each one's signal and first sample."""

    windows: Predictions
    reader: WindowReader
    signal: Int[np.ndarray, " window"]
    start: Int[np.ndarray, " window"]
    cohort: Cohort


def windows_in(paths: Sequence[Path], card: ModelCard, rate: float | None) -> FileWindows:
    """A file in a folder that cannot be used is named and skipped. One given itself stops."""
    layout = card.layout
    if isinstance(layout, FeatureLayout):
        cohort = features.read_for_model(
            paths, functools.partial(_fitted, layout), clips=card.clips
        )
        if card.subject and len(names := [subject.id for subject in cohort.subjects]) > 1:
            log_notices([f"The model of {card.subject} scores all of these: {some_of(names)}."], [])
    else:
        cohort = _read_eeg(paths, card, rate)
    log_notices(cohort.notices, cohort.skipped)

    subjects, sessions, recordings = zip(*cohort.recordings(), strict=True)
    counts = [recording.signal.length(layout.rate) // layout.samples for recording in recordings]
    signal = np.repeat(np.arange(len(counts)), counts)
    start = np.concatenate([np.arange(count) * layout.samples for count in counts])
    keys = [(who.id, own.id, recording.name) for who, own, recording in cohort.recordings()]
    windows = Predictions.of(
        subject=np.array([subject.id for subject in subjects], dtype=object)[signal],
        session=np.array([session.id for session in sessions], dtype=object)[signal],
        recording=np.array([recording.name for recording in recordings], dtype=object)[signal],
        start=np.array([r.start for r in recordings])[signal] + layout.seconds_at(start),
        duration=layout.seconds,
        **{name: np.array(own)[signal] for name, own in origins(cohort, keys).items()},
    )
    reader = WindowReader(
        [recording.signal for recording in recordings], layout, checks_electrodes=True
    )
    return FileWindows(windows, reader, signal, start, cohort)


def seizures_so_far(
    paths: Sequence[Path], seizures: str | os.PathLike | None, found: FileWindows, card: ModelCard
) -> dict[SessionKey, SeizureHistory]:
    """Reads `seizures`, or else the seizures.csv beside the recordings or in the folder above."""
    tables = [from_home(seizures)] if seizures else _tables_beside(paths[0])
    sessions = {(who.id, s.id): s for who in found.cohort.subjects for s in who.sessions}
    frames = frames_of(found.cohort)
    listed = listed_seizures(tables, frames, card.timing, lacking="recordings", whose=card.subject)
    notices = [*listed.notices, *_other_clock(listed.cohort, frames)]
    if unlisted := [key[0] for key in sessions if key not in listed.seizures]:
        notices.append(f"{tables[0]}: no seizure is listed for {some_of(unlisted)}.")
    log_notices(notices, listed.skipped)
    return {
        key: SeizureHistory(spans.union([]), listed.seizures.get(key, ()), session.time_of_day)
        for key, session in sessions.items()
    }


def _other_clock(listed: Cohort, frames: Sequence[Frame]) -> list[str]:
    """The files that are given need not be the person's first."""
    uses = [use for table in listed.tables for _, use in table.columns]
    is_counted = any(use.startswith("the onset, in ") for use in uses)
    if not is_counted or any(use.startswith("the file") for use in uses):
        return []
    return [
        f"The seizures of {frame.subject} count from the start of {frame.files[0].name}. If they "
        "count from an earlier file, give that too, or list them by file or by date."
        for frame in frames
        if frame.files and not frame.is_inferred
    ]


def _tables_beside(path: Path) -> list[Path]:
    folder = path.absolute() if path.is_dir() else path.absolute().parent
    tables = tables_below(folder, Findings(folder), depth=int(path.is_dir()))
    if folder not in tables and (above := table_in(folder.parent)):
        tables[folder.parent] = above
    if tables:
        return list(tables.values())
    raise InputError(
        f"{path}: the forecaster needs the person's seizures so far. Give --seizures=SEIZURES.csv "
        "with subject, onset_seconds and end_seconds; for none, a table with only that header."
    )


def _read_eeg(paths: Sequence[Path], card: ModelCard, rate: float | None) -> Cohort:
    for path in paths:
        if (
            path.exists()
            and features.feature_files(path)
            and not (path.is_dir() and has_file(path, EEG_FILES))
        ):
            raise InputError(
                f"{path}: this model was trained on EEG, and reads no CSV or .npz features. "
                "Give it EEG, or train a model on the features."
            )
    paths = _whole_folder(paths) or paths
    cohort = read_unlabelled(paths, card.data_rate if rate is None else rate, clips=card.clips)
    reasons = collections.defaultdict(list)
    for _, _, recording in cohort.recordings():
        reasons[recording.signal.path].append(unusable(recording, card.layout))
    for path in paths:
        if reasons[path] and all(reasons[path]):
            raise InputError(f"{path}: {reasons[path][0]}")
    return select_recordings(cohort, card.layout)


def _whole_folder(paths: Sequence[Path]) -> list[Path] | None:
    """Returns the folder whose recordings these are, if they are all of them."""
    if len(paths) < 2 or not (folder := _folder_of(paths)):
        return None
    given = {path.absolute() for path in paths}
    for path in find_files(folder, EEG_FILES):  # It stops early: the folder may be vast.
        if path.absolute() not in given:
            return None
        given.remove(path.absolute())
    return None if given else [folder]


def _folder_of(paths: Sequence[Path]) -> Path | None:
    """Returns the folder that is given, or the innermost one that holds all the given files."""
    if len(paths) == 1 and paths[0].is_dir():
        return paths[0]
    if not all(path.is_file() for path in paths):
        return None
    try:
        return Path(os.path.commonpath([path.parent for path in paths]))
    except ValueError:  # Some are absolute and some are not.
        return None


def _fitted(layout: FeatureLayout, file: FeatureFile) -> FeatureFile:
    """Returns the features that the model reads. Columns go by name, where both have names."""
    if layout.names and file.names:
        unused = tuple(name for name in file.names if name not in layout.names)
        file = dataclasses.replace(file.with_columns(layout.names), ignored=file.ignored + unused)
    fits = np.abs(file.duration_seconds - layout.seconds) <= features.slack(layout.seconds)
    if layout.file_channels > len(layout.channels) and file.values.shape[1:] == layout.shape:
        # The file holds only the channels that the model reads, in its order.
        whole = np.zeros((len(file.values), layout.file_channels, *layout.features), np.float32)
        whole[:, list(map(int, layout.channel_names))] = file.values
        file = dataclasses.replace(file, values=whole)
    shape = (layout.file_channels or len(layout.channels), *layout.features)
    if file.values.shape[1:] != shape or fits.mean() <= 0.5:
        raise InputError(
            f"{file.path}: its rows have the shape {file.values.shape[1:]} and last "
            f"{np.median(file.duration_seconds):g} s, but this model reads {layout}. "
            "Compute the features as for training, or choose another --subject."
        )
    if bool(layout.names) != bool(file.names):
        log_notices(
            [f"{file.path}: features are matched by position, since .npz files name none."], []
        )
    durations = np.where(fits, layout.seconds, file.duration_seconds)
    return dataclasses.replace(file, duration_seconds=durations)


def read_unlabelled(paths: Sequence[Path], rate: float | None, *, clips: bool = False) -> Cohort:
    """Returns a subject for each folder that holds files, named after it.

    The recordings of one folder share a clock, whether they are found or named.
    Every array is a session of its own that starts at 0.

    Args:
        rate: For files that state none.
        clips: Gives every file a session of its own.
    """
    findings = Findings(_folder_of(paths) or Path())
    entries: dict[tuple[Path, str], list[Entry]] = collections.defaultdict(list)
    seen = set()
    for given in paths:
        if not given.exists():
            raise InputError(f"{given}: no such file or folder. Check the path.")
        if not given.is_dir():
            open_file(given, rate)  # A file that was asked for by name is refused, not skipped.
        for item in unread_recordings(given, findings.root) if given.is_dir() else ():
            findings.skip(item.path, item.reason)
        for path in find_recordings(given, findings, arrays=True) if given.is_dir() else [given]:
            if path.absolute() in seen or not (file := findings.open(path, rate)):
                continue
            seen.add(path.absolute())
            name = findings.name(path)
            alone = clips or [path] == list(paths) or path.suffix.lower() in ARRAY_SUFFIXES
            entry = Entry(name, file, file.start)
            entries[path.parent.resolve(), name if alone else "1"].append(entry)

    folders = list(dict.fromkeys(folder for folder, _ in entries))
    names = collections.Counter(folder.name for folder in folders)
    sessions = collections.defaultdict(list)
    for (folder, session), own in entries.items():
        sessions[folder].append(lay_out(session, own, findings))
    subjects = [
        Subject(folder.name if names[folder.name] == 1 else str(folder), tuple(sessions[folder]))
        for folder in folders
    ]
    cohort = findings.cohort("EEG", subjects, Credit("Files without labels."))
    return dataclasses.replace(cohort, format="unlabelled", has_timeline=not clips)
