"""Scores predictions as a forecast: at every moment outside a seizure, would an alarm be true?"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.core.timing import Timing
from espjax.evaluation.chance import SURROGATES
from espjax.evaluation.controls import Design, history_inputs
from espjax.evaluation.events import number
from espjax.evaluation.intervals import (
    ENOUGH_PEOPLE,
    Estimate,
    Mean,
    estimate_auc,
    estimate_brier_skill,
)
from espjax.evaluation.metrics.records import completed
from espjax.evaluation.predictions import Predictions

Scores: TypeAlias = Float[np.ndarray, " window"]

_MOST_BLOCKS = 10
_SEED = 0
_NO_PERSON = "needs a person with scored time both before a seizure and away from one"


@dataclasses.dataclass(frozen=True)
class Person:
    """One person's scored windows outside seizures, in time order.

    Attributes:
        rows: Of the predictions.
        outcome: Whether an alarm at the window's end would be true.
        block: Numbers stretches of time that each hold whole clusters of seizures.
        diary: What the clock and the earlier seizures say, and how far the session has come.
    """

    rows: Int[np.ndarray, " row"]
    outcome: Bool[np.ndarray, " row"]
    block: Int[np.ndarray, " row"]
    history: Float[np.ndarray, "row input"]
    window_seconds: float


def forecast_people(predictions: Predictions, design: Design, timing: Timing) -> dict[str, Person]:
    """Returns those who have both outcomes."""
    sessions, has_signal, end = predictions.sessions(), predictions.has_signal, predictions.end
    parts: dict[str, list[tuple]] = {}
    for key, history in design.histories.items():
        rows = sessions.get(key, np.zeros(0, int))
        rows = rows[has_signal[rows] & history.outside_seizures(predictions.start[rows], end[rows])]
        if len(rows):
            times = end[rows]
            trend = (times - times[0]) / max(np.ptp(times), 1)
            inputs = np.column_stack([history_inputs(history, times, timing), trend])
            steps = np.diff(times, prepend=-1e12)
            parts.setdefault(key[0], []).append(
                (rows, history.outcome(times, timing)[0], steps, inputs)
            )
    people = {}
    for name, own in parts.items():
        rows, outcome, steps, inputs = map(np.concatenate, zip(*own, strict=True))
        if outcome.any() and not outcome.all():
            block = _blocks(outcome, steps.cumsum(), max(timing.interictal_margin, timing.warning))
            seconds = float(np.median(predictions.duration[rows]))
            people[name] = Person(rows, outcome, block, inputs, seconds)
    return people


def each_person(
    people: Mapping[str, Person], scores: Scores, estimate: Callable = estimate_auc
) -> dict[str, Estimate]:
    return {
        name: estimate(scores[person.rows], person.outcome, person.block)
        for name, person in people.items()
    }


def forecast_metrics(people: Mapping[str, Person], probability: Scores | None) -> dict[str, Any]:
    """Returns the `forecast` object of metrics.json. None stands for alarms alone."""
    means = {
        name: Mean.of({} if probability is None else each_person(people, probability, estimate))
        for name, estimate in (("auc", estimate_auc), ("brier_skill", estimate_brier_skill))
    }
    why = (
        _NO_PERSON
        if probability is not None
        else "the predictions hold alarms but no probabilities"
    )
    unavailable = {name: why for name, mean in means.items() if math.isnan(mean.value)}
    intervals = {"auc": means["auc"].interval(0.0), "brier_skill": means["brier_skill"].interval()}
    if not unavailable and intervals["auc"] is None:
        unavailable["intervals"] = "needs a person with two seizures that lie well apart"
    figures = {
        **{name: number(mean.value) for name, mean in means.items()},
        "people": len(people),
        "count": sum(len(person.rows) for person in people.values()),
        "before_seizure": sum(int(person.outcome.sum()) for person in people.values()),
        "intervals": intervals,
        "units": "people" if len(people) >= ENOUGH_PEOPLE else "blocks of time",
        "unavailable": unavailable,
    }
    return completed("forecast", figures)


def shift_tests(
    people: Mapping[str, Person], scores: Scores, control: Scores
) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
    """Tests whether high scores meet the time before seizures more than shifted scores do.

    A circular shift keeps the drift of the scores and the clusters of the seizures. The second
    p-value asks the same of that part of the outcome which the clock, the earlier seizures and
    the `control` forecast leave unexplained, so sleep and postictal change cannot pass it.

    Returns:
        `p_value` and `adjusted_p_value`, both one-sided: for everyone, and for each person.
    """
    random = np.random.default_rng(_SEED)
    found, total = {}, np.zeros((1 + SURROGATES, 2))
    for name, person in people.items():
        outcome, risk = person.outcome - person.outcome.mean(), control[person.rows]
        known = np.column_stack([person.history, risk / risk.max(), _ranks(risk)])
        # In-sample, and so kinder to the controls than any forecast could be.
        unexplained = outcome - known @ np.linalg.lstsq(known, outcome, rcond=1e-6)[0]
        targets = np.column_stack([outcome, unexplained])
        # The square root keeps a person with very many seizures from deciding alone.
        targets *= math.sqrt(person.window_seconds) / np.linalg.norm(outcome)
        spectrum = np.fft.rfft(_ranks(scores[person.rows]))[:, None]
        agreement = np.fft.irfft(
            spectrum * np.fft.rfft(targets, axis=0).conj(), len(outcome), axis=0
        )
        total += agreement[np.append(0, random.integers(len(outcome), size=SURROGATES))]
        found[name] = _p_values(agreement)
    return _p_values(total) if len(people) > 1 else next(iter(found.values()), {}), found


def _p_values(agreement: Float[np.ndarray, "shift 2"]) -> dict[str, float]:
    """The first row is unshifted. It counts whole, and other shifts that tie with it count half."""
    above, at_least = (np.sum(agreement > agreement[0] + side, axis=0) for side in (1e-6, -1e-6))
    plain, adjusted = (above + at_least + 1) / (2 * len(agreement))
    return {"p_value": float(plain), "adjusted_p_value": float(adjusted)}


def _ranks(scores: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    _, level, counts = np.unique(scores, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[level] / len(scores) - 0.5


def _blocks(
    outcome: Bool[np.ndarray, " row"], times: Float[np.ndarray, " row"], apart: float
) -> Int[np.ndarray, " row"]:
    """Cuts half way between clusters of seizures, which lie more than `apart` seconds apart."""
    before = np.flatnonzero(outcome)
    breaks = np.flatnonzero(np.diff(times[before]) > apart)
    borders = (before[breaks] + before[breaks + 1] + 1) // 2
    cluster = borders.searchsorted(np.arange(len(outcome)), side="right")
    return cluster * min(len(borders) + 1, _MOST_BLOCKS) // (len(borders) + 1)
