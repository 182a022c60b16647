"""Says in plain words whether a result beats chance, the controls and the baseline."""

from collections.abc import Mapping
from typing import Any

BETTER, NOT_BETTER, TOO_FEW = "better", "not_better", "too_few"
LEAKY, RETROSPECTIVE = "leaky", "retrospective"

# The tests are one-sided. This level matches the lower end of a 95% interval.
ALPHA = 0.025
# Below the first no result convinces; below the second a failure shows nothing.
_FEW_FOR_SUCCESS, _FEW_FOR_FAILURE = 3, 5


def format_p(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def is_better(p_values: Mapping[str, Any], seizures: int) -> bool:
    """Takes the two p-values of `forecast`, and the number of seizures that were scored."""
    passed = all((p_values.get(key) or 1) < ALPHA for key in ("p_value", "adjusted_p_value"))
    return passed and seizures >= _FEW_FOR_SUCCESS


def timeline_verdict(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Judges `event` and `forecast`, and `controls` and `comparisons` where there are any."""
    event, forecast = metrics["event"], metrics["forecast"]
    seizures, auc = event["seizures"], forecast["auc"]
    if not seizures:
        return _verdict(TOO_FEW, "Too few seizures to say: none had its preictal span scored.")
    facts = (
        f"{event['predicted']} of {seizures} seizure{'s' * (seizures != 1)} predicted, with "
        f"{event['all_false_alarms_per_hour']:.2f} false alarms per hour"
        + ("" if auc is None else f" and a forecast AUC of {auc:.2f}")
    )
    if metrics["retrospective"]:
        return _verdict(
            RETROSPECTIVE,
            f"No verdict: {facts}, but the model also learnt from each person's later recordings, "
            "and slow drift alone can give such figures. Test on later data only, with "
            "protocol.split=chronological.",
        )
    plain, adjusted = (forecast[key] or 1.0 for key in ("p_value", "adjusted_p_value"))
    p_value = format_p(max(plain, adjusted))
    if is_better(forecast, seizures):
        outcome = BETTER
        sentence = (
            f"Better than chance: {facts}. The time of day and earlier seizures do not explain "
            f"this ({p_value})."
        )
    elif seizures < _FEW_FOR_FAILURE:
        return _verdict(
            TOO_FEW,
            f"Too few seizures to say: {facts}. It takes {_FEW_FOR_SUCCESS} tested seizures to "
            f"show a success, and {_FEW_FOR_FAILURE} to show a failure.",
        )
    elif plain < ALPHA:
        outcome = NOT_BETTER
        sentence = (
            f"Not better than the time of day and earlier seizures: {facts}. The recordings add "
            f"nothing to those two that can be shown ({p_value})."
        )
    else:
        outcome, sentence = NOT_BETTER, f"Not better than chance: {facts} ({p_value})."
    beats_controls, on_controls = _against_controls(metrics, outcome)
    beats_baseline, on_baseline = _against_baseline(metrics, auc)
    return _verdict(outcome, sentence + on_controls + on_baseline, beats_controls, beats_baseline)


def clip_verdict(metrics: Mapping[str, Any], groups: int) -> dict[str, Any]:
    """Judges clips by the interval of `subject_mean`; `groups` counts those of the rarer class."""
    mean = metrics["subject_mean"]
    interval = mean and mean["intervals"]["auc"]
    if interval is None or groups < _FEW_FOR_FAILURE:
        return _verdict(
            TOO_FEW, f"Too few clips to say: the rarer class has {groups} held-out groups."
        )
    whose = f", the mean of {mean['people']} subjects" if mean["people"] > 1 else ""
    facts = (
        f"held-out clips are ranked with an AUC of {mean['auc']:.2f}{whose} "
        f"(95% interval {interval[0]:.2f} to {interval[1]:.2f})."
    )
    beats_baseline, on_baseline = _against_baseline(metrics, mean["auc"])
    outcome, words = (BETTER, "Better") if interval[0] > 0.5 else (NOT_BETTER, "Not better")
    return _verdict(outcome, f"{words} than chance: {facts}{on_baseline}", None, beats_baseline)


def leaky_verdict() -> dict[str, Any]:
    return _verdict(
        LEAKY, "No verdict: this split leaks, so its figures say nothing about unseen seizures."
    )


def _against_controls(metrics: Mapping[str, Any], outcome: str) -> tuple[bool | None, str]:
    """Few seizures can make every control poor, so beating them takes `BETTER` as well."""
    controls, auc = metrics.get("controls"), metrics["forecast"]["auc"]
    if not controls or auc is None:
        return None, ""
    results = [metrics["comparisons"][name]["better"] for name in controls]
    best = max(control["forecast"]["auc"] for control in controls.values())
    baseline = f"the best forecast from the clock and earlier seizures alone (AUC {best:.2f})"
    if None in results:
        return None, f" There are too few seizures to compare it with {baseline}."
    if all(results) and outcome == BETTER:
        return True, f" It beats {baseline}."
    return False, f" It {'loses to' if auc < best else 'is not shown to beat'} {baseline}."


def _against_baseline(metrics: Mapping[str, Any], auc: float | None) -> tuple[bool | None, str]:
    paired = (metrics.get("comparisons") or {}).get("baseline")
    if not paired or auc is None or paired["difference"] is None:
        return None, ""
    difference, interval = paired["difference"], paired["interval"]
    baseline = f"the band-power baseline ({auc:.3f} against {auc - difference:.3f})"
    if paired["better"]:
        return True, f" It beats {baseline}."
    if difference >= 0:
        return paired["better"], f" It is not shown to beat {baseline}."
    doubt = "" if interval and interval[1] < 0 else ", by a margin that could be luck"
    return paired["better"], f" It loses to {baseline}{doubt}."


def _verdict(
    outcome: str,
    sentence: str,
    beats_controls: bool | None = None,
    beats_baseline: bool | None = None,
) -> dict[str, Any]:
    return {
        "outcome": outcome,
        "sentence": sentence,
        "beats_controls": beats_controls,
        "beats_baseline": beats_baseline,
    }
