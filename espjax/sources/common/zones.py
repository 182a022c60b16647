"""Puts the starts of one session's files on one clock, whatever zone each is stated in."""

import itertools
from collections.abc import Sequence

from espjax.eeg import clocks
from espjax.files import conventions
from espjax.sources.common.findings import Findings
from espjax.sources.common.starts import Slot


def told_apart(by_name: Sequence[Slot], findings: Findings) -> None:
    """Gives each slot its offset from UTC, if those of all can be known."""
    dated = [(slot, slot.when) for slot in by_name if slot.when]
    are_tied = {when.tzinfo is not None for _, when in dated}
    if conventions.current().zone is None:
        if len(are_tied) > 1:
            findings.notice(
                "some starts of this session are tied to UTC and some state no zone. All are "
                f"taken as they are written, which may be hours off. Name the zone with "
                f"{clocks.SET_ZONE}",
                by_name[0].name,
            )
        # Converters call any clock UTC, so that alone does not rule out a change of the clocks.
        if False in are_tied or not any(when.utcoffset() for _, when in dated):
            return
    starts = clocks.in_sequence([(when, slot.seconds) for slot, when in dated])
    for at, ((slot, when), start) in enumerate(zip(dated, starts, strict=True)):
        passes = clocks.showings(when)
        if len(passes) != 1 and (not passes or at == 0):
            text = "starts in the hour in which the clocks change, so it may be an hour off"
            findings.notice(text, slot.name)
        offset = clocks.zoned(start or when).utcoffset()
        slot.when, slot.offset = start, offset.total_seconds() if offset else 0.0


def question_zones(slots: Sequence[Slot], findings: Findings) -> None:
    """Says where an unknown zone could make the time between two recordings an hour wrong."""
    starts = [
        (slot.start + offset, slot.name, clocks.later(slot.when, offset))
        for slot in slots
        if slot.file and slot.when and slot.start is not None and slot.when.year < 9000
        for offset, _ in slot.file.parts[:: max(len(slot.file.parts) - 1, 1)]
        if offset < 1e9
    ]
    starts.sort(key=lambda item: item[0])
    for (_, _, first), (_, name, second) in itertools.pairwise(starts):
        if clocks.unknown_change(first, second):
            findings.notice(
                "in some time zones the clocks changed since the recording before it "
                "began, so the time between them may be an hour off. Name the zone with "
                f"{clocks.SET_ZONE}, or give UTC there for a clock that is never changed",
                name,
            )
