"""What must be known of a session to place a table's rows on its clock."""

import bisect
import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime, timedelta
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Shaped

from espjax.core import spans
from espjax.core.cohort import Cohort, PlacedFile, Session
from espjax.eeg import clocks
from espjax.eeg.feature_signal import FeatureSignal
from espjax.sources.common.moments import DAY

# Headers give whole seconds, and recorders' clocks drift.
_SLACK = 60.0
_CHANGE_OF_CLOCK = 3600 + _SLACK
_PLAIN_FIELDS = ("name", "start", "end", "is_read")


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """One session's clock, whether it comes from recordings, from features or from predictions.

    Attributes:
        start: The date and time at which the clock reads 0, where that is known.
        has_true_gaps: Whether the time between its files is as their headers state.
        lacks_files: Some of its files could not be read, so its first sample is in doubt.
        is_inferred: Its files are known only by their windows, and so are not known to end.
        guessed: The files that are taken to begin with their first window.
        broken: The inferred files that have gaps, which may or may not hold stored samples.
    """

    subject: str
    session: str
    recorded: spans.Spans
    files: tuple[PlacedFile, ...] = ()
    start: datetime | None = None
    has_true_gaps: bool = False
    lacks_files: bool = False
    is_inferred: bool = False
    guessed: frozenset[str] = frozenset()
    broken: frozenset[str] = frozenset()

    @classmethod
    def of(cls, subject: str, session: Session, **fields: Any) -> Self:
        own = session.recordings
        times = np.array([(item.start, item.end) for item in own])
        if own and isinstance(own[0].signal, FeatureSignal):
            # Features know a file only if their `recording` column names it.
            names = np.array([r.name * (not r.name.endswith(r.signal.path.name)) for r in own])
            unknown = np.full(len(own), np.nan)
            return cls.of_windows((subject, session.id), times, names, unknown, session.start)
        recorded = spans.union(times)
        is_true = session.time_of_day is not None
        return cls(subject, session.id, recorded, session.files, session.start, is_true, **fields)

    @classmethod
    def of_windows(
        cls,
        key: tuple[str, str],
        times: Float[np.ndarray, "window 2"],
        recording: Shaped[np.ndarray, " window"],
        file_start: Float[np.ndarray, " window"],
        start: datetime | None,
    ) -> Self:
        """Takes each window's start and end, its recording, and when that began or else NaN."""
        rows_of = collections.defaultdict(list)
        borders = np.flatnonzero(np.append(True, recording[1:] != recording[:-1]))
        for first, stop in zip(borders, [*borders[1:], len(times)], strict=True):
            rows_of[file_of(str(recording[first]))].append(np.arange(first, stop))
        files, guessed, broken = [], set(), set()
        for name, pieces in rows_of.items():
            rows = np.concatenate(pieces)
            own, begin = spans.union(times[rows]), float(file_start[rows[0]])
            if np.isnan(begin):
                begin = float(own[0, 0])
                guessed.add(name)
            if len(own) > 1 or recording[rows[0]] != name:
                broken.add(name)
            dated = start and clocks.zoned(clocks.shown(start, begin))
            files += [PlacedFile(name, begin, float(own[-1, 1]), stated=dated)] * bool(name)
        fields: dict[str, Any] = {"guessed": frozenset(guessed), "broken": frozenset(broken)}
        fields["is_inferred"] = True
        return cls(*key, spans.union(times), tuple(files), start, start is not None, **fields)

    @classmethod
    def of_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Reads one of `run.sessions` in metrics.json, which holds what `describe` gave."""
        files = tuple(
            PlacedFile(
                **{key: file[key] for key in _PLAIN_FIELDS},
                stated=clocks.from_text(file["stated"]),
                pauses=clocks.Pauses(*map(tuple, file["pauses"])),
            )
            for file in stored["files"]
        )
        key, start = (stored["subject"], stored["session"]), clocks.from_text(stored["start"])
        is_true = stored["time_of_day"] is not None
        frame = cls(*key, spans.union(stored["recorded"]), files, start, is_true)
        guessed = frozenset(file.name for file in files if stored["is_inferred"])
        return dataclasses.replace(
            frame, is_inferred=stored["is_inferred"], guessed=guessed, broken=guessed
        )

    @property
    def key(self) -> tuple[str, str]:
        return self.subject, self.session

    @property
    def extent(self) -> tuple[float, float]:
        return (self.recorded[0, 0], self.recorded[-1, 1]) if len(self.recorded) else (0.0, 0.0)

    @property
    def is_unix(self) -> bool:
        """Whether its seconds are Unix times."""
        return clocks.UNIX_TIMES[0] < self.extent[0] < clocks.UNIX_TIMES[1]

    def distance(self, time: float) -> float:
        """Returns how far a time lies from all that was recorded."""
        at = int(self.recorded[:, 0].searchsorted(time, side="right"))
        near = self.recorded[max(at - 1, 0) : at + 1]
        return min((max(first - time, time - last, 0.0) for first, last in near), default=np.inf)

    @functools.cached_property
    def dated_files(self) -> list[tuple[datetime, PlacedFile]]:
        """Its files with their stated starts. Where none has one, the clock's zero stands in."""
        dated = [(f.stated, f) for f in self.files if f.is_read and f.stated]
        dated = [item for item in dated if 1000 < item[0].year < 9000]
        zero = self.start or (clocks.EPOCH if self.is_unix else None)
        return dated or ([(zero, PlacedFile("", 0.0, self.extent[1], stated=zero))] if zero else [])

    @functools.cached_property
    def _calendars(self) -> dict[datetime, "_Calendar"]:
        return {}

    def file_at(self, moment: datetime, named: PlacedFile | None = None) -> PlacedFile | None:
        """Returns the file by whose start a date is put on the clock, if that is clear."""
        # Without a zone, a wall time can only be compared with what the files' clocks showed.
        zero = clocks.EPOCH if moment.tzinfo else clocks.EPOCH.replace(tzinfo=None)
        if zero not in self._calendars:
            self._calendars[zero] = _Calendar(self, zero)
        return self._calendars[zero].file_at(clocks.between(zero, moment), named)


class _Calendar:
    """A session's files by their stated starts, although they may have been moved."""

    def __init__(self, frame: Frame, zero: datetime) -> None:
        files = ((clocks.between(zero, stated), file) for stated, file in frame.dated_files)
        self._files = sorted(files, key=lambda item: item[0])
        self._starts = collections.Counter(at for at, _ in self._files)
        ends = (at + file.end - file.start for at, file in self._files)
        self._reach = list(itertools.accumulate(ends, max))
        shifts = [at - file.start for at, file in self._files]
        is_even = bool(shifts) and max(shifts) - min(shifts) <= _CHANGE_OF_CLOCK
        self._is_true = is_even and (frame.has_true_gaps or frame.is_unix)

    def file_at(self, time: float, named: PlacedFile | None) -> PlacedFile | None:
        holding = {}
        at = before = bisect.bisect_right(self._files, time, key=lambda item: item[0]) - 1
        while at >= 0 and self._reach[at] > time:
            start, file = self._files[at]
            if start + file.end - file.start > time and (self._is_true or self._starts[start] == 1):
                holding[file] = start - file.start
            at -= 1
        if named in holding:
            return named
        if shifts := holding.values():
            is_clear = max(shifts) - min(shifts) <= _SLACK
            return max(holding, key=holding.__getitem__) if is_clear else None
        return self._files[max(before, 0)][1] if self._is_true else None


def file_of(recording: str) -> str:
    """Returns the file that a recording is, or is a part of."""
    return re.sub(r"#[0-9]+$", "", recording)


def frames_of(cohort: Cohort) -> list[Frame]:
    return [Frame.of(who.id, session) for who in cohort.subjects for session in who.sessions]


def describe(cohort: Cohort) -> dict[tuple[str, str], dict[str, Any]]:
    """Returns what a run stores of each session, so that `score` places a table as it did."""
    return {
        frame.key: {
            "start": clocks.as_text(frame.start),
            "is_inferred": frame.is_inferred,
            "files": [
                {
                    **{key: getattr(file, key) for key in _PLAIN_FIELDS},
                    "stated": clocks.as_text(file.stated),
                    "pauses": [list(file.pauses.stored), list(file.pauses.behind)],
                }
                for file in frame.files
            ],
        }
        for frame in frames_of(cohort)
    }


def recorded_days(frames: Iterable[Frame]) -> set[date]:
    return {
        stated.date() + timedelta(days=day)
        for frame in frames
        for stated, file in frame.dated_files
        for day in range(min(int((file.end - file.start) // DAY), 3660) + 2)
    }
