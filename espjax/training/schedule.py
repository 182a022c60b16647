"""How long training lasts, at what learning rate, and which epoch is kept."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

from espjax.config.settings import TrainSettings

# "epoch", "train_loss", and "validation_loss", "validation_auc" and "validation_accuracy" or None.
Epoch: TypeAlias = dict[str, Any]

_LEAST_STEPS = 30
_PLATEAU_EPOCHS, _PLATEAU_FACTOR, _PLATEAU_FLOOR = 7, 0.1, 1e-5


@dataclasses.dataclass(frozen=True)
class Schedule:
    """An epoch draws `examples` windows."""

    train: TrainSettings
    examples: int

    @property
    def steps_per_epoch(self) -> int:
        steps = math.ceil(self.examples / self.train.batch_size)
        return max(steps, _LEAST_STEPS) if self.train.fit_to_data else steps

    @property
    def steps(self) -> int:
        return self.train.epochs * self.steps_per_epoch

    def learning_rate(self, step: int, history: Sequence[Epoch]) -> float:
        """Optax's schedules would put the length of a fold into the compiled step."""
        peak, warmup = self.train.learning_rate, round(self.train.warmup * self.steps)
        if step < warmup:
            return peak * (step + 1) / warmup
        done = (step - warmup) / (self.steps - warmup)
        if self.train.schedule == "plateau":
            return max(peak * _PLATEAU_FACTOR ** _plateaus(history), min(peak, _PLATEAU_FLOOR))
        shares = {"cosine": (1 + math.cos(math.pi * done)) / 2, "linear": 1 - done, "constant": 1}
        return peak * shares[self.train.schedule]

    def best_epoch(self, history: Sequence[Epoch]) -> int:
        """Counts from 1. Without validation windows it is the last."""
        criterion = self.train.select_by
        if criterion == "last" or history[-1]["validation_loss"] is None:
            return len(history)

        def merit(epoch: Epoch) -> tuple[float, float]:
            first = 0.0 if criterion == "loss" else epoch[f"validation_{criterion}"]
            return first, -epoch["validation_loss"]

        return max(history, key=merit)["epoch"]

    def is_over(self, history: Sequence[Epoch]) -> bool:
        if len(history) >= self.train.epochs:
            return True
        patience = self.train.patience
        return bool(history and patience and len(history) - self.best_epoch(history) >= patience)


def _plateaus(history: Sequence[Epoch]) -> int:
    """Counts how often the validation loss has gone `_PLATEAU_EPOCHS` without a new low."""
    lowest, flat, count = math.inf, 0, 0
    for epoch in history:
        loss = epoch["train_loss"] if epoch["validation_loss"] is None else epoch["validation_loss"]
        lowest, flat = (loss, 0) if loss < lowest else (lowest, flat + 1)
        if flat == _PLATEAU_EPOCHS:
            flat, count = 0, count + 1
    return count
