"""`train.solver=convex`: fits the logistic regression to convergence, in place of the Trainer."""

import dataclasses
import math
import time
import weakref
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from espjax.core.cohort import PREICTAL
from espjax.evaluation.predictions import Predictions
from espjax.experiment.study import Study
from espjax.models.band_power import LogisticRegression
from espjax.network import Network, Variables
from espjax.protocol.windows import Windows
from espjax.runtime.batches import front_end_inputs
from espjax.training import linear
from espjax.training.examples import Examples, Rows, Source, read_rows, statistics
from espjax.training.linear import INNER_FOLDS, consecutive_folds, evenly

_MOST_FITTED_VALUES, _MOST_KEPT_VALUES = 2**25, 2**26
_ROWS_AT_ONCE = 256

# The inputs that have been read from the present study's store and its baseline's, by row.
_kept: weakref.WeakKeyDictionary[Source, dict[int, np.ndarray]] = weakref.WeakKeyDictionary()


def applies(study: Study) -> bool:
    train, network = study.settings.train, study.network
    return (
        train.solver == "convex"
        and not train.init_from
        and type(network.module) is LogisticRegression
        and np.issubdtype(network.front_end.stored_dtype, np.floating)
    )


def fit(
    study: Study, examples: Examples
) -> tuple[Variables, dict[str, Any], Float[np.ndarray, " row"], Predictions]:
    """Fits the training and validation rows together.

    Returns:
        The variables, the card's `training`, and scores from the inner folds with their windows.
    """
    started, network = time.monotonic(), study.network
    rows = np.union1d(examples.train, examples.validation)
    # Overlapping windows are there to balance the classes, which weights do here.
    rows = rows[~study.plan.windows.overlapping[rows]]
    windows = study.plan.windows[rows]
    preictal = windows.label == PREICTAL
    group, fold, whole = inner_folds(study, windows)

    most = min(linear.MOST_EXAMPLES, _MOST_FITTED_VALUES // math.prod(network.input_shape) // 2)
    used = evenly(np.arange(len(rows)), preictal, max(most, INNER_FOLDS))
    reading = time.monotonic()
    inputs = read_inputs(examples, rows[used])
    waited = time.monotonic() - reading
    features = _as_examples(inputs)
    fitted = linear.fit_linear(
        features,
        preictal[used],
        fold[used],
        l1_share=study.settings.train.l1_share,
        penalties=linear.PENALTIES if whole else (linear.USUAL_PENALTY,),
    )
    if study.settings.alarms.budget is None:
        scores = fitted.held_out_scores(features, fold[used])
    else:
        # Alarms are counted on unbroken time.
        used = np.arange(len(rows))
        parts = np.array_split(used, math.ceil(len(used) / _ROWS_AT_ONCE))
        scores = np.concatenate(
            [
                fitted.held_out_scores(_as_examples(read_inputs(examples, rows[p])), fold[p])
                for p in parts
            ]
        )
    training = {
        "history": [],
        "kept_epoch": 0,
        "penalty": fitted.penalty,
        "seconds": time.monotonic() - started,
        "waiting_seconds": waited,
    }
    held_out = Predictions.of_windows(study.plan, dataclasses.replace(windows, group=group)[used])
    return _variables(network, inputs, fitted.coefficients), training, scores, held_out


def inner_folds(
    study: Study, windows: Windows
) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"], bool]:
    """Returns each window's group and inner fold, and whether those folds keep groups whole."""
    split, preictal = study.folds.split, windows.label == PREICTAL
    person = study.plan.subject_of_recording[windows.recording]
    group = windows.group
    if split == "chronological":
        group = _groups_in_time(person, group, preictal)
    for unit in [person, group] if split in ("subject", "official") else [group]:
        count = min(INNER_FOLDS, *(len(np.unique(unit[own])) for own in (preictal, ~preictal)))
        fold = consecutive_folds(unit, preictal, count)
        if split == "chronological":
            # Each person is on both sides here, as in the test.
            for own in (person == number for number in np.unique(person)):
                fold[own] = consecutive_folds(unit[own], preictal[own], count)
        if all(len(np.unique(fold[own])) > 1 for own in (preictal, ~preictal)):
            return group, fold, True
    # The parts of one group are too alike to choose a penalty, but they can place a threshold.
    return group, consecutive_folds(np.arange(len(windows)), preictal), False


def _groups_in_time(
    person: Int[np.ndarray, " row"],
    group: Int[np.ndarray, " row"],
    preictal: Bool[np.ndarray, " row"],
) -> Int[np.ndarray, " row"]:
    """Cuts interictal time by the seizures so far; the plan cuts it by all, later ones too."""
    groups, first = np.zeros_like(group), 0
    for number in np.unique(person):
        before, calm = (person == number) & preictal, (person == number) & ~preictal
        seizures, rank = np.unique(group[before], return_inverse=True)
        count = max(len(seizures), 1)
        groups[before] = first + rank
        groups[calm] = first + np.arange(calm.sum()) * count // max(calm.sum(), 1)
        first += count
    return groups


def read_inputs(examples: Examples, rows: Rows) -> Float[np.ndarray, "row channel *feature"]:
    """Returns the network's inputs. A study's folds share most rows, so these are kept."""
    if examples.store not in _kept and len(_kept) > 1:
        _kept.clear()
    kept, network = _kept.setdefault(examples.store, {}), examples.network
    inputs = np.empty((len(rows), *network.input_shape), np.float32)
    known = np.array([row in kept for row in rows.tolist()])
    if known.any():
        inputs[known] = [kept[row] for row in rows[known].tolist()]
    missing = np.flatnonzero(~known)
    for first in range(0, len(missing), _ROWS_AT_ONCE):
        places = missing[first : first + _ROWS_AT_ONCE]
        part = read_rows(examples.store, rows[places])
        if examples.raw:
            part = front_end_inputs(network.front_end, part, examples.batch)
        inputs[places] = part
        if len(kept) * part[0].size < _MOST_KEPT_VALUES:
            kept.update(zip(rows[places].tolist(), part, strict=True))
    return inputs


def _as_examples(
    inputs: Float[np.ndarray, "row channel *feature"],
) -> Float[np.ndarray, "row frame feature"]:
    """Each frame of (channel, band, frame) is an example; any other shape is one."""
    frames = inputs.shape[-1] if inputs.ndim == 4 else 1
    return inputs.reshape(len(inputs), -1, frames).swapaxes(1, 2)


def _variables(
    network: Network,
    inputs: Float[np.ndarray, "row channel *feature"],
    coefficients: Float[np.ndarray, " coefficient"],
) -> Variables:
    """Writes the fit as the module's one layer, behind the usual normalisation."""
    normalisation = statistics(network, inputs)
    mean, scale = normalisation["mean"], normalisation["scale"]
    # Every frame has the same slopes, so the layer takes the mean of the frames' log odds.
    frames = inputs[0].size // (len(coefficients) - 1)
    slopes = np.repeat(coefficients[:-1] / frames, frames).reshape(network.input_shape)
    both = np.array([-0.5, 0.5])
    layer = {
        "kernel": np.outer(slopes * scale, both).astype(np.float32),
        "bias": ((coefficients[-1] + np.sum(slopes * mean)) * both).astype(np.float32),
    }
    return {"params": {"logits": layer}, "normalisation": normalisation}
