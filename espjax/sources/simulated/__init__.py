"""Writes the simulated cohort as a lab would hold it: EDF files with gaps, and a seizure table."""

import datetime
import hashlib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from espjax.config.settings import SimulatedSettings
from espjax.core.cohort import SIMULATED_MARKER, Seizure
from espjax.errors import InputError
from espjax.files import atomic, tables
from espjax.files.atomic import locked
from espjax.sources.simulated.eeg import CHANNELS, RATE, Change, Confounds, Person, read_confounds

TIMING = {"horizon": "1min", "preictal": "5min", "interictal_margin": "10min"}

_VERSION = 1  # Raise it when the signal changes, so that no older copy is reused.
_MARGIN_SECONDS = 600
_CLUSTERED = 0.5  # The share of seizures that follow the last within minutes.
_LIMIT_MICROVOLTS = 1000.0
_FIRST_DAY = datetime.datetime(2020, 1, 1)


class SimulatedFile(NamedTuple):
    """The times of `seizures` count from the file's start."""

    subject: str
    name: str
    start: datetime.datetime
    microvolts: Float[np.ndarray, "channel sample"]
    seizures: list[Seizure]


def simulated_folder(settings: SimulatedSettings, seed: int, parent: Path) -> Path:
    """Returns the cohort of `config.simulated` below `parent`, and writes it if need be."""
    change, named = _change(settings), dict(vars(settings))
    # Without confounds the name is that of revision 1, whose runs need the very same files.
    if confounds := read_confounds(named.pop("confounds")):
        named["confounds"] = confounds
    recipe = json.dumps([_VERSION, seed, named], sort_keys=True)
    root = parent / "espjax_simulated" / hashlib.sha256(recipe.encode()).hexdigest()[:12]
    with locked(root.parent, f"{root.name}.lock", wait=True):
        if not root.exists():
            scratch = root.with_suffix(".partial")
            shutil.rmtree(scratch, ignore_errors=True)
            _write_cohort(scratch, settings, change, confounds, seed)
            scratch.rename(root)
    return root


def _change(settings: SimulatedSettings) -> Change:
    if settings.channel not in (None, *CHANNELS):
        raise InputError(
            f"simulated.channel: the cohort has no {settings.channel}, only {', '.join(CHANNELS)}."
        )
    if not (len(settings.band) == 2 and 0 <= settings.band[0] < settings.band[1] <= RATE / 2):
        raise InputError(f"simulated.band: give two rising frequencies up to {RATE // 2} Hz.")
    return Change(settings.preictal_change, (settings.band[0], settings.band[1]), settings.channel)


def _write_cohort(
    root: Path, settings: SimulatedSettings, change: Change, confounds: tuple[str, ...], seed: int
) -> None:
    rows = []
    for number in tqdm(
        range(1, settings.subjects + 1), desc="Simulating", leave=False, disable=None
    ):
        for file in simulate_person(number, settings.seizures, change, confounds, seed):
            write_edf(root / file.subject / file.name, file)
            rows += [(file.subject, file.name, own.onset, own.end) for own in file.seizures]
    tables.write_table(
        root / "seizures.csv", ("subject", "file", "onset_seconds", "end_seconds"), rows
    )
    mark_as_simulated(root, settings.subjects, settings.seizures, change)


def simulate_person(
    number: int, seizure_count: int, change: Change, confounds: tuple[str, ...], seed: int
) -> Iterator[SimulatedFile]:
    subject, rng = f"sim{number:02d}", np.random.default_rng([seed, number])
    timeline = _clustered_seizures if "clusters" in confounds else _regular_seizures
    seizures, seconds = timeline(rng, seizure_count)
    person = Person(rng, seconds, change)
    time_of_day = int(rng.integers(86400))
    first = _FIRST_DAY + datetime.timedelta(seconds=time_of_day)
    own = Confounds(confounds, np.random.default_rng([seed, number, 1]), seconds, time_of_day)
    for index, (start, end) in enumerate(_files(rng, seconds, seizures), 1):
        levels = own.of_file(start, end - start, seizures)
        yield SimulatedFile(
            subject,
            f"{subject}_{index:02d}.edf",
            first + datetime.timedelta(seconds=start),
            person.record(rng, start, end - start, seizures, levels),
            [Seizure(s.onset - start, s.end - start) for s in seizures if start <= s.onset < end],
        )


def mark_as_simulated(root: Path, subjects: int, seizures: int, change: Change) -> None:
    description = (
        f"Simulated EEG of {subjects} people with {seizures} seizures each, "
        f"with a preictal change of strength {change.strength:g}. No real person was recorded."
    )
    atomic.write_json(root / SIMULATED_MARKER, {"timing": TIMING, "description": description})


def _regular_seizures(rng: np.random.Generator, count: int) -> tuple[list[Seizure], int]:
    """Returns the seizures, with 4 to 12 interictal minutes before each, and the whole length."""
    seizures, free_from = [], 0
    for _ in range(count):
        onset = free_from + int(rng.integers(240, 720)) + _MARGIN_SECONDS
        seizures.append(Seizure(onset, onset + int(rng.integers(25, 60))))
        free_from = int(seizures[-1].end) + _MARGIN_SECONDS
    return seizures, free_from + 120


def _clustered_seizures(rng: np.random.Generator, count: int) -> tuple[list[Seizure], int]:
    """Shares out a like length in exponential gaps, of which those within a cluster are short."""
    shares = rng.exponential(size=count + 1)
    shares[1:-1] *= np.where(rng.random(count - 1) < _CLUSTERED, 0.1, 1)
    # Interictal time lies at both ends, and each seizure is far enough from the last to count.
    least = np.array([_MARGIN_SECONDS + 240, *[400] * (count - 1), _MARGIN_SECONDS + 120])
    gaps = least + (1680 * count + 120 - least.sum()) * shares / shares.sum()
    seizures, end = [], 0
    for gap in gaps[:-1].astype(int).tolist():
        onset, end = end + gap, end + gap + int(rng.integers(25, 60))
        seizures.append(Seizure(onset, end))
    return seizures, end + int(gaps[-1])


def _files(
    rng: np.random.Generator, seconds: int, seizures: list[Seizure]
) -> Iterator[tuple[int, int]]:
    """Yields each file's start and end. Most gaps last seconds, some minutes."""
    start = 0
    while start < seconds - 30:
        end = min(start + int(rng.integers(420, 900)), seconds)
        gap = int(rng.integers(70, 130) if rng.random() < 0.1 else rng.integers(3, 15))
        for seizure in seizures:
            # The table gives a seizure by its file, so none may fall into a gap.
            if seizure.onset <= end + gap and end <= seizure.end:
                end = int(seizure.end) + 30
        yield start, end
        start = end + gap


def write_edf(
    path: Path, file: SimulatedFile, marks: list[edfio.EdfAnnotation] | None = None
) -> None:
    limits = (-_LIMIT_MICROVOLTS, _LIMIT_MICROVOLTS)
    signals = [
        edfio.EdfSignal(
            np.clip(row, *limits), RATE, label=name, physical_dimension="uV", physical_range=limits
        )
        for name, row in zip(CHANNELS, file.microvolts.astype(np.float64), strict=True)
    ]
    recording = edfio.Recording(startdate=file.start.date(), equipment_code="simulated")
    path.parent.mkdir(parents=True, exist_ok=True)
    edf = edfio.Edf(signals, recording=recording, starttime=file.start.time(), annotations=marks)
    edf.write(path)
