"""Features that were computed elsewhere: `SUBJECT/features.csv` or `SUBJECT.npz`."""

import collections
import dataclasses
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from espjax.core.cohort import UNLABELLED, Cohort, Credit, Recording, Seizure, Session, Subject
from espjax.core.marks import Mark
from espjax.eeg.feature_signal import FeatureSignal, row_digests
from espjax.errors import InputError, some_of
from espjax.files.tables import MOST_SEIZURE_ROWS, read_table
from espjax.sources.common.event_tables import labels_of
from espjax.sources.common.feature_files import FeatureFile, read_feature_file
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, find_tables

FORMAT = "features"
SUFFIXES = (".csv", ".xlsx", ".npz")

_TABLES, _SEIZURES = ("features.csv", "features.xlsx"), "seizures.csv"
_SEIZURE_COLUMNS = ("subject", "onset_seconds", "end_seconds")
_USUAL_MAX_GAP = 60
_ENOUGH_TO_RISE = 20


def feature_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.suffix.lower() in SUFFIXES else []
    return [*find_files(path, r".*\.npz", 0), *find_tables(path, _TABLES[0], 1)]


def subject_of(path: Path) -> str:
    """The path is made absolute, not resolved, since a link's own name is the one meant."""
    name = path.stem
    if path.name.lower() in _TABLES:
        name = path.absolute().parent.name
        name = path.parent.resolve().name if name == ".." else name
    return unicodedata.normalize("NFC", name.encode(errors="replace").decode())


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path if path.is_dir() else path.parent)
    files: dict[str, FeatureFile] = {}
    orders: dict[frozenset[str], tuple[str, ...]] = {}
    for file_path in feature_files(path):
        if (subject := subject_of(file_path)) in files:
            raise InputError(
                f"{file_path}: {files[subject].path} holds features of {subject} too. Keep one."
            )
        file = read_feature_file(file_path, labelled=True)
        files[subject] = file.with_columns(orders.setdefault(frozenset(file.names), file.names))
    kinds = {file.label is None: file.path for file in files.values()}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[True]} is a timeline, and {kinds[False]} holds clips. "
            "Keep each kind in a folder of its own."
        )
    seizures, marks = _seizures(path, files, findings) if True in kinds else ({}, {})
    subjects = []
    for subject, file in files.items():
        _remark_on_leaks(file, findings)
        session = Session(
            "1",
            recordings_of(file, findings),
            tuple(seizures.get(subject, ())),
            marks=tuple(marks.get(subject, ())),
        )
        if not np.isnan(file.values).reshape(len(file.values), -1).any(axis=1).all():
            subjects.append(Subject(subject, (session,)))
    credit = Credit(f"Features from {path.resolve().name}, computed outside espjax.")
    cohort = findings.cohort(FORMAT, subjects, credit, has_timeline=True in kinds)
    return dataclasses.replace(cohort, root=path)


def slack(seconds: float) -> float:
    """Returns by how much the times of rows of this length may differ through rounding."""
    return min(seconds / 100, 1.0)


def recordings_of(file: FeatureFile, findings: Findings) -> tuple[Recording, ...]:
    """Returns a file's clips, or its stretches of rows that follow each other."""
    name = findings.name(file.path)
    if file.ignored:
        findings.notice(f"not read as features: {some_of(file.ignored, 20)}", name)
    seconds, rows = _of_usual_length(file, findings)
    if file.start_seconds is None:
        pieces = _clips(file, rows)
        starts = [0.0] * len(pieces)
    else:
        starts, pieces = _stretches(file, file.start_seconds, rows, seconds, findings)
    used = np.concatenate(pieces)
    values = file.values[used]
    _count_missing(file, values, findings)
    ends = np.cumsum([len(piece) for piece in pieces])
    clips = np.split(np.arange(len(used)), ends[:-1]) if file.start_seconds is None else []
    digests = row_digests(values, clips)

    recordings = []
    for start, piece, end in zip(starts, pieces, ends.tolist(), strict=True):
        first, own = piece[0], slice(end - len(piece), end)
        title = f"{name}#{first}" if file.start_seconds is None else name
        recordings.append(
            Recording(
                title if file.recording is None else str(file.recording[first]),
                FeatureSignal(file.path, values[own], file.names, seconds, digests[own]),
                start,
                UNLABELLED if file.label is None else int(file.label[first]),
                "" if file.group is None else str(file.group[first]),
            )
        )
    return tuple(recordings)


def _of_usual_length(
    file: FeatureFile, findings: Findings
) -> tuple[float, Int[np.ndarray, " row"]]:
    """A count or a power means something else in a row of another length."""
    durations = file.duration_seconds
    seconds = float(f"{np.quantile(durations, 0.5, method='higher'):.9g}")
    usual = np.abs(durations - seconds) <= slack(seconds)
    if usual.mean() <= 0.5:
        remedy = f"Other rows last {seconds:g} s, and a model reads rows of one length."
        file.refuse("duration_seconds", ~usual, f"{remedy} Compute the features on equal windows.")
    if not usual.all():
        findings.skip(
            findings.name(file.path),
            f"{_rows(file, np.flatnonzero(~usual))} not {seconds:g} s long, as the others are",
        )
    return seconds, np.flatnonzero(usual)


def _clips(file: FeatureFile, rows: Int[np.ndarray, " row"]) -> list[np.ndarray]:
    if file.recording is None:
        return list(rows[:, None])
    _, first, clip = np.unique(file.recording, return_index=True, return_inverse=True)
    leader = first[clip]
    for key in ("label", "group"):
        if (column := getattr(file, key)) is not None:
            remedy = (
                f"An earlier row of the same recording has another {key}, but such rows are one "
                "clip. Give each clip its own recording, and join clips with group."
            )
            file.refuse(key, column != column[leader], remedy)
    rows = rows[np.argsort(leader[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(leader[rows])) + 1)


def _stretches(
    file: FeatureFile, times: np.ndarray, rows: np.ndarray, seconds: float, findings: Findings
) -> tuple[list[float], list[np.ndarray]]:
    """Returns each stretch's start and rows. No two rows that are kept share any time."""
    name = findings.name(file.path)
    rows = rows[np.argsort(times[rows], kind="stable")]
    again = np.flatnonzero(np.diff(times[rows]) == 0) + 1
    for before, row in zip(rows[again - 1], rows[again], strict=True):
        if not np.array_equal(file.values[before], file.values[row], equal_nan=True):
            raise InputError(
                f"{file.path}: {file.place(before)} and {file.place(row)} both start at "
                f"{times[row]:.12g} s, with different features. Give one row for each window, "
                "and all of a subject's rows one clock."
            )
    if len(again):
        findings.skip(name, f"{_rows(file, rows[again])} the same as another, time included")
        rows = np.delete(rows, again)

    titles = [""] * len(rows) if file.recording is None else file.recording[rows].tolist()
    starts: list[float] = []
    pieces: list[list[int]] = []
    overlapping, end, current, within = [], -math.inf, None, slack(seconds)
    for row, time, title in zip(rows.tolist(), times[rows].tolist(), titles, strict=True):
        if time < end - within:
            overlapping.append(row)
            continue
        if time > end + within or title != current:
            starts.append(max(time, end))
            pieces.append([])
        pieces[-1].append(row)
        end, current = starts[-1] + len(pieces[-1]) * seconds, title
    if overlapping:
        reason = "overlapping an earlier row; only rows that share no time are used"
        findings.skip(name, f"{_rows(file, overlapping)} {reason}")
    kept = np.concatenate(pieces)
    if len(kept) > 1 and np.median(np.diff(times[kept])) > seconds + _USUAL_MAX_GAP:
        findings.notice(
            "most rows lie over a minute apart, and such a gap restarts the count towards an "
            "alarm. Raise alarms.max_gap, and count rows with alarms.rule=k_of_n",
            name,
        )
    return starts, [np.array(piece) for piece in pieces]


def _rows(file: FeatureFile, rows: Sequence[int] | np.ndarray) -> str:
    places = some_of((file.place(row) for row in rows), 3)
    return f"{len(rows):,} of {len(file.values):,} rows ({places}):"


def _count_missing(file: FeatureFile, values: np.ndarray, findings: Findings) -> None:
    missing = np.isnan(values).reshape(len(values), -1)
    if not (total := int(missing.sum())):
        return
    kind = "channel" if values.shape[1] > 1 else "band" if values.ndim == 4 else "feature"
    counts = missing.sum(axis=0).reshape(values.shape[1 if kind == "channel" else 2], -1).sum(1)
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    where = some_of((file.names[at] if file.names else f"{kind} {at}" for at in worst), 3)
    rows = missing.any(axis=1).sum()
    findings.skip(
        findings.name(file.path),
        f"{rows:,} of {len(values):,} rows have missing values ({total:,} blank, NaN or infinite, "
        f"in {where})" + ". Drop those features, or fill them in" * int(rows == len(values)),
    )


def _remark_on_leaks(file: FeatureFile, findings: Findings) -> None:
    name = findings.name(file.path)
    if file.label is not None and file.group is None:
        findings.notice(
            "no group is given, so clips of one hour or seizure may be on both sides of a split, "
            "which flatters a model",
            name,
        )
    if file.label is None and file.group is not None:
        findings.notice("group is not used: a timeline is split by time or by subject", name)
    if file.names and len(file.values) >= _ENOUGH_TO_RISE:
        rising = (file.values[1:, 0] > file.values[:-1, 0]).all(axis=0)
        for at in np.flatnonzero(rising):
            text = f"{file.names[at]} rises with every row. If it is a time or an index, drop it"
            findings.notice(text, name)


def _seizures(
    path: Path, files: dict[str, FeatureFile], findings: Findings
) -> tuple[dict[str, list[Seizure]], dict[str, list[Mark]]]:
    """Reads the table of the data folder, of which `path` may be one subject.

    A row with a type is returned as a mark, since the type may say that it is no seizure.
    """
    folder = path if path.is_dir() else path.parent
    in_own_folder = any(
        f.path.parent == folder and f.path.name.lower() in _TABLES for f in files.values()
    )
    above = folder.resolve().parent if folder.name in ("", "..") else folder.parent
    found = (t for f in (folder, *[above] * in_own_folder) for t in find_tables(f, _SEIZURES, 0))
    if not (table_path := next(found, None)):
        raise InputError(
            f"{path}: no {_SEIZURES} in {above if in_own_folder else folder}. Rows with "
            f"start_seconds are labelled by one, with the columns {','.join(_SEIZURE_COLUMNS)}."
        )
    table = read_table(table_path, _SEIZURE_COLUMNS, {"patient": "subject"}, MOST_SEIZURE_ROWS)
    known = {*files, *map(subject_of, feature_files(table_path.parent))}
    is_whole = path.is_dir() and table_path.parent == path
    onsets, ends = (table.numbers(column).tolist() for column in _SEIZURE_COLUMNS[1:])
    sessions = table.texts("session") if "session" in table else [""] * len(table)
    seizures = collections.defaultdict(set)
    marks: dict[str, list[Mark]] = collections.defaultdict(list)
    labels = labels_of(table)
    session_of: dict[str, str] = {}
    for row, text in enumerate(table.texts("subject")):
        subject = unicodedata.normalize("NFC", text)
        if subject not in known and (is_whole or not subject or _resembles(subject, files)):
            raise table.error(
                row,
                f"the subject {text!r} has no features. There are features of {some_of(files)}: "
                "spell the name as their file or folder does, or remove the row.",
            )
        if ends[row] < onsets[row]:
            raise table.error(row, "end_seconds is before the onset. Give no duration here.")
        if session_of.setdefault(subject, sessions[row]) != sessions[row]:
            raise table.error(row, f"{text} has several sessions. Put all times on one clock.")
        if not labels[row]:
            seizures[subject].add(Seizure(onsets[row], ends[row]))
        elif subject in files:
            origin = f"{table_path.name}, line {table.lines[row]}"
            marks[subject] += [
                findings.mark(onsets[row], ends[row], labels[row], origin, is_listed=True)
            ]
    for subject in files:
        if subject not in seizures and subject not in marks:
            findings.notice(f"{_SEIZURES} lists no seizure, so all rows are interictal", subject)
    return {subject: sorted(own) for subject, own in seizures.items()}, marks


def _resembles(name: str, others: Collection[str]) -> bool:
    """A seizure under a misspelt name would turn its preictal rows into interictal ones."""
    loose, *rest = (re.sub(r"(?<!\d)0+(?=\d)|[\W_]", "", n.casefold()) for n in (name, *others))
    return loose in rest


def read_for_model(
    paths: Sequence[Path], wanted: Callable[[FeatureFile], FeatureFile], *, clips: bool
) -> Cohort:
    """Returns files that need no labels. One in a folder that cannot be used is skipped.

    Args:
        wanted: Returns a file as the model reads it, or raises why it cannot.
        clips: Whether the model scores clips. If not, each clip gets a session of its own.
    """
    findings = Findings(paths[0] if len(paths) == 1 and paths[0].is_dir() else Path())
    found: dict[Path, tuple[Path, bool]] = {}
    for given in paths:
        if not given.exists():
            raise InputError(f"{given}: no such file or folder. Check the path.")
        if not (own := feature_files(given)):
            raise InputError(
                f"{given}: this model was trained on features, and reads no EEG. Give a "
                "features.csv or an .npz file, or a folder that holds them."
            )
        found |= {path.absolute(): (path, path == given) for path in own}
    if len(found) == 1:
        findings.root = findings.root if paths[0].is_dir() else paths[0].parent
    sessions: dict[str, list[Session]] = collections.defaultdict(list)
    for path, is_named in found.values():
        try:
            file = wanted(read_feature_file(path, labelled=False))
            recordings = recordings_of(file, findings)
        except InputError as error:
            if is_named:
                raise
            findings.skip_for(path, error)
            continue
        apart = file.start_seconds is None and not clips
        sessions[subject_of(path)] += (
            [Session(recording.name, (recording,)) for recording in recordings]
            if apart
            else [Session(findings.name(path), recordings)]
        )
    subjects = [Subject(subject, tuple(own)) for subject, own in sessions.items()]
    return findings.cohort(FORMAT, subjects, Credit("Features without labels."))


SOURCE = Source(FORMAT, feature_files, read)
