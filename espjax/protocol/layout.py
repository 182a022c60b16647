"""Chooses a window's channels, rate and length from the config and the data."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int
from ml_collections import ConfigDict

from espjax.durations import parse_duration
from espjax.eeg.feature_signal import FeatureSignal
from espjax.eeg.montage import MONTAGES
from espjax.eeg.quality import has_signal
from espjax.eeg.signal import Signal
from espjax.errors import InputError

# Choices that follow the data are those that this share of it can meet.
_MOST = 0.9

_Value = TypeVar("_Value")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of every window that one model sees."""

    channels: tuple[str, ...]
    rate: float
    samples: int

    @property
    def seconds(self) -> float:
        return self.samples / self.rate

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one window as it is read."""
        return len(self.channels), self.samples

    def seconds_at(self, start: Int[np.ndarray, "*window"]) -> Float[np.ndarray, "*window"]:
        """Returns the time of these samples within their recording."""
        return start / self.rate

    def has_signal(self, windows: Float[np.ndarray, "window ..."]) -> Bool[np.ndarray, " window"]:
        return has_signal(windows, self.rate)

    def __str__(self) -> str:
        return (
            f"{self.seconds:g} s of {_counted(len(self.channels), 'channel')} at {self.rate:g} Hz"
        )


@dataclasses.dataclass(frozen=True)
class FeatureLayout(Layout):
    """Rows of features that were computed elsewhere. A row is one sample and one window.

    Attributes:
        duration: Of a row, in seconds.
        features: The shape of one channel: (feature,) or (band, frame).
        names: Of the features, where the files give them.
    """

    duration: float
    features: tuple[int, ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, signal: FeatureSignal) -> "FeatureLayout":
        shape = signal.values.shape[2:]
        return cls(signal.channels, signal.rate, 1, signal.seconds, shape, signal.names)

    @property
    def seconds(self) -> float:
        return self.duration

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.channels), *self.features

    def seconds_at(self, start: Int[np.ndarray, "*window"]) -> Float[np.ndarray, "*window"]:
        return start * self.duration

    def has_signal(self, windows: Float[np.ndarray, "window ..."]) -> Bool[np.ndarray, " window"]:
        """A feature may well be constant or zero, so only a missing one counts."""
        return np.isfinite(windows).all(axis=tuple(range(1, windows.ndim)))

    def __str__(self) -> str:
        axes = ("channel", "band", "frame") if len(self.features) == 2 else ("channel", "feature")
        sizes = list(map(_counted, self.shape, axes))
        if self.shape[0] == len(self.features) == 1:
            return f"a row of {sizes[1]} for {self.seconds:g} s"
        return f"a row of features for {self.seconds:g} s ({' x '.join(sizes)})"


def feature_layouts(signals: Iterable[Signal]) -> list[FeatureLayout]:
    """Returns the different layouts of these signals: none, if they are EEG."""
    by_file = {signal.path: signal for signal in signals if isinstance(signal, FeatureSignal)}
    return list(dict.fromkeys(map(FeatureLayout.of, by_file.values())))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count > 1)}"


def split_names(names: str | None) -> tuple[str, ...]:
    """Reads a config's comma-separated list."""
    return tuple(name.strip() for name in (names or "").split(",") if name.strip())


def choose_layout(
    signals: Sequence[Signal], data: ConfigDict, *, clips: bool
) -> tuple[Layout, list[str]]:
    """Returns the layout, and a notice for each way in which it departs from `data`."""
    if given := feature_layouts(signals):
        return given[0], [
            "The data is features, so the front end is skipped, and data.window, data.channels "
            "and data.resample_to do not apply."
        ]
    channels, notices = _choose_channels(signals, data.channels)

    seconds = parse_duration(data.window, "data.window")
    durations = [signal.duration for signal in signals]
    too_short = np.median(durations) < seconds - 1e-6
    if too_short:
        seconds = float(np.quantile(durations, 1 - _MOST, method="lower"))
        notices.append(f"Windows are {seconds:g} s long: the files are shorter than {data.window}.")

    own_rate = _commonest([signal.rate for signal in signals], signals)
    rate = own_rate if data.resample_to is None else data.resample_to
    if not 0 < rate < math.inf:
        raise InputError(f"data.resample_to: {rate} is not a rate. Give a positive number of Hz.")
    # Upsampling far would only add empty bands, which normalisation turns into noise.
    if rate != own_rate and ((clips and too_short) or own_rate < _MOST * rate):
        notices.append(f"The data keeps its own rate, {own_rate:g} Hz, instead of {rate:g} Hz.")
        rate = own_rate

    samples = math.floor(seconds * rate + 1e-6)
    if samples < 16:
        raise InputError(
            f"A window of {seconds:g} s at {rate:g} Hz has only {samples} samples. "
            "Check --config.data.window and --config.data.rate."
        )
    return Layout(channels, float(rate), samples), notices


def _choose_channels(
    signals: Sequence[Signal], wanted: str | None
) -> tuple[tuple[str, ...], list[str]]:
    if wanted and wanted not in MONTAGES:
        return split_names(wanted), []
    if wanted and _share_deriving(signals, MONTAGES[wanted]) >= 0.5:
        return tuple(MONTAGES[wanted]), []
    usual = _commonest([signal.channels for signal in signals], signals)
    shared = tuple(name for name in usual if _share_deriving(signals, [name]) >= _MOST)
    channels = shared if 2 * len(shared) > len(usual) else usual
    notices = []
    if wanted:
        notices.append(
            f"The {wanted} montage cannot be derived from this data, "
            f"so its own channels are used: {', '.join(channels)}."
        )
    if rare := [name for name in usual if name not in channels]:
        notices.append(f"Left out, because many files lack them: channels {', '.join(rare)}.")
    return channels, notices


def _share_deriving(signals: Sequence[Signal], channels: Sequence[str]) -> float:
    able = sum(signal.duration for signal in signals if signal.cannot_derive(channels) is None)
    return able / max(sum(signal.duration for signal in signals), 1e-9)


def _commonest(values: Sequence[_Value], signals: Sequence[Signal]) -> _Value:
    """Returns the value, one per signal, that covers the most time."""
    seconds: dict[_Value, float] = collections.defaultdict(float)
    for value, signal in zip(values, signals, strict=True):
        seconds[value] += signal.duration
    return max(seconds, key=seconds.__getitem__)
