"""Fetches open datasets from PhysioNet, and says how to get the others."""

import itertools
import logging
import os
import re
import urllib.parse
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import pooch
import requests
from tqdm.auto import tqdm

from espjax.errors import InputError
from espjax.files import atomic
from espjax.sources.registry import SOURCES

OPEN = {source.name: source.url for source in SOURCES if source.url}
BY_AGREEMENT = {source.name: source.agreement for source in SOURCES if source.agreement}

_CHECKSUMS = "SHA256SUMS.txt"
_LARGEST_LIST_BYTES = 2**24
_TIMEOUT_SECONDS = 60
_RETRIES = 2
_log = logging.getLogger("espjax")


def download(
    dataset: str, folder: Path | None, subjects: Sequence[str] = (), url: str | None = None
) -> list[str]:
    """Fetches `subjects`, or all, into `folder`. Returns the files that it then holds, checked.

    Args:
        url: A mirror of the dataset's folder on PhysioNet.
    """
    if dataset in BY_AGREEMENT:
        raise InputError(
            f"{dataset} needs an agreement, so espjax cannot fetch it. {BY_AGREEMENT[dataset]}. "
            "Pass the folder as it comes, with --data=FOLDER."
        )
    if dataset not in OPEN:
        raise InputError(f"No dataset is called {dataset}. Give {', '.join(OPEN | BY_AGREEMENT)}.")
    if folder is None:
        raise InputError(f"Name the folder to fill: espjax download {dataset} DIR [SUBJECT ...]")
    url = (url or OPEN[dataset]).rstrip("/") + "/"
    folder = atomic.from_home(folder).absolute()
    pooch.get_logger().setLevel(logging.WARNING)
    name = _CHECKSUMS
    try:
        listing = _fetch_listing(url + name)
        checksums = _choose(_parse_listing(listing, url + name), subjects, dataset)
        if (folder / name).exists() and (folder / name).read_bytes() != listing.encode():
            _set_aside(folder / name)
        atomic.write_text(folder / name, listing)
        files = pooch.create(folder, url, registry=checksums, retry_if_failed=_RETRIES)
        for name in tqdm(checksums, desc=dataset, unit="file", disable=None):
            files.fetch(name, downloader=_Resuming(folder, name))
    except InputError:
        raise
    except requests.RequestException as error:
        raise InputError(
            f"{url}{name}: the download failed ({_cause(error)}). "
            "Check the connection and run the same command: it goes on where it stopped."
        ) from error
    except ValueError as error:
        raise InputError(
            f"{url}{name}: what arrived does not match its checksum, and was not kept. "
            "Run the same command later, or try a mirror with --url."
        ) from error
    except OSError as error:
        raise InputError(
            f"{folder / name}: cannot write it: {error.strerror or error}. "
            "Free some space or choose another folder; finished files are kept."
        ) from error
    return list(checksums)


class _Resuming:
    """A downloader for Pooch, whose own would start a long recording from its first byte."""

    def __init__(self, folder: Path, name: str) -> None:
        self._name, self._target = name, folder / name
        self._part = self._target.with_name(f".{self._target.name}.part")

    def __call__(self, url: str, output: str, files: pooch.Pooch) -> None:
        # S3 reads a plus as a space, and any server reads # and ? as the end of the path.
        url = url.removesuffix(self._name) + urllib.parse.quote(self._name)
        have = self._part.stat().st_size if self._part.exists() else 0
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
        with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as response:
            if response.status_code != requests.codes.range_not_satisfiable:  # Else all is here.
                response.raise_for_status()
                self._append(response, have * (response.status_code == requests.codes.partial))
        self._part.replace(output)
        if self._target.exists():
            _set_aside(self._target)

    def _append(self, response: requests.Response, have: int) -> None:
        total = have + int(response.headers.get("Content-Length", 0))
        with (
            self._part.open("ab" if have else "wb") as file,
            tqdm(
                desc=self._target.name,
                initial=have,
                total=total,
                unit="B",
                unit_scale=True,
                leave=False,
                disable=None,
            ) as bar,
        ):
            for chunk in response.iter_content(2**16):
                bar.update(file.write(chunk))


def _set_aside(path: Path) -> None:
    """Perhaps the user corrected the file, and has done so before."""
    ends = itertools.chain([""], map(str, itertools.count(2)))
    names = (path.with_name(f"{path.name}.old{end}") for end in ends)
    kept = path.rename(next(name for name in names if not os.path.lexists(name)))
    _log.warning("%s differs from the published file; it is kept as %s.", path, kept)


def _fetch_listing(url: str) -> str:
    with requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as response:
        response.raise_for_status()
        content = b""
        for chunk in response.iter_content(2**20):
            if len(content := content + chunk) > _LARGEST_LIST_BYTES:
                raise InputError(f"{url}: over 16 MB, so no list of checksums. Check --url.")
    return content.decode(errors="replace")


def _parse_listing(listing: str, url: str) -> dict[str, str]:
    checksums = {}
    for line in filter(str.strip, listing.splitlines()):
        match = re.fullmatch(r"([0-9a-f]{64}) [ *]?([^\\:]+)", line.strip())
        path = PurePosixPath(match[2] if match else "")
        if not match or not path.parts or path.is_absolute() or ".." in path.parts:
            raise InputError(
                f"{url}: {line[:100]!r} is not a checksum and a file within the dataset. "
                "Check --url, and that no sign-in page stands in the way."
            )
        checksums[str(path)] = match[1]
    if not checksums:
        raise InputError(f"{url}: it lists no file. Check --url.")
    return checksums


def _choose(checksums: dict[str, str], subjects: Sequence[str], dataset: str) -> dict[str, str]:
    """Puts annotations first, so that an unfinished download can be used already."""
    folder_of = {name: name.partition("/")[0] if "/" in name else "" for name in checksums}
    known = {folder.lower(): folder for folder in sorted(set(folder_of.values()) - {""})}
    if unknown := [subject for subject in subjects if subject.lower() not in known]:
        raise InputError(
            f"{dataset} has no subject {', '.join(unknown)}. It has {', '.join(known.values())}."
        )
    wanted = {"", *(known[subject.lower()] for subject in subjects or known)}
    names = sorted(checksums, key=lambda name: (name.endswith(".edf"), name))
    return {name: checksums[name] for name in names if folder_of[name] in wanted}


def _cause(error: requests.RequestException) -> str:
    if error.response is not None:
        return f"the server answers {error.response.status_code} {error.response.reason}"
    if isinstance(error, requests.Timeout):
        return "the server does not answer"
    if isinstance(error, ValueError):
        return "that is no web address"
    return "the connection could not be made, or broke"
