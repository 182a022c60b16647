"""What an EEG file holds, whatever its format."""

import dataclasses
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from espjax.eeg.clocks import Pauses
from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError

MOST_ANNOTATIONS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Annotation:
    """A text that a file ties to a time, in seconds from its first sample, gaps included."""

    onset: float
    duration: float | None
    text: str


@dataclasses.dataclass(frozen=True)
class EegFile:
    """A file whose header has been read.

    Attributes:
        start: The time of its first sample, where the file states one. It has an offset only
            if the format ties it to UTC.
        parts: Each stretch without a gap, and its start in seconds after the first sample.
        notices: What the user should know about the file; they do not name it.
        lost_seconds: How much a file that was cut short lacks.
        pauses: What turns a count of its stored samples into elapsed time.
    """

    path: Path
    start: datetime | None
    parts: tuple[tuple[float, StoredSignal], ...]
    notices: tuple[str, ...] = ()
    lost_seconds: float = 0.0
    read_annotations: Callable[[], list[Annotation]] = list
    pauses: Pauses = dataclasses.field(default_factory=Pauses)

    @property
    def span(self) -> float:
        """Seconds from the first sample to the end, gaps included."""
        start, last = self.parts[-1]
        return start + last.duration

    def annotations(self) -> list[Annotation]:
        """Reads the file's annotations, in time order. In EDF+ this touches every data record."""
        found = self.read_annotations()
        check_annotation_count(self.path, len(found))
        return sorted(found, key=lambda annotation: annotation.onset)


def check_annotation_count(path: Path, count: int) -> None:
    if count > MOST_ANNOTATIONS:
        raise InputError(
            f"{path}: more annotations than the limit of {MOST_ANNOTATIONS:,}. "
            "Export it again without the automatic ones."
        )
