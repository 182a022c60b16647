"""What varies in the simulated cohort without being a preictal change."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from espjax.errors import InputError
from espjax.sources.cohort import Seizure
from espjax.sources.simulated_eeg import CHANNELS, Levels

CONFOUNDS = ("drift", "gain", "sleep", "postictal", "clusters")

_DRIFT_SECONDS = 2400
_POSTICTAL_SECONDS = 360
# Spreads of log amplitude.
_RHYTHM_DRIFT, _GAIN_DRIFT, _FILE_GAIN = 0.7, 0.2, 0.12
# Factors on the amplitudes of the delta, theta, alpha and gamma rhythms, at their strongest.
_ASLEEP = np.array([3.0, 1.5, 0.4, 0.5])
_POSTICTAL = np.array([4.0, 2.0, 0.3, 0.5])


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
