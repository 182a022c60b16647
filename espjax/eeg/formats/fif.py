"""FIF, MNE's own format. A long recording is a chain of files, which the first one opens."""

import dataclasses
import functools
from datetime import timedelta
from pathlib import Path

from espjax.eeg.file import EegFile
from espjax.eeg.formats.common.stretches import Pause, paused_file
from espjax.eeg.formats.common.through_mne import Opened, Opener, marks_of, open_with_mne

_SKIP, _JOIN = "BAD_ACQ_SKIP", "EDGE boundary"


def _open(path: Path) -> Opened:
    return open_with_mne(Opener(path, "FIF", "Raw", (("allow_maxshield", "yes"),)))


def later_files(path: Path) -> list[Path]:
    """Returns the files in which this recording goes on."""
    return [path.with_name(Path(name).name) for name in _open(path).raw.filenames[1:]]


def open_fif(path: Path) -> EegFile:
    opened = _open(path)
    raw, notices = opened.raw, []
    whole = opened.signal(bad=raw.info["bads"], **opened.stated_channels())
    if any("Invalid tag" in text for text in opened.warnings):
        # The last buffer of samples may be listed without being whole.
        whole = opened.signal(
            len(whole.samples) - round(raw.buffer_size_sec * whole.rate),
            bad=raw.info["bads"],
            **opened.stated_channels(),
        )
        notices.append(f"cut short: {whole.duration:g} s are read")
    skips = [mark for mark in marks_of(path, raw.annotations) if mark.text == _SKIP]
    stated = [mark for mark in opened.marks if mark.text != _SKIP]
    # Dated annotations count from the measurement's start, which precedes a cropped file's.
    origin = raw.first_time if raw.info["meas_date"] else 0.0
    marks = [dataclasses.replace(mark, onset=mark.onset - origin) for mark in stated]
    pauses = [Pause(round(m.onset * whole.rate), None) for m in marks if m.text == _JOIN]
    for skip in skips:
        first, filler = (
            round(s * whole.rate) for s in (skip.onset - raw.first_time, skip.duration or 0)
        )
        pauses.append(Pause(first, 0.0, filler))
    if skips:
        notices.append(f"the samples that are marked {_SKIP} were not recorded, and are gaps")
    start = raw.info["meas_date"]
    start = start and start.replace(tzinfo=None) + timedelta(seconds=raw.first_time)
    marks = [mark for mark in marks if mark.text not in (_JOIN, "BAD boundary")]
    return paused_file(whole, start, pauses, functools.partial(list, marks), notices)
