"""BrainVision, EEGLAB, FIF, Nihon Kohden and Persyst."""

import pickle
import struct
import sys
import tracemalloc
import zlib
from datetime import UTC, timedelta

import h5py
import mne
import numpy as np
import pytest
import scipy.io

import espjax
from espjax.eeg.read import open_file
from espjax.errors import InputError
from tests.fixtures import formats
from tests.fixtures.edf import START
from tests.fixtures.formats import LABELS, RATE, WRITERS, microvolts, replace_in

VALUES = microvolts(10)
EEG = LABELS[:3]


@pytest.fixture
def stem(tmp_path):
    return tmp_path / "rec"


def marks(file):
    return [
        (round(a.onset, 3), a.duration and round(a.duration, 3), a.text) for a in file.annotations()
    ]


def spans(file):
    return [(round(start, 3), round(signal.duration, 3)) for start, signal in file.parts]


def samples(file):
    return np.hstack([signal.read(EEG, RATE, 0, signal.length(RATE)) for _, signal in file.parts])


def cut(path, lost_bytes):
    path.write_bytes(path.read_bytes()[:-lost_bytes])


def with_fdt(path):
    """Moves the samples out of a `.set` file, as EEGLAB does by default."""
    fields = {key: value for key, value in scipy.io.loadmat(path).items() if key[0] != "_"}
    fields["data"].T.astype("<f4").tofile(path.with_suffix(".fdt"))
    scipy.io.savemat(path, fields | {"data": f"{path.stem}.fdt"})
    return path


@pytest.mark.parametrize("name", WRITERS)
def test_microvolts_are_those_written_and_those_of_mne(stem, name, capsys):
    path = WRITERS[name](stem, VALUES, [(2, 3, "Seizure, left"), (7, 0, "Augen geöffnet")])
    capsys.readouterr()
    eeg, file = espjax.read_eeg(path), open_file(path)
    assert capsys.readouterr().out == ""
    assert (eeg.channels, eeg.rate) == (EEG, RATE)
    np.testing.assert_allclose(eeg.microvolts, VALUES[:3], atol=0.06)
    by_mne = mne.io.read_raw(WRITERS[name](stem.with_name("plain"), VALUES), verbose="error")
    by_mne = by_mne.get_data()[:3] * 1e6
    np.testing.assert_allclose(eeg.microvolts, by_mne, atol=1e-4)
    length = None if name == "nihon_kohden" else 3
    assert marks(file) == [(2, length, "Seizure, left"), (7, None, "Augen geöffnet")]
    start = {"eeglab": None, "fif": START.replace(tzinfo=UTC)}.get(name, START)
    assert (file.start, file.notices) == (start, ())

    signal = pickle.loads(pickle.dumps(file.parts[0][1]))
    assert [label[:3] for label, _ in signal.left_out()] == ["ECG"]
    pair = signal.after(1).read(["F7-FP1"], RATE, 50, 100)
    np.testing.assert_allclose(pair[0], (VALUES[1] - VALUES[0])[250:350], atol=0.12)


@pytest.mark.parametrize("name", WRITERS)
def test_a_span_is_read_without_the_rest(stem, name):
    values = np.tile(VALUES, 200)
    path = WRITERS[name](stem, values)
    path = with_fdt(path) if name == "eeglab" else path
    espjax.read_eeg(WRITERS[name](stem.with_name("imports"), VALUES))
    tracemalloc.start()
    span = open_file(path).parts[0][1].read(EEG, RATE, 300_000, 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(span, values[:3, 300_000:300_100], atol=0.06)
    assert peak < 2 * values.size


@pytest.mark.parametrize("name", ["brainvision", "eeglab", "fif", "nihon_kohden"])
def test_a_missing_extra_is_named(stem, name, monkeypatch):
    path = WRITERS[name](stem, VALUES)
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(InputError, match=r'rec\.\w+: is .*pip install ".\[formats\]"'):
        espjax.read_eeg(path)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("content", [b"", b"EEG-" + bytes(range(256))])
def test_a_damaged_file_is_refused_by_name(stem, name, content):
    path = WRITERS[name](stem, VALUES)
    path.write_bytes(content)
    with pytest.raises(InputError, match=path.name):
        open_file(path)


@pytest.mark.parametrize(
    ("name", "suffix", "bytes_a_sample"),
    [
        ("brainvision", ".eeg", 16),
        ("eeglab", ".fdt", 16),
        ("nihon_kohden", ".EEG", 10),
        ("persyst", ".dat", 8),
    ],
)
def test_a_cut_file_keeps_its_samples_and_the_marks_of_its_lost_end(
    stem, name, suffix, bytes_a_sample
):
    path = WRITERS[name](stem, VALUES, [(9, 0, "Seizure")])
    path = with_fdt(path) if name == "eeglab" else path
    before = open_file(path).parts[0][1]
    identity = before.identity()
    cut(path.with_suffix(suffix), 4 * RATE * bytes_a_sample - 1)
    file = open_file(path)
    assert (spans(file), marks(file)) == ([(0, 6)], [(9, None, "Seizure")])
    assert file.lost_seconds == (4 if name in ("eeglab", "nihon_kohden") else 0)
    np.testing.assert_allclose(samples(file), VALUES[:3, : 6 * RATE], atol=0.06)
    assert before.identity() != identity
    with pytest.raises(InputError, match=r"rec\."):
        before.read(EEG, RATE, 0, 10 * RATE)


def paused(name, stem):
    """Returns 4 s of EEG, a pause of 100 s and 6 s more, with a mark 2 s after the pause."""
    resumed, seizure = START + timedelta(seconds=104), (6, 0, "Seizure")
    if name == "brainvision":
        path = formats.write_brainvision(stem, VALUES, [seizure])
        with path.with_suffix(".vmrk").open("a") as file:
            file.write(f"Mk3=New Segment,,801,1,0,{resumed:%Y%m%d%H%M%S%f}\n")
        return path
    if name == "eeglab":
        return formats.write_eeglab(stem, VALUES, [(4 - 0.5 / RATE, 100, "boundary"), seizure])
    if name == "persyst":
        clock = [(0, 32400), (400, 32402.01), (800, 32504.01)]
        return formats.write_persyst(stem, VALUES, [seizure], clock=clock)
    later = [(resumed, VALUES[:, 800:])]
    return formats.write_nihon_kohden(stem, VALUES[:, :800], [seizure], later=later)


@pytest.mark.parametrize("name", ["brainvision", "eeglab", "nihon_kohden", "persyst"])
def test_a_pause_is_a_gap_and_moves_the_later_marks(stem, name):
    file = open_file(paused(name, stem))
    assert (spans(file), marks(file)) == ([(0, 4), (104, 6)], [(106, None, "Seizure")])
    np.testing.assert_allclose(samples(file), VALUES[:3], atol=0.06)
    with pytest.raises(InputError, match="gap from 4 s to 104 s"):
        espjax.read_eeg(file.path)


@pytest.mark.filterwarnings("ignore:Encountered unsupported voltage units")
def test_brainvision_as_integers_in_another_unit(stem):
    path = formats.write_brainvision(stem, VALUES, fmt="binary_int16", unit="mV", resolution=1e-4)
    np.testing.assert_allclose(samples(open_file(path)), VALUES[:3], atol=0.11)


def test_brainvision_with_a_greek_mu_and_a_channel_that_is_no_voltage(stem):
    path = formats.write_brainvision(stem, VALUES)
    replace_in(path, "\xb5V", "\u03bcV")
    replace_in(path, "ECG,,0.1,\u03bcV", "A1,,0.1,\xb0C")
    eeg = espjax.read_eeg(path)
    assert eeg.channels == EEG
    np.testing.assert_allclose(eeg.microvolts, VALUES[:3], atol=0.06)


def test_brainvision_markers_with_commas_and_types_of_their_own(stem):
    path = formats.write_brainvision(stem, VALUES, [(2, 0, "Seizure,2"), (3, 0, "a\\1b")])
    with path.with_suffix(".vmrk").open("a") as file:
        file.write("Mk4=Seizure,onset,801,1,0\n")
    assert marks(open_file(path)) == [
        (2, None, "Seizure,2"),
        (3, None, "a,b"),
        (4, None, "Seizure onset"),
    ]


def test_brainvision_files_that_were_renamed(stem):
    formats.write_brainvision(stem, VALUES, [(2, 0, "Seizure")])
    for suffix in (".vhdr", ".vmrk", ".eeg"):
        stem.with_suffix(suffix).rename(stem.with_name(f"anna{suffix}"))
    file = open_file(stem.with_name("anna.vhdr"))
    assert (file.start, marks(file)) == (START, [(2, None, "Seizure")])
    np.testing.assert_allclose(samples(file), VALUES[:3], atol=0.06)


def test_brainvision_by_channel_is_refused_once_it_is_cut(stem):
    path = formats.write_brainvision(stem, VALUES)
    replace_in(path, "DataOrientation=MULTIPLEXED", "DataOrientation=VECTORIZED\nDataPoints=2000")
    (VALUES * 10).astype("<f4").tofile(stem.with_suffix(".eeg"))
    np.testing.assert_allclose(samples(open_file(path)), VALUES[:3], atol=0.06)
    cut(stem.with_suffix(".eeg"), 160)
    with pytest.raises(InputError, match="does not have the size"):
        open_file(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[Binary Infos]", "[Binary Infos]\nUseBigEndianOrder=YES", "big-endian"),
        ("[Common Infos]", "[Common Infos]\nSegmentationType=MARKERBASED", "epochs"),
        ("NumberOfChannels=4", "NumberOfChannels=3", "each of its 3 channels"),
        ("NumberOfChannels=4", "NumberOfChannels=900000000", "reads 1 to 2,048"),
    ],
)
def test_brainvision_that_would_be_misread_is_refused(stem, old, new, message):
    replace_in(formats.write_brainvision(stem, VALUES), old, new)
    with pytest.raises(InputError, match=message):
        open_file(stem.with_suffix(".vhdr"))


@pytest.mark.parametrize(("name", "suffix"), [("brainvision", ".vmrk"), ("nihon_kohden", ".LOG")])
def test_missing_annotations_are_not_taken_for_none(stem, name, suffix):
    path = WRITERS[name](stem, VALUES)
    stem.with_suffix(suffix).unlink()
    assert espjax.read_eeg(path).channels == EEG
    with pytest.raises(InputError, match="are missing"):
        open_file(path).annotations()


def test_annotations_are_limited(stem):
    path = formats.write_persyst(stem, VALUES)
    with path.open("a") as file:
        file.write("1,0,0,0,x\n" * 1_100_000)
    with pytest.raises(InputError, match="limit of 1,000,000"):
        open_file(path)


def test_eeglab_in_hdf5(stem):
    file = open_file(formats.write_eeglab(stem, VALUES, [(2, 1, "a"), (3, 1, "b")], fmt="v7.3"))
    np.testing.assert_allclose(samples(file), VALUES[:3], atol=1e-3)
    assert marks(file) == [(2, 1, "a"), (3, 1, "b")]


@pytest.mark.parametrize("suffix", [".set", ".mat"])
@pytest.mark.parametrize("is_hdf5", [False, True])
def test_a_matlab_file_that_inflates_is_refused(stem, suffix, is_hdf5):
    path, top = stem.with_suffix(suffix), b"MATLAB".ljust(124)
    if is_hdf5:
        with h5py.File(path, "w", userblock_size=512) as file:
            file.create_dataset("EEG/data", (1 << 14, 1 << 15), "f8", chunks=True)
        with path.open("r+b") as file:
            file.write(top + b"\x00\x02IM")
    else:
        packed = zlib.compress(struct.pack("<II", 14, 1 << 31) + bytes(1 << 16))
        path.write_bytes(top + b"\x00\x01IM" + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="limit of 100 times its size"):
        open_file(path, 200)


@pytest.mark.parametrize("start", [START, None])
def test_a_cropped_fif_counts_from_its_first_sample(stem, start):
    raw = formats.mne_raw(VALUES, [(6, 1, "Seizure")], start).crop(4)
    file = open_file(formats.save_fif(raw, stem))
    assert (file.start, marks(file)) == (
        start and start.replace(tzinfo=UTC) + timedelta(seconds=4),
        [(2, 1, "Seizure")],
    )


def test_fif_gives_its_types_and_bad_channels(stem):
    labels, types = ("LA1", "LA2", "LA3", "LA4"), ["seeg", "seeg", "seeg", "ecg"]
    raw = formats.mne_raw(VALUES, labels=labels, types=types)
    raw.info["bads"] = ["LA2"]
    assert espjax.read_eeg(formats.save_fif(raw, stem)).channels == ("LA1", "LA3")


def test_fif_skips_are_gaps_and_joins_are_breaks(stem):
    first = formats.mne_raw(VALUES, [(0, 1, "BAD_ACQ_SKIP"), (4, 2, "BAD_ACQ_SKIP"), (8, 0, "Sz")])
    joined = mne.concatenate_raws([first, formats.mne_raw(VALUES)], verbose="error")
    file = open_file(formats.save_fif(joined, stem))
    assert (spans(file), marks(file)) == ([(0, 3), (5, 4), (9, 10)], [(7, None, "Sz")])
    assert file.start == START.replace(tzinfo=UTC) + timedelta(seconds=1)
    assert "interrupted for a time that it does not state" in file.notices[-1]


def test_a_fif_that_was_renamed_to_its_own_continuation_is_refused(stem):
    path = formats.save_fif(formats.mne_raw(np.tile(VALUES, 20)), stem, split_size=1_500_000)
    with pytest.raises(InputError, match="goes on in itself"):
        open_file(path.replace(stem.with_name("rec-1.fif")))


def test_brainvision_at_a_rate_that_its_header_rounds(stem):
    path = formats.write_brainvision(stem, VALUES)
    replace_in(path, "SamplingInterval=5000.0", "SamplingInterval=3333.3333")
    assert espjax.read_eeg(path).rate == 300


def test_a_cut_fif_is_read_as_far_as_it_is_whole(stem):
    path = formats.write_fif(stem, VALUES)
    cut(path, 10_000)
    file = open_file(path)
    assert (spans(file), file.notices) == ([(0, 6)], ("cut short: 6 s are read",))
    np.testing.assert_allclose(samples(file), VALUES[:3, : 6 * RATE], atol=1e-3)


@pytest.mark.parametrize(("text", "encoding"), [("発作", "cp932"), ("Crise généralisée", "cp1252")])
def test_nihon_kohden_in_a_local_encoding(stem, text, encoding):
    path = formats.write_nihon_kohden(stem, VALUES, [(2, 0, text)], encoding=encoding)
    assert marks(open_file(path)) == [(2, None, text)]


def test_nihon_kohden_with_a_repeated_name(stem):
    path = formats.write_nihon_kohden(stem, VALUES)
    stem.with_suffix(".21E").write_text("[ELECTRODE]\n0026=F7\n")
    assert open_file(path).parts[0][1].labels == (*EEG, "F7")


def test_nihon_kohden_that_mne_would_misread_is_refused(stem):
    path = formats.write_nihon_kohden(stem, VALUES[:, :RATE])
    path.write_bytes(path.read_bytes().replace(b"1100C", b"1200A") + bytes(100_000))
    with pytest.raises(InputError, match=r"EEG-1200A\. Export it as EDF"):
        open_file(path)


def test_persyst_goes_by_its_channel_numbers_and_header_length(stem):
    path = formats.write_persyst(stem, VALUES, clock=[(0, 36000.5)])
    replace_in(path, "FP1-Ref=1\r\nF7-Ref=2", "F7-Ref=2\r\nFP1-Ref=1")
    replace_in(path, "HeaderLength=0", "HeaderLength=6")
    replace_in(path, "File=rec.dat", "File=D:\\EEG\\REC.DAT")
    replace_in(path, "BirthDate=01/02/70", "")
    stem.with_suffix(".dat").write_bytes(b"header" + stem.with_suffix(".dat").read_bytes())
    file = open_file(path)
    np.testing.assert_allclose(samples(file), VALUES[:3], atol=0.06)
    assert file.start == START + timedelta(seconds=3600.5)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.TRC", "Micromed is not read. Export"),
        ("a.nwb", "NWB .* pynwb"),
        ("a.fdt", "its .set file"),
    ],
)
def test_a_file_that_is_not_read_is_named_with_a_remedy(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        espjax.read_eeg(tmp_path / name)
