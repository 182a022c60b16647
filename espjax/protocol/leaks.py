"""Keeps identical signal together, and checks that no fold shares anything with its test data."""

import dataclasses

import numpy as np
from jaxtyping import Bool, UInt64

from espjax.core import spans
from espjax.errors import InputError
from espjax.protocol.folds import Fold, inside
from espjax.protocol.plan import Plan


@dataclasses.dataclass(frozen=True)
class Digests:
    """What reading the signal showed about each row of `plan.windows`.

    Attributes:
        digest: Equal for windows with equal samples.
    """

    digest: UInt64[np.ndarray, " row"]
    has_signal: Bool[np.ndarray, " row"]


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


def fitting_rows(
    plan: Plan, fold: Fold, digests: Digests, *, drop_duplicates: bool = False
) -> tuple[Bool[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
    """Returns the rows of `plan.windows` to train on and to validate on."""
    usable = digests.has_signal
    if drop_duplicates:
        usable = usable & ~np.isin(digests.digest, tested_digests(plan, fold, digests))
    return (
        usable & inside(plan.windows, fold.train, plan),
        usable & inside(plan.windows, fold.validation, plan) & ~plan.windows.overlapping,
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
