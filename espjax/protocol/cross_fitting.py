"""Cuts a training side into parts, so that each can be scored by a model of the others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

INNER_FOLDS = 4


class Parts(NamedTuple):
    """Each window's group and part.

    Attributes:
        whole: Whether the parts keep groups whole. The pieces of one group are too alike to
            choose a setting by, but they can place a threshold.
    """

    group: Int[np.ndarray, " row"]
    part: Int[np.ndarray, " row"]
    whole: bool


def cut_parts(
    split: str,
    person: Int[np.ndarray, " row"],
    group: Int[np.ndarray, " row"],
    preictal: Bool[np.ndarray, " row"],
    official: Bool[np.ndarray, " row"],
) -> Parts:
    """Holds out what `split` does, as far as the windows allow.

    Args:
        official: The rows of an official validation split. They are one part, so that the model
            that scores them is fitted on the official training split alone.
    """
    if all(0 < preictal[own].sum() < own.sum() for own in (official, ~official)):
        rest = ~official
        within = _cut(split, person[rest], group[rest], preictal[rest], INNER_FOLDS - 1)
        part = np.full(len(group), within.part.max() + 1)
        part[rest] = within.part
        return Parts(group, part, within.whole)
    return _cut(split, person, group, preictal, INNER_FOLDS)


def consecutive_parts(
    unit: Int[np.ndarray, " row"], preictal: Bool[np.ndarray, " row"], count: int = INNER_FOLDS
) -> Int[np.ndarray, " row"]:
    """Cuts the units that have preictal rows into `count` runs by number, and the others too."""
    part = np.zeros(len(unit), dtype=np.int64)
    with_preictal = np.isin(unit, unit[preictal])
    for rows in (with_preictal, ~with_preictal):
        units, rank = np.unique(unit[rows], return_inverse=True)
        part[rows] = rank * min(count, len(units)) // max(len(units), 1)
    return part


def _cut(
    split: str,
    person: Int[np.ndarray, " row"],
    group: Int[np.ndarray, " row"],
    preictal: Bool[np.ndarray, " row"],
    most: int,
) -> Parts:
    if split == "chronological":
        group = _groups_in_time(person, group, preictal)
    for unit in [person, group] if split in ("subject", "official") else [group]:
        count = min(most, *(len(np.unique(unit[own])) for own in (preictal, ~preictal)))
        part = consecutive_parts(unit, preictal, count)
        if split == "chronological":
            # Each person is on both sides here, as in the test.
            for own in (person == number for number in np.unique(person)):
                part[own] = consecutive_parts(unit[own], preictal[own], count)
        if all(len(np.unique(part[own])) > 1 for own in (preictal, ~preictal)):
            return Parts(group, part, True)
    return Parts(group, consecutive_parts(np.arange(len(group)), preictal, most), False)


def _groups_in_time(
    person: Int[np.ndarray, " row"],
    group: Int[np.ndarray, " row"],
    preictal: Bool[np.ndarray, " row"],
) -> Int[np.ndarray, " row"]:
    """Shares the interictal time out equally, so that every seizure has some beside it."""
    groups, first = np.zeros_like(group), 0
    for number in np.unique(person):
        before, between = (person == number) & preictal, (person == number) & ~preictal
        seizures, rank = np.unique(group[before], return_inverse=True)
        count = max(len(seizures), 1)
        groups[before] = first + rank
        groups[between] = first + np.arange(between.sum()) * count // max(between.sum(), 1)
        first += count
    return groups
