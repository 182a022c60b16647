"""Accounts for a cohort's annotations: each text is used as a seizure, or shown as left out."""

import collections
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, get_args

from espjax.core import spans
from espjax.core.cohort import Cohort, Seizure
from espjax.core.marks import OWN_LIST, Mark, Use
from espjax.errors import some_of
from espjax.files.tables import text_table
from espjax.protocol.labels import Timeline, margins

_ORDER = ("doubtful", "seizure", "unknown", "other")
_MOST_QUOTED = 8
_MOST_ROWS = 25
_LONGEST_QUOTE = 70
_REMEDY = "`espjax inspect --write-seizures=seizures.csv` writes a table in which to settle them"


def count_marks(cohorts: Iterable[Cohort]) -> list[dict[str, Any]]:
    """Returns a row for each text and use, with the doubtful ones first.

    Args:
        cohorts: Parts of one cohort, with different subjects.
    """
    groups: dict[tuple[str, Use, str], list[str]] = collections.defaultdict(list)
    for number, cohort in enumerate(cohorts):
        for mark in (*_placed(cohort), *(() if number else cohort.stray_marks)):
            groups[mark.text, mark.use, mark.reason].append(mark.origin)
    rows: list[dict[str, Any]] = [
        {"text": text, "count": len(found), "use": use, "reason": why, "where": some_of(found, 3)}
        for (text, use, why), found in groups.items()
    ]
    return sorted(rows, key=lambda row: (_ORDER.index(row["use"]), -row["count"]))


def mark_notices(cohort: Cohort, timelines: Mapping[tuple[str, str], Timeline]) -> Iterator[str]:
    """Tells of every mark that may be a seizure and is not used as one."""
    if not cohort.has_timeline:
        return
    by_reason: dict[str, list[Mark]] = collections.defaultdict(list)
    exposed, is_avoided = 0.0, False
    for subject in cohort.subjects:
        for session in subject.sessions:
            if doubtful := [mark for mark in session.marks if mark.use == "doubtful"]:
                timeline = timelines[subject.id, session.id]
                near = margins([Seizure(m.onset, m.end) for m in doubtful], timeline.timing)
                exposed += spans.total(spans.intersect(timeline.interictal, near))
                is_avoided |= bool(session.avoided)
            for mark in doubtful:
                by_reason[mark.reason].append(mark)
    is_placed = bool(by_reason)
    for mark in cohort.stray_marks:
        by_reason[mark.reason] += [mark] * (mark.use == "doubtful")
    for reason, marks in by_reason.items():
        if marks:
            where = some_of((mark.origin for mark in marks), 3)
            yield f"Not counted as a seizure, since {reason}: {_quoted(marks)}, in {where}."
    if exposed:
        yield (
            f"{exposed / 3600:,.1f} h of EEG that is labelled interictal lies near marks that may "
            f"mean a seizure. {_REMEDY}, and --config.data.doubtful_marks=avoid leaves that EEG "
            "unlabelled."
        )
    elif is_placed and is_avoided:
        yield "EEG near marks that may mean a seizure is not labelled interictal."

    if unknown := [mark for mark in _placed(cohort) if mark.use == "unknown"]:
        yield (
            f"Annotations that were not understood, and count as no seizure: {_quoted(unknown)}. "
            "If one is a seizure, name it in --config.data.seizure_labels."
        )
    for subject in cohort.subjects:
        marks = [m for s in subject.sessions for m in s.marks if m.use in ("doubtful", "unknown")]
        if marks and not any(session.seizures for session in subject.sessions):
            yield (
                f"{subject.id} has no seizure, although there are marks that may mean one or "
                f"were not understood: {_quoted(marks)}."
            )


def format_marks(rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Yields the lines of `inspect`. A corpus's own plain list of seizures needs none."""
    if all(row["where"] == OWN_LIST and row["use"] == "seizure" for row in rows):
        return
    titles = {
        "seizure": "Annotations used as seizures",
        "doubtful": "Annotations left out that may mean a seizure",
        "unknown": "Annotations left out that were not understood",
        "other": "Other annotations left out",
    }
    for use in get_args(Use):
        if own := [row for row in rows if row["use"] == use]:
            yield from ("", f"{titles[use]}: {sum(row['count'] for row in own):,}")
            cells = [
                (f"{row['count']:,}", _quote(row["text"]), f"{row['reason']} ({row['where']})")
                for row in own[:_MOST_ROWS]
            ]
            yield from (f"  {line}" for line in text_table(cells, "rll").splitlines())
            if len(own) > _MOST_ROWS:
                yield f"  and {len(own) - _MOST_ROWS:,} more texts; --json lists them all"


def _placed(cohort: Cohort) -> Iterator[Mark]:
    return (mark for who in cohort.subjects for session in who.sessions for mark in session.marks)


def _quoted(marks: Iterable[Mark]) -> str:
    counts = collections.Counter(mark.text for mark in marks).most_common()
    return some_of((f"{_quote(text)} ({count:,})" for text, count in counts), _MOST_QUOTED)


def _quote(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}...")
