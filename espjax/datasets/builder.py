"""The TFDS builder behind both the trainer's store and the public datasets."""

import abc
import dataclasses
import functools
import hashlib
import json
import logging
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import tensorflow_datasets as tfds
from tqdm import tqdm

from espjax.core.cohort import Credit
from espjax.datasets import shard_files
from espjax.datasets.shard_files import (
    SMALLER_OR_ELSEWHERE,
    Receipt,
    is_done,
    unreadable_files,
    whole_receipt,
    writing_to,
)
from espjax.datasets.shards import Shard
from espjax.errors import InputError
from espjax.files import bucket_datasets
from espjax.files.atomic import locked

FORMAT_VERSION = 1

_SHARD_OVERHEAD_BYTES = 2**17
_LIMIT = "max_examples_per_split"
_log = logging.getLogger("espjax")


@dataclasses.dataclass(frozen=True)
class Contents:
    """What a build is to hold: shards by split, and the JSON of `info.metadata`."""

    splits: Mapping[str, Sequence[Shard]]
    metadata: Mapping[str, Any]

    @functools.cached_property
    def fingerprint(self) -> str:
        shards = {name: [shard.fingerprint() for shard in s] for name, s in self.splits.items()}
        return hashlib.sha256(repr((FORMAT_VERSION, shards)).encode()).hexdigest()[:20]


class _OfflineInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """TFDS would look the dataset up in its cloud bucket."""


class WindowBuilder(tfds.core.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Windows of EEG in ArrayRecord shards.

    TFDS's own build writes one shard after another and discards them all when it is
    interrupted. This one writes them in parallel to a folder that outlives the process,
    and renames that folder when all are whole.
    """

    VERSION = tfds.core.Version(f"{FORMAT_VERSION}.0.0")

    def __init__(self, *, data_dir: Any = None, file_format: Any = None, **kwargs: Any) -> None:
        _require_array_record(file_format)
        root = bucket_datasets.datasets_folder(
            data_dir or tfds.core.constants.get_default_data_dir()
        )
        super().__init__(data_dir=root.absolute(), file_format="array_record", **kwargs)

    @abc.abstractmethod
    def _contents(self, manual_dir: Path | None) -> Contents | None:
        """Returns what to build, or None to use the dataset that was built before."""

    def download_and_prepare(
        self, *, download_config: Any = None, file_format: Any = None, **unused: Any
    ) -> None:
        """Builds what is missing. No EEG is downloaded."""
        _require_array_record(file_format)
        config = download_config or tfds.download.DownloadConfig()
        folder, overwrite = Path(self.data_dir), config.download_mode.overwrite_dataset
        if not overwrite:
            bucket_datasets.download_dataset(folder)
        contents = self._contents(config.manual_dir)
        if contents is not None:
            contents, replaces_trial = _limited(contents, config.max_examples_per_split, folder)
            overwrite |= replaces_trial
        if contents is None:
            read_metadata(folder)
        elif overwrite or not self._is_whole(contents):
            with writing_to(folder.parent), locked(folder.parent, ".build.lock", wait=True):
                if overwrite:
                    shutil.rmtree(folder, ignore_errors=True)
                if not self._is_whole(contents):
                    self._build(contents, config)
        if contents is not None:
            bucket_datasets.upload_dataset(folder)
        self.info.read_from_directory(folder)

    def as_data_source(self, *args: Any, **kwargs: Any) -> Any:
        if most := read_metadata(Path(self.data_dir)).get(_LIMIT):
            _log.warning(
                "%s is a trial build, with at most %d examples in a split. Name its source again, "
                "without max_examples_per_split, to build all of it.",
                self.data_dir,
                most,
            )
        return super().as_data_source(*args, **kwargs)

    def as_dataset(self, *args: Any, **kwargs: Any) -> NoReturn:
        name = "/".join([self.name, self.builder_config.name])
        raise InputError(
            f"{name} is built, but tfds.load and as_dataset need tf.data, which cannot read its "
            f"ArrayRecord files. Call tfds.data_source({name!r}, split=..., data_dir=...) instead."
        )

    def shard_paths(self, contents: Contents, folder: Path) -> dict[str, list[Path]]:
        templates = {name: self._get_filename_template(name) for name in contents.splits}
        return {
            name: [folder / path.name for path in templates[name].sharded_filepaths(len(shards))]
            for name, shards in contents.splits.items()
        }

    def _shard_iterators_per_split(self, dl_manager: Any) -> Mapping[str, Sequence[Shard]]:
        contents = self._contents(dl_manager.manual_dir)
        return contents.splits if contents else {}

    def _describe(self, shape: Sequence[int | None], dtype: Any, credit: Credit) -> Any:
        """Returns the `DatasetInfo` for inputs of this shape and type."""
        features = tfds.features
        return _OfflineInfo(
            builder=self,
            description=credit.description,
            citation=credit.citation,
            license=credit.licence or None,
            homepage=credit.homepage,
            features=features.FeaturesDict(
                {
                    "inputs": features.Tensor(shape=tuple(shape), dtype=dtype, encoding="bytes"),
                    "label": features.ClassLabel(names=["interictal", "preictal"]),
                    **{key: features.Text() for key in ("subject", "session", "recording")},
                    **dict.fromkeys(("seizure", "group", "digest"), np.int64),
                    # As bytes, because records hold other floats in single precision.
                    "start_seconds": features.Tensor(shape=(), dtype=np.float64, encoding="bytes"),
                    "has_signal": np.bool_,
                }
            ),
            supervised_keys=("inputs", "label"),
            metadata=tfds.core.MetadataDict(),
        )

    def _is_whole(self, contents: Contents) -> bool:
        folder = Path(self.data_dir)
        metadata = read_metadata(folder)
        if metadata.get("fingerprint", contents.fingerprint) != contents.fingerprint:
            raise InputError(
                f"{folder} was built from other files, or from the same before they changed. "
                "Delete it to build anew, give another data_dir, or name no source to use it."
            )
        paths = self.shard_paths(contents, folder)
        jobs = (
            job for name in paths for job in zip(paths[name], contents.splits[name], strict=True)
        )
        is_described = bool(metadata) and (folder / "dataset_info.json").exists()
        return is_described and all(is_done(*job) for job in jobs)

    def _build(self, contents: Contents, config: Any) -> None:
        folder = Path(self.data_dir)
        staging = staging_folder(folder, contents.fingerprint)
        paths = self.shard_paths(contents, staging)
        jobs = [
            job for name in paths for job in zip(paths[name], contents.splits[name], strict=True)
        ]
        windows = sum(len(shard.windows) for _, shard in jobs)
        missing = [job for job in jobs if not is_done(*job)]
        finished = windows - sum(len(shard.windows) for _, shard in missing)
        announce(folder, [shard for _, shard in missing], finished)
        if missing and (config.beam_runner or config.beam_options):
            runner, options = config.beam_runner or None, config.beam_options
            shard_files.write_with_beam(missing, self.info.features, runner, options)
        else:
            shard_files.write_with_threads(missing, self.info.features, finished)

        receipts = {name: [whole_receipt(path) for path in paths[name]] for name in paths}
        skipped = unreadable_files([receipt for split in receipts.values() for receipt in split])
        if not any(receipt.rows for split in receipts.values() for receipt in split):
            shutil.rmtree(staging)
            raise InputError(f"No window could be read. {skipped[0].reason}")
        self.info.set_splits(tfds.core.SplitDict(map(self._split_info, receipts.items())))
        metadata = dict(contents.metadata)
        metadata["skipped"] = [*metadata["skipped"], *map(vars, skipped)]
        metadata |= {"format_version": FORMAT_VERSION, "fingerprint": contents.fingerprint}
        self.info._metadata = tfds.core.MetadataDict(metadata)
        self.info.write_to_directory(staging)
        staging.rename(folder)

    def _split_info(self, split: tuple[str, Sequence[Receipt]]) -> Any:
        name, receipts = split
        return tfds.core.SplitInfo(
            name=name,
            shard_lengths=[len(receipt.rows) for receipt in receipts],
            num_bytes=sum(receipt.size for receipt in receipts),
            filename_template=self._get_filename_template(name),
        )


def _limited(contents: Contents, most: int | None, folder: Path) -> tuple[Contents, bool]:
    """Returns the first `most` windows of each split, and whether they replace a trial build."""
    built = read_metadata(folder)
    if most is not None and most < 1:
        raise InputError(f"{_LIMIT} is {most}. Give at least 1, or leave it out.")
    if most is not None and built and _LIMIT not in built:
        _log.warning("%s is built in full and is kept, so %s is not applied.", folder, _LIMIT)
    elif most is not None:
        splits = {name: list(_first(shards, most)) for name, shards in contents.splits.items()}
        contents = Contents(splits, {**contents.metadata, _LIMIT: most})
    is_other = (built.get("fingerprint"), built.get(_LIMIT)) != (contents.fingerprint, most)
    return contents, _LIMIT in built and is_other


def _first(shards: Sequence[Shard], windows: int) -> Iterator[Shard]:
    for shard in shards:
        if windows > 0:
            yield dataclasses.replace(shard, windows=shard.windows[:windows])
        windows -= len(shard.windows)


def _require_array_record(file_format: Any) -> None:
    if getattr(file_format, "value", file_format) not in (None, "array_record"):
        raise InputError(f"espjax builds ArrayRecord files, not {file_format}. Leave it unset.")


def read_metadata(folder: Path) -> dict[str, Any]:
    """Returns a built dataset's metadata, or nothing if there is none. Refuses a newer format."""
    try:
        metadata = json.loads((folder / "metadata.json").read_bytes())
    except (OSError, ValueError):
        return {}
    if (version := metadata.get("format_version", 0)) > FORMAT_VERSION:
        raise InputError(
            f"{folder}: a newer espjax built this dataset (format {version}; this one reads "
            f"{FORMAT_VERSION}). Upgrade espjax, or build elsewhere with --data_dir."
        )
    return metadata


def unfinished_folder(folder: Path, fingerprint: str) -> Path:
    return folder.with_name(f".unfinished-{folder.name}-{fingerprint}")


def staging_folder(folder: Path, fingerprint: str) -> Path:
    """Returns where shards gather, holding only what this build can use."""
    staging = unfinished_folder(folder, fingerprint)
    for other in folder.parent.glob(f".unfinished-{folder.name}-*"):
        if other != staging or folder.exists():
            shutil.rmtree(other)
    if folder.exists():
        _log.warning("%s is incomplete; what is missing is built again.", folder)
        folder.rename(staging)
    staging.mkdir(exist_ok=True)
    for scratch in staging.rglob(".*.partial*"):
        scratch.unlink()
    return staging


def announce(folder: Path, shards: Sequence[Shard], finished: int) -> None:
    """States the size of what is left to build, and stops if it cannot fit."""
    size = functools.partial(tqdm.format_sizeof, suffix="B")
    needed = sum(shard.stored_bytes + _SHARD_OVERHEAD_BYTES for shard in shards)
    if needed > (free := shutil.disk_usage(folder.parent).free):
        raise InputError(
            f"{folder}: the dataset needs {size(needed)}, and the disk has {size(free)} free. "
            f"{SMALLER_OR_ELSEWHERE}"
        )
    windows = sum(len(shard.windows) for shard in shards)
    resumed = f"; {finished:,} are there from an earlier build" if finished else ""
    _log.warning("Building %s windows (%s) in %s%s.", f"{windows:,}", size(needed), folder, resumed)
