"""The datasets that espjax reads: tells which one a folder is, and reads it."""

import dataclasses
import os
from importlib import import_module
from pathlib import Path

from espjax.config.settings import DataSettings, Settings
from espjax.core.cohort import Cohort
from espjax.errors import InputError
from espjax.files import bucket_datasets, conventions, urls
from espjax.sources import features
from espjax.sources.common.amplitudes import refuse_volts
from espjax.sources.common.folders import Source, has_file, results_in
from espjax.sources.common.recordings import unread_recordings
from espjax.sources.corrections import with_corrections
from espjax.sources.marks.settle import settle
from espjax.sources.tables.names import unknown_headers

# In the order of detection. Any folder of EEG files may be a lab's, so it is late. Features
# may lie beside the EEG that they came from, and a corpus beside what a lab made of it.
_MODULES = "tusz kaggle melbourne mlspred clips bids chbmit siena epilepsiae lab features swec"
SOURCES: list[Source] = [import_module(f"{__package__}.{name}").SOURCE for name in _MODULES.split()]


def read_cohort(path: Path, rate: float | None = None, data: DataSettings | None = None) -> Cohort:
    """Reads a dataset's headers and annotations.

    Args:
        rate: For files that state none.
        data: Has the lab's zone, columns, encoding and labels, and says what becomes of
            doubtful marks.
    """
    urls.refuse_url(path)
    with conventions.applied(conventions.Conventions.of(vars(data) if data else {})):
        cohort = _read(path, rate, data is not None and data.doubtful_marks == "avoid")
        notices = unknown_headers(cohort.tables)
    if "seizures.csv" in results_in(path) and (path / "seizures.csv").exists():
        notices.append("seizures.csv is not read, since a run wrote it. Keep runs apart from data.")
    return dataclasses.replace(cohort, notices=(*cohort.notices, *notices))


def _read(path: Path, rate: float | None, avoid_doubtful: bool) -> Cohort:
    if path.is_file() and features.feature_files(path):
        return settle(features.read(path), avoid_doubtful=avoid_doubtful)
    if not path.is_dir():
        cause = (
            "this is a file. Give its folder" if path.exists() else "no such folder. Check the path"
        )
        raise InputError(f"{path}: {cause}.")
    unread = unread_recordings(path)
    try:
        source = _source_of(path)
        cohort = source.read(path, rate)
        cohort = cohort if source.name == "lab" else with_corrections(cohort)
        cohort = settle(cohort, avoid_doubtful=avoid_doubtful)
    except InputError as error:
        if not unread:
            raise
        more = f" So are {len(unread) - 1} more." if len(unread) > 1 else ""
        raise InputError(
            f"{error}\n{unread[0].path} is left out.{more} {unread[0].reason}."
        ) from error
    skipped = (*cohort.skipped, *unread)
    return dataclasses.replace(cohort, mains=cohort.mains or source.mains, skipped=skipped)


def _source_of(path: Path) -> Source:
    for source in SOURCES:
        if source.detects(path) if callable(source.detects) else has_file(path, source.detects):
            return source
    corpora = ", ".join(source.name for source in SOURCES if source.credit)
    raise InputError(
        f"{path}: no dataset found. Give a folder of EEG files with a seizures.csv, a folder that "
        "holds preictal/ and interictal/, one with SUBJECT/features.csv or SUBJECT.npz, "
        f"a BIDS dataset, or one of these as it is shipped, unpacked: {corpora}."
    )


def load_cohort(settings: Settings) -> Cohort:
    """Reads `config.data.path`, or the simulated cohort if there is none."""
    if settings.data.path is not None:
        data = settings.data
        cohort = read_cohort(Path(settings.data.path).expanduser(), data.rate, data)
        refuse_volts(cohort)
        return cohort

    from espjax.sources.simulated import simulated_folder

    return read_cohort(simulated_folder(settings.simulated, settings.seed, builds_folder(settings)))


def builds_folder(settings: Settings) -> Path:
    """Returns `--data_dir`, or else the folder that TFDS uses, without importing TFDS."""
    folder = settings.data.cache or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets"
    return bucket_datasets.datasets_folder(folder).resolve()
