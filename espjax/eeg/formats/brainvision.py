"""BrainVision: a `.vhdr` header, `.vmrk` markers and `.eeg` samples."""

import itertools
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from espjax.eeg import clocks
from espjax.eeg.file import Annotation, EegFile
from espjax.eeg.formats.common.pauses import Pause, paused_file
from espjax.eeg.formats.common.stretches import companion, damaged
from espjax.eeg.formats.common.text_headers import TextHeader
from espjax.eeg.formats.common.through_mne import Opener, open_with_mne
from espjax.eeg.formats.edf_header import microvolts_per
from espjax.errors import InputError

_COMMON = "common infos"
# These types say nothing that the description does not.
_PLAIN_TYPES = ("comment", "stimulus", "response")
_ROUNDING = 0.1


class _Marker(NamedTuple):
    type: str
    description: str
    sample: int
    samples: int
    date: datetime | None


def data_file(header: TextHeader) -> Path | None:
    return companion(header.path, header.text(_COMMON, "datafile"), ".eeg", ".dat")


def open_brainvision(path: Path) -> EegFile:
    header = TextHeader(path)
    labels, units = _channels(header)
    _refuse_what_mne_misreads(header)
    if (data := data_file(header)) is None:
        raise damaged(path, f"its samples, {header.text(_COMMON, 'datafile')[:80]!r}, are missing")
    overrides = (("data_fname", data.absolute()), ("marker_fname", False))
    reader = "brainvision.brainvision.RawBrainVision"
    opened = open_with_mne(Opener(path, "BrainVision", reader, (("overrides", overrides),)))

    factors = list(map(microvolts_per, units))
    # MNE knows fewer spellings of a unit; `range` is the factor that it applied for it.
    ranges = [channel["range"] for channel in opened.raw.info["chs"]]
    whole = opened.signal(
        labels=labels,
        gains=[(factor or 0.0) / own for factor, own in zip(factors, ranges, strict=True)],
        faults=[
            None if factor else f"is in {unit!r}, which is not a voltage"
            for factor, unit in zip(factors, units, strict=True)
        ],
    )
    stated = int(header.number(_COMMON, "datapoints", 0))
    if header.text(_COMMON, "dataorientation") == "VECTORIZED" and stated not in (
        0,
        len(whole.samples),
    ):
        raise damaged(path, f"{data.name} does not have the size that the header states")

    notices = []
    if data.stem.lower() != path.stem.lower():
        notices.append("its header names the samples of a file with another name, which are read")
    markers: list[_Marker] | InputError
    try:
        markers = _markers(header)
    except InputError as error:
        markers = error
        notices.append("its markers are missing or damaged, so its start and pauses are unknown")
    segments = [] if isinstance(markers, InputError) else [m for m in markers if _is_segment(m)]
    start = segments[0].date if segments and segments[0].sample <= 0 else None
    marks = markers if isinstance(markers, InputError) else _annotations(markers, whole.rate)
    return paused_file(whole, start, _pauses(segments, whole.rate), marks, notices, stated)


def _channels(header: TextHeader) -> tuple[list[str], list[str]]:
    """Returns labels and units."""
    count = header.channel_count(_COMMON, "numberofchannels")
    listed = {key.lower(): f"{value},,,".split(",") for key, value in header.pairs("channel infos")}
    rows = [listed.get(f"ch{number + 1}", []) for number in range(count)]
    if len(listed) != count or not all(rows):
        raise damaged(header.path, f"it does not describe each of its {count} channels once")
    return [row[0].replace("\\1", ",") for row in rows], [row[3].strip() for row in rows]


def _refuse_what_mne_misreads(header: TextHeader) -> None:
    for section, key, usual, what in (
        (_COMMON, "datatype", "TIMEDOMAIN", "spectra"),
        (_COMMON, "segmentationtype", "NOTSEGMENTED", "epochs"),
        ("binary infos", "usebigendianorder", "NO", "big-endian numbers"),
        ("binary infos", "dataoffset", "0", "samples behind a header"),
        ("binary infos", "trailersize", "0", "samples before a trailer"),
    ):
        if header.text(section, key).upper() not in ("", usual):
            raise InputError(
                f"{header.path}: holds {what}, which espjax does not read. "
                "Export the continuous recording as EDF+."
            )


def _markers(header: TextHeader) -> list[_Marker]:
    stated = header.text(_COMMON, "markerfile")
    if (path := companion(header.path, stated, ".vmrk")) is None:
        if not stated:
            return []
        raise damaged(header.path, f"its markers, {stated[:80]!r}, are missing")
    file, markers = TextHeader(path), []
    if not any("marker file" in line.lower() for line in file.lines("")):
        raise damaged(path, "not a BrainVision marker file")
    for line in file.lines("marker infos"):
        key, _, value = line.partition("=")
        kind, description, position, size, _, date, *_ = [*_marker_cells(value), *[""] * 5]
        sample = file.parse(position, f"the position of {key[:20]}") - 1
        samples = file.parse(size or "1", f"the length of {key[:20]}")
        text = description.replace("\\1", ",").strip()
        markers.append(_Marker(kind.strip(), text, int(sample), int(samples), _date(date.strip())))
    return sorted(markers, key=lambda marker: marker.sample)


def _marker_cells(text: str) -> list[str]:
    """pybv, and so MNE's export, leaves the commas in a description as they are."""
    cells = text.split(",")
    has_no_date = len(cells) > 5 and 0 < len(cells[-1]) < 5 and cells[-1].isdigit()
    if has_no_date and (cells[4] != "0" or not cells[2].strip().isdigit()):
        return [cells[0], ",".join(cells[1:-3]), *cells[-3:]]
    return cells


def _date(text: str) -> datetime | None:
    try:
        return datetime.strptime(text, "%Y%m%d%H%M%S%f") if len(text) == 20 else None
    except ValueError:
        return None


def _is_segment(marker: _Marker) -> bool:
    return marker.type.lower() == "new segment"


def _pauses(segments: Sequence[_Marker], rate: float) -> Iterator[Pause]:
    yield from (Pause(first.sample, None) for first in segments[:1])
    lengths = [(b.sample - a.sample) / rate for a, b in itertools.pairwise(segments)]
    starts = list(zip((segment.date for segment in segments), [*lengths, 0.0], strict=False))
    for segment, seconds in zip(segments[1:], clocks.pauses_between(starts), strict=True):
        yield Pause(segment.sample, 0.0 if seconds and abs(seconds) < _ROUNDING else seconds)


def _annotations(markers: Sequence[_Marker], rate: float) -> list[Annotation]:
    annotations = []
    for marker in markers:
        is_plain = marker.type.lower() in _PLAIN_TYPES or _is_segment(marker)
        kind = "" if is_plain or marker.type == marker.description else marker.type
        if text := f"{kind} {marker.description}".strip():
            length = marker.samples / rate if marker.samples > 1 else None
            annotations.append(Annotation(marker.sample / rate, length, text))
    return annotations
