"""What must hold for every estimator under every split. A new one joins by existing."""

import dataclasses
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import espjax
from espjax import estimators
from espjax.config.settings import shared_settings
from espjax.experiment import results, run
from espjax.experiment.fold import run_folds
from espjax.guard.fold_guard import Guard
from espjax.guard.window_set import sides_of
from espjax.protocol.folds import inside
from espjax.run_folder.workdir import write_config
from espjax.sources.registry import load_cohort
from tests.fixtures import runs
from tests.fixtures.estimators import (
    BY_GRADIENT,
    CLASSIFIER,
    ROW,
    ROWS,
    SHAPE,
    draw_people,
    on_features,
    write_clips,
    write_people,
)
from tests.fixtures.runs import jobs_of

pytestmark = pytest.mark.slow

SPLITS = [name for name in shared_settings()["protocol.split"][0].rule.words if name != "auto"]
OFFICIAL = {"ann": "train", "bob": "train", "cat": "validation", "dan": "test"}
# Only where `estimator.name` alone does not choose it, or would take long.
SETTINGS = {
    "best_channels": {"data.best_channels": 1},
    "ensemble": {
        "name": "ensemble",
        "estimator.members": "band_power,band_power(train.solver=gradient)",
    }
    | {key: value for key, value in BY_GRADIENT.items() if key != "train.solver"},
    "fine_tuning": BY_GRADIENT | {"train.init_from": "{home}/start"},
    "forecaster": {"name": "forecast", "protocol.scope": "pooled", "model.components": 36}
    | {"model.memories": ("1h",), "model.periods": (), "model.ridge": 2.0},
    "network": BY_GRADIENT | {"train.refit": True},
    "scikit_learn": {"estimator.name": "{home}/classifier.py:make"},
    "search": {"search": "front_end.edges=(1,4)"},
    "trees": {"name": "trees", "estimator.trees": 8},
}
CASES = [
    pytest.param(
        name, split, marks=[pytest.mark.thorough] * (split not in ("chronological", "official"))
    )
    for name in estimators.names()
    for split in SPLITS
]
MANUAL = Path(__file__).parents[2] / "docs" / "contributing.md"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("contract")
    for kind, change in (("noise", 0.0), ("planted", 1.5)):
        write_people(home / kind, draw_people(change))
        write_clips(home / f"{kind}-clips", change)
    (home / "classifier.py").write_text(CLASSIFIER)
    strangers = write_people(home / "strangers", draw_people(0.0, seed=1, people=("x", "y")))
    espjax.train_and_evaluate(
        on_features(strangers, final_model=True), home / "start", fold="final"
    )
    return home


@pytest.fixture(autouse=True)
def _an_official_split_and_no_report(monkeypatch):
    def load(settings):
        cohort = load_cohort(settings)
        if settings.protocol.split != "official":
            return cohort
        subjects = (dataclasses.replace(s, split=OFFICIAL[s.id]) for s in cohort.subjects)
        return dataclasses.replace(cohort, subjects=tuple(subjects))

    for module in (run, runs):
        monkeypatch.setattr(module, "load_cohort", load)
    monkeypatch.setattr(results, "write_run_report", lambda *_: None)


def config_for(name, split, home, data):
    own = SETTINGS.get(name, {"estimator.name": name})
    changes = {k: v.format(home=home) if isinstance(v, str) else v for k, v in own.items()}
    return on_features(data, protocol__split=split, protocol__folds=2, **changes)


def data_for(name, split, home, kind):
    """Groups are what clips have, and the forecaster reads no clips."""
    return home / (f"{kind}-clips" if split == "group" and name != "forecaster" else kind)


def assert_at_chance(name, split, home, folder):
    config = config_for(name, split, home, data_for(name, split, home, "noise"))
    metrics = espjax.train_and_evaluate(config, folder)
    parts = ("window", "forecast", "clip", "subject_mean", "validation_at_half")
    aucs = {part: metrics[part]["auc"] for part in parts if metrics.get(part)}
    assert ("validation_at_half" in aucs) == (split == "official")
    # About three standard errors for one person's six seizures. A leak gives 0.8 and more.
    assert aucs == pytest.approx(dict.fromkeys(aucs, 0.5), abs=0.2)
    assert metrics["verdict"]["outcome"] != "better"


def assert_blind_to_the_test(name, split, home, folder):
    """Turns one fold's test labels round and replaces its test signal, and fits it again."""
    data = data_for(name, split, home, "planted")
    job = jobs_of(config_for(name, split, home, data), folder / "true")[
        3 * (split == "chronological")
    ]
    test, changed = job.sides.test, folder / "changed"
    changed.mkdir()
    for file in data.iterdir():
        (changed / file.name).write_bytes(file.read_bytes())
    for subject in set(test.subject):
        arrays = dict(np.load(data / f"{subject}.npz"))
        own = test[test.subject == subject]
        is_timeline = "start_seconds" in arrays
        rows = np.int64(own.start / ROW) if is_timeline else own.located().recording
        arrays["features"][rows] = np.random.default_rng(len(own)).normal(3, 2, (len(own), *SHAPE))
        np.savez(changed / f"{subject}.npz", **arrays)
    other = jobs_of(config_for(name, split, home, changed), folder / "other")[job.number]
    plan = other.study.plan

    def flipped(windows):
        wrong = inside(windows, other.fold.test, plan) & (windows.label >= 0)
        assert wrong.any()
        return dataclasses.replace(windows, label=np.where(wrong, 1 - windows.label, windows.label))

    plan = dataclasses.replace(plan, grid=flipped(plan.grid), windows=flipped(plan.windows))
    table = dataclasses.replace(other.study.table, plan=plan)
    other = dataclasses.replace(other, sides=sides_of(Guard(table, other.fold)))
    assert not np.array_equal(other.sides.test.read(), test.read())

    write_config(folder / "true", config_for(name, split, home, data), job.estimator.front_end)
    first, second = (run_folds([own])[0] for own in (job, other))
    assert first.card.decision == second.card.decision
    model = estimators.load_model(second.card.recipe, other.folder)
    scores = first.card.decision.probability(estimators.model.score_together([model], test)[0])
    np.testing.assert_array_equal(scores, first.predictions.probability)
    return first


def assert_found_and_stored(outcome, name, split, home, folder):
    reported, data = outcome.predictions, data_for(name, split, home, "planted")
    labelled = reported.select(reported.label >= 0)
    assert roc_auc_score(labelled.label, labelled.probability) > 0.85
    again = espjax.load_predictor(folder / "true", fold=outcome.job.number).predict(data)
    scores = dict(
        zip(zip(again.recording, again.start, strict=True), again.probability, strict=True)
    )
    rows = zip(reported.recording, reported.start, strict=True)
    np.testing.assert_allclose([scores[row] for row in rows], reported.probability, atol=1e-5)


@pytest.mark.parametrize(("name", "split"), CASES)
def test_on_noise_every_figure_lies_at_chance(name, split, home, tmp_path):
    assert_at_chance(name, split, home, tmp_path)


@pytest.mark.parametrize(("name", "split"), CASES)
def test_a_planted_change_is_found_by_a_model_that_is_stored_whole_and_blind_to_the_test(
    name, split, home, tmp_path
):
    outcome = assert_blind_to_the_test(name, split, home, tmp_path)
    assert_found_and_stored(outcome, name, split, home, tmp_path)


@pytest.mark.parametrize("name", estimators.names())
def test_the_settings_above_choose_that_estimator(name, home, tmp_path):
    job = jobs_of(config_for(name, "subject", home, home / "noise"), tmp_path)[0]
    assert type(job.estimator).__module__ == f"espjax.estimators.{name}"


@pytest.mark.parametrize("name", estimators.names())
def test_changing_and_appending_later_data_changes_nothing_earlier(name, home, tmp_path):
    people, now = draw_people(1.0, people=("ann",)), 220
    later = {}
    for who, (values, onsets) in draw_people(1.0, seed=2, people=people).items():
        past, known = people[who][0][:now], people[who][1]
        added = onsets[:3] + (ROWS + 30) * ROW
        future = np.concatenate([3 * values[now:], 2 * values + 1, values / 2])
        later[who] = np.concatenate([past, future]), [*known[known < (now + 15) * ROW], *added]
    found = []
    for folder, own in ((tmp_path / "first", people), (tmp_path / "second", later)):
        config = config_for(name, "chronological", home, write_people(folder / "data", own))
        outcomes = run_folds(jobs_of(config, folder)[:4])
        table = results.Predictions.concatenate([outcome.predictions for outcome in outcomes])
        found.append(table.select(table.end <= now * ROW))
    assert len(set(found[0].fold)) > 2
    for column in ("start", "probability", "alarm"):
        np.testing.assert_array_equal(*(getattr(table, column) for table in found))


@pytest.fixture
def add_estimator(tmp_path, monkeypatch):
    """Puts the manual's example into the package, with some of its text replaced."""

    def add(*replacements):
        (source,) = re.findall(r"^```python\n(.*?)^```", MANUAL.read_text(), re.M | re.S)
        for old, new in replacements:
            assert old in source
            source = source.replace(old, new)
        (tmp_path / "added.py").write_text(source)
        monkeypatch.setattr(estimators, "__path__", [*estimators.__path__, str(tmp_path)])
        return source

    yield add
    sys.modules.pop("espjax.estimators.added", None)


def test_the_manuals_estimator_is_short_and_keeps_the_contract(add_estimator, home, tmp_path):
    assert len(add_estimator().splitlines()) < 40
    assert "added" in estimators.names()
    assert_at_chance("added", "official", home, tmp_path / "noise")
    (tmp_path / "blind").mkdir()
    outcome = assert_blind_to_the_test("added", "chronological", home, tmp_path / "blind")
    assert_found_and_stored(outcome, "added", "chronological", home, tmp_path / "blind")


HANDED = "windows = (train + validation).regular()"
ALL = "windows = train._of_rows(train._guard.table.labelled)"


def test_an_estimator_that_declares_a_test_window_is_stopped(add_estimator, home, tmp_path):
    add_estimator((HANDED, ALL))
    with pytest.raises(espjax.InputError, match=r"Leak: .* windows that it was not handed"):
        assert_at_chance("added", "subject", home, tmp_path / "run")
    assert not list(tmp_path.rglob("model.json"))


@pytest.mark.parametrize("check", [assert_at_chance, assert_blind_to_the_test])
def test_the_contract_fails_for_one_that_hides_its_leak(check, add_estimator, home, tmp_path):
    add_estimator((HANDED, ALL), ("seen=windows", "seen=train"))
    (tmp_path / "run").mkdir()
    with pytest.raises(AssertionError):
        check("added", "group", home, tmp_path / "run")


def test_the_contract_fails_for_one_that_scores_the_validation_rows_it_fitted(
    add_estimator, home, tmp_path
):
    in_sample = "    def out_of_sample(self, model, train, validation, *_):\n"
    in_sample += (
        "        return self.fit(validation, validation, *_).model.log_odds(train + validation)\n\n"
    )
    add_estimator(("    def describe(", in_sample + "    def describe("))
    with pytest.raises(AssertionError, match="validation_at_half"):
        assert_at_chance("added", "official", home, tmp_path / "run")
