"""Turns the decisions on single windows into alarms, from the past only."""

import dataclasses
import logging
import math

import numpy as np
from jaxtyping import Bool, Float

from espjax.config.settings import AlarmSettings
from espjax.core.spans import TOLERANCE
from espjax.core.timing import Timing, format_duration
from espjax.errors import InputError
from espjax.evaluation.predictions import Predictions, rows_by


@dataclasses.dataclass(frozen=True)
class AlarmRule:
    """An alarm is raised when at least `k` of the last `n` windows are positive.

    Firing power is the same rule, with `n` windows to its span and `k` to its share.
    `AlarmRule(**dataclasses.asdict(rule))` is `rule`.

    Attributes:
        refractory: Seconds after an alarm in which no other is raised.
        max_gap: A longer stretch without signal, in seconds, forgets the windows before it.
    """

    k: int
    n: int
    refractory: float
    max_gap: float

    def __str__(self) -> str:
        return (
            f"at least {self.k} of the last {self.n} windows positive, "
            f"refractory period {format_duration(self.refractory)}, "
            f"count restarted after a gap above {format_duration(self.max_gap)}"
        )


def alarm_rule(settings: AlarmSettings, timing: Timing, window_seconds: float) -> AlarmRule:
    """Resolves `config.alarms` for windows that follow each other every `window_seconds`."""
    k, n = settings.k, settings.n
    if settings.rule == "firing_power":
        if not 0 < settings.share <= 1:
            raise InputError(
                f"alarms.share: {settings.share} is no share. Give one above 0 and at most 1."
            )
        span = timing.preictal if settings.span is None else settings.span
        n = max(1, round(span / window_seconds))
        k = max(1, math.ceil(settings.share * n - TOLERANCE))
    if not 1 <= k <= n:
        raise InputError(f"alarms: {k} of {n} windows can never be met. Give a k between 1 and n.")
    if k > 1 and k * window_seconds > timing.preictal + TOLERANCE:
        logging.getLogger(__name__).warning(
            "An alarm needs %d positive windows, which take longer than the preictal span of %s: "
            "even a perfect model would alarm too late.",
            k,
            format_duration(timing.preictal),
        )
    refractory = timing.warning if settings.refractory is None else settings.refractory
    return AlarmRule(k, n, refractory, settings.max_gap)


def above_usual_risk(predictions: Predictions) -> Bool[np.ndarray, " window"]:
    """Returns where the risk is over twice the person's mean so far, or at least one half.

    An honest probability of a rare event may never reach one half. This threshold needs no
    labels and no later window.
    """
    risk, in_time = predictions.probability, predictions.time_order()
    positive = risk >= 0.5
    in_time = in_time[~np.isnan(risk[in_time])]
    for own in rows_by(predictions.subject[in_time]).values():
        rows = in_time[own]
        positive[rows] |= risk[rows] > 2 * risk[rows].cumsum() / np.arange(1, len(rows) + 1)
    return positive


class Alarmer:
    """Follows one session. Pieces of any size, down to one window, give the same alarms."""

    def __init__(self, rule: AlarmRule) -> None:
        self.rule = rule
        self.last_alarm = -math.inf
        self._last_end = -math.inf
        self._recent = np.zeros(0, dtype=bool)

    @property
    def level(self) -> float:
        """The share of positives among the last `n` windows; alarms start at `k / n`."""
        return float(self._recent.sum() / self.rule.n)

    def feed(
        self,
        starts: Float[np.ndarray, " window"],
        ends: Float[np.ndarray, " window"],
        positive: Bool[np.ndarray, " window"],
        has_signal: Bool[np.ndarray, " window"],
    ) -> Bool[np.ndarray, " window"]:
        """Takes the next windows in time order; returns which raise an alarm at their end."""
        alarms = np.zeros(len(starts), dtype=bool)
        rows = np.flatnonzero(has_signal)
        if len(rows):
            counts = self._count(starts[rows], ends[rows], positive[rows])
            ready = rows[counts >= self.rule.k]
            alarms[ready[self._outside_refractory(ends[ready])]] = True
        return alarms

    def _count(self, starts: np.ndarray, ends: np.ndarray, positive: np.ndarray) -> np.ndarray:
        """Returns the positives among the last `n` windows at each window."""
        history = np.append(self._recent, positive.astype(bool))
        position = np.arange(len(self._recent), len(history))
        after_gap = starts - np.append(self._last_end, ends[:-1]) > self.rule.max_gap + TOLERANCE
        restart = np.maximum.accumulate(np.where(after_gap, position, 0))
        oldest = np.maximum(restart, position + 1 - self.rule.n)
        self._recent, self._last_end = history[oldest[-1] :].copy(), float(ends[-1])
        running = np.append(0, np.cumsum(history))
        return running[position + 1] - running[oldest]

    def _outside_refractory(self, times: np.ndarray) -> list[int]:
        chosen: list[int] = []
        index = 0
        while True:
            rearmed = self.last_alarm + self.rule.refractory - TOLERANCE
            index = max(index, int(times.searchsorted(rearmed)))
            if index >= len(times):
                return chosen
            chosen.append(index)
            self.last_alarm = float(times[index])
            index += 1


def raise_alarms(predictions: Predictions, rule: AlarmRule) -> Predictions:
    """Fills in `alarm` from `positive`, session by session; the rows may be in any order."""
    alarm = np.zeros(len(predictions), dtype=bool)
    end, has_signal = predictions.end, predictions.has_signal
    for rows in predictions.sessions().values():
        alarm[rows] = Alarmer(rule).feed(
            predictions.start[rows], end[rows], predictions.positive[rows], has_signal[rows]
        )
    return dataclasses.replace(predictions, alarm=alarm)
