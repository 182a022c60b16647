"""A run's folds, leak check and scoring for a model that is trained elsewhere. Needs no JAX."""

import dataclasses
import os
from collections.abc import Sequence, Sized
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from espjax.config import base_config
from espjax.config.loading import apply_changes, flatten
from espjax.config.settings import Settings, settings_of
from espjax.core.cohort import Skipped
from espjax.errors import InputError
from espjax.evaluation.alarms import above_usual_risk, alarm_rule, raise_alarms
from espjax.evaluation.controls import Design
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from espjax.files import atomic
from espjax.guard.fold_guard import Guard
from espjax.guard.table import WindowTable, seizures_of, split_windows
from espjax.guard.window_set import Sides, WindowSet, sides_of
from espjax.protocol.folds import TooLittleDataError
from espjax.protocol.plan import Plan, make_plans, with_full_band
from espjax.protocol.readings import count_columns
from espjax.report import write_report
from espjax.sources.common.findings import log_notices
from espjax.sources.registry import load_cohort

_ONLY_FOR_RUNS = ("store", "beam_runner", "best_channels", "clip_score", "alarms.budget")


class Dataset:
    """Labelled windows in `folds` that have passed the leak check."""

    def __init__(self, settings: Settings) -> None:
        self._folds: list[Sides] = []
        self._tables: list[WindowTable] = []
        self._skipped: list[Skipped] = []
        self._settings = settings
        for plan in make_plans(load_cohort(settings), settings):
            self._skipped += plan.cohort.skipped
            try:
                self._split(plan)
            except TooLittleDataError as error:
                self._skipped.append(Skipped(str(plan.subject), str(error)))
        if not self.folds:
            raise InputError(self._skipped[-1].reason)
        log_notices(self._notices(), self._skipped, "the report")

    @property
    def folds(self) -> tuple[Sides, ...]:
        """They cannot be changed, since scoring only the good ones would flatter a model."""
        return tuple(self._folds)

    def score(
        self,
        probabilities: Sequence[ArrayLike],
        *,
        threshold: float | None = None,
        report: str | os.PathLike | None = None,
    ) -> dict[str, Any]:
        """Takes an array for each fold's test windows, and returns what metrics.json would hold."""
        if not isinstance(probabilities, Sized) or len(probabilities) != len(self.folds):
            raise InputError(
                f"score: there are {len(self.folds)} folds. "
                "Give a list with one array for each fold, in their order."
            )
        if threshold is not None and not 0 <= threshold <= 1:
            raise InputError(f"threshold: {threshold} is no probability. Give one from 0 to 1.")
        if report is not None:
            if (path := atomic.from_home(Path(report))).suffix.lower() not in (".html", ".htm"):
                raise InputError(f"{report}: the report is a web page. End its name in .html.")
            atomic.claim(path, "report")
        first, plan = self._tables[0], self._tables[0].plan
        split = ", ".join(dict.fromkeys(own.folds.split for own in self._tables))
        parts = [_scored(n, fold.test, probabilities[n]) for n, fold in enumerate(self.folds)]
        table = Predictions.concatenate(parts).sorted(plan.cohort.has_timeline)
        positive = table.probability >= (0.5 if threshold is None else threshold)
        table, rule, design = dataclasses.replace(table, positive=positive), None, None
        if (seizures := seizures_of(self._tables)) is not None:
            if threshold is None:
                table = dataclasses.replace(table, positive=above_usual_risk(table))
            rule = alarm_rule(self._settings.alarms, plan.timing, plan.layout.seconds)
            histories = {k: v for own in self._tables for k, v in own.plan.histories().items()}
            people = [who for own in self._tables for who in own.plan.cohort.subjects]
            starts = {(who.id, s.id): s.start for who in people for s in who.sessions}
            table = raise_alarms(table, rule)
            design = Design(split, plan.subject is None, histories, starts)
        metrics = evaluate(
            table, seizures, plan.timing, design=design, rule=rule, **first.cautions()
        )
        metrics["skipped"] = [dataclasses.asdict(item) for item in dict.fromkeys(self._skipped)]
        metrics |= {"split": split, "alarm_rule": rule and str(rule), "notices": self._notices()}
        metrics["columns"] = count_columns(plan.cohort.tables)
        if report is not None:
            write_report(path, metrics, table, seizures, plan.timing, rule)
        return metrics

    def _split(self, plan: Plan) -> None:
        """Reads every window once, to find those without signal and those that are copies."""
        settings = self._settings
        table, unreadable = split_windows(
            settings, with_full_band(plan, settings), reads_unlabelled=True
        )
        folds = table.folds
        self._skipped += unreadable
        self._folds += [sides_of(Guard(table, fold)) for fold in folds.folds]
        self._tables.append(table)
        self._skipped += folds.skipped

    def _notices(self) -> list[str]:
        return list(dict.fromkeys(text for own in self._tables for text in own.plan.cohort.notices))


def open_dataset(path: str | os.PathLike | None = None, **settings: Any) -> Dataset:
    """Reads, labels and splits a dataset, or the simulated cohort.

    Args:
        settings: Keys of a config's `data` and `protocol`, such as `window` and `horizon`.
    """
    config, changes = base_config(), {"data.path": None if path is None else os.fspath(path)}
    known = flatten(config.to_dict())
    keys = {key.partition(".")[2]: key for key in known if key.startswith(("data.", "protocol."))}
    keys |= {key: key for key in known if key.startswith(("seed", "simulated.", "alarms."))}
    for name, value in flatten(settings).items():
        if name not in keys or name in _ONLY_FOR_RUNS:
            raise InputError(
                f"open_dataset: there is no setting {name}. docs/reference/api.md lists them."
            )
        is_names = name in ("channels", "subjects", "without") and isinstance(value, list | tuple)
        changes[keys[name]] = ",".join(value) if is_names else value
    return Dataset(settings_of(apply_changes(config, changes)))


def _scored(fold: int, test: WindowSet, given: ArrayLike) -> Predictions:
    probability = np.asarray(given, np.float64)
    if probability.shape != (len(test),):
        raise InputError(
            f"Fold {fold}: the probabilities have shape {probability.shape}, not ({len(test)},). "
            "Give one for each test window: that of the preictal class, as predict_proba(x)[:, 1]."
        )
    has_signal = test[:].has_signal  # A user's `&=` on it must not choose what is scored.
    # NaN is refused too: a model that may pass on hard windows would look better than it is.
    if (bad := np.flatnonzero(has_signal & ~((probability >= 0) & (probability <= 1)))).size:
        raise InputError(
            f"Fold {fold}: window {bad[0]} has the probability {probability[bad[0]]:g}. "
            "Give 0 to 1 for every window with signal: no logit, no percentage and no NaN."
        )
    table = test.table(fold)
    return table.scored(np.where(has_signal, probability, np.nan))
