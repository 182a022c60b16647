"""What a model was fitted on, in a form that another run can check its test data against."""

import dataclasses
import zipfile
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Shaped, UInt64

from espjax.core import spans
from espjax.errors import InputError
from espjax.files import atomic
from espjax.guard.table import WindowTable
from espjax.run_folder.model_card import read_versioned, write_versioned

_DIGESTS_FILE, _PEOPLE_FILE, _SPANS_FILE = "seen.npy", "people.json", "seen_spans.npz"
_SLACK = 1e-3  # Seconds. Windows that only touch share no time.


def _none(*shape: int, dtype: type = np.uint64) -> np.ndarray:
    return dataclasses.field(default_factory=lambda: np.zeros((0, *shape), dtype))


@dataclasses.dataclass(frozen=True, eq=False)
class Seen:
    """People by name, windows by their digests, and spans of time within recordings.

    Digests find a copy under another name. Spans find the same EEG through another filter.

    Attributes:
        recording: Each span's, as in `WindowTable.signatures`.
    """

    people: frozenset[str] = frozenset()
    digests: UInt64[np.ndarray, " window"] = _none()  # noqa: RUF009
    recording: UInt64[np.ndarray, " span"] = _none()  # noqa: RUF009
    seconds: Float[np.ndarray, "span 2"] = _none(2, dtype=float)  # noqa: RUF009

    @classmethod
    def of(cls, table: WindowTable, rows: Shaped[np.ndarray, " row"]) -> Self:
        plan, windows = table.plan, table.windows[rows]
        starts = plan.layout.seconds_at(windows.start)
        ends = starts + plan.layout.seconds
        opens = np.ones(len(windows), bool)
        opens[1:] = (np.diff(windows.recording) != 0) | (starts[1:] > ends[:-1] + _SLACK)
        digests = table.digests.digest[rows]
        return cls(
            frozenset(plan.cohort.subjects[person].id for person in np.unique(table.person[rows])),
            np.unique(digests[digests > 0]),
            table.signatures[windows.recording[opens]],
            np.column_stack([starts[opens], ends[np.roll(opens, -1)]]),
        )

    def __or__(self, other: "Seen") -> "Seen":
        return Seen(
            self.people | other.people,
            np.union1d(self.digests, other.digests),
            np.concatenate([self.recording, other.recording]),
            np.concatenate([self.seconds, other.seconds]),
        )

    def covers(self, table: WindowTable) -> Bool[np.ndarray, " row"]:
        """Returns the rows that share their samples or their time with what was seen."""
        plan, windows = table.plan, table.windows
        on_axis = [np.zeros((0, 2))]
        for index in np.flatnonzero(np.isin(table.signatures, self.recording)):
            placed, own = plan.recordings[index], self.recording == table.signatures[index]
            on_axis.append(placed.offset + placed.recording.start + self.seconds[own])
        starts, ends = windows.time + _SLACK, windows.time + plan.layout.seconds - _SLACK
        in_time = spans.overlaps(spans.union(np.concatenate(on_axis)), starts, ends)
        return (in_time | np.isin(table.digests.digest, self.digests)) & table.digests.has_signal

    def write(self, folder: Path) -> None:
        with atomic.replacing(folder / _DIGESTS_FILE) as scratch:
            np.save(scratch, self.digests)
        with atomic.replacing(folder / _SPANS_FILE) as scratch:
            np.savez_compressed(scratch, recording=self.recording, seconds=self.seconds)
        write_versioned(folder / _PEOPLE_FILE, {"people": sorted(self.people)})

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Earlier releases kept no spans, and the first no people."""
        file, parts = folder / _DIGESTS_FILE, {}
        try:
            parts["digests"] = np.load(file, allow_pickle=False)
            if (file := folder / _SPANS_FILE).exists():
                with np.load(file, allow_pickle=False) as kept:
                    parts |= {"recording": kept["recording"], "seconds": kept["seconds"]}
        except (ValueError, KeyError, EOFError, FileNotFoundError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{file}: damaged or missing, so a leak from this model cannot be ruled out. "
                "Train that run again."
            ) from error
        if (folder / _PEOPLE_FILE).exists():
            parts["people"] = frozenset(read_versioned(folder / _PEOPLE_FILE).get("people", ()))
        return cls(**parts)
