"""A seizure table beside a table of windows. `sources.tables` reads it, as it does for a run."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from espjax.core import spans
from espjax.core.cohort import Cohort, Seizure, Skipped
from espjax.core.timing import Timing
from espjax.eeg import clocks
from espjax.evaluation.predictions import Predictions, SessionKey
from espjax.protocol.labels import label_sessions
from espjax.protocol.marks import mark_notices
from espjax.sources.tables.frames import Frame
from espjax.sources.tables.seizures import seizures_on


class Listed(NamedTuple):
    """The seizures of the sessions that have any, and all else that reading the table found."""

    seizures: dict[SessionKey, list[Seizure]]
    notices: list[str]
    skipped: Sequence[Skipped]
    cohort: Cohort


def listed_seizures(
    paths: Sequence[Path],
    frames: Sequence[Frame],
    timing: Timing,
    *,
    lacking: str = "predictions",
    whose: str | None = None,
) -> Listed:
    cohort = seizures_on(paths, frames, lacking=lacking, whose=whose)
    notices = [*cohort.notices, *mark_notices(cohort, label_sessions(cohort, timing))]
    return Listed(seizures_of(cohort), notices, cohort.skipped, cohort)


def seizures_of(cohort: Cohort) -> dict[SessionKey, list[Seizure]]:
    return {
        (subject.id, session.id): list(session.seizures)
        for subject in cohort.subjects
        for session in subject.sessions
        if session.seizures
    }


def frames_of_windows(windows: Predictions) -> list[Frame]:
    times = np.column_stack([windows.start, windows.end])
    return [
        Frame.of_windows(
            key,
            times[rows],
            windows.recording[rows],
            windows.file_start[rows],
            clocks.from_text(windows.clock[rows[0]]),
        )
        for key, rows in windows.sessions().items()
    ]


def frames_of_run(stored: Sequence[Mapping[str, Any]], windows: Predictions) -> list[Frame]:
    """Takes `run.sessions` of metrics.json, which also knows what served only for training."""
    if all("files" in session for session in stored):
        return [Frame.of_stored(session) for session in stored]
    # Earlier releases did not store their files.
    scored, frames = {frame.key: frame for frame in frames_of_windows(windows)}, []
    for session in stored:
        key, recorded = (session["subject"], session["session"]), spans.union(session["recorded"])
        frame = scored.get(key) or Frame(*key, recorded, is_inferred=True)
        # A file whose first window follows a stretch of training may have begun in that stretch.
        unscored = spans.subtract(recorded, frame.recorded)
        ends = unscored[np.diff(unscored)[:, 0] > windows.duration.max(), 1]
        doubtful = [
            f for f in frame.files if f.name in frame.guessed and np.isclose(ends, f.start).any()
        ]
        files = tuple(file for file in frame.files if file not in doubtful)
        frames.append(dataclasses.replace(frame, recorded=recorded, files=files))
    return frames
