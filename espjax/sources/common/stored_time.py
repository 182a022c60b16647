"""Decides whether a table counts a paused file's stored samples, or the time that elapsed."""

from collections.abc import Sequence

from espjax.core.cohort import PlacedFile, Seizure
from espjax.sources.common.findings import Findings

_SAME_MOMENT = 2.0
_COUNTS = {"stored": "only stored samples", "elapsed": "the pauses too"}


def in_elapsed_time(
    times: Sequence[Seizure],
    file: PlacedFile,
    table: str,
    findings: Findings,
    *,
    clock: str,
    is_certain: bool,
    matter: Sequence[bool],
    marked: Sequence[float] = (),
) -> list[Seizure]:
    """Returns one table's times in one file, as elapsed seconds from the file's start.

    Args:
        clock: `stored` or `elapsed`: what this kind of table counts.
        is_certain: The table itself says so.
        matter: Which of the times may be seizures.
        marked: The onsets of the seizures that the file itself marks.
    """
    if not file.pauses.total:
        return list(times)
    readings = {
        "stored": [Seizure(*file.pauses.elapsed(own.onset, own.end)) for own in times],
        "elapsed": list(times),
    }
    other = "elapsed" if clock == "stored" else "stored"
    pairs = zip(readings[clock], readings[other], matter, strict=True)
    moved = [(a.onset, b.onset) for a, b, own in pairs if own and abs(a.onset - b.onset) > 1e-3]
    if is_certain or not moved:
        return readings[clock]

    def is_marked(onset: float) -> bool:
        return any(abs(onset - own) <= _SAME_MOMENT for own in marked)

    length = file.end - file.start
    if any(is_marked(usual) for usual, _ in moved):
        return readings[clock]
    if any(is_marked(rival) or rival <= length < usual for usual, rival in moved):
        text = f"its seconds in {file.name} count {_COUNTS[other]}, since only that fits the file"
        findings.notice(text, table)
        return readings[other]
    if all(rival <= length for _, rival in moved):
        findings.notice(
            f"{file.name} was paused, and the seconds are taken to count {_COUNTS[clock]}. That "
            f"puts a seizure {moved[0][0]:.0f} s after its start; counting {_COUNTS[other]} would "
            f"give {moved[0][1]:.0f} s. To settle it, call the column onset_{clock} or "
            f"onset_{other}",
            table,
        )
    return readings[clock]
