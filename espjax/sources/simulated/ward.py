"""The tutorial's data: the simulated cohort as a clinic would export it, with untidy marks."""

import os
import shutil
import tempfile
from pathlib import Path

from edfio import EdfAnnotation

from espjax.errors import InputError
from espjax.sources.simulated import SimulatedFile, mark_as_simulated, simulate_person, write_edf
from espjax.sources.simulated.eeg import CONFOUNDS, Change

_PEOPLE, _SEIZURES = 5, 4
_CHANGE = Change(1.0, (14.0, 24.0), None)
# The person, and which of their seizures the clinic was not sure of.
_DOUBTED = ("sim03", 2)


def write_example(folder: Path) -> None:
    """Writes `ward`, whose seizures are marked in the files, and `new_patient`, without marks."""
    if os.path.lexists(folder):
        raise InputError(f"{folder}: exists already, and is left as it is. Name a new folder.")
    folder.absolute().parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(".partial", f".{folder.name}.", folder.absolute().parent))
    try:
        _write(scratch / "example")
        (scratch / "example").rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _write(root: Path) -> None:
    for number in range(1, _PEOPLE + 1):
        earlier = 0
        for file in simulate_person(number, _SEIZURES, _CHANGE, CONFOUNDS, seed=0):
            write_edf(root / "ward" / file.subject / file.name, file, _marks(file, earlier))
            earlier += len(file.seizures)
    mark_as_simulated(root / "ward", _PEOPLE, _SEIZURES, _CHANGE)
    for file in simulate_person(_PEOPLE + 1, 1, _CHANGE, CONFOUNDS, seed=0):
        write_edf(root / "new_patient" / file.name, file)


def _marks(file: SimulatedFile, earlier: int) -> list[EdfAnnotation]:
    marks = [EdfAnnotation(5, None, "Impedance check")] if file.name.endswith("_01.edf") else []
    for number, seizure in enumerate(file.seizures, earlier + 1):
        text = "sz?" if (file.subject, number) == _DOUBTED else "Seizure"
        marks.append(EdfAnnotation(seizure.onset, seizure.end - seizure.onset, text))
    return marks
