"""Trains one model, from its newest checkpoint if it has one."""

import collections
import contextlib
import dataclasses
import functools
import math
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import jax
import numpy as np
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.record_writer import RecordWriter
from tensorboardX.summary import scalar
from tqdm.auto import tqdm

from espjax.config.settings import TrainSettings
from espjax.core.cohort import PREICTAL
from espjax.errors import InputError
from espjax.evaluation.metrics.window import auc
from espjax.files import atomic, buckets
from espjax.network import Variables
from espjax.run_folder import checkpoints
from espjax.runtime import devices, hosts
from espjax.training.examples import Examples, training_batches
from espjax.training.parallel import local_share, parallel_step, to_devices, to_host
from espjax.training.schedule import Epoch, Schedule
from espjax.training.step import Batch, Drift, TrainStep

_MOST_VALIDATION_WINDOWS = 2048


@dataclasses.dataclass
class Progress:
    """All that a checkpoint holds besides arrays.

    Attributes:
        loss_sum: Over the present epoch's steps.
        waiting_seconds: The part of `seconds` that went on waiting for data.
    """

    step: int = 0
    loss_sum: float = 0.0
    history: list[Epoch] = dataclasses.field(default_factory=list)
    seconds: float = 0.0
    waiting_seconds: float = 0.0


class Trainer:
    """Every random choice follows from `seed` and the step, so resuming changes nothing."""

    def __init__(
        self,
        examples: Examples,
        train: TrainSettings,
        seed: int,
        variables: Variables,
        folder: Path,
    ) -> None:
        self.examples, self.train, self.seed, self.folder = examples, train, seed, folder
        self.step = TrainStep.from_settings(examples.network, examples.raw, train)
        self.pools = [examples.train]
        if train.balance != "none":
            self.pools = examples.by_class(examples.train)
        self.schedule = Schedule(train, len(self.pools) * min(map(len, self.pools)))
        self.state, self.best = to_host(_initialiser(self.step)(variables)), variables
        self.progress = Progress()
        self._losses: collections.deque[jax.Array] = collections.deque()
        self._steps_ahead = devices.current().steps_ahead
        self._saved = checkpoints.Steps(
            folder / "checkpoints", self.step.frozen_parameters(variables)
        )
        self._save_every = self._saved.interval((self.state, self.best), train.save_every)
        if saved := self._saved.load_newest((self.state, self.best)):
            (self.state, self.best), self.progress = saved[0], Progress(**saved[1])
        self.state = to_devices(self.state)

    def run(self, title: str) -> Variables:
        """Returns the best epoch's variables."""
        progress, schedule = self.progress, self.schedule
        saved_at = time.monotonic()
        bar = tqdm(
            desc=title,
            total=schedule.steps,
            initial=progress.step,
            unit="step",
            leave=False,
            disable=None if hosts.is_first() else True,
        )
        with bar, _deferred_interrupt() as interrupted, contextlib.closing(self._batches()) as data:
            while not schedule.is_over(progress.history):
                started = time.monotonic()
                batch = next(data)
                progress.waiting_seconds += time.monotonic() - started
                self._learn(batch)
                if progress.step % schedule.steps_per_epoch == 0:
                    self._end_epoch()
                    bar.set_postfix(loss=progress.history[-1]["train_loss"], refresh=False)
                progress.seconds += time.monotonic() - started
                bar.update()
                due = time.monotonic() - saved_at >= self._save_every
                due, stop = hosts.agreed(due, interrupted.is_set(), step=progress.step)
                if due or stop:
                    self._save()
                    saved_at = time.monotonic()
                if stop:
                    raise KeyboardInterrupt
        return self.best

    def _batches(self) -> Generator[Batch, None, None]:
        size = self.train.batch_size
        if "batch_stats" in self.best:
            # Padding would enter the batch's statistics.
            size += -size % jax.device_count()
        share, examples = local_share(size), self.examples
        steps = range(self.progress.step, self.schedule.steps)
        drift = Drift(examples, self.train.drift) if self.train.drift else None
        loaded = training_batches(examples.store, self.pools, self.seed, size, share.index, steps)
        with contextlib.closing(loaded):
            for step, (rows, windows) in zip(steps, loaded, strict=True):
                # Host arrays, which pmap sends to the devices itself.
                label = examples.label[rows].astype(np.int32)
                offset = drift and drift.draw(self.seed, step, size, share.index)
                yield Batch._make((windows, label, share.weight, share.index, offset))

    def _learn(self, batch: Batch) -> None:
        progress = self.progress
        key = np.random.SeedSequence([self.seed, progress.step]).generate_state(2)
        rate = np.float32(self.schedule.learning_rate(progress.step, progress.history))
        self.state, loss = parallel_step(self.step)(self.state, batch, key, rate)
        progress.step += 1
        self._losses.append(loss)
        if len(self._losses) > self._steps_ahead:
            self._add_losses(leaving=self._steps_ahead // 2)

    def _add_losses(self, leaving: int = 0) -> None:
        """Waits for all but the last `leaving` steps, which keep the devices busy meanwhile."""
        done = [self._losses.popleft() for _ in range(len(self._losses) - leaving)]
        first = self.progress.step - leaving - len(done) + 1
        for step, loss in enumerate(jax.device_get([x.addressable_data(0) for x in done]), first):
            self.progress.loss_sum += float(loss)
            self._require_finite(self.progress.loss_sum, "loss", step)

    def _end_epoch(self) -> None:
        self._add_losses()
        progress, examples = self.progress, self.examples
        variables = to_host(self.state.variables)
        self._require_finite(sum(float(x.sum()) for x in jax.tree.leaves(variables)), "weights")
        rows = examples.validation
        if self.train.fit_to_data:
            rows = examples.evenly_spaced(rows, _MOST_VALIDATION_WINDOWS)
        scores = examples.scores(variables, rows)
        self._require_finite(float(scores.sum()), "validation scores")
        progress.history.append(
            {
                "epoch": len(progress.history) + 1,
                "train_loss": progress.loss_sum / self.schedule.steps_per_epoch,
                **_validation_figures(scores, examples.label[rows] == PREICTAL),
            }
        )
        progress.loss_sum = 0.0
        if self.schedule.best_epoch(progress.history) == len(progress.history):
            self.best = variables
        if hosts.is_first():
            write_curves(self.folder / "tensorboard", progress.history)

    def _save(self) -> None:
        self._add_losses()
        tree, facts = (to_host(self.state), self.best), dataclasses.asdict(self.progress)
        self._saved.save(self.progress.step, tree, facts)
        buckets.push()

    def _require_finite(self, value: float, what: str, step: int | None = None) -> None:
        if not math.isfinite(value):
            step = step or self.progress.step
            raise InputError(
                f"{self.folder}: the {what} turned NaN or infinite at step {step}. "
                "Finished folds are kept. Start a new run with a lower "
                f"--config.train.learning_rate (now {self.train.learning_rate:g})."
            )


@functools.cache
def _initialiser(step: TrainStep) -> Callable:
    return jax.jit(step.initial_state)


def _validation_figures(scores: np.ndarray, preictal: np.ndarray) -> dict[str, float | None]:
    if preictal.all() or not preictal.any():
        return dict.fromkeys(("validation_loss", "validation_auc", "validation_accuracy"))
    losses = np.logaddexp(0, np.where(preictal, -scores, scores).astype(np.float64))
    return {
        # The classes weigh the same, as they do in training.
        "validation_loss": float(losses[preictal].mean() + losses[~preictal].mean()) / 2,
        "validation_auc": auc(scores, preictal),
        "validation_accuracy": float(np.mean((scores >= 0) == preictal)),
    }


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Lets the present step finish after one Ctrl-C, so that it can be saved; a second stops."""
    asked = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield asked
        return

    def note(*_: object) -> None:
        asked.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def write_curves(folder: Path, history: list[Epoch]) -> None:
    """Writes the whole file each time, so that a resumed run has no epoch twice."""
    with atomic.replacing(folder / "events.out.tfevents.0.espjax") as scratch:
        writer = RecordWriter(str(scratch))
        writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        for epoch in history:
            for name, value in epoch.items():
                if name != "epoch" and value is not None:
                    summary = scalar(name.replace("_", "/"), value)
                    event = Event(wall_time=time.time(), step=epoch["epoch"], summary=summary)
                    writer.write(event.SerializeToString())
        writer.close()
