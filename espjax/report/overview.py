"""The page of `espjax inspect --plot`: what was understood of each person's data."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from espjax.config.settings import Settings
from espjax.core import spans
from espjax.core.cohort import INTERICTAL, PREICTAL, Cohort, Recording, Session, Subject
from espjax.core.marks import Mark
from espjax.core.spans import Spans
from espjax.core.timing import Timing, resolve_timing
from espjax.eeg import clocks
from espjax.eeg.feature_signal import FeatureSignal
from espjax.errors import InputError
from espjax.protocol.inventory import inventory_table
from espjax.protocol.labels import label_session
from espjax.protocol.plan import make_plans
from espjax.protocol.selection import select_subjects
from espjax.report import traces
from espjax.report.summary import by_reason
from espjax.report.templates import write_page
from espjax.report.time_axis import WIDTH, Clock, clocks_of, ticks_of

# CHB-MIT has 198 seizures. A trace takes about 35 kB.
MOST_TRACES = 300
# Of one person: more would be narrower than a pixel or two.
_MOST_NAMED_RECORDINGS = _MOST_DOUBTFUL = 300
_LEAST_NUMBER_DISTANCE = 0.05 * WIDTH


@dataclasses.dataclass
class Moment:
    """A seizure's onset, a mark that may mean one, or the start of a clip.

    Attributes:
        kind: `usable`, `unused`, `doubtful` or `clip`.
        second: In `recording`, if one holds it.
        place: On the person's axis.
        no_trace: Why there is no `trace`.
    """

    kind: str
    title: str
    facts: str
    recording: Recording | None
    second: float
    place: float = 0.0
    trace: traces.Trace | None = None
    no_trace: str = "No recording holds this moment."


@dataclasses.dataclass
class Person:
    """Everything is placed between 0 and `WIDTH`.

    Attributes:
        channels: Those that a model would read, if one is given.
        recordings: The name, start and end of each.
        lanes: Starts and ends of `recorded`, `dropped`, `interictal` and `preictal`.
        doubtful: The places of all such marks; `moments` holds the first few hundred.
        borders: Where each session but the first starts.
        numbers: Places and titles of the moments, where there is room.
    """

    id: str
    channels: Sequence[str] | None
    moments: list[Moment] = dataclasses.field(default_factory=list)
    recordings: list[tuple[str, float, float]] = dataclasses.field(default_factory=list)
    lanes: dict[str, list[list[float]]] = dataclasses.field(default_factory=dict)
    ticks: list[tuple[float, str]] = dataclasses.field(default_factory=list)
    doubtful: list[float] = dataclasses.field(default_factory=list)
    borders: list[float] = dataclasses.field(default_factory=list)
    numbers: list[tuple[float, str]] = dataclasses.field(default_factory=list)


def check_page_path(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: this plot is a web page. End its name in .html.")


def write_overview(
    path: Path, cohort: Cohort, settings: Settings, inventory: Mapping[str, Any], *, for_model: bool
) -> None:
    """Takes the arguments of `take_inventory`, and its result."""
    found = {(who.id, session.id): session for who in cohort.subjects for session in who.sessions}
    timing = resolve_timing(vars(settings.protocol), cohort.timing)
    uses: list[tuple[Cohort, Sequence[str] | None]]
    if for_model:
        uses = [(plan.cohort, plan.layout.channels) for plan in make_plans(cohort, settings)]
    else:
        uses = [(select_subjects(cohort, settings.data), None)]
    people = []
    for used, channels in uses:
        for subject in used.subjects:
            people.append(person := Person(subject.id, channels))
            if used.has_timeline:
                _lay_out(person, subject, found, timing)
            else:
                person.moments = list(_first_clips(subject))
    write_page(
        path,
        "overview.html",
        name=cohort.root.absolute().name,
        inventory=inventory,
        table=inventory_table(inventory),
        people=people,
        has_eeg=not any(isinstance(r.signal, FeatureSignal) for _, _, r in cohort.recordings()),
        undrawn=_add_traces(people),
        left_out=by_reason(inventory["skipped"]),
        width=WIDTH,
        traces=traces,
    )


def _lay_out(
    person: Person, subject: Subject, found: Mapping[tuple[str, str], Session], timing: Timing
) -> None:
    """`found` holds the sessions as they were before a model's needs dropped recordings."""
    pairs = [(session, found[subject.id, session.id]) for session in subject.sessions]
    pairs = [(session, whole) for session, whole in pairs if len(_shown(whole))]
    if not pairs:
        return
    clocks = clocks_of([_shown(whole) for _, whole in pairs])
    lanes: dict[str, list[np.ndarray]] = {}
    doubtful: list[Moment] = []
    for (session, whole), clock in zip(pairs, clocks, strict=True):
        timeline = label_session(session, timing)
        for name, times in (
            ("recorded", timeline.recorded),
            ("dropped", spans.subtract(_files(whole), timeline.recorded)),
            ("interictal", timeline.interictal),
            ("preictal", timeline.preictal),
        ):
            lanes.setdefault(name, []).append(np.interp(times, *clock))
        for recording in session.recordings:
            start, end = np.interp([recording.start, recording.end], *clock).round(1).tolist()
            person.recordings.append((recording.name, start, end))
        for each in timeline.seizures:
            onset, end = each.seizure.onset, each.seizure.end
            use = f"Not predicted: {each.unused}." if each.unused else ""
            kind, title = "unused" if each.unused else "usable", str(len(person.moments) + 1)
            facts = f"It lasts {end - onset:,.0f} s. {use}"
            person.moments.append(_moment(kind, title, facts, whole, clock, onset))
        marks = _doubtful(session)
        person.doubtful += np.interp([mark.onset for mark in marks], *clock).round().tolist()
        for mark in marks[: _MOST_DOUBTFUL - len(doubtful)]:
            facts = f"Not counted, since {mark.reason} ({mark.origin})."
            doubtful.append(_moment("doubtful", mark.text[:200], facts, whole, clock, mark.onset))
    if len(person.recordings) > _MOST_NAMED_RECORDINGS:
        person.recordings = []
    person.lanes = {name: _visible(np.concatenate(parts)) for name, parts in lanes.items()}
    person.ticks, person.borders = ticks_of(clocks), [clock[1, 0] for clock in clocks[1:]]
    for moment in person.moments:
        if not person.numbers or moment.place - person.numbers[-1][0] >= _LEAST_NUMBER_DISTANCE:
            person.numbers.append((moment.place, moment.title))
    person.moments += doubtful


def _files(session: Session) -> Spans:
    """Includes those that are missing or unread, if their place is known."""
    unread = [(file.start, file.end) for file in session.files if not file.is_read]
    return spans.union([*((part.start, part.end) for part in session.recordings), *unread])


def _doubtful(session: Session) -> list[Mark]:
    marks = (mark for mark in session.marks if mark.use == "doubtful" and np.isfinite(mark.onset))
    return sorted(marks, key=lambda mark: mark.onset)


def _shown(session: Session) -> Spans:
    onsets = [s.onset for s in session.seizures] + [mark.onset for mark in _doubtful(session)]
    return spans.union([*_files(session), *((onset, onset + 1) for onset in onsets)])


def _visible(pairs: Spans) -> list[list[float]]:
    """An hour is less than a pixel of a year, and must still show."""
    starts, ends = np.round(pairs * 2).T / 2
    return spans.union(np.column_stack([starts, np.maximum(ends, starts + 1)])).tolist()


def _moment(
    kind: str, title: str, facts: str, session: Session, clock: Clock, time: float
) -> Moment:
    holder = next((r for r in session.recordings if r.start <= time < r.end), None)
    where = f"At {time:,.0f} s of session {session.id}"
    if session.start is not None:
        where += f", on {clocks.in_words(session.start, time)} by the clock"
    elif session.time_of_day is not None:
        minutes, seconds = divmod(int(session.time_of_day + time) % 86400, 60)
        where += f", at {minutes // 60:02}:{minutes % 60:02}:{seconds:02} by the clock"
    second = time - holder.start if holder else 0.0
    if holder:
        # A recording may be the later part of a file, and a viewer counts from the file's start.
        name = re.sub(r"#[0-9]+$", "", holder.name)
        file = next((file for file in session.files if file.name == name), holder)
        where = f"{file.name}, {time - file.start:,.0f} s in. {where}"
    place = round(float(np.interp(time, *clock)), 1)
    return Moment(kind, title, f"{where}. {facts}".strip(), holder, second, place)


def _first_clips(subject: Subject) -> Iterator[Moment]:
    clips = [recording for session in subject.sessions for recording in session.recordings]
    for label, name in ((PREICTAL, "preictal"), (INTERICTAL, "interictal")):
        if clip := next((clip for clip in clips if clip.label == label), None):
            yield Moment("clip", f"The first {name} clip", f"{clip.name}.", clip, traces.BEFORE)


def _add_traces(people: Sequence[Person]) -> int:
    """Draws everyone's first seizure and doubtful mark, then the second; counts those left."""
    waiting = [
        (turn, person.channels, moment, moment.recording.signal)
        for person in people
        for is_doubtful in (False, True)
        for turn, moment in enumerate(
            m for m in person.moments if (m.kind == "doubtful") == is_doubtful
        )
        if moment.recording and not isinstance(moment.recording.signal, FeatureSignal)
    ]
    waiting.sort(key=lambda item: item[0])
    for _, channels, moment, signal in waiting[:MOST_TRACES]:
        if channels is None or signal.cannot_derive(channels):
            channels = [name for name in signal.channels if not signal.cannot_derive([name])]
        moment.no_trace = "It has no EEG channel that can be read."
        try:
            moment.trace = traces.draw_trace(signal, channels, moment.second) if channels else None
        except InputError as error:
            moment.no_trace = str(error)
    for _, _, moment, _ in waiting[MOST_TRACES:]:
        moment.no_trace = ""
    return len(waiting[MOST_TRACES:])
