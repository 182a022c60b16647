"""Ways in which a fit once leaked or went stale, and what is separate from fitting."""

import shutil

import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.estimators.estimator import Estimator
from espjax.features.band_power import BandPower
from espjax.run_folder.workdir import default_workdir
from tests.fixtures.estimators import (
    BY_GRADIENT,
    ROW,
    draw_people,
    on_features,
    write_clips,
    write_people,
)
from tests.fixtures.mlspred import stem, write_pair
from tests.fixtures.runs import brief, jobs_of, probabilities, rows_of, write_lab

pytestmark = pytest.mark.slow

FROZEN = {"train__solver": "gradient", "train__epochs": 1, "train__learning_rate": 0.0}
FORECAST = {"protocol__scope": "pooled", "model__periods": (), "model__memories": ("1h",)}


def started_from(caplog):
    found = [r.args[0] for r in caplog.records if r.msg.startswith("Starting from")]
    return [f"{folder.parent.name}/{folder.name}" for folder in found]


@pytest.fixture
def people(tmp_path):
    return write_people(tmp_path / "people", draw_people(1.0, people=("ann", "bob", "cat")))


@pytest.mark.parametrize("name", ["band_power", "classic"])
def test_white_noise_as_bm1_has_a_validation_auc_at_chance(name, tmp_path):
    data, rng = tmp_path / "data", np.random.default_rng(0)
    for split, count in (("train", 40), ("valid", 60), ("tests", 8)):
        write_pair(
            data / stem(1, split), rng.normal(0, 20, (count, 20, 1280)), np.arange(count) % 2
        )
    config = espjax.get_config(
        f"{name}:bm1", {"data.path": str(data), "final_model": False, "baseline": False}
    )
    metrics = espjax.train_and_evaluate(config, tmp_path / "run")
    assert metrics["validation_at_half"]["count"] >= 48
    assert metrics["validation_at_half"]["auc"] == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize("kept", ["digests", "spans"])
def test_init_from_a_run_with_the_earlier_filter_takes_the_held_out_folds_model(
    kept, tmp_path, caplog
):
    """Release 0.1 resampled otherwise, so its digests differ, and it kept no spans of time."""
    data = write_lab(tmp_path / "lab", subjects=("a", "b"))
    resampled = {"data__resample_to": 48.0, "protocol__split": "subject"}
    espjax.train_and_evaluate(brief(data, revision=1, **resampled), first := tmp_path / "first")
    for folder in first.glob("f*/*"):
        if kept == "digests":
            (folder / "seen_spans.npz").unlink()
        else:
            np.save(folder / "seen.npy", np.array([1], np.uint64))
    config = brief(data, train__init_from=str(first), final_model=False, **resampled | FROZEN)
    with caplog.at_level("INFO", "espjax"):
        espjax.train_and_evaluate(config, tmp_path / "second")
    assert started_from(caplog) == ["folds/0", "folds/1"]


def test_init_from_a_chronological_run_takes_the_latest_model_that_has_not_seen_the_test(
    tmp_path, caplog
):
    data = write_people(tmp_path / "data", draw_people(1.0, people=("ann",)))
    folds = espjax.train_and_evaluate(on_features(data, final_model=True), tmp_path / "first")[
        "run"
    ]["folds"]
    config = on_features(data, train__init_from=str(tmp_path / "first"), final_model=True, **FROZEN)
    with caplog.at_level("INFO", "espjax"):
        espjax.train_and_evaluate(config, tmp_path / "second")
    assert folds > 3
    assert started_from(caplog) == [*(f"folds/{n}" for n in range(folds)), "final/pooled"]


def test_the_run_behind_init_from_is_trained_again_at_the_same_path(people, tmp_path):
    def train_first(seed):
        shutil.rmtree(tmp_path / "first", ignore_errors=True)
        data = write_people(tmp_path / f"{seed}", draw_people(1.0, seed, people=("x", "y")))
        espjax.train_and_evaluate(
            on_features(data, final_model=True), tmp_path / "first", fold="final"
        )

    train_first(5)
    config = on_features(people, train__init_from=str(tmp_path / "first"), **FROZEN)
    auc = espjax.train_and_evaluate(config, tmp_path / "second")["window"]["auc"]
    train_first(6)
    with pytest.raises(espjax.InputError, match="other starting weights from first"):
        espjax.train_and_evaluate(config, tmp_path / "second")
    shutil.rmtree(tmp_path / "first")
    assert espjax.train_and_evaluate(config, tmp_path / "second")["window"]["auc"] == auc


def test_the_forecaster_fits_no_copy_of_a_test_row(tmp_path):
    people = draw_people(1.0, people=("ann", "bob", "cat"))
    people["bob"][0][:150] = people["ann"][0][:150]
    data = write_people(tmp_path / "data", people)
    with pytest.raises(espjax.InputError, match="hold the same signal"):
        jobs_of(on_features(data, "forecast", **FORECAST), tmp_path)
    job = jobs_of(
        on_features(data, "forecast", protocol__drop_duplicates=True, **FORECAST), tmp_path
    )[0]
    seen = job.estimator.checked_fit(*job.sides[1:3], tmp_path, 0).seen
    assert job.sides.holds_out == "ann"
    assert seen.start[seen.subject == "bob"].tolist() == (ROW * np.arange(150, 300)).tolist()


def test_quiet_eeg_that_is_appended_changes_no_earlier_fold_with_overlapping_windows(tmp_path):
    found = []
    for name, cycles in (("short", 3), ("long", 9)):
        data = write_lab(tmp_path / name, seizures=cycles, sign=3.0)
        table = (data / "seizures.csv").read_text().splitlines()
        (data / "seizures.csv").write_text("\n".join(table[:4]))
        own = {
            "train__balance": "overlap",
            "train__solver": "gradient",
            "protocol__preictal": "30s",
        }
        config = brief(data, protocol__split="chronological", final_model=False, **own)
        assert jobs_of(config, tmp_path)[0].sides.train.overlapping.any()
        espjax.train_and_evaluate(config, data / "run")
        found.append([row for row in rows_of(data / "run") if row["fold"] in "01"])
    assert len(found[0]) > 100
    assert found[0] == found[1]


def test_open_dataset_resamples_as_a_run_does(lab, tmp_path):
    job = jobs_of(brief(lab, data__resample_to=48.0), tmp_path)[0]
    timing = {"horizon": "10s", "preictal": "60s", "interictal_margin": "80s"}
    fold = espjax.open_dataset(lab, window="4s", resample_to=48, split="seizure", **timing).folds[0]
    front_end = job.estimator.front_end
    assert isinstance(front_end, BandPower)
    np.testing.assert_allclose(
        front_end(fold.train.read()), job.sides.train.features(front_end), atol=1e-4
    )
    power = np.abs(np.fft.rfft(fold.train.read())) ** 2
    assert power[..., 83:86].mean() / power[..., 20:40].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("row", [1, -1])
def test_a_finished_forecaster_run_is_refused_when_a_seizure_is_deleted(row, tmp_path):
    data = write_people(tmp_path / "data", draw_people(1.0, people=("ann",)))
    config = on_features(data, "forecast", final_model=True, **FORECAST)
    espjax.train_and_evaluate(config, run := tmp_path / "run")
    before, lines = rows_of(run), (data / "seizures.csv").read_text().splitlines()
    del lines[row]
    (data / "seizures.csv").write_text("\n".join(lines))
    with pytest.raises(espjax.InputError, match=r"was trained .* Nothing was changed"):
        espjax.train_and_evaluate(config, run)
    assert rows_of(run) == before


def test_the_forecaster_can_be_audited(people, tmp_path, capsys):
    timing = ["--config.protocol.horizon=2min", "--config.protocol.preictal=10min"]
    timing += ["--config.protocol.interictal_margin=12min", "--config.protocol.folds=2"]
    words = ["audit", "--config=forecast", f"--data={people}", "--config.data.subjects=ann"]
    assert cli.main([*words, *timing, f"--workdir={tmp_path}/audit"]) == 0
    assert "learns from seizures, not labels" in capsys.readouterr().out


def test_a_users_subclass_of_forecast_predicts(people, tmp_path):
    (file := tmp_path / "mine.py").write_text(
        "from espjax.models.forecast import Forecast\n\nclass Mine(Forecast):\n    pass\n"
    )
    config = on_features(people, "forecast", model__name=f"{file}:Mine", **FORECAST)
    espjax.train_and_evaluate(config, run := tmp_path / "run")
    file.unlink()
    found = espjax.load_predictor(run, fold=0).predict(people / "ann.npz")
    np.testing.assert_allclose(found.probability, probabilities(run)[: len(found)], atol=1e-6)


def test_drop_duplicates_on_a_wholly_copied_subject(tmp_path):
    people = draw_people(1.5, people=("ann", "cat"))
    data = write_people(tmp_path / "data", people | {"bob": people["ann"]})
    metrics = espjax.train_and_evaluate(
        on_features(data, protocol__drop_duplicates=True), tmp_path / "run"
    )
    assert metrics["run"]["folds"] == 3
    assert metrics["window"]["auc"] > 0.9


def test_channels_of_features_are_chosen_by_number(tmp_path):
    data = write_clips(tmp_path / "data", 2.0, shape=(6, 4))
    aucs = {}
    for channels in ("0,1", "0,2,3", "5,4,3,2,1,0"):
        config = on_features(data, data__channels=channels, protocol__folds=2)
        aucs[channels] = espjax.train_and_evaluate(config, run := tmp_path / channels)["window"][
            "auc"
        ]
    assert aucs["0,1"] > 0.95 > 0.65 > aucs["0,2,3"]
    own = np.array([row["fold"] == "0" for row in rows_of(run)])
    found = espjax.load_predictor(run, fold=0).predict(data).sorted(False).probability
    np.testing.assert_allclose(found[own], probabilities(run)[own], atol=1e-6)
    with pytest.raises(espjax.InputError, match="the channels 0 to 5"):
        jobs_of(on_features(data, data__channels="1,6"), tmp_path)


@pytest.mark.parametrize("split", ["subject", "chronological", "seizure", "group"])
def test_a_moments_fold_does_not_depend_on_the_methods_window(split, tmp_path_factory):
    data = tmp_path_factory.getbasetemp() / "windows"
    if not data.exists():
        write_lab(data, subjects="abc", seizures=3)
        # Only 7 s of this seizure's preictal span were recorded: one short window, and no long one.
        with (data / "seizures.csv").open("a") as table:
            table.write("c,c_00.edf,17,19\n")
    timing = {"horizon": "10s", "preictal": "60s", "interictal_margin": "80s"}
    found = []
    for window in ("2s", "4s", "12s"):
        folds = espjax.open_dataset(data, window=window, split=split, folds=2, **timing).folds
        starts = {
            (who, start)
            for f in folds
            for who, start in zip(f.test.subject, f.test.start, strict=True)
        }
        found.append(
            {
                (who, start): number
                for number, fold in enumerate(folds)
                for who, start in zip(fold.test.subject, fold.test.start, strict=True)
            }
        )
        assert len(starts) == len(found[-1])
    assert len(found[2]) > 100
    assert found[2].items() <= found[1].items() <= found[0].items()


def test_train_seed_changes_the_training_and_not_the_folds(tmp_path):
    data = write_clips(tmp_path / "data", 0.5)
    runs = {
        "usual": {},
        "same": {"train.seed": 0},
        "trained": {"train.seed": 1},
        "dealt": {"seed": 1},
    }
    for name, changes in runs.items():
        config = on_features(data, protocol__folds=2, **BY_GRADIENT | changes)
        espjax.train_and_evaluate(config, tmp_path / name)
    folds = {name: [row["fold"] for row in rows_of(tmp_path / name)] for name in runs}
    assert (
        rows_of(tmp_path / "usual") == rows_of(tmp_path / "same") != rows_of(tmp_path / "trained")
    )
    assert folds["usual"] == folds["trained"] != folds["dealt"]


@pytest.mark.parametrize("name", ["band_power", "forecast"])
def test_other_alarm_settings_judge_again_as_a_new_run_would_and_fit_nothing(
    name, people, tmp_path, monkeypatch
):
    own = FORECAST if name == "forecast" else {}

    def train(folder, **alarms):
        config = on_features(people, name, final_model=True, baseline=True, **own | alarms)
        espjax.train_and_evaluate(config, tmp_path / folder)
        card = espjax.load_predictor(tmp_path / folder).card
        return (
            rows_of(tmp_path / folder),
            rows_of(tmp_path / folder / "baseline"),
            card.rule,
            card.decision,
        )

    jumpy = {"alarms__share": 0.2, "alarms__budget": 0.0}
    usual, fresh = train("run"), train("fresh", **jumpy)
    assert all(one != other for one, other in zip(usual, fresh, strict=True))
    monkeypatch.setattr(Estimator, "checked_fit", None)
    assert train("run", **jumpy) == fresh
    assert train("run") == usual
    with pytest.raises(espjax.InputError, match="without --fold"):
        espjax.train_and_evaluate(
            on_features(people, name, **own | jumpy), tmp_path / "run", fold=0
        )


def test_commands_that_differ_only_in_judging_share_their_default_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = ({}, {"alarms.share": 0.3, "protocol.clip_score": "max"}, {"train.seed": 1})
    usual, judged, trained = (
        default_workdir(espjax.get_config("three_tower", own)) for own in changes
    )
    assert usual == judged != trained


@pytest.mark.parametrize("split", ["subject", "chronological", "seizure"])
def test_an_opened_datasets_inner_splits_are_of_the_outer_kind(split, tmp_path):
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_score

    data = write_people(tmp_path, draw_people(1.0))
    timing = {"horizon": "2min", "preictal": "10min", "interictal_margin": "12min"}
    fold = espjax.open_dataset(data, split=split, **timing).folds[-1]
    side = fold.train + fold.validation
    splits = side.inner_splits()
    assert len(splits) >= 3
    for fitted, tested in splits:
        fitted, tested = side[fitted], side[tested]
        if split == "chronological":
            for who in set(tested.subject):
                assert (
                    fitted.start[fitted.subject == who].max()
                    < tested.start[tested.subject == who].min()
                )
        else:
            unit = "subject" if split == "subject" else "group"
            assert not set(getattr(fitted, unit)) & set(getattr(tested, unit))
    rows = side.read().reshape(len(side), -1)
    assert (
        cross_val_score(LogisticRegression(), rows, side.label, cv=splits, scoring="roc_auc").min()
        > 0.8
    )
    with pytest.raises(espjax.InputError, match="train and validation"):
        fold.test.inner_splits()
