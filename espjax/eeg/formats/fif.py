"""FIF, MNE's own format. A long recording is a chain of files, which the first one opens."""

import dataclasses
from datetime import timedelta
from pathlib import Path

from espjax.eeg.file import EegFile
from espjax.eeg.formats.common.pauses import SKIP, paused_file
from espjax.eeg.formats.common.through_mne import Opened, Opener, marks_of, open_with_mne
from espjax.files.conventions import zone_named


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
    # Dated annotations count from the measurement's start, which precedes a cropped file's.
    origin = raw.first_time if raw.info["meas_date"] else 0.0
    marks = [dataclasses.replace(m, onset=m.onset - origin) for m in opened.marks if m.text != SKIP]
    marks += [
        dataclasses.replace(mark, onset=mark.onset - raw.first_time)
        for mark in marks_of(path, raw.annotations)
        if mark.text == SKIP
    ]
    if start := raw.info["meas_date"]:
        zone = zone_named(raw.info.get("utc_offset") or "") or start.tzinfo
        start = (start + timedelta(seconds=raw.first_time)).astimezone(zone)
    return paused_file(whole, start, (), marks, notices)
