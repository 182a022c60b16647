"""The protocols: which windows each fold holds out."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from espjax.core.cohort import INTERICTAL, PREICTAL, UNLABELLED
from espjax.errors import InputError
from espjax.protocol.plan import Plan

RowMask: TypeAlias = Bool[np.ndarray, " row"]

# On a timeline these learn from a person's later EEG, and slow drift alone then looks like skill.
RETROSPECTIVE = ("seizure", "group")
_USUAL_FOLDS = 5
_REFIT_GROWTH = 1.25


def refit_counts(seizures: int) -> list[int]:
    """Returns after how many seizures a model is trained again: 1, 2, 3, 4, 5, 7, 9, 12, ...

    The counts do not depend on how many seizures follow, so the future changes no forecast.
    """
    counts = [1]
    while counts[-1] <= seizures:
        counts.append(math.ceil(counts[-1] * _REFIT_GROWTH))
    return counts[:-1]


@dataclasses.dataclass(frozen=True)
class Holdout:
    """Rows of the plan's grid: `rest` is for training and validation.

    Attributes:
        validation: The part of `rest` that the dataset itself sets aside, if any.
    """

    name: str
    test: RowMask
    rest: RowMask
    validation: RowMask | None = None


class Splitter:
    """Divides the grid of one plan.

    Args:
        count: As `protocol.folds`.
        usable: The rows that have signal, if that is known.
        within: Divides only these rows, for the inner splits of a training side.
    """

    def __init__(
        self,
        plan: Plan,
        count: int | None,
        seed: int,
        usable: RowMask | None = None,
        within: RowMask | None = None,
    ) -> None:
        self.plan, self.count, self.seed, self.revision = plan, count, seed, plan.revision
        grid = plan.grid
        self.subject = plan.subject_of_recording[grid.recording]
        # A clip without a label is a contest's test clip, and belongs to no fold.
        self.scored = (grid.label != UNLABELLED) | plan.cohort.has_timeline
        if within is not None:
            self.scored &= within
        known = self.scored if usable is None else self.scored & usable
        self.label = np.where(known, grid.label, UNLABELLED)

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def lacking_class(self, rows: RowMask) -> str | None:
        for label, name in ((PREICTAL, "preictal"), (INTERICTAL, "interictal")):
            if not np.any(self.label[rows] == label):
                return name
        return None

    def honest_split(self) -> str:
        """Returns the strictest protocol that the data allows."""
        cohort = self.plan.cohort
        if {"train", "test"} <= {subject.split for subject in cohort.subjects}:
            return "official"
        if len(cohort.subjects) > 1 and not any(
            self.lacking_class(holdout.rest) for holdout in self._subject()
        ):
            return "subject"
        if not cohort.has_timeline:
            return "group"
        return "seizure" if self.revision == 1 else "chronological"

    def holdouts(self, split: str) -> Iterator[Holdout]:
        return getattr(self, f"_{split}")()

    def final_holdout(self, split: str) -> Holdout:
        validation = self._official_rows("validation") if split == "official" else None
        return Holdout("nothing", np.zeros_like(self.scored), self.scored, validation)

    def _subject(self) -> Iterator[Holdout]:
        subjects = self.plan.cohort.subjects
        if len(subjects) < 2:
            raise InputError(
                "protocol.split=subject needs a pooled model of at least two people. "
                "Use --config.protocol.split=auto."
            )
        fold = self._deal(self.subject, self.count or len(subjects))
        for number in np.unique(fold[self.scored]):
            names = [subjects[index].id for index in np.unique(self.subject[fold == number])]
            yield self._holding(", ".join(names), fold == number)

    def _seizure(self) -> Iterator[Holdout]:
        group = self.plan.grid.group
        seizures = len(np.unique(group[self._having(PREICTAL)]))
        return self._groups(self.count or max(seizures, 2))

    def _group(self) -> Iterator[Holdout]:
        return self._groups(self.count or _USUAL_FOLDS)

    def _groups(self, count: int) -> Iterator[Holdout]:
        fold = self._deal(self.plan.grid.group, count)
        for number in np.unique(fold[self.scored]):
            yield self._holding(self._describe(fold == number), fold == number)

    def _chronological(self) -> Iterator[Holdout]:
        """A fold learns from each subject's first seizures, and is tested until the next refit."""
        if not self.plan.cohort.has_timeline:
            raise InputError(
                "protocol.split=chronological needs a timeline, and clips have none. "
                "Use --config.protocol.split=auto."
            )
        grid = self.plan.grid
        past_seizures = np.zeros(len(grid), dtype=np.int64)
        for subject in np.unique(self.subject):
            own = self.subject == subject
            ends = self.plan.seizure_spans(subject)[:, 1]
            ends = ends[:-1] if self.revision == 1 else ends
            past_seizures[own] = np.searchsorted(ends, grid.time[own], side="right")
        most = int(past_seizures.max())
        counts = list(range(1, most + 1)) if self.revision == 1 else refit_counts(most)
        for first, following in zip(counts, [*counts[1:], math.inf], strict=False):
            test = (first <= past_seizures) & (past_seizures < following)
            past = past_seizures < first
            yield Holdout(f"the time after seizure {first}", test & self.scored, past & self.scored)

    def _official(self) -> Iterator[Holdout]:
        train, validation, test = map(self._official_rows, ("train", "validation", "test"))
        if not (train.any() and test.any()):
            raise InputError(
                f"{self.plan.cohort.root}: this data has no official train and test split. "
                "Use --config.protocol.split=auto."
            )
        yield Holdout("the official test split", test, train | validation, validation)

    def _random(self) -> Iterator[Holdout]:
        """One fifth of the windows, as the papers do it, unless several folds are asked for."""
        count = self.count or _USUAL_FOLDS
        fold = self._deal(np.arange(len(self.label)), count, lambda label: self.label == label)
        labelled = (self.plan.grid.label != UNLABELLED) & self.scored
        for number in range(self.count or 1):
            yield Holdout(
                "random windows", labelled & (fold == number), labelled & (fold != number)
            )

    def _official_rows(self, split: str) -> RowMask:
        chosen = np.array([subject.split == split for subject in self.plan.cohort.subjects])
        return chosen[self.subject] & self.scored

    def _holding(self, name: str, test: RowMask) -> Holdout:
        return Holdout(name, test & self.scored, ~test & self.scored)

    def _having(self, label: int) -> RowMask:
        """Returns the rows by which a person or a group counts as having time of this class.

        On a timeline that follows from the person's times. Whether a short preictal span holds
        a window differs from method to method, and must not deal the folds differently.
        """
        plan = self.plan
        if self.revision < 3 or not plan.cohort.has_timeline:
            return self.label == label
        kind = "preictal" if label == PREICTAL else "interictal"
        has_it = [
            any(len(getattr(timeline, kind)) for timeline, _ in plan.sessions_of(person))
            for person in range(len(plan.cohort.subjects))
        ]
        return np.array(has_it)[self.subject] & self.scored

    def _deal(
        self,
        unit: Int[np.ndarray, " row"],
        count: int,
        having: Callable[[int], RowMask] | None = None,
    ) -> Int[np.ndarray, " row"]:
        """Deals whole units out to folds, class by class; returns each row's fold."""
        having = having or self._having
        kinds = [np.unique(unit[having(label)]) for label in (PREICTAL, INTERICTAL)]
        kinds = [kinds[0], np.setdiff1d(kinds[1], kinds[0])]
        kinds.append(np.setdiff1d(unit, np.concatenate(kinds)))
        if count >= sum(map(len, kinds)):
            return np.unique(unit, return_inverse=True)[1]
        rng = self.rng()
        order = np.concatenate([k if len(k) <= count else rng.permutation(k) for k in kinds])
        fold = np.zeros(unit.max() + 1, dtype=np.int64)
        fold[order] = np.arange(len(order)) % count
        return fold[unit]

    def _describe(self, rows: RowMask) -> str:
        grid = self.plan.grid
        preictal = np.flatnonzero(rows & (self.label == PREICTAL))
        if self.plan.cohort.has_timeline and len(np.unique(grid.group[preictal])) == 1:
            placed = self.plan.recordings[grid.recording[preictal[0]]]
            seizures = self.plan.timelines[placed.subject, placed.session].seizures
            if (number := grid.seizure[preictal[0]]) >= 0:
                return f"{placed.subject}, seizure at {seizures[number].seizure.onset:.0f} s"
        return f"{len(np.unique(grid.group[rows & self.scored]))} groups"
