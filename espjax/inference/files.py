"""Cuts the files that a user gives to a predictor into windows."""

import collections
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from espjax.errors import InputError
from espjax.evaluation.predictions import Predictions
from espjax.inference.card import Card
from espjax.inference.reading import WindowReader
from espjax.protocol.selection import select_recordings, unusable
from espjax.sources.findings import tell
from espjax.sources.unlabelled import read_unlabelled


def windows_in(
    paths: Sequence[Path], card: Card, rate: float | None
) -> tuple[Predictions, WindowReader, Int[np.ndarray, " window"], Int[np.ndarray, " window"]]:
    """Returns the windows without scores, their reader, and each one's signal and first sample.

    A file in a folder that cannot be used is named and skipped. One that was itself given stops.
    """
    layout = card.layout
    cohort = read_unlabelled(paths, card.data_rate if rate is None else rate, clips=card.clips)
    reasons = collections.defaultdict(list)
    for _, _, recording in cohort.recordings():
        reasons[recording.signal.path].append(unusable(recording, layout))
    for path in paths:
        if reasons[path] and all(reasons[path]):
            raise InputError(f"{path}: {reasons[path][0]}")
    cohort = select_recordings(cohort, layout)
    tell(cohort.notices, cohort.skipped)

    subjects, sessions, recordings = zip(*cohort.recordings(), strict=True)
    counts = [recording.signal.length(layout.rate) // layout.samples for recording in recordings]
    signal = np.repeat(np.arange(len(counts)), counts)
    start = np.concatenate([np.arange(count) * layout.samples for count in counts])
    windows = Predictions.of(
        subject=np.array([subject.id for subject in subjects], dtype=object)[signal],
        session=np.array([session.id for session in sessions], dtype=object)[signal],
        recording=np.array([recording.name for recording in recordings], dtype=object)[signal],
        start=np.array([recording.start for recording in recordings])[signal] + start / layout.rate,
        duration=layout.seconds,
    )
    return windows, WindowReader([r.signal for r in recordings], layout), signal, start
