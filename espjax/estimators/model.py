"""What every fitted model provides, and how several score the same windows."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from tqdm.auto import tqdm

from espjax.core.layout import Layout, Piece
from espjax.core.seizure_history import SeizureHistory
from espjax.core.timing import Timing
from espjax.core.user_code import own_file
from espjax.errors import InputError
from espjax.evaluation.calibration import Budget, Calibration, fit_calibration
from espjax.evaluation.predictions import Predictions, SessionKey
from espjax.features.front_end import FrontEnd, Given, band_read_by
from espjax.guard.window_set import WindowSet
from espjax.network import Network, Variables, front_end_of
from espjax.run_folder.model_card import Recipe
from espjax.runtime import devices, hosts
from espjax.runtime.batches import front_end_inputs
from espjax.runtime.reading import Reading

_BATCHES_AT_ONCE = 8


class Recorded(NamedTuple):
    """New recordings, in the order of `windows`. Each call of `pieces` reads them again."""

    windows: Predictions
    seizures: Mapping[SessionKey, SeizureHistory]
    timing: Timing
    pieces: Callable[[], Iterator[Piece]]


@dataclasses.dataclass(eq=False)
class Model(abc.ABC):
    """Gives log odds before calibration, and NaN where there is no signal."""

    recipe: Recipe

    @abc.abstractmethod
    def of_piece(self, piece: Piece, batch: int) -> Float[np.ndarray, " window"]:
        """Scores windows as they are read, `batch` at a time."""

    @abc.abstractmethod
    def log_odds(self, windows: WindowSet) -> Float[np.ndarray, " window"]:
        """Scores a run's windows, as `of_recorded` would score their files."""

    @abc.abstractmethod
    def save(self, folder: Path) -> None:
        """Writes what the estimator's `load` reads."""

    def of_recorded(self, recorded: Recorded) -> Float[np.ndarray, " window"]:
        scores = (self.of_piece(piece, self.batch) for piece in recorded.pieces())
        return np.concatenate([np.zeros(0, np.float32), *scores])

    def store(self, folder: Path) -> None:
        """Every process of a run calls this."""
        hosts.on_first(lambda: self.save(folder))

    def calibrate(
        self, side: WindowSet, out_of_sample: Callable[[], np.ndarray], budget: Budget | None
    ) -> Calibration:
        """Takes the training side, and a function that returns scores of it."""
        scores = out_of_sample()
        scored = side[np.isfinite(scores)]
        table = scored.table()
        if len(scored):
            table = dataclasses.replace(
                table, group=scored.parts().group.astype(str).astype(object)
            )
        base_rate = float(side.regular().preictal.mean())
        return fit_calibration(scores[np.isfinite(scores)], table, base_rate, budget)

    def network_for(self, command: str) -> tuple[Network, Variables]:
        """Returns the model as one JAX function, for a command that needs that."""
        name = str((self.recipe.estimator or {}).get("name")).rpartition(":")[2]
        raise InputError(
            f"`espjax {command}` needs one network or logistic regression, and this model is from "
            f"the estimator {name}. Use `espjax predict`, `espjax stream` or espjax.load_predictor."
        )

    def readings(self) -> list[Reading]:
        return [Reading(self.layout, self.front_end, self.batch)]

    def code(self) -> list[object]:
        """Returns the objects whose source decides its scores."""
        return [self, self.front_end]

    @property
    def runs_own_code(self) -> bool:
        recipe = self.recipe
        return any(map(own_file, (recipe.model, recipe.front_end, recipe.estimator or {})))

    @property
    def reads_past(self) -> bool:
        """Whether a window's score depends on earlier windows and seizures."""
        return False

    @property
    def layout(self) -> Layout:
        return self.recipe.layout

    @property
    def batch(self) -> int:
        return devices.windows_at_once(self.recipe.batch)

    @functools.cached_property
    def front_end(self) -> FrontEnd:
        return front_end_of(self.layout, self.recipe.front_end)

    def band_read(self) -> tuple[float, float]:
        return band_read_by(reading.front_end for reading in self.readings())


class WindowModel(Model):
    """Scores each window from what the front end makes of it alone."""

    @abc.abstractmethod
    def of_inputs(
        self, inputs: Shaped[np.ndarray, "window channel *feature"]
    ) -> Float[np.ndarray, " window"]: ...

    def of_microvolts(
        self, microvolts: Float[np.ndarray, "window channel sample"], batch: int
    ) -> Float[np.ndarray, " window"]:
        if isinstance(self.front_end, Given):
            return self.of_inputs(microvolts)
        return self.of_inputs(
            front_end_inputs(self.front_end, microvolts, batch).astype(np.float32)
        )

    def of_piece(self, piece: Piece, batch: int) -> Float[np.ndarray, " window"]:
        windows, usable = piece.microvolts, piece.has_signal
        scores = np.full(len(windows), np.nan, np.float32)
        if usable.any():
            scores[usable] = self.of_microvolts(windows if usable.all() else windows[usable], batch)
        return scores

    def of_stored(self, windows: WindowSet) -> Float[np.ndarray, " window"]:
        """Scores windows that a dataset holds. Other folds have fitted them, or will."""
        inputs, usable = windows.inputs.features(windows.located(), self.front_end)
        scores = np.full(len(windows), np.nan, np.float32)
        if usable.any():
            scores[usable] = self.of_inputs(inputs[usable])
        return scores

    def log_odds(self, windows: WindowSet) -> Float[np.ndarray, " window"]:
        return _score_alike([self], windows)[0]


def score_together(
    models: Sequence[Model], windows: WindowSet
) -> list[Float[np.ndarray, " window"]]:
    """Returns each model's log odds. They meet no label, and they share the reading of files."""
    windows = windows.blind()

    def score(places: np.ndarray) -> Float[np.ndarray, "part model"]:
        return np.column_stack(score_here(models, windows[places]))

    return list(hosts.in_shares(score, np.arange(len(windows))).T)


def score_here(models: Sequence[Model], windows: WindowSet) -> list[Float[np.ndarray, " window"]]:
    """Like `score_together`, within one process. Shorter windows' scores are averaged."""
    scores: dict[Model, np.ndarray] = {}
    for layout in dict.fromkeys(model.layout for model in models):
        own, cut = [model for model in models if model.layout == layout], windows.read_as(layout)
        alike = [model for model in own if isinstance(model, WindowModel)]
        found = dict[Model, np.ndarray](zip(alike, _score_alike(alike, cut), strict=True))
        for model in own:
            tiles = found[model] if model in found else model.log_odds(cut)
            scores[model] = mean_of_known(tiles.reshape(len(windows), windows.layout.tiles(layout)))
    return [scores[model] for model in models]


def mean_of_known(scores: Float[np.ndarray, "row column"]) -> Float[np.ndarray, " row"]:
    """Returns NaN for a row without any score."""
    count, total = np.isfinite(scores).sum(axis=1), np.nansum(scores, axis=1)
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def _score_alike(models: Sequence[WindowModel], windows: WindowSet) -> list[np.ndarray]:
    """Takes a window's input from the dataset that holds it, and reads the others once."""
    if not models:
        return []
    inputs, where = windows.inputs, windows.located()
    scores = np.full((len(models), len(windows)), np.nan, np.float32)
    stored = np.array([inputs.is_stored(where, model.front_end) for model in models])
    with tqdm(desc="Scoring", total=scores.size, unit="window", leave=False, disable=None) as bar:
        for model, own, places in zip(models, scores, map(np.flatnonzero, stored), strict=True):
            for first in range(0, len(places), size := _BATCHES_AT_ONCE * model.batch):
                part = places[first : first + size]
                own[part] = model.of_stored(windows[part])
                bar.update(len(part))
        unread = np.flatnonzero(~stored.all(axis=0))
        for piece in inputs.pieces(where.at(unread), models[0].batch):
            part, unread = np.split(unread, [len(piece.has_signal)])
            for model, own, has in zip(models, scores, stored, strict=True):
                wanted = piece._replace(has_signal=piece.has_signal & ~has[part])
                own[part] = np.where(has[part], own[part], model.of_piece(wanted, model.batch))
                bar.update(np.sum(~has[part]))
    return list(scores)
