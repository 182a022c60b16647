"""A Flax module, trained by gradient descent."""

import dataclasses
import functools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Shaped

from espjax.config.loading import get_config, packaged_configs
from espjax.config.settings import Settings, TrainSettings
from espjax.core.layout import FeatureLayout
from espjax.core.user_code import own_file
from espjax.errors import InputError
from espjax.estimators.estimator import Estimator, Fit
from espjax.estimators.model import Model, WindowModel, score_together
from espjax.guard.window_set import WindowSet
from espjax.models import make_module
from espjax.network import (
    Network,
    Pretrained,
    Scorer,
    Variables,
    count_parameters,
    fresh_variables,
    network_of,
)
from espjax.protocol.plan import Plan
from espjax.run_folder import checkpoints, model_folder
from espjax.run_folder.model_card import WEIGHTS_FOLDER, Recipe
from espjax.runtime import devices
from espjax.training import dry_run
from espjax.training.examples import Examples

_OPTIMIZERS = {"adamw": "AdamW", "adam": "Adam", "adagrad": "Adagrad"}
_SCHEDULES = {
    "cosine": "cosine decay",
    "linear": "linear decay",
    "constant": "no decay",
    "plateau": "decay when the loss stalled",
}
_BALANCES = {
    "resample": "half of each batch was drawn from each class",
    "overlap": "overlapping preictal windows were added to the training data",
    "none": "the classes were not balanced",
}
_log = logging.getLogger(__name__)


@dataclasses.dataclass(eq=False)
class NetworkModel(WindowModel):
    """`validation_scores` are those of the network before `train.refit`, until the process ends."""

    network: Network
    variables: Variables
    validation_scores: Float[np.ndarray, " window"] | None = dataclasses.field(
        default=None, init=False
    )

    def __post_init__(self) -> None:
        self.front_end = self.network.front_end
        self._scorer = functools.cache(functools.partial(Scorer, self.network, self.variables))

    def of_inputs(
        self, inputs: Shaped[np.ndarray, "window channel *feature"]
    ) -> Float[np.ndarray, " window"]:
        # In the type that a dataset holds, so that one compiled program serves.
        stored = inputs.astype(self.front_end.stored_dtype, copy=False)
        return self._scorer(self.batch).of_inputs(stored)

    def of_microvolts(
        self, microvolts: Float[np.ndarray, "window channel sample"], batch: int
    ) -> Float[np.ndarray, " window"]:
        return self._scorer(batch).of_microvolts(microvolts)

    def of_stored(self, windows: WindowSet) -> Float[np.ndarray, " window"]:
        """A network's inputs are too large to keep in memory."""
        rows = windows.inputs.stored_rows(windows.located(), self.front_end)
        scores, places = np.full(len(windows), np.nan, np.float32), np.flatnonzero(rows.has_signal)
        for first in range(0, len(places), self.batch):
            part = places[first : first + self.batch]
            scores[part] = self.of_inputs(rows[part])
        return scores

    def save(self, folder: Path) -> None:
        checkpoints.save_small(folder / WEIGHTS_FOLDER, self.variables)

    def store(self, folder: Path) -> None:
        checkpoints.save_arrays(folder / WEIGHTS_FOLDER, self.variables)

    def network_for(self, command: str) -> tuple[Network, Variables]:
        return self.network, self.variables

    def code(self) -> list[object]:
        return [self.front_end, self.network.module]


class OfModule(Estimator):
    """What the estimators of a Flax module share."""

    @functools.cached_property
    def network(self) -> Network:
        recipe = self.recipe
        return network_of(self.layout, recipe.front_end, recipe.model, recipe.dtype)

    @property
    def recipe(self) -> Recipe:
        settings, name = self.settings, type(self).__module__.rpartition(".")[2]
        own = super().recipe._replace(model=settings.model, dtype=settings.train.dtype)
        return own._replace(estimator={"name": name})

    @property
    def title(self) -> str:
        return self.recipe.model["name"]

    @property
    def precision(self) -> str:
        return self.network.dtype

    @classmethod
    def load(cls, recipe: Recipe, folder: Path) -> Model:
        network = network_of(recipe.layout, recipe.front_end, recipe.model, recipe.dtype)
        return NetworkModel(recipe, network, checkpoints.load_variables(folder / WEIGHTS_FOLDER))


class GradientDescent(OfModule):
    calibration = "Where validation data held both classes, Platt scaling was fitted to it"

    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        model, training = self._train(self.settings.train, train, validation, folder, seed)
        if self._refits(validation):
            (scores,) = score_together([model], validation)
            again = dataclasses.replace(self.settings.train, epochs=training["kept_epoch"])
            home = folder / "checkpoints" / "refit"  # So that it goes when they do.
            model, second = self._train(again, train + validation, validation[:0], home, seed)
            model.validation_scores = scores
            training |= {key: training[key] + second[key] for key in ("seconds", "waiting_seconds")}
            training["refit"] = True
        return Fit(model, train + validation, training)

    def starting_weights(self, train: WindowSet, examples: Examples, seed: int) -> Variables:
        variables = fresh_variables(self.network, seed)
        if self.settings.train.normalise and np.issubdtype(
            self.front_end.stored_dtype, np.floating
        ):
            variables["normalisation"] = examples.normalisation()
        return variables

    def _refits(self, validation: WindowSet) -> bool:
        """The papers never train on an official validation split."""
        return self.settings.train.refit and len(validation) > 0 and validation.split != "official"

    def _train(
        self,
        settings: TrainSettings,
        train: WindowSet,
        validation: WindowSet,
        folder: Path,
        seed: int,
    ) -> tuple[NetworkModel, dict[str, Any]]:
        from espjax.training.loop import Trainer  # Its libraries take seconds to import.

        title = f"Training without {train.holds_out[:40]}".removesuffix(" without nothing")
        examples = self.examples(train, validation)
        variables = self.starting_weights(train, examples, seed)
        trainer = Trainer(examples, settings, seed, variables, folder)
        variables, progress = trainer.run(title), trainer.progress
        kept = trainer.schedule.best_epoch(progress.history)
        auc = progress.history[kept - 1]["validation_auc"]
        training = {
            "history": progress.history,
            "kept_epoch": kept,
            "seconds": progress.seconds,
            "waiting_seconds": progress.waiting_seconds,
            "devices": devices.describe(self.network.dtype),
            "parameters": count_parameters(variables),
            "summary": f"kept epoch {kept} of {len(progress.history)}"
            + (f", validation AUC {auc:.3f}" if auc else ""),
        }
        return NetworkModel(self.recipe, self.network, variables), training

    def examples(self, train: WindowSet, validation: WindowSet) -> Examples:
        side = train + validation
        rows = side.inputs.stored_rows(side.located(), self.front_end)
        places = (np.flatnonzero(side.among(own)) for own in (train, validation))
        batch = devices.windows_at_once(self.batch)
        return Examples(self.network, rows, rows.raw, batch, side.label, *places)

    def out_of_sample(
        self, model: Model, train: WindowSet, validation: WindowSet, folder: Path, seed: int
    ) -> Float[np.ndarray, " window"]:
        """The validation windows have chosen the epoch, and no weight."""
        side = train + validation
        scores = np.full(len(side), np.nan)
        if not len(validation):
            _log.warning(
                "The fold that holds out %s has too little data to set any aside, so the last "
                "epoch is kept.",
                train.holds_out,
            )
        elif not self._refits(validation):
            (scores[side.among(validation)],) = score_together([model], validation)
        elif (kept := getattr(model, "validation_scores", None)) is not None:
            scores[side.among(validation)] = kept
        else:  # The stored model has learnt from them, and the first one's scores are lost.
            with model_folder.scratch(folder / "first") as home:
                first, _ = self._train(self.settings.train, train, validation, home, seed)
            (scores[side.among(validation)],) = score_together([first], validation)
        return scores

    @classmethod
    def check_settings(cls, settings: Settings) -> None:
        make_module(settings.model)

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        super().check(plan, will_fit=will_fit)
        network, file = self.network, own_file(self.settings.model)
        dry_run.require_hashable(network.module, "model")
        if self.settings.train.drift and not np.issubdtype(
            self.front_end.stored_dtype, np.floating
        ):
            raise InputError(
                "train.drift adds offsets to a model's input, and this one reads tokens. "
                "Use --config.train.drift=0."
            )
        if isinstance(self.layout, FeatureLayout) and (cause := _cannot_read(network)):
            able = [name for name in packaged_configs() if _config_reads(name, self.layout)]
            shape = f"(batch, {str(network.input_shape)[1:]}"
            detail = f"With inputs of shape {shape} it says: {cause}."
            try:
                if file:
                    dry_run.try_own_model(network, file)
            except InputError as error:  # It knows the line of the user's file, and the remedy.
                detail = str(error)
            raise InputError(
                f"{plan.subject or plan.cohort.root}: the model {self.title} cannot read "
                f"{self.layout}. These configs can: {', '.join(able)}. {detail}"
            )
        if file:
            dry_run.try_own_model(network, file)
        else:
            dry_run.try_packaged(network, self.title)
        if will_fit and isinstance(network.module, Pretrained):
            fresh_variables(network, 0)  # Missing weights must not wait for a long build.

    def notices(self) -> list[str]:
        if self.settings.train.solver != "convex" or self.settings.estimator.get("name"):
            return []
        return [
            "train.solver=convex fits only the model band_power, and without train.init_from, so "
            "this run trains by gradient descent. --config.train.solver=gradient says so."
        ]

    def describe(self) -> list[str]:
        return list(_in_words(self.settings.train))


@functools.cache
def _cannot_read(network: Network) -> str | None:
    """Traces the model, which computes nothing, and returns what goes wrong."""
    if getattr(network.module, "needs_signal", False):
        return "it needs raw EEG"
    try:
        variables = jax.eval_shape(network.initial_variables, jax.random.key(0))
        inputs = jax.ShapeDtypeStruct((3, *network.input_shape), np.float32)
        logits = jax.eval_shape(network.apply, variables, inputs).shape
    except Exception as error:  # Each library has its own error for a wrong shape.
        return str(error).strip().partition("\n")[0][:200].rstrip(". ") or type(error).__name__
    return None if (logits[0], logits[-1]) == (3, 2) else f"3 rows give logits of shape {logits}"


def _config_reads(name: str, layout: FeatureLayout) -> bool:
    try:
        config: dict[str, Any] = get_config(name).to_dict()
        members = (config["estimator"].get("members") or "").split(",")
        if config["model"]:
            return not _cannot_read(network_of(layout, {}, config["model"], "float32"))
        return all(_config_reads(member, layout) for member in members if member)
    except InputError:  # It needs an extra that is not installed.
        return False


def _in_words(train: TrainSettings) -> Iterator[str]:
    from espjax.report.answers import counted  # `predict` need not wait for the report's libraries.

    details = [
        f"peak learning rate {train.learning_rate:g}",
        f"warm-up over {train.warmup:.0%} of the steps" * bool(train.warmup),
        _SCHEDULES[train.schedule],
        f"weight decay {train.weight_decay:g}" * (train.optimizer == "adamw"),
        f"gradient norm clipped at {train.clip_norm:g}" * bool(train.clip_norm),
    ]
    yield (
        f"Cross-entropy was minimised with {_OPTIMIZERS[train.optimizer]} "
        f"({', '.join(filter(None, details))}) in batches of {train.batch_size} for up to "
        f"{counted(train.epochs, 'epoch')}; {_BALANCES[train.balance]}."
    )
    if train.normalise:
        yield "Continuous inputs were standardised with the statistics of the training windows."
    changes = [
        f"random circular shifts in time (of up to {train.time_shift / 2:.0%} of a window, if "
        "the input had a time axis)" * bool(train.time_shift),
        f"random offsets that imitate drift (strength {train.drift:g})" * bool(train.drift),
    ]
    if any(changes):
        yield f"Training windows were augmented with {' and '.join(filter(None, changes))}."
    if train.select_by == "last":
        yield "The last epoch was kept."
    else:
        criterion, patience = train.select_by.replace("auc", "AUC"), train.patience
        stop = f", and training stopped after {counted(patience, 'epoch')} without a better one"
        yield f"The epoch with the best validation {criterion} was kept{stop * bool(patience)}."
    if train.refit:
        yield (
            "The network was then trained again for that many epochs, with the validation "
            "data included, unless that was an official split; the first network's validation "
            "scores served for calibration."
        )


ESTIMATOR = GradientDescent
