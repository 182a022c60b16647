"""Writes simulated EEG in the shape of TUSZ, to try MLSPred-Bench without the corpus."""

import os
from pathlib import Path

import edfio
import numpy as np

from espjax.core.cohort import SIMULATED_MARKER, Seizure
from espjax.errors import InputError
from espjax.files import atomic
from espjax.sources.mlspred.benchmarks import Benchmark
from espjax.sources.simulated.eeg import CHANNELS, RATE, Change, Person

_ELECTRODES = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 CZ"
_LABELS = tuple(f"EEG {name}-REF" for name in _ELECTRODES.split())
_CHANGE = Change(strength=1.0, band=(14.0, 24.0), channel=None)
_SPARE_SECONDS = 20


def write_simulated_tusz(
    folder: str | os.PathLike[str],
    patients: tuple[int, int, int] = (4, 2, 2),
    benchmark: int = 1,
    seed: int = 0,
) -> Path:
    """Writes a tree that `--data` takes, whose results are marked as simulated.

    Each patient has a seizure-free session, and one with a seizure.

    Args:
        patients: How many in train, dev and eval.
        benchmark: The sessions are just long enough for this one.
    """
    root, spans = Path(folder), Benchmark(benchmark)
    marker = root / SIMULATED_MARKER
    if root.exists() and any(root.iterdir()) and not marker.exists():
        raise InputError(f"{root}: holds other files. Give an empty folder for the simulation.")
    atomic.write_json(marker, {"patients": patients, "benchmark": benchmark, "seed": seed})
    onset = spans.preictal + spans.horizon + _SPARE_SECONDS
    sessions = {
        "s001": (spans.preictal + _SPARE_SECONDS, []),
        "s002": (onset + 2 * _SPARE_SECONDS, [Seizure(onset, onset + _SPARE_SECONDS)]),
    }
    for place, (split, count) in enumerate(zip(("train", "dev", "eval"), patients, strict=True)):
        for number in range(count):
            patient, rng = f"sim{split}{number:02d}", np.random.default_rng([seed, place, number])
            # A simulated person has few channels, so several make up the electrodes.
            parts = [Person(rng, 2 * onset, _CHANGE) for _ in _LABELS[:: len(CHANNELS)]]
            for session, (seconds, seizures) in sessions.items():
                eeg = np.concatenate([part.record(rng, 0, seconds, seizures) for part in parts])
                path = root / "edf" / split / patient / f"{session}_2020" / "03_tcp_ar_a"
                path /= f"{patient}_{session}_t000.edf"
                signals = [
                    edfio.EdfSignal(row, RATE, label=label, physical_dimension="uV")
                    for label, row in zip(_LABELS, eeg.astype(np.float64), strict=False)
                ]
                with atomic.replacing(path) as scratch:
                    edfio.Edf(signals).write(scratch)
                atomic.write_text(path.with_suffix(".csv_bi"), _csv_bi(seconds, seizures))
    return root


def _csv_bi(seconds: int, seizures: list[Seizure]) -> str:
    events = [(seizure.onset, seizure.end, "seiz") for seizure in seizures]
    lines = [
        "# version = csv_v1.0.0",
        f"# duration = {seconds:.2f} secs",
        "channel,start_time,stop_time,label,confidence",
        *(f"TERM,{a:.4f},{b:.4f},{kind},1.0000" for a, b, kind in events or [(0, seconds, "bckg")]),
    ]
    return "\n".join(lines) + "\n"
