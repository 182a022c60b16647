"""What front ends make of a plan's windows: from a stored dataset where it holds them."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int, Shaped

from espjax.config.settings import Settings
from espjax.core.layout import FeatureLayout, Layout, Piece, WindowReader
from espjax.datasets.store import FeatureStore, WindowStore, build_store
from espjax.errors import InputError
from espjax.features.front_end import FrontEnd, Given
from espjax.protocol.plan import Plan, read_as
from espjax.protocol.windows import Located, Windows
from espjax.runtime.batches import front_end_inputs
from espjax.runtime.reading import Reading
from espjax.sources.registry import builds_folder

_MOST_KEPT_VALUES = 2**26
_VALUES_AT_ONCE, _MOST_AT_ONCE = 2**22, 32


@dataclasses.dataclass(frozen=True)
class StoredRows:
    """Some rows of a dataset, numbered from 0. No other can be read through it.

    Attributes:
        raw: Whether they hold microvolts rather than the front end's output.
    """

    _store: WindowStore | FeatureStore
    _rows: Int[np.ndarray, " row"]
    raw: bool

    def __getitem__(self, places: Int[np.ndarray, "*row"]) -> Shaped[np.ndarray, "..."]:
        rows = self._rows[places]
        if isinstance(self._store, FeatureStore):
            return self._store.values[rows]
        windows = np.stack([self._store[int(row)] for row in rows.ravel()])
        return windows.reshape(*rows.shape, *windows.shape[1:])

    @property
    def has_signal(self) -> Bool[np.ndarray, " row"]:
        return self._store.has_signal[self._rows]


class Inputs:
    """Builds each dataset of one plan when it is first needed.

    Attributes:
        unreadable: Why a recording could not be read, by its index, outside a build.
    """

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self._plan, self._settings = plan, settings
        self._readings: dict[type, Reading] = {}
        self._stores: dict[tuple, tuple[WindowStore | FeatureStore, np.ndarray]] = {}
        self._kept: dict[tuple, _Kept] = {}
        self.unreadable: dict[int, str] = {}

    def build(self, reading: Reading) -> WindowStore | FeatureStore:
        """Later uses of this kind of front end are stored and batched as `reading` says."""
        self._readings.setdefault(type(reading.front_end), reading)
        return self._store(reading.layout, reading.front_end)[0]

    def write(self, reading: Reading) -> WindowStore:
        """Stores even rows of features, which training holds in memory."""
        plan, data = tiled(self._plan, reading.layout)[0], self._settings.data
        return build_store(plan, reading.stored, builds_folder(self._settings), data.beam_runner)

    def stored_rows(self, windows: Located, front_end: FrontEnd) -> StoredRows:
        """Takes labelled windows, and gives them in any order without holding them in memory."""
        store, order = self._store(windows.layout, front_end)
        rows = order[windows.stored]
        if isinstance(store, WindowStore) and not store.is_read[rows].all():
            raise InputError(
                f"{store.skipped[0].path}: {store.skipped[0].reason} It could be read a moment "
                "before, so run the same command again."
            )
        return StoredRows(store, rows, self._is_raw(windows.layout, front_end))

    def is_stored(self, windows: Located, front_end: FrontEnd) -> Bool[np.ndarray, " window"]:
        """Returns the windows whose input a dataset holds ready."""
        found = windows.stored >= 0
        if not found.any() or self._is_raw(windows.layout, front_end):
            return np.zeros(len(found), bool)
        store, order = self._store(windows.layout, front_end)
        return found & (
            store.is_read[order[windows.stored]] if isinstance(store, WindowStore) else True
        )

    def has_signal(self, windows: Located) -> Bool[np.ndarray, " window"]:
        """Asks any dataset of this layout, and reads the windows that none holds."""
        found, unknown = np.zeros(len(windows.key), bool), np.ones(len(windows.key), bool)
        for (layout, _), (store, order) in self._stores.items():
            if layout == windows.layout:
                unknown = windows.stored < 0
                found[~unknown] = store.has_signal[order[windows.stored[~unknown]]]
                break
        pieces = self.pieces(windows.at(np.flatnonzero(unknown)), 1)
        found[unknown] = np.concatenate([found[:0], *(piece.has_signal for piece in pieces)])
        return found

    def pieces(self, windows: Located, batch: int) -> Iterator[Piece]:
        """Reads the windows from their files."""
        signals = [placed.recording.signal for placed in self._plan.recordings]
        reader = WindowReader(signals, windows.layout, self.unreadable, marks_channels=False)
        return reader.pieces(windows.recording, windows.start, batch)

    def features(
        self, windows: Located, front_end: FrontEnd
    ) -> tuple[Shaped[np.ndarray, "window channel *feature"], Bool[np.ndarray, " window"]]:
        """Returns the front end's output, and which windows have signal.

        A plan's folds share most windows, so as many as fit are kept until `forget`.
        """
        layout = windows.layout
        shape = (len(layout.channels), *front_end.feature_shape())
        if (kept := self._kept.get((layout, front_end))) is None:
            every = self._plan.layout.channels
            if layout.channels != every:  # The last fold chose others, which are not needed again.
                self._kept = {k: own for k, own in self._kept.items() if k[0].channels == every}
            rows = len(self._plan.grid) + int(self._plan.windows.overlapping.sum())
            kept = _Kept(rows * self._plan.layout.tiles(layout), shape)
            self._kept[layout, front_end] = kept
        values = np.empty((len(windows.key), *shape), np.float32)
        has_signal, slots = np.zeros(len(values), bool), kept.slot[windows.key]
        known = slots >= 0
        values[known], has_signal[known] = kept.values[slots[known]], kept.has_signal[slots[known]]
        missing = np.flatnonzero(~known)
        for places, found, usable in self._computed(windows.at(missing), front_end):
            values[missing[places]], has_signal[missing[places]] = found, usable
        kept.add(windows.key[missing], values, has_signal, missing)
        return values, has_signal

    def forget(self) -> None:
        self._kept.clear()

    def _computed(self, windows: Located, front_end: FrontEnd) -> Iterator[tuple[np.ndarray, ...]]:
        batch, labelled = self._reading(windows.layout, front_end).batch, windows.stored >= 0
        if (places := np.flatnonzero(labelled)).size:
            store, order = self._store(windows.layout, front_end)
            raw = self._is_raw(windows.layout, front_end)
            rows = StoredRows(store, order[windows.stored[places]], raw)
            has_signal = rows.has_signal
            for part in np.array_split(
                np.arange(len(places)), math.ceil(len(places) / (8 * batch))
            ):
                found = front_end_inputs(front_end, rows[part], batch) if raw else rows[part]
                yield places[part], found, has_signal[part]
        places = np.flatnonzero(~labelled)
        for piece in self.pieces(windows.at(places), batch):
            part, places = np.split(places, [len(piece.has_signal)])
            found = piece.microvolts
            if not isinstance(front_end, Given):
                found = front_end_inputs(front_end, np.nan_to_num(found), batch)
            yield part, found, piece.has_signal

    def _reading(self, layout: Layout, front_end: FrontEnd) -> Reading:
        if known := self._readings.get(type(front_end)):
            return known._replace(layout=layout, front_end=front_end)
        values = len(layout.channels) * math.prod(front_end.feature_shape())
        batch = int(np.clip(_VALUES_AT_ONCE // values, 1, _MOST_AT_ONCE))
        return Reading(layout, front_end, batch, self._settings.data.store == "raw")

    def _is_raw(self, layout: Layout, front_end: FrontEnd) -> bool:
        return self._reading(layout, front_end).stored != front_end

    def _store(
        self, layout: Layout, front_end: FrontEnd
    ) -> tuple[WindowStore | FeatureStore, Int[np.ndarray, " tile"]]:
        reading = self._reading(layout, front_end)
        if (key := (layout, reading.stored)) not in self._stores:
            plan, order = tiled(self._plan, layout)
            in_memory = isinstance(layout, FeatureLayout)
            self._stores[key] = FeatureStore(plan) if in_memory else self.write(reading), order
        return self._stores[key]


class _Kept:
    """The first windows that were asked for. Pages of memory cost nothing until they are used."""

    def __init__(self, windows: int, shape: tuple[int, ...]) -> None:
        room = min(windows, _MOST_KEPT_VALUES // math.prod(shape))
        self.slot, self._used = np.full(windows, -1, np.int32), 0
        self.values, self.has_signal = np.empty((room, *shape), np.float32), np.zeros(room, bool)

    def add(
        self, keys: np.ndarray, values: np.ndarray, has_signal: np.ndarray, places: np.ndarray
    ) -> None:
        count = min(len(keys), len(self.values) - self._used)
        slots = self._used + np.arange(count)
        self.slot[keys[:count]], self._used = slots, self._used + count
        self.values[slots], self.has_signal[slots] = (
            values[places[:count]],
            has_signal[places[:count]],
        )


def tiled(plan: Plan, layout: Layout) -> tuple[Plan, Int[np.ndarray, " tile"]]:
    """Returns the plan of the windows that tile its own, and the row of each tile in it."""
    if layout == plan.layout:
        return plan, np.arange(len(plan.windows))
    tiles = plan.layout.tiles(layout)
    windows: Windows = plan.windows[np.repeat(np.arange(len(plan.windows)), tiles)]
    shift = plan.layout.samples - layout.samples * np.tile(
        np.arange(tiles, 0, -1), len(plan.windows)
    )
    time = windows.time + layout.seconds_at(shift)
    order = np.argsort(time, kind="stable")
    windows = dataclasses.replace(windows, start=windows.start + shift, time=time)[order]
    return dataclasses.replace(read_as(plan, layout), windows=windows), np.argsort(order)
