"""One fold's rows. A guard exists only if they have passed the leak check."""

import dataclasses
import functools
from typing import Optional

import numpy as np
from jaxtyping import Bool

from espjax.core import spans
from espjax.core.spans import Spans
from espjax.guard.table import WindowTable
from espjax.protocol import leaks
from espjax.protocol.folds import Fold, inner_folds, inside


@dataclasses.dataclass(frozen=True, eq=False)
class Guard:
    """Knows which rows of the table a fold's models may read.

    Attributes:
        outer: For an inner split, the guard of the training side that it was cut from.
    """

    table: WindowTable
    fold: Fold
    outer: Optional["Guard"] = None

    def __post_init__(self) -> None:
        table, fold = self.table, self.fold
        if not table.folds.leaky:
            plan = dataclasses.replace(table.plan, windows=table.windows)
            fitted = self.usable(fold.train) | self.usable(fold.validation)
            leaks.check_fold(plan, fold, table.folds.split, fitted, table.checked)

    def rows_in(self, held: Spans) -> Bool[np.ndarray, " row"]:
        return inside(self.table.windows, held, self.table.plan)

    def usable(self, held: Spans) -> Bool[np.ndarray, " row"]:
        """Returns the rows within `held` that may be learnt from."""
        return self.rows_in(held) & self.table.checked.has_signal & self.allowed

    @functools.cached_property
    def tested(self) -> Bool[np.ndarray, " row"]:
        """The test windows of this fold and of those around it."""
        own = self.rows_in(self.fold.test) & ~self.table.windows.overlapping
        return own | self.outer.tested if self.outer else own

    @functools.cached_property
    def hidden(self) -> Spans:
        """The test time, and in a test on later time all of a person's time from there on."""
        table, found = self.table, [self.fold.test]
        if table.folds.leaky:
            return spans.union([])
        if table.folds.split == "chronological":
            time = table.windows.time
            for own in (table.person == n for n in np.unique(table.person[self.tested])):
                last = time[own][-1] + table.plan.layout.seconds
                found.append(np.array([[time[own & self.tested][0], last]]))
        return spans.union(np.concatenate([*found, *([self.outer.hidden] if self.outer else [])]))

    @functools.cached_property
    def allowed(self) -> Bool[np.ndarray, " row"]:
        """Every row but those of hidden time, and the copies of test windows that are dropped."""
        table, checked = self.table, self.table.checked
        time = table.windows.time
        allowed = ~spans.overlaps(self.hidden, time, time + table.plan.layout.seconds)
        # A copy within a training side is no reason to stop, but it must not sway a choice.
        if table.settings.protocol.drop_duplicates or self.outer:
            tested = self.rows_in(self.fold.test) & checked.has_signal
            allowed &= ~(np.isin(checked.digest, checked.digest[tested]) & checked.has_signal)
        return allowed & self.outer.allowed if self.outer else allowed

    def inner(self, rows: Bool[np.ndarray, " row"]) -> list["Guard"]:
        """Cuts these rows of the training side as the outer folds were cut."""
        table = self.table
        within = (rows & self.allowed)[~table.windows.overlapping]
        folds = inner_folds(table.plan, table.folds.split, table.settings.seed, within)
        return [Guard(table, fold, self) for fold in folds]
