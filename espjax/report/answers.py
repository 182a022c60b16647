"""The four questions that open the report, answered in plain words from metrics.json."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from espjax.core.cohort import INTERICTAL, PREICTAL
from espjax.errors import some_of
from espjax.evaluation.metrics.window import labelled
from espjax.evaluation.predictions import Predictions, rows_by
from espjax.evaluation.verdict import (
    ALPHA,
    BETTER,
    LEAKY,
    NOT_BETTER,
    RETROSPECTIVE,
    TOO_FEW,
    clip_verdict,
)

_DOES_IT_WORK = {
    BETTER: "Yes, on this data",
    NOT_BETTER: "Not shown",
    TOO_FEW: "Too little data to say",
    LEAKY: "This split cannot say",
    RETROSPECTIVE: "This split cannot say",
}
_TESTED_ON = {
    "subject": "Each was held out whole while the model was trained.",
    "chronological": "Each was tested on time that came after their own training data.",
}
_MOST_NAMES = 12


class Answer(NamedTuple):
    question: str
    short: str
    text: str


def answers(metrics: Mapping[str, Any], outcomes: Mapping[str, str]) -> list[Answer]:
    verdict = metrics["verdict"]
    short = _DOES_IT_WORK[verdict["outcome"]]
    if verdict["outcome"] == BETTER and metrics["simulated"]:
        short = "Yes, on simulated data"
    if verdict["outcome"] == BETTER and metrics.get("weaknesses"):
        short = "See the caution above"
    found = [Answer("Does it work?", short, verdict["sentence"])]
    if verdict["outcome"] == LEAKY or not metrics["subjects"]:
        return found
    return [
        *found,
        Answer("For whom?", *_for_whom(metrics, outcomes)),
        Answer("Compared with knowing nothing?", *_against_ignorance(metrics)),
        Answer("At what cost?", *_cost(metrics)),
    ]


def subject_outcomes(metrics: Mapping[str, Any], predictions: Predictions) -> dict[str, str]:
    """Returns what each subject's own data shows, by the rules of the verdict on all of them."""
    subjects = metrics["subjects"]
    if metrics["event"]:
        return {name: own["event"]["verdict"]["outcome"] for name, own in subjects.items()}
    groups, known, outcomes = predictions.groups(), labelled(predictions), {}
    for (name,), rows in rows_by(predictions.subject).items():
        own = rows[known[rows]]
        fewest = min(
            len(set(groups[own[predictions.label[own] == label]]))
            for label in (INTERICTAL, PREICTAL)
        )
        alone = {"subject_mean": subjects.get(name, {}).get("clip")}
        outcomes[name] = clip_verdict(alone, fewest)["outcome"]
    return outcomes


def counted(count: float, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _for_whom(metrics: Mapping[str, Any], outcomes: Mapping[str, str]) -> tuple[str, str]:
    subjects, split = metrics["subjects"], (metrics.get("run") or metrics).get("split", "")
    if metrics["verdict"]["outcome"] == RETROSPECTIVE:
        return _DOES_IT_WORK[RETROSPECTIVE], "Each person's model also learnt from their future."
    if len(subjects) == 1:
        return (
            "Not known",
            f"All of the data is filed under one subject, {next(iter(subjects))}, so this run "
            "does not show how the result varies between people.",
        )
    better = [name for name, outcome in outcomes.items() if outcome == BETTER]
    few = sum(outcome == TOO_FEW for outcome in outcomes.values())
    sentences = [
        f"Taken alone, it is better than chance for {some_of(better, _MOST_NAMES)}. Luck passes "
        f"this test once in {1 / ALPHA:.0f} subjects."
        if better
        else "Taken alone, no subject's data shows a success.",
        f"For {few} there is too little data to say." if few else "",
    ]
    part = "forecast" if metrics["event"] else "clip"
    aucs = [(subject.get(part) or {}).get("auc") for subject in subjects.values()]
    if len(known := [auc for auc in aucs if auc is not None]) > 1:
        sentences.append(f"The AUC ranges from {min(known):.2f} to {max(known):.2f}.")
    sentences.append(_TESTED_ON.get(split, ""))
    return f"Shown for {len(better)} of {len(subjects)}", " ".join(filter(None, sentences))


def _against_ignorance(metrics: Mapping[str, Any]) -> tuple[str, str]:
    event, auc = metrics["event"], (metrics.get("subject_mean") or {}).get("auc")
    short, sentences = "No figure to compare", []
    if auc is not None:
        short, beside_it = f"AUC {auc:.2f} against 0.50", ""
        thing = "a moment before a seizure" if event else "a preictal clip"
        other = "another moment" if event else "an interictal one"
        if controls := metrics["controls"]:
            best = max(control["forecast"]["auc"] for control in controls.values())
            # A control can do worse than a coin, and must not flatter the model.
            short = f"AUC {auc:.2f} against {max(best, 0.5):.2f}"
            beside_it = f", and the best forecast from the clock and earlier seizures in {best:.0%}"
        sentences.append(
            f"The model ranks {thing} above {other} of the same subject in {auc:.0%} of pairs. "
            f"A coin does so in 50%{beside_it}."
        )
    added = (metrics.get("comparisons") or {}).get("added_to_controls")
    if added and added["interval"]:
        sentences.append(
            f"Adding the model to those two changes their AUC by {added['difference']:+.3f}"
            + (
                ", which could be luck."
                if added["interval"][0] <= 0 <= added["interval"][1]
                else "."
            )
        )
    if event and None not in (event["sensitivity"], event["time_in_warning"]):
        found, luck = event["sensitivity"], event["time_in_warning"]
        short = f"{found:.0%} against {luck:.0%}" if auc is None else short
        sentences.append(
            f"It predicts {found:.0%} of seizures; as much warning at random times would cover "
            f"about {luck:.0%}."
        )
    return short, " ".join(sentences) or "That takes scores both before seizures and far from them."


def _cost(metrics: Mapping[str, Any]) -> tuple[str, str]:
    event, window = metrics["event"], metrics["window"]
    if not event or event["all_false_alarms_per_hour"] is None:
        why = metrics["unavailable"].get("event", "no time was scored")
        text = f"False alarms and time in warning cannot be counted: {why}."
        if None not in (window["sensitivity"], window["specificity"]):
            text += (
                f" The threshold in use finds {window['sensitivity']:.0%} of preictal windows, and "
                f"wrongly flags {1 - window['specificity']:.0%} of interictal ones."
            )
        return "Not known", text
    rate, share = event["all_false_alarms_per_hour"], event["time_in_warning"]
    ends = event["intervals"].get("all_false_alarms_per_hour")
    interval = f" (95% interval {_figure(ends[0])} to {_figure(ends[1])})" if ends else ""
    true = event["alarms"] - event["all_false_alarms"]
    daily = _figure(24 * rate)
    return (
        f"{daily} false alarm{'s' * (daily != '1')} a day",
        f"That is {_figure(rate)} an hour{interval}, over {event['scored_hours']:,.1f} h. A person "
        f"is under a warning for {share:.0%} of the time, or {24 * share:.1f} h a day. "
        f"True alarms: {true:,} of {event['alarms']:,}.",
    )


def _figure(value: float) -> str:
    """Two significant digits, and no exponent."""
    return f"{float(f'{value:.2g}'):,f}".rstrip("0").rstrip(".")
