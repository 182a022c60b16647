"""Writes a ward's folder of any size: hour-long EDF files of noise, and seizures.csv."""

import datetime
from pathlib import Path

import numpy as np

from espjax.eeg.montage import MONTAGES

RATE = 256.0

_SUBJECTS, _FILES = 4, 10
# In files, which last an hour in a cohort of 40 h. Four windows in ten get a label, as in chb01.
_ONSETS, _TIMING = (7.0, 9.5), {"horizon": 1 / 12, "preictal": 0.5, "interictal_margin": 4.0}
_SEIZURE_SECONDS, _WINDOW_SECONDS = 30, 10
_TENTHS_OF_MICROVOLTS = {"physical_dimension": "uV", "physical_range": (-3276.8, 3276.7)}


def timing(hours: float) -> dict[str, str]:
    """Returns the config keys that are espjax's defaults at 40 h, and grow with the cohort."""
    seconds = _file_seconds(hours)
    return {f"protocol.{key}": f"{round(files * seconds)}s" for key, files in _TIMING.items()}


def write_cohort(folder: Path, hours: float) -> None:
    """Fast activity is a little stronger before seizures, so that there is something to learn."""
    # Every contender imports this module, and these would count towards its memory.
    import edfio
    from scipy import signal

    seconds, channels = _file_seconds(hours), MONTAGES["bipolar18"]
    generator, table = np.random.default_rng(0), ["subject,onset_seconds,end_seconds"]
    white = generator.standard_normal((len(channels), round((seconds + 600) * RATE)), np.float32)
    slow = signal.lfilter([1], [1, -0.95], white).astype(np.float32)
    onsets = np.round(np.array(_ONSETS) * seconds)
    for subject in (f"person{number}" for number in range(_SUBJECTS)):
        (folder / subject).mkdir(parents=True)
        table += [f"{subject},{onset:.0f},{onset + _SEIZURE_SECONDS:.0f}" for onset in onsets]
        for file in range(_FILES):
            starts = file * seconds + np.arange(0, seconds, _WINDOW_SECONDS)
            wait = onsets[:, None] - starts
            soon = ((wait > 0) & (wait <= 0.6 * seconds)).any(axis=0)
            signals = []
            for row, name in enumerate(channels):
                # Every window has levels of its own, so none repeats although the noise does.
                levels = np.float32(generator.lognormal(0, 0.3, (2, len(starts), 1)))
                first = generator.integers(600 * RATE)
                parts = (x[row, first:][: round(seconds * RATE)] for x in (slow, white[::-1]))
                one, other = (part.reshape(len(starts), -1) for part in parts)
                steps = (
                    80 * levels[0] * one + np.float32(80 + 10 * soon[:, None]) * levels[1] * other
                )
                signals.append(
                    edfio.EdfSignal.from_digital(
                        steps.ravel().astype(np.int16), RATE, label=name, **_TENTHS_OF_MICROVOLTS
                    )
                )
            start = datetime.datetime(2020, 1, 1) + datetime.timedelta(seconds=file * seconds)
            recording = edfio.Recording(startdate=start.date())
            edf = edfio.Edf(signals, recording=recording, starttime=start.time())
            edf.write(folder / subject / f"{file:02}.edf")
    (folder / "seizures.csv").write_text("\n".join(table) + "\n")


def _file_seconds(hours: float) -> int:
    return _WINDOW_SECONDS * round(hours * 3600 / (_SUBJECTS * _FILES * _WINDOW_SECONDS))
