"""Chooses the subjects, the recordings, and a window's channels, rate and length."""

import collections
import dataclasses
import difflib
import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from espjax.config.settings import DataSettings
from espjax.core.cohort import Cohort, Recording, Skipped, Subject
from espjax.core.layout import FeatureLayout, Layout
from espjax.core.timing import format_duration
from espjax.eeg.feature_signal import FeatureSignal
from espjax.eeg.montage import MONTAGES
from espjax.eeg.signal import Signal
from espjax.errors import InputError, some_of
from espjax.protocol.channels import bad_among

# Choices that follow the data are those that this share of it can meet.
_MOST = 0.9

_Value = TypeVar("_Value")


def select_subjects(cohort: Cohort, data: DataSettings) -> Cohort:
    """Applies `data.subjects` and `data.without`."""
    ids = [subject.id for subject in cohort.subjects]
    only, without = split_names(data.subjects), split_names(data.without)
    if unknown := [name for name in only if name not in ids]:
        raise InputError(
            f"{cohort.root}: no subject {', '.join(unknown)}. "
            f"--config.data.subjects can name: {', '.join(ids)}."
        )
    kept = [s for s in cohort.subjects if (s.id in only if only else s.id not in without)]
    if not kept:
        raise InputError(
            f"{cohort.root}: data.without leaves out every subject. "
            "Pass --config.data.without= to keep them."
        )
    dropped = [
        Skipped(name, "left out by data.without") for name in without if name in ids and not only
    ]
    # Some configs leave out cases of CHB-MIT, which need no word where the data is another's.
    folded = [name.casefold() for name in ids]
    typos = [n for n in without if n not in ids and difflib.get_close_matches(n.casefold(), folded)]
    notice = f"data.without has no effect on {some_of(typos)}: the data has no such subject."
    return dataclasses.replace(
        cohort,
        subjects=tuple(kept),
        skipped=(*cohort.skipped, *dropped),
        notices=(*cohort.notices, *[notice] * bool(typos and not only)),
    )


def select_recordings(cohort: Cohort, layout: Layout) -> Cohort:
    """Drops recordings that give no window. Their seizures stay, and still bound the labels."""
    skipped: list[Skipped] = []

    def usable(recordings: Sequence[Recording]) -> tuple[Recording, ...]:
        reasons = [unusable(recording, layout) for recording in recordings]
        pairs = list(zip(recordings, reasons, strict=True))
        skipped.extend(Skipped(recording.name, reason) for recording, reason in pairs if reason)
        return tuple(recording for recording, reason in pairs if not reason)

    subjects: list[Subject] = []
    for subject in cohort.subjects:
        sessions = [
            dataclasses.replace(session, recordings=usable(session.recordings))
            for session in subject.sessions
        ]
        if any(session.recordings for session in sessions):
            subjects.append(dataclasses.replace(subject, sessions=tuple(sessions)))
    if not subjects:
        raise InputError(
            f"{cohort.root}: no recording can be used. {skipped[0].path}: {skipped[0].reason}"
        )
    return dataclasses.replace(
        cohort, subjects=tuple(subjects), skipped=(*cohort.skipped, *skipped)
    )


def unusable(recording: Recording, layout: Layout) -> str | None:
    """Returns why a recording gives no window, or None if it gives one."""
    if recording.signal.length(layout.rate) < layout.samples:
        return f"{recording.signal.duration:g} s long, less than one {layout.seconds:g} s window"
    reason = recording.signal.cannot_derive(layout.channels)
    if (
        not reason
        and not recording.signal.channels
        and bad_among(recording.signal, layout.channels)
    ):
        return "all of its EEG channels are marked bad"
    return reason


def feature_layouts(signals: Iterable[Signal]) -> list[FeatureLayout]:
    """Returns the different layouts of these signals: none, if they are EEG."""
    by_file = {signal.path: signal for signal in signals if isinstance(signal, FeatureSignal)}
    return list(dict.fromkeys(map(FeatureLayout.of, by_file.values())))


def split_names(names: str | None) -> tuple[str, ...]:
    """Reads a config's comma-separated list."""
    return tuple(name.strip() for name in (names or "").split(",") if name.strip())


def choose_layout(
    signals: Sequence[Signal], data: DataSettings, *, clips: bool
) -> tuple[Layout, list[str]]:
    """Returns the layout, and a notice for each way in which it departs from `data`."""
    if given := feature_layouts(signals):
        return _choose_features(given[0], data.channels)
    channels, notices = _choose_channels(signals, data.channels)

    seconds = data.window
    durations = [signal.duration for signal in signals]
    too_short = np.median(durations) < seconds - 1e-6
    if too_short:
        seconds = float(np.quantile(durations, 1 - _MOST, method="lower"))
        asked = format_duration(data.window)
        notices.append(f"Windows are {seconds:g} s long: the files are shorter than {asked}.")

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


def _choose_features(layout: FeatureLayout, wanted: str | None) -> tuple[Layout, list[str]]:
    notice = "The data is features, so the front end is skipped, and {} do not apply."
    names = split_names(wanted)
    if not any(name.lstrip("-").isdecimal() for name in names):  # They name electrodes, if any.
        return layout, [notice.format("data.window, data.resample_to and electrodes' names")]
    known = layout.channel_names
    if set(names) - set(known) or len(set(names)) < len(names):
        raise InputError(
            f"config.data.channels is {wanted!r}, but the features have the channels 0 to "
            f"{known[-1]}. Give each of those that you want once."
        )
    chosen = layout.of_channels([known.index(name) for name in names])
    return chosen, [notice.format("data.window and data.resample_to")]


def _choose_channels(
    signals: Sequence[Signal], wanted: str | None
) -> tuple[tuple[str, ...], list[str]]:
    if wanted and wanted not in MONTAGES:
        return split_names(wanted), []
    if wanted and _share_deriving(signals, MONTAGES[wanted]) >= 0.5:
        return tuple(MONTAGES[wanted]), []
    signals = [signal for signal in signals if signal.channels]
    if not signals:
        raise InputError(
            "Every channel is marked bad, or is not EEG. `espjax inspect` gives the reasons. "
            "Correct them, or name the channels with --config.data.channels=..."
        )
    usual = _commonest([signal.channels for signal in signals], signals)
    shared = tuple(name for name in usual if _share_good(signals, name) >= _MOST)
    channels = shared if 2 * len(shared) > len(usual) else usual
    notices = []
    if wanted:
        notices.append(
            f"The {wanted} montage cannot be derived from this data, "
            f"so its own channels are used: {', '.join(channels)}."
        )
    if rare := [name for name in usual if name not in channels]:
        notices.append(
            f"Left out, because many files lack them or mark them bad: channels {', '.join(rare)}."
        )
    return channels, notices


def _share_deriving(signals: Sequence[Signal], channels: Sequence[str]) -> float:
    able = sum(signal.duration for signal in signals if signal.cannot_derive(channels) is None)
    return able / max(sum(signal.duration for signal in signals), 1e-9)


def _share_good(signals: Sequence[Signal], name: str) -> float:
    good = [s for s in signals if s.cannot_derive([name]) is None and not bad_among(s, [name])]
    return sum(s.duration for s in good) / max(sum(s.duration for s in signals), 1e-9)


def _commonest(values: Sequence[_Value], signals: Sequence[Signal]) -> _Value:
    """Returns the value, one per signal, that covers the most time."""
    seconds: dict[_Value, float] = collections.defaultdict(float)
    for value, signal in zip(values, signals, strict=True):
        seconds[value] += signal.duration
    return max(seconds, key=seconds.__getitem__)
