"""The methods paragraph: what was done, in words that can go into a paper."""

from collections.abc import Mapping
from typing import Any

from espjax import __version__
from espjax.evaluation.chance import SURROGATES
from espjax.evaluation.intervals import RESAMPLES
from espjax.evaluation.verdict import ALPHA

_HELD_OUT = {
    "seizure": "leaving out whole seizures (retrospective: models also learnt from later EEG)",
    "subject": "leaving out whole subjects",
    "group": "leaving out whole groups of clips",
    "chronological": "training on the past only, and again as seizures accrued",
    "official": "the dataset's official split",
    "random": "a random split of windows, which leaks: one seizure feeds both training and test",
}
_FROM_A_TABLE = (
    "The predictions were read from a table, and are taken to come from a model that learnt "
    "neither from these windows nor from later ones of the same person, unless its folds show that."
)


def methods(metrics: Mapping[str, Any]) -> str:
    run = metrics.get("run")
    sentences = _training(metrics, run) if run else [_FROM_A_TABLE]
    if "split" in metrics:
        split = " or ".join(_HELD_OUT[name] for name in metrics["split"].split(", "))
        sentences = [f"The model was trained outside espjax, on folds that espjax cut by {split}."]
    if metrics["event"]:
        sentences += _alarms(metrics, (run or metrics).get("alarm_rule"))
    if metrics.get("forecast"):
        sentences += _forecast(metrics)
    elif metrics.get("subject_mean"):
        score = {"max": "maximum", "std": "standard deviation"}.get(
            metrics["clip"]["score"], "mean"
        )
        sentences.append(
            f"A clip's score was the {score} of its windows' probabilities. AUCs were computed "
            "within each subject, with jackknife intervals over groups of clips, and then averaged."
        )
    if metrics["window"]["intervals"] or metrics["event"]:
        sentences.append(
            f"Pooled figures have 95% intervals from {RESAMPLES:,} bootstrap resamples of "
            f"{metrics['resampled']}"
            + (
                "; those of sensitivity and false alarm rates are at least as wide as the exact "
                "binomial and Poisson intervals."
                if metrics["event"]
                else "."
            )
        )
    versions = {"espjax": __version__, **(run or {}).get("versions", {})}
    software = ", ".join(f"{name} {version}" for name, version in versions.items())
    sentences.append(f"Software: {software}.")
    if run:
        sentences.append(f"The seed was {run['seed']}, and the devices were {run['devices']}.")
    return " ".join(sentences)


def _training(metrics: Mapping[str, Any], run: Mapping[str, Any]) -> list[str]:
    data = "simulated EEG" if metrics["simulated"] else f"EEG in the {run['dataset']} format"
    if run["dataset"] == "features":
        data = "features that were computed outside espjax"
    size = f", {run['parameters']:,} parameters" if run["parameters"] else ""
    scope = (
        "one model per subject" if run["scope"] == "per_subject" else "one model for all subjects"
    )
    split = " or ".join(_HELD_OUT[name] for name in run["split"].split(", "))
    folds = f"{run['folds']} fold{'s' * (run['folds'] != 1)}"
    sentences = [
        f"The model {run['model']} (config {run['name']}{size}) was trained on {data}, {scope}.",
        f"Input: {run['layout']}.",
        f"It was tested in {folds}, by {split}.",
        "Normalisation, early stopping or the penalty, calibration (Platt scaling) and the "
        "threshold were fitted without the test fold.",
    ]
    if metrics.get("baseline"):
        sentences.append("A band-power baseline was trained and tested on the same folds.")
    return sentences


def _alarms(metrics: Mapping[str, Any], rule: str | None) -> list[str]:
    timing = metrics["timing"]
    return [
        f"The preictal span lasted {timing['preictal']} and ended {timing['horizon']} before "
        f"onset; interictal EEG lay at least {timing['interictal_margin']} from any seizure; only "
        f"seizures that began at least {timing['lead_gap']} after the previous one were counted.",
        f"Windows were scored in time order, with this rule for an alarm: {rule}."
        if rule
        else "Alarms were scored as given.",
        f"An alarm was true when a seizure began within the {timing['preictal']} that followed a "
        f"horizon of {timing['horizon']}, unless it came during a seizure or within a horizon "
        "after one.",
    ]


def _forecast(metrics: Mapping[str, Any]) -> list[str]:
    return [
        "The forecast was scored on every held-out window outside a seizure, with no margin cut "
        "out, within each person; the figures were averaged over people, with t intervals over "
        f"{metrics['forecast']['units']}.",
        "Three logistic regressions without EEG, on the time of day, on earlier seizures and on "
        "both, were fitted on the same folds and compared with the model by paired t tests.",
        *filter(None, [metrics["clock"]]),
        f"The scores were ranked against {SURROGATES:,} circular shifts of each person's own, both "
        "as they were and after the time of day, earlier seizures and a trend had been regressed "
        f"out of the outcome; better than chance required a one-sided p < {ALPHA} in both tests.",
    ]
