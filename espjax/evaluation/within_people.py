"""Figures that are computed within each person and then averaged, with their 95% intervals.

Pooling people's scores rewards knowing who has many seizures, so nothing here is pooled.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.evaluation.events import number, ratio
from espjax.evaluation.intervals import ENOUGH_PEOPLE


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One person's figure, with what the jackknife needs.

    Attributes:
        without: The figure with each unit left out in turn; NaN where a class goes with it.
        units: How many units hold the rarer class.
    """

    value: float
    without: Float[np.ndarray, " unit"]
    units: int

    def __sub__(self, other: Self) -> "Estimate":
        return Estimate(self.value - other.value, self.without - other.without, self.units)

    @property
    def variance(self) -> float:
        return float(np.var(self.without) * (len(self.without) - 1)) if self.units > 1 else math.nan


def estimate_auc(
    score: Float[np.ndarray, " row"],
    outcome: Bool[np.ndarray, " row"],
    unit: Int[np.ndarray, " row"],
) -> Estimate:
    """`unit` numbers from 0 the sets of rows that depend on each other. Needs both classes."""
    level = np.unique(score, return_inverse=True)[1]
    positives, negatives = (np.bincount(unit, kind) for kind in (outcome, ~outcome))
    # Each row's count of well-ordered pairs: with all rows, and with those of its own unit.
    everywhere = _ordered_pairs(level, outcome)
    apart = _ordered_pairs(level + unit * (level.max() + 1), outcome)
    within = np.bincount(unit, apart * outcome) - positives * (negatives.cumsum() - negatives)
    total = everywhere[outcome].sum()
    kept = total - np.bincount(unit, everywhere) + within
    pairs = (positives.sum() - positives) * (negatives.sum() - negatives)
    value = total / (positives.sum() * negatives.sum())
    return Estimate(float(value), ratio(kept, pairs), _rarer(positives, negatives))


def estimate_brier_skill(
    probability: Float[np.ndarray, " row"],
    outcome: Bool[np.ndarray, " row"],
    unit: Int[np.ndarray, " row"],
) -> Estimate:
    """The skill is over always forecasting the share of `outcome`."""
    sums = np.array(
        [np.bincount(unit, w) for w in ((probability - outcome) ** 2, outcome, ~outcome)]
    )
    total = sums.sum(axis=1, keepdims=True)
    error, positives, negatives = np.hstack([total, total - sums])
    skill = 1 - ratio(error * (positives + negatives), positives * negatives)
    return Estimate(float(skill[0]), skill[1:], _rarer(sums[1], sums[2]))


@dataclasses.dataclass(frozen=True)
class Mean:
    """The mean of people's figures. Without a `spread` it has no interval."""

    value: float
    spread: float
    degrees: float

    @classmethod
    def of(cls, estimates: Mapping[str, Estimate]) -> Self:
        """Enough people are the sample themselves; with fewer, their units are."""
        values, people = [each.value for each in estimates.values()], len(estimates)
        if not people:
            return cls(math.nan, math.nan, 0)
        value = float(np.mean(values))
        if people >= ENOUGH_PEOPLE:
            return cls(value, float(np.std(values, ddof=1)) / math.sqrt(people), people - 1)
        known = [each for each in estimates.values() if math.isfinite(each.variance)]
        if not known:
            return cls(value, math.nan, 0)
        # A person with a single unit is taken to be as uncertain as one unit of the others.
        lone = (people - len(known)) * np.mean([each.variance * each.units for each in known])
        variances = np.array([each.variance for each in known]) + 1e-18
        degrees = variances.sum() ** 2 / np.sum(variances**2 / [each.units - 1 for each in known])
        return cls(value, math.sqrt(variances.sum() + lone) / people, float(degrees))

    def interval(self, least: float = -math.inf, most: float = 1.0) -> list[float] | None:
        from scipy.special import stdtrit

        if not math.isfinite(self.spread):
            return None
        reach = float(stdtrit(self.degrees, 0.975)) * self.spread
        return [max(self.value - reach, least), min(self.value + reach, most)]


def compare(first: Mapping[str, Estimate], second: Mapping[str, Estimate]) -> dict[str, Any]:
    """A paired t test of two sets of AUCs on the same rows. `better` is None if it has no data."""
    from scipy.special import stdtr

    mean = Mean.of({name: own - second[name] for name, own in first.items() if name in second})
    interval = mean.interval(least=-1.0)
    statistic = abs(mean.value) / max(mean.spread, 1e-12) if interval else math.nan
    return {
        "difference": number(mean.value),
        "interval": interval,
        "p_value": number(2 * stdtr(mean.degrees, -statistic)),
        "better": None if interval is None else interval[0] > 0,
    }


def _ordered_pairs(
    level: Int[np.ndarray, " row"], outcome: Bool[np.ndarray, " row"]
) -> Float[np.ndarray, " row"]:
    """Counts the negatives below each positive and the positives above each negative; ties half."""

    def below(kind: np.ndarray) -> np.ndarray:
        others = np.sort(level[kind])
        return (others.searchsorted(level) + others.searchsorted(level, side="right")) / 2

    return np.where(outcome, below(~outcome), outcome.sum() - below(outcome))


def _rarer(positives: np.ndarray, negatives: np.ndarray) -> int:
    return int(min(np.count_nonzero(positives), np.count_nonzero(negatives)))
