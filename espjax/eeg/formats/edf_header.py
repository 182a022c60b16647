"""The header of an EDF, EDF+ or BDF file.

edfio is not used to read: it loads a BDF whole, reads a file with gaps as continuous,
and returns raw numbers for a channel whose range it cannot parse.
"""

import dataclasses
import functools
import itertools
import math
import re
from datetime import datetime, timedelta
from pathlib import Path

from espjax.eeg.channels import MOST_CHANNELS
from espjax.errors import InputError
from espjax.files.text import unreadable

_BLOCK = 256
_CHANNEL_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)
_HIGHEST_RATE = 1e6
_MICROVOLTS_PER = {"": 1.0, "nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6, "volt": 1e6, "volts": 1e6}
# Micro in Latin-1, in UTF-8 (two signs), in Shift JIS and in DOS's code page.
_MICRO = re.compile(
    "^(?:\xb5|\u03bc|\xc2\xb5|\xce\xbc|\x83\xca|\xe6|micro)v(?:olt?)?$", re.IGNORECASE
)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


@dataclasses.dataclass(frozen=True, slots=True)
class Channel:
    """One stored channel: microvolts are `(number - zero) * gain`.

    Attributes:
        offset: Samples before its own in a data record.
        samples: Its samples in a data record.
        fault: Why it cannot be given in microvolts, or None.
    """

    label: str
    unit: str
    offset: int
    samples: int
    gain: float
    zero: float
    fault: str | None

    @property
    def is_annotation(self) -> bool:
        return self.label.upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS")


@dataclasses.dataclass(frozen=True)
class Header:
    """What is needed to find and scale the samples.

    Attributes:
        start: None if the date or time cannot be read.
        records: The whole data records to read, which the header may misstate.
        notice: How the file's size and the header disagree, if they do.
    """

    path: Path
    start: datetime | None
    channels: tuple[Channel, ...]
    sample_bytes: int
    records: int
    stated_records: int
    record_seconds: float
    declares_gaps: bool
    notice: str | None

    @property
    def data_offset(self) -> int:
        return _BLOCK * (len(self.channels) + 1)

    @property
    def record_bytes(self) -> int:
        return (self.channels[-1].offset + self.channels[-1].samples) * self.sample_bytes


def read_header(path: Path, *, needs_signal: bool = True) -> Header:
    def damaged(cause: str) -> InputError:
        return InputError(f"{path}: {cause}. Copy or export the file again, or leave it out.")

    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            top = file.read(_BLOCK).decode("latin-1")
            count = _number(top[252:])
            if len(top) < _BLOCK or top[:8].strip("\0 ") not in ("0", "\xffBIOSEMI"):
                raise damaged("not an EDF or BDF file" if size else "the file is empty")
            if not (count >= 1 and count.is_integer() and count < 10_000):
                raise damaged(f"its header gives {top[252:].strip()!r} as the number of channels")
            if count > MOST_CHANNELS and size >= _BLOCK * (count + 1):
                raise InputError(
                    f"{path}: has {count:,.0f} channels, and espjax reads up to "
                    f"{MOST_CHANNELS:,}. Export the channels that you need."
                )
            fields = file.read(_BLOCK * int(count)).decode("latin-1")
    except OSError as error:
        raise unreadable(path, error) from error
    if len(fields) < _BLOCK * count:
        raise damaged("the file ends inside its header")
    if _number(top[184:192]) > _BLOCK + len(fields):
        raise damaged(f"a header of {top[184:192].strip()} bytes does not fit {count:g} channels")
    try:
        channels = _channels(fields, int(count))
    except ValueError as error:
        raise damaged(str(error)) from error

    seconds, samples = _number(top[244:252]), [c.samples for c in channels if not c.is_annotation]
    if not any(samples) and (needs_signal or not any(c.samples for c in channels)):
        raise InputError(f"{path}: holds no signal, only annotations. Give the file with the EEG.")
    if any(samples) and not max(samples) / _HIGHEST_RATE <= seconds < math.inf:
        raise damaged(f"its header gives {top[244:252].strip()!r} s as the length of a data record")

    sample_bytes = 3 if top.startswith("\xff") else 2
    record_bytes = sample_bytes * sum(channel.samples for channel in channels)
    records, notice = _count_records(size - _BLOCK - len(fields), record_bytes, top[236:244])
    if not records:
        raise damaged("the file ends before its first data record does")
    gaps = top[192:197] in ("EDF+D", "BDF+D")
    stated = int(max(records, _number(top[236:244])))
    return Header(path, _start(top), channels, sample_bytes, records, stated, seconds, gaps, notice)


def _count_records(data_bytes: int, record_bytes: int, field: str) -> tuple[int, str | None]:
    whole, rest = divmod(data_bytes, record_bytes)
    stated = _number(field)
    if stated == whole and not rest:
        return whole, None
    if 1 <= stated <= whole and rest:
        return int(stated), "the bytes after the last data record are ignored"
    if stated > whole:
        return whole, f"cut short: {whole} of {stated:.0f} data records are whole, and are read"
    return whole, f"the header states {field.strip()!r} data records; all whole ones are read"


@functools.lru_cache(maxsize=64)
def _channels(fields: str, count: int) -> tuple[Channel, ...]:
    starts = itertools.accumulate(_CHANNEL_FIELD_WIDTHS, initial=0)
    columns = [
        [
            fields[at : at + width].strip("\0 ")
            for at in range(start * count, (start + width) * count, width)
        ]
        for start, width in zip(starts, _CHANNEL_FIELD_WIDTHS, strict=False)
    ]
    channels, offset = [], 0
    for label, _, unit, *ranges, _, samples in zip(*columns, strict=True):
        if not (_number(samples) >= 0 and _number(samples).is_integer()):
            raise ValueError(f"channel {label!r} gives {samples!r} as its samples per record")
        label = "".join(char if char.isprintable() else " " for char in label).strip()
        channels.append(Channel(label, unit, offset, int(_number(samples)), *_scale(unit, ranges)))
        offset += channels[-1].samples
    return tuple(channels)


def microvolts_per(unit: str) -> float | None:
    """Returns None for a unit that is no voltage. No unit means microvolts."""
    return _MICROVOLTS_PER.get(_MICRO.sub("uV", unit).lower())


def _scale(unit: str, ranges: list[str]) -> tuple[float, float, str | None]:
    factor = microvolts_per(unit)
    if factor is None:
        return 0.0, 0.0, f"is in {unit!r}, which is not a voltage"
    low, high, digital_low, digital_high = map(_number, ranges)
    gain = factor * (high - low) / ((digital_high - digital_low) or math.nan)
    if 1e-20 < abs(gain) < 1e20 and abs(zero := digital_low - factor * low / gain) < 1e15:
        return gain, zero, None
    stated = "physical {!r} to {!r}, digital {!r} to {!r}".format(*ranges)
    return 0.0, 0.0, f"has an empty or unreadable range ({stated}), so it has no calibration"


def _number(field: str) -> float:
    """Returns NaN, which fails every comparison, for a field that is no finite number."""
    try:
        number = float(field.strip("\0 ").replace(",", "."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def _start(top: str) -> datetime | None:
    date, time = (
        [int(part) for part in re.findall("[0-9]+", field)]
        for field in (top[168:176], top[176:184])
    )
    if len(date) == 3 and date[2] < 100:
        date[2] += 1900 if date[2] >= 85 else 2000
    # EDF+ repeats the date with all four digits of the year.
    full = re.match(
        f"STARTDATE ([0-9]{{2}})-({'|'.join(_MONTHS)})-([0-9]{{4}})", top[88:168].upper()
    )
    if full and (len(date) != 3 or (int(full[3]) - date[2]) % 100 == 0):
        date = [*(date[:2] or (int(full[1]), _MONTHS.index(full[2]) + 1)), int(full[3])]
    try:
        (day, month, year), (hours, minutes, seconds) = date, time
        return datetime(year, month, day, hours, minutes) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None
