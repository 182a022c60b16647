"""What a user says of their files that the files do not: a zone, an encoding, columns, labels.

They hold for every file that one command reads, however deep in a format it is opened. So a
command sets them once, with `applied`, and the readers ask for the `current` ones.
"""

import contextlib
import contextvars
import dataclasses
import difflib
import functools
import json
import re
import zoneinfo
from collections.abc import Iterator, Mapping
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any, Self

from espjax.errors import InputError

_OFFSET = re.compile(r"(?i)(?:utc|gmt|z)? ?(?:([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?)?")


@dataclasses.dataclass(frozen=True)
class Conventions:
    """The settings of these names below `data.`."""

    timezone: str | None = None
    columns: str | None = None
    encoding: str | None = None
    seizure_labels: str | None = None
    other_labels: str | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """Picks its own keys out of any settings, and checks them."""
        given = (settings.get(field.name) for field in dataclasses.fields(cls))
        found = cls(*(str(value) if value else None for value in given))
        _ = found.zone, found.meanings
        try:
            is_sound = b"a,1".decode(found.encoding or "ascii") == "a,1"
        except (LookupError, ValueError):
            is_sound = False
        if not is_sound:
            raise InputError(
                f"data.encoding is {found.encoding!r}. Name a code page such as gbk, shift_jis or "
                "cp1251. Unicode needs no setting."
            )
        return found

    @classmethod
    def of_run(cls, run: Path | None, changes: Mapping[str, Any]) -> Self:
        """Returns those that a run was given, if there is one, with the user's changes."""
        stored = {}
        # Whatever needs the run's config for more than this will name its damage.
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            text = (run / "config.json").read_bytes() if run else b""
            stored = dict(json.loads(text)["config"]["data"])
        return cls.of(stored | dict(changes))

    @functools.cached_property
    def zone(self) -> tzinfo | None:
        if self.timezone is None:
            return None
        if zone := zone_named(self.timezone):
            return zone
        names = sorted(zoneinfo.available_timezones())
        close = [name for name in names if self.timezone.lower() in name.lower()]
        close = close or difflib.get_close_matches(self.timezone, names, 1)
        raise InputError(
            f"data.timezone is {self.timezone!r}, which is no known zone. Give a name such as "
            f"{close[0] if close else 'Europe/Berlin'}, or an offset such as +01:00."
        )

    @functools.cached_property
    def meanings(self) -> dict[str, str]:
        """The meaning that the user gave to each header, which is keyed by `header_key`."""
        # A comma without an equals sign before it belongs to the header.
        pairs = re.findall(r"([^=]+)=([^=,]+)(?:,|$)", self.columns or "")
        if ",".join(map("=".join, pairs)) != (self.columns or "").rstrip(","):
            raise InputError(
                f"data.columns is {self.columns!r}. Write HEADER=MEANING with commas between, "
                "such as Beginn=onset,Dauer=duration_min,Station=ignore."
            )
        return {header_key(header): meaning.strip() for header, meaning in pairs}


_CURRENT = contextvars.ContextVar("conventions", default=Conventions())  # noqa: B039


def current() -> Conventions:
    return _CURRENT.get()


@contextlib.contextmanager
def applied(conventions: Conventions) -> Iterator[None]:
    token = _CURRENT.set(conventions)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def header_key(header: str) -> str:
    return re.sub(r"[\W_]+", "", header.casefold()) or header.strip()


def zone_named(name: str) -> tzinfo | None:
    """Reads `Europe/Berlin`, `UTC` or `+01:00`."""
    if name and (found := _OFFSET.fullmatch(name)):
        offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None
