"""EDF, EDF+ and BDF files as signals."""

import copy
import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Float32, Int, UInt8

from espjax.eeg.file import MOST_ANNOTATIONS, Annotation
from espjax.eeg.formats.edf_header import Channel, Header
from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError
from espjax.files.text import decoded, unreadable

_SECONDS = rb"[0-9]{1,10}(?:\.[0-9]*)?"
_TIMED_TEXTS = re.compile(rb"([+-]%s)(?:\x15(%s)?)?\x14([^\x00]*)" % (_SECONDS, _SECONDS))
# As written in spite of the standard: with a decimal comma, with spaces, or without a sign.
_LOOSE_SECONDS = rb"[0-9]{1,10}(?:[.,][0-9]{0,30})?"
_TIMING = re.compile(rb" *([+-]?)(%s) *(?:\x15 *(%s)? *)?" % (_LOOSE_SECONDS, _LOOSE_SECONDS))
_BYTES_AT_ONCE = 2**22
# Writers round a record's onset, often to the millisecond.
_ONSET_TOLERANCE = 0.002


def map_records(header: Header, first: int, stop: int) -> UInt8[np.ndarray, "record byte"]:
    """Maps data records into memory; only the bytes that are touched are read."""
    offset = header.data_offset + first * header.record_bytes
    try:
        shape = (stop - first, header.record_bytes)
        return np.asarray(np.memmap(header.path, np.uint8, "r", offset, shape))
    except OSError as error:
        raise unreadable(header.path, error) from error
    except ValueError as error:
        raise InputError(f"{header.path}: became shorter while in use. Run again.") from error


def channel_bytes(
    header: Header, records: UInt8[np.ndarray, "record byte"], channel: Channel
) -> UInt8[np.ndarray, "record byte"]:
    first = channel.offset * header.sample_bytes
    return records[:, first : first + channel.samples * header.sample_bytes]


def continuous_runs(header: Header) -> list[tuple[float, range]]:
    """Returns each run of records without a gap, and its start after the header's time."""
    every = range(header.records)
    first, last = _onsets(header, [0, header.records - 1])
    whole = [(0.0 if np.isnan(first) else float(first), every)]
    # A file that calls itself continuous is believed if its two ends agree.
    excess = last - first - every[-1] * header.record_seconds
    if not (header.declares_gaps or excess > _ONSET_TOLERANCE):
        return whole
    onsets = _onsets(header, slice(None))
    gaps = np.diff(onsets) - header.record_seconds
    if len(wrong := np.flatnonzero(~(gaps >= -_ONSET_TOLERANCE))):
        raise InputError(
            f"{header.path}: it has gaps, but the time of data record {wrong[0] + 2} is missing "
            "or out of order. Export the file again, or leave it out."
        )
    starts = [0, *(np.flatnonzero(gaps > _ONSET_TOLERANCE) + 1).tolist()]
    stops = [*starts[1:], header.records]
    runs = [(float(onsets[a]), range(a, b)) for a, b in zip(starts, stops, strict=True)]
    return runs if len(runs) > 1 else whole


def read_annotations(header: Header) -> list[Annotation]:
    """Returns the file's annotations; one whose time is damaged has NaN for its onset.

    This touches every data record.
    """
    if not (channels := [channel for channel in header.channels if channel.is_annotation]):
        return []
    origin = first_onset(header)
    annotations: list[Annotation] = []
    for channel in channels:
        step = max(_BYTES_AT_ONCE // max(channel.samples * header.sample_bytes, 1), 1)
        for first in range(0, header.records, step):
            records = map_records(header, first, min(first + step, header.records))
            stored = np.array(channel_bytes(header, records, channel))
            # Most records hold nothing but their own time, which ends with two separators.
            texts = (stored[:, :-1] == 0x14) & (stored[:, 1:] != 0x14) & (stored[:, 1:] != 0)
            for row in stored[texts.any(axis=1) | (stored > 0x39).any(axis=1)]:
                annotations += _annotations(row.tobytes(), origin)
                if len(annotations) > MOST_ANNOTATIONS:
                    raise InputError(
                        f"{header.path}: holds more than {MOST_ANNOTATIONS:,} annotations. "
                        "Export it again with fewer."
                    )
    return sorted(annotations, key=lambda a: math.inf if math.isnan(a.onset) else a.onset)


def first_onset(header: Header) -> float:
    """Returns the seconds from the header's time to the first data record."""
    return float(np.nan_to_num(_onsets(header, [0])[0]))


def _annotations(record: bytes, origin: float) -> Iterator[Annotation]:
    for listed in re.findall(rb"[^\0]+", record):
        onset, duration, after_clock = math.nan, None, True
        for place, field in enumerate(listed.split(b"\x14")):
            # Some writers put no zero byte between a record's time and its first annotation.
            if after_clock and (timing := _TIMING.fullmatch(field)) and (timing[1] or not place):
                onset, duration = _seconds(timing[1] + timing[2]) - origin, _seconds(timing[3])
            elif field.strip() and (place or b"\x14" not in listed or field[:1].isalpha()):
                yield Annotation(onset, duration or None, decoded(field))
            after_clock = not field


def _seconds(field: bytes | None) -> float:
    return float(field.replace(b",", b".")) if field else 0.0


def _onsets(header: Header, records: list[int] | slice) -> Float[np.ndarray, " record"]:
    """Returns the onsets that these records state, or NaN."""
    clock = next((channel for channel in header.channels if channel.is_annotation), None)
    if clock is None:
        return np.broadcast_to(np.nan, header.records)[records]
    stored = channel_bytes(header, map_records(header, 0, header.records), clock)[records]
    matches = [_TIMED_TEXTS.match(row.tobytes()) for row in stored]
    return np.array([float(match[1]) if match else np.nan for match in matches])


def new_epochs(header: Header) -> list[float]:
    """Returns the stored times at which a BioSemi recorder went on after a pause.

    It raises bit 16 of its Status channel there, and does not say how long it stood still.
    """
    status = next((c for c in header.channels if c.label == "Status" and c.samples), None)
    if status is None or header.sample_bytes != 3:
        return []
    # Other writers scale their triggers, so that any bit may be raised.
    if status.unit.lower() != "boolean" and (status.gain, status.zero) != (1, 0):
        return []
    found, before, step = [], np.ones(1, np.int8), max(_BYTES_AT_ONCE // status.samples, 1)
    for first in range(0, header.records, step):
        records = map_records(header, first, min(first + step, header.records))
        top = channel_bytes(header, records, status)[:, 2::3].ravel()
        # A top byte of all ones is only the sign of a negative trigger.
        raised = ((top & 1 == 1) & (top != 0xFF)).astype(np.int8)
        rises = np.flatnonzero(np.diff(raised, prepend=before) > 0)
        found += ((first + rises / status.samples) * header.record_seconds).tolist()
        if 2 * len(found) > header.records:  # Some other writer's numbers, and no flags.
            return []
        before = raised[-1:]
    return found


class EdfSignal(StoredSignal):
    """A run of data records without a gap.

    Attributes:
        unitless: The EEG channels that state no unit, and are taken to be in microvolts.
    """

    def __init__(self, header: Header, records: range) -> None:
        self._header, self._records = header, records
        self._channels = [c for c in header.channels if c.samples and not c.is_annotation]
        self.path, self.duration = header.path, len(records) * header.record_seconds
        self._set_channels(
            [channel.label for channel in self._channels],
            [round(channel.samples / header.record_seconds, 9) for channel in self._channels],
            [channel.fault for channel in self._channels],
        )
        eeg = (c for c, why in zip(self._channels, self.reasons, strict=True) if not why)
        self.unitless = [channel.label for channel in eeg if not channel.unit]
        self._skipped = 0.0  # Seconds of the first record that lie before a join.

    @property
    def samples(self) -> range:
        return range(round(self.duration * self.rate))

    def between(self, first: int, stop: int | None = None) -> "EdfSignal":
        """Returns a range of samples at `rate`, which may begin and end inside a data record."""
        part, seconds = copy.copy(self), self._header.record_seconds
        begin = self._skipped + first / self.rate
        whole = math.floor(begin / seconds + 1e-9)
        part._records, part._skipped = self._records[whole:], max(begin - whole * seconds, 0.0)
        part.duration = len(self.samples[first:stop]) / self.rate
        return part

    def after(self, seconds: float) -> "EdfSignal | None":
        """Returns the whole data records from this time on, if there are any."""
        each = self._header.record_seconds
        begin = math.ceil((seconds + self._skipped) / each - 1e-6) * each - self._skipped
        rest = self.between(round(begin * self.rate))
        return rest if rest.duration else None

    def identity(self) -> str:
        skipped = f"+{self._skipped}" if self._skipped else ""
        return f"{self._file_identity()}:{self._records.start}{skipped}"

    def _stored(
        self, rows: Sequence[int], first: int, stop: int
    ) -> Float32[np.ndarray, "row sample"]:
        channels = [self._channels[row] for row in rows]
        each = channels[0].samples
        skipped = math.floor(self._skipped * self.rates[rows[0]] + 1e-6)
        first, stop = first + skipped, stop + skipped
        records = self._records[first // each : -(-stop // each)]
        microvolts = np.empty((len(rows), len(records), each), dtype=np.float32)
        if records:
            stored, done = map_records(self._header, records.start, records.stop), 0
            # Threads take turns at the GIL between NumPy's calls, so the calls are few and large.
            for alike in _alike_neighbours(channels):
                out, channel = microvolts[done : (done := done + len(alike))], alike[0]
                out[:] = self._numbers(stored, alike).swapaxes(0, 1)
                if zero := np.float32(channel.zero):
                    out -= zero
                out *= np.float32(channel.gain)
                if abs(rounded_off := (channel.zero - float(zero)) * channel.gain) > 1e-6:
                    out -= np.float32(rounded_off)
        skip = first % each
        return microvolts.reshape(len(rows), -1)[:, skip : skip + stop - first]

    def _numbers(
        self, records: UInt8[np.ndarray, "record byte"], neighbours: Sequence[Channel]
    ) -> Int[np.ndarray, "record channel sample"]:
        size, shape = self._header.sample_bytes, (len(records), len(neighbours), -1)
        first, last = neighbours[0], neighbours[-1]
        stored = records[:, first.offset * size : (last.offset + last.samples) * size]
        if size == 2:
            return stored.view("<i2").reshape(shape)
        widened = np.zeros((len(records), stored.shape[1] // 3, 4), dtype=np.uint8)
        widened[..., 1:] = stored.reshape(len(records), -1, 3)
        return (widened.view("<i4") >> 8).reshape(shape)


def _alike_neighbours(channels: Sequence[Channel]) -> list[list[Channel]]:
    """Joins channels that follow one another in a record, and share their calibration."""
    runs = [[channels[0]]]
    for before, channel in itertools.pairwise(channels):
        follows = channel.offset == before.offset + before.samples
        if follows and (channel.zero, channel.gain) == (before.zero, before.gain):
            runs[-1].append(channel)
        else:
            runs.append([channel])
    return runs
