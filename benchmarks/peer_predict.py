"""`espjax predict` as one would write it with MNE, PyWavelets and PyTorch."""

import sys
from pathlib import Path

import mne
import numpy as np
import torch

from benchmarks.case import Case
from benchmarks.references import make_reference
from benchmarks.wavelet_peers import Scalogram, with_pywt
from espjax.runtime import cores

_SAMPLES, _BATCH = 2560, 30


def predict(case: Case) -> None:
    variables, transform = case.variables, with_pywt(Scalogram(case.config["front_end"]))
    model = make_reference(case.config["model"], variables["params"])
    mean, scale = variables["normalisation"]["mean"], variables["normalisation"]["scale"]
    raw = mne.io.read_raw_edf(case.folder / "hour.edf", preload=True, verbose="error")
    microvolts = np.float32(raw.get_data(units="uV"))
    windows = microvolts.reshape(len(microvolts), -1, _SAMPLES).swapaxes(0, 1)
    print("probability")
    for first in range(0, len(windows), _BATCH):
        scalograms = np.stack([transform(window) for window in windows[first : first + _BATCH]])
        with torch.inference_mode():
            logits = model(torch.from_numpy((scalograms - mean) / scale))
        print(*logits.softmax(dim=1)[:, 1].tolist(), sep="\n")


if __name__ == "__main__":
    cores.keep_freed_memory()  # As espjax does for itself.
    predict(Case(Path(sys.argv[1])))
