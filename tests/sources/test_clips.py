import numpy as np
import pytest
from scipy import io

from espjax.core.cohort import INTERICTAL, PREICTAL
from espjax.errors import InputError
from espjax.sources.registry import read_cohort
from tests.fixtures.edf import write_edf


def write_clips(root, *names):
    for seed, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(root / name, np.random.default_rng(seed).normal(size=(2, 400)))


def test_labels_formats_and_other_folders(tmp_path):
    write_clips(tmp_path, "Preictal/a.npy", "interictal/b.npy", "ictal/c.npy")
    write_edf(tmp_path / "interictal/c.edf")
    (tmp_path / "interictal/d.mat").write_text("damaged")
    cohort = read_cohort(tmp_path, 200)
    assert [(r.name, r.label, r.signal.rate) for _, _, r in cohort.recordings()] == [
        ("interictal/b.npy", INTERICTAL, 200),
        ("interictal/c.edf", INTERICTAL, 256),
        ("Preictal/a.npy", PREICTAL, 200),
    ]
    assert (cohort.has_timeline, cohort.has_subject_ids) == (False, False)
    assert [item.path for item in cohort.skipped] == ["interictal/d.mat"]
    assert cohort.notices[0].startswith("ictal: left out")


def test_two_clips_with_the_same_samples_share_a_group(tmp_path):
    write_clips(tmp_path, "preictal/a.npy", "interictal/b.npy")
    io.savemat(tmp_path / "preictal/z.mat", {"x": np.load(tmp_path / "preictal/a.npy").T})
    groups = [recording.group for _, _, recording in read_cohort(tmp_path, 200).recordings()]
    assert groups == ["interictal/b.npy", "preictal/a.npy", "preictal/a.npy"]


@pytest.mark.parametrize("layout", ["{subject}/{label}/a.npy", "{label}/{subject}/a.npy"])
def test_subjects_outside_or_inside_the_class_folders(tmp_path, layout):
    labels = ("preictal", "interictal")
    write_clips(
        tmp_path, *(layout.format(subject=s, label=x) for s in ("p1", "p2") for x in labels)
    )
    cohort = read_cohort(tmp_path, 200)
    assert cohort.has_subject_ids
    assert [(s.id, len(s.sessions[0].recordings)) for s in cohort.subjects] == [
        ("p1", 2),
        ("p2", 2),
    ]


def test_one_class_or_no_rate_is_one_message(tmp_path):
    write_clips(tmp_path, "preictal/a.npy")
    with pytest.raises(InputError, match="no interictal/ folder"):
        read_cohort(tmp_path, 200)
    write_clips(tmp_path, "interictal/a.npy")
    with pytest.raises(InputError, match=r"--config\.data\.rate"):
        read_cohort(tmp_path)


def test_delhi(real_data):
    recordings = [r for _, _, r in read_cohort(real_data / "delhi", 200).recordings()]
    assert (len(recordings), len({r.group for r in recordings})) == (70, 68)
    stored = io.loadmat(recordings[0].signal.path)["interictal"].T
    np.testing.assert_array_equal(recordings[0].signal.read(["CH1"], 200, 0, 1024), stored)
