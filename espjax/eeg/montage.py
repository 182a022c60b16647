"""Derives the channels that are asked for from those that a file or a stream has."""

import collections
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Float32

from espjax.eeg import labels as todays_labels
from espjax.eeg import released_labels
from espjax.eeg.labels import NEW_NAMES, contact, has_old_names, prefix, rows_by_name, tidy
from espjax.errors import InputError, some_of

_BIPOLAR18 = (
    *("FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP1-F3", "F3-C3", "C3-P3", "P3-O1"),
    *("FP2-F4", "F4-C4", "C4-P4", "P4-O2", "FP2-F8", "F8-T8", "T8-P8", "P8-O2"),
    *("FZ-CZ", "CZ-PZ"),
)
MONTAGES: dict[str, tuple[str, ...]] = {
    "bipolar18": _BIPOLAR18,
    "chbmit23": (*_BIPOLAR18, "P7-T7", "T7-FT9", "FT9-FT10", "FT10-T8", "T8-P8"),
    "tcp20": (
        *("FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP2-F8", "F8-T8", "T8-P8", "P8-O2"),
        *("T7-C3", "C3-CZ", "CZ-C4", "C4-T8"),
        *("FP1-F3", "F3-C3", "C3-P3", "P3-O1", "FP2-F4", "F4-C4", "C4-P4", "P4-O2"),
    ),
}

_TYPOS = {"01": "O1", "02": "O2"}
_OTHER_NAME = NEW_NAMES | {new: old for old, new in NEW_NAMES.items()} | _TYPOS

# For each electrode: a neighbour, the channel that joins them, and that channel's sign.
_Links = dict[str, list[tuple[str, int, int]]]


def derivation(
    labels: Sequence[str], wanted: Sequence[str], *, released: bool = False
) -> Float32[np.ndarray, "wanted label"]:
    """Returns the read-only matrix that turns the channels `labels` into `wanted`.

    A channel is taken as it is, reversed, or summed along the shortest chain of
    channels between its electrodes. Of two channels with one name, the first is used.

    Args:
        released: Reads the labels as revision 1 did. The names that it gave to these channels
            are found in any case, because its models hold them.

    Raises:
        InputError: Naming what is missing. The caller adds the file and the remedy.
    """
    found = _derivation(tuple(labels), tuple(wanted), released)
    if isinstance(found, str):
        raise InputError(found)
    return found


def derive(
    matrix: Float[np.ndarray, "wanted label"], samples: Float[np.ndarray, "label sample"]
) -> Float32[np.ndarray, "wanted sample"]:
    """Returns `matrix @ samples`, but a NaN reaches only the channels that use it."""
    derived = np.zeros((len(matrix), samples.shape[1]), dtype=np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        for row, column in zip(*np.nonzero(matrix), strict=True):
            combine = np.add if matrix[row, column] > 0 else np.subtract
            combine(derived[row], samples[column], out=derived[row])
    return derived


class _Wiring:
    """The electrodes of a file, and the channels that join them."""

    def __init__(self, labels: tuple[str, ...], released: bool) -> None:
        self._reading = released_labels if released else todays_labels
        self.names = frozenset(self._reading.canonical_names(labels))
        self.links: _Links = collections.defaultdict(list)
        for column, (first, second) in enumerate(self._reading.canonical_pairs(labels)):
            self.links[first].append((second, column, 1))
            self.links[second].append((first, column, -1))
        self.columns = {tidy(label): column for column, label in reversed(list(enumerate(labels)))}
        self.columns |= {} if released else rows_by_name(labels)
        self._aliases = dict(_OTHER_NAME if released or has_old_names(labels) else _TYPOS)
        self._aliases[self._reading.common_reference(labels)] = ""
        self._contacts = collections.defaultdict(list)
        for name in () if released else self.links:
            self._contacts[contact(name)].append(name)

    def ends(self, channel: str) -> list[str]:
        """Returns a channel's two electrodes as this file spells them."""
        first, second = self._reading.electrodes(channel)
        kind = prefix(channel)
        if f"{kind} {first}" in self.links:
            first = f"{kind} {first}"
        if f"{kind} {second}" in self.links:
            second = f"{kind} {second}"
        return [self._spelled_here(first), self._spelled_here(second)]

    def _spelled_here(self, name: str) -> str:
        alike = self._contacts.get(contact(name), []) if contact(name) else []
        spellings = [name, self._aliases.get(name, name), *alike * (len(alike) == 1)]
        return next((spelling for spelling in spellings if spelling in self.links), name)


_wiring = functools.lru_cache(maxsize=256)(_Wiring)


@functools.lru_cache(maxsize=4096)
def _derivation(
    labels: tuple[str, ...], wanted: tuple[str, ...], released: bool
) -> np.ndarray | str:
    wiring = _wiring(labels, released or _named_as_released(labels, wanted))
    matrix = np.zeros((len(wanted), len(labels)), dtype=np.float32)
    failed, absent = [], []
    for row, name in enumerate(wanted):
        if stored := [key for key in (name, tidy(name)) if key in wiring.columns]:
            matrix[row, wiring.columns[stored[0]]] = 1
            continue
        first, second = wiring.ends(name)
        chain = _chain(wiring.links, first, second)
        for column, sign in chain:
            matrix[row, column] = sign
        if not chain:
            failed.append(name)
            absent += [end for end in (first, second) if end and end not in wiring.links]
    if failed:
        cause = f"no {some_of(absent)}" if absent else "no channels that join these electrodes"
        return f"cannot derive {some_of(failed)}: it has {cause} (its channels: {some_of(labels)})"
    matrix.flags.writeable = False
    return matrix


def _named_as_released(labels: tuple[str, ...], wanted: tuple[str, ...]) -> bool:
    unknown = set(wanted) - _wiring(labels, False).names
    if not unknown or not _wiring(labels, True).names.issuperset(wanted):
        return False
    # Revision 1 called the contacts T3 and T4 of an implant T7 and T8. Its models hold most of
    # the implant; whoever asks for just these means other contacts, which the file lacks.
    return not unknown <= {"T7", "T8"} or 2 * len(wanted) > len(labels)


def _chain(links: _Links, first: str, last: str) -> list[tuple[int, int]]:
    """Returns the fewest channels, each with its sign, that add up to `first` minus `last`."""
    chains: dict[str, list[tuple[int, int]]] = {first: []}
    waiting = collections.deque([first])
    while waiting and last not in chains:
        here = waiting.popleft()
        for neighbour, column, sign in sorted(links.get(here, []), key=lambda link: -link[2]):
            if neighbour not in chains:
                chains[neighbour] = [*chains[here], (column, sign)]
                waiting.append(neighbour)
    return chains.get(last, [])
