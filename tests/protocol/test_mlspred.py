"""MLSPred-Bench's rules, on sessions that need no file."""

from pathlib import Path

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

from espjax.core.cohort import Cohort, Credit, Recording, Seizure, Session, Subject
from espjax.errors import InputError
from espjax.protocol.mlspred import Excerpt, benchmark_cohort
from tests.fixtures.plans import FormulaSignal, formula


def session(name, *seizures, records=((0, 1000),)):
    recordings = [Recording("r", FormulaSignal(duration=b - a, rate=256), a) for a, b in records]
    return Session(name, tuple(recordings), tuple(Seizure(*seizure) for seizure in seizures))


def tusz(*sessions, patients=1, format="tusz"):
    subjects = tuple(Subject(f"p{n}", sessions, "train") for n in range(patients))
    return Cohort(format, Path("tusz"), subjects, Credit(""))


def clips(cohort):
    return [(s.id, clip.start, clip.label) for _, s, clip in cohort.recordings()]


def test_a_seizure_needs_both_spans_after_the_last_one_ended_and_no_more():
    cut = benchmark_cohort(
        tusz(session("a", (180, 200), (379.9, 400), (580, 590)), session("b")), 1
    )
    assert clips(cut) == [("a", 0, 1), ("a", 400, 1), ("b", 0, 0), ("b", 0, 0)]
    assert [item.path for item in cut.skipped] == ["p0, session a, seizure at 380 s"]
    assert cut.timing == {"horizon": "1min", "preictal": "2min", "interictal_margin": "0s"}


def test_repeats_share_a_group_are_counted_and_can_be_left_out():
    cohort = tusz(session("a"), session("b", (200, 210), (500, 510), (900, 910)))
    repeated, single = (benchmark_cohort(cohort, 1, repeat) for repeat in (True, False))
    assert len({c.group for _, _, c in repeated.recordings() if c.label == 0}) == 1
    assert len({c.name for _, _, c in repeated.recordings()}) == 6
    assert repeated.notices == (
        "BM1 train: 144 windows, 96 of them distinct; seizures: 3; patients: 1.",
    )
    assert single.notices[0].startswith("BM1 train: 96 windows, 96 of them distinct")


@pytest.mark.parametrize(
    ("others", "reason"),
    [
        ((), "no seizure-free session"),
        # 24 whole windows are not more than 24, and the longer session is never tried.
        ((session("b", records=[(0, 124)]), session("c")), "session, b, is too short"),
        ((session("b", records=[(0, 50), (60, 999)]),), "interictal block in b could not be read"),
    ],
)
def test_only_the_first_seizure_free_session_counts(others, reason):
    with pytest.raises(InputError, match=f"no seizure qualifies for BM1 .*{reason}"):
        benchmark_cohort(tusz(session("a", (500, 510)), *others), 1)


def test_a_preictal_span_with_an_unreadable_part_is_left_out():
    holed = session("a", (300, 310), (900, 910), records=[(0, 200), (210, 1000)])
    cut = benchmark_cohort(tusz(holed, session("b")), 1)
    assert clips(cut) == [("a", 720, 1), ("b", 0, 0)]
    assert cut.skipped[0].reason == "a part of its preictal span could not be read"


def test_the_full_corpus_gets_the_published_counts_beside_ours():
    notices = benchmark_cohort(
        tusz(session("a", (500, 510)), session("b"), patients=675), 1
    ).notices
    assert notices[0].startswith("BM1 train: 32400 windows")
    assert [text.partition("Published: ")[2] for text in notices] == [
        "20064 windows.",
        "19344 windows.",
        "6096 windows.",
    ]


def test_other_data_and_other_numbers_are_refused():
    with pytest.raises(InputError, match="cut from TUSZ, and this is chbmit"):
        benchmark_cohort(tusz(session("a"), format="chbmit"), 1)
    with pytest.raises(InputError, match="no BM13"):
        benchmark_cohort(tusz(session("a")), 13)


@hypothesis.settings(derandomize=True, deadline=None, max_examples=60, database=None)
@hypothesis.given(st.lists(st.integers(1, 40), min_size=1, max_size=5), st.data())
def test_an_excerpt_is_a_slice_of_the_records_joined(lengths, data):
    starts = np.cumsum([0, *lengths])
    records = [
        Recording("r", FormulaSignal(seed, duration=length / 8), starts[seed] / 8)
        for seed, length in enumerate(lengths)
    ]
    joined = np.hstack([formula(seed, 1, 0, length) for seed, length in enumerate(lengths)])
    first = data.draw(st.integers(0, starts[-1] - 1))
    start = data.draw(st.integers(0, starts[-1] - first - 1))
    count = data.draw(st.integers(1, starts[-1] - first - start))
    excerpt = Excerpt(records, first / 8, (start + count) / 8, 8)
    np.testing.assert_array_equal(
        excerpt.read(["C3"], 8, start, count), joined[:, first + start :][:, :count]
    )


def test_a_record_that_ends_between_two_samples_shifts_nothing():
    records = [Recording("r", FormulaSignal(n, duration=1.5), 1.5 * n) for n in range(3)]
    read = Excerpt(records, 0, 4, 1).read(["C3"], 3, 0, 12)
    np.testing.assert_array_equal(read[:, 9:], formula(2, 1, 0, 3))
