"""Finds seizures among events that were named in free text."""

import re
from collections.abc import Iterable

from espjax.core.cohort import Seizure
from espjax.eeg.file import Annotation

_SEIZURE = re.compile(r"\b(?:seizures?|seiz|sz|ictal|(?:fn|gn|sp|cp|ab|tn|tc|my|cn|at)sz)\b")
_DENIAL = re.compile(
    r"\b(?:no|non|not|without|free|false|pre|post|inter|before|after|possible|pseudo|psychogenic"
    r"|nonepileptic|test|detector|detection)\b|\?"
)
_END = re.compile(r"\b(?:end|ends|ended|offset|off|stop|stops|stopped|over|termination)\b")


def mentions_seizure(text: str) -> bool:
    return bool(_SEIZURE.search(_words(text)))


def names_seizure(text: str) -> bool:
    """True for `Seizure onset` or `sz_foc`; false for `pre-ictal`, `no seizure` or `seizure?`."""
    is_code = text.lower().startswith("sz_")
    return is_code or (mentions_seizure(text) and not _DENIAL.search(_words(text)))


def find_seizures(events: Iterable[Annotation]) -> list[Seizure]:
    """A seizure lasts for its event's duration, or until an event such as `seizure end`."""
    seizures: list[Seizure] = []
    is_open = False
    for event in sorted(events, key=lambda event: event.onset):
        if not names_seizure(event.text):
            continue
        if not _END.search(_words(event.text)):
            seizures.append(Seizure(event.onset, event.onset + (event.duration or 0)))
            is_open = True
        elif is_open:
            seizures[-1] = Seizure(seizures[-1].onset, max(seizures[-1].end, event.onset))
            is_open = False
        else:
            # Its onset is in an earlier file, or was not marked.
            seizures.append(Seizure(event.onset, event.onset))
    return seizures


def _words(text: str) -> str:
    return re.sub(r"[_\d]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower())
