"""Features that were computed elsewhere: `SUBJECT/features.csv` or `SUBJECT.npz`."""

import collections
import dataclasses
import math
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from espjax.core.cohort import UNLABELLED, Cohort, Credit, Recording, Session, Subject
from espjax.eeg.feature_signal import FeatureSignal, row_digests
from espjax.errors import InputError, some_of
from espjax.sources.common.feature_files import FeatureFile, read_feature_file
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, find_tables
from espjax.sources.common.moments import time_at_zero
from espjax.sources.tables.frames import Frame
from espjax.sources.tables.matching import refuse_twins
from espjax.sources.tables.reading import table_in, tables_below
from espjax.sources.tables.seizures import table_marks
from espjax.sources.tables.windows import slack

FORMAT = "features"
SUFFIXES = (".csv", ".xlsx", ".npz")

_TABLES = ("features.csv", "features.xlsx")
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
    refuse_twins(path, list(files))
    sessions = {}
    for subject, file in files.items():
        _remark_on_leaks(file, findings)
        sessions[subject] = _session("1", file, findings)
    if True in kinds:
        sessions = _with_seizures(path, files, sessions, findings)
    subjects = []
    for (subject, file), session in zip(files.items(), sessions.values(), strict=True):
        if not np.isnan(file.values).reshape(len(file.values), -1).any(axis=1).all():
            subjects.append(Subject(subject, (session,)))
    credit = Credit(f"Features from {path.resolve().name}, computed outside espjax.")
    cohort = findings.cohort(FORMAT, subjects, credit, has_timeline=True in kinds)
    return dataclasses.replace(cohort, root=path)


def _session(name: str, file: FeatureFile, findings: Findings) -> Session:
    start, recordings = file.start, recordings_of(file, findings)
    if start is None or file.start_seconds is None:
        return Session(name, recordings)
    return Session(name, recordings, (), time_at_zero(start, recordings[0].start), start=start)


def recordings_of(file: FeatureFile, findings: Findings) -> tuple[Recording, ...]:
    """Returns a file's clips, or its stretches of rows that follow each other."""
    name = findings.name(file.path)
    if file.columns:
        findings.columns(file.path, file.columns)
    for text in file.notices:
        findings.notice(text, name)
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
                + "".join(f" Note that {text}." for text in file.notices)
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


def _with_seizures(
    path: Path, files: dict[str, FeatureFile], sessions: dict[str, Session], findings: Findings
) -> dict[str, Session]:
    """Reads the tables of the data folder, of which `path` may be one subject."""
    folder = path if path.is_dir() else path.parent
    tables = tables_below(folder, findings, depth=int(path.is_dir()))
    is_whole = path.is_dir() and folder in tables
    if folder not in tables and any(
        file.path.parent == folder and file.path.name.lower() in _TABLES for file in files.values()
    ):
        folder = folder.resolve().parent if folder.name in ("", "..") else folder.parent
        tables |= {folder: table} if (table := table_in(folder)) else {}
    for file in files.values():
        if not tables.keys() & {folder, file.path.parent}:
            raise InputError(
                f"{file.path}: no seizures.csv in {folder}. Rows with a start are labelled by one, "
                "with the columns subject,onset_seconds,end_seconds."
            )
    frames = [Frame.of(subject, session) for subject, session in sessions.items()]
    others = [subject_of(other) for other in feature_files(folder) if not is_whole]
    marks = table_marks(
        list(tables.values()),
        frames,
        findings,
        lacking="features",
        is_everything=is_whole,
        others=others,
    )
    for subject in sessions:
        if not marks[subject, "1"]:
            findings.notice("seizures.csv lists no seizure, so all rows are interictal", subject)
    return {k: dataclasses.replace(own, marks=tuple(marks[k, "1"])) for k, own in sessions.items()}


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
            session = _session(findings.name(path), file, findings)
        except InputError as error:
            if is_named:
                raise
            findings.skip_for(path, error)
            continue
        apart = file.start_seconds is None and not clips
        sessions[subject_of(path)] += (
            [Session(recording.name, (recording,)) for recording in session.recordings]
            if apart
            else [session]
        )
    subjects = [Subject(subject, tuple(own)) for subject, own in sessions.items()]
    return findings.cohort(FORMAT, subjects, Credit("Features without labels."))


SOURCE = Source(FORMAT, feature_files, read)
