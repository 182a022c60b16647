"""The Melbourne contest of 2016, as Kaggle shipped it and as the Epilepsy Ecosystem does."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Real

from espjax.core.cohort import PREICTAL, UNLABELLED, Cohort, Contest, Credit, Recording
from espjax.eeg.stored import ArraySignal
from espjax.errors import InputError
from espjax.files.tables import MISSING, Table, csv_or_workbook, read_table
from espjax.sources.common.contest_clips import (
    CLIPS_PER_HOUR,
    contest_cohort,
    load_fields,
    once_each,
    open_clips,
    read_outline,
)
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, find_tables, has_file

FORMAT = "melbourne"
CREDIT = Credit(
    description="The Melbourne University AES/MathWorks/NIH Seizure Prediction Challenge (2016): "
    "ten-minute clips of intracranial EEG from three people of the NeuroVista trial.",
    citation="Kuhlmann L et al. (2018). Epilepsyecosystem.org: crowd-sourcing reproducible "
    "seizure prediction with long-term human intracranial EEG. Brain 141(9):2619-2630. "
    "doi:10.1093/brain/awy210",
    licence="The terms and conditions of the Epilepsy Ecosystem.",
    homepage="https://www.epilepsyecosystem.org",
)

_RATE = 400.0
_MOST_CHANNELS = 1024
_NAMES = {
    "train": r"(?:pat)?([0-9])(?:train)?_([0-9]{1,6})_([01])\.mat",
    "test": r"(?:new_([0-9])_([0-9]{1,6})|pat([0-9])test_([0-9]{1,6})_0)\.mat",
    "old test": r"([0-9])_([0-9]{1,6})\.mat",
}
_SAFE_TABLE = "train_and_test_data_labels_safe.csv"
_ANSWERS = "contest_test_data_labels_public.csv"
# Each patient has this many preictal clips in whole hours; the Ecosystem adds loose ones.
_PREICTAL_IN_HOURS = 150
_LOOSE = "preictal clips of unknown hours"


@dataclasses.dataclass(frozen=True)
class _Clip:
    patient: str
    label: int
    group: str = ""


def detects(path: Path) -> bool:
    """A name such as 1_45_1.mat says little, so Kaggle's folder or table must be there too."""
    if has_file(path, r"pat[0-9]train_[0-9]+_[01]\.mat"):
        return True
    folders = {file.parent for file in find_files(path, _NAMES["train"])}
    in_train_folder = any(re.fullmatch("train_[0-9]", f.resolve().name.lower()) for f in folders)
    return in_train_folder or bool(folders and _find_table(path, _SAFE_TABLE))


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    safe = _read_safe_table(path)
    clips: dict[Path, _Clip] = {}
    for file in once_each(find_files(path, "|".join(_NAMES.values())), findings):
        clip = _classify(file, safe)
        if isinstance(clip, str):
            findings.skip(findings.name(file), clip)
        else:
            clips[file] = clip
    for file in clips:
        if file.name[0].isdigit() and _key(file.name) not in safe:
            findings.notice(
                f"used although it may be unsafe: {_SAFE_TABLE} is missing or does not list it. "
                "Put the whole table in the data's folder",
                findings.name(file),
            )
    if any(clip.group == _LOOSE for clip in clips.values()):
        findings.notice(
            "the preictal clips released from the first test set have no known hour. A patient's "
            "stay together in one fold, but may come from the same seizures as other clips"
        )
    recordings = collections.defaultdict(list)
    for file, signal in open_clips(list(clips), _open, findings):
        clip = clips[file]
        recording = Recording(findings.name(file), signal, label=clip.label, group=clip.group)
        recordings[clip.patient].append(recording)
    tests = {findings.name(f): f.name for f, clip in clips.items() if clip.label == UNLABELLED}
    contest = Contest(("File", "Class"), tests, _read_answers(path, tests))
    return contest_cohort(FORMAT, recordings, CREDIT, contest, findings)


def _classify(path: Path, safe: Mapping[str, tuple[int, int]]) -> _Clip | str:
    """Returns what the name and the table of safe clips say, or why the clip is left out."""
    name = path.name.lower()
    kind, match = next((k, m) for k, text in _NAMES.items() if (m := re.fullmatch(text, name)))
    patient, number, *named_label = (int(part) for part in match.groups() if part)
    subject = f"Pat{patient}"
    if kind == "test":
        return _Clip(subject, UNLABELLED)
    listed_label, is_safe = safe.get(_key(name), (None, True))
    if not is_safe:
        return f"marked as unsafe in {_SAFE_TABLE}"
    if kind == "old test":
        if listed_label != PREICTAL:
            return "from the first test set, which was withdrawn, and not released as preictal"
        return _Clip(subject, PREICTAL, _LOOSE)
    (label,) = named_label
    if listed_label not in (None, label):
        return f"its name gives class {label}, but {_SAFE_TABLE} gives {listed_label}"
    if label == PREICTAL and number > _PREICTAL_IN_HOURS:
        return _Clip(subject, label, _LOOSE)
    # The files are compressed, so their `sequence` lies behind all of their signal.
    return _Clip(subject, label, f"class {label} hour {math.ceil(number / CLIPS_PER_HOUR)}")


def _open(path: Path) -> ArraySignal:
    samples, channels = read_outline(path, with_fields=False).shape
    if channels > min(samples, _MOST_CHANNELS):
        raise InputError(
            f"{path}: its data is {samples} x {channels}, not samples x channels. "
            "Download it again."
        )
    names = [f"CH{number + 1}" for number in range(channels)]
    return ArraySignal(path, names, _RATE, samples, functools.partial(_load, path))


def _load(path: Path) -> Real[np.ndarray, "channel sample"]:
    fields = load_fields(path)
    if not np.array_equal(stated := fields.get("iEEGsamplingRate", _RATE), _RATE):
        raise InputError(f"{path}: states {stated} Hz, not the contest's {_RATE:g}. Leave it out.")
    return fields["data"].T


def _find_table(root: Path, name: str) -> Path | None:
    """The tables lie beside the patients' folders, and --data may be one of those."""
    beside = csv_or_workbook(root.resolve().parent / name)
    return next(iter(find_tables(root, name)), beside if beside.is_file() else None)


def _read_safe_table(root: Path) -> dict[str, tuple[int, int]]:
    """Returns each listed clip's class, and whether it is safe."""
    if (path := _find_table(root, _SAFE_TABLE)) is None:
        return {}
    table = read_table(path, required=("image", "class", "safe"))
    columns = zip(table.texts("image"), table.texts("class"), table.texts("safe"), strict=True)
    return {
        _key(image): (_bit(table, row, "class", label), _bit(table, row, "safe", safe))
        for row, (image, label, safe) in enumerate(columns)
    }


def _read_answers(root: Path, tests: Mapping[str, str]) -> dict[str, tuple[int, str]]:
    if (path := _find_table(root, _ANSWERS)) is None:
        return {}
    table = read_table(path, required=("image", "class", "usage"))
    recording_of = {_key(file): recording for recording, file in tests.items()}
    columns = zip(table.texts("image"), table.texts("class"), table.texts("usage"), strict=True)
    return {
        recording_of[_key(image)]: (_bit(table, row, "class", label), usage.lower())
        for row, (image, label, usage) in enumerate(columns)
        if _key(image) in recording_of and label.lower() not in MISSING
    }


def _key(name: str) -> str:
    return name.lower().removesuffix(".mat")


def _bit(table: Table, row: int, column: str, cell: str) -> int:
    if (number := table.number(row, column, cell)) not in (0, 1):
        raise table.error(row, f"{column} is {cell}. Write 0 or 1.")
    return int(number)


_ACCESS = f"Register at {CREDIT.homepage}, accept its terms, then download the contest data"
SOURCE = Source(
    FORMAT, detects, read, CREDIT, "Melbourne", rate=_RATE, mains=50.0, agreement=_ACCESS
)
