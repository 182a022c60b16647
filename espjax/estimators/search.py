"""`--search`: chooses among settings on inner splits of the training side, then fits the choice."""

import functools
import logging
from pathlib import Path
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from espjax.errors import within
from espjax.estimators import make_estimator
from espjax.estimators.estimator import Estimator, Fit, Wrapper
from espjax.estimators.model import Model, score_together
from espjax.evaluation.choice import clearly_best, mean_auc
from espjax.guard.window_set import Sides, WindowSet
from espjax.protocol.plan import Plan
from espjax.report.choices import value_in_words
from espjax.run_folder import model_folder
from espjax.run_folder.model_card import Recipe
from espjax.runtime.reading import Reading

# That no setting displaces the config's own by luck alone.
_CONFIDENCE = 0.9
# Two or three splits can agree closely on a gain that is of no use.
_LEAST_GAIN = 0.02
_log = logging.getLogger(__name__)


class Search(Wrapper):
    """Its model is the chosen candidate's, and is stored and opened as that one's would be."""

    is_named = False

    @functools.cached_property
    def wrapped(self) -> list[Estimator]:
        """The first has the config's own values."""
        return [make_estimator(part.settings, self.layout) for part in self.settings.candidates]

    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        side, parts = train + validation, self.settings.candidates
        aucs = self._aucs(train.to_choose_on(validation), folder, seed)
        best = _choose(aucs)
        own = self.wrapped[best]
        with within(parts[best].name):
            fit = own.checked_fit(own.handed(train), own.handed(validation), folder, seed)
        if len(aucs) < 2:
            _log.warning(
                "Note: the fold that holds out %s has too little data for two inner splits, so it "
                "keeps the config's own settings.",
                train.holds_out,
            )
        elif (aucs == aucs[:, :1]).all() and aucs.min() < 1:
            _log.warning(
                "Note: without %s, every setting of the search scores exactly alike. Its keys may "
                "have no effect on this method or this data.",
                train.holds_out,
            )
        tried = [
            {"values": part.values, "auc": float(np.mean(own)) if len(own) else None}
            for part, own in zip(parts, aucs.T, strict=True)
        ]
        chosen = parts[best].values | fit.training.get("chosen", {})
        training = {**fit.training, "chosen": chosen, "tried": tried, "inner_splits": len(aucs)}
        return fit._replace(seen=self.may_read(side), training=training)

    def out_of_sample(
        self, model: Model, train: WindowSet, validation: WindowSet, folder: Path, seed: int
    ) -> Float[np.ndarray, " window"]:
        side = train + validation
        own = self.wrapped[_choose(self._aucs(train.to_choose_on(validation), folder, seed))]
        sides, scores = (own.handed(train), own.handed(validation)), np.full(len(side), np.nan)
        scores[side.among(sides[0] + sides[1])] = own.out_of_sample(model, *sides, folder, seed)
        return scores

    @classmethod
    def load(cls, recipe: Recipe, folder: Path) -> NoReturn:
        raise AssertionError("A stored model names the candidate that was chosen.")

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        self.wrapped[0].check(plan, will_fit=will_fit)
        for part, own in zip(self.settings.candidates[1:], self.wrapped[1:], strict=True):
            with within(part.name):
                own.check(plan, will_fit=will_fit)

    def key(self, train: WindowSet, validation: WindowSet) -> dict[str, str]:
        return {
            f"{what} in candidate {number}": value
            for number, own in enumerate(self.wrapped, 1)
            for what, value in own.key(own.handed(train), own.handed(validation)).items()
        }

    def readings(self) -> list[Reading]:
        return list(dict.fromkeys(super().readings()))

    def describe(self) -> list[str]:
        tried = [part.values for part in self.settings.candidates]
        lists = []
        for key in tried[0]:
            listed = dict.fromkeys(value_in_words(values[key]) for values in tried)
            lists.append(f"{key} among {', '.join(listed)}")
        return [
            *self.wrapped[0].describe(),
            f"Within the training data of each model, {len(tried)} settings were compared on up to "
            f"four inner splits of the same kind as the outer ones: {'; '.join(lists)}. The first "
            "value of each, which is the one described above, was kept unless another setting's "
            f"AUC was at least {_LEAST_GAIN} higher, and higher in a paired t test over those "
            "splits (one-sided "
            f"p < {1 - _CONFIDENCE:.1f}, with Šidák's correction).",
        ]

    def methods(self, *, has_alarms: bool) -> list[str]:
        return [*self.describe(), self.wrapped[0].methods(has_alarms=has_alarms)[-1]]

    @functools.cached_property
    def _done(self) -> dict[Path, np.ndarray]:
        return {}

    def _aucs(
        self, side: WindowSet, folder: Path, seed: int
    ) -> Float[np.ndarray, "split candidate"]:
        """Each trial's figure is kept as soon as it is known, so a kill loses at most one."""
        if folder not in self._done:
            splits = side.inner_folds()
            splits = splits if len(splits) > 1 else []
            aucs = np.zeros((len(splits), len(self.wrapped)))
            for turn, number in np.ndindex(aucs.shape):
                home = folder / "search" / f"split-{turn}-candidate-{number}"
                trial = functools.partial(self._trial, number, splits[turn], home, seed)
                aucs[turn, number] = model_folder.kept(home.with_suffix(".npy"), (), trial)
            self._done[folder] = aucs
        return self._done[folder]

    def _trial(self, number: int, sides: Sides, home: Path, seed: int) -> np.ndarray:
        own, test = self.wrapped[number], sides.test
        with within(self.settings.candidates[number].name), model_folder.scratch(home):
            fit = own.checked_fit(own.handed(sides.train), own.handed(sides.validation), home, seed)
        return np.array(mean_auc(score_together([fit.model], test)[0], test.preictal, test.subject))


def _choose(aucs: Float[np.ndarray, "split candidate"]) -> int:
    return clearly_best(aucs, 0, _CONFIDENCE ** (1 / (aucs.shape[1] - 1)), _LEAST_GAIN)


ESTIMATOR = Search
