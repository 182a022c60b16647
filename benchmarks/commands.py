"""Whole commands, each in a fresh process: an hour's probabilities, and a study's."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.case import Case, Trial
from benchmarks.rows import Row


def espjax_predict(row: Row, case: Case) -> Trial:
    """The first run compiles; later ones find its programs on disk, as a user's do."""
    return _printed(case, "espjax", "predict", case.folder / "run", case.folder / "hour.edf")


def peer_predict(row: Row, case: Case) -> Trial:
    return _printed(case, "benchmarks.peer_predict", case.folder)


def espjax_study(row: Row, case: Case) -> Trial:
    """Every run starts from the EDF files, with no dataset built and no fold done."""
    work = case.folder / "work"
    flags = [f"--config={row.config}", f"--data={case.folder / 'ward'}"]
    flags += [f"--data_dir={work / 'builds'}", f"--workdir={work / 'run'}"]
    flags += [f"--config.{key}={value}" for key, value in row.changes.items()]

    def run() -> None:
        shutil.rmtree(work, ignore_errors=True)
        _run(case, "espjax", "train", *flags)

    return Trial(run, lambda _: _standard_scores(work / "run" / "predictions.csv"))


def peer_study(row: Row, case: Case, method: str) -> Trial:
    out, timing = case.folder / f"{method}.csv", [s.rstrip("s") for s in row.changes.values()]
    words = "benchmarks.peer_study", case.folder / "ward", out, method, *timing
    return Trial(lambda: _run(case, *words), lambda _: _standard_scores(out))


def _standard_scores(table: Path) -> np.ndarray:
    """Returns every window's log odds as a z-score within its fold, which calibration leaves."""
    with table.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    person = np.array([row["subject"] for row in rows])
    risk = np.array([float(row["probability"]) for row in rows])
    scores = np.log(risk) - np.log1p(-risk)
    for own in (person == name for name in np.unique(person)):
        scores[own] = (scores[own] - scores[own].mean()) / scores[own].std()
    return scores


def _printed(case: Case, *words: str | os.PathLike) -> Trial:
    def run() -> list[float]:
        return [
            float(row["probability"]) for row in csv.DictReader(_run(case, *words).splitlines())
        ]

    return Trial(run)


def _run(case: Case, *words: str | os.PathLike) -> str:
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": str(case.folder / "compiled"),
        # Without bytecode, every start of either contender would compile its libraries' source.
        "PYTHONDONTWRITEBYTECODE": "",
    }
    command = [sys.executable, "-m", *words]
    done = subprocess.run(command, env=environment, text=True, capture_output=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{words[0]} failed:\n{done.stderr}")
    return done.stdout
