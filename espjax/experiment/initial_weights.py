"""The variables that a model starts from: random, an outside checkpoint's, or another run's."""

import dataclasses
import logging
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Int, UInt64

from espjax.config.settings import Settings
from espjax.core.layout import Layout
from espjax.errors import InputError
from espjax.experiment.study import Study
from espjax.files import atomic, buckets
from espjax.inference.predictor import load_weights
from espjax.network import Variables, fresh_variables
from espjax.protocol.folds import Fold, inside
from espjax.protocol.leaks import tested_digests
from espjax.protocol.plan import Plan
from espjax.run_folder import model_card as cards
from espjax.run_folder import weaknesses
from espjax.training.examples import Examples

_SEEN_FILE, _PEOPLE_FILE = "seen.npy", "people.json"


@dataclasses.dataclass(frozen=True)
class Past:
    """What starting weights were fitted on: digests of windows, and people by name."""

    seen: UInt64[np.ndarray, " window"] = dataclasses.field(
        default_factory=lambda: np.zeros(0, np.uint64)
    )
    people: frozenset[str] = frozenset()
    weaknesses: tuple[str, ...] = ()

    def write(self, folder: Path, study: Study, fitted: Int[np.ndarray, " row"]) -> None:
        """Stores the past of a model that went on to fit these rows of `study.plan.windows`."""
        with atomic.replacing(folder / _SEEN_FILE) as scratch:
            np.save(scratch, np.union1d(self.seen, study.store.digest[fitted]))
        people = self.people | set(_people(study.plan)[fitted])
        cards.write_versioned(folder / _PEOPLE_FILE, {"people": sorted(people)})


def starting_point(
    study: Study, fold: Fold, examples: Examples, seed: int
) -> tuple[Variables, Past]:
    network, train = study.network, study.settings.train
    if train.init_from:
        return _from_run(buckets.fetch_models(train.init_from, "all"), study, fold)
    variables = fresh_variables(network, seed)
    if train.normalise and np.issubdtype(network.front_end.stored_dtype, np.floating):
        variables["normalisation"] = examples.normalisation()
    return variables, Past()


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


def _from_run(run: Path, study: Study, fold: Fold) -> tuple[Variables, Past]:
    """Takes the final model, or else a fold's that has never seen this fold's test data."""
    tested = tested_digests(study.plan, fold, study.digests)
    for folder in _models(run):
        try:
            seen = np.load(folder / _SEEN_FILE, allow_pickle=False)
        except (ValueError, EOFError, FileNotFoundError) as error:
            raise InputError(
                f"{folder / _SEEN_FILE}: damaged or missing, so a leak from train.init_from cannot "
                "be ruled out. Train that run again."
            ) from error
        if cards.ModelCard.read(folder).subject in (None, study.plan.subject) and (
            study.folds.leaky or not np.isin(tested, seen).any()
        ):
            logging.getLogger(__name__).info("Starting from %s.", folder)
            return _matching_weights(folder, study), _past(run, folder, seen, study, fold)
    raise InputError(
        f"Leak: {run} has no pooled model that was fitted without the test data "
        f"({fold.holds_out}). Train it with protocol.split=subject, or without this subject."
    )


def _past(run: Path, folder: Path, seen: np.ndarray, study: Study, fold: Fold) -> Past:
    card, plan, who = cards.ModelCard.read(folder), study.plan, _people(study.plan)
    # The same person may have another name here.
    known = np.isin(study.store.digest, seen) & study.store.has_signal
    people = _people_of(run, folder, card) | set(who[known])
    judged = set(who[inside(plan.windows, fold.test, plan)]) or set(who)
    card = dataclasses.replace(card, weaknesses=weaknesses.of_model(run, card))
    found = [weaknesses.SAME_PEOPLE] * bool(people & judged) + weaknesses.inherited(card.cautions())
    return Past(seen, frozenset(people), tuple(found))


def _people(plan: Plan) -> np.ndarray:
    """Returns whose each row of `plan.windows` is."""
    return np.array([placed.subject for placed in plan.recordings], object)[plan.windows.recording]


def _people_of(run: Path, folder: Path, card: cards.ModelCard) -> set[str]:
    """Release 0.1 kept no list, so there they are the run's people less those held out."""
    if (folder / _PEOPLE_FILE).exists():
        return set(cards.read_versioned(folder / _PEOPLE_FILE).get("people", ()))
    if card.subject or not (run / "metrics.json").exists():
        return set(filter(None, [card.subject]))
    metrics = cards.read_versioned(run / "metrics.json")
    by_person = metrics["run"]["split"] == "subject"
    return set(metrics["subjects"]) - set(card.holds_out.split(", ") if by_person else ())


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
