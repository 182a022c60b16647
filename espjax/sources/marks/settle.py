"""Gives every mark of a cohort its use. All sources pass through here."""

import bisect
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from espjax.core.cohort import Cohort, Seizure, Session
from espjax.core.marks import OWN_LIST, UNRECORDED, Mark, Use
from espjax.errors import InputError, some_of
from espjax.files import conventions
from espjax.sources.common.clock import merged
from espjax.sources.common.findings import UNREADABLE, Findings
from espjax.sources.common.moments import DAY
from espjax.sources.marks.encodings import ENCODING
from espjax.sources.marks.events import (
    ENDS,
    LONGEST_PLAUSIBLE,
    SAME_EVENT,
    STARTS,
    Event,
    join,
)
from espjax.sources.marks.meaning import Meaning, Vocabulary

_USES: dict[Meaning, Use] = {
    Meaning.BARE_END: "unknown",
    Meaning.UNKNOWN: "unknown",
    Meaning.DENIED: "other",
    Meaning.ROUTINE: "other",
    Meaning.DECLARED_OTHER: "other",
}
_NOT_UNDERSTOOD = (Meaning.UNCLEAR, Meaning.UNKNOWN)
_SEIZURE_IF_LISTED = (*STARTS, Meaning.KIND, *_NOT_UNDERSTOOD)
_TIMES_AGREE = 30.0
_SAME_MOMENT = 1.0

_Read: TypeAlias = tuple[Mark, Meaning]


def settle(cohort: Cohort, *, avoid_doubtful: bool = False, names_unmatched: bool = True) -> Cohort:
    """Returns the cohort with the seizures that its marks give, and each mark with its use.

    Args:
        names_unmatched: Whether to tell of each of the user's labels that no mark has.
    """
    if not cohort.has_timeline:
        return cohort
    findings, given = Findings(cohort.root), conventions.current()
    vocabulary = Vocabulary(given.seizure_labels, given.other_labels)
    subjects = []
    for subject in cohort.subjects:
        sessions = [_settled(s, subject.id, vocabulary, findings) for s in subject.sessions]
        sessions = [_avoiding(session, avoid_doubtful) for session in sessions]
        subjects.append(dataclasses.replace(subject, sessions=tuple(sessions)))
    strays = tuple(
        _left_out(*_read(mark, vocabulary), mark.fault or "its recording is not on the timeline")
        for mark in cohort.stray_marks
    )
    for label in vocabulary.unmatched if names_unmatched else ():
        findings.notice("no annotation has this label of the config's", repr(label))
    cohort = dataclasses.replace(cohort, subjects=tuple(subjects), stray_marks=strays)
    sessions = [session for subject in subjects for session in subject.sessions]
    if cohort.without_seizures and not any(session.seizures for session in sessions):
        marks = sorted((m for s in sessions for m in s.marks), key=lambda m: m.use == "other")
        found = some_of((mark.text[:60] for mark in (*marks, *strays)), 10) or "none"
        raise InputError(
            f"{cohort.root}: {cohort.without_seizures} (events found: {found}). Name the labels "
            "of seizures with --config.data.seizure_labels=A,B, or add a seizures.csv with the "
            "header subject,file,onset_seconds,end_seconds. A public dataset needs the annotation "
            "files that it ships with." + "".join(f" {n}" for n in cohort.notices if ENCODING in n)
        )
    return findings.told(cohort)


def listed_marks(session: Session) -> list[Mark]:
    """Returns the seizures that a source has put on a session itself."""
    return [Mark(s.onset, s.end, "seizure", OWN_LIST, is_listed=True) for s in session.seizures]


def _read(mark: Mark, vocabulary: Vocabulary) -> _Read:
    meaning = vocabulary.meaning(mark.text)
    if mark.text == UNREADABLE:
        return mark, Meaning.SUSPECT
    if mark.is_listed and meaning in _SEIZURE_IF_LISTED:
        return mark, Meaning.SEIZURE
    if mark.is_listed and meaning is Meaning.END and mark.end > mark.onset:
        return mark, Meaning.SEIZURE  # The row has an end of its own.
    return mark, meaning


def _left_out(mark: Mark, meaning: Meaning, fault: str = "") -> Mark:
    use = _USES.get(meaning, "doubtful")
    return mark.settled(use, fault if fault and use == "doubtful" else meaning.value)


def _settled(session: Session, subject: str, vocabulary: Vocabulary, findings: Findings) -> Session:
    def place(time: float) -> str:
        return f"{subject} at {time:.0f} s" + f" of session {session.id}" * (session.id != "1")

    ruling: list[_Read] = []
    overruled: list[_Read] = []
    rest: list[_Read] = []
    bounds = _Bounds(session, findings)
    for mark in (*listed_marks(session), *session.marks):
        _, meaning = _read(mark, vocabulary)
        is_stated = meaning in (*STARTS, *ENDS) and not mark.fault
        mark = bounds.checked(mark, meaning) if is_stated else mark
        is_stated &= meaning in ENDS or not mark.fault
        (rest if not is_stated else overruled if mark.overruled_by else ruling).append(
            (mark, meaning)
        )
    events, unused = join(ruling, session.files)
    others, also_unused = join(overruled, session.files)
    for event in events:
        _question(event, place(event.onset), vocabulary, findings)
    seizures = merged(Seizure(event.onset, event.end) for event in events)
    if not (session.files or session.marks):  # A list that its source has settled itself.
        seizures = session.seizures

    marks = [
        mark.settled("seizure", "it marks a seizure") for event in events for mark in event.marks
    ]
    rows = [mark for mark, _ in rest if mark.is_listed and not mark.overruled_by]
    judged = _Spans(Seizure(row.onset, row.onset) for row in rows)
    known = _Spans(seizures)
    for event in others:
        marks += _compared(event, known, judged, place(event.onset), findings)
    if others:
        _name_unconfirmed(events, others, session, findings)
    for read in (*rest, *unused, *also_unused):
        marks.append(_remark(*read, known, judged, findings))
    marks.sort(key=lambda mark: mark.onset)
    return dataclasses.replace(session, seizures=seizures, marks=tuple(marks))


class _Spans:
    def __init__(self, spans: Iterable[Seizure]) -> None:
        self._spans = merged(spans)
        self._ends = [span.end for span in self._spans]

    def near(self, onset: float, end: float, slack: float) -> Sequence[Seizure]:
        first = bisect.bisect_left(self._ends, onset - slack)
        stop = bisect.bisect_right(self._spans, end + slack, key=lambda span: span.onset)
        return self._spans[first:stop]


class _Bounds:
    """Checks that a seizure's mark lies in its file, or at least among the session's."""

    def __init__(self, session: Session, findings: Findings) -> None:
        self._files = {file.name: file for file in session.files if file.is_read}
        self._recorded = _Spans(Seizure(file.start, file.end) for file in self._files.values())
        self._end = max((file.end for file in self._files.values()), default=0.0)
        self._findings = findings

    def checked(self, mark: Mark, meaning: Meaning) -> Mark:
        if not (file := self._files.get(mark.file)) or mark.text.lower() == UNRECORDED:
            return mark
        # Only the marks that count are worth a notice; the others are shown in any case.
        findings = Findings(self._findings.root) if mark.overruled_by else self._findings
        if meaning in STARTS and file.pauses.holds(mark.onset - file.start):
            findings.notice("the seizure lies in a pause, and still counts", mark.origin)
        if file.start - DAY <= mark.onset <= file.end + 1e-6 and mark.end >= file.start:
            if mark.end <= file.end + 1e-6 or self._recorded.near(mark.end, mark.end, 1e-6):
                return mark
            findings.notice("a seizure ends after the file does, and is clipped to it", file.name)
            return dataclasses.replace(mark, end=max(file.end, mark.onset))
        place = f"{file.name}, seizure at {mark.onset - file.start:g} s"
        if 0 <= mark.onset <= self._end:
            if meaning in STARTS:
                text = "outside its file but within the person's recordings, so it counts there"
                findings.notice(text, place)
            return mark
        if meaning in STARTS:
            length = file.end - file.start
            findings.skip(
                place, f"outside the file, which is {length:g} s long. Check the annotation"
            )
        return dataclasses.replace(mark, fault="it lies outside the recordings")


def _question(event: Event, place: str, vocabulary: Vocabulary, findings: Findings) -> None:
    first = event.marks[0]
    if (minutes := (event.end - event.onset) / 60) > LONGEST_PLAUSIBLE / 60:
        findings.notice(
            "implausibly long for one seizure, and counted as one. Check its end, its unit, and "
            "whether a mark is missing",
            f"{place} ({minutes:,.0f} min, from {first.origin})",
        )
    if not event.has_onset:
        findings.notice(
            "a seizure's end is marked but not its onset, so it counts from there", place
        )
    elif event.is_open and first.origin != OWN_LIST:
        findings.notice("no end or duration, so margins count from the onset", first.origin)
    meaning = vocabulary.meaning(first.text)
    if meaning is Meaning.BARE_ONSET or (first.is_listed and meaning in _NOT_UNDERSTOOD):
        findings.notice(
            "taken to mark a seizure, although it does not say so. If it is none, name it in "
            "--config.data.other_labels",
            repr(first.text[:60]),
        )


def _compared(
    event: Event, known: _Spans, judged: _Spans, place: str, findings: Findings
) -> Iterator[Mark]:
    """Settles the marks of a seizure against the table that has the last word."""
    first = event.marks[0]
    use: Use = "other"
    if same := known.near(event.onset, event.end, _TIMES_AGREE):
        use, reason = "seizure", f"{first.overruled_by} lists it too"
        early, late = same[0].onset - event.onset, event.end - same[-1].end
        if (event.has_onset and abs(early) > _TIMES_AGREE) or (
            not event.is_open and abs(late) > _TIMES_AGREE
        ):
            findings.notice(
                f"the marks and {first.overruled_by} disagree by more than {_TIMES_AGREE:g} s on "
                f"a seizure's times. Those of {first.overruled_by} are used",
                f"{place} ({first.origin})",
            )
    elif judged.near(event.onset, event.onset, _SAME_MOMENT):
        reason = f"a row of {first.overruled_by} says otherwise"
    else:
        use, reason = "doubtful", f"it marks a seizure that {first.overruled_by} lacks"
    return (mark.settled(use, reason) for mark in event.marks)


def _name_unconfirmed(
    events: Sequence[Event], others: Sequence[Event], session: Session, findings: Findings
) -> None:
    """Where a file marks seizures, one that only the table knows may be a typing error."""
    marked = _Spans(Seizure(event.onset, event.end) for event in others)
    names = {mark.file for event in others for mark in event.marks}
    marking = _Spans(Seizure(file.start, file.end) for file in session.files if file.name in names)
    for event in events:
        is_comparable = marking.near(event.onset, event.onset, 0)
        if is_comparable and not marked.near(event.onset, event.end, _TIMES_AGREE):
            findings.notice(
                "counts as a seizure, but the recording's own marks have others and not this one",
                event.marks[0].origin,
            )


def _remark(
    mark: Mark, meaning: Meaning, known: _Spans, judged: _Spans, findings: Findings
) -> Mark:
    """Settles a mark that states no seizure."""
    mark = _left_out(mark, meaning, mark.fault)
    if mark.is_listed and not mark.overruled_by:
        if mark.use != "doubtful":
            findings.skip(mark.origin, f"{mark.text!r} is not a seizure")
        return mark
    if mark.use != "doubtful":
        return mark
    if mark.overruled_by and judged.near(mark.onset, mark.onset, _SAME_MOMENT):
        return mark.settled("other", f"a row of {mark.overruled_by} stands for it")
    near = known.near(mark.onset, mark.end, SAME_EVENT)
    if near and not mark.fault:
        return mark.settled("other", "it lies beside a seizure that is marked")
    return mark


def _avoiding(session: Session, is_asked: bool) -> Session:
    """Annotations that cannot be read never mean that there was no seizure."""
    doubtful = (
        Seizure(mark.onset, mark.end)
        for mark in session.marks
        if mark.use == "doubtful"
        and (is_asked or (mark.text == UNREADABLE and not mark.overruled_by))
    )
    return dataclasses.replace(session, avoided=merged(doubtful))
