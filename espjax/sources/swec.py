"""SWEC-ETHZ's long intracranial recordings, in the MATLAB release and in the HDF5 release."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float32

from espjax.core.cohort import Cohort, Credit, Seizure, Session, Subject
from espjax.eeg.file import EegFile, check_annotation_count
from espjax.eeg.formats.common.stretches import damaged
from espjax.eeg.formats.matlab import MOST_VALUES, load_mat, mat_shape
from espjax.eeg.stored import ArraySignal
from espjax.errors import InputError
from espjax.sources.common.clock import Entry, joined, lay_out
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, natural_order
from espjax.sources.common.listed import with_seizures

FORMAT = "swec"
CREDIT = Credit(
    description="The SWEC-ETHZ long-term intracranial EEG database, from the Sleep-Wake-Epilepsy "
    "Center of the Inselspital, Bern, and ETH Zurich.",
    citation="Burrello A, Cavigelli L, Schindler K, Benini L, Rahimi A (2019). Laelaps: an "
    "energy-efficient seizure detection algorithm from long-term human iEEG recordings without "
    "false alarms. DATE 2019.",
    licence="The publishers' terms; CDLA-Permissive-2.0 for the HDF5 release.",
    homepage="http://ieeg-swez.ethz.ch",
)

_FILE = r"(ID[0-9]{1,4})_(?:(info)\.mat|([0-9]{1,5})h\.mat|(total)\.h5|(part)_[0-9]+\.h5)"
_HOUR = 3600
_SECONDS_COMPARED = 4


@dataclasses.dataclass
class _Files:
    """One person's, with each hour's by its number from 1."""

    info: Path | None = None
    hours: dict[int, Path] = dataclasses.field(default_factory=dict)
    total: Path | None = None
    parts: list[Path] = dataclasses.field(default_factory=list)


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    subjects: list[Subject] = []
    for person, files in _files_by_person(path, findings).items():
        if files.hours and (files.total or files.parts):
            raise InputError(
                f"{path}: holds {person} in both releases, whose numbers need not mean the same "
                "person. Keep each release in a folder of its own."
            )
        try:
            if files.total or files.parts:
                session = _from_hdf5(person, files, findings)
            else:
                session = _from_matlab(person, files, findings)
        except InputError as error:
            findings.skip(person, str(error).replace(f"{path}/", ""))
            continue
        if twin := next((one for one in subjects if _repeats(session, one.sessions[0])), None):
            reason = f"the same recording as {twin.id}, who would be on both sides of a split"
            findings.skip(person, reason)
        elif session.recordings:
            subjects.append(Subject(person, (session,)))
    return findings.cohort(FORMAT, subjects, CREDIT, shared_channels=False)


def _files_by_person(root: Path, findings: Findings) -> Mapping[str, _Files]:
    people: dict[str, _Files] = collections.defaultdict(_Files)
    seen: dict[str, Path] = {}
    for path in find_files(root, _FILE):
        if (first := seen.setdefault(path.name.lower(), path)) != path:
            findings.skip(findings.name(path), f"{findings.name(first)} has the same name")
            continue
        match = re.fullmatch(_FILE, path.name, re.IGNORECASE)
        assert match
        files = people[match[1].upper()]
        if match[2]:
            files.info = path
        elif match[4]:
            files.total = path
        elif match[5]:
            files.parts.append(path)
        elif not int(match[3]) or files.hours.setdefault(int(match[3]), path) != path:
            findings.skip(findings.name(path), "hours are numbered from 1, and each only once")
    return {person: people[person] for person in sorted(people, key=natural_order)}


def _from_hdf5(person: str, files: _Files, findings: Findings) -> Session:
    if files.total is None:
        raise InputError(f"{person}_total.h5 is missing, so the seizures are unknown")
    if (file := findings.open(files.total)) is None:
        return Session("1", ())
    seizures = [Seizure(a.onset, a.onset + (a.duration or 0)) for a in file.annotations()]
    session = lay_out("1", [Entry(findings.name(file.path), file, None)], findings)
    return with_seizures(session, seizures, findings.name(file.path), findings)


def _from_matlab(person: str, files: _Files, findings: Findings) -> Session:
    if not files.hours:
        raise InputError("none of the hours' files is here")
    # --data may be one person's folder, with the info files beside it or in a folder apart.
    above = find_files(findings.root.resolve().parent, rf"{person}_info\.mat", depth=1)
    if (info := files.info or next(above, None)) is None:
        raise InputError(f"{person}_info.mat is missing, so the seizures are unknown")
    rate, times = _read_info(info)
    hours = []
    for number, path in sorted(files.hours.items()):
        try:
            file = _open_hour(path, rate)
        except InputError as error:
            findings.skip_for(path, error)
            continue
        if file.span < _HOUR - 1 and number < max(files.hours):
            findings.notice("shorter than an hour, so the rest is a gap", findings.name(path))
        hours.append((lay_out("1", [Entry(findings.name(path), file, None)], findings), number))
    if not hours:
        return Session("1", ())
    zero = _HOUR * (hours[0][1] - 1)
    session = joined("1", [(hour, _HOUR * (number - 1) - zero) for hour, number in hours])
    seizures = [Seizure(onset - zero, end - zero) for onset, end in times]
    return with_seizures(session, seizures, findings.name(info), findings)


def _read_info(path: Path) -> tuple[float, Sequence[tuple[float, float]]]:
    """Returns the rate, and the seizures in seconds from the start of the first hour."""
    variables = load_mat(path)
    try:
        (rate,), onsets, ends = (
            np.asarray(variables[name], dtype=float).ravel()
            for name in ("fs", "seizure_begin", "seizure_end")
        )
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(path, "it lacks the numbers fs, seizure_begin or seizure_end") from error
    check_annotation_count(path, len(onsets))
    if not 1 <= rate <= 1e6:
        raise damaged(path, f"{rate:g} Hz is not a sampling rate")
    if len(onsets) != len(ends) or not np.all((onsets >= 0) & (onsets <= ends) & (ends < 1e10)):
        raise damaged(path, "its seizures' beginnings and ends do not pair up")
    return float(rate), list(zip(onsets.tolist(), ends.tolist(), strict=True))


def _open_hour(path: Path, rate: float) -> EegFile:
    shape = mat_shape(path, "EEG")
    if shape is None or len(shape) != 2 or not 0 < math.prod(shape) <= MOST_VALUES:
        raise damaged(path, "it holds no matrix named EEG of a possible size")
    if max(shape) > (_HOUR + 1) * rate:
        raise damaged(path, f"at the {rate:g} Hz of its info file it is longer than an hour")
    labels = [f"CH{number + 1}" for number in range(min(shape))]
    # Some writers repeat the next hour's first sample.
    samples = min(max(shape), math.floor(_HOUR * rate))
    load = functools.partial(_load_hour, path, samples)
    return EegFile(path, None, ((0.0, ArraySignal(path, labels, rate, samples, load)),))


def _load_hour(path: Path, samples: int) -> Float32[np.ndarray, "channel sample"]:
    eeg = np.atleast_2d(load_mat(path).get("EEG", ()))
    if eeg.dtype.kind not in "iuf":
        raise damaged(path, "its EEG is not numbers")
    return (eeg.T if eeg.shape[0] > eeg.shape[1] else eeg)[:, :samples].astype(
        np.float32, copy=False
    )


def _repeats(session: Session, other: Session) -> bool:
    """Some of the HDF5 release's folders are reported to repeat others."""
    if not session.recordings:
        return False
    one, two = session.recordings[0].signal, other.recordings[0].signal
    same_length = session.recordings[-1].end == other.recordings[-1].end
    same_seizures = session.seizures and session.seizures == other.seizures
    if (one.channels, one.rate) != (two.channels, two.rate) or not (same_length or same_seizures):
        return False
    length = min(one.length(one.rate), two.length(one.rate))
    span = length // 2, min(round(_SECONDS_COMPARED * one.rate), length // 2)
    try:
        first, second = (signal.read(one.channels, one.rate, *span) for signal in (one, two))
    except InputError:
        return False
    return bool(np.diff(first).any()) and np.array_equal(first, second)


_ACCESS = f"Read its terms at {CREDIT.homepage}, and download either release from there"
SOURCE = Source(FORMAT, _FILE, read, CREDIT, mains=50.0, agreement=_ACCESS)
