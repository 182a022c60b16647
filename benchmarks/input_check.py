"""Measures the input check: how often it fires on sound EEG, and what it costs.

python -m benchmarks.input_check false-notices DATA    # docs/contributing.md lists its files
python -m benchmarks.input_check cost
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
from scipy import signal

import espjax
from espjax.config.settings import settings_of
from espjax.core.input_profile import EegProfile, FeatureProfile, Flaw
from espjax.core.layout import FeatureLayout, Layout
from espjax.core.measures import feature_values, measure
from espjax.datasets.store import FeatureStore
from espjax.eeg.montage import MONTAGES
from espjax.experiment.quality import QualityCheck
from espjax.features.raw import Raw
from espjax.files.tables import text_table
from espjax.inference.input_check import ENOUGH_WINDOWS, InputCheck
from espjax.protocol.plan import make_plans, with_full_band
from espjax.sources.registry import load_cohort

_DATASETS = {
    "delhi": {"data.rate": 200},
    "kaggle2014_bands": {},
    "rns": {"protocol.horizon": "30min", "protocol.preictal": "1h"},
}
_MICROVOLTS_PER_STEP = 1600 / 4095  # Of CHB-MIT's EDF files.


class Case(NamedTuple):
    """Each turn gives training windows, and other windows of the same kind in time order."""

    name: str
    layout: Layout
    turns: list[tuple[np.ndarray, np.ndarray]]


def cases(data: Path) -> Iterator[Case]:
    hour = scipy.io.loadmat(data / "chbmit/excerpts/chb01_01_edfm_1ch_1h.mat")["val"]
    layout = Layout(("1",), 256.0, 2560)
    yield Case(
        "CHB-MIT, an hour of one channel", layout, _turns(_cut(hour * _MICROVOLTS_PER_STEP, layout))
    )

    layout = Layout(MONTAGES["bipolar18"], 256.0, 1280)
    interictal = espjax.read_eeg(data / "chbmit/excerpts/chb01_03_NonSeizure.edf", layout.channels)
    clips = {
        kind: [
            _cut(np.load(path)[:18], layout)
            for path in sorted(data.glob(f"chbmit/clips/*_{kind}.npy"))
        ]
        for kind in ("preictal10s", "ictal")
    }
    parts = [_cut(interictal.microvolts, layout), *clips["preictal10s"]]
    turns = [(np.concatenate(parts[:i] + parts[i + 1 :]), part) for i, part in enumerate(parts)]
    yield Case("CHB-MIT, 18 channels, by file", layout, turns)
    yield Case("CHB-MIT seizures", layout, [(np.concatenate(parts), own) for own in clips["ictal"]])

    layout = Layout(("1",), 200.0, 1024)
    delhi = {
        kind: np.stack(
            [
                espjax.read_eeg(path, rate=200).microvolts
                for path in sorted(data.glob(f"delhi/{kind}/*.mat"))
            ]
        )
        for kind in ("interictal", "preictal", "ictal")
    }
    both = np.concatenate([delhi["interictal"], delhi["preictal"]])
    yield Case("Delhi clips", layout, _turns(both))
    yield Case("Delhi seizures", layout, [(both, delhi["ictal"])])


def spoilt(windows: np.ndarray, rate: float) -> dict[Flaw, np.ndarray]:
    """Returns the windows with each fault that the check must find."""
    half = signal.resample_poly(windows, 1, 2, axis=-1, padtype="line", window=("kaiser", 9))
    limit = np.quantile(np.abs(windows), 0.9, axis=-1, keepdims=True)
    return {
        Flaw.MISSING_BAND: signal.resample_poly(
            half, 2, 1, axis=-1, padtype="line", window=("kaiser", 9)
        ),
        Flaw.AMPLITUDE: windows * 1000,
        Flaw.HUM: windows + 50 * np.sin(2 * np.pi * 50 * np.arange(windows.shape[-1]) / rate),
        Flaw.CLIPPING: np.clip(windows, -limit, limit),
    }


def count(case: Case) -> dict[str, int]:
    """Counts marked windows, and refusals of a turn or of a stream that starts at any window."""
    layout, reads = case.layout, (0.0, case.layout.rate / 2)
    found = dict.fromkeys(["windows", "marked", "refused"], 0)
    for train, test in case.turns:
        measures = measure(layout.piece(train), layout)
        profile = EegProfile.of(measures, np.full(len(train), layout.rate), layout, reads, None)
        check = InputCheck(layout, profile, reads)
        marks = check.marks(layout.piece(test))
        found["windows"] += len(test)
        found["marked"] += np.count_nonzero(marks.flags)
        for first in range(len(test)):
            firsts = (marks.lack[first : first + n + 1] for n in range(ENOUGH_WINDOWS))
            found["refused"] += any(map(check.filtered, [marks.lack, *firsts]))
        for mark, windows in spoilt(test, layout.rate).items():
            flags = check.marks(layout.piece(windows.astype(np.float32))).flags
            found[mark.words] = found.get(mark.words, 0) + np.count_nonzero(flags & mark)
    return found


def false_notices(data: Path) -> None:
    counts = {case.name: count(case) for case in cases(data)}
    header = ["", *next(iter(counts.values()))]
    rows = [[name, *map(str, own.values())] for name, own in counts.items()]
    print(text_table([header, *rows], "lrrrrrrr"))
    print("The last four columns count the windows in which a planted fault was found.")
    for name, changes in _DATASETS.items():
        settings = settings_of(
            espjax.get_config("band_power", {"data.path": str(data / name), **changes})
        )
        marked = rows_seen = 0
        notices = []
        for plan in make_plans(load_cohort(settings), settings):
            quality = QualityCheck(with_full_band(plan, settings))
            notices += quality.notices([Raw(plan.layout.rate, plan.layout.samples)])
            if isinstance(layout := plan.layout, FeatureLayout):
                # In the order of the files, so that a fifth is a stretch of time or of hours.
                for train, test in _turns(FeatureStore(plan).values):
                    own = feature_values(layout.piece(train[layout.has_signal(train)]), layout)
                    check = InputCheck(layout, FeatureProfile.of(own), (0, 0))
                    marked += np.count_nonzero(check.marks(layout.piece(test)).flags)
                    rows_seen += len(test)
        print(f"{name}: {len(notices)} notices about the training files", *notices, sep="\n  ")
        if rows_seen:
            print(f"  {marked} of {rows_seen} held-out rows of features are marked")


def cost(runs: int = 3) -> None:
    """Processor time, which other work on the machine disturbs far less than the clock."""
    from benchmarks.prepare import write_case
    from benchmarks.rows import ROWS
    from espjax.inference.files import windows_in
    from espjax.inference.input_check import Inspection
    from espjax.run_folder.model_card import ModelCard

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "case")
        write_case(ROWS["end_to_end"], folder)
        run, hour = folder / "run", folder / "hour.edf"
        command = [sys.executable, "-m", "espjax", "predict", str(run), str(hour)]
        env = os.environ | {
            "PYTHONDONTWRITEBYTECODE": "",
            "JAX_COMPILATION_CACHE_DIR": str(folder / "compiled"),
        }
        whole = []
        for _ in range(runs + 1):  # The first run compiles.
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(command, check=True, capture_output=True, env=env)
            whole.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)

        predictor = espjax.load_predictor(run)
        files = windows_in([hour], predictor.card, None)
        pieces = list(files.reader.pieces(files.signal, files.start, predictor.card.batch))
        checks = []
        for _ in range(runs):
            before = time.process_time()
            card = ModelCard.read(run / "final/pooled")
            check = InputCheck(card.layout, card.profile, predictor.network.front_end.band_read())
            inspection = Inspection(check, files, allow_missing_band=False)
            for piece in pieces:
                inspection.see(piece)
            inspection.finish()
            checks.append(time.process_time() - before)
    total, own = statistics.median(whole[1:]), max(checks)
    print(
        json.dumps({"predict_seconds": total, "check_seconds": own, "added": own / (total - own)})
    )


def _cut(microvolts: np.ndarray, layout: Layout) -> np.ndarray:
    whole = microvolts[:, : microvolts.shape[1] // layout.samples * layout.samples]
    return whole.reshape(len(whole), -1, layout.samples).swapaxes(0, 1).astype(np.float32)


def _turns(windows: np.ndarray, count: int = 5) -> list[tuple[np.ndarray, np.ndarray]]:
    parts = np.array_split(np.arange(len(windows)), count)
    return [(np.delete(windows, part, axis=0), windows[part]) for part in parts]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["false-notices", "cost"])
    parser.add_argument("data", type=Path, nargs="?", default=os.environ.get("ESPJAX_TEST_DATA"))
    args = parser.parse_args()
    if args.what == "cost":
        cost()
    elif args.data:
        false_notices(args.data)
    else:
        parser.error("false-notices needs the folder of real EEG")
