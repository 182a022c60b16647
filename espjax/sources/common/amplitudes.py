"""Finds the channels whose size cannot be that of EEG, and the unit that would explain it."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from espjax.core.cohort import Cohort, Recording
from espjax.eeg.stored import ArraySignal, StoredSignal
from espjax.errors import InputError, some_of

# Suppressed scalp EEG has about 1 uV, and an intracranial seizure about 2,000.
_POSSIBLE = (0.3, 8000.0)
_USUAL = 30.0
_UNITS = {
    -2: "volts",
    -1: "millivolts",
    1: "nanovolts, or microvolts that are labelled mV",
    2: "microvolts that are labelled V",
}
_PROBE_SAMPLES, _PLACES = 512, (0.2, 0.5, 0.8)
_MOST_RECORDINGS, _MOST_LOADED_BYTES = 200, 256 << 20
_REMEDY = "Save arrays in microvolts, or correct the unit in the files' headers"


@dataclasses.dataclass(frozen=True)
class OddChannel:
    """A channel that is far too small or too large in some of the recordings that were probed."""

    channel: str
    microvolts: float
    likely_unit: str
    recordings: list[str]


def odd_channels(cohort: Cohort) -> list[OddChannel]:
    found = collections.defaultdict(list)
    for recording in _probed(cohort, _MOST_RECORDINGS):
        for channel, size in _sizes(recording).items():
            if not _POSSIBLE[0] <= size <= _POSSIBLE[1]:
                found[channel, _likely_unit(size)].append((recording.name, size))
    return [
        OddChannel(
            channel, float(f"{np.median([s for _, s in own]):.2g}"), unit, [n for n, _ in own]
        )
        for (channel, unit), own in found.items()
    ]


def amplitude_notices(channels: Sequence[OddChannel]) -> Iterator[str]:
    for unit in dict.fromkeys(odd.likely_unit for odd in channels):
        own = [odd for odd in channels if odd.likely_unit == unit]
        sizes = some_of((f"{odd.channel} ({odd.microvolts:g} uV)" for odd in own), 40)
        files = some_of((name for odd in own for name in odd.recordings), 3)
        yield (
            f"These amplitudes cannot be EEG: {sizes}, in {files}. The numbers are probably "
            f"{unit}. {_REMEDY}."
        )


def refuse_volts(cohort: Cohort) -> None:
    """Every window of EEG in volts would count as flat, so nothing could be trained."""
    sizes: list[float] = []
    recordings = _probed(cohort, 8)
    for recording in recordings:
        sizes += _sizes(recording).values()
        if not sizes or _likely_unit(max(sizes)) != _UNITS[-2]:
            return
    if sizes:
        raise InputError(
            f"{cohort.root}: the signal of {recordings[0].name} and the others is about "
            f"{np.median(sizes):.2g} uV, which cannot be EEG. The numbers are probably volts. "
            f"{_REMEDY}."
        )


def _likely_unit(size: float) -> str:
    thousands = round(np.log10(size / _USUAL) / 3) or (1 if size > _USUAL else -1)
    return _UNITS[int(np.clip(thousands, -2, 2))]


def _probed(cohort: Cohort, most: int) -> list[Recording]:
    """Picks evenly, and fewer of the files that must be loaded whole."""
    every = [r for _, _, r in cohort.recordings() if isinstance(r.signal, StoredSignal)]
    loaded = [r.signal for r in every if isinstance(r.signal, ArraySignal) or r.name[-4:] == ".set"]
    largest = max((8 * len(s.channels) * s.length(s.rate) for s in loaded), default=0)
    most = min(most, len(every), max(_MOST_LOADED_BYTES // max(largest, 1), 1))
    return [every[at] for at in np.linspace(0, len(every) - 1, most).round().astype(int)]


def _sizes(recording: Recording) -> dict[str, float]:
    """Returns the standard deviation of each channel that is not flat, at its median place."""
    signal = recording.signal
    channels = [name for name in signal.channels if not signal.cannot_derive([name])]
    length = signal.length(signal.rate)
    count = min(length, _PROBE_SAMPLES)
    if not channels or count < 2:
        return {}
    try:
        starts = [int(place * (length - count)) for place in _PLACES]
        probes = np.array([signal.read(channels, signal.rate, at, count) for at in starts], float)
    except (InputError, OSError):  # Whoever needs the samples will name the file.
        return {}
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = np.median((probes - probes[..., :1]).std(axis=-1), axis=0)
    return {name: float(s) for name, s in zip(channels, sizes, strict=True) if 0 < s < np.inf}
