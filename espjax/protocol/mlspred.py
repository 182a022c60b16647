"""MLSPred-Bench: which seizures and spans of TUSZ make each of its twelve benchmarks."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float32

from espjax.core import spans
from espjax.core.cohort import INTERICTAL, PREICTAL, Cohort, Recording, Session, Skipped, Subject
from espjax.core.spans import TOLERANCE
from espjax.eeg.signal import Signal
from espjax.errors import InputError
from espjax.sources import mlspred as authors_files
from espjax.sources import tusz
from espjax.sources.mlspred.benchmarks import (
    CHANNELS,
    CREDIT,
    FORMAT,
    RATE,
    SPLITS,
    WINDOW_SECONDS,
    Benchmark,
)

# Version 2 has 675 patients; fewer than this is a part of it, whose counts say nothing.
_PATIENTS_OF_FULL_TUSZ = 670


class Excerpt(Signal):
    """`duration` seconds from `start` on the clock of `recordings`, which must cover them."""

    def __init__(
        self, recordings: Sequence[Recording], start: float, duration: float, rate: float
    ) -> None:
        self._parts = [
            part
            for part in recordings
            if part.start < start + duration - TOLERANCE and part.end > start + TOLERANCE
        ]
        self._start, self.duration, self.rate = start, duration, rate
        self.path, self.channels = self._parts[0].signal.path, self._parts[0].signal.channels

    def read(
        self, channels: Sequence[str], rate: float, start: int, count: int
    ) -> Float32[np.ndarray, "channel sample"]:
        first = round(self._start * rate) + start
        pieces = []
        for part in self._parts:
            origin, end = (math.floor(time * rate + TOLERANCE) for time in (part.start, part.end))
            low, high = max(first, origin) - origin, min(first + count, end) - origin
            if low < high:
                # A record that ends between two samples leaves one over: its last is repeated.
                there = np.minimum(np.arange(low, high), part.signal.length(rate) - 1)
                piece = part.signal.read(channels, rate, there[0], there[-1] + 1 - there[0])
                pieces.append(piece if piece.shape[1] == high - low else piece[:, there - there[0]])
        return np.concatenate(pieces, axis=1)

    def cannot_derive(self, channels: Sequence[str]) -> str | None:
        reasons = ((part.name, part.signal.cannot_derive(channels)) for part in self._parts)
        return next((f"{name}: {reason}" for name, reason in reasons if reason), None)

    def left_out(self, channels: Sequence[str] | None = None) -> tuple[tuple[str, str], ...]:
        return tuple(pair for part in self._parts for pair in part.signal.left_out(channels))

    def identity(self) -> str:
        parts = [(part.start, part.signal.identity()) for part in self._parts]
        return repr((self._start, self.duration, parts))


def benchmark_cohort(cohort: Cohort, number: int, repeat_interictal: bool = True) -> Cohort:
    """Returns benchmark `number` as labelled clips, from TUSZ or from the authors' files.

    Args:
        repeat_interictal: Pairs every seizure of a patient with the same interictal block,
            as published. Otherwise the block is taken once.
    """
    benchmark = Benchmark(number)
    if cohort.format == authors_files.FORMAT:
        if not repeat_interictal:
            raise InputError(
                f"{cohort.root}: these files hold their repeats and name no patient. "
                "protocol.repeat_interictal=false needs TUSZ itself."
            )
        return authors_files.select(cohort, benchmark)
    if cohort.format != tusz.FORMAT:
        raise InputError(
            f"{cohort.root}: MLSPred-Bench is cut from TUSZ, and this is {cohort.format} data. "
            "Give TUSZ or the benchmark's HDF5 files as --data, or choose no benchmark."
        )
    skipped: list[Skipped] = []
    cut = (_cut(subject, benchmark, repeat_interictal, skipped) for subject in cohort.subjects)
    subjects = tuple(subject for subject in cut if subject.sessions)
    if not subjects:
        example = f" {skipped[0].path}: {skipped[0].reason}." if skipped else ""
        raise InputError(
            f"{cohort.root}: no seizure qualifies for {benchmark}.{example} "
            "Give more of TUSZ, or choose a benchmark with shorter spans, such as 1."
        )
    is_full = len(cohort.subjects) >= _PATIENTS_OF_FULL_TUSZ and not cohort.simulated
    return dataclasses.replace(
        cohort,
        format=FORMAT,
        subjects=subjects,
        credit=cohort.credit if cohort.simulated else CREDIT,
        has_timeline=False,
        timing=benchmark.timing,
        skipped=(*cohort.skipped, *skipped),
        notices=(*cohort.notices, *_counts(subjects, benchmark, is_full)),
    )


def _cut(subject: Subject, benchmark: Benchmark, repeat: bool, skipped: list[Skipped]) -> Subject:
    """Returns the subject with clips in place of recordings."""
    seizure_free = next((session for session in subject.sessions if not session.seizures), None)
    block = _interictal_block(seizure_free, benchmark)
    clips: dict[str, list[Recording]] = {session.id: [] for session in subject.sessions}
    for session in subject.sessions:
        for number, preictal in enumerate(_preictal_spans(session, benchmark)):
            name = f"{subject.id}/{session.id}/seizure{number}"
            if isinstance(preictal, str) or isinstance(block, str):
                onset = session.seizures[number].onset
                place = f"{subject.id}, session {session.id}, seizure at {onset:.0f} s"
                skipped.append(
                    Skipped(place, preictal if isinstance(preictal, str) else str(block))
                )
                continue
            assert seizure_free is not None
            clips[session.id].append(
                dataclasses.replace(preictal, name=f"{name}/preictal", group=name, seizure=number)
            )
            if repeat or not clips[seizure_free.id]:
                clips[seizure_free.id].append(dataclasses.replace(block, name=f"{name}/interictal"))
    sessions = [
        dataclasses.replace(session, recordings=tuple(clips[session.id]))
        for session in subject.sessions
        if clips[session.id]
    ]
    return dataclasses.replace(subject, sessions=tuple(sessions))


def _interictal_block(seizure_free: Session | None, benchmark: Benchmark) -> Recording | str:
    """Returns the start of the patient's first seizure-free session, or why there is none."""
    if seizure_free is None:
        return "the patient has no seizure-free session"
    seconds = seizure_free.recordings[-1].end if seizure_free.recordings else 0
    if math.floor(seconds / WINDOW_SECONDS + spans.TOLERANCE) <= benchmark.windows_per_span:
        return f"the patient's first seizure-free session, {seizure_free.id}, is too short"
    return _clip(
        seizure_free, 0.0, benchmark, INTERICTAL, f"the interictal block in {seizure_free.id}"
    )


def _preictal_spans(session: Session, benchmark: Benchmark) -> Iterator[Recording | str]:
    """Yields for each seizure its preictal clip, or why it has none."""
    needed, previous_end = benchmark.preictal + benchmark.horizon, 0.0
    for number, seizure in enumerate(session.seizures):
        if (gap := seizure.onset - previous_end) < needed - spans.TOLERANCE:
            after = "the previous seizure" if number else "the session's start"
            yield f"it begins {max(gap, 0):.0f} s after {after}, and {needed} s are needed"
        else:
            # Rounded down, so that no sample lies within the horizon.
            start = math.floor((seizure.onset - needed) * RATE + spans.TOLERANCE) / RATE
            yield _clip(session, max(start, 0.0), benchmark, PREICTAL, "its preictal span")
        previous_end = max(previous_end, seizure.end)


def _clip(
    session: Session, start: float, benchmark: Benchmark, label: int, what: str
) -> Recording | str:
    recorded = spans.union([(part.start, part.end) for part in session.recordings])
    if not spans.contains(recorded, np.array([start]), np.array([start + benchmark.preictal]))[0]:
        return f"a part of {what} could not be read"
    excerpt = Excerpt(session.recordings, start, benchmark.preictal, RATE)
    if reason := excerpt.cannot_derive(CHANNELS):
        return f"{what} lacks channels: {reason}"
    return Recording("", excerpt, start, label, group="interictal")


def _counts(subjects: tuple[Subject, ...], benchmark: Benchmark, is_full: bool) -> Iterator[str]:
    each = benchmark.windows_per_span
    for split in (*SPLITS, None):
        patients = [subject for subject in subjects if subject.split == split]
        labels = [c.label for p in patients for session in p.sessions for c in session.recordings]
        seizures = labels.count(PREICTAL)
        published = f" Published: {benchmark.published(split)}." if is_full and split else ""
        if patients or published:
            yield (
                f"BM{benchmark.number} {split or 'outside the splits'}: {len(labels) * each} "
                f"windows, {(seizures + len(patients)) * each} of them distinct; "
                f"seizures: {seizures}; patients: {len(patients)}.{published}"
            )
