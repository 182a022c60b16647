"""`data.best_channels`: keeps the channels that the training side favours, and fits on them."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from espjax.core.layout import Layout
from espjax.estimators import make_estimator
from espjax.estimators.estimator import Estimator, Fit, Wrapper
from espjax.estimators.linear import within_memory
from espjax.estimators.model import Model
from espjax.evaluation.choice import mean_auc
from espjax.features.front_end import FrontEnd
from espjax.guard.window_set import WindowSet
from espjax.network import front_end_of
from espjax.protocol.plan import Plan
from espjax.run_folder.model_card import Recipe
from espjax.runtime.reading import Reading
from espjax.training import linear

_MOST_WINDOWS = 1000  # Of each class.


class BestChannels(Wrapper):
    """Its model reads only the chosen channels, so it also runs on a device that has no others.

    A regression on band power judges the channels, whatever the model: trying a network on each
    set of channels would take a hundred fits for every fold.
    """

    is_named = False

    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        side = train + validation
        own = self._on(
            self.layout.of_channels(sorted(self._choose(train.to_choose_on(validation).regular())))
        )
        fit = own.checked_fit(own.handed(train), own.handed(validation), folder, seed)
        chosen = {"data.channels": ",".join(own.layout.channel_names)}
        return fit._replace(seen=self.may_read(side), training={**fit.training, "chosen": chosen})

    def out_of_sample(
        self, model: Model, train: WindowSet, validation: WindowSet, folder: Path, seed: int
    ) -> Float[np.ndarray, " window"]:
        """The choice has seen all of these windows, so each part is scored by a choice of its own.

        With one set of channels for all, noise would score well on the windows that chose it.
        """
        if self._count == len(self.layout.channels):
            return self._any.out_of_sample(model, train, validation, folder, seed)
        return super().out_of_sample(model, train, validation, folder, seed)

    @classmethod
    def load(cls, recipe: Recipe, folder: Path) -> NoReturn:
        raise AssertionError("A stored model names the estimator that was fitted on the channels.")

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        self._any.check(plan, will_fit=will_fit)

    def notices(self) -> list[str]:
        notice = f"data.best_channels keeps every channel of data that has only {self._count}."
        return [notice] * (self._count == len(self.layout.channels)) + super().notices()

    def key(self, train: WindowSet, validation: WindowSet) -> dict[str, str]:
        return self._any.key(train, validation)

    def readings(self) -> list[Reading]:
        return [Reading(self.layout, self.front_end, self.batch)]

    @functools.cached_property
    def front_end(self) -> FrontEnd:
        return front_end_of(self.layout, {"name": "band_power"})

    def describe(self) -> list[str]:
        return [
            *self._any.describe(),
            f"Each model read {self._count} of the channels. They were added one at a time, by the "
            "AUC of a logistic regression on their features over inner splits of its training "
            "data.",
        ]

    @property
    def wrapped(self) -> list[Estimator]:
        return [self._any]

    @property
    def _count(self) -> int:
        return min(self.settings.data.best_channels or 1, len(self.layout.channels))

    @functools.cached_property
    def _any(self) -> Estimator:
        """The wrapped estimator on as many channels as it will get."""
        return self._on(self.layout.of_channels(range(self._count)))

    def _on(self, layout: Layout) -> Estimator:
        data = dataclasses.replace(self.settings.data, best_channels=None)
        return make_estimator(dataclasses.replace(self.settings, data=data), layout)

    def _choose(self, side: WindowSet) -> Sequence[int]:
        channels = range(len(self.layout.channels))
        if self._count == len(channels):
            return channels
        values = len(channels) * math.prod(self.front_end.feature_shape())
        places = within_memory(side, values, _MOST_WINDOWS)
        windows = side[places]
        features = windows.features(self.front_end)
        features = features.mean(axis=-1) if self.front_end.has_time_axis else features
        splits = [(windows.among(own.side), windows.among(own.test)) for own in side.inner_folds()]
        if len(splits) < 2:  # As in the first folds of a test on later time.
            part = windows.parts().part
            splits = [(part != number, part == number) for number in np.unique(part)]
        preictal = windows.preictal
        splits = [pair for pair in splits if all(0 < preictal[m].sum() < m.sum() for m in pair)]

        def merit(some: list[int]) -> tuple[float, float]:
            """Many sets tie at an AUC of 1, and then the lower loss decides."""
            own, found = features[:, some].reshape(len(features), -1), [(0.0, 0.0)]
            for fitted, tested in splits:
                scores = linear.fit_once(own[fitted], preictal[fitted]).scores(own[tested])
                losses = np.logaddexp(0, np.where(preictal[tested], -scores, scores))
                auc = mean_auc(scores, preictal[tested], windows.subject[tested])
                found.append((auc, -float(losses.mean())))
            return tuple(np.sum(found, axis=0))

        chosen: list[int] = []
        for _ in range(self._count):
            left = [channel for channel in channels if channel not in chosen]
            chosen.append(max(left, key=lambda channel: merit([*chosen, channel])))
        return chosen


ESTIMATOR = BestChannels
