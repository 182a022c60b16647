"""Keeps identical signal together, and checks that no fold shares anything with its test data."""

import dataclasses
import hashlib

import numpy as np
from jaxtyping import Bool, Float32, UInt64

from espjax.config.settings import Settings
from espjax.core import spans
from espjax.core.cohort import UNLABELLED
from espjax.eeg.feature_signal import FeatureSignal
from espjax.eeg.signal import Signal
from espjax.errors import InputError
from espjax.protocol.folds import Fold, Folds, inside, make_folds
from espjax.protocol.plan import Plan
from espjax.protocol.windows import NO_SEIZURE, Windows


@dataclasses.dataclass(frozen=True)
class Digests:
    """What reading the signal showed about each row of `plan.windows`.

    Attributes:
        digest: Equal for windows with equal samples.
    """

    digest: UInt64[np.ndarray, " row"]
    has_signal: Bool[np.ndarray, " row"]


def digest_of(signal: Signal, start: int, window: Float32[np.ndarray, "channel sample"]) -> int:
    if isinstance(signal, FeatureSignal):
        return int(signal.digests[start])
    digest = hashlib.sha256(window.data).digest()
    return int.from_bytes(digest[:8]) >> 1  # Records hold signed integers.


def split_plan(plan: Plan, digests: Digests, settings: Settings) -> tuple[Plan, Folds]:
    """Cuts the folds from the windows that have signal, with identical clips in one group."""
    plan, notices = join_identical_clips(plan, digests), plan.cohort.notices
    if not plan.cohort.has_subject_ids:
        notices += ("The clips carry no subject ids, so one person may be on both sides.",)
    if settings.protocol.shuffle_labels:
        plan = shuffle_labels(plan, settings.seed)
        notices += ("The labels were shuffled by group: this run is a control.",)
    plan = dataclasses.replace(plan, cohort=dataclasses.replace(plan.cohort, notices=notices))
    regular = ~plan.windows.overlapping
    usable, digest = np.ones(len(plan.grid), bool), np.zeros(len(plan.grid), np.uint64)
    rows = np.searchsorted(plan.grid.time, plan.windows.time[regular])
    usable[rows], digest[rows] = digests.has_signal[regular], digests.digest[regular]

    def copies(tested: Bool[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
        return np.isin(digest, digest[tested & usable & (digest > 0)])

    drop = settings.protocol.drop_duplicates
    return plan, make_folds(
        plan, settings.protocol, settings.seed, usable, copies if drop else None
    )


def join_identical_clips(plan: Plan, digests: Digests) -> Plan:
    """Gives groups of clips that share a window one number, so that no fold parts them."""
    if plan.cohort.has_timeline:
        return plan
    from scipy.sparse import coo_array, csgraph

    group = plan.windows.group[digests.has_signal]
    _, first, copy_of = np.unique(
        digests.digest[digests.has_signal], return_index=True, return_inverse=True
    )
    size = plan.grid.group.max() + 1
    links = coo_array((np.ones(len(group)), (group, group[first[copy_of]])), shape=(size, size))
    joined = csgraph.connected_components(links, directed=False)[1].astype(np.int64)
    return dataclasses.replace(
        plan,
        grid=dataclasses.replace(plan.grid, group=joined[plan.grid.group]),
        windows=dataclasses.replace(plan.windows, group=joined[plan.windows.group]),
    )


def tested_digests(plan: Plan, fold: Fold, digests: Digests) -> UInt64[np.ndarray, " row"]:
    return digests.digest[digests.has_signal & inside(plan.windows, fold.test, plan)]


def check_fold(
    plan: Plan, fold: Fold, split: str, fitted: Bool[np.ndarray, " row"], digests: Digests
) -> None:
    """Stops if a `fitted` row of `plan.windows` shares time, a group or signal with the test."""
    windows, seconds = plan.windows, plan.layout.seconds
    tested = inside(windows, fold.test, plan)
    guarded = spans.union(fold.test + np.array([-seconds, seconds]))
    person = plan.subject_of_recording[windows.recording]
    shared = {"time": spans.overlaps(guarded, windows.time, windows.time + seconds)}
    if split in ("subject", "official"):
        shared["a person"] = np.isin(person, person[tested])
    elif split != "chronological":
        shared["a seizure or group"] = np.isin(windows.group, windows.group[tested])
    if plan.cohort.has_timeline:
        before_seizure = windows.seizure >= 0
        shared["a preictal span"] = before_seizure & np.isin(
            windows.group, windows.group[tested & before_seizure]
        )
    if split == "chronological":
        first = np.full(len(plan.cohort.subjects), np.inf)
        np.minimum.at(first, person[tested], windows.time[tested])
        shared["a person's future"] = windows.time > first[person]
    for what, rows in shared.items():
        if (leaked := np.flatnonzero(rows & fitted)).size:
            raise InputError(
                f"Leak: {_place(plan, leaked[0])} would be learnt from, yet it shares {what} "
                f"with the test data ({fold.holds_out}). Nothing was trained."
            )

    copies = fitted & np.isin(digests.digest, tested_digests(plan, fold, digests))
    if copies.any():
        row = np.flatnonzero(copies)[0]
        twin = np.flatnonzero(tested & (digests.digest == digests.digest[row]))[0]
        raise InputError(
            f"Leak: {_place(plan, row)} and {_place(plan, twin)} hold the same signal, and one "
            f"would be learnt from and the other tested ({copies.sum()} such windows). Remove the "
            "copy, or train without them: --config.protocol.drop_duplicates=true."
        )


def _place(plan: Plan, row: np.intp) -> str:
    recording = plan.recordings[plan.windows.recording[row]].recording
    return f"{recording.name} at {plan.layout.seconds_at(plan.windows.start[row]):g} s"


def shuffle_labels(plan: Plan, seed: int) -> Plan:
    """Permutes labels among each subject's blocks; a block is one group's windows of one class."""
    grid, rng = plan.grid, np.random.default_rng([seed, 1])
    labelled = grid[grid.label != UNLABELLED]
    blocks, first = np.unique(_block(labelled), return_index=True)
    person = plan.subject_of_recording[labelled.recording[first]]
    new_label = np.full(2 * grid.group.max() + 2, UNLABELLED, dtype=np.int8)
    for subject in np.unique(person):
        own = blocks[person == subject]
        new_label[own] = rng.permutation(own % 2)

    def relabelled(windows: Windows) -> Windows:
        label = np.where(windows.label == UNLABELLED, UNLABELLED, new_label[_block(windows)])
        seizure = np.where(label == windows.label, windows.seizure, NO_SEIZURE)
        return dataclasses.replace(windows, label=label.astype(np.int8), seizure=seizure)

    return dataclasses.replace(plan, grid=relabelled(grid), windows=relabelled(plan.windows))


def _block(windows: Windows) -> np.ndarray:
    return 2 * windows.group + np.maximum(windows.label, 0)
