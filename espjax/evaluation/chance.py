"""Two tests of whether alarms predict more seizures than luck would."""

import math
from collections.abc import Sequence

import numpy as np

from espjax.core import spans
from espjax.core.spans import TOLERANCE
from espjax.evaluation.events import HOUR, ScoredSession, elapsed, total

SURROGATES = 1999
_SEED = 0


def chance_sensitivity(false_alarms_per_hour: float, preictal: float) -> float:
    """Returns the chance that Poisson alarms at this rate predict one seizure (Schelter 2006)."""
    return -math.expm1(-false_alarms_per_hour * preictal / HOUR)


def poisson_p_value(sessions: Sequence[ScoredSession]) -> float:
    """Returns the binomial tail at `chance_sensitivity`, as papers report it."""
    from scipy.special import bdtrc

    tally = total(sessions)
    rate = float(tally.ratios()["all_false_alarms_per_hour"])
    chance = chance_sensitivity(rate, sessions[0].timing.preictal)
    return float(bdtrc(round(float(tally.predicted)) - 1, round(float(tally.seizures)), chance))


def analytic_p_value(sessions: Sequence[ScoredSession]) -> float:
    """Returns the chance that random alarms, as many of them false, predict as many seizures.

    This is `poisson_p_value`, but with a floor. Alarms that keep a refractory period never
    cover a seizure twice, so they hit more often than Poisson alarms; with frequent alarms and many
    seizures the plain tail would call noise significant. The mid-p value of such evenly spread
    alarms is therefore a floor.
    """
    from scipy.special import bdtrc

    tally, preictal = total(sessions), sessions[0].timing.preictal
    seizures, predicted = round(float(tally.seizures)), round(float(tally.predicted))
    could_be_false = sum(_seconds_not_before_seizures(session) for session in sessions)
    coverage = min(1.0, float(tally.all_false_alarms) * preictal / max(could_be_false, TOLERANCE))
    floor = float(bdtrc([predicted - 1, predicted], seizures, coverage).mean())
    return max(poisson_p_value(sessions), floor)


def surrogate_p_value(subjects: Sequence[Sequence[ScoredSession]]) -> float:
    """Returns the rank of the result among those with each subject's alarms shifted at random.

    The shifts are circular in scored time, so the number of alarms, their bursts and the clusters
    of seizures all stay as they are.
    """
    random = np.random.default_rng(_SEED)
    observed, shifted = 0, np.zeros(SURROGATES, dtype=int)
    for sessions in subjects:
        observed += sum(np.isfinite(session.lead_times).sum() for session in sessions)
        shifted += _predicted_after(sessions, random.random(SURROGATES))
    return float(1 + np.sum(shifted >= observed)) / (1 + SURROGATES)


def _seconds_not_before_seizures(session: ScoredSession) -> float:
    timing, onsets = session.timing, [each.seizure.onset for each in session.timeline.seizures]
    before = spans.union([(onset - timing.warning, onset - timing.horizon) for onset in onsets])
    return spans.total(spans.subtract(session.timeline.recorded, before))


def _predicted_after(sessions: Sequence[ScoredSession], turns: np.ndarray) -> np.ndarray:
    """Returns the seizures predicted after each shift, given as a share of the scored time.

    A preictal span that was scored in part keeps its whole length. A refractory period runs out
    during a gap, so alarms crowd just after one, and there CHB-MIT has many of its seizures.
    """
    length, alarms, ends, timing = 0.0, [], [], sessions[0].timing
    for session in sessions:
        scored = session.timeline.recorded
        alarms.append(length + elapsed(scored, session.alarms))
        ends.append(length + elapsed(scored, session.onsets - timing.horizon))
        length += spans.total(scored)
    once = np.concatenate(alarms)
    moved = np.concatenate(ends) - timing.preictal + (turns * length)[:, None]
    starts = moved % max(length, TOLERANCE)
    following = np.concatenate([once, once[:1] + length, [np.inf]])[once.searchsorted(starts)]
    return np.sum(following <= starts + timing.preictal, axis=1)
