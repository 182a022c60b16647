"""Cuts a plan's time into folds: what to train on, to validate on and to test."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool

from espjax.config.settings import ProtocolSettings
from espjax.core import spans
from espjax.core.cohort import INTERICTAL, PREICTAL, Skipped
from espjax.core.spans import Spans
from espjax.errors import InputError
from espjax.protocol.cross_fitting import INNER_FOLDS
from espjax.protocol.plan import Plan
from espjax.protocol.splits import Holdout, RowMask, Splitter
from espjax.protocol.windows import Windows

Copies: TypeAlias = Callable[[RowMask], RowMask]

_VALIDATION_SHARE = 0.2
_TAIL_SHARE = 0.25


class TooLittleDataError(InputError):
    """No fold of a plan has both classes to train on."""


@dataclasses.dataclass(frozen=True)
class Fold:
    """Three sets of spans on the plan's axis.

    Attributes:
        holds_out: What the test spans are, in words.
    """

    holds_out: str
    train: Spans
    validation: Spans
    test: Spans


@dataclasses.dataclass(frozen=True)
class Folds:
    """All folds of one plan.

    Attributes:
        split: The protocol's name, with "auto" resolved.
        final: Has no test spans.
        skipped: The folds whose training data would lack a class.
    """

    split: str
    folds: tuple[Fold, ...]
    final: Fold
    skipped: tuple[Skipped, ...]

    @property
    def leaky(self) -> bool:
        return self.split == "random"


def inside(windows: Windows, held: Spans, plan: Plan) -> Bool[np.ndarray, " row"]:
    """Returns which windows lie wholly within `held`."""
    return spans.contains(held, windows.time, windows.time + plan.layout.seconds)


def make_folds(
    plan: Plan,
    protocol: ProtocolSettings,
    seed: int,
    usable: RowMask | None = None,
    copies: Copies | None = None,
) -> Folds:
    """Applies `protocol.split` and `protocol.folds`.

    Args:
        usable: The rows of `plan.grid` that have signal, if that is known.
        copies: Finds the rows that will be left out as copies of a fold's test rows.
    """
    splitter = Splitter(plan, protocol.folds, seed, usable)
    everything = np.ones(len(plan.grid), dtype=bool)
    if lacking := splitter.lacking_class(everything):
        raise TooLittleDataError(_no_class(plan, lacking))
    split = splitter.honest_split() if protocol.split == "auto" else protocol.split

    folds, skipped = _folds(splitter, split, copies)
    if split == "chronological" and not any(
        np.any(splitter.label[inside(plan.grid, fold.test, plan)] == PREICTAL) for fold in folds
    ):
        raise TooLittleDataError(_too_few_for_the_past(plan))
    if not folds:
        raise TooLittleDataError(
            f"{plan.subject or plan.cohort.root}: the {split} split leaves no fold with both "
            "classes to train on. It takes at least two seizures, or two clips of each class; "
            "`espjax inspect` shows what is usable."
            + " Copies of a fold's test windows do not count."
            * bool(copies)
        )
    final = _fold(splitter, split, splitter.final_holdout(split), 0, everything)
    return Folds(split, tuple(folds), final, tuple(skipped))


def inner_folds(plan: Plan, split: str, seed: int, within: RowMask) -> list[Fold]:
    """Cuts the rows `within` one training side as `split` cuts the whole, into a few folds.

    Every fold has both classes to train on and to test. There may be none.
    """
    splitter = Splitter(plan, INNER_FOLDS, seed, within=within)
    if split == "official":  # Some datasets do not say who is in a split.
        split = "subject" if len(np.unique(splitter.subject[within])) > 1 else "group"
    unit = splitter.subject if split == "subject" else plan.grid.group
    if split not in ("chronological", "random"):
        splitter.count = min(INNER_FOLDS, len(np.unique(unit[splitter.label == PREICTAL])))
        if splitter.count < 2:
            return []
    folds = _folds(splitter, split, None)[0]
    usable = [f for f in folds if not splitter.lacking_class(inside(plan.grid, f.test, plan))]
    return usable[-INNER_FOLDS:]  # The latest past is the most like the test.


def _folds(
    splitter: Splitter, split: str, copies: Copies | None
) -> tuple[list[Fold], list[Skipped]]:
    folds: list[Fold] = []
    skipped = []
    for holdout in splitter.holdouts(split):
        kept = ~copies(holdout.test) if copies else np.ones(len(holdout.test), dtype=bool)
        if lacking := splitter.lacking_class(holdout.rest & kept):
            reason = f"not scored: without it there is no {lacking} time to train on"
            name = ", ".join(filter(None, [splitter.plan.subject, holdout.name]))
            skipped.append(Skipped(name, reason))
        elif holdout.test.any():
            folds.append(_fold(splitter, split, holdout, len(folds), kept))
    return folds, skipped


def _fold(splitter: Splitter, split: str, holdout: Holdout, turn: int, kept: RowMask) -> Fold:
    seconds, time = splitter.plan.layout.seconds, splitter.plan.grid.time
    guard = 0.0 if split == "random" else seconds

    def covered(rows: RowMask, away_from: RowMask | None = None) -> Spans:
        own = spans.union(np.column_stack([time[rows], time[rows] + seconds]))
        if away_from is None:
            return own
        return spans.subtract(own, spans.union(covered(away_from) + np.array([-guard, guard])))

    for validation in _validation_choices(splitter, split, holdout, turn):
        train = holdout.rest & ~validation
        fold = Fold(
            holdout.name,
            train=covered(train, away_from=validation | holdout.test),
            validation=covered(validation, away_from=holdout.test),
            test=covered(holdout.test),
        )
        plan = splitter.plan
        train, validation = (inside(plan.grid, p, plan) for p in (fold.train, fold.validation))
        parts = [train & kept, validation & kept if plan.revision > 2 else validation]
        if not any(map(splitter.lacking_class, parts)):
            break
    return fold


def _validation_choices(
    splitter: Splitter, split: str, holdout: Holdout, turn: int
) -> Iterator[RowMask]:
    """Yields validation rows, the most like the test data first, and at last none."""
    rest, grid = holdout.rest, splitter.plan.grid
    if holdout.validation is not None:
        yield holdout.validation
    if split == "random":
        yield _some_units(splitter, rest, splitter.rng().permutation(len(grid)), turn)
    if split in ("subject", "official") and len(np.unique(splitter.subject[rest])) >= 3:
        yield _some_units(splitter, rest, splitter.subject, turn)
    if split != "chronological":
        # Clips are numbered by name, which often follows the person, so they are mixed first.
        mixed = splitter.rng().permutation(grid.group.max() + 1)[grid.group]
        yield _some_units(splitter, rest, mixed, turn)
    elif splitter.revision == 1:
        yield _some_units(splitter, rest, grid.group, -1)
    else:
        yield _latest(splitter, rest)
    tail = np.zeros(len(grid), dtype=bool)
    for label in (INTERICTAL, PREICTAL):
        rows = np.flatnonzero(rest & (splitter.label == label))
        tail[rows[len(rows) - round(_TAIL_SHARE * len(rows)) :]] = True
    yield tail
    yield np.zeros(len(grid), dtype=bool)


def _latest(splitter: Splitter, rest: RowMask) -> RowMask:
    """Picks each person's last fifth of seizures and of interictal windows.

    Interictal time is not picked by group: its groups depend on how many seizures are to come.
    """
    chosen, group = np.zeros(len(rest), dtype=bool), splitter.plan.grid.group
    for subject in np.unique(splitter.subject[rest]):
        own = rest & (splitter.subject == subject)
        preictal, between = own & (splitter.label == PREICTAL), own & (splitter.label == INTERICTAL)
        seizures, rows = np.unique(group[preictal]), np.flatnonzero(between)
        kept = len(seizures) - max(round(_VALIDATION_SHARE * len(seizures)), 1)
        chosen |= preictal & np.isin(group, seizures[kept:])
        chosen[rows[len(rows) - round(_VALIDATION_SHARE * len(rows)) :]] = True
    return chosen


def _some_units(splitter: Splitter, rest: RowMask, unit: np.ndarray, turn: int) -> RowMask:
    """Picks a fifth of the units with preictal EEG, and of those without; `turn` says which."""
    preictal = np.unique(unit[rest & (splitter.label == PREICTAL)])
    interictal = np.unique(unit[rest & (splitter.label == INTERICTAL)])

    def share(units: np.ndarray, least: int) -> np.ndarray:
        count = min(max(round(_VALIDATION_SHARE * len(units)), least), len(units))
        return np.roll(units, -turn * count)[:count]

    both = np.intersect1d(preictal, interictal)
    least = 0 if len(both) else 1
    chosen = [
        share(both, 1),
        share(np.setdiff1d(preictal, both), least),
        share(np.setdiff1d(interictal, both), least),
    ]
    return rest & np.isin(unit, np.concatenate(chosen))


def _too_few_for_the_past(plan: Plan) -> str:
    usable = sum(len(timeline.usable) for timeline in plan.timelines.values())
    return (
        f"{plan.subject or plan.cohort.root}: too few seizures for a test on later data ({usable} "
        "usable). It takes at least two seizures: one to learn from, with interictal time before "
        "it, and a later one to test. A verdict takes three to test, so at least four in all. "
        "--config.protocol.split=seizure may give retrospective figures."
    )


def _no_class(plan: Plan, lacking: str) -> str:
    where = plan.subject or plan.cohort.root
    if lacking == "interictal" and plan.cohort.has_timeline:
        margin = plan.timing.as_texts()["interictal_margin"]
        return (
            f"{where}: no usable window lies {margin} from every seizure, so nothing is "
            "interictal. Add recordings, or lower --config.protocol.interictal_margin."
        )
    return (
        f"{where}: there is no usable {lacking} window to train on. "
        "`espjax inspect` shows what was found and what was left out."
    )
