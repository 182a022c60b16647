"""The verdict's rules at their edges, as docs/concepts/verdict.md states them."""

import pytest

from espjax.evaluation.verdict import timeline_verdict


def judged(p_value=0.001, adjusted=0.001, seizures=8, beaten=(True, True)):
    controls = {name: {"forecast": {"auc": 0.6}} for name in ("clock", "history")}
    return timeline_verdict(
        {
            "retrospective": False,
            "event": {"seizures": seizures, "predicted": 1, "all_false_alarms_per_hour": 0.1},
            "forecast": {"auc": 0.8, "p_value": p_value, "adjusted_p_value": adjusted},
            "controls": controls,
            "comparisons": {n: {"better": won} for n, won in zip(controls, beaten, strict=True)},
        }
    )


@pytest.mark.parametrize(
    ("p_value", "adjusted", "seizures", "outcome"),
    [
        (0.024, 0.024, 3, "better"),
        (0.025, 0.001, 5, "not_better"),
        (0.001, 0.025, 5, "not_better"),
        (0.001, None, 5, "not_better"),
        (0.001, 0.001, 2, "too_few"),
        (0.5, 0.5, 4, "too_few"),
    ],
)
def test_better_takes_both_tests_and_three_seizures(p_value, adjusted, seizures, outcome):
    assert judged(p_value, adjusted, seizures)["outcome"] == outcome


def test_beating_the_controls_takes_all_of_them_and_beating_chance():
    assert judged()["beats_controls"] is True
    assert judged(beaten=(True, False))["beats_controls"] is False
    assert judged(adjusted=0.2)["beats_controls"] is False
