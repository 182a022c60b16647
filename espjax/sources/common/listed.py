"""Seizures that a corpus lists for a whole session rather than for one file."""

import dataclasses
from collections.abc import Sequence

from espjax.core.cohort import Seizure, Session
from espjax.sources.common.clock import merged
from espjax.sources.common.findings import Findings


def with_seizures(
    session: Session, seizures: Sequence[Seizure], origin: str, findings: Findings
) -> Session:
    """Returns the session with these seizures, which are on its clock."""
    if not seizures:
        findings.notice("lists no seizure, so all of this person's EEG is interictal", origin)
    for seizure in seizures:
        if not any(item.start <= seizure.onset <= item.end for item in session.recordings):
            place = f"{origin} at {seizure.onset:.0f} s"
            findings.notice("the seizure lies outside the recordings, and still counts", place)
    return dataclasses.replace(session, seizures=merged(seizures))
