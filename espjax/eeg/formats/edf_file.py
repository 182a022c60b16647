"""Opens an EDF, EDF+ or BDF file, and cuts it at its gaps, pauses and joins."""

import dataclasses
import functools
import itertools
from pathlib import Path

from espjax.eeg import clocks
from espjax.eeg.file import EegFile
from espjax.eeg.formats.common.pauses import (
    Marks,
    Pause,
    in_elapsed_time,
    marked_pauses,
    paused_file,
)
from espjax.eeg.formats.edf import EdfSignal, continuous_runs, new_epochs, read_annotations
from espjax.eeg.formats.edf_header import read_header
from espjax.errors import InputError


def open_edf(path: Path) -> EegFile:
    header = read_header(path)
    runs = continuous_runs(header)
    origin = runs[0][0]
    signals = [EdfSignal(header, records) for _, records in runs]
    notices = [header.notice] if header.notice else []
    if unitless := signals[0].unitless:
        which = ", ".join(unitless) if len(unitless) < 4 else f"{len(unitless)} channels"
        notices.append(f"no unit is stated for {which}, so microvolts are assumed")
    try:
        start = header.start and clocks.later(header.start, origin)
    except OverflowError:
        start = None
    marks: Marks
    try:
        marks = read_annotations(header)
    except InputError as error:
        marks = error
    lost = (header.stated_records - header.records) * header.record_seconds
    rate = signals[0].rate
    if len(runs) == 1 and signals[0].samples:
        pauses = [Pause(round(seconds * rate), None) for seconds in new_epochs(header)]
        file = paused_file(signals[0], start, pauses, marks, notices)
        # Here a person may have typed such a text, so those of joins are accounted for too.
        read = functools.partial(in_elapsed_time, path, marks, file.pauses)
        return dataclasses.replace(file, lost_seconds=lost, read_annotations=read)

    # Here the records and the marks state elapsed time, so a marked join adds none.
    marked, parts = marked_pauses(marks, rate), []
    for (onset, _), signal in zip(runs, signals, strict=True):
        first = round((onset - origin) * rate)
        own = [Pause(p.sample - first, 0.0, p.filler) for p in marked if p.sample > first]
        pieces = paused_file(signal, None, own, ()).parts if own else [(0.0, signal)]
        parts += [(onset - origin + offset, piece) for offset, piece in pieces]
    stored = tuple(itertools.accumulate(signal.duration for signal in signals[:-1]))
    behind = tuple(onset - origin - at for (onset, _), at in zip(runs[1:], stored, strict=True))
    read = functools.partial(in_elapsed_time, path, marks, clocks.Pauses())
    gaps = clocks.Pauses(stored, behind)
    return EegFile(path, start, tuple(parts), tuple(notices), lost, read, gaps)
