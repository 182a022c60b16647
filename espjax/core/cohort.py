"""What every source returns: subjects, their sessions, recordings and seizures."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from pathlib import Path

from espjax.core.marks import Mark
from espjax.eeg.clocks import Pauses
from espjax.eeg.signal import Signal

INTERICTAL, PREICTAL, UNLABELLED = 0, 1, -1
# A folder that holds this file was simulated.
SIMULATED_MARKER = "simulated.json"


@dataclasses.dataclass(frozen=True, order=True)
class Seizure:
    """Onset and end in seconds on the session's clock."""

    onset: float
    end: float


@dataclasses.dataclass(frozen=True)
class Recording:
    """A continuous stretch of EEG: part of a timeline, or a clip.

    Attributes:
        name: Unique in the cohort; usually the file's path below the data folder.
        start: Seconds on the session's clock; 0 for a clip whose time is unknown.
        label: Clips only. `UNLABELLED` marks a contest's test clip.
        group: Clips only. A subject's clips with the same group stay on one side of a split.
        seizure: Clips only. The number in its session of the seizure that it was cut for.
    """

    name: str
    signal: Signal
    start: float = 0.0
    label: int = UNLABELLED
    group: str = ""
    seizure: int | None = None

    @property
    def end(self) -> float:
        return self.start + self.signal.duration


@dataclasses.dataclass(frozen=True)
class PlacedFile:
    """Where a file lies on its session's clock, even if it is missing or was left out.

    Attributes:
        stated: The date and time at which it says that it began.
    """

    name: str
    start: float
    end: float
    is_read: bool = True
    stated: datetime | None = None
    pauses: Pauses = dataclasses.field(default_factory=Pauses)


@dataclasses.dataclass(frozen=True)
class Session:
    """Recordings and seizures on one clock, both in time order.

    On a timeline, recordings never overlap.

    Attributes:
        time_of_day: Seconds after midnight when the clock reads 0, where that is known.
        marks: Every annotation, whether it became a seizure or not.
        avoided: Perhaps seizures. They keep interictal EEG away, and are not predicted.
        start: The date and time when the clock reads 0, where that is known, for `clocks.shown`.
    """

    id: str
    recordings: tuple[Recording, ...]
    seizures: tuple[Seizure, ...] = ()
    time_of_day: float | None = None
    files: tuple[PlacedFile, ...] = ()
    marks: tuple[Mark, ...] = ()
    avoided: tuple[Seizure, ...] = ()
    start: datetime | None = None


@dataclasses.dataclass(frozen=True)
class Subject:
    """One person, with sessions in time order.

    Attributes:
        split: "train", "validation" or "test", where the dataset has an official split.
    """

    id: str
    sessions: tuple[Session, ...]
    split: str | None = None


@dataclasses.dataclass(frozen=True)
class Skipped:
    """A file, seizure or window that was left out, and why."""

    path: str
    reason: str


@dataclasses.dataclass(frozen=True)
class TableReading:
    """How a table was read: each column's header, and its use in words."""

    path: str
    columns: tuple[tuple[str, str], ...]


@dataclasses.dataclass(frozen=True)
class Credit:
    """What a dataset's users must be told about it."""

    description: str
    citation: str = ""
    licence: str = ""
    homepage: str = ""


@dataclasses.dataclass(frozen=True)
class Contest:
    """How a contest's test clips are submitted and scored.

    Attributes:
        header: The submission file's two column names.
        clips: Each test clip's name in a submission, by recording name.
        answers: Label and "public" or "private", by recording name, where the user has them.
    """

    header: tuple[str, str]
    clips: Mapping[str, str]
    answers: Mapping[str, tuple[int, str]] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Cohort:
    """Everything that a source found in a folder.

    Attributes:
        has_timeline: False for clips, which carry their own labels.
        has_subject_ids: False where one `Subject` may hold several people.
        shared_channels: False where electrodes differ between subjects, as implants do.
        timing: The dataset's own defaults for `config.protocol`, as duration texts.
        notices: What the user should know although nothing was left out.
        stray_marks: The annotations that belong to no session, or to no time in one.
        without_seizures: The error to give if no mark turns out to be a seizure, if that is one.
    """

    format: str
    root: Path
    subjects: tuple[Subject, ...]
    credit: Credit
    has_timeline: bool = True
    has_subject_ids: bool = True
    shared_channels: bool = True
    simulated: bool = False
    timing: Mapping[str, str] = dataclasses.field(default_factory=dict)
    contest: Contest | None = None
    skipped: tuple[Skipped, ...] = ()
    notices: tuple[str, ...] = ()
    mains: float | None = None  # In Hz, where it is known.
    stray_marks: tuple[Mark, ...] = ()
    without_seizures: str = ""
    tables: tuple[TableReading, ...] = ()

    def with_signals(self, change: Callable[[Signal], Signal]) -> "Cohort":
        """Returns the cohort with each recording's signal put through `change`."""

        def changed(session: Session) -> Session:
            own = (dataclasses.replace(r, signal=change(r.signal)) for r in session.recordings)
            return dataclasses.replace(session, recordings=tuple(own))

        subjects = (
            dataclasses.replace(subject, sessions=tuple(map(changed, subject.sessions)))
            for subject in self.subjects
        )
        return dataclasses.replace(self, subjects=tuple(subjects))

    def recordings(self) -> Iterator[tuple[Subject, Session, Recording]]:
        for subject in self.subjects:
            for session in subject.sessions:
                for recording in session.recordings:
                    yield subject, session, recording
