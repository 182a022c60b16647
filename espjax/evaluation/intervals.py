"""95% intervals over people, seizures, blocks of time or groups of clips; never over windows."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.evaluation.events import number, ratio

RESAMPLES = 1000
_SEED = 0
_TAILS = (0.025, 0.975)
# Fewer people than this give too few distinct resamples, so their seizures are resampled.
ENOUGH_PEOPLE = 5


def resample_weights(units: int) -> Float[np.ndarray, "resample unit"]:
    """Returns how often each unit is drawn in each resample."""
    random = np.random.default_rng(_SEED)
    return random.multinomial(units, np.full(units, 1 / units), RESAMPLES).astype(float)


def percentile_intervals(
    resampled: Mapping[str, np.ndarray], figures: Mapping[str, float | None]
) -> dict[str, list[float] | None]:
    """Returns an interval for each figure that at least half of the resamples have."""
    intervals: dict[str, list[float] | None] = dict.fromkeys(resampled)
    for name, values in resampled.items():
        known, figure = values[np.isfinite(values)], figures[name]
        if figure is not None and 2 * len(known) >= len(values):
            intervals[name] = widest(list(np.quantile(known, _TAILS)), [figure, figure])
    return intervals


def binomial_interval(hits: float, trials: float) -> list[float]:
    """The exact interval of a share (Clopper and Pearson)."""
    from scipy.special import betaincinv

    low = betaincinv(hits, trials - hits + 1, _TAILS[0]) if hits else 0
    return [low, betaincinv(hits + 1, trials - hits, _TAILS[1]) if hits < trials else 1]


def poisson_interval(count: float, exposure: float) -> list[float]:
    """The exact interval of a rate (Garwood)."""
    from scipy.special import gammaincinv

    low = gammaincinv(count, _TAILS[0]) if count else 0
    return [low / exposure, gammaincinv(count + 1, _TAILS[1]) / exposure]


def widest(first: list[float] | None, second: list[float]) -> list[float]:
    ends = [float(end) for end in (first or []) + second]
    return [min(ends), max(ends)]


# Pooling people's scores rewards knowing who has many seizures, so nothing here is pooled.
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
    """The mean of people's figures. Without a `standard_error` it has no interval."""

    value: float
    standard_error: float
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

    def interval(self, least: float = -math.inf) -> list[float] | None:
        from scipy.special import stdtrit

        if not math.isfinite(self.standard_error):
            return None
        reach = float(stdtrit(self.degrees, 0.975)) * self.standard_error
        return [max(self.value - reach, least), min(self.value + reach, 1.0)]


def compare(first: Mapping[str, Estimate], second: Mapping[str, Estimate]) -> dict[str, Any]:
    """A paired t test of two sets of AUCs on the same rows. `better` is None if it has no data."""
    from scipy.special import stdtr

    mean = Mean.of({name: own - second[name] for name, own in first.items() if name in second})
    interval = mean.interval(least=-1.0)
    statistic = abs(mean.value) / max(mean.standard_error, 1e-12) if interval else math.nan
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
