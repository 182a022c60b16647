"""What each model of a run was fitted on, so that none is used once that has changed."""

import contextlib
import errno
import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float32

from espjax.files import atomic
from espjax.run_folder.model_card import CARD_FILE
from espjax.runtime.probe import PROBE_FILE, agree, kept_probe

SCORES_FILE, UNREAD_FILE = "scores.npz", "unread.json"

_FINGERPRINT_FILE = "fingerprint.txt"
# The system's reasons for refusing a read that may well succeed later.
_PASSING = "EIO ESTALE ETIMEDOUT ENOTCONN ECONNABORTED EHOSTDOWN EAGAIN EBUSY EACCES EMFILE ENOMEM"
_PASSING_REASONS = [os.strerror(getattr(errno, n)) for n in _PASSING.split() if hasattr(errno, n)]


def record(folder: Path, fingerprint: str, probe: Float32[np.ndarray, " value"]) -> None:
    """Call it before fitting. Scores that an earlier model left would pass for the new one's."""
    (folder / SCORES_FILE).unlink(missing_ok=True)
    atomic.write_text(folder / _FINGERPRINT_FILE, fingerprint)
    with atomic.replacing(folder / PROBE_FILE) as scratch:
        np.save(scratch, probe)


def why_stale(folder: Path, fingerprint: str, probe: Float32[np.ndarray, " value"]) -> str | None:
    """Returns what has changed since the model in `folder` was begun."""
    with contextlib.suppress(FileNotFoundError):
        if (folder / _FINGERPRINT_FILE).read_bytes() != fingerprint.encode():
            return "on other data, other labels or another model file than this run has now"
    if (kept := kept_probe(folder)) is not None and not agree(kept, probe):
        return "with a front end that computed other features than it does now"
    return None


def is_unknown(folder: Path) -> bool:
    """Whether `folder` holds a model, or a part of one, without a record of its data."""
    begun = (folder / CARD_FILE).exists() or (folder / "checkpoints").exists()
    return begun and not (folder / _FINGERPRINT_FILE).exists()


def clear(folder: Path) -> None:
    """The fingerprint goes last, so that what a kill leaves is still known to be stale."""
    with atomic.locked(folder):
        for name in (CARD_FILE, SCORES_FILE, "weights.npz", PROBE_FILE):
            (folder / name).unlink(missing_ok=True)
        for path in filter(Path.exists, (folder / "checkpoints", folder / "weights")):
            shutil.rmtree(path)
        (folder / _FINGERPRINT_FILE).unlink(missing_ok=True)


def failed_reads(remarks: Iterable[str]) -> list[str]:
    """Returns those reasons and notices that blame the system, and not a file's contents."""
    return sorted({text for text in remarks if any(why in text for why in _PASSING_REASONS)})


def has_recovered(run: Path, unread: list[str]) -> bool:
    """Whether a file that an earlier start had to do without has now been read."""
    try:
        return bool(set(json.loads((run / UNREAD_FILE).read_bytes())) - set(unread))
    except (FileNotFoundError, ValueError, TypeError):
        return False
