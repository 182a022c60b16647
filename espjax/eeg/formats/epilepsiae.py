"""EPILEPSIAE's blocks: a `.head` header and a `.data` file of bare integers.

MNE is not used to read: it takes every sample for two bytes, and a cut file for whole.
"""

import math
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from espjax.eeg.file import EegFile
from espjax.eeg.formats.common.pauses import paused_file
from espjax.eeg.formats.common.stretches import (
    StretchSignal,
    companion,
    damaged,
    interleaved,
)
from espjax.eeg.formats.common.text_headers import TextHeader

MOMENT = r"(\d{4})-(\d\d?)-(\d\d?)[ \tT]+(\d\d?):(\d\d?):(\d\d?(?:\.\d*)?)"
# Each spans more than a factor of 1000, so that one of the corrections always fits.
_USUAL_STEPS, _USUAL_MICROVOLTS = (0.005, 20.0), (2.0, 5000.0)
_PROBE_SAMPLES = 4096


def parse_moment(text: str) -> datetime | None:
    """Reads `2009-5-7 9:03:01.500`."""
    if not (match := re.fullmatch(MOMENT, text.strip())):
        return None
    year, month, day, hours, minutes = map(int, match.groups()[:5])
    try:
        start = datetime(year, month, day, hours, minutes) + timedelta(seconds=float(match[6]))
    except (ValueError, OverflowError):
        return None
    return start if 1000 < year < 9000 and float(match[6]) < 61 else None


def open_epilepsiae(path: Path) -> EegFile:
    header = TextHeader(path)
    count, width = header.channel_count("", "num_channels"), header.number("", "sample_bytes", 2)
    names = header.text("", "elec_names").strip("[]")
    labels = [name.strip(" '\"") for name in names.split(",")]
    if len(labels) != count:
        raise damaged(path, f"it names {len(labels)} of its {count} channels")
    factor, stated = header.number("", "conversion_factor"), int(header.number("", "num_samples"))
    if width not in (2, 4) or abs(factor) < 1e-15:
        raise damaged(path, "its sample_bytes is not 2 or 4, or its conversion_factor is 0")
    if (start := parse_moment(header.text("", "start_ts"))) is None:
        raise damaged(path, f"its start_ts is {header.text('', 'start_ts')[:40]!r}")
    if (data := companion(path, "", ".data")) is None:
        raise damaged(path, f"its samples, {path.stem}.data, are missing")
    reader, samples = interleaved(data, f"<i{width:.0f}", count, factor)
    if samples > stated:
        raise damaged(path, f"{data.name} holds {samples} samples, and not {stated}")

    # Two bytes leave no doubt about the size of a step. With four, only the signal can tell.
    size, usual, notices = abs(factor), _USUAL_STEPS, []
    if width == 4 and samples:
        probe = reader(range(count), samples // 2, min(samples // 2 + _PROBE_SAMPLES, samples))
        size, usual = float(np.median(probe.std(axis=1))), _USUAL_MICROVOLTS
    if size and not usual[0] <= size <= usual[1]:
        correction = 1000.0 ** round(math.log(math.sqrt(usual[0] * usual[1]) / size, 1000))
        reader, _ = interleaved(data, f"<i{width:.0f}", count, factor * correction)
        notices.append(
            f"its conversion_factor cannot give microvolts, so it is multiplied by {correction:g}"
        )
    rate = header.number("", "sample_freq")
    whole = StretchSignal(path, labels, rate, samples, reader, data=[data])
    return paused_file(whole, start, (), (), notices, stated)
