"""The windows that a method is handed. They lead to no test window, and they need no JAX."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Float32, Int, Shaped, UInt64

from espjax.core import spans
from espjax.core.cohort import PREICTAL, UNLABELLED
from espjax.core.layout import Layout, WindowReader
from espjax.core.seizure_history import SeizureHistory
from espjax.core.spans import Spans
from espjax.core.timing import Timing
from espjax.errors import InputError
from espjax.evaluation.predictions import Predictions, SessionKey
from espjax.guard.fold_guard import Guard
from espjax.guard.seen import Seen
from espjax.protocol.cross_fitting import Parts, cut_parts
from espjax.protocol.windows import Located

_COLUMNS = ("subject", "session", "recording", "start", "duration", "label")


class History(NamedTuple):
    """What has led up to some windows.

    Attributes:
        windows: All that may be read of their sessions, labelled or not.
        seizures: Without those of hidden time.
        hidden: On each session's clock, the time of which nothing may be known.
    """

    windows: "WindowSet"
    seizures: dict[SessionKey, SeizureHistory]
    hidden: dict[SessionKey, Spans]


@dataclasses.dataclass(eq=False, repr=False)
class WindowSet:
    """Some windows of one fold. Their labels and times are at hand; `read` reads their signal.

    Attributes:
        layout: May have fewer channels than the table's, or shorter windows that tile its own.
    """

    _guard: Guard
    _rows: Int[np.ndarray, " window"]
    _tile: Int[np.ndarray, " window"]
    layout: Layout
    # The time that the windows stand for, unless they were picked from it.
    _spans: Spans | None = None
    _is_test: bool = False
    _is_blind: bool = False

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: Any) -> "WindowSet":
        own, tile = np.atleast_1d(self._rows[rows], self._tile[rows])
        return dataclasses.replace(self, _rows=own, _tile=tile, _spans=None)

    def __add__(self, other: "WindowSet") -> "WindowSet":
        """Returns the windows of both, in order of time."""
        if other._guard is not self._guard or other._is_test != self._is_test:
            raise InputError("Only the train and validation windows of one fold can be joined.")
        rows, tile = np.divmod(np.union1d(self._keys, other._keys), self._tiles)
        held = None
        if self._spans is not None and other._spans is not None:
            held = spans.union(np.concatenate([self._spans, other._spans]))
        return dataclasses.replace(self, _rows=rows, _tile=tile, _spans=held)

    def __getattr__(self, name: str) -> Any:
        """Gives the columns that have one entry for each window."""
        if name not in _COLUMNS:
            raise AttributeError(f"A set of windows has no {name}.")
        setattr(self, name, self.labels() if name == "label" else getattr(self.table(), name))
        return getattr(self, name)

    @functools.cached_property
    def has_signal(self) -> Bool[np.ndarray, " window"]:
        return self._guard.table.digests.has_signal[self._rows]

    @functools.cached_property
    def group(self) -> Int[np.ndarray, " window"]:
        """Windows of one group must stay on one side of any split."""
        return self._guard.table.group[self._rows]

    @property
    def channels(self) -> tuple[str, ...]:
        return self.layout.channels

    @property
    def rate(self) -> float:
        return self.layout.rate

    def batches(self, size: int = 256) -> Iterator["WindowSet"]:
        if size < 1:
            raise InputError(f"batches: the size is {size}. It must be at least 1.")
        return (self[first : first + size] for first in range(0, len(self), size))

    def read(self) -> Float32[np.ndarray, "window channel ..."]:
        """A window without signal is NaN throughout: zeros would pass for quiet EEG."""
        if not len(self):
            return np.zeros((0, *self.layout.shape), np.float32)
        table, where = self._guard.table, self.located()
        reader = WindowReader(table.plan.reader().signals, self.layout)
        values, has_signal, *_ = reader.read(where.recording, where.start)
        values[~(has_signal & table.digests.has_signal[self._rows])] = np.nan
        return values

    def inner_splits(self) -> list[tuple[Int[np.ndarray, " fitted"], Int[np.ndarray, " tested"]]]:
        """Returns pairs of row numbers, as scikit-learn's `cv` takes them."""
        return [
            (np.flatnonzero(self.among(own.side)), np.flatnonzero(self.among(own.test)))
            for own in self.inner_folds()
        ]

    # The rest is for estimators.

    @property
    def preictal(self) -> Bool[np.ndarray, " window"]:
        return self.labels() == PREICTAL

    @property
    def overlapping(self) -> Bool[np.ndarray, " window"]:
        return self._guard.table.windows.overlapping[self._rows]

    @property
    def digest(self) -> UInt64[np.ndarray, " window"]:
        return self._guard.table.digests.digest[self._rows]

    @property
    def timing(self) -> Timing:
        return self._guard.table.plan.timing

    @property
    def split(self) -> str:
        return self._guard.table.folds.split

    @property
    def holds_out(self) -> str:
        return self._guard.fold.holds_out

    @property
    def inputs(self) -> Any:
        """The `datasets.inputs.Inputs` that take what `located` returns."""
        return self._guard.table.inputs

    def table(self, fold: int | None = None) -> Predictions:
        """Returns the windows as rows of predictions, with no scores yet."""
        table = self._guard.table
        columns = {
            "start": self.located().start,
            "label": self.labels(),
            "group": table.group[self._rows],
        }
        own = dataclasses.replace(table.windows[self._rows], **columns)
        return Predictions.of_windows(
            dataclasses.replace(table.plan, layout=self.layout), own, fold
        )

    def located(self) -> Located:
        table, tiles = self._guard.table, self._tiles
        stored, left = table.stored_row[self._rows], tiles - self._tile
        start = (
            table.windows.start[self._rows] + table.plan.layout.samples - left * self.layout.samples
        )
        stored = np.where(stored < 0, -1, stored * tiles + self._tile)
        return Located(self.layout, self._keys, stored, table.windows.recording[self._rows], start)

    def features(self, front_end: Any) -> Shaped[np.ndarray, "window channel *feature"]:
        """Returns the front end's output, from the dataset that stores it."""
        return self.inputs.features(self.located(), front_end)[0]

    def regular(self) -> "WindowSet":
        """Leaves out the overlapping windows, which are there only to balance the classes."""
        return dataclasses.replace(self[~self.overlapping], _spans=self._spans)

    def with_signal(self) -> "WindowSet":
        """Leaves out what has no signal in fewer channels, or in a shorter window."""
        if self.layout == self._guard.table.plan.layout:
            return self
        return dataclasses.replace(self[self.inputs.has_signal(self.located())], _spans=self._spans)

    def means_of(
        self, scores: Float[np.ndarray, " piece"], pieces: "WindowSet"
    ) -> Float[np.ndarray, " window"]:
        """Averages the scores of the `pieces` within each of these windows; NaN for none."""
        known = np.isfinite(scores)
        places = np.searchsorted(self._rows, pieces._rows[known])
        count, total = (np.bincount(places, own, len(self)) for own in (None, scores[known]))
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def to_choose_on(self, validation: "WindowSet") -> "WindowSet":
        """Adds the validation windows, unless their figures are reported."""
        return self if self.split == "official" else self + validation

    def blind(self) -> "WindowSet":
        """Returns the windows as a model meets them in use: without labels."""
        return dataclasses.replace(self, _is_blind=True)

    def among(self, other: "WindowSet") -> Bool[np.ndarray, " window"]:
        """Returns which of these windows lie in one of `other`."""
        if other.layout.samples == self.layout.samples:
            return np.isin(self._keys, other._keys)
        return np.isin(self._rows, other._rows)

    def read_as(self, layout: Layout) -> "WindowSet":
        """Returns the same time with fewer channels, or in the shorter windows of `layout`."""
        if layout.samples == self.layout.samples:
            return dataclasses.replace(self, layout=layout)
        tiles = self._guard.table.plan.layout.tiles(layout)
        rows, tile = np.repeat(self._rows, tiles), np.tile(np.arange(tiles), len(self))
        return dataclasses.replace(self, _rows=rows, _tile=tile, layout=layout)

    def all_time(self) -> "WindowSet":
        """Adds the unlabelled windows of the same spans, where the leak check has covered them."""
        rows = self._mask()
        if self._spans is not None:
            rows |= self._guard.usable(self._spans)
        return self._of_rows(rows & ~self._guard.table.windows.overlapping)

    def history(self) -> History:
        """A test set's history holds its own time too; a filter must look back only."""
        table, guard = self._guard.table, self._guard.outer if self._is_test else self._guard
        plan, windows = table.plan, table.windows
        keys = [(placed.subject, placed.session) for placed in plan.recordings]
        wanted = {keys[index] for index in np.unique(windows.recording[self.all_time()._rows])}
        rows = np.array([key in wanted for key in keys])[windows.recording] & ~windows.overlapping
        offsets = {key: placed.offset for key, placed in zip(keys, plan.recordings, strict=True)}
        seizures, hidden = {}, {}
        for key, history in plan.histories().items():
            if key in wanted:
                own = spans.union([history.recorded[0, 0], history.recorded[-1, 1]])
                on_clock = guard.hidden - offsets[key] if guard else spans.union([])
                hidden[key] = spans.intersect(own, on_clock)
                seizures[key] = history.without(hidden[key])
        return History(self._of_rows(rows & guard.allowed if guard else rows), seizures, hidden)

    def inner_folds(self) -> list["Sides"]:
        """Returns a few folds of the same kind as the outer ones, each past the leak check."""
        if self._is_test:
            raise InputError("Inner splits are cut from a fold's train and validation windows.")
        rows = self._mask()
        if self._spans is not None:
            rows |= self._guard.rows_in(self._spans) & ~self._guard.table.labelled
        found = []
        for holds_out, *parts in map(sides_of, self._guard.inner(rows)):
            train, validation, test = (own.read_as(self.layout) for own in parts)
            test = test[test.has_signal & (test.label != UNLABELLED)]
            if all(0 < own.preictal.sum() < len(own) for own in (train, test)):
                found.append(Sides(holds_out, train, validation, test))
        return found

    def parts(self) -> Parts:
        """Cuts the windows into parts, for scores of each by a model of the others."""
        table, split = self._guard.table, self.split
        is_official = [who.split == "validation" for who in table.plan.cohort.subjects]
        person = table.person[self._rows]
        official = np.array(is_official)[person] & (split == "official")
        return cut_parts(split, person, table.windows.group[self._rows], self.preictal, official)

    def seen(self) -> Seen:
        return Seen.of(self._guard.table, np.unique(self._rows))

    def recognise(self, seen: Seen, layout: Layout) -> Seen:
        """Adds these files' windows that another run saw through the filter of `layout`."""
        table = self._guard.table
        same = np.isin(table.digests_as(layout), seen.digests) & table.checked.has_signal
        return seen | Seen.of(table, np.flatnonzero(same))

    def has_seen_test(self, seen: Seen) -> bool:
        """Whether a model that saw this may not be tested here."""
        table = self._guard.table
        return not table.folds.leaky and bool(np.any(seen.covers(table) & self._guard.tested))

    def has_seen_people(self, seen: Seen) -> bool:
        """Whether it saw one of the people who are tested; for a final model, any of them."""
        table, tested = self._guard.table, self._guard.tested
        people = np.unique(table.person[tested] if tested.any() else table.person)
        return any(table.plan.cohort.subjects[person].id in seen.people for person in people)

    def lies_within(self, other: "WindowSet") -> bool:
        same = self._guard.table is other._guard.table
        return same and bool(other._mask()[self._rows].all())

    @property
    def _tiles(self) -> int:
        return self._guard.table.plan.layout.tiles(self.layout)

    @property
    def _keys(self) -> Int[np.ndarray, " window"]:
        return self._rows * self._tiles + self._tile

    def labels(self) -> Int[np.ndarray, " window"]:
        """Unlike `label`, which a user may have changed, this is read anew."""
        label = self._guard.table.windows.label[self._rows]
        return np.full_like(label, UNLABELLED) if self._is_blind else label

    def _mask(self) -> Bool[np.ndarray, " row"]:
        rows = np.zeros(len(self._guard.table.windows), bool)
        rows[self._rows] = True
        return rows

    def _of_rows(self, rows: Bool[np.ndarray, " row"]) -> "WindowSet":
        own = _windows(self._guard, rows, None, is_test=self._is_test).read_as(self.layout)
        return own.blind() if self._is_blind else own


class Sides(NamedTuple):
    """One fold's windows. `test` holds all of the held-out time, labelled or not."""

    holds_out: str
    train: WindowSet
    validation: WindowSet
    test: WindowSet

    @property
    def side(self) -> WindowSet:
        """The whole training side."""
        return self.train + self.validation


def sides_of(guard: Guard) -> Sides:
    table, fold = guard.table, guard.fold
    regular = ~table.windows.overlapping
    tested = guard.rows_in(fold.test) & regular
    if not len(fold.test) and table.plan.cohort.contest:  # A final model scores its test clips.
        tested = ~table.labelled
    return Sides(
        fold.holds_out,
        _windows(guard, guard.usable(fold.train) & table.labelled, fold.train),
        _windows(guard, guard.usable(fold.validation) & table.labelled & regular, fold.validation),
        _windows(guard, tested, None, is_test=True),
    )


def _windows(
    guard: Guard, mask: Bool[np.ndarray, " row"], held: Spans | None, *, is_test: bool = False
) -> WindowSet:
    rows = np.flatnonzero(mask)
    tile = np.broadcast_to(np.int64(0), rows.shape)
    return WindowSet(guard, rows, tile, guard.table.plan.layout, held, is_test)
