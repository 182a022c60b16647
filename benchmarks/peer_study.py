"""`espjax train --config=band_power` as one would write it with MNE, SciPy and scikit-learn.

python -m benchmarks.peer_study FOLDER OUT.csv welch|rfft HORIZON PREICTAL MARGIN

It labels the windows, drops flat ones, holds out each person in turn, chooses the penalty on the
others, calibrates, scores all recorded time and fits a final model. Files and folds share cores.
"""

import csv
import functools
import multiprocessing
import sys
from pathlib import Path

import mne
import numpy as np
from scipy import fft, signal, special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

from espjax.runtime import cores

_RATE, _SECONDS, _FRAME = 256, 10, 512
_EDGES = np.array([0.5, 2, 4, 8, 13, 20, 30, 45, 70, 100])
_PENALTIES, _USUAL = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001), 3
_MOST_IN_SEARCH = 2000
_WINDOWS_AT_ONCE = 4  # Their frames stay in cache.

_HZ = fft.rfftfreq(_FRAME, 1 / _RATE)[:, None]
_BANDS = np.float32((_EDGES[:-1] <= _HZ) & (_EDGES[1:] > _HZ)) * np.float32(_RATE / _FRAME)
_TAPER = np.float32(signal.get_window("hann", _FRAME))


def _welch(windows: np.ndarray) -> np.ndarray:
    return signal.welch(windows, _RATE, _TAPER)[1]


def _rfft(windows: np.ndarray) -> np.ndarray:
    """The same density, without the overheads of `signal.welch`."""
    frames = np.lib.stride_tricks.sliding_window_view(windows, _FRAME, -1)[..., :: _FRAME // 2, :]
    frames = frames - frames.mean(axis=-1, keepdims=True)
    frames *= _TAPER
    parts = fft.rfft(frames, overwrite_x=True)
    return (parts.real**2 + parts.imag**2).mean(axis=-2) * (2 / (_RATE * (_TAPER @ _TAPER)))


def _read(method: str, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Returns each window's start, and its log band powers; NaN if most channels are flat."""
    raw = mne.io.read_raw_edf(path, verbose="error")
    volts = raw.get_data().reshape(len(raw.ch_names), -1, _RATE * _SECONDS).swapaxes(0, 1)
    density, parts = {"welch": _welch, "rfft": _rfft}[method], []
    for first in range(0, len(volts), _WINDOWS_AT_ONCE):
        windows = volts[first : first + _WINDOWS_AT_ONCE].astype(np.float32) * np.float32(1e6)
        powers = np.log(density(windows) @ _BANDS + 1e-6).reshape(len(windows), -1)
        powers[(np.ptp(windows, axis=-1) < 1e-3).mean(axis=1) > 0.5] = np.nan
        parts.append(powers)
    starts = raw.info["meas_date"].timestamp() + _SECONDS * np.arange(len(volts))
    return starts, np.concatenate(parts)


def _labels(starts: np.ndarray, seizures: np.ndarray, timing: list[float]) -> np.ndarray:
    """Returns 1 for preictal, 0 for interictal and -1 for neither."""
    (horizon, preictal, margin), (onset, end) = timing, seizures.T[..., None]
    ends = starts + _SECONDS
    before = ((starts >= onset - horizon - preictal) & (ends <= onset - horizon)).any(axis=0)
    far = ((ends <= onset - margin) | (starts >= end + margin)).all(axis=0)
    return np.where(before, 1, np.where(far, 0, -1))


def _path(features: np.ndarray, labels: np.ndarray, penalties: tuple[float, ...]) -> np.ndarray:
    """Returns the slopes and the intercept at each penalty, with the classes weighed equally."""
    weight = 0.5 / np.bincount(labels)[labels]
    mean = weight @ features
    scale = np.sqrt(weight @ (features - mean) ** 2)
    standard = (features - mean) / scale
    model, found = LogisticRegression(warm_start=True, max_iter=1000), []
    for penalty in penalties:
        model.set_params(C=1 / penalty).fit(standard, labels, weight)
        slopes = model.coef_[0] / scale
        found.append(np.append(slopes, model.intercept_ - slopes @ mean))
    return np.array(found)


def _fit(features: np.ndarray, labels: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Keeps the usual penalty unless another is surely better on the people left out."""
    scores, aucs = np.empty((len(labels), len(_PENALTIES))), []
    for out in (person == number for number in np.unique(person)):
        classes = (np.flatnonzero(~out & (labels == label)) for label in (0, 1))
        rows = np.concatenate([own[:: -(-len(own) // _MOST_IN_SEARCH)] for own in classes])
        path = _path(features[rows], labels[rows], _PENALTIES)
        scores[out] = features[out] @ path[:, :-1].T + path[:, -1]
        aucs.append([roc_auc_score(labels[out], column) for column in scores[out].T])
    gains = np.array(aucs) - np.array(aucs)[:, [_USUAL]]
    error = gains.std(axis=0, ddof=1) / len(gains) ** 0.5
    surely = gains.mean(axis=0) - special.stdtrit(len(gains) - 1, 0.99) * error
    best = int(surely.argmax()) if surely.max() > 0 else _USUAL
    platt = LogisticRegression().fit(scores[:, [best]], labels)
    coefficients = _path(features, labels, (_PENALTIES[best],))[0] * platt.coef_[0]
    coefficients[-1] += platt.intercept_[0]
    return coefficients


def study(folder: Path, out: Path, method: str, timing: list[float]) -> None:
    with (folder / "seizures.csv").open() as file:
        listed = list(csv.reader(file))[1:]
    names, files = sorted({row[0] for row in listed}), sorted(folder.glob("*/*.edf"))
    with multiprocessing.get_context("fork").Pool(cores.count()) as pool:
        starts, powers = zip(*pool.map(functools.partial(_read, method), files, 1), strict=True)
        person = np.repeat([names.index(f.parent.name) for f in files], [len(s) for s in starts])
        start, features = np.concatenate(starts), np.concatenate(powers, dtype=np.float64)
        labels = np.empty(len(start), int)
        for number, name in enumerate(names):
            own, seizures = person == number, [row[1:] for row in listed if row[0] == name]
            start[own] -= start[own].min()
            labels[own] = _labels(start[own], np.array(seizures, float), timing)
        used = (labels >= 0) & np.isfinite(features).all(axis=1)
        # The last model holds nobody out.
        sides = [used & (person != number) for number in range(len(names) + 1)]
        models = np.array(pool.starmap(_fit, [(features[s], labels[s], person[s]) for s in sides]))
    risk = special.expit(np.vecdot(features, models[person, :-1]) + models[person, -1])
    with out.open("w", newline="") as file:
        header = ("subject", "start_seconds", "probability")
        csv.writer(file).writerows(
            [header, *zip(np.array(names)[person], start, risk, strict=True)]
        )
    print(f"AUC {roc_auc_score(labels[used], risk[used]):.3f}")


if __name__ == "__main__":
    cores.keep_freed_memory()  # As espjax does for itself.
    threadpool_limits(1)  # Every core has a process.
    study(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], [float(s) for s in sys.argv[4:]])
