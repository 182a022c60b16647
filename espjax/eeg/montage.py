"""Derives the channels that are asked for from those that a file or a stream has."""

import collections
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Float32

from espjax.eeg.labels import NEW_NAMES, canonical_pairs, common_reference, electrodes, tidy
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

_OTHER_NAME = NEW_NAMES | {new: old for old, new in NEW_NAMES.items()} | {"01": "O1", "02": "O2"}

# For each electrode: a neighbour, the channel that joins them, and that channel's sign.
_Links = dict[str, list[tuple[str, int, int]]]


def derivation(labels: Sequence[str], wanted: Sequence[str]) -> Float32[np.ndarray, "wanted label"]:
    """Returns the read-only matrix that turns the channels `labels` into `wanted`.

    A channel is taken as it is, reversed, or summed along the shortest chain of
    channels between its electrodes. Of two channels with one name, the first is used.

    Raises:
        InputError: Naming what is missing. The caller adds the file and the remedy.
    """
    found = _derivation(tuple(labels), tuple(wanted))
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


@functools.lru_cache(maxsize=4096)
def _derivation(labels: tuple[str, ...], wanted: tuple[str, ...]) -> np.ndarray | str:
    links: _Links = collections.defaultdict(list)
    for column, (first, second) in enumerate(canonical_pairs(labels)):
        links[first].append((second, column, 1))
        links[second].append((first, column, -1))
    tidied, reference = [tidy(label) for label in labels], common_reference(labels)

    def spelled_here(name: str) -> str:
        other = "" if name == reference else _OTHER_NAME.get(name, name)
        return other if name not in links and other in links else name

    matrix = np.zeros((len(wanted), len(labels)), dtype=np.float32)
    failed, absent = [], []
    for row, name in enumerate(wanted):
        first, second = map(spelled_here, electrodes(name))
        chain = [(tidied.index(tidy(name)), 1)] if tidy(name) in tidied else None
        chain = chain or _chain(links, first, second)
        for column, sign in chain:
            matrix[row, column] = sign
        if not chain:
            failed.append(name)
            absent += [end for end in (first, second) if end and end not in links]
    if failed:
        cause = f"no {some_of(absent)}" if absent else "no channels that join these electrodes"
        return f"cannot derive {some_of(failed)}: it has {cause} (its channels: {some_of(labels)})"
    matrix.flags.writeable = False
    return matrix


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
