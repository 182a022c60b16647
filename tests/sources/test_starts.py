"""Every recorded second is on the timeline, or is named with a reason."""

import collections
import itertools
import re
import shutil
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from espjax.inference.files import read_unlabelled
from espjax.sources.common import starts as placing
from espjax.sources.registry import read_cohort
from tests.fixtures.edf import START, write_edf
from tests.fixtures.sources import at, seizure_times, starts, write_text
from tests.fixtures.wards import HOUR, inspect, told, totals, write_bids, write_hours, write_scans

DAY = 24 * HOUR


def laid_out(folder):
    cohort = read_unlabelled([folder], None)
    return cohort, cohort.subjects[0].sessions[0]


def write_all(folder, hours, moments, **fields):
    for number, moment in enumerate(moments, 1):
        write_hours(folder / f"r{number}.edf", hours, start=moment, **fields)
    cohort, session = laid_out(folder)
    assert not cohort.skipped
    by_name = [starts(session)[f"r{number}.edf"] / HOUR for number in range(1, len(moments) + 1)]
    return pytest.approx(by_name), " ".join(cohort.notices)


def test_three_different_files_whose_acq_times_lie_2_seconds_apart(tmp_path):
    paths = [write_bids(tmp_path, f"run-{n}", 1 / 12, "120\t60\tseizure") for n in range(3)]
    write_scans({path: at(2 * number) for number, path in enumerate(paths)})
    found = inspect(tmp_path)
    assert totals(found, "recorded_seconds", "seizures") == [900, 3]
    assert "its signal is not the same" in told(found)


def test_headers_stand_in_for_acq_times_that_cannot_be_true(tmp_path):
    paths = [write_bids(tmp_path, f"run-{n}", 1, "9\t9\tsz", start=at(-DAY * n)) for n in range(2)]
    write_scans({path: at(2 * number) for number, path in enumerate(paths)})
    (session,) = read_cohort(tmp_path).subjects[0].sessions
    assert seizure_times(session) == [(9, 18), (DAY + 9, DAY + 18)]


def test_a_file_that_scans_lacks_is_shifted_like_the_others(tmp_path):
    paths = [write_bids(tmp_path, f"run-{n}", 1, "9\t9\tsz", start=at(HOUR * n)) for n in range(2)]
    write_scans({paths[0]: datetime(1920, 3, 3, 9)})
    assert list(starts(read_cohort(tmp_path).subjects[0].sessions[0]).values()) == [0, HOUR]


@pytest.mark.parametrize("names", [("day1", "day2"), ("implant", "explant")])
def test_two_sessions_back_to_back(tmp_path, names):
    first = write_bids(tmp_path, "run-1", 24, session=names[0])
    second = write_bids(tmp_path, "run-1", 24, "600\t60\tseizure", session=names[1])
    write_scans({first: START, second: at(DAY)})
    assert totals(inspect(tmp_path), "preictal_seconds", "interictal_seconds") == [1800, 143_940]


@pytest.mark.parametrize(("later", "is_told"), [(0, True), (90 * DAY, False)])
def test_sessions_with_one_start_or_months_apart_keep_their_clocks(tmp_path, later, is_told):
    write_bids(tmp_path, "run-1", 1, session="a")
    write_bids(tmp_path, "run-1", 1, "600\t60\tseizure", session="b", start=at(later))
    cohort = read_cohort(tmp_path)
    assert [session.id for session in cohort.subjects[0].sessions] == ["a", "b"]
    assert ("each has its own clock" in " ".join(cohort.notices)) == is_told


@pytest.mark.parametrize("day", [(1899, 12, 30), (1999, 12, 30), (1970, 1, 1), (2011, 11, 11)])
def test_three_days_that_are_all_dated_1899(tmp_path, day):
    moments = [datetime(*day, 9), datetime(*day, 8, 10), datetime(*day, 8, 30)]
    recording = f"Startdate {moments[0]:%d-%b-%Y} X X X".upper()
    hours, notices = write_all(tmp_path, 23, moments, recording=recording)
    assert hours == [0, 23 + 1 / 6, 47.5]
    assert "anonymised" in notices


@pytest.mark.parametrize("day", [datetime(2023, 10, 28), datetime(2019, 5, 17)])
def test_the_night_that_clocks_go_back(tmp_path, day):
    write_hours(tmp_path / "a.edf", 12, start=day + timedelta(hours=20))
    write_hours(tmp_path / "b.edf", 12, [(900, 60, "Seizure")], start=day + timedelta(hours=31))
    found = inspect(tmp_path)
    assert totals(found, "recorded_seconds", "usable_seizures") == [DAY, 1]
    assert "b.edf: st" in told(found)


def test_gaps_after_the_clocks_went_back_are_true(tmp_path):
    night = datetime(2023, 10, 29)
    minutes = [100, 120, 140, 160, 120, 140, 160, 180, 600]
    hours, notices = write_all(tmp_path, 1 / 3, [night + timedelta(minutes=m) for m in minutes])
    assert hours == [*(number / 3 for number in range(8)), 9 + 1 / 3]
    assert "r5.edf: starts an hour before" in notices


def test_a_dated_row_after_the_clocks_went_back(tmp_path):
    write_hours(tmp_path / "a.edf", 12, start=datetime(2023, 10, 28, 20))
    write_hours(tmp_path / "b.edf", 12, start=datetime(2023, 10, 29, 7))
    write_text(tmp_path / "seizures.csv", "onset,duration\n2023-10-29 10:00:00,60")
    (session,) = read_cohort(tmp_path).subjects[0].sessions
    assert seizure_times(session) == [(15 * HOUR, 15 * HOUR + 60)]


def test_the_night_that_clocks_go_forward(tmp_path):
    hours, notices = write_all(tmp_path, 12, [datetime(2023, 3, 25, 20), datetime(2023, 3, 26, 9)])
    assert hours == [0, 13]
    assert "may have gone forward" in notices


@pytest.mark.parametrize("reset", [datetime(2000, 1, 1, 0, 3), datetime(1985, 1, 1)])
def test_a_clock_that_was_reset_for_one_file(tmp_path, reset):
    hours, notices = write_all(tmp_path, 2, [START, reset, at(9 * HOUR)])
    assert hours == [0, 2, 9]
    assert "r2.edf: states no start, or that of a clock that was not set" in notices


def test_one_header_without_a_date_keeps_the_gaps_of_the_others(tmp_path):
    write_hours(tmp_path / "a.edf", 1, date="xx.xx.xx")
    write_hours(tmp_path / "b.edf", 1)
    write_hours(tmp_path / "c.edf", 1, start=at(9 * HOUR))
    assert starts(laid_out(tmp_path)[1]) == {"a.edf": 0, "b.edf": HOUR, "c.edf": 10 * HOUR}


def test_day_and_month_are_swapped_in_one_header(tmp_path):
    moments = [datetime(2020, 3, 4), datetime(2020, 5, 3), datetime(2020, 3, 6)]
    assert "r2.edf: is dated weeks or more" in write_all(tmp_path, 23, moments)[1]


def test_a_file_in_the_gap_of_another(tmp_path):
    write_edf(tmp_path / "a.edf", onsets=[0, 1, 2, 600, 601])
    write_edf(tmp_path / "b.edf", start=at(100))
    assert starts(laid_out(tmp_path)[1]) == {"a.edf#1": 0, "b.edf": 100, "a.edf#2": 600}


@pytest.mark.parametrize("export", ["late header", "gain", "rate", "bipolar"])
def test_another_export_of_the_same_signal_is_read_once(tmp_path, export):
    signal = np.random.default_rng(0).normal(0, 30, (2, 60 * 256))
    write_edf(tmp_path / "a.edf", seconds=40, microvolts=signal[:, : 40 * 256])
    rest, options = signal[:, 20 * 256 :], {"start": at(20 + (export == "late header"))}
    if export == "gain":
        rest = rest / 2 + 100
    elif export == "rate":
        rest, options["rate"] = resample_poly(rest, 2, 1, axis=1), 512
    elif export == "bipolar":
        rest, options["labels"] = rest[:1] - rest[1:], ["C3-C4"]
    write_edf(tmp_path / "b.edf", seconds=40, microvolts=rest, **options)
    cohort, session = laid_out(tmp_path)
    assert [(item.start, item.end) for item in session.recordings] == [(0, 40), (40, 60)]
    assert [item.path for item in cohort.skipped] == ["b.edf, first 20 s"]


def test_the_same_mains_hum_or_calibration_is_not_the_same_signal(tmp_path):
    hum = 40 * np.sin(2 * np.pi * 50 * np.arange(60 * 256) / 256)
    for number in range(2):
        signal = hum + np.random.default_rng(number).normal(0, 10, (2, len(hum)))
        signal[:, : 20 * 256] = hum[: 20 * 256]
        write_edf(tmp_path / f"{number}.edf", seconds=60, microvolts=signal)
    assert starts(laid_out(tmp_path)[1]) == {"0.edf": 0, "1.edf": 60}


def test_a_copy_among_many_files_with_one_start(tmp_path):
    for number in range(8):
        write_hours(tmp_path / f"{number}.edf", 0.1)
    shutil.copy(tmp_path / "2.edf", tmp_path / "copy.edf")
    cohort, session = laid_out(tmp_path)
    assert (len(session.recordings), [item.path for item in cohort.skipped]) == (8, ["copy.edf"])


def test_one_recording_whose_channels_are_in_two_files(tmp_path):
    write_edf(tmp_path / "a.edf", ["C3", "C4"])
    write_edf(tmp_path / "b.edf", ["O1", "O2"])
    (skipped,) = laid_out(tmp_path)[0].skipped
    assert "a.edf covers the same time with other channels" in skipped.reason


@pytest.mark.parametrize("step", [0, 3])
def test_each_file_is_compared_with_only_a_few(tmp_path, monkeypatch, step):
    calls, aligned = [], placing.aligned
    monkeypatch.setattr(placing, "aligned", lambda *pair: calls.append(1) or aligned(*pair))
    for number in range(40):
        write_hours(tmp_path / f"{number}.edf", 0.1, start=at(step * number))
    assert len(laid_out(tmp_path)[1].recordings) == 40
    assert 40 <= len(calls) <= 6 * 40


RATE = 32
_TAPES = np.random.default_rng(1).normal(0, 30, (3, 2, 400 * RATE)).round(1)
_files = st.tuples(
    st.integers(0, 2),  # Which tape it is cut from,
    st.integers(0, 150),  # from when
    st.integers(8, 90),  # and for how long.
    st.sampled_from([0, 0, 0, 1, 30, -HOUR, DAY, None]),  # How wrong its header is.
)
_days = st.sampled_from([START, datetime(2023, 10, 29, 2, 30), datetime(1985, 1, 1, 9)])


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(st.lists(_files, min_size=2, max_size=6), _days)
def test_no_second_disappears_and_only_the_same_signal_is_dropped(tmp_path_factory, files, day):
    folder, held = tmp_path_factory.mktemp("ward"), {}
    for number, (tape, first, seconds, error) in enumerate(files):
        held[f"{number}.edf"] = signal = _TAPES[tape, :, first * RATE : (first + seconds) * RATE]
        start = day + timedelta(seconds=0 if error is None else first + error)
        write_edf(
            folder / f"{number}.edf", seconds=seconds, rate=RATE, microvolts=signal, start=start
        )
    cohort, session = laid_out(folder)
    assert all(a.end <= b.start for a, b in itertools.pairwise(session.recordings))

    def seconds_of(signal):
        return {
            second.tobytes() for second in np.round(10 * signal[0]).astype(int).reshape(-1, RATE)
        }

    counted, kept = collections.Counter(), set()
    for item in session.recordings:
        counted[item.name] += item.signal.duration
        kept |= seconds_of(item.signal.read(["C3"], RATE, 0, item.signal.length(RATE)))
    for item in cohort.skipped:
        name, cut = re.fullmatch(r"(\d\.edf)(?:, first (\d+) s)?", item.path).groups()
        counted[name] += int(cut or held[name].shape[1] / RATE)
    assert counted == {name: signal.shape[1] / RATE for name, signal in held.items()}
    assert kept == set().union(*map(seconds_of, held.values()))
