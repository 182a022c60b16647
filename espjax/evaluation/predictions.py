"""The table of scored windows that every metric is computed from."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

from espjax.core.cohort import UNLABELLED, Cohort
from espjax.eeg import clocks
from espjax.protocol.plan import Plan
from espjax.protocol.windows import Windows
from espjax.sources.tables.frames import file_of

SessionKey: TypeAlias = tuple[str, str]

# Each column's type and default. Those with None must be given.
_COLUMNS: dict[str, tuple[type, ArrayLike | None]] = {
    "subject": (object, None),
    "session": (object, ""),
    "recording": (object, ""),
    "start": (np.float64, None),
    "duration": (np.float64, None),
    "probability": (np.float64, np.nan),
    "positive": (bool, False),
    "alarm": (bool, False),
    "label": (np.int8, UNLABELLED),
    "fold": (object, ""),
    "group": (object, ""),
    "quality": (object, ""),
    "file_start": (np.float64, np.nan),
    "clock": (object, ""),
}
_DEFAULTS = {name: default for name, (_, default) in _COLUMNS.items() if default is not None}


@dataclasses.dataclass(frozen=True, eq=False)
class Predictions:
    """One row per window. Build it with `Predictions.of`.

    Attributes:
        start: Seconds on the session's clock. The score exists at `start + duration`.
        probability: NaN where there was no signal, which is never low risk.
        positive: Whether the probability reached the threshold of its fold.
        alarm: Whether an alarm was raised at the window's end.
        label: `PREICTAL`, `INTERICTAL` or `UNLABELLED`.
        group: The seizure, hour or clip that the window belongs to, within its subject.
        quality: How a predictor's input differed from its training data, or "ok".
        file_start: When the window's file began, on the session's clock, where that is known.
        clock: The date and time at which that clock reads 0, as `clocks.as_text` gives it.
        has_probability: False for a system that gives alarms only.
    """

    subject: Shaped[np.ndarray, " window"]
    session: Shaped[np.ndarray, " window"]
    recording: Shaped[np.ndarray, " window"]
    start: Float[np.ndarray, " window"]
    duration: Float[np.ndarray, " window"]
    probability: Float[np.ndarray, " window"]
    positive: Bool[np.ndarray, " window"]
    alarm: Bool[np.ndarray, " window"]
    label: Int[np.ndarray, " window"]
    fold: Shaped[np.ndarray, " window"]
    group: Shaped[np.ndarray, " window"]
    quality: Shaped[np.ndarray, " window"]
    file_start: Float[np.ndarray, " window"]
    clock: Shaped[np.ndarray, " window"]
    has_probability: bool = True

    @classmethod
    def of(cls, *, start: ArrayLike, **columns: ArrayLike) -> "Predictions":
        """Needs `subject`, `start` and `duration`. A single value stands for a whole column."""
        given = {**_DEFAULTS, **columns, "start": start}
        arrays: dict[str, Any] = {
            name: np.broadcast_to(_column(values, _COLUMNS[name][0]), np.shape(start)).copy()
            for name, values in given.items()
        }
        return cls(**arrays, has_probability="probability" in columns)

    @classmethod
    def of_windows(cls, plan: Plan, windows: Windows, fold: int | None = None) -> "Predictions":
        """Returns a plan's `windows` with no scores yet."""

        def column(values: list) -> np.ndarray:
            return np.array(values, dtype=object)[windows.recording]

        keys = [(each.subject, each.session, each.recording.name) for each in plan.recordings]
        first = np.array([placed.recording.start for placed in plan.recordings])[windows.recording]
        return cls.of(
            subject=column([placed.subject for placed in plan.recordings]),
            session=column([placed.session for placed in plan.recordings]),
            recording=column([placed.recording.name for placed in plan.recordings]),
            start=first + plan.layout.seconds_at(windows.start),
            duration=plan.layout.seconds,
            label=windows.label,
            group=windows.group,
            fold="" if fold is None else fold,
            **{name: column(own) for name, own in origins(plan.cohort, keys).items()},
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Predictions"]) -> "Predictions":
        if not parts:
            return cls.of(subject="", start=[], duration=[], probability=[])
        arrays = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _COLUMNS}
        return cls(**arrays, has_probability=all(part.has_probability for part in parts))

    def __len__(self) -> int:
        return len(self.start)

    @property
    def end(self) -> Float[np.ndarray, " window"]:
        return self.start + self.duration

    @property
    def has_signal(self) -> Bool[np.ndarray, " window"]:
        return ~np.isnan(self.probability) | (not self.has_probability)

    def scored(self, probability: Float[np.ndarray, " window"], **columns: Any) -> "Predictions":
        return dataclasses.replace(self, probability=probability, has_probability=True, **columns)

    def select(self, rows: np.ndarray | slice) -> "Predictions":
        """Returns the rows that a mask, a slice or an array of indices picks."""
        arrays = {name: getattr(self, name)[rows] for name in _COLUMNS}
        return dataclasses.replace(self, **arrays)

    def sessions(self) -> dict[SessionKey, Int[np.ndarray, " row"]]:
        """Returns the rows of each `(subject, session)`, in time order."""
        end = self.end
        return {
            (subject, session): rows[np.argsort(end[rows], kind="stable")]
            for (subject, session), rows in rows_by(self.subject, self.session).items()
        }

    def time_order(self) -> Int[np.ndarray, " window"]:
        """Returns the rows session by session."""
        return np.concatenate([np.zeros(0, int), *self.sessions().values()])

    def sorted(self, has_timeline: bool) -> "Predictions":
        """Sorts the rows so that each timeline, or each clip, reads from top to bottom."""
        keys = [self.start, *([] if has_timeline else [self.recording]), self.session, self.subject]
        return self.select(np.lexsort([np.unique(key, return_inverse=True)[1] for key in keys]))

    def groups(self) -> Int[np.ndarray, " window"]:
        """Numbers the groups; a window without one is grouped with its recording."""
        return numbered(self.subject, np.where(self.group == "", self.recording, self.group))[0]


def origins(cohort: Cohort, recordings: Sequence[tuple[str, str, str]]) -> dict[str, list]:
    """Returns `file_start` and `clock` for each subject, session and recording."""
    sessions = {(who.id, s.id): s for who in cohort.subjects for s in who.sessions}
    starts = {(*key, file.name): file.start for key, s in sessions.items() for file in s.files}
    dates = {key: clocks.as_text(s.start) * cohort.has_timeline for key, s in sessions.items()}
    # After a gap in a file, or where its beginning was cut off, a recording starts later.
    files = [key if key in starts else (*key[:2], file_of(key[2])) for key in recordings]
    return {
        "file_start": [starts.get(key, np.nan) for key in files],
        "clock": [dates.get(key[:2], "") for key in recordings],
    }


def numbered(*columns: np.ndarray) -> tuple[Int[np.ndarray, " row"], list[tuple]]:
    """Returns a number for each row's combination of values, and those in order of appearance."""
    differs = np.ones(len(columns[0]), dtype=bool)
    differs[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    known: dict[tuple, int] = {}
    keys = zip(*(column[differs].tolist() for column in columns), strict=True)
    numbers = np.array([known.setdefault(key, len(known)) for key in keys], dtype=np.int64)
    return numbers[np.cumsum(differs) - 1], list(known)


def rows_by(*columns: np.ndarray) -> dict[tuple, Int[np.ndarray, " row"]]:
    """Returns the rows of each combination of values, in order of appearance."""
    numbers, keys = numbered(*columns)
    pieces = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers)))
    return dict(zip(keys, pieces[:-1], strict=True))


def _column(values: ArrayLike, kind: type) -> np.ndarray:
    array: np.ndarray = np.asarray(values, dtype=kind)
    return np.asarray(np.frompyfunc(str, 1, 1)(array), dtype=object) if kind is object else array
