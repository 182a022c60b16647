"""Draws timelines and band powers for the study of the verdict. No signal is made."""

import dataclasses
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

from espjax.core.cohort import Cohort, Credit, Recording, Seizure, Session, Subject
from espjax.eeg.signal import Signal
from espjax.protocol.plan import Plan

CONFOUNDS = ("drift", "gain", "sleep", "postictal")

_HOUR, _DAY = 3600.0, 86400.0
_CHANNELS = 2
# In decibels, for four bands from delta to beta.
_ASLEEP, _SLOWED = np.array([6.0, 4.0, -1.0, -3.0]), np.array([6.0, 5.0, -1.0, -2.0])
_BEFORE_SEIZURE = np.array([0.0, 0.0, 1.0, 1.0])
_NOISE_DB, _DRIFT_DB, _GAIN_DB, _PERSON_DB = 0.8, 1.5, 1.5, 2.5
_CHANGE_SECONDS = 40 * 60


@dataclasses.dataclass(frozen=True)
class _Unread(Signal):
    duration: float
    path: Path = Path("drawn")
    channels: tuple[str, ...] = ("C3", "C4")
    rate: float = 1.0

    def read(self, channels: Sequence[str], rate: float, start: int, count: int) -> np.ndarray:
        raise NotImplementedError("The study draws features, not signal.")

    def cannot_derive(self, channels: Sequence[str]) -> None:
        return None

    def identity(self) -> str:
        return str(self.duration)


def draw_timelines(random: np.random.Generator, people: int) -> Cohort:
    """Three days for each person, whose seizures come in clusters and prefer the night.

    Both habits let sleep and postictal change predict a seizure, which must earn nothing.
    """
    subjects = []
    for number in range(people):
        time_of_day = random.uniform(0, _DAY)
        tried = random.uniform(0, 3 * _DAY, random.poisson(random.uniform(5, 12)))
        onsets = list(tried[random.random(len(tried)) < 0.25 + 0.75 * _asleep(tried + time_of_day)])
        for onset in onsets:  # A seizure that follows another may be followed in its turn.
            if random.random() < 0.4:
                onsets.append(onset + 300 + random.exponential(1.5 * _HOUR))
        seizures = tuple(Seizure(onset, onset + 60) for onset in sorted(onsets) if onset < 3 * _DAY)
        starts = np.arange(0, 3 * _DAY, 2 * _HOUR)
        files = tuple(Recording(f"{number}/{at}", _Unread(2 * _HOUR), at) for at in starts)
        subjects.append(Subject(f"p{number}", (Session("1", files, seizures, time_of_day),)))
    return Cohort("drawn", Path("drawn"), tuple(subjects), Credit(""), simulated=True)


def draw_band_powers(
    random: np.random.Generator, plan: Plan, confounds: Collection[str], change: float
) -> Float[np.ndarray, "window feature"]:
    """Returns decibels for `plan.grid`. Only `change` depends on a seizure that is to come."""
    grid, seconds = plan.grid, plan.layout.seconds
    shape = (_CHANNELS, len(_ASLEEP))
    powers = random.normal(0, _NOISE_DB, (len(grid), *shape))
    if "gain" in confounds:
        powers += random.normal(0, _GAIN_DB, (len(plan.recordings), _CHANNELS, 1))[grid.recording]
    keys = [(placed.subject, placed.session) for placed in plan.recordings]
    offsets = np.array([placed.offset for placed in plan.recordings])
    for subject in plan.cohort.subjects:
        own_spectrum = random.normal(0, _PERSON_DB, shape)
        drift_seconds, fading_seconds = _HOUR * np.exp(random.uniform([0.7, -1], [3.9, 1.1]))
        for session in subject.sessions:
            rows = np.array([key == (subject.id, session.id) for key in keys])[grid.recording]
            if not rows.any():
                continue
            times = grid.time[rows] - offsets[grid.recording[rows]] + seconds / 2
            until = np.array([seizure.onset for seizure in session.seizures]) - times[:, None]
            since = np.where(until < 0, -until, np.inf).min(axis=1, initial=np.inf)
            coming = ((until > 0) & (until < _CHANGE_SECONDS)).any(axis=1)
            effects = change * np.outer(coming, _BEFORE_SEIZURE)
            if "sleep" in confounds:
                effects += np.outer(_asleep(times + (session.time_of_day or 0)), _ASLEEP)
            if "postictal" in confounds:
                effects += np.outer(np.exp(-since / fading_seconds), _SLOWED)
            powers[rows] += own_spectrum + effects[:, None]
            if "drift" in confounds:
                steps = ((times - times[0]) // seconds).astype(int)
                powers[rows] += _wander(random, steps[-1] + 1, drift_seconds / seconds)[steps]
    return powers.reshape(len(grid), -1)


def _asleep(time_of_day: np.ndarray) -> np.ndarray:
    """Near 1 from 23:00 to 07:00, and near 0 by day."""
    hours_from_three = np.abs((time_of_day / _HOUR + 9) % 24 - 12)
    return np.clip(4.5 - hours_from_three, 0, 1)


def _wander(random: np.random.Generator, steps: int, memory: float) -> np.ndarray:
    """A stationary first-order autoregression for each channel and band."""
    kept = np.exp(-1 / memory)
    shocks = random.normal(0, _DRIFT_DB, (steps, _CHANNELS, len(_ASLEEP)))
    shocks[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], shocks, axis=0)
