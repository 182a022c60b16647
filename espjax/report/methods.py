"""The methods paragraph: what was done, in words that can go into a paper."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from espjax import __version__
from espjax.core.layout import FeatureLayout
from espjax.evaluation.chance import SURROGATES
from espjax.evaluation.intervals import ENOUGH_PEOPLE, RESAMPLES
from espjax.evaluation.verdict import ALPHA
from espjax.report.answers import counted
from espjax.run_folder.model_card import ModelCard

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
_FRONT_ENDS = {
    "band_power": "log band powers by Welch's method",
    "cwt": "a log-power scalogram by the continuous wavelet transform",
    "stft": "a spectrogram by the short-time Fourier transform",
}
_OPTIMIZERS = {"adamw": "AdamW", "adam": "Adam", "adagrad": "Adagrad"}
_SCHEDULES = {
    "cosine": "cosine decay",
    "linear": "linear decay",
    "constant": "no decay",
    "plateau": "decay when the loss stalled",
}
_BALANCES = {
    "resample": "half of each batch was drawn from each class",
    "overlap": "overlapping preictal windows were added to the training data",
    "none": "the classes were not balanced",
}
_IN_HERTZ = ("edges", "lowest", "highest", "mains")
_MOST_CHANNELS = 32


def methods(
    metrics: Mapping[str, Any],
    config: Mapping[str, Any] | None = None,
    cards: Sequence[ModelCard] = (),
) -> str:
    """Takes the contents of a run's metrics.json and config.json, and its folds' cards."""
    run = metrics.get("run")
    sentences = [*_data(metrics, config)]
    if run:
        sentences += [*_input(run, cards), *_model(metrics, run, config, cards)]
    elif "split" in metrics:
        split = _split(metrics["split"])
        sentences += [f"The model was trained outside espjax, on folds that espjax cut by {split}."]
    else:
        sentences.append(_FROM_A_TABLE)
    sentences += metrics.get("weaknesses", ())
    if metrics["event"]:
        sentences += _alarms(metrics, (run or metrics).get("alarm_rule"))
    if metrics.get("forecast"):
        sentences += _forecast(metrics)
    elif metrics.get("subject_mean"):
        sentences += _clips(metrics)
    if metrics["window"]["intervals"] or metrics["event"]:
        sentences.append(
            f"Pooled figures have 95% intervals from {RESAMPLES:,} bootstrap resamples of "
            f"{metrics['resampled'].replace('people', 'subjects')}"
            + (
                "; those of sensitivity and false alarm rates are at least as wide as the exact "
                "binomial and Poisson intervals."
                if metrics["event"]
                else "."
            )
        )
    versions = {"espjax": __version__, **(run or {}).get("versions", {})}
    software = ", ".join(f"{name} {version}" for name, version in versions.items())
    sentences.append(f"The software was {software}.")
    if run:
        sentences.append(f"The seed was {run['seed']}, and the devices were {run['devices']}.")
    return " ".join(sentences)


def _data(metrics: Mapping[str, Any], config: Mapping[str, Any] | None) -> Iterator[str]:
    run, event, window = metrics.get("run") or {}, metrics["event"], metrics["window"]
    kind = "simulated EEG" if metrics["simulated"] else "EEG" if run else "data"
    if run.get("dataset") == "features":
        kind = "precomputed features"
    whose = f"{kind} from {counted(len(metrics['subjects']), 'subject')}"
    if not run.get("has_subject_ids", True):
        whose = f"{kind} without subject ids, so one person may lie on both sides of a split"
    if event:
        yield (
            f"The test data comprised {event['scored_hours']:,.1f} h of {whose}, with "
            f"{counted(len(metrics['seizures']), 'seizure')} on record, of which "
            f"{event['seizures']:,} were scored."
        )
    elif metrics["clip"]:
        yield f"The test data comprised {counted(metrics['clip']['count'], 'clip')} of {whose}."
    else:
        yield f"The test data comprised {whose}."
    if config and (benchmark := config["protocol"].get("benchmark")) is not None:
        yield f"Windows and labels were those of MLSPred-Bench's benchmark {benchmark}."
    elif event:
        timing = {name: _spaced(text) for name, text in metrics["timing"].items()}
        yield (
            f"The preictal span lasted {timing['preictal']} and ended {timing['horizon']} before "
            f"onset; interictal time lay at least {timing['interictal_margin']} from any seizure; "
            f"a seizure was scored only if it began at least {timing['lead_gap']} after the "
            "previous one ended and its preictal span was at least partly tested."
        )
    if config and config["data"].get("doubtful_marks") == "avoid":
        yield "Annotations that might mean a seizure were given the same interictal margin."
    unseen = f", and {window['no_signal']:,} were excluded as flat, saturated or incomplete"
    yield (
        f"Of the test windows, {window['preictal']:,} were preictal and {window['interictal']:,} "
        f"interictal{unseen * bool(window['no_signal'])}."
    )


def _input(run: Mapping[str, Any], cards: Sequence[ModelCard]) -> Iterator[str]:
    layouts = run["layout"].split("; ")
    yield f"Each window was {layouts[0]}{', or differed in shape by subject' * (len(layouts) > 1)}."
    if not cards or isinstance(cards[0].layout, FeatureLayout):
        return
    channels, *others = {card.layout.channels for card in cards}
    if others:
        yield "Each subject's own channels were used."
    elif len(channels) <= _MOST_CHANNELS:
        were = "channel was" if len(channels) == 1 else "channels were"
        yield f"The {were} {', '.join(channels)}."
    name = cards[0].front_end["name"]
    if name != "raw":
        result = _FRONT_ENDS.get(name, f"the features of the front end {name}")
        yield f"Each channel was turned into {result}{_fields(cards[0].front_end)}."


def _model(
    metrics: Mapping[str, Any],
    run: Mapping[str, Any],
    config: Mapping[str, Any] | None,
    cards: Sequence[ModelCard],
) -> Iterator[str]:
    scope = "for each subject" if run["scope"] == "per_subject" else "for all subjects together"
    sizes = sorted({card.training["parameters"] for card in cards} or {run["parameters"]})
    size = " to ".join(f"{size:,}" for size in dict.fromkeys([sizes[0], sizes[-1]]) if size)
    yield (
        f"The model was {run['model']}{_fields(cards[0].model) if cards else ''}"
        f"{f', with {size} parameters' * bool(size)}, from the config {run['name']}."
    )
    folds = counted(run["folds"], "fold")
    yield f"It was trained {scope} and tested in {folds}, by {_split(run['split'])}."
    if config and cards:
        yield from _fitting(config, cards[0], has_alarms=bool(metrics["event"]))
    if not metrics["leaky"]:
        yield "Each fold's model, calibration and threshold were fitted without its test data."
    if metrics.get("baseline"):
        yield "A logistic regression on band power was trained and tested on the same folds."


def _fitting(config: Mapping[str, Any], card: ModelCard, *, has_alarms: bool) -> Iterator[str]:
    train = config["train"]
    threshold = "maximised a smoothed Youden index there"
    if card.is_forecaster:
        yield (
            "It was a ridge logistic regression on the time of day, earlier seizures, and trailing "
            "means and cycles of the features, all computed from the past only, and was fitted to "
            "all training time outside seizures."
        )
        start = "Its probabilities were not recalibrated"
        threshold = "was twice the mean risk in training, and at most 0.5"
    elif "penalty" in card.training:
        share = train.get("l1_share")
        yield (
            "It was a logistic regression on standardised inputs, with the classes weighed equally "
            f"and {f'an elastic-net penalty (L1 share {share:g})' if share else 'a ridge penalty'} "
            "that was chosen by inner cross-validation where there were enough groups."
        )
        start = "Probabilities were calibrated by Platt scaling on the inner folds"
    else:
        yield from _gradient_descent(train)
        if card.training.get("refit"):
            yield (
                "The network was then trained again for that many epochs, with the validation "
                "data included; the first network's validation scores served for calibration."
            )
        start = "Where validation data held both classes, Platt scaling was fitted to it"
    if has_alarms and (budget := config["alarms"].get("budget")) is not None:
        threshold = (
            f"predicted the most seizures within {budget:g} interictal false alarms per hour "
            "outside the test fold"
        )
    yield f"{start}, and the threshold {threshold}."


def _gradient_descent(train: Mapping[str, Any]) -> Iterator[str]:
    details = [
        f"peak learning rate {train['learning_rate']:g}",
        f"warm-up over {train['warmup']:.0%} of the steps" * bool(train["warmup"]),
        _SCHEDULES[train["schedule"]],
        f"weight decay {train['weight_decay']:g}" * (train["optimizer"] == "adamw"),
        f"gradient norm clipped at {train['clip_norm']:g}" * bool(train["clip_norm"]),
    ]
    yield (
        f"Cross-entropy was minimised with {_OPTIMIZERS[train['optimizer']]} "
        f"({', '.join(filter(None, details))}) in batches of {train['batch_size']} for up to "
        f"{counted(train['epochs'], 'epoch')}; {_BALANCES[train['balance']]}."
    )
    if train["normalise"]:
        yield "Continuous inputs were standardised with the statistics of the training windows."
    changes = [
        f"random circular shifts in time (of up to {train['time_shift'] / 2:.0%} of a window, if "
        "the input had a time axis)" * bool(train["time_shift"]),
        f"random offsets that imitate drift (strength {train.get('drift', 0):g})"
        * bool(train.get("drift")),
    ]
    if any(changes):
        yield f"Training windows were augmented with {' and '.join(filter(None, changes))}."
    if train["select_by"] == "last":
        yield "The last epoch was kept."
    else:
        criterion, patience = train["select_by"].replace("auc", "AUC"), train["patience"]
        stop = f", and training stopped after {counted(patience, 'epoch')} without a better one"
        yield f"The epoch with the best validation {criterion} was kept{stop * bool(patience)}."


def _alarms(metrics: Mapping[str, Any], rule: str | None) -> list[str]:
    timing = {name: _spaced(text) for name, text in metrics["timing"].items()}
    rule = rule and _spaced(rule).replace("at least 1 of the last 1 windows", "one window")
    return [
        f"Windows were scored in time order, with this rule for an alarm: {rule}."
        if rule
        else "Alarms were scored as given.",
        f"An alarm was true when a seizure began within the {timing['preictal']} that followed a "
        f"horizon of {timing['horizon']}, unless it came during a seizure or within a horizon "
        "after one.",
        "Every other alarm counted as false, per hour of all scored time, and each alarm began a "
        "warning that lasted the horizon and the preictal span.",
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


def _clips(metrics: Mapping[str, Any]) -> list[str]:
    score = {"max": "maximum", "std": "standard deviation"}.get(metrics["clip"]["score"], "mean")
    over = "subjects" if metrics["subject_mean"]["people"] >= ENOUGH_PEOPLE else "those groups"
    return [
        f"A clip's score was the {score} of its windows' probabilities.",
        "AUCs were computed within each subject, with jackknife intervals over groups of clips, "
        f"and then averaged, with a t interval over {over}; better than chance required that "
        "this 95% interval lay above 0.5.",
    ]


def _split(names: str) -> str:
    return " or ".join(_HELD_OUT[name] for name in names.split(", "))


def _fields(spec: Mapping[str, Any]) -> str:
    """Returns the settings of a model or a front end, in brackets."""

    def text(value: Any) -> str:
        if isinstance(value, list | tuple):
            return "/".join(map(text, value))
        return f"{value:g}" if isinstance(value, float) else str(value)

    fields = [
        f"{key.replace('_', ' ')} {text(value)}{' Hz' * (key in _IN_HERTZ)}"
        for key, value in spec.items()
        if key != "name" and value is not None
    ]
    return f" ({', '.join(fields)})" if fields else ""


def _spaced(text: str) -> str:
    """Journals write `5 min`."""
    return re.sub(r"(?<=[0-9])(ms|s|min|h)\b", r" \1", text)
