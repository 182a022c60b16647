"""Writes a benchmark as the HDF5 and CSV files that code for MLSPred-Bench expects."""

import shutil
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Int
from tqdm.auto import tqdm

from espjax.datasets.store import WindowStore
from espjax.errors import InputError
from espjax.files import atomic, ledger, tables
from espjax.protocol.plan import Plan
from espjax.sources.mlspred import KEY
from espjax.sources.mlspred.benchmarks import CHANNELS, RATE, SAMPLES, SPLITS, Benchmark

_ROW_BYTES = SAMPLES * len(CHANNELS) * np.dtype(np.float64).itemsize
_MARK = "written_by_espjax"


def write_files(plan: Plan, raw: WindowStore, benchmark: Benchmark, folder: Path) -> list[Path]:
    """Writes each split in volts and in a fixed shuffled order. Returns the HDF5 files.

    Beside the authors' two files, `_origins.csv` says where each row comes from.
    """
    splits = np.array([subject.split for subject in plan.cohort.subjects])
    split_of_row = splits[plan.subject_of_recording[plan.windows.recording]]
    chosen = {split: np.flatnonzero((split_of_row == split) & raw.is_read) for split in SPLITS}
    chosen = {split: rows for split, rows in chosen.items() if len(rows)}
    paths = {split: folder / f"{benchmark.file_stem(split)}_values.hdf5" for split in chosen}
    if not paths:
        raise InputError(f"{plan.cohort.root}: no patient lies in a train, dev or eval folder.")
    for path in paths.values():
        _refuse_to_replace_foreign(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if (needed := len(raw) * _ROW_BYTES) > shutil.disk_usage(folder).free:
            raise OSError(f"they need {tqdm.format_sizeof(needed, 'B')}, more than is free")
        for split, rows in chosen.items():
            _write_split(plan, raw, np.random.default_rng(0).permutation(rows), paths[split])
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{folder}: cannot write the HDF5 files: {error}. Choose another folder for --hdf5."
        ) from error
    return list(paths.values())


def _refuse_to_replace_foreign(path: Path) -> None:
    """The authors' files have the same names, and may be the user's only copy."""
    try:
        with h5py.File(path, "r") as file:
            is_ours = _MARK in file.attrs
    except OSError:
        is_ours = False
    if path.exists() and not is_ours:
        raise InputError(f"{path}: espjax did not write this file. Choose another --hdf5 folder.")
    beside = [path.name.replace("_values.hdf5", end) for end in ("_labels.csv", "_origins.csv")]
    if is_ours:  # Its tables were written with it, perhaps before there was a list of them.
        ledger.adopt(path.parent, beside)
    ledger.reserve(path.parent, beside, "--hdf5 folder")


def _write_split(plan: Plan, raw: WindowStore, rows: Int[np.ndarray, " row"], path: Path) -> None:
    stem, windows = path.name.removesuffix("_values.hdf5"), plan.windows[rows]
    origins = [
        (p.subject, p.session, p.recording.name, p.recording.start + start / RATE)
        for p, start in zip(
            (plan.recordings[index] for index in windows.recording),
            windows.start.tolist(),
            strict=True,
        )
    ]
    with atomic.replacing(path) as scratch:
        with h5py.File(scratch, "w") as file:
            file.attrs.update({_MARK: True, "simulated": plan.cohort.simulated})
            tracings = file.create_dataset(KEY, (len(rows), SAMPLES, len(CHANNELS)), np.float64)
            for index, row in enumerate(tqdm(rows, desc=stem[-5:], leave=False, disable=None)):
                tracings[index] = raw[row].T.astype(np.float64) / 1e6
        # A kill from here on must not leave old values beside new labels.
        path.unlink(missing_ok=True)
        labels = "".join(f"{label}\r\n" for label in windows.label)
        atomic.write_text(path.with_name(f"{stem}_labels.csv"), labels)
        header = ("subject", "session", "recording", "start_seconds")
        tables.write_table(path.with_name(f"{stem}_origins.csv"), header, origins)
