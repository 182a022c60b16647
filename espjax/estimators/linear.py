"""A logistic regression, fitted to convergence: `train.solver=convex`, and the baseline."""

import dataclasses
import math
from pathlib import Path

import numpy as np
from jaxtyping import Float

from espjax.core.sampling import evenly_by_class
from espjax.errors import InputError
from espjax.estimators.estimator import Fit
from espjax.estimators.model import Model, WindowModel
from espjax.estimators.network import NetworkModel, OfModule
from espjax.guard.window_set import WindowSet
from espjax.network import Network, Variables, count_parameters
from espjax.protocol.cross_fitting import INNER_FOLDS
from espjax.protocol.plan import Plan
from espjax.run_folder.model_card import Recipe
from espjax.training import linear
from espjax.training.examples import statistics

_MOST_FITTED_VALUES = 2**25
_VALUES_AT_ONCE = 2**22


@dataclasses.dataclass(eq=False)
class LinearModel(NetworkModel):
    """`fitted` has the models of the inner folds, until the process ends."""

    fitted: linear.LinearFit | None = None

    of_stored = WindowModel.of_stored
    store = WindowModel.store


class Linear(OfModule):
    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        # Overlapping windows are there to balance the classes, which weights do here.
        windows = (train + validation).regular()
        _, part, whole = windows.parts()
        used = within_memory(windows, math.prod(self.network.input_shape), linear.MOST_EXAMPLES)
        inputs = windows[used].features(self.front_end)
        fitted = linear.fit_linear(
            as_examples(inputs),
            windows.preictal[used],
            part[used],
            l1_share=self.settings.train.l1_share,
            penalties=linear.PENALTIES if whole else (linear.USUAL_PENALTY,),
        )
        variables = _variables(self.network, inputs, fitted.coefficients)
        training = {
            "penalty": fitted.penalty,
            "parameters": count_parameters(variables),
            "summary": f"fitted with the penalty {fitted.penalty:g}",
        }
        return Fit(LinearModel(self.recipe, self.network, variables, fitted), windows, training)

    def out_of_sample(
        self, model: Model, train: WindowSet, validation: WindowSet, folder: Path, seed: int
    ) -> Float[np.ndarray, " window"]:
        """The search for the penalty has fitted the inner folds' models already."""
        if not getattr(model, "fitted", None):
            model = self.checked_fit(train, validation, folder, seed).model
        assert isinstance(model, LinearModel)
        assert model.fitted
        side = train + validation
        scores, places = np.full(len(side), np.nan), np.flatnonzero(~side.overlapping)
        part, size = side[places].parts().part, math.prod(self.network.input_shape)
        pieces = min(math.ceil(len(places) * size / _VALUES_AT_ONCE), len(places))
        for own in np.array_split(np.arange(len(places)), pieces):
            examples = as_examples(side[places[own]].features(self.front_end))
            scores[places[own]] = model.fitted.held_out_scores(examples, part[own])
        return scores

    @classmethod
    def load(cls, recipe: Recipe, folder: Path) -> Model:
        return LinearModel(recipe, *super().load(recipe, folder).network_for("train"))

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        super().check(plan, will_fit=will_fit)
        if not np.issubdtype(self.front_end.stored_dtype, np.floating):
            raise InputError(
                "A convex fit needs numbers, and this front end gives tokens. "
                "Use --config.estimator.name=network."
            )

    @property
    def recipe(self) -> Recipe:
        return super().recipe._replace(model={"name": "band_power"})

    def describe(self) -> list[str]:
        share = self.settings.train.l1_share
        return [
            "It was a logistic regression on standardised inputs, with the classes weighed equally "
            f"and {f'an elastic-net penalty (L1 share {share:g})' if share else 'a ridge penalty'} "
            "that was chosen by inner cross-validation where there were enough groups."
        ]


def within_memory(windows: WindowSet, values: int, most: int) -> np.ndarray:
    """Returns evenly spaced places: `most` of each class, or fewer where windows are wide."""
    most = max(min(most, _MOST_FITTED_VALUES // values // 2), INNER_FOLDS)
    return evenly_by_class(np.arange(len(windows)), windows.preictal, most)


def as_examples(
    inputs: Float[np.ndarray, "row channel *feature"],
) -> Float[np.ndarray, "row frame feature"]:
    """Each frame of (channel, band, frame) is an example; any other shape is one."""
    frames = inputs.shape[-1] if inputs.ndim == 4 else 1
    return inputs.reshape(len(inputs), -1, frames).swapaxes(1, 2)


def _variables(
    network: Network,
    inputs: Float[np.ndarray, "row channel *feature"],
    coefficients: Float[np.ndarray, " coefficient"],
) -> Variables:
    """Writes the fit as the module's one layer, behind the usual normalisation."""
    normalisation = statistics(network, np.array_split(inputs, math.ceil(len(inputs) / 1024)))
    mean, scale = normalisation["mean"], normalisation["scale"]
    # Every frame has the same slopes, so the layer takes the mean of the frames' log odds.
    frames = inputs[0].size // (len(coefficients) - 1)
    slopes = np.repeat(coefficients[:-1] / frames, frames).reshape(network.input_shape)
    both = np.array([-0.5, 0.5])
    layer = {
        "kernel": np.outer(slopes * scale, both).astype(np.float32),
        "bias": ((coefficients[-1] + np.sum(slopes * mean)) * both).astype(np.float32),
    }
    return {"params": {"logits": layer}, "normalisation": normalisation}


ESTIMATOR = Linear
