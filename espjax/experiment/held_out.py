"""Scores a fold's held-out windows as users' predictors do, and does no work twice.

A labelled window's input comes from the dataset, which holds what the front end makes of it.
The other windows are read from the files once, for all the models of the fold.
"""

import dataclasses
import functools
import hashlib
import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from tqdm.auto import tqdm

from espjax.core.cohort import Skipped
from espjax.core.layout import WindowReader
from espjax.datasets.computation import file_states
from espjax.datasets.store import WindowStore
from espjax.experiment import convex
from espjax.experiment.jobs import Job
from espjax.files import atomic
from espjax.inference.predictor import Predictor
from espjax.protocol.windows import Windows
from espjax.run_folder import provenance
from espjax.runtime import hosts
from espjax.sources.common.findings import log_notices
from espjax.training.examples import read_rows

_NOT_STORED = -1


class Fitted(NamedTuple):
    job: Job
    predictor: Predictor


def score(
    models: Sequence[Fitted], windows: Windows
) -> tuple[list[Float[np.ndarray, " window"]], list[Skipped]]:
    """Returns each model's log odds, which are kept until the files or the code change."""
    plan = models[0].job.study.plan
    reader = dataclasses.replace(plan.reader(), marks_channels=False)
    states = file_states(reader.signals[index] for index in np.unique(windows.recording))
    files = [job.folder / provenance.SCORES_FILE for job, _ in models]
    made_from = (json.dumps([states, job.study.code]).encode() for job, _ in models)
    keys = [hashlib.sha256(text + windows.time.tobytes()).hexdigest() for text in made_from]

    kept = list(map(_kept, files, keys))
    missing = np.flatnonzero(hosts.agreed(*(own is None for own in kept))).tolist()
    scores = {index: own for index, own in enumerate(kept) if own is not None}
    if missing:
        found = hosts.in_shares(
            lambda rows: _log_odds([models[index] for index in missing], reader, windows[rows]),
            np.arange(len(windows)),
        )
        scores.update(zip(missing, found.T, strict=True))

        def keep() -> None:
            for index in missing:
                with atomic.replacing(files[index]) as scratch:
                    np.savez(scratch, key=keys[index], log_odds=scores[index])

        # A file that could not be read is tried again the next time.
        if len(windows) and not any(hosts.agreed(bool(reader.unreadable))):
            hosts.on_first(keep)
    unreadable = plan.unreadable(reader)
    log_notices([], unreadable, "the report")
    return [scores[index] for index in range(len(models))], unreadable


def _log_odds(
    models: Sequence[Fitted], reader: WindowReader, windows: Windows
) -> Float[np.ndarray, "window model"]:
    scores = np.full((len(windows), len(models)), np.nan, np.float32)
    stored = np.column_stack([_stored_rows(job, windows) for job, _ in models])
    unread = np.flatnonzero((stored == _NOT_STORED).any(axis=1))
    with tqdm(desc="Scoring", total=scores.size, unit="window", leave=False, disable=None) as bar:
        for (job, predictor), own, rows in zip(models, scores.T, stored.T, strict=True):
            store = job.study.store
            read = functools.partial(read_rows, store)
            if convex.applies(job.study):  # Other folds have fitted these rows, or will.
                read = functools.partial(convex.read_inputs, job.examples)
            places = np.flatnonzero((rows != _NOT_STORED) & store.has_signal[rows])
            for first in range(0, len(places), predictor.batch):
                part = places[first : first + predictor.batch]
                own[part] = predictor.scorer.of_inputs(read(rows[part]))
                bar.update(len(part))
        batch = models[0].predictor.batch
        for piece in reader.pieces(windows.recording[unread], windows.start[unread], batch):
            part, unread = np.split(unread, [len(piece.microvolts)])
            for (_, predictor), own, rows in zip(models, scores.T, stored.T, strict=True):
                wanted = piece.has_signal & (rows[part] == _NOT_STORED)
                microvolts = piece.microvolts if wanted.all() else piece.microvolts[wanted]
                own[part[wanted]] = predictor.scorer.of_microvolts(microvolts)
                bar.update(len(microvolts))
    return scores


def _stored_rows(job: Job, windows: Windows) -> Int[np.ndarray, " window"]:
    """Returns the row of the job's dataset that holds each window's input."""
    store, labelled = job.study.store, job.study.plan.windows
    if not isinstance(store, WindowStore) or job.examples.raw:
        return np.full(len(windows), _NOT_STORED)
    rows = np.minimum(np.searchsorted(labelled.time, windows.time), len(labelled) - 1)
    same = (labelled.recording[rows] == windows.recording) & (labelled.start[rows] == windows.start)
    return np.where(same & store.is_read[rows], rows, _NOT_STORED)


def _kept(path: Path, key: str) -> Float[np.ndarray, " window"] | None:
    try:
        with np.load(path, allow_pickle=False) as kept:
            return kept["log_odds"] if kept["key"] == key else None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
