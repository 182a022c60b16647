import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from espjax.core import spans
from espjax.core.cohort import INTERICTAL, PREICTAL, UNLABELLED, Seizure
from espjax.core.timing import Timing, format_duration, parse_duration, resolve_timing
from espjax.errors import InputError
from espjax.protocol.labels import label_timeline
from tests.fixtures.timelines import ordinary, person, planned

SECONDS = np.arange(200) + 0.5
pairs = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 200)), max_size=6)
seeded = settings(derandomize=True, deadline=None, database=None)


def mask(some):
    return np.array([any(start <= t < end for start, end in some) for t in SECONDS])


@seeded
@given(pairs, pairs)
def test_span_algebra_equals_masks_of_seconds(first, second):
    a, b = spans.union(first), spans.union(second)
    assert (mask(a) == mask(first)).all()
    assert (mask(spans.intersect(a, b)) == (mask(first) & mask(second))).all()
    assert (mask(spans.subtract(a, b)) == (mask(first) & ~mask(second))).all()
    assert spans.total(a) == mask(first).sum()
    starts = np.arange(195.0)
    windows = np.lib.stride_tricks.sliding_window_view(mask(first), 5)[:195]
    assert (spans.contains(a, starts, starts + 5) == windows.all(axis=1)).all()
    assert (spans.overlaps(a, starts, starts + 5) == windows.any(axis=1)).all()


@seeded
@given(
    pairs,
    st.lists(st.tuples(st.integers(0, 200), st.integers(1, 9)), max_size=5),
    st.tuples(st.integers(0, 9), st.integers(1, 20), st.integers(0, 40), st.integers(0, 40)),
)
def test_labels_equal_the_definition_applied_to_each_second(recorded, events, durations):
    timing = Timing(*durations)
    seizures = sorted(Seizure(onset, onset + length) for onset, length in events)
    timeline = label_timeline(spans.union(recorded), seizures, timing)

    preictal, near = np.zeros(200, bool), np.zeros(200, bool)
    for number, seizure in enumerate(seizures):
        last_end = max([earlier.end for earlier in seizures[:number]], default=-np.inf)
        to_onset = seizure.onset - SECONDS
        in_span = (timing.horizon < to_onset) & (to_onset < timing.horizon + timing.preictal)
        if seizure.onset - last_end >= timing.lead_gap:
            preictal |= in_span & (last_end < SECONDS)
        distance = np.maximum(to_onset, SECONDS - seizure.end)
        near |= (distance < timing.interictal_margin) | (
            (to_onset > 0) & (to_onset < timing.warning)
        )
        near |= distance < 0
    assert (mask(timeline.preictal) == (preictal & mask(recorded))).all()
    assert (mask(timeline.interictal) == (~near & mask(recorded))).all()


@seeded
@given(st.lists(st.integers(1, 900), min_size=2, max_size=14), st.sampled_from([2, 5, 7]))
def test_windows_tile_each_file_and_are_labelled_only_when_wholly_inside(lengths, window):
    edges = np.cumsum([0, 1500, *lengths])
    files = list(zip(edges[:-1:2].tolist(), edges[1::2].tolist(), strict=True))
    plan, _ = planned(person("a", files, [1403]), data__window=f"{window}s")
    expected = [s for start, end in files for s in range(start, end - window + 1, window)]
    starts = plan.grid.time - plan.recordings[0].offset
    assert starts.tolist() == expected
    for start, label in zip(expected, plan.grid.label, strict=True):
        before = start >= 1403 - 360 and start + window <= 1403 - 60
        far = start + window <= 1403 - 600 or start >= 1433 + 600
        assert label == (PREICTAL if before else INTERICTAL if far else UNLABELLED)


def test_overlap_balances_the_classes_with_preictal_windows_only():
    plan, _ = planned(ordinary("a"), train__balance="overlap")
    regular, extra = (plan.windows[plan.windows.overlapping == kind] for kind in (False, True))
    assert set(extra.label) == {PREICTAL}
    assert np.sum(regular.label == INTERICTAL) > 2.5 * np.sum(regular.label == PREICTAL)
    assert np.mean(plan.windows.label == PREICTAL) == pytest.approx(0.5, abs=0.06)


def test_the_usual_timing_and_a_datasets_own():
    assert resolve_timing({}) == Timing(300, 1800, 14400, 2100)
    chosen = resolve_timing(
        {"horizon": "2min", "preictal": None}, {"horizon": "1s", "preictal": "1h"}
    )
    assert chosen == Timing(120, 3600, 14400, 3720)


@pytest.mark.parametrize(("text", "seconds"), [("5min", 300), ("1h30min", 5400), ("2.5 S", 2.5)])
def test_durations_are_read_and_written(text, seconds):
    assert parse_duration(text) == seconds
    assert parse_duration(format_duration(seconds)) == seconds


@pytest.mark.parametrize("text", ["5", "5m", "-5min", "", "1e3s", "nan"])
def test_a_duration_without_a_known_unit_is_refused(text):
    with pytest.raises(InputError, match=r"horizon.*such as 10s"):
        parse_duration(text, "horizon")


def test_an_hourly_count_is_preictal_if_it_ends_in_the_span_and_holds_no_seizure():
    timing = Timing(horizon=1800, preictal=3600, interictal_margin=7200, lead_gap=0)
    seizures = [Seizure(19000, 19060), Seizure(24000, 24060)]
    starts = 3600.0 * np.arange(8)
    labels = label_timeline(spans.union([0, 28800]), seizures, timing).label(starts, starts + 3600)
    assert labels.tolist() == [0, 0, 0, 1, -1, -1, -1, -1]


@pytest.mark.parametrize(("onset", "is_lead"), [(1100, True), (1099, False)])
def test_the_lead_gap_counts_from_the_latest_end_and_may_be_met_exactly(onset, is_lead):
    seizures = [Seizure(500, 1000), Seizure(600, 610), Seizure(onset, onset + 10)]
    timeline = label_timeline(spans.union([0, 2000]), seizures, Timing(10, 60, 200, lead_gap=100))
    assert (timeline.seizures[2].unused is None) == is_lead
