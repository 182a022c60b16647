"""Ranks a run's channels and bands by how much they move its held-out scores."""

import collections
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from espjax.config.settings import settings_of
from espjax.core.cohort import INTERICTAL, PREICTAL, Recording
from espjax.core.layout import WindowReader
from espjax.core.sampling import evenly_by_class
from espjax.errors import InputError
from espjax.evaluation.predictions import Predictions, rows_by
from espjax.evaluation.tables import read_predictions
from espjax.experiment.results import rewrite_run_report
from espjax.files import buckets
from espjax.files.atomic import locked
from espjax.files.tables import text_table
from espjax.inference.explain.attribution import attribute, check_differentiable
from espjax.inference.predictor import Predictor, open_predictor
from espjax.protocol.plan import make_plans
from espjax.run_folder.model_card import write_versioned
from espjax.run_folder.workdir import RANKING_FILE, read_config, reserve
from espjax.sources.registry import load_cohort

Ranking: TypeAlias = dict[str, list[tuple[str, float]]]
_Recordings: TypeAlias = dict[tuple[str, str, str], list[Recording]]

_FEWEST_PER_CLASS = 2
_POINTS = 16  # Errors of the integral are small beside the differences between windows.
_CHANGED, _LEAST_VARIANCE = 0.05, 1e-9
_log = logging.getLogger(__name__)


def rank_run(
    run: Path, windows: int, data: Path | None = None, subject: str | None = None
) -> Ranking:
    """Explains about `windows` held-out windows, each with the model of its fold.

    A part's weight is the covariance of its attribution with the log odds, within folds. These
    add up to the variance of the log odds, and give nothing to a part that adds the same to
    every window or only cancels another's noise. The whole run's ranking goes into its report.

    Args:
        data: Where the run's data is now, if it has moved.
        subject: Ranks this subject's windows only, and writes nothing.
    """
    run = buckets.fetch(run)
    if not (run / "predictions.csv").is_file():
        raise InputError(f"{run}: not a finished run. Give the --workdir of `espjax train`.")
    table = read_predictions(run / "predictions.csv")
    if subject is not None and subject not in table.subject:
        names = ", ".join(dict.fromkeys(table.subject))
        raise InputError(f"{run}: no windows of {subject} were scored. The subjects: {names}.")
    usable = table.has_signal & np.isin(table.label, (INTERICTAL, PREICTAL))
    table = table.select(usable if subject is None else usable & (table.subject == subject))
    check_differentiable(open_predictor(run, fold=0))
    folds, recordings = rows_by(table.fold), _recordings(run, data)
    per_class = max(round(windows / (2 * max(len(folds), 1))), _FEWEST_PER_CLASS)
    weights: dict[str, dict[str, float]] = {"channels": {}, "bands": {}}
    cautions: dict[str, None] = {}
    for (fold,), rows in tqdm(folds.items(), desc="Explaining folds", leave=False, disable=None):
        predictor = open_predictor(run, fold=int(fold))
        cautions |= dict.fromkeys(predictor.card.cautions())
        check_differentiable(predictor)
        chosen = table.select(evenly_by_class(rows, table.label[rows], per_class))
        for kind, name, weight in _weights(predictor, _read(predictor, chosen, recordings)):
            weights[kind][name] = weights[kind].get(name, 0) + weight
    for caution in cautions:
        _log.warning("%s", caution)
    if not sum(weights["channels"].values()) > _LEAST_VARIANCE:
        raise InputError(f"{run}: the held-out windows all score alike, so nothing can be ranked.")

    ranking = {kind: _shares(own) for kind, own in weights.items()}
    if subject is None:
        with locked(run):
            reserve(run, RANKING_FILE)
            write_versioned(run / RANKING_FILE, ranking)
            rewrite_run_report(run)
        _log.info("The ranking is now in %s", run / "report.html")
    return ranking


def format_ranking(ranking: Ranking) -> str:
    return "\n\n".join(
        text_table([(kind.title(), "Share"), *((name, f"{s:.1%}") for name, s in own)], "lr")
        for kind, own in ranking.items()
    )


def _recordings(run: Path, data: Path | None) -> _Recordings:
    config = read_config(run)
    if data is not None:
        config.data.path = str(data)
    elif config.data.path and not Path(config.data.path).exists():
        raise InputError(
            f"{config.data.path}: the run's data is no longer there. Say where it is with --data."
        )
    found, settings = collections.defaultdict(list), settings_of(config)
    for plan in make_plans(load_cohort(settings), settings):
        for placed in plan.recordings:
            found[placed.subject, placed.session, placed.recording.name].append(placed.recording)
    return found


def _read(
    predictor: Predictor, chosen: Predictions, recordings: _Recordings
) -> Float[np.ndarray, "window channel sample"]:
    """Reads the table's windows again, and checks that they are still the same."""
    signals, firsts, layout = [], [], predictor.card.layout
    for subject, session, name, start in zip(
        chosen.subject, chosen.session, chosen.recording, chosen.start, strict=True
    ):
        for recording in recordings[subject, session, name]:
            first = round((start - recording.start) * layout.rate)
            if 0 <= first <= recording.signal.length(layout.rate) - layout.samples:
                signals.append(recording.signal)
                firsts.append(first)
                break
        else:
            raise InputError(
                f"{name}: the run scored it at {start:.10g} s, but the data has no such window. "
                "Give the data that it was trained on with --data."
            )
    reader = WindowReader(signals, layout)
    microvolts, usable, *_ = reader.read(np.arange(len(signals)), np.array(firsts))
    for reason in reader.unreadable.values():
        raise InputError(reason)
    again = [predictor.unchecked_probabilities(layout.piece(w[None]))[0] for w in microvolts]
    if not np.allclose(again, chosen.probability, rtol=0, atol=_CHANGED):
        _log.warning(
            "Fold %s no longer gives the scores in predictions.csv: its data or model has changed.",
            chosen.fold[0],
        )
    return microvolts[usable]


def _weights(
    predictor: Predictor, windows: Float[np.ndarray, "window channel sample"]
) -> Iterator[tuple[str, str, float]]:
    totals: dict[tuple[str, str], np.ndarray] = collections.defaultdict(
        lambda: np.zeros(len(windows))
    )
    log_odds = np.zeros(len(windows))
    for row, window in enumerate(windows):
        attribution = attribute(predictor, window, _POINTS)
        log_odds[row] = attribution.log_odds
        # A montage may hold a channel twice.
        for name, value in zip(predictor.channels, attribution.by_channel(), strict=True):
            totals["channels", name][row] += value
        for name, value in attribution.by_band().items():
            totals["bands", name][row] += value
    for (kind, name), values in totals.items():
        yield kind, name, float(values @ (log_odds - log_odds.mean()))


def _shares(weights: dict[str, float]) -> list[tuple[str, float]]:
    total = sum(max(weight, 0) for weight in weights.values())
    names = sorted(weights, key=weights.__getitem__, reverse=True)
    return [(name, max(weights[name], 0) / total) for name in names]
