"""Copies files to and from a cloud bucket, in an order that never shows half a folder as whole."""

import concurrent.futures
import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from espjax.errors import InputError, import_extra
from espjax.files import atomic
from espjax.files.ledger import LEDGER_FILE
from espjax.files.urls import LIBRARIES

_TRANSFERS = 8

# The order of an upload, with all other files at None. Those before it show the files to be
# espjax's, and those after it show them to be whole.
_ORDER = ("config.json", LEDGER_FILE, None, "model.json", "metrics.json", "metadata.json")
WRITER_FILE = ".writer"
_NOT_COPIED = re.compile(rf"\.\w*\.?lock|\..*\.partial.*|{re.escape(WRITER_FILE)}")


class Remote:
    """The objects below one URL, by their relative names."""

    def __init__(self, url: str) -> None:
        self.url = url
        scheme, _, self._prefix = url.partition("://")
        import_extra(LIBRARIES[scheme], "cloud")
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


def files_in(folder: Path) -> dict[str, tuple[int, int, int]]:
    """Returns for each file what changes when it is written or replaced."""
    found = {}
    for path in folder.rglob("*"):
        if path.is_file() and _is_copied(path.name):
            status = path.stat()
            name = path.relative_to(folder).as_posix()
            found[name] = (status.st_size, status.st_mtime_ns, status.st_ino)
    return found
