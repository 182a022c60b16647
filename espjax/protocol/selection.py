"""Narrows a cohort to the subjects and recordings that a run can use."""

import dataclasses
import difflib
from collections.abc import Sequence

from ml_collections import ConfigDict

from espjax.errors import InputError, some_of
from espjax.protocol.layout import Layout, split_names
from espjax.sources.cohort import Cohort, Recording, Skipped, Subject


def select_subjects(cohort: Cohort, data: ConfigDict) -> Cohort:
    """Applies `data.subjects` and `data.without`."""
    ids = [subject.id for subject in cohort.subjects]
    only, without = split_names(data.subjects), split_names(data.without)
    if unknown := [name for name in only if name not in ids]:
        raise InputError(
            f"{cohort.root}: no subject {', '.join(unknown)}. "
            f"--config.data.subjects can name: {', '.join(ids)}."
        )
    kept = [s for s in cohort.subjects if (s.id in only if only else s.id not in without)]
    if not kept:
        raise InputError(
            f"{cohort.root}: data.without leaves out every subject. "
            "Pass --config.data.without= to keep them."
        )
    dropped = [
        Skipped(name, "left out by data.without") for name in without if name in ids and not only
    ]
    # Some configs leave out cases of CHB-MIT, which need no word where the data is another's.
    folded = [name.casefold() for name in ids]
    typos = [n for n in without if n not in ids and difflib.get_close_matches(n.casefold(), folded)]
    notice = f"data.without has no effect on {some_of(typos)}: the data has no such subject."
    return dataclasses.replace(
        cohort,
        subjects=tuple(kept),
        skipped=(*cohort.skipped, *dropped),
        notices=(*cohort.notices, *[notice] * bool(typos and not only)),
    )


def select_recordings(cohort: Cohort, layout: Layout) -> Cohort:
    """Drops recordings that give no window. Their seizures stay, and still bound the labels."""
    skipped: list[Skipped] = []

    def usable(recordings: Sequence[Recording]) -> tuple[Recording, ...]:
        reasons = [unusable(recording, layout) for recording in recordings]
        pairs = list(zip(recordings, reasons, strict=True))
        skipped.extend(Skipped(recording.name, reason) for recording, reason in pairs if reason)
        return tuple(recording for recording, reason in pairs if not reason)

    subjects: list[Subject] = []
    for subject in cohort.subjects:
        sessions = [
            dataclasses.replace(session, recordings=usable(session.recordings))
            for session in subject.sessions
        ]
        if any(session.recordings for session in sessions):
            subjects.append(dataclasses.replace(subject, sessions=tuple(sessions)))
    if not subjects:
        raise InputError(
            f"{cohort.root}: no recording can be used. {skipped[0].path}: {skipped[0].reason}"
        )
    return dataclasses.replace(
        cohort, subjects=tuple(subjects), skipped=(*cohort.skipped, *skipped)
    )


def unusable(recording: Recording, layout: Layout) -> str | None:
    """Returns why a recording gives no window, or None if it gives one."""
    if recording.signal.length(layout.rate) < layout.samples:
        return f"{recording.signal.duration:g} s long, less than one {layout.seconds:g} s window"
    return recording.signal.cannot_derive(layout.channels)
