"""Run folders and built datasets in a cloud bucket, worked on through a copy on the local disk.

A bucket has no renames and no locks, which the rest of espjax relies on. So all work is done on
local files, and those that changed are uploaded whenever they make a whole. The bucket holds
plain folders, which any tool can copy.

A run's copy belongs to one process and ends with it. A dataset's copy is kept for the next run.
"""

import atexit
import concurrent.futures
import contextlib
import dataclasses
import logging
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from espjax.errors import InputError, import_extra
from espjax.files import atomic
from espjax.files.ledger import LEDGER_FILE

_LIBRARIES = {"s3": "s3fs", "gs": "gcsfs"}
# `Path` makes one slash of the two. One letter would be a Windows drive.
_URL = re.compile(r"(?P<scheme>[A-Za-z][A-Za-z0-9+.-]+):/+(?P<key>.*)", re.DOTALL)
_TRANSFERS = 8

# The order of an upload, with all other files at None. Those before it show the files to be
# espjax's, and those after it show them to be whole.
_ORDER = ("config.json", LEDGER_FILE, None, "model.json", "metrics.json", "metadata.json")
_WRITER = ".writer"
_NOT_COPIED = re.compile(rf"\.\w*\.?lock|\..*\.partial.*|{re.escape(_WRITER)}")

_log = logging.getLogger(__name__)


def url_of(path: str | os.PathLike) -> str | None:
    """Returns the bucket's URL that `path` spells, or None for a local path. Refuses others."""
    if not (found := _url_in(path)):
        return None
    scheme, parts = found["scheme"].lower(), [part for part in found["key"].split("/") if part]
    if scheme not in _LIBRARIES:
        raise InputError(
            f"{_spelt(found)}: espjax knows only s3:// and gs:// addresses. "
            "Give one of those, or a path on this machine."
        )
    if not parts or {".", ".."} & set(parts) or "?" in found["key"]:
        raise InputError(f"{_spelt(found)}: not a folder in a bucket. Give {scheme}://BUCKET/NAME.")
    return f"{scheme}://{'/'.join(parts)}"


def refuse_url(path: str | os.PathLike) -> None:
    if found := _url_in(path):
        raise InputError(
            f"{_spelt(found)}: this must be a path on this machine. Only a run folder and "
            "--data_dir may lie in a bucket. Copy the files or mount the bucket, and name that."
        )


def _url_in(path: str | os.PathLike) -> re.Match[str] | None:
    found = _URL.fullmatch(str(path))
    # A local folder's name may end in a colon.
    if found and found["scheme"].lower() not in _LIBRARIES and Path(f"{found['scheme']}:").is_dir():
        return None
    return found


def _spelt(found: re.Match[str]) -> str:
    return f"{found['scheme']}://{found['key']}"


class _Remote:
    """The objects below one URL, by their relative names."""

    def __init__(self, url: str) -> None:
        self.url = url
        scheme, _, self._prefix = url.partition("://")
        import_extra(_LIBRARIES[scheme], "cloud")
        with self._explained():
            self._files = import_extra("fsspec", "cloud").filesystem(
                scheme, use_listings_cache=False
            )

    def listing(self) -> dict[str, tuple[int, str]]:
        """Returns each object's size, and a tag that changes when it does."""
        with self._explained():
            found = self._files.find(self._prefix, detail=True)
            if not found:
                self._files.ls(self._prefix.partition("/")[0])  # Fails if there is no such bucket.
        listing = {}
        for key, about in found.items():
            name = key.removeprefix(f"{self._prefix}/")
            # Consoles make empty objects for folders, and a name must not lead out of the copy.
            if name != key and not {"", ".", ".."} & set(name.split("/")) and _is_copied(name):
                listing[name] = (about["size"], str(about.get("ETag") or about.get("etag")))
        return listing

    def read(self, name: str) -> bytes | None:
        with self._explained(), contextlib.suppress(FileNotFoundError):
            return self._files.cat_file(f"{self._prefix}/{name}")
        return None

    def write(self, name: str, content: bytes) -> None:
        with self._explained():
            self._files.pipe_file(f"{self._prefix}/{name}", content)

    def download(self, names: Iterable[str], folder: Path) -> None:
        def one(name: str) -> None:
            # Another fold's job may have deleted an old checkpoint since the listing.
            passing = [FileNotFoundError] if "checkpoints/" in name else []
            with contextlib.suppress(*passing), atomic.replacing(folder / name) as scratch:
                self._files.get_file(f"{self._prefix}/{name}", str(scratch))

        self._each(one, names)

    def upload(self, names: Iterable[str], folder: Path) -> None:
        def turn(name: str) -> int:
            own = name.rpartition("/")[2]
            return _ORDER.index(own if own in _ORDER else None)

        def one(name: str) -> None:
            self._files.put_file(str(folder / name), f"{self._prefix}/{name}")

        names = list(names)
        for now in sorted(set(map(turn, names))):
            self._each(one, [name for name in names if turn(name) == now])

    def remove(self, names: Iterable[str]) -> None:
        def one(name: str) -> None:
            with contextlib.suppress(FileNotFoundError):
                self._files.rm_file(f"{self._prefix}/{name}")

        self._each(one, names)

    def _each(self, transfer: Callable[[str], None], names: Iterable[str]) -> None:
        with self._explained(), concurrent.futures.ThreadPoolExecutor(_TRANSFERS) as pool:
            list(pool.map(transfer, names))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each cloud's library has errors of its own.
            if isinstance(error, OSError) and error.filename and Path(error.filename).is_absolute():
                raise  # The local disk's.
            cause = str(error).strip().partition("\n")[0][:200].rstrip(". ")
            raise InputError(
                f"{self.url}: cannot use the bucket: {cause or type(error).__name__}. Check its "
                "name, your credentials and the connection, and run the same command again."
            ) from error


def _is_copied(name: str) -> bool:
    return not _NOT_COPIED.fullmatch(name.rpartition("/")[2])


def _files_in(folder: Path) -> dict[str, tuple[int, int, int]]:
    """Returns for each file what changes when it is written or replaced."""
    found = {}
    for path in folder.rglob("*"):
        if path.is_file() and _is_copied(path.name):
            status = path.stat()
            name = path.relative_to(folder).as_posix()
            found[name] = (status.st_size, status.st_mtime_ns, status.st_ino)
    return found


def _below(root: Path, url: str) -> Path:
    return root.joinpath(*url.split("://", 1))


def _url_below(root: Path, path: Path) -> str | None:
    parts = path.relative_to(root).parts if path.is_relative_to(root) else ()
    return f"{parts[0]}://{'/'.join(parts[1:])}" if len(parts) > 1 else None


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
    return atomic.from_home(os.fspath(run)) if url is None else _below(_own_copies().root, url)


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
    if _copies is None or not (url := _url_below(_copies.root, folder)):
        return folder
    remote, synced = _Remote(url), _copies.synced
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
    ours = _files_in(folder)
    for name in ours.keys() - theirs.keys():
        if not (without and re.match(without, name)):
            _delete(folder / name, folder)
            synced.pop(folder / name, None)
    stale = [name for name in theirs if synced.get(folder / name) != (ours.get(name), theirs[name])]
    remote.download(stale, folder)
    ours = _files_in(folder)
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
        ours = _files_in(bucket)
        changed = [name for name in ours if synced.get(bucket / name, [None])[0] != ours[name]]
        known = [p.relative_to(bucket).as_posix() for p in synced if p.is_relative_to(bucket)]
        gone = [name for name in known if name not in ours]
        if changed or gone:
            remote = _Remote(str(_url_below(_copies.root, bucket)))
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
    remote = _Remote(str(_url_below(copies.root, copies.writing)))
    if copies.token is None:
        copies.token = uuid.uuid4().hex.encode()
        remote.write(_WRITER, copies.token)
    elif remote.read(_WRITER) != copies.token:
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
    if _copies is None or not _url_below(_copies.root, folder):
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


def datasets_folder(data_dir: str | os.PathLike) -> Path:
    """Returns the local folder in which the datasets of `data_dir` are built and read."""
    url = url_of(data_dir)
    return Path(data_dir).expanduser() if url is None else _below(_datasets_root(), url)


def _datasets_root() -> Path:
    return (atomic.cache_folder() / "bucket-datasets").resolve()


def download_dataset(folder: Path) -> None:
    """Fills the copy of a bucket's dataset, if the bucket holds that dataset whole."""
    if not (url := _url_below(_datasets_root(), folder)):
        return
    remote, marker = _Remote(url), folder / "metadata.json"
    if (described := remote.read(marker.name)) is None:
        return
    with atomic.locked(folder.parent, ".build.lock", wait=True):
        if not marker.exists() or marker.read_bytes() != described:
            shutil.rmtree(folder, ignore_errors=True)
        ours = {name: state[0] for name, state in _files_in(folder).items()}
        missing = {name: n for name, (n, _) in remote.listing().items() if ours.get(name) != n}
        if missing:
            _log.warning("Downloading %.1f MB from %s.", sum(missing.values()) / 1e6, url)
            marker.unlink(missing_ok=True)
            remote.download(missing.keys() - {marker.name}, folder)
            remote.download([marker.name], folder)


def upload_dataset(folder: Path) -> None:
    """Uploads whatever the bucket lacks of a whole dataset."""
    if not (url := _url_below(_datasets_root(), folder)):
        return
    remote, marker = _Remote(url), folder / "metadata.json"
    theirs = {name: size for name, (size, _) in remote.listing().items()}
    ours = {name: state[0] for name, state in _files_in(folder).items()}
    if remote.read(marker.name) != marker.read_bytes():
        remote.remove(theirs.keys() & {marker.name})
    else:
        ours = {name: size for name, size in ours.items() if theirs.get(name) != size}
    if ours:
        _log.warning("Uploading %.1f MB to %s.", sum(ours.values()) / 1e6, url)
        remote.upload(ours, folder)
