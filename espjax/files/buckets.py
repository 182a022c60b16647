"""Run folders in a cloud bucket, worked on through a local copy that ends with the process.

A bucket has no renames and no locks, which the rest of espjax relies on. So all work is done on
local files, and those that changed are uploaded whenever they make a whole. The bucket holds
plain folders, which any tool can copy.
"""

import atexit
import contextlib
import dataclasses
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from espjax.errors import InputError
from espjax.files import atomic
from espjax.files.ledger import LEDGER_FILE
from espjax.files.remote import WRITER_FILE, Remote, files_in
from espjax.files.urls import path_below, url_below, url_of


@dataclasses.dataclass
class _RunCopies:
    """This process's copies of run folders, laid out as SCHEME/BUCKET/NAME.

    Attributes:
        synced: For each file that is as in the bucket: its local state, and the object's if known.
        writing: The run that this process alone may write to.
        token: What that run's `.writer` holds, once this process has written to it.
    """

    root: Path
    lock: Any
    synced: dict[Path, tuple[tuple, tuple | None]] = dataclasses.field(default_factory=dict)
    writing: Path | None = None
    token: bytes | None = None


_copies: _RunCopies | None = None


def _own_copies() -> _RunCopies:
    import filelock

    global _copies
    if _copies is None:
        parent = (atomic.cache_folder() / "bucket-runs").resolve()
        with atomic.locked(parent, wait=True):
            for other in filter(Path.is_dir, parent.iterdir()):  # Killed processes leave theirs.
                with contextlib.suppress(OSError), filelock.FileLock(other / ".lock", timeout=0):
                    shutil.rmtree(other)
            root = Path(tempfile.mkdtemp(dir=parent))
            _copies = _RunCopies(root, filelock.FileLock(root / ".lock", thread_local=False))
            _copies.lock.acquire()
        atexit.register(shutil.rmtree, root, ignore_errors=True)
    return _copies


def run_folder(run: str | os.PathLike) -> Path:
    """Returns the local folder that stands for `run`. Nothing is downloaded yet."""
    url = url_of(run)
    return atomic.from_home(os.fspath(run)) if url is None else path_below(_own_copies().root, url)


def is_copy(path: Path) -> bool:
    return _copies is not None and path.is_relative_to(_copies.root)


def as_urls(text: str) -> str:
    """Names the bucket's folders in a message, in place of their short-lived copies."""
    if _copies is None:
        return text
    return re.sub(rf"{re.escape(str(_copies.root))}/(\w+)/", r"\1://", text)


def fetch(run: str | os.PathLike, without: str = "", marker: str = "config.json") -> Path:
    """Returns `run_folder(run)`, having made it equal to the bucket's.

    Args:
        without: A regular expression for the start of the names that are not needed.
        marker: The file that shows the folder to be espjax's. Without it, what is there may be
            terabytes of something else, and is refused.
    """
    folder = run_folder(run)
    if _copies is None or not (url := url_below(_copies.root, folder)):
        return folder
    remote, synced = Remote(url), _copies.synced
    theirs = remote.listing()
    if marker and theirs and marker not in theirs:
        raise InputError(
            f"{url}: holds {min(theirs)}, and is not the folder of one espjax run. "
            "Nothing was changed. Name a run's folder, or for a new run an empty one."
        )
    if marker and without and not theirs:
        raise InputError(f"{url}: not a run folder. Give the --workdir of `espjax train`.")
    theirs = {
        name: tag for name, tag in theirs.items() if not (without and re.match(without, name))
    }
    ours = files_in(folder)
    for name in ours.keys() - theirs.keys():
        if not (without and re.match(without, name)):
            _delete(folder / name, folder)
            synced.pop(folder / name, None)
    stale = [name for name in theirs if synced.get(folder / name) != (ours.get(name), theirs[name])]
    remote.download(stale, folder)
    ours = files_in(folder)
    synced.update({folder / name: (ours[name], theirs[name]) for name in stale if name in ours})
    return folder


def fetch_models(run: str | os.PathLike, fold: int | str | None = None) -> Path:
    """Like `fetch`, for the final models, one fold's, or with "all" every one."""
    without = "baseline/|.*/checkpoints/"
    if fold != "all":
        without += "|folds/" if fold is None else f"|final/|folds/(?!{int(fold)}/)"
    return fetch(run, without)


def fetch_files(folder: str | os.PathLike, names: Iterable[str]) -> Path:
    """Like `fetch`, for the few files of its own that a folder of several runs has."""
    wanted = "|".join(map(re.escape, [LEDGER_FILE, *names]))
    return fetch(folder, without=f"(?!({wanted})$)", marker="")


def _delete(path: Path, top: Path) -> None:
    """Also removes the folders that this empties, since a bucket has none."""
    path.unlink()
    with contextlib.suppress(OSError):
        for parent in path.relative_to(top).parents[:-1]:
            (top / parent).rmdir()


def push() -> None:
    """Uploads what changed in the copies of runs, and then deletes what is gone from them.

    Call it whenever the files make a whole. If it is cut short, the bucket is left as a killed
    process would leave a local folder.
    """
    if _copies is None:
        return
    synced = _copies.synced
    for bucket in sorted(_copies.root.glob("*/*")):
        ours = files_in(bucket)
        changed = [name for name in ours if synced.get(bucket / name, [None])[0] != ours[name]]
        known = [p.relative_to(bucket).as_posix() for p in synced if p.is_relative_to(bucket)]
        gone = [name for name in known if name not in ours]
        if changed or gone:
            remote = Remote(str(url_below(_copies.root, bucket)))
            _keep_other_writers_out(_copies)
            remote.upload(changed, bucket)
            synced.update({bucket / name: (ours[name], None) for name in changed})
            remote.remove(gone)
            for name in gone:
                del synced[bucket / name]


def _keep_other_writers_out(copies: _RunCopies) -> None:
    """The newest process wins, since a machine that was switched off could never free a lock."""
    if copies.writing is None:
        return
    remote = Remote(str(url_below(copies.root, copies.writing)))
    if copies.token is None:
        copies.token = uuid.uuid4().hex.encode()
        remote.write(WRITER_FILE, copies.token)
    elif remote.read(WRITER_FILE) != copies.token:
        raise InputError(
            f"{remote.url}: another espjax process has taken this run over, or it was deleted, so "
            "this one stops. To share a run among machines, give each its own --fold."
        )


@contextlib.contextmanager
def working_in(run: str | os.PathLike, *, alone: bool) -> Iterator[Path]:
    """Yields the local folder of a run that is to be written, and uploads it at the end.

    Args:
        alone: Whether to stop when a later process writes to the same run.
    """
    folder = run_folder(run)
    if _copies is None or not url_below(_copies.root, folder):
        yield folder
        return
    copies = _copies
    try:
        fetch(folder)
        copies.writing, copies.token = folder if alone else None, None
        yield folder
        push()
    except InputError as error:
        raise InputError(as_urls(str(error))) from error
    except KeyboardInterrupt as stop:
        raise KeyboardInterrupt(as_urls(str(stop))) from None
    finally:
        # What a failed run left must never be uploaded with another's files.
        copies.writing = None
        copies.synced = {p: s for p, s in copies.synced.items() if not p.is_relative_to(folder)}
        shutil.rmtree(folder, ignore_errors=True)
