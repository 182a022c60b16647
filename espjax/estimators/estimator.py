"""What every estimator provides, and the check that stands around each of its fits."""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from espjax.config.settings import Settings
from espjax.core.layout import FeatureLayout, Layout
from espjax.core.user_code import own_file
from espjax.errors import InputError
from espjax.estimators.model import Model, score_together
from espjax.features.front_end import FrontEnd, Given
from espjax.guard.seen import Seen
from espjax.guard.window_set import WindowSet
from espjax.network import front_end_of, scoring_batch
from espjax.protocol.plan import Plan
from espjax.run_folder import model_folder
from espjax.run_folder.model_card import Recipe
from espjax.runtime import devices
from espjax.runtime.reading import Reading, probe_of
from espjax.training import dry_run

_SHORT_ROW, _SHORT_ROWS_AT_ONCE = 64, 512


class UnsuitedError(InputError):
    """A method cannot work with this kind of data or protocol."""


class Fit(NamedTuple):
    """A model, and what its estimator declares of it.

    Attributes:
        seen: Every window that the model, or a choice about it, depends on.
        training: What the card says of the fit; JSON must be able to hold it.
        inherited: What its starting weights were fitted on.
        weaknesses: Sentences that go wherever the model or its result appears.
    """

    model: Model
    seen: WindowSet
    training: Mapping[str, Any] = {}
    inherited: Seen = Seen()
    weaknesses: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator(abc.ABC):
    """Turns windows of `layout` into a model. Only `fit`, `load` and `describe` must be written.

    Attributes:
        is_named: Whether `estimator.name` chooses it, rather than another setting.
        calibration: How its probabilities come about, for the methods paragraph.
    """

    settings: Settings
    layout: Layout

    is_named: ClassVar[bool] = True
    calibration: ClassVar[str] = "Probabilities were calibrated by Platt scaling on the inner folds"
    threshold: ClassVar[str] = "maximised a smoothed Youden index there"

    @abc.abstractmethod
    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        """Fits a model whose log odds are those of equally common classes.

        Args:
            validation: May be fitted too. It is empty where there is too little data.
            folder: For checkpoints. After a kill, the same call finds them there.
        """

    @classmethod
    @abc.abstractmethod
    def load(cls, recipe: Recipe, folder: Path) -> Model:
        """Opens what the model's `save` wrote. It must unpickle nothing."""

    @abc.abstractmethod
    def describe(self) -> list[str]:
        """Returns the sentences of the methods paragraph on how it fits."""

    def out_of_sample(
        self, model: Model, train: WindowSet, validation: WindowSet, folder: Path, seed: int
    ) -> Float[np.ndarray, " window"]:
        """Scores `train + validation` with models that were not fitted on what they score.

        These are all that calibration, a blend or a validation figure may read. NaN is no score.
        """
        side = train + validation
        scores, places = np.full(len(side), np.nan), np.flatnonzero(~side.overlapping)
        regular = side[places]
        part = regular.parts().part
        for number in np.unique(part):
            rest = regular[part != number]
            if 0 < rest.preictal.sum() < len(rest):
                with model_folder.scratch(folder / f"part-{number}") as own:
                    other = self.checked_fit(rest, rest[:0], own, seed).model
                (scores[places[part == number]],) = score_together([other], regular[part == number])
        return scores

    @classmethod
    def check_settings(cls, settings: Settings) -> None:
        """Refuses wrong settings before any data is read."""
        return

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        """Refuses what would fail later, before anything is built."""
        dry_run.require_hashable(self.front_end, "front_end")
        if (file := own_file(self.settings.front_end)) and not isinstance(self.front_end, Given):
            dry_run.try_own_front_end(self.front_end, len(self.layout.channels), file)

    def notices(self) -> list[str]:
        """Returns what the user should know about how it takes the settings."""
        return []

    def key(self, train: WindowSet, validation: WindowSet) -> dict[str, str]:
        """Returns what a fit depends on besides the config and the windows, each with a digest.

        A stored model is refused if one of them has changed.
        """
        specs = (self.settings.model, self.settings.front_end, self.settings.estimator)
        files = filter(None, map(own_file, specs))
        return {f"another {file.name}": model_folder.digest(file.read_bytes()) for file in files}

    def readings(self) -> list[Reading]:
        """Returns the datasets that it will read."""
        raw, batch = self.settings.data.store == "raw", devices.windows_at_once(self.batch)
        return [Reading(self.layout, self.front_end, batch, raw)]

    @property
    def reads_past(self) -> bool:
        """Whether it learns from unlabelled time, and from what has led up to a window."""
        return False

    @property
    def title(self) -> str:
        return str(self.settings.estimator["name"])

    @property
    def precision(self) -> str:
        return "float32"

    @functools.cached_property
    def front_end(self) -> FrontEnd:
        return front_end_of(self.layout, self.settings.front_end)

    @property
    def batch(self) -> int:
        """Scoring short rows of features costs little but the calls, so they get fewer."""
        limit = devices.micro_batch(self.settings.train, "cpu")
        shape = (len(self.layout.channels), *self.front_end.feature_shape())
        is_short = isinstance(self.layout, FeatureLayout) and math.prod(shape) <= _SHORT_ROW
        return _SHORT_ROWS_AT_ONCE if is_short and limit is None else scoring_batch(shape, limit)

    @property
    def recipe(self) -> Recipe:
        """What its models store about themselves."""
        settings = self.settings
        return Recipe(
            self.layout, settings.front_end, {}, "float32", self.batch, settings.estimator
        )

    def methods(self, *, has_alarms: bool) -> list[str]:
        threshold = self.threshold
        if has_alarms and (budget := self.settings.alarms.budget) is not None:
            threshold = (
                f"predicted the most seizures within {budget:g} interictal false alarms per hour "
                "outside the test fold"
            )
        return [*self.describe(), f"{self.calibration}, and the threshold {threshold}."]

    @functools.cached_property
    def probe(self) -> Float[np.ndarray, " value"]:
        return probe_of(self.readings())

    def handed(self, windows: WindowSet) -> WindowSet:
        """Returns the windows of an estimator that wraps this one, as this one wants them."""
        wants_overlap = any(own.train.balance == "overlap" for own in self.settings.with_parts())
        return (windows if wants_overlap else windows.regular()).read_as(self.layout).with_signal()

    def kept_out_of_sample(
        self, model: Model, train: WindowSet, validation: WindowSet, folder: Path, seed: int
    ) -> Float[np.ndarray, " window"]:
        """Keeps those scores, so that other alarm settings need no further fit."""
        return model_folder.kept(
            folder / model_folder.OUT_OF_SAMPLE_FILE,
            (len(train) + len(validation),),
            lambda: self.out_of_sample(model, train, validation, folder, seed).astype(np.float32),
        )

    def may_read(self, side: WindowSet) -> WindowSet:
        return side.history().windows + side if self.reads_past else side

    def checked_fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        """Fits, and stops if the model has seen more than it was handed, or any test data."""
        if not 0 < train.preictal.sum() < len(train):
            raise InputError(
                f"Without {train.holds_out}, the channels {', '.join(train.layout.channel_names)} "
                "have no signal in one class, so nothing can be learnt. Check the electrodes."
            )
        fit = self.fit(train, validation, folder, seed)
        if not fit.seen.lies_within(self.may_read(train + validation)):
            cause = "was fitted on windows that it was not handed"
        elif len(fit.inherited.digests) and train.has_seen_test(fit.inherited):
            cause = "started from weights that have seen the test data"
        else:
            return fit
        raise InputError(
            f"Leak: the model {self.title} {cause} (the fold holds out {train.holds_out}). "
            "It was not kept."
        )


class Wrapper(Estimator):
    """An estimator that fits others, which it hands its windows to."""

    @property
    @abc.abstractmethod
    def wrapped(self) -> list[Estimator]: ...

    def notices(self) -> list[str]:
        return [text for own in self.wrapped for text in own.notices()]

    def readings(self) -> list[Reading]:
        return [reading for own in self.wrapped for reading in own.readings()]

    @property
    def reads_past(self) -> bool:
        return any(own.reads_past for own in self.wrapped)

    @property
    def title(self) -> str:
        return self.wrapped[0].title

    @property
    def precision(self) -> str:
        return " and ".join(dict.fromkeys(own.precision for own in self.wrapped))
