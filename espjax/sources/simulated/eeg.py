"""The signal of the simulated cohort: background, rhythms, artefacts and seizures."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import fft

from espjax.core.cohort import Seizure
from espjax.errors import InputError

RATE = 256
CHANNELS = ("FP1-F7", "T7-P7", "FP2-F8", "T8-P8")
_FRONTAL = np.array([1.0, 0.15, 1.0, 0.15])

# The change grows over the first half of this time before onset, then holds.
_CHANGE_SECONDS = 8 * 60
_CHANGE_POWER = 1.2  # As a share of the background's power in the band.
_STATE_SECONDS = 150  # How slowly a person's state wanders.

CONFOUNDS = ("drift", "gain", "sleep", "postictal", "clusters")

_DRIFT_SECONDS = 2400
_POSTICTAL_SECONDS = 360
# Spreads of log amplitude.
_RHYTHM_DRIFT, _GAIN_DRIFT, _FILE_GAIN = 0.7, 0.2, 0.12
# Factors on the amplitudes of the delta, theta, alpha and gamma rhythms, at their strongest.
_ASLEEP = np.array([3.0, 1.5, 0.4, 0.5])
_POSTICTAL = np.array([4.0, 2.0, 0.3, 0.5])


@dataclasses.dataclass(frozen=True)
class Change:
    """Extra power in one band before each seizure.

    Attributes:
        strength: 0 for none, 1 for the usual.
        channel: The only channel that shows it, or None for all.
    """

    strength: float
    band: tuple[float, float]
    channel: str | None


@dataclasses.dataclass(frozen=True)
class Levels:
    """Factors on a file's amplitudes, second by second."""

    rhythms: Float[np.ndarray, "rhythm #channel second"]
    gain: Float[np.ndarray, "#channel second"]


class Person:
    """One subject's traits, and their slowly wandering state over `seconds`."""

    def __init__(self, rng: np.random.Generator, seconds: float, change: Change) -> None:
        self.change = change
        self.gain = rng.lognormal(0, 0.15)
        self.slope = rng.uniform(1.2, 1.5)
        alpha = rng.uniform(8.5, 11)
        self.rhythms = [(1.0, 3.5), (4.5, 7.0), (alpha - 0.8, alpha + 0.8), (26.0, 45.0)]
        self.rhythm_microvolts = np.array([[12.0], [6.0], [10.0], [2.0]]) * rng.lognormal(
            0, 0.3, (len(self.rhythms), len(CHANNELS))
        )
        self.shows_change = rng.uniform(0.8, 1.2, len(CHANNELS))
        if change.channel:
            self.shows_change *= np.array(CHANNELS) == change.channel
        self._knots = np.arange(0, seconds + 2 * _STATE_SECONDS, _STATE_SECONDS)
        self._state = rng.lognormal(0, 0.5, (len(self.rhythms), len(self._knots)))

    def record(
        self,
        rng: np.random.Generator,
        start: int,
        seconds: int,
        seizures: Sequence[Seizure],
        levels: Levels | None = None,
    ) -> Float[np.ndarray, "channel sample"]:
        """Returns one file's microvolts. Each file has its own electrode contact and hum."""
        levels = levels or Levels(np.ones((len(self.rhythms), 1, 1)), np.ones((1, 1)))
        time = start + np.arange(seconds * RATE) / RATE
        hz = fft.rfftfreq(fft.next_fast_len(len(time), real=True), 1 / RATE)
        spectrum = (hz + 1) ** -(self.slope + rng.normal(0, 0.03))
        spectrum *= 20.0**2 / spectrum.sum()
        eeg = _noise(rng, spectrum, len(CHANNELS), len(time))
        by_second = eeg.reshape(len(CHANNELS), seconds, RATE)  # A view of the same samples.

        for (low, high), microvolts, state, level in zip(
            self.rhythms, self.rhythm_microvolts, self._state, levels.rhythms, strict=True
        ):
            band = (low <= hz) & (hz < high)
            wave = _noise(rng, band / band.sum(), 1, len(time)) * np.interp(
                time, self._knots, state
            )
            by_second += (microvolts[:, None] * level)[..., None] * wave.reshape(seconds, RATE)

        low, high = self.change.band
        extra = spectrum * ((low <= hz) & (hz < high)) * _CHANGE_POWER * self.change.strength
        wave = _noise(rng, extra, 1, len(time))
        eeg += self.shows_change[:, None] * (wave * _nearness(time, seizures))

        for seizure in seizures:
            during = slice(*np.searchsorted(time, (seizure.onset, seizure.end)))
            phase = 2 * np.pi * 3 * time[during]
            eeg[:, during] += 90 * np.sin(phase) + 160 * np.exp(8 * (np.cos(phase) - 1))
        gain = self.gain * rng.lognormal(0, 0.07, (len(CHANNELS), 1)) * levels.gain
        by_second *= gain[..., None]
        _add_artefacts(rng, eeg, time)
        return eeg


def _noise(
    rng: np.random.Generator, power: Float[np.ndarray, " frequency"], channels: int, samples: int
) -> Float[np.ndarray, "channel sample"]:
    """Gaussian noise whose variance is spread over the frequencies as `power` says."""
    used = np.flatnonzero(power)
    coefficients = np.zeros((channels, len(power)), np.complex64)
    draws = rng.standard_normal((channels, 2 * len(used)), np.float32).view(np.complex64)
    coefficients[:, used] = draws * (np.sqrt(power[used]) / 2)
    return fft.irfft(coefficients, norm="forward")[:, :samples]


def _nearness(
    time: Float[np.ndarray, " sample"], seizures: Sequence[Seizure]
) -> Float[np.ndarray, " sample"]:
    corners, nearness = (
        np.array([-_CHANGE_SECONDS, -_CHANGE_SECONDS / 2, 0, 1]),
        np.zeros(len(time)),
    )
    for seizure in seizures:
        # In a cluster, one seizure's change begins before the last is over.
        if time[0] < seizure.onset + 1 and seizure.onset - _CHANGE_SECONDS < time[-1]:
            nearness = np.maximum(nearness, np.interp(time, seizure.onset + corners, (0, 1, 1, 0)))
    return nearness


def _add_artefacts(
    rng: np.random.Generator,
    eeg: Float[np.ndarray, "channel sample"],
    time: Float[np.ndarray, " sample"],
) -> None:
    """Adds drift, mains hum, blinks, muscle bursts and electrode pops, in place."""
    channels, samples = eeg.shape
    eeg += rng.uniform(1, 8, (channels, 1)) * np.sin(2 * np.pi * 60 * time)
    knots = np.linspace(time[0], time[-1], samples // (20 * RATE) + 2)
    for channel in eeg:
        channel += np.interp(time, knots, rng.normal(rng.normal(0, 20), 15, len(knots)))

    def places(per_minute: float, length: int) -> list[slice]:
        count = rng.poisson(per_minute * samples / (60 * RATE)) if samples > length else 0
        return [slice(at, at + length) for at in rng.integers(0, max(samples - length, 1), count)]

    blink = np.hanning(round(0.35 * RATE))
    for place in places(6, len(blink)):
        eeg[:, place] += rng.uniform(60, 140) * _FRONTAL[:, None] * blink
    burst = np.hanning(2 * RATE)
    for place in places(0.6, len(burst)):
        muscle = np.diff(rng.normal(0, rng.uniform(5, 20), (channels, len(burst) + 1)))
        eeg[:, place] += muscle * burst * rng.uniform(0, 1, (channels, 1))
    pop = np.exp(-np.arange(RATE) / (0.2 * RATE))
    for place in places(0.15, len(pop)):
        eeg[rng.integers(channels), place] += rng.normal(0, 200) * pop


def read_confounds(text: str | None) -> tuple[str, ...]:
    """Returns the names in a comma-separated list, each once and in a fixed order."""
    names = {name.strip() for name in (text or "").split(",")} - {""}
    if unknown := sorted(names - {*CONFOUNDS}):
        raise InputError(
            f"simulated.confounds: there is no confound {unknown[0]!r}. Give some of "
            f"{', '.join(CONFOUNDS)}, with commas between them, or nothing for none."
        )
    return tuple(name for name in CONFOUNDS if name in names)


class Confounds:
    """One person's, over `seconds` that begin `time_of_day` seconds after midnight.

    They have random numbers of their own, so that leaving one out changes nothing else.
    """

    def __init__(
        self, names: Sequence[str], rng: np.random.Generator, seconds: int, time_of_day: int
    ) -> None:
        self.names, self.time_of_day, self._rng = names, time_of_day, rng
        self._knots = np.arange(0, seconds + 2 * _DRIFT_SECONDS, _DRIFT_SECONDS)
        # A random walk for each rhythm and for the gain, in each channel.
        walks = rng.normal(size=(len(_ASLEEP) + 1, len(CHANNELS), len(self._knots)))
        walks[..., 1:] *= 0.8
        for knot in range(1, len(self._knots)):
            walks[..., knot] += 0.6 * walks[..., knot - 1]  # The variance stays at 1.
        self._walks = walks

    def of_file(self, start: int, seconds: int, seizures: Sequence[Seizure]) -> Levels:
        time = start + np.arange(seconds)
        rhythms, gain = np.ones((len(_ASLEEP), 1, seconds)), np.ones((1, seconds))
        if "drift" in self.names:
            drift = np.apply_along_axis(lambda at: np.interp(time, self._knots, at), 2, self._walks)
            rhythms, gain = np.exp(_RHYTHM_DRIFT * drift[:-1]), np.exp(_GAIN_DRIFT * drift[-1])
        if "gain" in self.names:
            gain = gain * self._rng.lognormal(0, _FILE_GAIN, (len(CHANNELS), 1))
        asleep = _sleep_depth(self.time_of_day + time) * ("sleep" in self.names)
        slowed = _slowing(time, seizures) * ("postictal" in self.names)
        # Slowing takes the place of sleep: both at once would saturate the files.
        for factors, depth in ((_ASLEEP, asleep * (1 - slowed)), (_POSTICTAL, slowed)):
            rhythms = rhythms * factors[:, None, None] ** depth
        return Levels(rhythms, gain)


def _sleep_depth(clock: Float[np.ndarray, " second"]) -> Float[np.ndarray, " second"]:
    """From 23:00 to 07:00, in cycles of 90 minutes."""
    hours = (clock / 3600 - 23) % 24
    return np.interp(hours, (0, 0.3, 7.8, 8), (0, 1, 1, 0)) * (
        0.75 - 0.25 * np.cos(2 * np.pi * hours / 1.5)
    )


def _slowing(
    time: Float[np.ndarray, " second"], seizures: Sequence[Seizure]
) -> Float[np.ndarray, " second"]:
    ends = np.array([-np.inf, *(seizure.end for seizure in seizures)])
    since = time - ends[np.searchsorted(ends, time, side="right") - 1]
    return np.exp(-since / _POSTICTAL_SECONDS)
