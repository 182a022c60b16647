"""The variables that a model starts from: random, an outside checkpoint's, or another run's."""

import logging
from pathlib import Path

import jax
import numpy as np

from espjax.config.settings import Settings
from espjax.core.layout import Layout
from espjax.errors import InputError
from espjax.experiment.study import Study
from espjax.files import buckets
from espjax.inference.predictor import load_weights
from espjax.network import Variables, fresh_variables
from espjax.protocol.folds import Fold
from espjax.protocol.leaks import tested_digests
from espjax.protocol.plan import Plan
from espjax.run_folder import model_card as cards
from espjax.training.examples import Examples

SEEN_FILE = "seen.npy"


def starting_point(
    study: Study, fold: Fold, examples: Examples, seed: int
) -> tuple[Variables, np.ndarray]:
    """Returns the variables, and the digests of the windows that they were fitted on."""
    network, train = study.network, study.settings.train
    if train.init_from:
        return _from_run(buckets.fetch_models(train.init_from, "all"), study, fold)
    variables = fresh_variables(network, seed)
    if train.normalise and np.issubdtype(network.front_end.stored_dtype, np.floating):
        variables["normalisation"] = examples.normalisation()
    return variables, np.zeros(0, np.uint64)


def check_source(settings: Settings, plans: list[Plan]) -> None:
    """Refuses a `train.init_from` that no plan can start from."""
    if not settings.train.init_from:
        return
    folders = _models(buckets.fetch_models(settings.train.init_from, "all"))
    layouts = [cards.ModelCard.read(folder).layout for folder in folders]
    if not any(plan.layout in layouts for plan in plans):
        _require_layout(folders[0], layouts[0], plans[0].layout)


def _models(run: Path) -> list[Path]:
    if models := [path.parent for path in sorted(run.glob(f"f*/*/{cards.CARD_FILE}"))]:
        return models
    raise InputError(f"{run}: train.init_from must name a finished run folder.")


def _require_layout(folder: Path, theirs: Layout, ours: Layout) -> None:
    if theirs != ours:
        raise InputError(
            f"{folder}: train.init_from reads {theirs} ({', '.join(theirs.channels)}), "
            f"but this run has {ours} ({', '.join(ours.channels)}). "
            "Set data.channels, data.window and data.resample_to to match."
        )


def _from_run(run: Path, study: Study, fold: Fold) -> tuple[Variables, np.ndarray]:
    """Takes the final model, or else a fold's that has never seen this fold's test data."""
    tested = tested_digests(study.plan, fold, study.digests)
    for folder in _models(run):
        seen = np.load(folder / SEEN_FILE, allow_pickle=False)
        if cards.ModelCard.read(folder).subject in (None, study.plan.subject) and (
            study.folds.leaky or not np.isin(tested, seen).any()
        ):
            logging.getLogger(__name__).info("Starting from %s.", folder)
            return _matching_weights(folder, study), seen
    raise InputError(
        f"Leak: {run} has no pooled model that was fitted without the test data "
        f"({fold.holds_out}). Train it with protocol.split=subject, or without this subject."
    )


def _matching_weights(folder: Path, study: Study) -> Variables:
    card, variables = cards.ModelCard.read(folder), load_weights(folder)
    wanted = jax.eval_shape(study.network.initial_variables, jax.random.key(0))
    front_end = {
        k: list(v) if isinstance(v, tuple) else v for k, v in study.settings.front_end.items()
    }
    _require_layout(folder, card.layout, study.plan.layout)
    if card.front_end != front_end or _shapes(variables) != _shapes(wanted):
        raise InputError(
            f"{folder}: train.init_from has another model or front end than this config. "
            "Use the config that it was trained with."
        )
    return variables


def _shapes(variables: Variables) -> list:
    return [(path, leaf.shape) for path, leaf in jax.tree.leaves_with_path(variables)]
