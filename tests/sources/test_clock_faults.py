"""Marks, pauses, clocks and units that were once misread, and others of their kinds."""

import struct
from datetime import UTC, datetime

import edfio
import numpy as np
import pytest
import scipy.io

import espjax
from espjax.cli import main
from espjax.eeg.read import open_file
from espjax.errors import InputError
from espjax.sources.registry import read_cohort
from tests.fixtures import formats
from tests.fixtures.edf import write_edf
from tests.fixtures.formats import LABELS, RATE
from tests.fixtures.sources import at, starts, write_text
from tests.fixtures.wards import HOUR, inspect, told, totals, write_bids, write_hours, write_scans

EVENTS = "onset\tduration\ttrial_type\n"
BERLIN = "--config.data.timezone=Europe/Berlin"


def onsets(found):
    return [row["onset_seconds"] for row in found["seizures"]]


def write_paused(stem, recorder, marked):
    """Writes 3 h at 1 Hz, a pause of 8 h, and 3 h more, with a mark 600 s into the second part."""
    values = np.random.default_rng(0).normal(0, 20, (len(LABELS), 6 * HOUR))
    if recorder == "edf":
        records = [60 * n + 8 * HOUR * (n >= 180) for n in range(360)]
        options = {"rate": 60, "record_seconds": 60, "microvolts": values, "onsets": records}
        marks = [(40200, 30, "Seizure")] * marked
        return write_edf(stem.with_suffix(".edf"), LABELS, annotations=marks, **options)
    marks = [(11400, 30, "Seizure")] * marked
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(formats, "RATE", 1)
        if recorder == "eeglab":
            return formats.write_eeglab(stem, values, [(3 * HOUR, 8 * HOUR, "boundary"), *marks])
        path = formats.write_brainvision(stem, values, marks).with_suffix(".vmrk")
    line = f"Mk9=New Segment,,{3 * HOUR + 1},1,0,{at(11 * HOUR):%Y%m%d%H%M%S%f}"
    return path.write_text(f"{path.read_text().rstrip()}\n{line}\n")


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("recorder", ["brainvision", "eeglab", "edf"])
def test_events_tsv_counts_stored_samples(tmp_path, recorder, marked):
    write_paused(tmp_path / "sub-1/eeg/sub-1_eeg", recorder, marked)
    events = write_text(tmp_path / "sub-1/eeg/sub-1_events.tsv", f"{EVENTS}11400\t30\tseizure")
    found = inspect(tmp_path)
    assert (onsets(found), totals(found, "preictal_seconds")) == ([40200], 300)
    assert ("would give 11400 s" in told(found)) == (not marked)
    events.write_text(f"{EVENTS}40200\t30\tseizure")
    found = inspect(tmp_path)
    assert onsets(found) == [40200]
    assert "since only that fits the file" in told(found)


def test_a_labs_seconds_that_could_be_either_get_a_notice(tmp_path):
    write_paused(tmp_path / "a", "edf", False)
    write_text(tmp_path / "seizures.csv", "file,onset,end\na,11400,11430")
    found = inspect(tmp_path)
    assert onsets(found) == [11400]
    assert "would give 40200 s" in told(found)
    assert "the seizure lies in a pause" in told(found)
    found = inspect(tmp_path, "--config.data.columns=onset=onset_stored")
    assert (onsets(found), "pause" in told(found)) == ([40200], False)


def spans(path):
    return [(start, signal.duration) for start, signal in open_file(path).parts]


def test_eeglabs_numeric_boundary_is_a_break(tmp_path):
    path = formats.write_eeglab(tmp_path / "a", formats.microvolts(10), [(4, 50, "boundary")])
    saved = scipy.io.loadmat(path)
    saved["event"][0, 0]["type"] = np.array([[-99.0]])
    scipy.io.savemat(path, {key: value for key, value in saved.items() if key[0] != "_"})
    assert spans(path) == [(0, 4), (54, 6)]


def test_a_biosemi_pause_is_a_break_and_no_sample_moves(tmp_path):
    eeg, status = np.arange(1000.0), np.full(1000, 0x100000 + 7.0)
    status[[*range(100), *range(430, 500)]] += 1 << 16
    exact = {"physical_range": (-(2**23), 2**23 - 1), "physical_dimension": "uV"}
    pairs = (("C3", eeg), ("Status", status))
    edfio.Bdf([edfio.BdfSignal(x, 100, label=name, **exact) for name, x in pairs]).write(
        tmp_path / "a.bdf"
    )
    assert spans(tmp_path / "a.bdf") == [(0, 4.3), (4.3, 5.7)]
    later = open_file(tmp_path / "a.bdf").parts[1][1]
    np.testing.assert_array_equal(later.read(["C3"], 100, 5, 565)[0], eeg[435:])
    np.testing.assert_array_equal(later.after(1).read(["C3"], 100, 0, 400)[0], eeg[600:])


@pytest.mark.parametrize("recorder", ["edf", "brainvision", "eeglab", "fif", "persyst"])
def test_a_join_and_a_skip_mean_the_same_in_every_format(tmp_path, recorder):
    marks, values = [(2.5, 0, "EDGE boundary"), (6, 1, "BAD_ACQ_SKIP")], formats.microvolts(10)
    if recorder == "edf":
        path = write_edf(tmp_path / "a.edf", annotations=marks)
    else:
        path = formats.WRITERS[recorder](tmp_path / "a", values, marks)
    assert spans(path) == [(0, 2.5), (2.5, 3.5), (7, 3)]


def test_a_fifs_offset_from_utc_gives_its_wall_time(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "RATE", 1)
    raw = formats.mne_raw(np.ones((4, 6 * HOUR)), start=datetime(2024, 3, 1, 7, tzinfo=UTC))
    write_text(tmp_path / "seizures.csv", "onset,duration\n2024-03-01 12:00:00,30")
    formats.save_fif(raw, tmp_path / "a")
    assert "taken to be UTC" in told(inspect(tmp_path))
    assert onsets(inspect(tmp_path, BERLIN)) == [14400]
    with raw.info._unlock():
        raw.info["utc_offset"] = "+01:00"
    formats.save_fif(raw, tmp_path / "a", overwrite=True)
    assert onsets(inspect(tmp_path)) == [14400]
    assert read_cohort(tmp_path).subjects[0].sessions[0].time_of_day == 8 * HOUR


def test_scans_with_one_local_time_and_one_with_a_zone(tmp_path):
    first, second = (write_bids(tmp_path, f"run-{n}", 1, "5\t9\tseizure") for n in (1, 2))
    rows = f"eeg/{first.name}\t2019-05-17T09:00:00\neeg/{second.name}\t2019-05-17T14:00:00Z"
    write_text(tmp_path / "sub-01/sub-01_scans.tsv", f"filename\tacq_time\n{rows}")
    assert "some state no zone" in told(inspect(tmp_path))
    found = inspect(tmp_path / "sub-01/ses-1", "--config.data.timezone=America/New_York")
    assert (onsets(found), "zone" in told(found)) == ([5, 3605], False)


@pytest.mark.parametrize("onset", ["2024-03-31 05:00:00", "05:00:00"])
def test_clocks_that_go_forward_inside_a_file(tmp_path, onset, capsys):
    write_hours(tmp_path / "a.edf", 4.5, start=datetime(2024, 3, 31, 0, 45))
    table = write_text(tmp_path / "seizures.csv", f"file,onset,duration\na,{onset},30")
    assert "the clocks changed between" in told(inspect(tmp_path))
    found = inspect(tmp_path, BERLIN)
    assert (onsets(found), "clocks" in told(found)) == ([3.25 * HOUR], False)
    table.write_text("onset\n2024-03-31 02:30:00")
    assert main(["inspect", str(tmp_path), BERLIN]) == 2
    assert "never, as they went forward" in capsys.readouterr().err
    assert main(["inspect", str(tmp_path), "--config.data.timezone=berlin"]) == 2
    assert "such as Europe/Berlin" in capsys.readouterr().err


def test_two_days_under_one_placeholder_date_keep_their_order(tmp_path):
    for day, hour in ((1, 14), (2, 11)):
        write_hours(tmp_path / f"day{day}.edf", 2, [(5, 9, "sz")], start=datetime(2000, 1, 1, hour))
    (session,) = read_cohort(tmp_path).subjects[0].sessions
    assert (starts(session), session.start) == ({"day1.edf": 0, "day2.edf": 21 * HOUR}, None)
    for day, hour in ((1, 14), (2, 11)):
        write_hours(tmp_path / f"day{day}.edf", 2, [(5, 9, "sz")], start=datetime(2011, 5, 5, hour))
    assert "before it by its time" in told(inspect(tmp_path))


@pytest.mark.parametrize(
    "sidecar", ["sub-01/ses-1/eeg/sub-01_ses-1_task-x_", "sub-01/sub-01_", "task-x_"]
)
def test_an_events_tsv_with_fewer_entities_is_inherited(tmp_path, sidecar):
    write_bids(tmp_path, "task-x_run-1", 1)
    write_text(tmp_path / f"{sidecar}events.tsv", f"{EVENTS}500\t30\tseizure")
    write_text(tmp_path / "task-y_events.tsv", f"{EVENTS}900\t30\tseizure")
    for folder in (tmp_path, tmp_path / "sub-01"):
        found = inspect(folder)
        assert (onsets(found), "not here" in told(found)) == ([500], False)
    write_bids(tmp_path, "task-x_run-1", 1, "700\t30\tseizure")
    found = inspect(tmp_path)
    assert (onsets(found), "not here" in told(found)) == ([700], False)


def test_channels_and_mains_are_inherited_from_above_one_subject(tmp_path):
    write_bids(tmp_path, "task-x", 1, "5\t9\tseizure")
    write_text(tmp_path / "task-x_channels.tsv", "name\ttype\nC3\tEEG\nC4\tECG")
    write_text(tmp_path / "task-x_eeg.json", '{"PowerLineFrequency": 50}')
    write_text(tmp_path / "sub-01/sub-01_task-x_eeg.json", '{"PowerLineFrequency": 60}')
    cohort = read_cohort(tmp_path / "sub-01")
    assert (next(cohort.recordings())[2].signal.channels, cohort.mains) == (("C3",), 60)


@pytest.mark.parametrize("text", ["Seizure@@EEG T3-Ref", "sz_gen_m_myoAtonic", "BAD_seizure"])
def test_marks_with_a_channel_or_a_code_are_seizures(tmp_path, text):
    write_hours(tmp_path / "a.edf", 1, [(500, 20, text)])
    assert onsets(inspect(tmp_path)) == [500]


def write_encoded(path, text, encoding):
    raw = text.encode(encoding)
    write_hours(path, 1, [(500, 20, "~" * len(raw))])
    path.write_bytes(path.read_bytes().replace(b"\x14" + b"~" * len(raw), b"\x14" + raw))


@pytest.mark.parametrize(
    ("encoding", "known", "own"),
    [
        ("gbk", "癫痫发作", "事件甲"),
        ("shift_jis", "発作", "イベント"),
        ("cp1251", "Приступ", "Событие"),
    ],
)
def test_marks_in_a_national_encoding(tmp_path, encoding, known, own):
    write_encoded(tmp_path / "a.edf", known, encoding)
    found = inspect(tmp_path)
    assert (onsets(found), found["annotations"][0]["text"]) == ([500], known)
    assert f"read as {encoding}" in told(found)
    write_encoded(tmp_path / "a.edf", own, encoding)
    with pytest.raises(InputError, match=r"another encoding.*data\.encoding"):
        read_cohort(tmp_path)
    flags = (f"--config.data.encoding={encoding}", f"--config.data.seizure_labels={own}")
    assert onsets(inspect(tmp_path, *flags)) == [500]
    (tmp_path / "seizures.csv").write_bytes(f"subject,file,onset\n{own},a,9".encode(encoding))
    assert inspect(tmp_path, flags[0])["subjects"][0]["id"] == own


def test_nihon_kohden_inputs_of_one_name_keep_their_gains(tmp_path):
    values = formats.microvolts(5)
    path = formats.write_nihon_kohden(tmp_path / "a", values)
    content = path.read_bytes().replace(struct.pack("B9x", 26), struct.pack("B9x", 42))
    path.write_bytes(content)
    path.with_suffix(".21E").write_text("[ELECTRODE]\n0000=C3\n0042=C3\n")
    eeg = espjax.read_eeg(path, "C3")
    np.testing.assert_allclose(eeg.microvolts[0], values[0], atol=0.06)
    assert eeg.rate == RATE


@pytest.mark.parametrize(("factor", "unit"), [(1e-6, "volts"), (1e-3, "millivolts"), (1e3, "nano")])
def test_an_amplitude_that_cannot_be_eeg_is_named_for_each_channel(tmp_path, factor, unit):
    random = np.random.default_rng(0)
    for folder in ("preictal", "interictal"):
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / "a.npy", random.normal(0, 25, (3, 999)) * [[1], [factor], [0]])
    found = inspect(tmp_path, "--rate=200")
    (odd,) = found["amplitudes"]
    assert (odd["channel"], len(odd["recordings"])) == ("CH2", 2)
    assert odd["microvolts"] == pytest.approx(25 * factor, rel=0.1)
    assert f"probably {unit}" in told(found)


def test_clips_in_volts_are_refused_by_their_unit(tmp_path):
    for number, folder in enumerate(("preictal", "interictal")):
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / "a.npy", np.random.default_rng(number).normal(0, 25e-6, 999))
    with pytest.raises(InputError, match="probably volts"):
        espjax.open_dataset(tmp_path, rate=200)


def test_files_and_rows_in_the_hour_that_the_clocks_repeat(tmp_path):
    for number, (hour, minute) in enumerate([(1, 40), (2, 20), (2, 0), (2, 40), (3, 20)]):
        start = datetime(2024, 10, 27, hour, minute)
        write_hours(tmp_path / f"eeg/{number}.edf", 2 / 3, [(5, 9, "sz")], start=start)
    assert onsets(inspect(tmp_path / "eeg", BERLIN)) == [5 + 2400 * n for n in range(5)]
    (tmp_path / "eeg/0.edf").unlink()
    assert "1.edf: starts in the hour in which" in told(inspect(tmp_path / "eeg", BERLIN))

    rows = [f"2024-10-27 0{hour}:00,3600,{n}" for n, hour in enumerate([1, 2, 2, 3])]
    write_text(tmp_path / "rows/a/features.csv", "\n".join(["time,duration,x", *rows]))
    write_text(tmp_path / "rows/seizures.csv", "onset\n2024-10-27 03:30")
    found = inspect(tmp_path / "rows", BERLIN)
    assert (onsets(found), totals(found, "recorded_seconds")) == ([3.5 * HOUR], 4 * HOUR)


def test_scans_that_state_utc_for_only_one_of_two_sessions(tmp_path):
    first = write_bids(tmp_path, "run-1", 1, "5\t9\tseizure")
    second = write_bids(tmp_path, "run-2", 1, "5\t9\tseizure", session="2", start=at(5 * HOUR))
    write_scans({first: at(0), second: at(5 * HOUR).replace(tzinfo=UTC)})
    found = inspect(tmp_path)
    assert onsets(found) == [5, 5 * HOUR + 5]
    assert "some state no zone" in told(found)


@pytest.mark.parametrize(
    ("header", "cells", "answer", "kept"),
    [
        ("confirmed", ("yes", "no"), None, [1000]),
        ("artifact", ("0", "1"), None, [1000]),
        ("vigilance", ("asleep", "awake"), None, [1000, 3000]),
        ("unit", ("s", "s"), None, [1000, 3000]),
        ("echt", ("ja", "nein"), "yes", [1000]),
        ("notes", ("n/a", "not a seizure"), "type", [1000]),
        ("unit", ("min", "min"), "ignore", [1000, 3000]),
    ],
)
def test_a_further_column_of_events_tsv(tmp_path, header, cells, answer, kept):
    rows = [f"{onset}\t9\tseizure\t{cell}" for onset, cell in zip((1000, 3000), cells, strict=True)]
    events = "\n".join([f"onset\tduration\ttrial_type\t{header}", *rows, "3300\t1\tblink\tno"])
    write_bids(tmp_path, "run-1", 1, events)
    flags = [f"--config.data.columns={header}={answer}"] * bool(answer)
    if answer:
        with pytest.raises(InputError, match=flags[0]):
            read_cohort(tmp_path)
    found = inspect(tmp_path, *flags)
    assert onsets(found) == kept
    assert ("Not counted as a seizure" in told(found)) == (len(kept) == 1)


@pytest.mark.parametrize(
    ("skip", "parts", "onset"),
    [
        ((50, 2), [(0, 10), (52, 8)], 55),
        ((8, 45), [(0, 8), (53, 7)], 55),
        ((10, 40), [(0, 10), (50, 10)], 55),
        ((0, 2), [(0, 8), (48, 10)], 53),
        ((0, 10), [(0, 10)], 5),
    ],
)
def test_filler_at_the_edge_of_a_gap_is_left_out(tmp_path, skip, parts, onset):
    marks, records = [(*skip, "BAD_ACQ_SKIP"), (55, 1, "Seizure")], [*range(10), *range(50, 60)]
    path = write_edf(tmp_path / "a.edf", seconds=20, onsets=records, annotations=marks)
    file = open_file(path)
    assert (spans(path), file.start) == (parts, at(55 - onset))
    assert file.read_annotations()[-1].onset == file.pauses.elapsed(15, 16)[0] == onset
    assert ("BAD_ACQ_SKIP" in str(file.notices)) == (skip != (10, 40))


@pytest.mark.parametrize(("text", "after"), [("BAD_ACQ_SKIP", (1001, 5)), ("boundary", (1000, 6))])
def test_a_mark_at_a_pause_does_not_shorten_what_the_file_states(tmp_path, text, after):
    path = formats.write_brainvision(tmp_path / "a", formats.microvolts(10), [(4, 1, text)])
    markers = path.with_suffix(".vmrk")
    line = f"Mk9=New Segment,,{int(4 * RATE) + 1},1,0,{at(1000):%Y%m%d%H%M%S%f}"
    markers.write_text(f"{markers.read_text().rstrip()}\n{line}\n")
    assert spans(path) == [(0, 4), after]


@pytest.mark.parametrize(
    ("unit", "high", "parts"), [("", 255, [(0, 10)]), ("Boolean", 1 << 16, [(0, 3), (3, 7)])]
)
def test_only_unscaled_status_holds_biosemis_flags(tmp_path, unit, high, parts):
    status = np.zeros(1000)
    status[300:310] = high if unit else 1
    limits = (-(2**23), 2**23 - 1) if unit else (0, high)
    signals = [
        edfio.BdfSignal(np.arange(1000.0), 100, label="C3", physical_dimension="uV"),
        edfio.BdfSignal(
            status, 100, label="Status", physical_dimension=unit, physical_range=limits
        ),
    ]
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    assert spans(tmp_path / "a.bdf") == parts


def test_open_dataset_places_dated_seizures_as_inspect_does(tmp_path):
    values = np.random.default_rng(0).normal(0, 20, (2, 8 * 6 * HOUR))
    night = datetime(2024, 3, 31)
    write_edf(tmp_path / "a.edf", seconds=6 * HOUR, rate=8, start=night, microvolts=values)
    rows = "2024-03-31 05:00:00,30\n2024-03-31T04:00:00Z,30"
    write_text(tmp_path / "seizures.csv", f"onset,duration\n{rows}")
    options = {"interictal_margin": "10min", "split": "seizure", "timezone": "Europe/Berlin"}
    dataset = espjax.open_dataset(tmp_path, **options)
    (history,) = dataset._tables[0].plan.histories().values()
    assert history.onsets.tolist() == onsets(inspect(tmp_path, BERLIN)) == [4 * HOUR, 5 * HOUR]
    found = dataset.score([np.full(len(fold.test), 0.5) for fold in dataset.folds])
    assert found["clock"] is None


@pytest.mark.parametrize("name", ["dataset_info.json", "config.json"])
def test_a_labs_own_file_does_not_make_its_folder_one_of_espjaxs(tmp_path, name):
    for person in "ab":
        write_text(tmp_path / person / "seizures.csv", "file,onset,end\nx.edf,5,6")
        write_edf(tmp_path / person / "x.edf")
    write_text(tmp_path / "b" / name, '{"format_version": 2}')
    assert [row["subject"] for row in inspect(tmp_path)["seizures"]] == ["a", "b"]
