"""Whole commands that turn an hour of EDF into probabilities, each in a fresh process."""

import csv
import os
import subprocess
import sys

from benchmarks.case import Case, Trial
from benchmarks.rows import Row


def espjax_predict(row: Row, case: Case) -> Trial:
    """The first run compiles; later ones find its programs on disk, as a user's do."""
    return _trial(case, "espjax", "predict", case.folder / "run", case.folder / "hour.edf")


def peer_predict(row: Row, case: Case) -> Trial:
    return _trial(case, "benchmarks.peer_predict", case.folder)


def _trial(case: Case, *words: str | os.PathLike) -> Trial:
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": str(case.folder / "compiled"),
        # Without bytecode, every start of either contender would compile its libraries' source.
        "PYTHONDONTWRITEBYTECODE": "",
    }

    def run() -> list[float]:
        table = subprocess.check_output([sys.executable, "-m", *words], env=environment, text=True)
        return [float(row["probability"]) for row in csv.DictReader(table.splitlines())]

    return Trial(run)
