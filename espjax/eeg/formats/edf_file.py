"""Opens an EDF, EDF+ or BDF file, and cuts it at its gaps, pauses and joins."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

from espjax.eeg import clocks
from espjax.eeg.file import EegFile
from espjax.eeg.formats.common.pauses import (
    SKIP_NOTICE,
    Marks,
    Pause,
    counted_from,
    in_elapsed_time,
    marked_pauses,
    paused_file,
)
from espjax.eeg.formats.common.stretches import damaged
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
    start = _later(header.start, origin)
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
    marked = marked_pauses(marks, rate)
    parts = [
        (onset - origin + offset, piece)
        for (onset, _), signal in zip(runs, signals, strict=True)
        for offset, piece in _pieces(signal, round((onset - origin) * rate), marked)
    ]
    if not parts:
        raise damaged(path, "it holds no samples")
    if sum(len(piece.samples) for _, piece in parts) < sum(len(s.samples) for s in signals):
        notices.append(SKIP_NOTICE)
    lead = parts[0][0]
    stored = tuple(itertools.accumulate(signal.duration for signal in signals[:-1]))
    behind = tuple(onset - origin - at for (onset, _), at in zip(runs[1:], stored, strict=True))
    return EegFile(
        path,
        _later(start, lead),
        tuple((offset - lead, piece) for offset, piece in parts),
        tuple(notices),
        lost,
        functools.partial(in_elapsed_time, path, marks, counted_from(lead, (), ())),
        counted_from(lead, stored, behind),
    )


def _pieces(
    run: EdfSignal, begins: int, marked: Sequence[Pause]
) -> Iterator[tuple[float, EdfSignal]]:
    """Cuts a run that `begins` at this elapsed sample. Filler may reach into it from before."""
    first, count = 0, len(run.samples)
    for sample, filler in sorted((pause.sample - begins, pause.filler) for pause in marked):
        if sample >= count:
            break
        if first < sample:
            yield first / run.rate, run.between(first, sample)
        first = max(first, sample + filler)
    if not first:
        yield 0.0, run
    elif first < count:
        yield first / run.rate, run.between(first)


def _later(start: datetime | None, seconds: float) -> datetime | None:
    try:
        return start and clocks.later(start, seconds)
    except OverflowError:
        return None
