"""Everything in metrics.json, from a table of predictions."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from espjax.config.settings import AlarmSettings
from espjax.core.cohort import INTERICTAL, PREICTAL
from espjax.core.timing import Timing
from espjax.evaluation import verdict
from espjax.evaluation.alarms import AlarmRule, above_usual_risk, alarm_rule, raise_alarms
from espjax.evaluation.controls import Design, control_probabilities, with_control
from espjax.evaluation.events import HOUR, ScoredSession, Seizures, number, score_sessions
from espjax.evaluation.intervals import ENOUGH_PEOPLE, Estimate, Mean, compare
from espjax.evaluation.metrics.clip import clip_aucs, clip_scores
from espjax.evaluation.metrics.event import before_smoothing, event_metrics, seizure_outcomes
from espjax.evaluation.metrics.forecast import (
    Person,
    each_person,
    forecast_metrics,
    forecast_people,
    shift_tests,
)
from espjax.evaluation.metrics.window import labelled, window_metrics
from espjax.evaluation.predictions import Predictions, numbered, rows_by

FORMAT_VERSION = 1

_NO_CLIPS = "needs probabilities for whole clips that were held out"
_UNTESTED = dict.fromkeys(("p_value", "adjusted_p_value"))


def evaluate(
    predictions: Predictions,
    seizures: Seizures | None,
    timing: Timing,
    *,
    design: Design | None = None,
    rule: AlarmRule | None = None,
    baseline: Predictions | None = None,
    clip_score: str = "mean",
    simulated: bool = False,
    leaky: bool = False,
    weaknesses: Sequence[str] = (),
) -> dict[str, Any]:
    """Returns the contents of metrics.json; docs/reference/metrics.md defines each figure.

    Args:
        predictions: Window metrics use `probability`, `positive` and `label`; event metrics use
            `alarm` as it is.
        seizures: By `(subject, session)`. None where there is no continuous timeline.
        design: By default, what the table itself shows.
        rule: That raised the alarms, and raises those of the controls.
        baseline: Predictions for the same windows.
    """
    timeline = None
    # The windows of a leaky split lie scattered, and earn no verdict on a timeline.
    if seizures is not None and len(predictions) and not leaky:
        design = design or Design.of_table(predictions, seizures)
        rule = rule or alarm_rule(AlarmSettings(), timing, float(np.median(predictions.duration)))
        timeline = _Timeline(predictions, seizures, timing, design, rule)

    def judged(own: Predictions, baseline: Predictions | None) -> dict[str, Any]:
        figures = (
            timeline.figures(own, baseline)
            if timeline
            else _clips(own, baseline, clip_score, leaky)
        )
        for (subject,), rows in rows_by(own.subject).items():
            preictal = rows[(labelled(own) & (own.label == PREICTAL))[rows]]
            figures["subjects"][subject]["preictal_hours"] = own.duration[preictal].sum() / HOUR
        folds = _folds(own, figures["window"])
        marks: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "simulated": simulated,
            "leaky": leaky,
        }
        marks["weaknesses"] = list(weaknesses)
        return {**marks, **figures, "timing": timing.as_texts(), "folds": folds}

    return judged(predictions, baseline) | {"baseline": baseline and judged(baseline, None)}


@dataclasses.dataclass(frozen=True)
class _Timeline:
    """Scores models of the same windows, beside controls that are fitted once for all of them."""

    windows: Predictions
    seizures: Seizures
    timing: Timing
    design: Design
    rule: AlarmRule

    @functools.cached_property
    def risks(self) -> dict[str, np.ndarray]:
        return control_probabilities(self.windows, self.design, self.timing)

    @functools.cached_property
    def controls(self) -> dict[str, dict[str, Any]]:
        people, found = forecast_people(self.windows, self.design, self.timing), {}
        for name, risk in self.risks.items():
            own = self.windows.scored(risk)
            own = raise_alarms(dataclasses.replace(own, positive=above_usual_risk(own)), self.rule)
            found[name] = {
                "forecast": forecast_metrics(people, risk),
                "window": window_metrics(own),
                "event": event_metrics(list(self._sessions(own).values()), _by_person(own)),
            }
        return found

    def figures(self, own: Predictions, baseline: Predictions | None) -> dict[str, Any]:
        """Scores each subject, then everyone together, then gives each their verdict."""
        sessions, people = self._sessions(own), forecast_people(own, self.design, self.timing)
        everyone = [session for subject in sessions.values() for session in subject]
        probability = own.probability if own.has_probability else None
        control = self.risks["clock_and_history"]
        tests, own_tests = shift_tests(
            people, own.alarm if probability is None else probability, control
        )
        blocks, control_aucs = _blocks(own, everyone), each_person(people, control)

        subjects = {}
        for (name,), rows in rows_by(own.subject).items():
            alone = {name: people[name]} if name in people else {}
            subjects[name] = {
                "forecast": forecast_metrics(alone, probability) | own_tests.get(name, _UNTESTED),
                **self._windows_and_events(own.select(rows), [sessions[name]], blocks[rows]),
                "control_auc": control_aucs[name].value if alone else None,
            }
        units = numbered(own.subject)[0] if _by_person(own) else blocks
        whole: dict[str, Any] = {
            "forecast": forecast_metrics(people, probability) | (tests or _UNTESTED),
            **self._windows_and_events(own, list(sessions.values()), units),
            "controls": self.controls,
            **self._comparisons(own, baseline, people),
        }

        retrospective = {"retrospective": self.design.retrospective}
        for figures in (whole, *subjects.values()):
            figures["event"]["verdict"] = verdict.timeline_verdict(figures | retrospective)
        mean = {key: whole["forecast"][key] for key in ("auc", "people", "intervals")}
        return {
            **retrospective,
            "verdict": whole["event"]["verdict"],
            "subject_mean": {"of": "forecast", **mean} if mean["auc"] is not None else None,
            **whole,
            "clock": self.design.clock_caveat(),
            "clip": None,
            "unavailable": {"clip": _NO_CLIPS},
            "resampled": "people" if _by_person(own) else "seizures",
            "subjects": subjects,
            "seizures": seizure_outcomes(everyone),
        }

    def _windows_and_events(
        self, own: Predictions, subjects: list[list[ScoredSession]], units: np.ndarray
    ) -> dict[str, Any]:
        window, event = window_metrics(own, units), event_metrics(subjects, _by_person(own))
        raw = before_smoothing(own, self.seizures, self.timing, self.rule.refractory)
        if raw is None:
            event["unavailable"]["before_smoothing"] = window["unavailable"]["auc"]
        return {"window": window, "event": event | {"before_smoothing": raw}}

    def _comparisons(
        self, own: Predictions, baseline: Predictions | None, people: Mapping[str, Person]
    ) -> dict[str, Any]:
        """Pairs the model with each control and the baseline, and adds it to the best informed."""
        if not own.has_probability:
            return {"with_controls": None, "comparisons": None}
        aucs, control = functools.partial(each_person, people), self.risks["clock_and_history"]
        joined, model = with_control(own, control, self.design, self.timing), aucs(own.probability)
        others = self.risks | ({"baseline": baseline.probability} if baseline else {})
        paired = {name: compare(model, aucs(risk)) for name, risk in others.items()}
        paired["added_to_controls"] = compare(aucs(joined), aucs(control))
        return {"with_controls": forecast_metrics(people, joined), "comparisons": paired}

    def _sessions(self, own: Predictions) -> dict[str, list[ScoredSession]]:
        by_subject: dict[str, list[ScoredSession]] = {}
        for session in score_sessions(own, self.seizures, self.timing, self.rule.refractory):
            by_subject.setdefault(session.key[0], []).append(session)
        return by_subject


def _clips(
    own: Predictions, baseline: Predictions | None, score: str, leaky: bool
) -> dict[str, Any]:
    """Scores windows that have no timeline: those of clips, or of a random split."""
    groups, by_person = own.groups(), _by_person(own)
    why = "the held-out windows are scattered" if leaky else "clips have no timeline"
    absent = ("forecast", "controls", "event")
    figures: dict[str, Any] = {
        "retrospective": False,
        "verdict": verdict.leaky_verdict(),
        "subject_mean": None,
        "clip": None,
        "window": window_metrics(own, numbered(own.subject)[0] if by_person else groups),
        **dict.fromkeys([*absent, "comparisons"]),
        "unavailable": dict.fromkeys(absent, why if len(own) else "no window was scored"),
        "resampled": "people" if by_person else "groups",
        "subjects": {
            name: {"window": window_metrics(own.select(rows), groups[rows]), "event": None}
            for (name,), rows in rows_by(own.subject).items()
        },
        "seizures": [],
    }
    if leaky or not own.has_probability:
        figures["unavailable"]["clip"] = _NO_CLIPS
    else:
        clips = clip_scores(own, score)
        aucs = clip_aucs(clips)
        units = numbered(clips.subject)[0] if by_person else clips.groups()
        figures["clip"] = window_metrics(clips, units) | {"score": score}
        figures["subject_mean"] = _mean_auc(aucs) | {"of": "clip"} if aucs else None
        for name, subject in figures["subjects"].items():
            subject["clip"] = _mean_auc({name: aucs[name]} if name in aucs else {})
        if baseline:
            figures["comparisons"] = {
                "baseline": compare(aucs, clip_aucs(clip_scores(baseline, score)))
            }
    if not leaky:
        sizes = [len(set(groups[labelled(own) & (own.label == c)])) for c in (INTERICTAL, PREICTAL)]
        figures["verdict"] = verdict.clip_verdict(figures, min(sizes))
    return figures


def _mean_auc(aucs: Mapping[str, Estimate]) -> dict[str, Any]:
    mean = Mean.of(aucs)
    return {
        "auc": number(mean.value),
        "people": len(aucs),
        "intervals": {"auc": mean.interval(0.0)},
    }


def _by_person(predictions: Predictions) -> bool:
    return len(numbered(predictions.subject)[1]) >= ENOUGH_PEOPLE


def _blocks(
    predictions: Predictions, sessions: Sequence[ScoredSession]
) -> Int[np.ndarray, " window"]:
    """Numbers the windows by the seizure that they lead up to."""
    block, first = np.zeros(len(predictions), dtype=np.int64), 0
    rows_of = predictions.sessions()
    for session in sessions:
        rows = rows_of[session.key]
        block[rows] = first + session.block_edges.searchsorted(predictions.start[rows], "right")
        first += len(session.block_edges)
    return block


def _folds(own: Predictions, window: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Returns each fold's window metrics, and adds their mean AUC to the pooled `window`."""
    folds = {
        name: window_metrics(own.select(r)) for (name,), r in rows_by(own.fold).items() if name
    }
    fold_aucs = [fold["auc"] for fold in folds.values() if fold["auc"] is not None]
    if not fold_aucs:
        window["unavailable"]["auc_mean_over_folds"] = "needs a fold that holds both classes"
    mean = float(np.mean(fold_aucs)) if fold_aucs else None
    window |= {"auc_mean_over_folds": mean, "folds_with_auc": len(fold_aucs)}
    return folds
