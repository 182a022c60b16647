"""One model's folder: what it was fitted on, and what is kept so that no work is done twice.

Every process of a run makes the same calls, and the first one writes.
"""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Float32

from espjax.files import atomic, buckets
from espjax.run_folder import checkpoints
from espjax.run_folder.model_card import CARD_FILE
from espjax.runtime import hosts
from espjax.runtime.probe import PROBE_FILE, agree, kept_probe

OUT_OF_SAMPLE_FILE = "out_of_sample.npy"
# Where the model's front ends are not those that the fold began with, as after a search.
OWN_PROBE_FILE = "chosen_front_end.npy"

_FINGERPRINT_FILE, _KEY_FILE, _SCORES_FILE = "fingerprint.txt", "key.json", "scores.npz"
_UNFINISHED = ("checkpoints", "members", "search", CARD_FILE)


class Origin(NamedTuple):
    """What a model is fitted on.

    Attributes:
        fingerprint: Of the signal and the labels, wherever the files lie.
        key: As `Estimator.key` gives it. Entries that only one of two keys has are not compared.
        probe: The front ends' output for fixed noise.
    """

    fingerprint: str
    key: dict[str, str]
    probe: Float32[np.ndarray, " value"]


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


def why_stale(folder: Path, origin: Origin) -> str | None:
    """Returns what has changed since the model in `folder` was begun."""
    with contextlib.suppress(FileNotFoundError):
        if (folder / _FINGERPRINT_FILE).read_bytes() != origin.fingerprint.encode():
            return "on other data, other labels or another model file than this run has now"
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError):
        for what, then in dict(json.loads((folder / _KEY_FILE).read_bytes())).items():
            if origin.key.get(what, then) != then:
                return f"with {what} than this run has now"
    if (kept := kept_probe(folder)) is not None and not agree(kept, origin.probe):
        return "with a front end that computed other features than it does now"
    return None


def is_begun(folder: Path) -> bool:
    return any((folder / name).exists() for name in _UNFINISHED)


def is_unknown(folder: Path) -> bool:
    """Whether `folder` holds a model, or a part of one, without a record of its data."""
    return is_begun(folder) and not (folder / _FINGERPRINT_FILE).exists()


def clear(folder: Path) -> None:
    """The fingerprint goes last, so that what a kill leaves is still known to be stale."""
    with atomic.locked(folder):
        (folder / CARD_FILE).unlink(missing_ok=True)
        checkpoints.remove(*(p for p in folder.glob("[!.]*") if p.name != _FINGERPRINT_FILE))
        (folder / _FINGERPRINT_FILE).unlink(missing_ok=True)


def locked(folder: Path) -> contextlib.AbstractContextManager:
    return atomic.locked(folder) if hosts.is_first() else contextlib.nullcontext()


def begin(folder: Path, origin: Origin) -> None:
    def record() -> None:
        forget_scores(folder)
        atomic.write_text(folder / _FINGERPRINT_FILE, origin.fingerprint)
        atomic.write_json(folder / _KEY_FILE, origin.key)
        save(folder / PROBE_FILE, origin.probe)

    hosts.on_first(record)


def forget_scores(folder: Path) -> None:
    """Scores that an earlier model left would pass for the new one's."""
    for name in (_SCORES_FILE, OUT_OF_SAMPLE_FILE, OWN_PROBE_FILE):
        (folder / name).unlink(missing_ok=True)


def finish(folder: Path, write: Callable[[], object]) -> None:
    """Runs `write`, which marks the model as finished, and drops its checkpoints."""

    def finished() -> None:
        write()
        checkpoints.remove(folder / "checkpoints")
        buckets.push()

    hosts.on_first(finished)


@contextlib.contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """Yields a folder for a passing model. It stays after a kill, so that its training goes on."""
    yield folder
    hosts.on_first(lambda: checkpoints.remove(folder))


def save(path: Path, array: np.ndarray) -> None:
    with atomic.replacing(path) as partial:
        np.save(partial, array)


def kept(path: Path, shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Returns the array in `path`, which is computed and written if it is not there whole."""
    found = None
    with contextlib.suppress(OSError, ValueError, EOFError):
        found = np.load(path, allow_pickle=False)
    if found is not None and found.shape != shape:
        found = None
    if any(hosts.agreed(found is None)) or found is None:
        computed = found = compute()
        hosts.on_first(lambda: save(path, computed))
    return found


def kept_scores(folder: Path, key: str) -> Float[np.ndarray, " window"] | None:
    """Returns the held-out scores that were kept under this key, if every process has them."""
    scores = None
    damaged = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
    with contextlib.suppress(*damaged), np.load(folder / _SCORES_FILE, allow_pickle=False) as file:
        scores = file["log_odds"] if file["key"] == key else None
    return None if any(hosts.agreed(scores is None)) else scores


def keep_scores(
    folder: Path, key: str, scores: Float[np.ndarray, " window"], *, whole: bool
) -> None:
    """Keeps nothing unless every process could read every file, so that it is tried again."""

    def keep() -> None:
        with atomic.replacing(folder / _SCORES_FILE) as partial:
            np.savez(partial, key=key, log_odds=scores)
        buckets.push()

    if not any(hosts.agreed(not whole)):
        hosts.on_first(keep)
