"""Writing files so that nothing is lost: never half of one, never over a user's own; and locks."""

import contextlib
import hashlib
import json
import logging
import os
import re
import socket
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from espjax.errors import InputError

_PARTIAL = re.compile(r"\..*\.(?P<process>\d{1,9})(?:@(?P<host>[0-9a-f]{8}))?\.partial(?:\.[^.]*)?")
_DAY = 24 * 3600

# Reports, exports and alarm tables show who made them, also where no receipt was kept.
_SIGNED = re.compile(
    rb"\A\s*<!doctype html>.*?<h1><span>espjax report</span>"
    rb'|\A(?=.*?\0).*?\["Research software, not a medical device\."'
    rb"|\Aonset\tduration\ttrial_type\tprobability\trecording\n"
    rb"(?:[^\t\n]*\t[^\t\n]*\tprediction_alarm\t[^\n]*\n)*\Z",
    re.DOTALL,
)
_SIGNED_BYTES = 2**20

# The paths that a user named for output, each with its flag.
_claimed: dict[Path, str] = {}


def claim(path: Path, flag: str) -> None:
    """Refuses, before any work, a path that cannot be written or that holds a user's own file.

    Whatever `replacing` then writes there gets a receipt, so the same command can run again.
    """
    _refuse_foreign(path, flag)
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        cause = "may not be written to" if folder.is_dir() else "is not a folder"
        raise InputError(f"{path}: {folder} {cause}. Give another {flag}.")
    _claimed[path.absolute()] = flag
    clear_partials(path.parent)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path that takes the place of `path` when the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    clear_partials(path.parent)
    scratch = path.with_name(f".{path.stem[:48]}.{_tag(path)}.partial{path.suffix}")
    try:
        yield scratch
        if flag := _claimed.get(path.absolute()):
            _refuse_foreign(path, flag)  # The work may have taken hours.
            _keep_receipt(scratch, path)
        scratch.replace(path)
    except OSError as error:
        if error.filename in (None, str(scratch), scratch) and error.strerror:
            error.filename, error.filename2 = str(path), None
        raise
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Any) -> None:
    text = json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False)
    # A file's name need not be valid Unicode, and JSON reads these escapes back.
    write_text(path, text.encode(errors="backslashreplace").decode() + "\n")


@contextlib.contextmanager
def locked(folder: Path, name: str = ".lock", *, wait: bool = False) -> Iterator[None]:
    """Keeps other processes out. The system frees the lock when ours ends, however it does."""
    import filelock  # It imports asyncio, which commands that only read need not wait for.

    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / name)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout as error:
        if not wait:
            raise InputError(
                f"{folder}: another espjax process is working here. "
                "Wait for it to end, or choose another --workdir."
            ) from error
        logging.getLogger(__name__).warning(
            "Waiting for another process, which is building in %s.", folder
        )
        lock.acquire()
    try:
        clear_partials(folder)
        yield
    finally:
        lock.release()


def clear_partials(folder: Path) -> None:
    """Removes the scratch files that killed processes left in `folder`."""
    with contextlib.suppress(OSError):
        for path in folder.glob(".*.partial*"):
            if (found := _PARTIAL.fullmatch(path.name)) and _is_abandoned(path, found):
                path.unlink(missing_ok=True)


def _is_abandoned(path: Path, name: re.Match[str]) -> bool:
    import psutil

    if name["host"] in (None, _host()):
        return not psutil.pid_exists(int(name["process"]))
    # Another machine's processes cannot be seen from here, but none writes one file for a day.
    return time.time() - path.stat().st_mtime > _DAY


def _tag(path: Path) -> str:
    """Tells apart long names that begin alike, and says which process writes."""
    return f"{zlib.crc32(os.fsencode(path.name)):x}.{os.getpid()}@{_host()}"


def _host() -> str:
    """Containers may share a host's name, and still count their processes apart."""
    processes = os.path.realpath("/proc/self/ns/pid").rpartition(":")[2]
    return f"{zlib.crc32(os.fsencode(socket.gethostname() + processes)):08x}"


def _refuse_foreign(path: Path, flag: str) -> None:
    if not path.exists():
        return
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "is not a plain file"
        raise InputError(f"{path}: {what}. Give {flag} a file's name.")
    if path.stat().st_size and not any(map(os.path.exists, _receipts(path, path))):
        with path.open("rb") as file:
            start = file.read(_SIGNED_BYTES)
            file.seek(max(len(start), path.stat().st_size - _SIGNED_BYTES))
            if _SIGNED.match(start + file.read()):
                return
        raise InputError(
            f"{path}: espjax did not write this file, or it was changed since. It is left as "
            f"it is. Give another {flag}, or delete the file."
        )


def _receipts(content: Path, path: Path) -> list[Path]:
    """A receipt is an empty file named after the contents: in the cache, or else beside them."""
    with content.open("rb") as file:
        name = hashlib.file_digest(file, "sha256").hexdigest()[:32]
    return [cache_folder() / "written" / name, path.with_name(f".espjax-{name}")]


def _keep_receipt(content: Path, path: Path) -> None:
    for receipt in _receipts(content, path):
        with contextlib.suppress(OSError):
            receipt.parent.mkdir(parents=True, exist_ok=True)
            receipt.touch()
            return


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or from_home("~/.cache"), "espjax")


def from_home(path: str | os.PathLike) -> Path:
    """Expands `~`. Unlike `Path.expanduser`, it takes `~draft.edf` for the plain name it is."""
    expanded = Path(os.path.expanduser(path))  # noqa: PTH111
    return expanded.absolute() if str(expanded).startswith("~") else expanded
