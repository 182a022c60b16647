"""Times contenders in turns, each in a process of its own, whose memory and threads are its own."""

import concurrent.futures
import contextlib
import dataclasses
import importlib
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.case import Case
from benchmarks.rows import ROWS, Contender
from espjax.runtime import cores

# A shared machine's speed drifts, and taking turns lets that touch every contender alike.
_TURNS, _TURN_SECONDS = 9, 0.25
# A slow contender drops out once it has reached one of these: (runs, seconds).
_ENOUGH = ((3, 5.0), (2, 20.0))
# Idle threads of the contender before still spin for a moment.
_PAUSE_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class Result:
    """`first` is the seconds of the first run, and `seconds` those of the warm ones."""

    first: float
    seconds: list[float]
    peak_bytes: int
    operations: float | None
    output: np.ndarray

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)


def measure(row: str, contenders: Mapping[str, Contender], folder: Path) -> dict[str, Result]:
    with contextlib.ExitStack() as stack:
        timers = {
            title: stack.enter_context(_in_process(row, contender, folder))
            for title, contender in contenders.items()
        }
        for _ in range(_TURNS):
            for ask in timers.values():
                ask(_Timer.take_turn)
        return {title: ask(_Timer.result) for title, ask in timers.items()}


class _Timer:
    def __init__(self, row: str, contender: Contender, folder: Path) -> None:
        module, name = contender[0].split(":")
        make_trial = getattr(importlib.import_module(f"benchmarks.{module}"), name)
        self.trial = make_trial(ROWS[row], Case(folder), **contender[1])
        self.results: list[Any] = []
        self.seconds: list[float] = []
        self.first = self._run()

    def take_turn(self) -> None:
        if any(len(self.seconds) >= runs and sum(self.seconds) >= most for runs, most in _ENOUGH):
            return
        time.sleep(_PAUSE_SECONDS)
        end = time.perf_counter() + _TURN_SECONDS
        while time.perf_counter() < end:
            self.seconds.append(self._run())

    def result(self) -> Result:
        peak = max(
            resource.getrusage(who).ru_maxrss
            for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        return Result(
            self.first,
            self.seconds,
            peak_bytes=peak * (1 if sys.platform == "darwin" else 1024),
            operations=self.trial.operations and self.trial.operations(),
            output=np.float32(self.trial.output(self.results)).ravel(),
        )

    def _run(self) -> float:
        started = time.perf_counter()
        self.results[2:] = [self.trial.run()]
        return time.perf_counter() - started


_timer: _Timer


@contextlib.contextmanager
def _in_process(row: str, contender: Contender, folder: Path) -> Iterator[Callable]:
    """Yields a function that calls a method of the new process's timer."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        try:
            process.submit(_start, row, contender, folder).result()
        except Exception as error:
            error.add_note(
                f"{row}: {contender[0]} failed. `make bench` installs the peers; fCWT also needs "
                "FFTW (Debian: libfftw3-single3), and torch.compile a C++ compiler."
            )
            raise
        yield lambda method: process.submit(_call, method).result()


def _start(row: str, contender: Contender, folder: Path) -> None:
    global _timer
    os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_COMPILATION_CACHE="false")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Some peers chatter.
    cores.keep_freed_memory()  # espjax does this for itself, and it helps the peers too.
    _timer = _Timer(row, contender, folder)


def _call(method: Callable[[_Timer], Any]) -> Any:
    return method(_timer)
