"""The American Epilepsy Society's Kaggle contest of 2014: five dogs and two people."""

import collections
import functools
import math
import re
from pathlib import Path

import numpy as np

from espjax.core.cohort import INTERICTAL, PREICTAL, UNLABELLED, Cohort, Contest, Credit, Recording
from espjax.eeg.stored import ArraySignal
from espjax.errors import InputError
from espjax.sources.common.contest_clips import (
    CLIPS_PER_HOUR,
    contest_cohort,
    load_data,
    once_each,
    open_clips,
    read_outline,
)
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files, natural_order

FORMAT = "kaggle"
CREDIT = Credit(
    description="The American Epilepsy Society Seizure Prediction Challenge (Kaggle, 2014): "
    "ten-minute clips of intracranial EEG from five dogs and two people.",
    citation="Brinkmann BH et al. (2016). Crowdsourcing reproducible seizure forecasting in "
    "human and canine epilepsy. Brain 139(6):1713-1722. doi:10.1093/brain/aww045",
    licence="The contest's rules.",
    homepage="https://www.kaggle.com/c/seizure-prediction",
)

_CLIP = r"(.+)_(preictal|interictal|test)_segment_([0-9]{1,9})\.mat"
_LABELS = {"preictal": PREICTAL, "interictal": INTERICTAL, "test": UNLABELLED}


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    paths = once_each(find_files(path, _CLIP), findings)
    paths.sort(key=lambda file: natural_order(file.name))
    clips = collections.defaultdict(list)
    hours: dict[tuple[str, str], tuple[int, float]] = {}
    for file, (signal, sequence) in open_clips(paths, _open, findings):
        subject, kind, number = _name_parts(file)
        if sequence is None:
            sequence = (number - 1) % CLIPS_PER_HOUR + 1
        # Some hours lack clips, so an hour ends where the sequence stops rising.
        hour, previous = hours.get((subject, kind), (0, math.inf))
        hour += sequence <= previous
        hours[subject, kind] = (hour, sequence)
        group = "" if kind == "test" else f"{kind} hour {hour}"
        recording = Recording(findings.name(file), signal, label=_LABELS[kind], group=group)
        clips[subject].append(recording)
    tests = {findings.name(file): file.name for file in paths if _name_parts(file)[1] == "test"}
    return contest_cohort(FORMAT, clips, CREDIT, Contest(("clip", "preictal"), tests), findings)


def _name_parts(path: Path) -> tuple[str, str, int]:
    match = re.fullmatch(_CLIP, path.name, re.IGNORECASE | re.DOTALL)
    assert match
    return match[1], match[2].lower(), int(match[3])


def _open(path: Path) -> tuple[ArraySignal, float | None]:
    """Returns the clip and its place in its hour."""
    outline = read_outline(path, with_fields=True)
    rate, sequence = (_number(outline.fields.get(k)) for k in ("sampling_frequency", "sequence"))
    if rate is None or not 1 <= rate <= 1e6:
        raise InputError(f"{path}: states no usable sampling_frequency. Download it again.")
    names = [str(name).strip() for name in np.ravel(outline.fields.get("channels", []))]
    if len(names) != outline.shape[0]:
        raise InputError(
            f"{path}: names {len(names)} channels, but its data has {outline.shape[0]} rows. "
            "Download it again."
        )
    load = functools.partial(load_data, path, outline.shape, outline.stored)
    return ArraySignal(path, names, rate, outline.shape[1], load), sequence


def _number(value: object) -> float | None:
    is_number = isinstance(value, int | float | np.number) and math.isfinite(value)
    return float(value) if is_number else None  # type: ignore[arg-type]


_ACCESS = f"Sign in at {CREDIT.homepage}, accept the contest's rules, then download and unpack it"
SOURCE = Source(FORMAT, _CLIP, read, CREDIT, "KaggleAes", rate=400.0, mains=60.0, agreement=_ACCESS)
