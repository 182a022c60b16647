import pickle
import tracemalloc
from datetime import datetime

import edfio
import numpy as np
import pytest

from espjax.eeg.formats.edf import Annotation, read_annotations
from espjax.eeg.formats.edf_header import read_header
from espjax.eeg.read import open_file, read_eeg
from espjax.errors import InputError
from tests.fixtures.coded import coded, write_coded_edf
from tests.fixtures.edf import write_edf

TIMES = np.arange(2560) / 256
SINE = np.round(100 * np.sin(2 * np.pi * 3 * TIMES), 1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "night.edf"


def test_t8_p8_listed_twice(path):
    write_edf(path, ["T8-P8", "FZ-CZ", "T8-P8"], microvolts=[SINE, 2 * SINE, 3 * SINE])
    eeg = read_eeg(path)
    assert eeg.channels == ("T8-P8", "FZ-CZ")
    np.testing.assert_allclose(eeg.microvolts, [SINE, 2 * SINE], atol=1e-3)
    twice = read_eeg(path, ["T8-P8", "FZ-CZ", "T8-P8"]).microvolts
    np.testing.assert_allclose(twice, [SINE, 2 * SINE, SINE], atol=1e-3)


def test_dummy_channels_with_an_empty_range(path, caplog):
    labels, unit = ["-", "C3", ".", "C4"], ["", "uV", "", "uV"]
    ranges = {"low": [0, -3276.8] * 2, "high": [0, 3276.7] * 2}
    write_edf(path, labels, microvolts=[SINE, SINE, SINE, -SINE], unit=unit, **ranges)
    eeg = read_eeg(path)
    assert eeg.channels == ("C3", "C4")
    np.testing.assert_allclose(eeg.microvolts, [SINE, -SINE], atol=1e-3)
    assert not caplog.records


@pytest.mark.parametrize(
    "fault",
    [
        {"high": [1, -3276.8]},
        {"high": [1, "n/a"]},
        {"low": [0, "nan"]},
        {"digital_high": [1, -32768]},
    ],
)
def test_real_channel_with_an_empty_or_unreadable_range(path, fault):
    write_edf(path, **fault)
    for channels in (None, ["C3-C4"]):
        with pytest.raises(InputError, match=r"night\.edf: channel C4 has an empty or unreadable"):
            read_eeg(path, channels)
    assert read_eeg(path, ["C3"]).channels == ("C3",)


@pytest.mark.parametrize(
    ("change", "records", "seconds"), [(100, 10, 10), (-100, 10, 9), (0, -1, 10), (0, 99999999, 10)]
)
def test_size_and_record_count_disagree(path, caplog, change, records, seconds):
    whole = write_edf(path, ["C3"], microvolts=[SINE], records=records).read_bytes()
    path.write_bytes((whole + bytes(100))[: len(whole) + change])
    np.testing.assert_allclose(read_eeg(path).microvolts[0], SINE[: 256 * seconds], atol=1e-3)
    assert "night.edf" in caplog.text


@pytest.mark.parametrize("reserved", ["EDF+D", "EDF+C"])
def test_gaps_split_a_file(path, reserved):
    events = [(600.5, 1, "Anfall ä")]
    options = {"onsets": [0, 1, 2, 600, 601], "annotations": events, "reserved": reserved}
    write_edf(path, ["C3"], microvolts=[SINE[:1280] + TIMES[:1280]], **options)
    (_, first), (start, second) = open_file(path).parts
    assert (first.duration, start, second.duration) == (3, 600, 2)
    assert first.identity() != second.identity()
    np.testing.assert_allclose(
        second.read(["C3"], 256, 0, 512)[0], (SINE + TIMES)[768:1280], atol=0.06
    )
    assert read_annotations(read_header(path)) == [Annotation(600.5, 1, "Anfall ä")]
    with pytest.raises(InputError, match="gap from 3 s to 600 s"):
        read_eeg(path)


def test_annotations_count_from_the_first_sample_which_may_follow_the_headers_second(path):
    write_edf(path, onsets=[0.25, 1.25, 2.25], annotations=[(2.0, None, "Seizure")])
    assert read_annotations(read_header(path)) == [Annotation(1.75, None, "Seizure")]


def test_small_values_stay_exact_when_zero_lies_near_the_end_of_the_range(path):
    digital = 31266 + np.arange(2560) % 5
    write_edf(path, ["C3"], microvolts=[digital / 10], unit="mV", low=-1000, high=23.4567)
    expected = 1e3 * ((digital + 32768) * 1023.4567 / 65535 - 1000)
    np.testing.assert_allclose(read_eeg(path).microvolts[0], expected, rtol=0, atol=1e-4)


def test_records_out_of_order_are_refused(path):
    with pytest.raises(InputError, match="data record 3 is missing or out of order"):
        open_file(write_edf(path, onsets=[0, 5, 2]))


@pytest.mark.parametrize(
    ("unit", "per"), [("uV", 1), ("µV", 1), ("Âµv", 1), ("mV", 1e3), ("V", 1e6), ("", 1)]
)
def test_units(path, caplog, unit, per):
    ranges = {"low": -1000 / per, "high": 1000 / per, "digital_low": -10000, "digital_high": 10000}
    write_edf(path, ["C3"], microvolts=[SINE], unit=unit, **ranges)
    np.testing.assert_allclose(read_eeg(path).microvolts[0], SINE, atol=1e-3)
    assert ("microvolts are assumed" in caplog.text) == (unit == "")


def test_250_hz_beside_1_hz_in_pieces(path):
    eeg = [coded(name, np.arange(2500) / 250) for name in ("C3", "C4")]
    rows = [eeg[0], np.arange(10), eeg[1]]
    write_edf(path, ["C3", "Trend", "C4"], rate=[250, 1, 250], microvolts=rows)
    signal = open_file(path).parts[0][1]
    assert (signal.channels, signal.rate) == (("C3", "C4"), 250)
    channels = ["C3-C4", "Trend"]
    whole = read_eeg(path, channels, 256).microvolts
    pieces = [signal.read(channels, 256, at, min(333, 2560 - at)) for at in range(0, 2560, 333)]
    np.testing.assert_array_equal(np.hstack(pieces), whole)
    np.testing.assert_allclose(whole[0, 50:-50], coded("C3-C4", TIMES)[50:-50], atol=0.2)
    np.testing.assert_allclose(read_eeg(path, "Trend").microvolts, [np.arange(10)], atol=1e-3)


def test_last_seconds_of_a_sparse_file_above_4_gb(path):
    write_edf(path, ["C3"], seconds=9_000_000)
    with path.open("r+b") as file:
        assert file.seek(-5120, 2) > 1 << 32
        file.write(np.round(SINE * 10).astype("<i2").tobytes())
    tracemalloc.start()
    signal = open_file(path).parts[0][1]
    last = signal.read(["C3"], 256, signal.length(256) - 2560, 2560)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_allclose(last[0], SINE, atol=1e-3)
    assert peak < 5e6


@pytest.mark.parametrize(
    ("fields", "year"),
    [
        ({"patient": "Müller Zoë"}, 2019),
        ({"date": "17:05:19", "time": "09:00:00"}, 2019),
        ({"date": "17.05.59"}, 2059),
        ({"date": "17.05.76"}, 2076),
        ({"date": "17.05.84"}, 2084),
        ({"date": "17.05.85"}, 1985),
        ({"low": "-3276,8", "high": "3276,7"}, 2019),
        ({"date": "17.05.99", "recording": "Startdate 17-MAY-1899 X X X"}, 1899),
        ({"date": "17.05.yy", "recording": "Startdate 17-MAY-2101 X X X"}, 2101),
        ({"date": "00.00.00"}, None),
    ],
)
def test_odd_header_text_and_dates(tmp_path, fields, year):
    path = write_edf(tmp_path / "A.EDF", ["C3"], microvolts=[SINE], **fields)
    assert open_file(path).start == (year and datetime(year, 5, 17, 9))
    np.testing.assert_allclose(read_eeg(path).microvolts[0], SINE, atol=1e-3)


@pytest.mark.parametrize(
    "labels",
    [
        ["F7-T7", "T7-P7", "P7-O1"],
        ["P7-O1", "F7-T7", "P7-T7"],
        ["EEG O1-LE", "EEG P7-LE", "EEG T7-LE", "EEG F7-LE"],
        ["F7", "T3", "T5", "01"],
    ],
)
def test_bipolar_reordered_referential_and_old_names(path, labels):
    wanted = ["F7-T7", "T7-P7", "P7-O1"]
    eeg = read_eeg(write_coded_edf(path, labels, 10), wanted)
    np.testing.assert_allclose(eeg.microvolts, [coded(name, TIMES) for name in wanted], atol=0.11)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"version": "<html>"}, "not an EDF"),
        ({"count": 9999}, "ends inside its header"),
        ({"count": "x"}, "number of channels"),
        (
            {"samples": 99999999, "records": 99999999, "record_seconds": 999},
            "before its first data",
        ),
        ({"samples": -5}, "samples per record"),
        ({"record_seconds": 0}, "length of a data record"),
        ({"record_seconds": "9e99"}, "none of its channels is EEG"),
        ({"unit": "bpm"}, "C3 is in 'bpm', which is not a voltage"),
    ],
)
def test_damaged_headers_are_refused_without_allocating(path, fields, cause):
    with pytest.raises(InputError, match=rf"night\.edf: .*{cause}"):
        read_eeg(write_edf(path, **fields))


def test_bdf_written_by_edfio(tmp_path):
    signal = edfio.BdfSignal(SINE - 7, 256, label="Cz", physical_dimension="uV")
    edfio.Bdf([signal]).write(tmp_path / "a.bdf")
    np.testing.assert_allclose(read_eeg(tmp_path / "a.bdf").microvolts[0], SINE - 7, atol=1e-4)


def test_a_signal_travels_without_its_samples_and_notices_a_changed_file(path):
    signal = open_file(write_edf(path, ["C3"], microvolts=[SINE])).parts[0][1]
    before = signal.identity()
    assert len(pickle.dumps(signal)) < SINE.size
    write_edf(path, ["C3"], seconds=5)
    assert signal.identity() != before
    with pytest.raises(InputError, match="became shorter"):
        signal.read(["C3"], 256, 0, 2560)


def test_every_voltage_channel_of_the_real_files_equals_mne(real_data):
    mne = pytest.importorskip("mne")
    compared = 0
    for path in sorted(real_data.glob("edf/*/*.[eb]df")):
        if "Hypnogram" in path.name:
            with pytest.raises(InputError, match="only annotations"):
                read_eeg(path)
            continue
        stored = getattr(edfio, f"read_{path.suffix[1:]}")(path).signals
        voltages = [s for s in stored if s.physical_dimension in ("uV", "mV", "V")]
        for rate in {signal.sampling_frequency for signal in voltages}:
            # MNE resamples to the fastest channel that it loads, and numbers repeated names.
            labels = list(dict.fromkeys(s.label for s in voltages if s.sampling_frequency == rate))
            raw = mne.io.read_raw(path, include=labels, stim_channel=None, verbose="error")
            volts = dict(zip(raw.ch_names, raw.get_data(), strict=True))
            for label in labels:
                expected = 1e6 * volts.get(label, volts.get(f"{label}-0"))
                eeg = read_eeg(path, [label])
                assert eeg.rate == pytest.approx(rate)
                tolerance = 1e-6 * np.abs(expected).max() + 1e-4
                np.testing.assert_allclose(eeg.microvolts[0], expected, rtol=0, atol=tolerance)
                compared += 1
    print(f"{compared} channels compared")
    assert compared > 300


def test_real_annotations_equal_edfio(real_data):
    for name in ("edfio/test_subsecond.edf", "pyedflib/test_utf8.edf", "mne-python/test.edf"):
        path = real_data / "edf" / name
        ours, theirs = read_annotations(read_header(path)), edfio.read_edf(path).annotations
        assert sorted(a.text for a in ours) == sorted(a.text for a in theirs) != []
        np.testing.assert_allclose([a.onset for a in ours], [a.onset for a in theirs], atol=1e-6)


@pytest.mark.parametrize("wanted", ["C3 C4 P3 P4 O1 O2", "O2 O1 C3 P3 P4 C4", "C4 O1"])
def test_each_channel_keeps_its_own_calibration_in_any_order(path, wanted):
    labels = ["C3", "C4", "P3", "P4", "O1", "O2"]
    ranges = [(-800, 800), (-800, 800), (-700, 900), (-900, 900), (-800, 800), (-800, 800)]
    signals = [
        edfio.EdfSignal(SINE * size, 256, label=label, physical_dimension="uV", physical_range=span)
        for size, (label, span) in enumerate(zip(labels, ranges, strict=True), 1)
    ]
    edfio.Edf(signals).write(path)
    theirs = [edfio.read_edf(path).get_signal(name).data for name in wanted.split()]
    np.testing.assert_allclose(read_eeg(path, wanted.split()).microvolts, theirs, atol=1e-3)
