"""Nihon Kohden: an `.EEG` file, with names in `.21E` and annotations in `.LOG`."""

import contextlib
import functools
import itertools
import struct
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from espjax.eeg import clocks
from espjax.eeg.file import Annotation, EegFile
from espjax.eeg.formats.common.pauses import Marks, Pause, is_break, paused_file
from espjax.eeg.formats.common.stretches import (
    StretchSignal,
    companion,
    damaged,
    file_size,
    interleaved,
)
from espjax.eeg.formats.common.through_mne import Opener, open_with_mne
from espjax.errors import InputError
from espjax.files import conventions
from espjax.files.text import decoded, unreadable

_DEVICES = (b"EEG-", b"QI-4", b"DAE-")
# The lowest and highest microvolts of an input.
_EEG_RANGE, _DC_RANGE = (-3200.0, 3199.902), (-12002.9e3, 12002.56e3)
_DC_INPUTS = (*range(42, 74), 76, 77)


class _Block(NamedTuple):
    """What was recorded between two pauses. MNE reads neither its start nor its size."""

    start: datetime | None
    samples: int
    offset: int
    inputs: tuple[int, ...]

    @property
    def sample_bytes(self) -> int:
        return 2 * (len(self.inputs) + 1)


def is_nihon_kohden(path: Path) -> bool:
    """BrainVision, Natus and others call their files `.eeg` too."""
    try:
        with path.open("rb") as file:
            return file.read(4) in _DEVICES
    except OSError as error:
        raise unreadable(path, error) from error


def open_nihon_kohden(path: Path) -> EegFile:
    if not is_nihon_kohden(path):
        raise InputError(
            f"{path}: not a Nihon Kohden file. If it is BrainVision's, give its .vhdr file. "
            "If it is another vendor's, export it as EDF+ from their viewer."
        )
    for suffix in (".21E", ".LOG"):
        if (found := companion(path, "", suffix)) and not path.with_suffix(suffix).exists():
            raise InputError(f"{path}: MNE would miss {found.name}. Rename it {path.stem}{suffix}.")
    blocks, size = _blocks(path), file_size(path)
    held = [min(max(size - b.offset, 0) // b.sample_bytes, b.samples) for b in blocks]
    # The EEG-1200A keeps a token block where the older devices keep their samples.
    if size - max(b.offset + b.samples * b.sample_bytes for b in blocks) > max(size // 10, 4096):
        raise InputError(
            f"{path}: most of it lies outside the blocks that MNE reads, as in the files of an "
            "EEG-1200A. Export it as EDF+ from the vendor's viewer."
        )
    opener = Opener(path, "Nihon Kohden", "nihon.nihon.RawNihon", (("encoding", "latin-1"),))
    opened = open_with_mne(opener, _decoded)
    # MNE guesses types from letters, so that FZ would be no EEG. The labels decide instead.
    samples, labels = min(sum(held), int(opened.raw.n_times)), opened.labels()
    if any(len(block.inputs) != len(labels) for block in blocks):
        raise damaged(path, "its blocks differ in their channels")
    reader = functools.partial(_read, path, tuple(blocks))
    data = [Path(name) for name in opened.raw.filenames]
    whole = StretchSignal(path, labels, opened.raw.info["sfreq"], samples, reader, data=data)

    ends = itertools.accumulate(block.samples for block in blocks)
    lengths = clocks.pauses_between([(block.start, block.samples / whole.rate) for block in blocks])
    pauses = [
        Pause(end, 0.0 if seconds and abs(seconds) < 1 else seconds)  # Starts are whole seconds.
        for end, seconds in zip(ends, lengths, strict=False)
    ]
    notices = []
    if not path.with_suffix(".21E").exists():
        notices.append("it has no .21E file, so the device's default channel names are assumed")
    if any(mark.text.startswith("P_COMMENT") for mark in opened.marks):
        notices.append("the texts of its P_COMMENT marks lie in a .CMT file, which is not read")
    marks = _annotations(path, opened.marks)
    return paused_file(whole, blocks[0].start, pauses, marks, notices, int(opened.raw.n_times))


def _blocks(path: Path) -> list[_Block]:
    def fields(file: BinaryIO, at: int, layout: str) -> tuple:
        file.seek(at)
        return struct.unpack(layout, file.read(struct.calcsize(layout)))

    blocks = []
    try:
        with path.open("rb") as file:
            (control,) = fields(file, 0x92, "<I")
            for number in range(fields(file, control + 17, "B")[0]):
                (address,) = fields(file, control + 18 + 20 * number, "<I")
                clock, rate, tenths, channels = fields(file, address + 0x14, "<6sHI6xB")
                start = None
                with contextlib.suppress(ValueError):  # Its digits are coded in half bytes.
                    start = datetime.strptime(clock.hex(), "%y%m%d%H%M%S")
                samples, offset = tenths * (rate & 0x3FFF) // 10, address + 0x27 + 10 * channels
                inputs = fields(file, address + 0x27, "B9x" * channels)
                blocks.append(_Block(start, samples, offset, inputs))
    except OSError as error:
        raise unreadable(path, error) from error
    except struct.error as error:
        raise damaged(path, "the file ends before one of its blocks begins") from error
    if not blocks:
        raise damaged(path, "it holds no samples")
    return blocks


def _read(
    path: Path, blocks: Sequence[_Block], rows: Sequence[int], first: int, stop: int
) -> Float[np.ndarray, "row sample"]:
    """Takes each gain from the input's number. MNE takes it from the name, which may recur."""
    pieces = []
    for block in blocks:
        if first < block.samples and stop > 0:
            read, _ = interleaved(path, "<u2", len(block.inputs) + 1, 1.0, block.offset)
            ranges = [_DC_RANGE if block.inputs[row] in _DC_INPUTS else _EEG_RANGE for row in rows]
            low, high = np.array(ranges).T[..., None]
            numbers = read(rows, max(first, 0), min(stop, block.samples))
            pieces.append(low + numbers * (high - low) / 65535)
        first, stop = first - block.samples, stop - block.samples
    return np.hstack(pieces)


def _annotations(path: Path, marks: list[Annotation]) -> Marks:
    if not path.with_suffix(".LOG").exists():
        return damaged(path, f"its annotations, {path.stem}.LOG, are missing")
    return [mark for mark in marks if mark.text and not is_break(mark)]  # MNE adds those.


def _decoded(text: str) -> str:
    """MNE drops a text that is not in the encoding that it is told, so it is told Latin-1."""
    raw = text.encode("latin-1").replace(b"\0", b"").strip()
    mostly_foreign = 3 * sum(byte > 127 for byte in raw) > len(raw)
    if mostly_foreign and not conventions.current().encoding:
        for encoding in ("utf-8", "cp932"):
            with contextlib.suppress(UnicodeDecodeError):
                return raw.decode(encoding)
    return decoded(raw)
