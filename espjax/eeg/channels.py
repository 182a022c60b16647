"""Decides which of a file's channels are EEG, and gives every other one a reason."""

import collections
import dataclasses
import functools
import logging
from collections.abc import Sequence
from pathlib import Path

from espjax.eeg import released_labels
from espjax.eeg.labels import (
    EARS,
    HEART,
    NEVER_EEG,
    SCALP,
    canonical_names,
    canonical_pairs,
    contact,
    contacts_by_electrode,
    electrodes,
    has_scalp,
    other_signal,
    prefix,
    rows_by_name,
)

# The largest clinical amplifiers have 1,024 inputs.
MOST_CHANNELS = 2048
EEG_TYPES = frozenset({"EEG", "SEEG", "IEEG", "ECOG", "DBS"})
PLACEHOLDER, MARKED_BAD, REPEATED = "a placeholder", "marked bad", "another one has its name"

# Beside faster channels, a slower one is a trend or a marker.
_SLOWEST_EEG = 50.0
# Below this, a tiny file could claim years of signal.
_SLOWEST_SIGNAL = 0.5
# So many neighbouring numbers after one name make a depth electrode, a strip or a grid.
_FEWEST_CONTACTS = 3


@dataclasses.dataclass(frozen=True)
class Channels:
    """What a file's stored channels are.

    Attributes:
        names: Those of the EEG channels, in file order.
        rate: The one that most of them have.
        reasons: For each stored channel, why it is not among `names`, or None.
    """

    names: tuple[str, ...]
    rate: float
    reasons: tuple[str | None, ...]


@functools.lru_cache(maxsize=256)
def sort_channels(
    labels: tuple[str, ...],
    rates: tuple[float, ...],
    faults: tuple[str | None, ...],
    types: tuple[str | None, ...],
    bad: frozenset[str],
) -> Channels:
    """`types` are MNE's or BIDS's words, where the data states them. `bad` holds labels."""
    reasons: list[str | None] = []
    for label, fault, stated, reason in zip(labels, faults, types, _by_label(labels), strict=True):
        kind = (stated or "").upper()
        if kind and reason not in NEVER_EEG:
            reason = None if kind in EEG_TYPES else f"not EEG: its stated type is {kind}"
        # A faulty channel that is plainly EEG stays, so that it is refused by name, not missed.
        claims_eeg = label.upper().startswith("EEG") or SCALP.fullmatch(electrodes(label)[0])
        if not reason and label in bad:
            reason = MARKED_BAD
        reasons.append(reason or (f"it {fault}" if fault and not claims_eeg else None))
    names, rows = canonical_names(labels), rows_by_name(labels)
    reasons = [
        why or (None if rows[name] == row else REPEATED)
        for row, (name, why) in enumerate(zip(names, reasons, strict=True))
    ]
    return _settled(names, rates, reasons)


@functools.lru_cache(maxsize=256)
def sort_as_released(
    labels: tuple[str, ...], rates: tuple[float, ...], faults: tuple[str | None, ...], *, all: bool
) -> Channels:
    """Sorts as revision 1 did, which took `all` channels of an array for EEG."""
    reasons = [
        None
        if all or (may_be and (not fault or released_labels.claims_eeg(label)))
        else "not taken for EEG when this run began"
        for label, fault, may_be in zip(
            labels, faults, released_labels.may_be_eeg(labels), strict=True
        )
    ]
    return _settled(released_labels.canonical_names(labels), rates, reasons)


def log_left_out(path: Path, left_out: Sequence[tuple[str, str]]) -> None:
    """Logs one line. It is no warning if only placeholders, which hold nothing, are left out."""
    by_reason = collections.defaultdict(list)
    for label, reason in dict.fromkeys(left_out):
        by_reason[reason].append(label or "(no label)")
    if by_reason:
        level = logging.INFO if set(by_reason) == {PLACEHOLDER} else logging.WARNING
        listed = "; ".join(f"{', '.join(labels)} ({why})" for why, labels in by_reason.items())
        logging.getLogger("espjax").log(level, "%s: channels left out: %s.", path, listed)


def _settled(
    names: Sequence[str], rates: Sequence[float], reasons: Sequence[str | None]
) -> Channels:
    """Leaves out the slow and the repeated ones too."""
    fastest = max((rate for rate, why in zip(rates, reasons, strict=True) if not why), default=0)
    slowest = max(min(fastest, _SLOWEST_EEG), _SLOWEST_SIGNAL)
    kept: dict[str, None] = {}
    counts: collections.Counter[float] = collections.Counter()
    settled = []
    for name, rate, reason in zip(names, rates, reasons, strict=True):
        if not reason and rate < slowest:
            reason = f"too slow for EEG, at {rate:g} Hz"
        if not reason:
            counts[rate] += 1
            reason = REPEATED if name in kept else None
            kept[name] = None
        settled.append(reason)
    counts = counts or collections.Counter(rates)
    return Channels(tuple(kept), max(counts, key=lambda r: (counts[r], r)), tuple(settled))


def _by_label(labels: Sequence[str]) -> list[str | None]:
    """Reads each label beside the others: X1 is a spare input on a scalp, but not in an implant."""
    firsts = [electrodes(label)[0] for label in labels]
    others = [_other_signal(label) for label in labels]
    pairs = canonical_pairs(labels)
    scalp = [bool(SCALP.fullmatch(first)) for first, _ in pairs]
    marked = [label.upper().startswith("EEG") or prefix(label) in EEG_TYPES for label in labels]
    candidates = {first for first, other in zip(firsts, others, strict=True) if not other}
    on_scalp, implanted = has_scalp(candidates), _has_contacts(candidates)
    known = contacts_by_electrode(f for f, is_eeg in zip(firsts, marked, strict=True) if is_eeg)
    # Nihon Kohden gives an implant's contacts its polygraphy inputs.
    no_scalp = not on_scalp and all(contact(f) for f in candidates if SCALP.fullmatch(f))
    any_marked, mostly_scalp = any(marked), 2 * sum(scalp) > len(labels)

    def reason(row: int) -> str | None:
        first, is_polygraphy = firsts[row], prefix(labels[row]) == "POL"
        if not others[row] and len(set(electrodes(labels[row]))) == 1:
            return "it joins an electrode to itself"
        if others[row] or scalp[row]:
            return others[row]
        if mostly_scalp and first.isdigit():
            return "a spare input"
        if marked[row] or (implanted and contact(first)) or (is_polygraphy and first in EARS):
            return None
        electrode = (contact(first) or ("",))[0]
        is_spare = first == "E" or electrode == "X"
        if is_spare and (on_scalp or implanted or is_polygraphy):
            return "a spare input"
        if electrode and (electrode in known or (is_polygraphy and no_scalp)):
            return None
        if any_marked or (is_polygraphy and on_scalp):
            return "its label names no electrode that is known to be EEG"
        return None

    return [reason(row) for row in range(len(labels))]


def _other_signal(label: str) -> str | None:
    """A channel that is measured against the heart's electrode is mostly heart too."""
    first, second = map(other_signal, electrodes(label))
    return first or (second if second == HEART else None)


def _has_contacts(names: set[str]) -> bool:
    """Tells whether there is a row of contacts that neither a scalp nor spare inputs explain."""
    on_scalp = has_scalp(names)
    for electrode, numbers in contacts_by_electrode(names).items():
        in_a_row = any(numbers >= set(range(n, n + _FEWEST_CONTACTS)) for n in numbers)
        explained = on_scalp and (electrode == "X" or SCALP.fullmatch(f"{electrode}1"))
        if in_a_row and not explained:
            return True
    return False
