"""The forecast, its controls and the verdict, against scikit-learn, SciPy and plain loops."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import brier_score_loss, roc_auc_score

from benchmarks.verdict import DESIGNS, clip_study, study
from espjax.core import spans
from espjax.core.seizure_history import SeizureHistory
from espjax.evaluation.alarms import above_usual_risk
from espjax.evaluation.controls import Design, control_probabilities, with_control
from espjax.evaluation.intervals import Mean, compare, estimate_auc, estimate_brier_skill
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.metrics.clip import clip_scores
from espjax.evaluation.metrics.forecast import forecast_metrics, forecast_people
from espjax.evaluation.predictions import Predictions
from espjax.report.summary import format_summary
from tests.fixtures.predictions import USUAL, seizures_at

HOUR, DAY, WINDOW = 3600, 86400, 300
START = np.arange(0, 6 * DAY, WINDOW)
END = START + WINDOW


def clustered(seed, people=6):
    """Seizures that prefer the night, half of them with a second one soon after."""
    random, found = np.random.default_rng(seed), {}
    for person in range(people):
        first = DAY * random.integers(0, 6, 8) + random.normal(4 * HOUR, HOUR, 8)
        second = first[:4] + random.uniform(2400, 2 * HOUR, 4)
        found[f"p{person}", ""] = seizures_at(*np.sort([*first, *second]).round())
    return found


def table(seizures, score, **columns):
    """`score` takes a person's onsets and gives a logit for each window."""
    parts = [
        Predictions.of(
            subject=subject,
            start=START,
            duration=WINDOW,
            probability=1 / (1 + np.exp(3 - score(np.array([s.onset for s in own])))),
            **columns,
        )
        for (subject, _), own in seizures.items()
    ]
    return Predictions.concatenate(parts)


def noise(seed=0):
    random = np.random.default_rng(seed)
    return lambda onsets: random.normal(0, 0.3, len(START))


def coming(onsets):
    ahead = onsets - END[:, None]
    return ((ahead >= 300) & (ahead <= 2100)).any(axis=1)


def postictal(onsets):
    since = END[:, None] - onsets
    return 2 * np.exp(-np.where(since > 0, since, np.inf).min(axis=1) / HOUR)


def asleep(onsets):
    return 2.0 * (END % DAY < 8 * HOUR)


def plus(*scores):
    return lambda onsets: sum(score(onsets) for score in scores)


def test_the_forecast_is_the_mean_of_each_persons_figures_outside_seizures():
    seizures = clustered(0)
    found = evaluate(
        rows := table(seizures, plus(noise(), lambda o: 0.4 * coming(o))), seizures, USUAL
    )
    areas, skills = [], []
    for (subject, _), own in seizures.items():
        kept = [not any(a < s.end and s.onset < a + WINDOW for s in own) for a in START]
        truth = coming(np.array([s.onset for s in own]))[kept]
        risk = rows.probability[rows.subject == subject][kept]
        areas.append(roc_auc_score(truth, risk))
        skills.append(1 - brier_score_loss(truth, risk) / truth.var())
    forecast = found["forecast"]
    assert (forecast["auc"], forecast["brier_skill"]) == pytest.approx(
        (np.mean(areas), np.mean(skills))
    )
    assert forecast["intervals"]["auc"] == pytest.approx(
        list(stats.ttest_1samp(areas, 0).confidence_interval())
    )
    assert [own["forecast"]["auc"] for own in found["subjects"].values()] == pytest.approx(areas)


def test_knowing_who_has_many_seizures_is_no_forecast():
    seizures = clustered(0) | {("often", ""): seizures_at(*range(5000, 6 * DAY, 9000))}
    found = evaluate(
        table(seizures, lambda onsets: np.full(len(START), len(onsets) / 30)), seizures, USUAL
    )
    assert (found["forecast"]["auc"], found["verdict"]["outcome"]) == (0.5, "not_better")


@pytest.mark.parametrize("confound", [postictal, asleep, plus(postictal, asleep)])
def test_sleep_and_postictal_change_predict_seizures_and_earn_nothing(confound):
    seizures = clustered(1)
    found = evaluate(table(seizures, plus(noise(), confound)), seizures, USUAL)
    assert found["forecast"]["auc"] > 0.6
    assert found["forecast"]["p_value"] < 0.001
    assert (found["verdict"]["outcome"], found["verdict"]["beats_controls"]) == (
        "not_better",
        False,
    )
    assert "add nothing" in found["verdict"]["sentence"]


def test_a_preictal_change_beats_chance_the_controls_and_a_blind_baseline():
    seizures = clustered(1)
    seeing, blind = table(seizures, plus(noise(), coming)), table(seizures, noise(1))
    found = evaluate(seeing, seizures, USUAL, baseline=blind)
    assert list(found["verdict"].values())[2:] == [True, True]
    assert found["verdict"]["outcome"] == "better"
    assert found["comparisons"]["added_to_controls"]["better"]
    assert "The time of day is unknown for p0" in format_summary(found)
    reverse = evaluate(blind, seizures, USUAL, baseline=seeing)["verdict"]
    assert reverse["beats_baseline"] is False
    assert "It loses to the band-power baseline" in reverse["sentence"]


def test_each_control_learns_its_own_habit():
    random = np.random.default_rng(0)
    nightly = {
        (f"p{n}", ""): seizures_at(
            *(DAY * np.arange(6) + random.normal(HOUR * (2 + 3 * n), HOUR, 6))
        )
        for n in range(5)
    }
    bursts = {
        (f"p{n}", ""): seizures_at(
            *np.sort(np.add.outer(random.uniform(0, 5 * DAY, 6), [0, 1500, 3300, 5500]).ravel())
        )
        for n in range(5)
    }
    for seizures, known, unknown in ((nightly, "clock", "history"), (bursts, "history", "clock")):
        controls = evaluate(table(seizures, noise()), seizures, USUAL)["controls"]
        assert controls[known]["forecast"]["auc"] > 0.7
        assert controls[known]["forecast"]["auc"] > controls[unknown]["forecast"]["auc"] + 0.1


@pytest.mark.parametrize("fold", ["", START // DAY])
def test_changing_the_future_changes_no_earlier_forecast_of_a_control(fold):
    seizures, now = clustered(2, people=2), 3 * DAY + 5 * HOUR
    changed = {
        key: [s for s in own if s.onset <= now] + seizures_at(now + 10, now + 900, 5 * DAY)
        for key, own in seizures.items()
    }
    found = []
    for own in (seizures, changed):
        rows = table(own, plus(noise(), postictal), fold=fold)
        design = Design.of_table(rows, own)
        risks = control_probabilities(rows, design, USUAL)
        found.append(
            np.array([*risks.values(), with_control(rows, risks["history"], design, USUAL)])
        )
    past = rows.end <= now
    # A matrix product rounds by how many rows it has.
    np.testing.assert_allclose(found[0][:, past], found[1][:, past], rtol=1e-12)
    assert (found[0][:, ~past] != found[1][:, ~past]).any(axis=1).all()


def test_a_control_does_not_learn_the_outcomes_that_are_still_open_when_it_is_fitted():
    """The second fold starts on day 3. A seizure 10 minutes later makes the moments before true."""
    risks = []
    for onset in (3 * DAY + 600, 5 * DAY):
        seizures = {("a", ""): seizures_at(DAY, 2 * DAY, onset)}
        rows = table(seizures, noise(), fold=START >= 3 * DAY)
        risks.append(control_probabilities(rows, Design.of_table(rows, seizures), USUAL)["clock"])
    np.testing.assert_allclose(*risks, rtol=1e-12)


def test_controls_of_held_out_people_do_not_learn_from_that_person():
    seizures = clustered(3, people=3)
    changed = seizures | {("p0", ""): seizures_at(*range(15 * HOUR, 6 * DAY, DAY))}
    risks = []
    for own in (seizures, changed):
        rows = table(own, noise())
        rows = dataclasses.replace(rows, fold=rows.subject)
        risks.append(control_probabilities(rows, Design.of_table(rows, own), USUAL)["clock"])
    assert ((risks[0] == risks[1]) == (rows.subject == "p0")).all()


def test_folds_that_return_in_time_are_retrospective_and_get_no_verdict():
    seizures = clustered(1)
    found = evaluate(
        table(seizures, plus(noise(), coming), fold=START // HOUR % 5), seizures, USUAL
    )
    assert found["retrospective"]
    assert {own["event"]["verdict"]["outcome"] for own in [found, *found["subjects"].values()]} == {
        "retrospective"
    }
    assert format_summary(found).startswith("RETROSPECTIVE")


def test_a_session_that_starts_at_midnight_exactly_has_a_doubtful_clock():
    caveats = [
        Design(None, False, {("a", ""): SeizureHistory(spans.union([]), [], at)}).clock_caveat()
        for at in (0.0, 3.0)
    ]
    assert "probably fake" in caveats[0]
    assert caveats[1] is None


@pytest.mark.parametrize(
    ("start", "first", "is_doubted"),
    [
        ("2024-03-05T00:00:00", 0, False),
        ("1970-01-01T00:00:00+00:00", 1.7e9, False),
        ("2012-01-01T00:00:00", 0, True),
        ("", 0, True),
    ],
)
def test_a_true_date_vouches_for_a_start_at_midnight(start, first, is_doubted):
    session = {"subject": "a", "session": "", "time_of_day": 0.0, "start": start}
    sessions = [session | {"recorded": [[first, first + 60]]}]
    design = Design.of_run({"sessions": sessions, "split": None, "scope": "pooled"}, {})
    assert (design.clock_caveat() is not None) == is_doubted


def test_the_history_counts_earlier_seizures_only():
    found = SeizureHistory(spans.union([]), seizures_at(0, 2100, 9000)).recent_seizures(
        np.array([-1.0, 4200]), USUAL
    )
    assert not found[0].any()
    assert found[1, [0, 5]] == pytest.approx([np.log1p(np.exp(-1) + np.exp(-2)), np.exp(-1)])


def test_the_jackknife_leaves_out_each_unit_in_turn():
    random = np.random.default_rng(0)
    unit, outcome = np.arange(200) % 7, random.random(200) < 0.3
    risk = (random.random(200) + 0.3 * outcome).round(1) / 1.3
    area, skill = estimate_auc(risk, outcome, unit), estimate_brier_skill(risk, outcome, unit)
    kept = [unit != number for number in range(7)]
    areas = np.array([roc_auc_score(outcome[k], risk[k]) for k in kept])
    assert area.without == pytest.approx(areas)
    assert skill.without == pytest.approx(
        [1 - brier_score_loss(outcome[k], risk[k]) / outcome[k].var() for k in kept]
    )
    pseudo_values = 7 * area.value - 6 * areas
    low, high = stats.ttest_1samp(pseudo_values, 0).confidence_interval()
    assert np.diff(Mean.of({"a": area}).interval()) == pytest.approx(high - low)


def test_people_are_compared_by_a_paired_t_test():
    random = np.random.default_rng(0)
    outcome, unit = np.arange(60) % 3 == 0, np.arange(60) // 10
    first, second = (
        {
            str(n): estimate_auc(random.normal(size=60) + shift * outcome, outcome, unit)
            for n in range(6)
        }
        for shift in (1.0, 0.3)
    )
    expected = stats.ttest_rel(*([own.value for own in side.values()] for side in (first, second)))
    found = compare(first, second)
    assert [found["p_value"], *found["interval"]] == pytest.approx(
        [expected.pvalue, *expected.confidence_interval()]
    )
    assert (found["better"], compare(second, first)["better"]) == (True, False)
    lucky = compare(first, first | {"0": second["0"]})
    assert (lucky["difference"] > 0, lucky["better"]) == (True, False)


def test_one_persons_interval_covers_the_truth_although_scores_drift():
    covered = 0
    for seed in range(60):
        seizures, random = clustered(seed, people=1), np.random.default_rng(seed)
        drift = np.convolve(random.normal(size=len(START) + 49), np.full(50, 0.1), "valid")
        rows = table(seizures, lambda onsets, drift=drift: drift)
        people = forecast_people(rows, Design.of_table(rows, seizures), USUAL)
        low, high = forecast_metrics(people, rows.probability)["intervals"]["auc"]
        covered += low < 0.5 < high
    assert covered >= stats.binom.ppf(0.01, 60, 0.95)


def test_the_threshold_for_rare_events_uses_each_persons_past_only():
    risk = [0.01, 0.01, 0.05, np.nan, 0.03, 0.6, 0.3, 0.3]
    rows = Predictions.of(
        subject=list("aaaaaabb"), start=np.arange(8), duration=1, probability=risk
    )
    assert above_usual_risk(rows).tolist() == [0, 0, 1, 0, 0, 1, 0, 0]


@pytest.mark.parametrize(
    ("score", "of"), [("mean", np.nanmean), ("max", np.nanmax), ("std", np.nanstd)]
)
def test_a_clips_score_follows_from_its_windows(score, of):
    risk = np.array([[0.1, 0.5, np.nan], [0.3, 0.2, 0.9]])
    rows = Predictions.of(
        subject="a",
        recording=list("xxxyyy"),
        start=np.arange(6),
        duration=1,
        probability=risk.ravel(),
    )
    assert clip_scores(rows, score).probability == pytest.approx(of(risk, axis=1))


def test_clips_are_judged_within_subjects_so_that_a_subjects_own_level_earns_nothing():
    random, parts = np.random.default_rng(0), []
    for subject, share in enumerate([0.1, 0.1, 0.1, 0.9, 0.9, 0.9]):
        group = np.repeat(np.arange(40), 6)
        risk = share + random.uniform(-0.05, 0.05, 240)
        parts.append(
            Predictions.of(
                subject=subject,
                recording=np.arange(240),
                start=np.zeros(240),
                duration=600,
                group=group,
                label=group < 40 * share,
                probability=risk,
            )
        )
    found = evaluate(Predictions.concatenate(parts), None, USUAL)
    areas = [roc_auc_score(part.label, part.probability) for part in parts]
    assert found["clip"]["auc"] > 0.85
    assert found["subject_mean"]["auc"] == pytest.approx(np.mean(areas))
    assert found["verdict"]["outcome"] == "not_better"
    assert [own["preictal_hours"] for own in found["subjects"].values()] == [4] * 3 + [36] * 3


@pytest.mark.slow
def test_cohorts_earn_better_with_a_preictal_change_and_rarely_without():
    trials = study(12, ["all", "3"], list(DESIGNS))
    for (row, column), own in trials.items():
        earned = sum(trial.better for trial in own)
        if row == "all":
            assert earned <= stats.binom.isf(0.02, len(own), 0.05), column
        elif column in DESIGNS:
            assert earned >= 10, column
    assert len(trials) == 10


def test_cross_validation_doubles_the_variance_of_the_clips_auc():
    random, rows = np.random.default_rng(0), np.arange(200)
    clips = Predictions.of(
        subject="a",
        recording=rows,
        start=rows,
        duration=1,
        label=rows % 2,
        probability=random.random(200),
    )
    once, crossed = (
        np.diff(evaluate(own, None, USUAL)["subject_mean"]["intervals"]["auc"])
        for own in (clips, dataclasses.replace(clips, fold=(rows % 5).astype(str).astype(object)))
    )
    assert crossed == pytest.approx(np.sqrt(2) * once)


@pytest.mark.slow
def test_clips_earn_better_with_a_preictal_change_and_rarely_without():
    assert sum(trial.better for trial in clip_study(30, 0)) <= 2
    assert sum(trial.better for trial in clip_study(10, 3)) >= 8
