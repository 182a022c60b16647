"""`train.init_from`: a network that starts from a model of another run."""

import dataclasses
import functools
import logging
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from espjax.core.layout import Layout
from espjax.errors import InputError
from espjax.estimators.estimator import Fit
from espjax.estimators.network import GradientDescent
from espjax.files import buckets
from espjax.guard.seen import Seen
from espjax.guard.window_set import WindowSet
from espjax.network import Variables
from espjax.protocol.plan import Plan
from espjax.run_folder import checkpoints, model_folder, weaknesses
from espjax.run_folder import model_card as cards
from espjax.run_folder.model_card import ModelCard
from espjax.training.examples import Examples


class _Start(NamedTuple):
    folder: Path
    card: ModelCard
    seen: Seen


class FineTuning(GradientDescent):
    is_named = False

    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        start = self._start(train)
        logging.getLogger(__name__).info("Starting from %s.", start.folder)
        fit = super().fit(train, validation, folder, seed)
        card = dataclasses.replace(
            start.card, weaknesses=weaknesses.of_model(self._run, start.card)
        )
        found = weaknesses.of_settings(False, False, self.settings.train.init_from)
        found += [weaknesses.SAME_PEOPLE] * train.has_seen_people(start.seen)
        found += weaknesses.inherited(card.cautions())
        return fit._replace(inherited=start.seen, weaknesses=tuple(found))

    def starting_weights(self, train: WindowSet, examples: Examples, seed: int) -> Variables:
        return self._weights(self._start(train))

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        super().check(plan, will_fit=will_fit)
        if will_fit and not any(card.layout == self.layout for card in self._cards.values()):
            _require_layout(*next((f, card.layout) for f, card in self._cards.items()), self.layout)

    def key(self, train: WindowSet, validation: WindowSet) -> dict[str, str]:
        """A finished run no longer needs the one that it started from."""
        key = super().key(train, validation)
        if any(self._run.glob(f"f*/*/{cards.CARD_FILE}")):
            leaves = jax.tree.leaves(self._weights(self._start(train)))
            weights = model_folder.digest(*(np.asarray(leaf).tobytes() for leaf in leaves))
            key[f"other starting weights from {self._run.name}"] = weights
        return key

    @functools.cached_property
    def _run(self) -> Path:
        return buckets.fetch_models(str(self.settings.train.init_from), "all")

    @functools.cached_property
    def _cards(self) -> dict[Path, ModelCard]:
        folders = [path.parent for path in sorted(self._run.glob(f"f*/*/{cards.CARD_FILE}"))]
        if not folders:
            raise InputError(f"{self._run}: train.init_from must name a finished run folder.")
        return {folder: ModelCard.read(folder) for folder in folders}

    @functools.cached_property
    def _known(self) -> dict[Path, Seen]:
        return {}

    def _start(self, train: WindowSet) -> _Start:
        """Takes the model that has learnt the most, among those that never saw the test data."""
        people, starts = {None, *train.subject}, []
        for folder, card in self._cards.items():
            if card.subject is None or (card.subject in people and len(people) == 2):
                if folder not in self._known:
                    seen = Seen.read(folder)
                    seen |= Seen(frozenset(_people_of(self._run, card) if not seen.people else ()))
                    self._known[folder] = seen
                starts.append(_Start(folder, card, self._known[folder]))
        starts.sort(key=lambda s: (s.folder.parent.name != "final", -len(s.seen.digests)))
        for start in starts:
            seen = train.recognise(start.seen, start.card.layout)
            if not train.has_seen_test(seen):
                return start._replace(seen=seen)
        raise InputError(
            f"Leak: {self._run} has no pooled model that was fitted without the test data "
            f"({train.holds_out}). Train it with protocol.split=subject, or without this subject."
        )

    def _weights(self, start: _Start) -> Variables:
        folder, card = start.folder, start.card
        _require_layout(folder, card.layout, self.layout)
        front_end = {
            k: list(v) if isinstance(v, tuple) else v for k, v in self.settings.front_end.items()
        }
        if card.model and card.front_end == front_end:
            variables = checkpoints.load_variables(folder / cards.WEIGHTS_FOLDER)
            wanted = jax.eval_shape(self.network.initial_variables, jax.random.key(0))
            if _shapes(variables) == _shapes(wanted):
                return variables
        raise InputError(
            f"{folder}: train.init_from has another model or front end than this config. "
            "Use the config that it was trained with."
        )


def _require_layout(folder: Path, theirs: Layout, ours: Layout) -> None:
    if theirs != ours:
        raise InputError(
            f"{folder}: train.init_from reads {theirs} ({', '.join(theirs.channel_names)}), "
            f"but this run has {ours} ({', '.join(ours.channel_names)}). "
            "Set data.channels, data.window and data.resample_to to match."
        )


def _people_of(run: Path, card: ModelCard) -> set[str]:
    """Release 0.1 kept no list, so there they are the run's people less those held out."""
    if card.subject or not (run / "metrics.json").exists():
        return set(filter(None, [card.subject]))
    metrics = cards.read_versioned(run / "metrics.json")
    by_person = metrics["run"]["split"] == "subject"
    return set(metrics["subjects"]) - set(card.holds_out.split(", ") if by_person else ())


def _shapes(variables: Variables) -> list:
    return [(path, leaf.shape) for path, leaf in jax.tree.leaves_with_path(variables)]


ESTIMATOR = FineTuning
