"""Follows an EEG stream of the Lab Streaming Layer through dropouts, and publishes alarms."""

import contextlib
import dataclasses
import logging
import math
import os
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from espjax.eeg.montage import derivation
from espjax.errors import InputError, import_extra
from espjax.inference.input_check import refuse
from espjax.inference.predictor import Predictor
from espjax.inference.streaming.live import Result

_TEXT_FORMAT = 3  # pylsl.cf_string
_MICROVOLTS_PER = {
    **dict.fromkeys(("n", "nano"), 1e-3),
    **dict.fromkeys(("u", "\N{GREEK SMALL LETTER MU}", "micro"), 1.0),
    **dict.fromkeys(("m", "milli"), 1e3),
    "": 1e6,
}

MARKER_STREAM, MARKER = "espjax-alarms", "alarm"

# Senders stamp their chunks this unevenly, so a smaller step in time proves no loss.
_JITTER_SECONDS = 0.5
_SHORTEST_SILENCE = 2.0
_POLL_SECONDS, _SEARCH_SECONDS, _CONNECT_SECONDS = 0.05, 1.0, 5.0
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Description:
    """`gains` turn each channel's numbers into microvolts."""

    channels: tuple[str, ...]
    rate: float
    gains: Float[np.ndarray, " channel"]


def describe(
    info: Any, wanted: Sequence[str], channels: Sequence[str] | None, unit: str | None
) -> Description:
    """Reads a full `pylsl.StreamInfo`; `channels` and `unit` overrule it.

    Raises:
        InputError: If the stream cannot give the channels `wanted` in microvolts.
    """
    where, count = f"LSL stream {info.name()!r}", info.channel_count()
    if not 0 < info.nominal_srate() < math.inf or info.channel_format() == _TEXT_FORMAT:
        raise InputError(f"{where}: holds no numbers at a regular rate. Choose another by --name.")
    labels = list(channels or _values(info, "label"))
    if len(labels) != count or not any(labels):
        raise InputError(
            f"{where}: has {count} channels, and {sum(map(bool, labels))} are named. "
            "Name them all, in order, with --channels=Fp1,F7,..."
        )
    try:
        used = np.flatnonzero(derivation(labels, wanted).any(axis=0))
    except InputError as error:
        raise InputError(
            f"{where}: {error}. If its labels are wrong, give the right ones with --channels."
        ) from None

    units, factors = (_values(info, key) + [""] * count for key in ("unit", "scaling_factor"))
    gains = np.zeros(count)
    for row in used:
        own = unit or units[row]
        gains[row] = _microvolts_in(own) * _number(factors[row] or "1")
        if not 0 < abs(gains[row]) < math.inf:
            scaled = f", scaled by {factors[row]!r}" if factors[row] else ""
            raise InputError(
                f"{where}: channel {labels[row]} is in {own!r}{scaled}, which is not a voltage. "
                "If it is one, say which with --unit=uV, mV or V."
            )
    if not unit and not all(units[row] for row in used):
        logging.getLogger(__name__).warning(
            "%s states no unit, so microvolts are assumed. --unit gives another.", where
        )
    return Description(tuple(labels), info.nominal_srate(), gains)


def _values(info: Any, key: str) -> list[str]:
    """pylsl's own getters print to standard output when the count is wrong."""
    values, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        values.append(channel.child_value(key).strip())
        channel = channel.next_sibling("channel")
    return values


def _microvolts_in(unit: str) -> float:
    if re.fullmatch("0|-[369]", unit):  # MNE-LSL gives volts as a power of ten.
        return 10.0 ** (int(unit) + 6)
    found = re.fullmatch(r"(\w*?) ?v(?:olts?)?", unit.casefold() or "uv")
    return _MICROVOLTS_PER.get(found[1], math.nan) if found else math.nan


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def import_lsl() -> ModuleType:
    """Returns pylsl, with its log turned off unless the user has configured LSL."""
    try:
        pylsl = import_extra("pylsl", "stream")
    except RuntimeError as error:
        raise InputError(f"pylsl cannot load its library, liblsl: {error}") from error
    files = [Path(name).expanduser() for name in _CONFIG_FILES]
    if "LSLAPICFG" not in os.environ and not any(file.is_file() for file in files):
        with contextlib.suppress(NotImplementedError):
            pylsl.set_config_content("[log]\nlevel = -3\n")
    return pylsl


class Receiver:
    """Yields results for ever: "no signal" for as long as the source is silent or gone.

    Args:
        name: The stream's name or source id; by default the only stream of type EEG.
        channels: With `unit`, they overrule the stream's own description.
    """

    def __init__(
        self,
        predictor: Predictor,
        name: str | None = None,
        channels: Sequence[str] | None = None,
        unit: str | None = None,
        allow_missing_band: bool = False,
    ) -> None:
        self._lsl, self._predictor = import_lsl(), predictor
        self._name, self._channels, self._unit = name, channels, unit
        self._stream = predictor.stream(
            predictor.channels, predictor.rate, allow_missing_band=allow_missing_band
        )
        self._patience = max(predictor.window_seconds, _SHORTEST_SILENCE)
        self._allowed = allow_missing_band
        self._inlet: Any = None
        self._source: Any = None
        self._refused: str | None = None
        # The source's time of the next sample, and ours up to which all time is accounted for.
        self._due: float | None = None
        self._heard = 0.0

    def __iter__(self) -> Iterator[Result]:
        _log.info(
            "Waiting for the LSL stream %s.", repr(self._name) if self._name else "of type EEG"
        )
        while not (description := self._connect()):
            pass
        source_id = f"espjax-{self._source.source_id() or self._source.name()}"
        markers = self._lsl.StreamOutlet(
            self._lsl.StreamInfo(MARKER_STREAM, "Markers", 1, 0, "string", source_id)
        )
        for result in self._follow(description):
            if result.alarm:
                markers.push_sample([MARKER])
            yield result

    def _follow(self, description: Description) -> Iterator[Result]:
        self._heard = time.monotonic()
        yield from self._stream.skip(0, description.channels, description.rate)
        while True:
            samples, stamps = self._pull()
            if len(stamps):
                yield from self._take(description, samples, stamps)
                continue
            if silent := time.monotonic() - self._heard >= self._patience:
                yield from self._skip_silence()
            # A source that lost power leaves its connection open, so silence starts a search too.
            if (silent or self._inlet is None) and (found := self._reconnect()):
                description = found
                yield from self._skip_silence()
                yield from self._stream.skip(0, found.channels, found.rate)

    def _pull(self) -> tuple[np.ndarray, np.ndarray]:
        if self._inlet is not None:
            try:
                return self._inlet.pull_chunk(_POLL_SECONDS, max_samples=4096, as_numpy=True)
            except self._lsl.util.LostError:
                _log.warning("The source has gone away. Waiting for it to come back.")
                self._inlet = None
        return np.zeros((0, 0)), np.zeros(0)

    def _take(
        self, description: Description, samples: np.ndarray, stamps: np.ndarray
    ) -> Iterator[Result]:
        period = 1 / description.rate
        due = np.append(stamps[0] if self._due is None else self._due, stamps[:-1] + period)
        self._due, self._heard = float(stamps[-1]) + period, time.monotonic()
        late = np.where(np.isfinite(stamps - due), stamps - due, 0)
        with np.errstate(invalid="ignore"):
            microvolts = (samples * description.gains).T
        first = 0
        for gap in np.flatnonzero(late > _JITTER_SECONDS).tolist():
            yield from self._stream.push(microvolts[:, first:gap])
            yield from self._stream.skip(float(late[gap]))
            first = gap
        yield from self._stream.push(microvolts[:, first:])

    def _skip_silence(self) -> list[Result]:
        seconds = time.monotonic() - self._heard
        self._heard += seconds
        if self._due is not None:
            self._due += seconds
        return self._stream.skip(seconds)

    def _reconnect(self) -> Description | None:
        try:
            return self._connect()
        except InputError as error:
            if str(error) != self._refused:
                _log.warning("%s Until then there is no signal.", error)
            self._refused = str(error)
            return None

    def _connect(self) -> Description | None:
        """Opens the wanted stream, unless there is none or it is open already."""
        found = [info for info in self._lsl.resolve_streams(_SEARCH_SECONDS) if self._wants(info)]
        if not found or (
            self._inlet is not None and self._source.uid() in [i.uid() for i in found]
        ):
            return None
        if len(found) > 1:
            names = ", ".join(sorted(f"{i.name()!r} (id {i.source_id()!r})" for i in found))
            raise InputError(f"There are several LSL streams: {names}. Choose one with --name.")
        # LSL's own recovery would hide the gap, and cannot follow a change of channels.
        inlet = self._lsl.StreamInlet(found[0], recover=False)
        try:
            info = inlet.info(_CONNECT_SECONDS)
            description = describe(info, self._predictor.channels, self._channels, self._unit)
            if not self._allowed and (fault := self._predictor.check.too_slow(description.rate)):
                refuse(f"LSL stream {info.name()!r}", fault, allowed=False)
            inlet.open_stream(_CONNECT_SECONDS)
        except (self._lsl.util.LostError, self._lsl.util.TimeoutError):
            return None
        self._inlet, self._source, self._due, self._refused = inlet, info, None, None
        _log.info(
            "Reading %r: %d channels at %g Hz.", info.name(), info.channel_count(), description.rate
        )
        return description

    def _wants(self, info: Any) -> bool:
        if self._name and self._name not in (info.name(), info.source_id()):
            return False
        if (known := self._source) is None:
            return bool(self._name) or info.type().upper() == "EEG"
        # Another stream may be another person's. Programs often draw a new id at each start.
        same_id = info.source_id() and info.source_id() == known.source_id()
        return info.name() == known.name() and (same_id or info.hostname() == known.hostname())
