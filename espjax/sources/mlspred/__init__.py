"""MLSPred-Bench as its authors' HDF5 and CSV files, which name no patient and no time."""

import dataclasses
import functools
import math
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float32, Int

from espjax.core.cohort import Cohort, Recording, Session, Subject
from espjax.eeg.formats.matlab import inflates
from espjax.eeg.stored import ArraySignal
from espjax.errors import InputError
from espjax.files.text import read_text
from espjax.sources.common.folders import Source, find_files
from espjax.sources.mlspred.benchmarks import (
    CHANNELS,
    CREDIT,
    NUMBERS,
    RATE,
    SAMPLES,
    SPLITS,
    Benchmark,
)
from espjax.sources.mlspred.defects import Defects, examine

FORMAT = "mlspred_hdf5"
KEY = "tracings"

_AS_WRITTEN = re.compile(r"(.*bmrk(\d\d).*_(train|valid|tests))_values\.hdf5", re.IGNORECASE)
# The authors' training code expects copies such as training_data/BM04_data.hdf5.
_RENAMED = re.compile(r"(BM(\d\d?))_data\.hdf5", re.IGNORECASE)
_SPLIT_OF = {"trai": "train", "vali": "validation", "test": "test"}


@dataclasses.dataclass(frozen=True)
class _Pair:
    number: int
    split: str
    values: Path
    labels: Path


def read(path: Path, rate: float | None = None) -> Cohort:
    """Returns the first benchmark that the folder holds; `select` gives another."""
    numbers = sorted({pair.number for pair in _pairs(path)})
    cohort = _read_benchmark(path, Benchmark(numbers[0]))
    if len(numbers) == 1:
        return cohort
    notice = (
        f"{path} holds benchmarks {', '.join(map(str, numbers))}. This is BM{numbers[0]}; "
        "--config.protocol.benchmark=N chooses another."
    )
    return dataclasses.replace(cohort, notices=(notice, *cohort.notices))


def select(cohort: Cohort, benchmark: Benchmark) -> Cohort:
    """Returns `benchmark` from the folder that `cohort` was read from."""
    if cohort.timing == benchmark.timing:
        return cohort
    return _read_benchmark(cohort.root, benchmark)


def _pairs(path: Path) -> list[_Pair]:
    pairs = []
    for file in find_files(path, r".*\.hdf5"):
        if match := _AS_WRITTEN.fullmatch(file.name):
            split, labels = match[3], f"{match[1]}_labels.csv"
        elif match := _RENAMED.fullmatch(file.name):
            split, labels = file.absolute().parent.name, f"{match[1]}_label.csv"
        else:
            continue
        if int(match[2]) in NUMBERS and (ours := _SPLIT_OF.get(split[:4].lower())):
            pairs.append(_Pair(int(match[2]), ours, file, file.with_name(labels)))
    return pairs


def _read_benchmark(root: Path, benchmark: Benchmark) -> Cohort:
    found = _pairs(root)
    chosen: dict[str, _Pair] = {}
    notices = []
    for pair in found:
        if pair.number == benchmark.number and chosen.setdefault(pair.split, pair) != pair:
            notices.append(f"{pair.values} is left out: {chosen[pair.split].values} is used.")
    if not chosen:
        held = ", ".join(map(str, sorted({pair.number for pair in found})))
        raise InputError(f"{root}: holds no file of BM{benchmark.number}. Choose from {held}.")
    role = {split: split for split in chosen}
    if chosen.keys() == {"train", "validation"}:
        role["validation"] = "test"
        notices.append(
            "There is no test file, so the validation file is the test split, and a part of "
            "the training file is set aside for validation."
        )
    subjects, simulated = [], False
    for split in (split for split in SPLITS if split in chosen):
        pair = chosen[split]
        labels = _read_labels(pair.labels)
        defects, is_simulated = _examine(pair, labels)
        simulated |= is_simulated
        notices += [f"{pair.values}: {notice}." for notice in defects.notices]
        clips = [
            Recording(f"{split}/{row}", _row_signal(pair.values, row, defects), label=label)
            for row, label in enumerate(labels.tolist())
        ]
        subjects.append(Subject(split, (Session("1", tuple(clips)),), role[split]))
    return Cohort(
        FORMAT,
        root,
        tuple(subjects),
        CREDIT,
        has_timeline=False,
        has_subject_ids=False,
        simulated=simulated,
        timing=benchmark.timing,
        notices=tuple(notices),
    )


def _read_labels(path: Path) -> Int[np.ndarray, " row"]:
    labels = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cell = line.strip(' \t,;"')
        if re.fullmatch(r"[01](?:[.,]0*)?(?:[eE]\+?0+)?", cell):
            labels.append(int(cell[0]))
        # A title above them passes: were it a damaged label, their count would not fit the rows.
        elif cell and (labels or cell[0].isdigit()):
            raise InputError(f"{path}, line {number}: {cell[:40]!r} is no label. Write 0 or 1.")
    if not labels:
        raise InputError(f"{path}: holds no label. It needs a 0 or a 1 for each window.")
    return np.array(labels)


def _examine(pair: _Pair, labels: Int[np.ndarray, " row"]) -> tuple[Defects, bool]:
    """Also returns whether espjax wrote the file from simulated EEG."""
    import h5py

    expected = (len(labels), SAMPLES, len(CHANNELS))
    try:
        with h5py.File(pair.values, "r", locking=False) as file:
            own = isinstance(file.get(KEY, getlink=True), h5py.HardLink)
            tracings = file[KEY] if own else None
            if not isinstance(tracings, h5py.Dataset) or tracings.external or tracings.is_virtual:
                raise InputError(f"{pair.values}: holds no array named {KEY}. Copy it again.")
            if tracings.shape != expected or tracings.dtype.kind not in "iuf":
                raise InputError(
                    f"{pair.values}: holds {tracings.dtype} of shape {tracings.shape}, but "
                    f"{pair.labels.name} has {len(labels)} labels, so numbers of shape {expected} "
                    "are needed. Check that the two files belong together."
                )
            if inflates(pair.values, max(tracings.nbytes, 8 * math.prod(tracings.chunks or ()))):
                raise InputError(
                    f"{pair.values}: would unpack to more than the limit of 100 times its size. "
                    "Copy it again."
                )
            return examine(tracings, labels), bool(file.attrs.get("simulated"))
    except (OSError, RuntimeError, KeyError) as error:
        raise _unreadable(pair.values, error) from error


def _row_signal(path: Path, row: int, defects: Defects) -> ArraySignal:
    load = functools.partial(_load_row, path, row, defects)
    return ArraySignal(path, CHANNELS, RATE, SAMPLES, load, part=str(row))


def _load_row(path: Path, row: int, defects: Defects) -> Float32[np.ndarray, "channel sample"]:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            values = file[KEY][row] * np.float64(defects.microvolts_per_unit)
    except (OSError, RuntimeError, KeyError, IndexError) as error:
        raise _unreadable(path, error) from error
    return values.reshape(len(CHANNELS), SAMPLES) if defects.scrambled else values.T


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: cannot be read as HDF5 ({error}). Copy it again.")


SOURCE = Source(FORMAT, _pairs, read, CREDIT, montage="tcp20", mains=60.0)
