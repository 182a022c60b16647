"""Built datasets in a cloud bucket, read through a local copy that is kept for the next run."""

import logging
import os
import shutil
from pathlib import Path

from espjax.files import atomic
from espjax.files.remote import Remote, files_in
from espjax.files.urls import path_below, url_below, url_of

_log = logging.getLogger(__name__)


def datasets_folder(data_dir: str | os.PathLike) -> Path:
    """Returns the local folder in which the datasets of `data_dir` are built and read."""
    url = url_of(data_dir)
    return Path(data_dir).expanduser() if url is None else path_below(_datasets_root(), url)


def _datasets_root() -> Path:
    return (atomic.cache_folder() / "bucket-datasets").resolve()


def download_dataset(folder: Path) -> None:
    """Fills the copy of a bucket's dataset, if the bucket holds that dataset whole."""
    if not (url := url_below(_datasets_root(), folder)):
        return
    remote, marker = Remote(url), folder / "metadata.json"
    if (described := remote.read(marker.name)) is None:
        return
    with atomic.locked(folder.parent, ".build.lock", wait=True):
        if not marker.exists() or marker.read_bytes() != described:
            shutil.rmtree(folder, ignore_errors=True)
        ours = {name: state[0] for name, state in files_in(folder).items()}
        missing = {name: n for name, (n, _) in remote.listing().items() if ours.get(name) != n}
        if missing:
            _log.warning("Downloading %.1f MB from %s.", sum(missing.values()) / 1e6, url)
            marker.unlink(missing_ok=True)
            remote.download(missing.keys() - {marker.name}, folder)
            remote.download([marker.name], folder)


def upload_dataset(folder: Path) -> None:
    """Uploads whatever the bucket lacks of a whole dataset."""
    if not (url := url_below(_datasets_root(), folder)):
        return
    remote, marker = Remote(url), folder / "metadata.json"
    theirs = {name: size for name, (size, _) in remote.listing().items()}
    ours = {name: state[0] for name, state in files_in(folder).items()}
    if remote.read(marker.name) != marker.read_bytes():
        remote.remove(theirs.keys() & {marker.name})
    else:
        ours = {name: size for name, size in ours.items() if theirs.get(name) != size}
    if ours:
        _log.warning("Uploading %.1f MB to %s.", sum(ours.values()) / 1e6, url)
        remote.upload(ours, folder)
