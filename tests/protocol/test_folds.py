import dataclasses

import numpy as np
import pytest

from espjax.config import base_config
from espjax.config.loading import apply_changes
from espjax.config.settings import settings_of
from espjax.core import spans
from espjax.core.cohort import INTERICTAL, PREICTAL, UNLABELLED
from espjax.errors import InputError
from espjax.guard.fold_guard import Guard
from espjax.guard.table import WindowTable, all_windows
from espjax.guard.window_set import sides_of
from espjax.protocol import leaks
from espjax.protocol.folds import inside, make_folds
from espjax.protocol.leaks import Digests, shuffle_labels
from tests.fixtures.timelines import clips, ordinary, person, planned


def folds_of(*subjects, **options):
    plan, config = planned(*subjects, **options)
    return plan, make_folds(plan, settings_of(config).protocol, config.seed)


def distinct(plan):
    count = len(plan.windows)
    return Digests(np.arange(count, dtype=np.uint64), np.ones(count, bool))


def people_in(plan, held):
    rows = inside(plan.grid, held, plan)
    return {plan.recordings[index].subject for index in plan.grid.recording[rows]}


def check(plan, folds, fold, digests, **changes):
    """Returns the training and validation rows of `plan.windows`, if the guard lets them by."""
    labelled = all_windows(plan).label >= 0
    whole = Digests(np.zeros(len(labelled), np.uint64), np.ones(len(labelled), bool))
    whole.digest[labelled], whole.has_signal[labelled] = digests.digest, digests.has_signal
    settings = settings_of(apply_changes(base_config(), changes))
    # A guard passes over a split that is leaky by name.
    strict = dataclasses.replace(folds, split=folds.split.replace("random", "group"))
    guard = Guard(WindowTable(settings, plan, strict, whole), fold)
    _, *sides, _ = sides_of(guard)
    every = guard.table.windows.time
    return [np.isin(np.arange(len(every)), own.located().key)[labelled] for own in sides]


@pytest.mark.parametrize("balance", ["resample", "overlap"])
@pytest.mark.parametrize(
    ("people", "split", "count", "named", "expected"),
    [
        (1, "seizure", None, "seizure", 3),
        (2, "auto", None, "subject", 2),
        (5, "auto", None, "subject", 5),
        (5, "subject", 2, "subject", 2),
        (2, "seizure", None, "seizure", 6),
        (2, "seizure", 3, "seizure", 3),
    ],
)
def test_every_window_is_tested_once_with_a_guard(people, split, count, named, expected, balance):
    plan, folds = folds_of(
        *(ordinary(f"p{n}") for n in range(people)),
        protocol__split=split,
        protocol__folds=count,
        train__balance=balance,
    )
    assert (folds.split, len(folds.folds)) == (named, expected)
    assert (sum(inside(plan.grid, fold.test, plan) for fold in folds.folds) == 1).all()
    for fold in folds.folds:
        train, validation = check(plan, folds, fold, distinct(plan))
        tested = plan.grid.time[inside(plan.grid, fold.test, plan)]
        for rows, others in ((train | validation, tested), (train, plan.windows.time[validation])):
            assert np.abs(plan.windows.time[rows][:, None] - others).min() >= 20
        for rows in (train, validation):
            assert set(plan.windows.label[rows]) == {INTERICTAL, PREICTAL}
        assert not plan.windows.overlapping[validation].any()


def test_validation_people_are_neither_trained_on_nor_tested():
    plan, folds = folds_of(*(ordinary(name) for name in "abcde"))
    for fold in (*folds.folds, folds.final):
        parts = [people_in(plan, held) for held in (fold.train, fold.validation, fold.test)]
        assert sorted(name for part in parts for name in part) == list("abcde")
        assert len(parts[1]) == 1
    assert not len(folds.final.test)


def test_a_preictal_span_that_crosses_two_files_stays_on_one_side():
    files = [(0, 1300), (1305, 3300), (3305, 5300), (5305, 7000)]
    plan, folds = folds_of(person("a", files, [1500, 3500, 5500]), protocol__split="seizure")
    for number, fold in enumerate(folds.folds):
        tested = plan.grid[inside(plan.grid, fold.test, plan) & (plan.grid.label == PREICTAL)]
        assert set(tested.recording) == {number, number + 1}
        assert set(tested.seizure) == {number}
        assert number not in plan.grid.seizure[inside(plan.grid, fold.train, plan)]


def test_a_subject_with_one_class_is_still_tested():
    never_calm = person("busy", [(0, 900)], [500])
    plan, folds = folds_of(ordinary("a"), ordinary("b"), never_calm, person("well", [(0, 900)], []))
    assert [people_in(plan, fold.test) for fold in folds.folds] == [
        {"a"},
        {"b"},
        {"busy"},
        {"well"},
    ]


def test_one_person_without_interictal_time_is_told_which_setting_to_change():
    with pytest.raises(InputError, match="interictal_margin"):
        folds_of(person("busy", [(0, 1800)], [500, 1400]))


@pytest.mark.parametrize(
    ("split", "needed"),
    [("seizure", "at least two seizures"), ("auto", r"\(1 usable.*four in all")],
)
def test_one_seizure_is_too_few(split, needed):
    with pytest.raises(InputError, match=needed):
        folds_of(ordinary("a", seizures=1), protocol__split=split)


def test_one_persons_folds_learn_from_the_past_only_by_default():
    plan, folds = folds_of(ordinary("a", seizures=10))
    assert folds.split == "chronological"
    tested = [set(plan.grid.seizure[inside(plan.grid, f.test, plan)]) - {-1} for f in folds.folds]
    assert tested == [{1}, {2}, {3}, {4}, {5, 6}, {7, 8}, {9}]
    for fold in folds.folds:
        assert max(fold.train.max(), fold.validation.max()) < fold.test.min()
        check(plan, folds, fold, distinct(plan))
    with pytest.raises(InputError, match="future"):
        check(plan, folds, dataclasses.replace(folds.folds[0], train=fold.test), distinct(plan))


def test_later_seizures_change_no_earlier_fold():
    files = [(0, 30000)]
    short, long = (
        folds_of(person("a", files, [1500, 4500, 6500, 9500, *later]))[1].folds
        for later in ([], [15000, 17000, 25000])
    )
    assert len(short) == 4
    for first, second in zip(short, long, strict=False):
        np.testing.assert_array_equal(first.train, second.train)
        np.testing.assert_array_equal(first.validation, second.validation)
        assert first.test.min() == second.test.min()


@pytest.mark.parametrize(
    ("split", "named", "count"), [("auto", "seizure", 8), ("chronological", "chronological", 7)]
)
def test_a_run_of_revision_1_keeps_its_folds(split, named, count):
    plan, config = planned(ordinary("a", seizures=8), protocol__split=split)
    folds = make_folds(
        dataclasses.replace(plan, revision=1), settings_of(config).protocol, config.seed
    )
    assert (folds.split, len(folds.folds)) == (named, count)


def test_an_official_split_is_kept():
    splits = {"a": "train", "b": "train", "c": "validation", "d": "test"}
    plan, folds = folds_of(*(ordinary(name, split=split) for name, split in splits.items()))
    (fold,) = folds.folds
    parts = [people_in(plan, held) for held in (fold.train, fold.validation, fold.test)]
    assert (folds.split, parts) == ("official", [{"a", "b"}, {"c"}, {"d"}])


def test_the_random_split_is_leaky_and_the_check_would_stop_it():
    plan, folds = folds_of(ordinary("a"), protocol__split="random")
    assert folds.leaky
    assert inside(plan.windows, folds.folds[0].test, plan).mean() == pytest.approx(0.2, abs=0.01)
    with pytest.raises(InputError, match=r"Leak: a_\d+ at .* shares time"):
        check(plan, folds, folds.folds[0], distinct(plan))


@pytest.mark.parametrize(("split", "shared"), [("subject", "a person"), ("seizure", "a seizure")])
def test_a_fold_that_parts_its_unit_is_stopped_even_with_a_guard(split, shared):
    plan, folds = folds_of(ordinary("a"), ordinary("b"), protocol__split=split)
    fold = folds.folds[0]
    taken = fold.test[:1]
    leaking = dataclasses.replace(
        fold,
        train=spans.union([*fold.train, *(taken + np.array([0, -30]))]),
        test=spans.subtract(fold.test, taken),
    )
    with pytest.raises(InputError, match=f"shares {shared}"):
        check(plan, folds, leaking, distinct(plan))


def test_the_same_signal_in_two_people_is_stopped_or_dropped():
    plan, folds = folds_of(ordinary("a"), ordinary("b"))
    digests = distinct(plan)
    digests.digest[-1] = digests.digest[0]
    with pytest.raises(InputError, match=r"b_12 at 480 s and a_0 at 0 s hold the same signal"):
        check(plan, folds, folds.folds[0], digests)
    train, validation = check(
        plan, folds, folds.folds[0], digests, **{"protocol.drop_duplicates": True}
    )
    assert not (train | validation)[-1]
    leaks.check_fold(plan, folds.folds[0], folds.split, train | validation, digests)


def test_clips_are_stratified_and_identical_ones_stay_together():
    plan, config = planned(clips([0] * 15 + [1] * 15 + [UNLABELLED]), has_timeline=False)
    digests = distinct(plan)
    digests.digest[[16, 22]] = digests.digest[29]
    plan = leaks.join_identical_clips(plan, digests)
    for seed in range(5):
        folds = make_folds(plan, settings_of(config).protocol, seed)
        tested = np.array([inside(plan.grid, fold.test, plan) for fold in folds.folds])
        assert tested.sum(axis=0).tolist() == [1] * 30 + [0]
        assert tested[:, :15].sum(axis=1).tolist() == [3] * 5
        assert len(set(tested[:, [16, 22, 29]].argmax(axis=0))) == 1
        for fold in folds.folds:
            check(plan, folds, fold, digests)


def test_shuffling_moves_whole_blocks_of_labels():
    plan, _ = planned(ordinary("a", seizures=8))
    shuffled = shuffle_labels(plan, seed=0)
    assert (shuffled.windows.label != plan.windows.label).any()
    assert ((shuffled.grid.label == UNLABELLED) == (plan.grid.label == UNLABELLED)).all()
    blocks = zip(plan.windows.group, plan.windows.label, shuffled.windows.label, strict=True)
    new_labels = [new for _, _, new in set(blocks)]
    assert (len(new_labels), sum(new_labels)) == (16, 8)


def test_the_past_is_validated_on_its_latest_seizure():
    plan, folds = folds_of(ordinary("a", seizures=6))
    seizures = set(plan.grid.seizure[inside(plan.grid, folds.folds[-1].validation, plan)])
    assert (folds.folds[-1].holds_out, seizures) == ("the time after seizure 5", {-1, 4})


def test_people_take_turns_at_validation():
    plan, folds = folds_of(*(ordinary(name) for name in "abcde"))
    assert [people_in(plan, fold.validation) for fold in folds.folds] == [*map(set, "bcdea")]


def test_windows_without_signal_are_not_fitted_and_make_no_class():
    plan, config = planned(ordinary("a"), ordinary("b"))
    digests = distinct(plan)
    digests.has_signal[::3] = False
    plan, folds = leaks.split_plan(plan, digests, settings_of(config))
    for rows in check(plan, folds, folds.final, digests):
        assert rows.any()
        assert not rows[::3].any()
    digests.has_signal[plan.windows.label == PREICTAL] = False
    with pytest.raises(InputError, match="no usable preictal window"):
        leaks.split_plan(plan, digests, settings_of(config))


@pytest.mark.parametrize(
    ("split", "shared"), [("official", "a person"), ("chronological", "a preictal span")]
)
def test_a_cut_through_a_preictal_span_is_stopped_under_any_split(split, shared):
    plan, folds = folds_of(ordinary("a"))
    start = plan.recordings[0].offset
    train, test = spans.union([start, start + 1250]), spans.union([start + 1300, start + 2000])
    fold = dataclasses.replace(folds.folds[0], train=train, validation=train[:0], test=test)
    with pytest.raises(InputError, match=f"shares {shared}"):
        check(plan, dataclasses.replace(folds, split=split), fold, distinct(plan))
