"""Tells a bucket's address from a local path, and gives its copy a place on the local disk."""

import os
import re
from pathlib import Path

from espjax.errors import InputError

LIBRARIES = {"s3": "s3fs", "gs": "gcsfs"}
# `Path` makes one slash of the two. One letter would be a Windows drive.
_URL = re.compile(r"(?P<scheme>[A-Za-z][A-Za-z0-9+.-]+):/+(?P<key>.*)", re.DOTALL)


def url_of(path: str | os.PathLike) -> str | None:
    """Returns the bucket's URL that `path` spells, or None for a local path. Refuses others."""
    if not (found := _url_in(path)):
        return None
    scheme, parts = found["scheme"].lower(), [part for part in found["key"].split("/") if part]
    if scheme not in LIBRARIES:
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
    if found and found["scheme"].lower() not in LIBRARIES and Path(f"{found['scheme']}:").is_dir():
        return None
    return found


def _spelt(found: re.Match[str]) -> str:
    return f"{found['scheme']}://{found['key']}"


def path_below(root: Path, url: str) -> Path:
    return root.joinpath(*url.split("://", 1))


def url_below(root: Path, path: Path) -> str | None:
    parts = path.relative_to(root).parts if path.is_relative_to(root) else ()
    return f"{parts[0]}://{'/'.join(parts[1:])}" if len(parts) > 1 else None
