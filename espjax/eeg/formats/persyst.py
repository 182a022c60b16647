"""Persyst: a `.lay` header with comments, and a `.dat` file of bare integers.

MNE is not used to read: it passes over the pauses, the header's length and the channels'
numbers, and fails on a file from which the date of birth has been removed.
"""

import contextlib
import itertools
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

from espjax.eeg.file import Annotation, EegFile
from espjax.eeg.formats.common.pauses import Marks, Pause, paused_file
from espjax.eeg.formats.common.stretches import StretchSignal, companion, damaged, interleaved
from espjax.eeg.formats.common.text_headers import TextHeader
from espjax.errors import InputError

_INFO = "fileinfo"
_TYPES = {"0": "<i2", "7": "<i4"}
# Each separator has one order, which is also how MNE reads them.
_DATES = ("%Y.%m.%d", "%Y/%m/%d", "%Y-%m-%d", "%m/%d/%Y", "%m/%d/%y", "%d-%m-%Y")
_DAY = 86400
# The clock is noted now and then, and drifts a little against the samples.
_DRIFT = 0.5


def open_persyst(path: Path) -> EegFile:
    header = TextHeader(path)
    stated, kind = header.text(_INFO, "file"), header.text(_INFO, "filetype")
    if kind.lower() != "interleaved":
        raise InputError(
            f"{path}: not a Persyst layout of interleaved samples (its FileType is {kind[:40]!r}). "
            "Export the recording from Persyst as .lay and .dat, or as EDF+."
        )
    count, gain = header.channel_count(_INFO, "waveformcount"), header.number(_INFO, "calibration")
    dtype, offset = (
        _TYPES.get(header.text(_INFO, "datatype")),
        header.number(_INFO, "headerlength", 0),
    )
    if dtype is None or not gain or offset < 0:
        raise damaged(path, "its DataType, Calibration or HeaderLength is not one of Persyst's")
    if (data := companion(path, stated, ".dat")) is None:
        raise damaged(path, f"its samples, {stated[:80]!r}, are missing")
    reader, samples = interleaved(data, dtype, count, gain, int(offset))
    rate = header.number(_INFO, "samplingrate")
    whole = StretchSignal(path, _labels(header, count), rate, samples, reader, data=[data])
    clock = sorted(
        (int(header.parse(sample, "a sample's number")), header.parse(seconds, "a sample's time"))
        for sample, seconds in header.pairs("sampletimes")
    )
    notices = []
    if data.stem.lower() != path.stem.lower():
        notices.append("its header names the samples of a file with another name, which are read")
    comments: Marks
    try:
        comments = _comments(header)
    except InputError as error:
        comments = error
    return paused_file(whole, _start(header, clock), _pauses(clock, rate), comments, notices)


def _labels(header: TextHeader, count: int) -> list[str]:
    pairs = header.pairs("channelmap")
    named = {header.parse(number, f"the number of {label[:20]}"): label for label, number in pairs}
    if len(named) < len(pairs) or not named.keys() <= set(range(1, count + 1)):
        raise damaged(header.path, f"its ChannelMap does not fit {count} channels")
    return [named.get(n, "" if named else f"CH{n}") for n in range(1, count + 1)]


def _start(header: TextHeader, clock: list[tuple[int, float]]) -> datetime | None:
    date, time = (header.text("patient", key) for key in ("testdate", "testtime"))
    for layout in _DATES:
        with contextlib.suppress(ValueError):
            start = datetime.strptime(f"{date} {time.replace('.', ':')}", f"{layout} %H:%M:%S")
            if not 1000 < start.year < 9000:
                return None
            if not clock or clock[0][0] or not clock[0][1]:
                return start
            # In a clip of a longer test, the first sample's time of day is the later one.
            since_midnight = 3600 * start.hour + 60 * start.minute + start.second
            return start + timedelta(seconds=(clock[0][1] - since_midnight + 1) % _DAY - 1)
    return None


def _pauses(clock: list[tuple[int, float]], rate: float) -> Iterator[Pause]:
    for (first, began), (sample, resumed) in itertools.pairwise(clock):
        seconds = resumed - began - (sample - first) / rate
        if seconds < -_DAY / 2:  # The clock began again at midnight.
            seconds = (seconds + _DRIFT) % _DAY - _DRIFT
        if abs(seconds) > _DRIFT:
            yield Pause(sample, seconds)


def _comments(header: TextHeader) -> list[Annotation]:
    comments = []
    for line in header.lines("comments"):
        if len(cells := line.split(",", 4)) < 5:
            raise damaged(header.path, f"its comment {line[:60]!r} lacks its times")
        onset, length = (header.parse(cell, f"the time of {cells[4][:40]!r}") for cell in cells[:2])
        comments.append(Annotation(onset, length or None, cells[4].strip()))
    return comments
