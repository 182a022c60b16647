"""A row's inputs on disk, from where every contender reads the same ones."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from espjax.runtime import cores

THREADS = cores.count()


@dataclasses.dataclass(frozen=True)
class Trial:
    """What a contender hands over to be timed.

    Attributes:
        run: Does the work once, to its end.
        output: Gives what must agree between contenders, from the results of all the runs.
        operations: Counts the floating-point operations in one run's matrix products.
    """

    run: Callable[[], Any]
    output: Callable[[list], Any] = lambda results: results[0]
    operations: Callable[[], float] | None = None


@dataclasses.dataclass(frozen=True)
class Case:
    folder: Path

    @property
    def config(self) -> dict[str, Any]:
        return json.loads((self.folder / "config.json").read_text())

    @property
    def inputs(self) -> np.ndarray:
        return np.load(self.folder / "inputs.npy")

    @property
    def variables(self) -> dict[str, Any]:
        """The Flax variables, as nested NumPy arrays."""
        tree: dict[str, Any] = {}
        with np.load(self.folder / "variables.npz") as arrays:
            for name, array in arrays.items():
                *parents, last = name.split("/")
                branch = tree
                for parent in parents:
                    branch = branch.setdefault(parent, {})
                branch[last] = array
        return tree

    def train_output(self, log_odds: np.ndarray, losses: list) -> np.ndarray:
        """Without dropout the losses agree too, and the second one checks the update."""
        return np.concatenate([log_odds, [] if self.config["model"]["dropout"] else losses[:2]])
