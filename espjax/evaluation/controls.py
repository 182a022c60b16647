"""Forecasts without EEG, fitted on the same folds and the same past as the model."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.core import spans
from espjax.core.logistic import fit_logistic, sigmoid
from espjax.core.seizure_history import SeizureHistory
from espjax.core.spans import TOLERANCE
from espjax.core.timing import Timing
from espjax.eeg import clocks
from espjax.errors import some_of
from espjax.evaluation.events import Seizures
from espjax.evaluation.predictions import Predictions, SessionKey, numbered, rows_by
from espjax.protocol.splits import RETROSPECTIVE, refit_counts

# Columns of `history_inputs`; the first is the intercept.
CONTROLS = {
    "clock": np.arange(5),
    "history": np.array([0, *range(5, 13)]),
    "clock_and_history": np.arange(13),
}

MOMENTS_PER_SPAN = 3
# Rows are weighed so that a seizure counts once. These priors then hold a fit to few seizures near
# what is known of most people: seizures are rare, and a recent one makes another more likely.
PRIOR_MEAN = np.array([math.log(0.01), *[0.0] * 9, 0.5, 0.5, 0.5])
PRIOR_RIDGE = np.array([0.3, *[2.0] * 4, *[4.0] * 8])
_STACKING_RIDGE = 2.0
_LEAST_PROBABILITY = 1e-9


@dataclasses.dataclass(frozen=True)
class Design:
    """How a table of predictions came about.

    Attributes:
        split: As `protocol.split`; None where the folds are unknown.
        pooled: Whether one model served everyone.
        histories: Of every session, those that only served for training too, in time order.
        starts: The date and time at which a session's clock reads 0, where that is known.
    """

    split: str | None
    pooled: bool
    histories: Mapping[SessionKey, SeizureHistory]
    starts: Mapping[SessionKey, datetime | None] = dataclasses.field(default_factory=dict)

    @classmethod
    def of_table(cls, predictions: Predictions, seizures: Seizures) -> Self:
        """Takes the scored time as all that was recorded, and reads the split off the folds."""
        histories, end, sessions = {}, predictions.end, predictions.sessions()
        for key, rows in sessions.items():
            recorded = spans.union(np.column_stack([predictions.start[rows], end[rows]]))
            histories[key] = SeizureHistory(recorded, seizures.get(key, ()))
        ordered = [predictions.fold[rows] for rows in sessions.values()]
        split: str | None
        folds_of_people = len(numbered(predictions.subject, predictions.fold)[1])
        if any(np.sum(own[1:] != own[:-1]) >= len(set(own)) for own in ordered):
            split = "seizure"  # Training on the past never returns to a fold.
        elif folds_of_people > len(set(predictions.subject)):
            split = "chronological"
        else:
            split = "subject" if len(set(predictions.fold)) > 1 else None
        return cls(split, split == "subject", histories)

    @classmethod
    def of_run(cls, run: Mapping[str, Any], seizures: Seizures) -> Self:
        """Takes the `run` object of metrics.json."""
        histories, starts = {}, {}
        for session in run["sessions"]:
            key = session["subject"], session["session"]
            recorded = spans.union(session["recorded"])
            histories[key] = SeizureHistory(recorded, seizures.get(key, ()), session["time_of_day"])
            starts[key] = clocks.from_text(session.get("start", ""))
        return cls(run["split"], run["scope"] == "pooled", histories, starts)

    @property
    def retrospective(self) -> bool:
        return any(name in RETROSPECTIVE for name in (self.split or "").split(", "))

    def clock_caveat(self) -> str | None:
        unknown = [key[0] for key, history in self.histories.items() if history.time_of_day is None]
        at_midnight = [key[0] for key in self.histories if self._seems_reset(key)]
        effect = (
            "The clock control then follows a 24 h cycle from each session's start, which holds "
            "within a session whose gaps are true, but not from one session or person to another."
        )
        if unknown:
            return f"The time of day is unknown for {some_of(unknown)}. {effect}"
        if at_midnight:
            return (
                f"Sessions of {some_of(at_midnight)} start at midnight exactly, so their clock is "
                f"probably fake. {effect}"
            )
        return None

    def _seems_reset(self, key: SessionKey) -> bool:
        """A date vouches for a midnight, unless it is 1 January, which anonymisers write."""
        history, start = self.histories[key], self.starts.get(key)
        if history.time_of_day != 0 or start is None or not len(history.recorded):
            return history.time_of_day == 0
        first = clocks.shown(start, float(history.recorded[0, 0]))
        return (first.month, first.day, first.time()) == (1, 1, datetime.min.time())


class _Past(NamedTuple):
    """Evenly spaced moments of all histories. `session` counts through `Design.histories`."""

    session: Int[np.ndarray, " moment"]
    time: Float[np.ndarray, " moment"]
    known_at: Float[np.ndarray, " moment"]
    outcome: Bool[np.ndarray, " moment"]
    inputs: Float[np.ndarray, "moment 13"]


def history_inputs(
    history: SeizureHistory, times: Float[np.ndarray, " time"], timing: Timing
) -> Float[np.ndarray, "time 13"]:
    return np.column_stack(
        [np.ones(len(times)), history.clock(times), history.recent_seizures(times, timing)]
    )


def control_probabilities(
    predictions: Predictions, design: Design, timing: Timing
) -> dict[str, Float[np.ndarray, " window"]]:
    """Returns each control's risk at the end of every window; NaN where the model has none."""
    step = max(timing.preictal / MOMENTS_PER_SPAN, float(np.median(predictions.duration)))
    past, end = _past(design, timing, step), predictions.end
    weight = min(step / timing.preictal, 1.0)
    inputs = np.zeros((len(predictions), past.inputs.shape[1]))
    for key, rows in predictions.sessions().items():
        inputs[rows] = history_inputs(design.histories[key], end[rows], timing)

    found = {name: np.full(len(predictions), np.nan) for name in CONTROLS}
    for tested, fitted in _folds(predictions, design, past):
        for name, columns in CONTROLS.items():
            own, prior = past.inputs[fitted][:, columns], PRIOR_MEAN[columns]
            coefficients = prior + fit_logistic(
                own, past.outcome[fitted], weight, PRIOR_RIDGE[columns], offset=own @ prior
            )
            found[name][tested] = sigmoid(inputs[tested][:, columns] @ coefficients)
    return {name: np.where(predictions.has_signal, risk, np.nan) for name, risk in found.items()}


def with_control(
    predictions: Predictions, control: Float[np.ndarray, " window"], design: Design, timing: Timing
) -> Float[np.ndarray, " window"]:
    """Adds the model's log odds to a control's, with weights from each person's scored past."""
    combined, sessions = np.full(len(predictions), np.nan), predictions.sessions()
    has_signal, end = predictions.has_signal, predictions.end
    share = float(np.median(predictions.duration)) / timing.preictal
    stride = max(int(1 / (share * MOMENTS_PER_SPAN)), 1)
    for keys in _people(design, sessions).values():
        parts = [(design.histories[key], sessions[key][has_signal[sessions[key]]]) for key in keys]
        rows = np.concatenate([own for _, own in parts])
        outcome, known_at = np.hstack([history.outcome(end[own], timing) for history, own in parts])
        session = np.repeat(np.arange(len(parts)), [len(own) for _, own in parts])
        usable = np.concatenate(
            [d.outside_seizures(predictions.start[r], end[r]) for d, r in parts]
        )
        usable &= np.arange(len(rows)) % stride == 0

        logits = _logit(np.column_stack([predictions.probability[rows], control[rows]]))
        centred = logits - logits.cumsum(axis=0) / np.arange(1, len(rows) + 1)[:, None]
        inputs = np.column_stack([centred, np.ones(len(rows))])
        # The fit starts from the mean of the two, since the model may hold the control already.
        offset = logits[:, 1] + (centred[:, 0] - centred[:, 1]) / 2
        for tested in _between_refits([(d, predictions.start[own]) for d, own in parts]):
            first = tested[0]
            now = predictions.start[rows[first]]
            fitted = usable & _is_before(session, known_at, session[first], now)
            coefficients = fit_logistic(
                inputs[fitted],
                outcome[fitted] > 0,
                min(stride * share, 1.0),
                _STACKING_RIDGE,
                offset=offset[fitted],
            )
            combined[rows[tested]] = sigmoid(inputs[tested] @ coefficients + offset[tested])
    return combined


def _past(design: Design, timing: Timing, step: float) -> _Past:
    parts = []
    for session, history in enumerate(design.histories.values()):
        times = history.moments(step)
        times = times[history.outside_seizures(times - step, times)]
        outcome, known_at = history.outcome(times, timing)
        inputs = history_inputs(history, times, timing)
        parts.append((np.full(len(times), session), times, known_at, outcome, inputs))
    return _Past(*map(np.concatenate, zip(*parts, strict=True)))


def _folds(
    predictions: Predictions, design: Design, past: _Past
) -> Iterator[tuple[Int[np.ndarray, " window"], Bool[np.ndarray, " moment"]]]:
    """Yields the rows that one fit forecasts, and the moments that it may learn from."""
    number = {key: session for session, key in enumerate(design.histories)}
    subject = np.array([key[0] for key in design.histories], dtype=object)
    sessions, start = predictions.sessions(), predictions.start
    if design.split in ("subject", "official") or design.retrospective:
        for tested in rows_by(predictions.fold).values():
            fold = predictions.select(tested)
            same_person = np.isin(subject, list(set(fold.subject)))[past.session]
            if not design.retrospective:
                yield tested, ~same_person
                continue
            fitted = same_person | design.pooled
            for key, rows in fold.sessions().items():
                held = spans.union(np.column_stack([fold.start[rows], fold.end[rows] + 1e-3]))
                fitted &= (past.session != number[key]) | ~spans.contains(
                    held, past.time, past.time
                )
            yield tested, fitted
        return

    for person, keys in _people(design, sessions).items():
        rows = np.concatenate([sessions[key] for key in keys])
        own = (subject == person)[past.session]
        if design.split == "chronological":
            stretches = list(rows_by(predictions.fold[rows]).values())
        else:
            stretches = _between_refits([(design.histories[k], start[sessions[k]]) for k in keys])
        for stretch in stretches:
            first = rows[stretch[0]]
            session = number[person, predictions.session[first]]
            yield (
                rows[stretch],
                own & _is_before(past.session, past.known_at, session, start[first]),
            )


def _people(design: Design, scored: Mapping[SessionKey, object]) -> dict[str, list[SessionKey]]:
    people: dict[str, list[SessionKey]] = {}
    for key in filter(scored.__contains__, design.histories):
        people.setdefault(key[0], []).append(key)
    return people


def _between_refits(
    sessions: list[tuple[SeizureHistory, np.ndarray]],
) -> list[Int[np.ndarray, " row"]]:
    """Cuts one person's windows, given by their starts, as a chronological split would."""
    counts, earlier = [], 0
    for history, starts in sessions:
        counts.append(earlier + history.onsets.searchsorted(starts))
        earlier += len(history.onsets)
    refits = np.searchsorted(refit_counts(earlier), np.concatenate(counts), side="right")
    return list(rows_by(refits).values())


def _is_before(
    sessions: np.ndarray, times: np.ndarray, session: int, time: float
) -> Bool[np.ndarray, " moment"]:
    return (sessions < session) | ((sessions == session) & (times <= time + TOLERANCE))


def _logit(probability: np.ndarray) -> np.ndarray:
    kept = np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return np.log(kept) - np.log1p(-kept)
