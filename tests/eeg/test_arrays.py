import h5py
import numpy as np
import pytest
from scipy import io

from espjax.eeg.read import open_file, read_eeg
from espjax.eeg.signal import has_signal
from espjax.errors import InputError

CLIP = np.random.default_rng(0).normal(0, 30, size=(3, 400)).astype(np.float32)


@pytest.mark.parametrize("stored", [CLIP, CLIP.T], ids=["channels first", "time first"])
def test_time_is_the_longer_axis(tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    io.savemat(tmp_path / "a.mat", {"anything": stored})
    for name in ("a.npy", "a.mat"):
        eeg = read_eeg(tmp_path / name, rate=200)
        assert (eeg.channels, eeg.rate) == (("CH1", "CH2", "CH3"), 200)
        np.testing.assert_array_equal(eeg.microvolts, CLIP)


def test_a_struct_states_its_rate_and_channels(tmp_path):
    struct = {"data": CLIP, "times": np.arange(400), "fs": 100, "channels": ["C3", "T3", "Cz"]}
    io.savemat(tmp_path / "a.mat", {"eeg": struct})
    assert open_file(tmp_path / "a.mat", 256).parts[0][1].rate == 100
    np.testing.assert_array_equal(
        read_eeg(tmp_path / "a.mat", "T7-CZ").microvolts[0], CLIP[1] - CLIP[2]
    )


def test_matlab_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["clip/data"], file["clip/srate"] = CLIP.T, [[250.0]]
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    eeg = read_eeg(tmp_path / "a.mat")
    assert eeg.rate == 250
    np.testing.assert_array_equal(eeg.microvolts, CLIP)


def test_a_missing_rate_is_asked_for(tmp_path):
    np.save(tmp_path / "a.npy", CLIP)
    with pytest.raises(InputError, match=r"a\.npy.*data\.rate"):
        read_eeg(tmp_path / "a.npy")


def test_a_pickle_is_never_loaded(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.save(tmp_path / "a.npy", np.array([Touch()] * 20), allow_pickle=True)
    with pytest.raises(InputError, match="not a whole NumPy array of numbers"):
        read_eeg(tmp_path / "a.npy", rate=200)
    assert not (tmp_path / "unpickled").exists()


def test_an_array_header_that_claims_terabytes(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (23, 10**12)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="not a whole NumPy array"):
        read_eeg(tmp_path / "a.npy", rate=200)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"a": CLIP, "b": CLIP}, r"several arrays \(a, b\)"),
        ({"a": "text"}, "no array"),
        ({"a": np.ones((4, 5, 60))}, "not one clip"),
    ],
)
def test_an_unclear_matlab_file_is_refused(tmp_path, variables, cause):
    io.savemat(tmp_path / "a.mat", variables)
    with pytest.raises(InputError, match=cause):
        read_eeg(tmp_path / "a.mat", rate=200)


def test_flat_channel_zero_window_and_nan_sample(tmp_path):
    clip = CLIP.copy()
    clip[0], clip[:, 100:200], clip[1, 250] = 7, 0, np.nan
    np.save(tmp_path / "a.npy", clip)
    windows = read_eeg(tmp_path / "a.npy", rate=100).microvolts.reshape(3, 4, 100).swapaxes(0, 1)
    assert has_signal(windows, 100).tolist() == [True, False, False, True]
