"""The four clocks that a time can be on, and every conversion between them.

Stored time counts a file's samples, and stands still in a pause. Elapsed time runs on. A wall
clock shows the local date and time, and jumps when the clocks change: it is a `datetime` without
a zone. A `datetime` with an offset is tied to UTC. Python subtracts two times of one zone as
wall times, so moments are compared and moved only here.
"""

import bisect
import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from espjax.files import conventions

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Numbers of seconds from 1989 to 2096 are Unix times. No recording lasts that long.
UNIX_TIMES = (6e8, 4e9)
# Headers give whole seconds, so files that touch can seem to overlap.
ROUNDING = 2.0
SET_ZONE = "--config.data.timezone=Europe/Berlin or the like"

_INSTANT = 1e-6
# One zone for each rule by which many people change their clocks.
_CHANGING_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


@dataclasses.dataclass(frozen=True)
class Pauses:
    """Where a file's stored time stands still.

    Attributes:
        stored: The stored time of each pause, in order.
        behind: By how much stored time lags from there on.
    """

    stored: tuple[float, ...] = ()
    behind: tuple[float, ...] = ()

    @property
    def total(self) -> float:
        return self.behind[-1] if self.behind else 0.0

    def elapsed(self, onset: float, end: float) -> tuple[float, float]:
        """Converts a span of stored time. One that ends at a pause does not reach across it."""
        begins = onset + self._lag(onset + _INSTANT)
        return begins, max(end + self._lag(end - _INSTANT), begins)

    def holds(self, elapsed: float) -> bool:
        """Tells whether this elapsed time lies in a pause."""
        lags = zip(self.stored, (0.0, *self.behind), self.behind, strict=False)
        return any(at + before < elapsed < at + after - _INSTANT for at, before, after in lags)

    def _lag(self, stored: float) -> float:
        at = bisect.bisect(self.stored, stored)
        return self.behind[at - 1] if at else 0.0


def zoned(moment: datetime, zone: tzinfo | None = None) -> datetime:
    """Returns the moment with the offset that `zone`, or else `data.timezone`, has then."""
    if (zone := zone or conventions.current().zone) is None:
        return moment
    with contextlib.suppress(OverflowError):
        moment = moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
    return moment.replace(tzinfo=timezone(moment.utcoffset() or timedelta()))


def wall(moment: datetime) -> datetime:
    """Returns what the clock on the wall showed."""
    zone = conventions.current().zone
    with contextlib.suppress(OverflowError):
        moment = moment.astimezone(zone) if zone and moment.tzinfo else moment
    return moment.replace(tzinfo=None)  # Its `fold` still tells the repeated hour apart.


def between(first: datetime, second: datetime) -> float:
    """Returns the elapsed seconds. A wall time of no known zone takes the other's offset."""
    first, second = zoned(first), zoned(second)
    if (first.tzinfo is None) != (second.tzinfo is None):
        first, second = first.replace(tzinfo=None), second.replace(tzinfo=None)
    return (second - first).total_seconds()


def later(moment: datetime, seconds: float) -> datetime:
    """Returns the moment after these elapsed seconds. One with an offset keeps it."""
    if moment.tzinfo:
        return shown(moment, seconds)
    return wall(zoned(moment) + timedelta(seconds=seconds)) if seconds else moment


def showings(moment: datetime, zone: tzinfo | None = None) -> list[datetime]:
    """Returns when a clock showed this: never or twice in the hour in which it is changed."""
    if moment.tzinfo:
        return [moment]
    first, second = (zoned(moment.replace(fold=fold), zone) for fold in (0, 1))
    return [first] if first == second else [first, second] if first < second else []


def in_sequence(starts: Sequence[tuple[datetime | None, float]]) -> list[datetime | None]:
    """Takes the starts and lengths of stretches that follow each other, and returns the starts.

    In the hour that the clocks repeat, a stretch begins only after the one before it has ended.
    """
    found: list[datetime | None] = []
    last, length = None, 0.0
    for start, seconds in starts:
        options = (showings(start) or [zoned(start)]) if start else []
        if last and len(options) > 1:
            options = [one for one in options if between(last, one) > length - ROUNDING] or options
        found.append(options[0] if options else None)
        last, length = (options[0], seconds) if options else (last, length)
    return found


def pauses_between(starts: Sequence[tuple[datetime | None, float]]) -> list[float | None]:
    """Takes what `in_sequence` does, and returns the pause before each stretch but the first."""
    pairs = zip(itertools.pairwise(in_sequence(starts)), starts, strict=False)
    return [between(a, b) - seconds if a and b else None for (a, b), (_, seconds) in pairs]


def unknown_change(first: datetime, second: datetime) -> str | None:
    """Names a zone whose clocks change between two moments, if the true zone is unknown."""
    if conventions.current().zone or (first.tzinfo and second.tzinfo):
        return None
    first, second = sorted(moment.replace(tzinfo=None) for moment in (first, second))
    months = range(min((second - first).days // 90, 4) + 1)
    moments = [*(first + timedelta(days=90 * n) for n in months), second.replace(fold=1)]
    for name in _CHANGING_ZONES:
        if (zone := conventions.zone_named(name)) and len({*map(zone.utcoffset, moments)}) > 1:
            return name
    return None


def as_text(moment: datetime | None) -> str:
    """Returns text for `from_text`, with the zone's name, so that later offsets follow from it."""
    if moment is None:
        return ""
    return f"{moment.isoformat()} {getattr(moment.tzinfo, 'key', '')}".strip()


def from_text(text: str) -> datetime | None:
    stamp, _, name = text.partition(" ")
    moment = datetime.fromisoformat(stamp) if stamp else None
    zone = conventions.zone_named(name) if name else None
    return moment.astimezone(zone) if moment and zone else moment


def session_start(moment: datetime) -> datetime:
    """Returns the moment in `data.timezone` itself, for `shown` to use when that is not set."""
    zone = conventions.current().zone
    return zoned(moment).astimezone(zone) if zone else moment


def shown(start: datetime, seconds: float) -> datetime:
    """Returns a time on a session's clock as a date, in the zone of the session's start."""
    if start.tzinfo is None:
        return start + timedelta(seconds=seconds)
    return (start.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(start.tzinfo)


def in_words(start: datetime, seconds: float) -> str:
    """Returns text such as `Tuesday 2024-03-05 03:12:09`."""
    try:
        moment = shown(start, seconds)
    except OverflowError:
        return "an impossible date"
    stamp = moment.isoformat(" ", "seconds").replace("+00:00", " UTC")
    return f"{_WEEKDAYS[moment.weekday()]} {stamp}"
