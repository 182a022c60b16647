"""The Kaggle contests of 2014 and of 2016 (Melbourne)."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from espjax.eeg.read import read_eeg
from espjax.eeg.signal import has_signal
from espjax.errors import InputError
from espjax.sources.common.contest_clips import read_outline
from espjax.sources.registry import read_cohort
from tests.fixtures.contests import (
    DOG_RATE,
    clip_microvolts,
    fail_integrity_check,
    write_aes_clip,
    write_melbourne_clip,
)


def clips(cohort):
    return {clip.name.rpartition("/")[2]: clip for _, _, clip in cohort.recordings()}


def groups(cohort):
    found = {}
    for subject, _, clip in cohort.recordings():
        found.setdefault((subject.id, clip.group or clip.name), []).append(clip.signal.path.stem)
    return list(found.values())


def assert_own_signal(clip, preictal, rate=400):
    """Leaves out the ends, which resampling smooths. The files hold whole microvolts."""
    signal = pickle.loads(pickle.dumps(clip.signal))
    times = np.arange(rate // 2, signal.length(rate) - rate // 2) / rate
    expected = clip_microvolts(signal.path.name, len(signal.channels), times, preictal)
    read = signal.read(signal.channels, rate, rate // 2, len(times))
    np.testing.assert_allclose(read, expected, atol=1.5)


@pytest.mark.parametrize("how", ["", "compressed", "v7.3"])
@pytest.mark.parametrize(("rate", "channels"), [(DOG_RATE, 15), (5000, 24)])
def test_kaggle_clips_give_their_rate_channels_and_signal(tmp_path, how, rate, channels):
    write_aes_clip(
        tmp_path, "A_1", "preictal", 1, 1, rate=rate, channels=channels, seconds=2, how=how
    )
    cohort = read_cohort(tmp_path)
    ((subject, _, clip),) = cohort.recordings()
    assert (cohort.format, cohort.shared_channels, subject.id) == ("kaggle", False, "A_1")
    assert (clip.label, len(clip.signal.channels)) == (1, channels)
    assert clip.signal.rate == pytest.approx(rate)
    assert_own_signal(clip, preictal=True)


@pytest.mark.parametrize("how", ["", "compressed"])
def test_kaggle_clips_are_grouped_by_sequence_not_by_sixes(tmp_path, how):
    for number, sequence in enumerate([1, 2, 3, 5, 1, 2, 3, 4, 5, 6, 2, 2], 1):
        write_aes_clip(tmp_path, "Dog_4", "preictal", number, sequence, seconds=1, how=how)
    write_aes_clip(tmp_path, "Dog_4", "interictal", 1, 3, seconds=1, how=how)
    assert sorted(map(len, groups(read_cohort(tmp_path)))) == [1, 1, 1, 4, 6]


@pytest.mark.parametrize("how", ["", "compressed"])
def test_opening_a_clip_does_not_load_its_signal(tmp_path, how):
    path = tmp_path / "Dog_1_preictal_segment_0001.mat"
    fields = {"data": np.zeros((16, 10**6), np.int16), "sampling_frequency": 400.0, "sequence": 4}
    savemat(path, {"preictal_segment_1": fields}, do_compression=bool(how))
    tracemalloc.start()
    outline = read_outline(path, with_fields=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (outline.shape, outline.fields) == (
        (16, 10**6),
        {"sampling_frequency": 400, "sequence": 4},
    )
    assert peak < fields["data"].nbytes / 4


def test_a_damaged_kaggle_clip_is_named_and_a_test_clip_keeps_its_row(tmp_path):
    write_aes_clip(tmp_path, "Dog_1", "interictal", 1, 1, seconds=1)
    odd = write_aes_clip(tmp_path, "Dog_1", "interictal", 2, 2, seconds=2, how="compressed")
    fail_integrity_check(odd)
    cut = write_aes_clip(tmp_path, "Dog_1", "test", 1, seconds=1)
    cut.write_bytes(cut.read_bytes()[:5000])
    whole = write_aes_clip(tmp_path, "Dog_1", "test", 2, seconds=1)
    cohort = read_cohort(tmp_path / "Dog_1")
    assert [item.path for item in cohort.skipped] == [cut.name]
    assert_own_signal(clips(cohort)[odd.name], preictal=False)
    assert clips(cohort)[whole.name].label == -1
    assert cohort.contest.header == ("clip", "preictal")
    assert list(cohort.contest.clips.values()) == [cut.name, whole.name]


@pytest.fixture
def melbourne(tmp_path):
    for name in ("1_1_0", "1_6_0", "1_7_0", "1_8_0", "1_45_1"):
        write_melbourne_clip(tmp_path / f"train_1/{name}.mat", name.endswith("1"), seconds=2)
    for name in ("test_1/1_1", "test_1/1_2", "test_1/1_3", "test_1_new/new_1_1"):
        write_melbourne_clip(tmp_path / f"{name}.mat", seconds=2)
    rows = ["1_1_0.mat,0,1", "1_6_0.mat,0,1", "1_7_0.mat,0,1", "1_8_0.mat,0,0", "1_45_1.mat,1,1"]
    table = "\n".join(["image,class,safe", *rows, "1_1.mat,1,1", "1_3.mat,1,1"])
    (tmp_path / "train_and_test_data_labels_safe.csv").write_text(table)
    return tmp_path


def test_melbournes_table_drops_unsafe_clips_and_adds_released_ones(melbourne):
    cohort = read_cohort(melbourne)
    assert sorted(groups(cohort)) == [
        ["1_1", "1_3"],
        ["1_1_0", "1_6_0"],
        ["1_45_1"],
        ["1_7_0"],
        ["new_1_1"],
    ]
    assert [clips(cohort)[f"{name}.mat"].label for name in ("1_1", "1_1_0", "new_1_1")] == [
        1,
        0,
        -1,
    ]
    assert {item.path for item in cohort.skipped} == {"test_1/1_2.mat", "train_1/1_8_0.mat"}
    assert cohort.contest.clips == {"test_1_new/new_1_1.mat": "new_1_1.mat"}
    assert "1_8_0.mat" not in clips(read_cohort(melbourne / "train_1"))


def test_melbourne_without_its_table_says_so_and_a_bad_table_is_refused(melbourne):
    table = melbourne / "train_and_test_data_labels_safe.csv"
    table.write_text("image,class,safe\n1_1_0.mat,0,2\n")
    with pytest.raises(InputError, match="line 2: safe is 2"):
        read_cohort(melbourne)
    table.write_text("image,class,safe\n")
    assert "may be unsafe" in read_cohort(melbourne).notices[0]
    table.unlink()
    assert "may be unsafe" in read_cohort(melbourne).notices[0]


def test_the_melbourne_file_that_fails_scipys_integrity_check_is_read(melbourne):
    fail_integrity_check(path := melbourne / "train_1/1_45_1.mat")
    with pytest.raises(ValueError, match="Did not fully consume"):
        loadmat(path)
    assert_own_signal(clips(read_cohort(melbourne))[path.name], preictal=True)
    assert read_eeg(path).rate == 400


def test_a_dropout_has_no_signal_and_another_rate_is_refused(tmp_path):
    write_melbourne_clip(tmp_path / "train_2/2_1_0.mat", seconds=4, dropout=slice(700, None))
    write_melbourne_clip(tmp_path / "train_2/2_2_0.mat", seconds=1, rate=500.0)
    dropout, other = (clip.signal for clip in clips(read_cohort(tmp_path)).values())
    windows = np.stack([dropout.read(dropout.channels, 400, at, 800) for at in (0, 800)])
    assert has_signal(windows, 400).tolist() == [True, False]
    with pytest.raises(InputError, match=r"states 500"):
        other.read(other.channels, 400, 0, 1)


def test_the_ecosystem_layout_gives_hours_loose_clips_and_public_answers(tmp_path):
    for name in ("6_0", "7_0", "150_1", "151_1", "170_1"):
        write_melbourne_clip(
            tmp_path / f"Pat2Train/Pat2Train_{name}.mat", name[-1] == "1", seconds=2
        )
    for number in (1, 2):
        write_melbourne_clip(tmp_path / f"Pat2Test/Pat2Test_{number}_0.mat", seconds=2)
    (tmp_path / "contest_test_data_labels_public.csv").write_text(
        "image,class,usage\nPat2Test_1_0.mat,1.0,Public\nPat2Test_2_0.mat,,Private\n"
    )
    cohort = read_cohort(tmp_path)
    assert [group for group in groups(cohort) if len(group) > 1] == [
        ["Pat2Train_151_1", "Pat2Train_170_1"]
    ]
    assert clips(cohort)["Pat2Test_1_0.mat"].label == -1
    assert cohort.contest.answers == {"Pat2Test/Pat2Test_1_0.mat": (1, "public")}
    assert_own_signal(clips(cohort)["Pat2Train_150_1.mat"], preictal=True)
