"""What a column's header says: its role, its unit and its clock."""

import dataclasses
import re
from collections.abc import Iterable

from espjax.core.cohort import TableReading
from espjax.errors import InputError
from espjax.files import conventions

SET_COLUMNS = "--config.data.columns"
TIMES = ("onset", "end", "duration")
# These mean something in predictions or features, and nothing in a seizure table.
OF_WINDOWS = ("probability", "alarm", "group")

_UNITS = {
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "s|secs?|second[eis]?|secondes|sek|sekunden?|seg|segundos?": 1.0,
    "m|mins?|minut[eio]s?|minuten": 60.0,
    "h|hrs?|hours?|std|stunden?|heures?|horas?": 3600.0,
    "days?": 86400.0,
}
_OTHER_UNITS = re.compile(r"sampl.*|[uµμn]s|(?:micro|nano)sec.*|frames?|epochs|ticks")
_UNIT_NAMES = {1e-3: "milliseconds", 1: "seconds", 60: "minutes", 3600: "hours", 86400: "days"}
_ROLES = {
    "subject": "(?:subject|patient|participant|person)(?:id|name|code|no|nr|number)?",
    "session": "session(?:id)?",
    "file": "(?:edf|eeg)?file(?:name|path)?|recording|edf|path",
    "type": "(?:seizure|event|trial)?type|typeof(?:seizure|event)|event|label|classification",
    "description": "descriptions?|annotations?",
    "yes": "(?:is)?(?:a)?(?:real|true|epileptic)?(?:seizure|sz)|(?:is)?(?:epileptic|real|valid)"
    "|included?|keep|use",
    "confirmed": "(?:is|eeg)?(?:confirmed|verified|definite|certain)",
    "no": "(?:is)?(?:art[ei]fact|excluded?|deleted|rejected|false(?:alarm|positive)|pnes"
    "|no[nt]?epileptic)",
    "unit": "(?:time)?units?",
    "duration_unit": "(?:duration|length)units?",
    "zone": "(?:time)?zone|tz|(?:utc|gmt|tz|timezone)offset",
    "date": "day",
    "ignore": "ignore",
}
_STEMS = {"onset": "onset|start|begin", "end": "end|offset|stop", "duration": "duration|length"}
_STEM, _UNIT = "|".join(_STEMS.values()), "|".join(_UNITS)
_EVENT, _KIND = "(?:seizure|sz|event|window)?", "date(?:and)?time|timestamp|timeofday|date|time"
_CLOCKS = "utc|gmt|local|unix|epoch|posix|stored|elapsed"
_TIME = re.compile(
    rf"(?:{_CLOCKS})?{_EVENT}(?:(?P<stem>{_STEM})(?P<kind>{_KIND})?|(?P<alone>{_KIND}))"
    rf"(?:of{_EVENT}(?P<of>{_STEM})?)?(?:{_CLOCKS})?(?:(?:in)?(?P<unit>{_UNIT}))?(?:{_CLOCKS})?"
)
_FORMAT = re.compile(r"dd|mm+|yy(?:yy)?|hh|ss|ddthh|(?:12|24)h(?:r|our)?")
_ZONE = re.compile(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?[+-]\d\d?(?::?\d\d)?)?")
_SPANS = ((3600.0, 60.0, 1.0), (3600.0, 60.0), (60.0, 1.0))
_LETTERS = {"hh": 3600.0, "mm": 60.0, "ss": 1.0}


@dataclasses.dataclass(frozen=True)
class Name:
    """A header as it is understood.

    Attributes:
        role: None if the header is not known.
        unit: In seconds, if one is stated.
        clock: `unix`, `stored` or `elapsed`, if one is stated.
        zone: Such as `UTC` or `UTC+1`, if one is stated.
        order: `day first` or `month first`, if a format such as `dd/mm/yyyy` is stated.
        parts: The units of the two numbers in a format such as `mm:ss`.
        is_declared: The user said what it means.
    """

    role: str | None
    unit: float | None = None
    clock: str = ""
    zone: str = ""
    order: str = ""
    parts: tuple[float, ...] = ()
    is_declared: bool = False


def name_of(header: str) -> Name:
    """Reads a header, or in its place the meaning that `data.columns` gives to it."""
    meaning = conventions.current().meanings.get(conventions.header_key(header))
    name = Name(meaning) if meaning in (*_ROLES, *OF_WINDOWS) else _read(meaning or header)
    if meaning and name.role is None:
        raise InputError(
            f"data.columns gives {header!r} the meaning {meaning!r}. Give one of: onset, end, "
            f"duration, end_date, {', '.join((*_ROLES, *OF_WINDOWS))}. A time may carry a "
            "unit, as in duration_min."
        )
    if meaning and name == Name(name.role) and name.role in (*TIMES, "date", "end_date"):
        # `Dauer (min)=duration` keeps the unit, the zone or the format that its header states.
        said = words_of(_ZONE.sub(" ", header))
        if odd := next((word for word in said if is_unit(word) and not seconds_in(word)), None):
            raise InputError(f"data.columns: {header!r} counts {odd}. Convert it to seconds.")
        stated = (_read(" ".join((meaning, *said[at:]))) for at in range(1, len(said)))
        name = next((own for own in stated if own.role == name.role), name)
        name = dataclasses.replace(name, zone=_zone_in(header))
    return dataclasses.replace(name, is_declared=True) if meaning else name


def role_of(header: str) -> str | None:
    return name_of(header).role


def unknown_headers(tables: Iterable[TableReading]) -> list[str]:
    """Returns a notice for each header in `data.columns` that no table has."""
    seen = {conventions.header_key(header) for table in tables for header, _ in table.columns}
    return [
        f"data.columns names {key!r}, and no table has that header."
        for key in conventions.current().meanings
        if key not in seen
    ]


def seconds_in(unit: str) -> float | None:
    """Reads a unit of time, such as `min` or `[ms]`."""
    word = unit.lower().strip("()[]. ").removeprefix("in ")
    return next((size for words, size in _UNITS.items() if re.fullmatch(words, word)), None)


def is_unit(text: str) -> bool:
    """Also tells the units that espjax cannot convert, such as samples."""
    return bool(seconds_in(text) or _OTHER_UNITS.fullmatch(text.lower()))


def unit_name(seconds: float) -> str:
    return _UNIT_NAMES[seconds]


def words_of(header: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header[:200]).lower())


def _zone_in(header: str) -> str:
    found = _ZONE.search(header[:200])
    return found[0].upper() if found else ""


def _read(header: str) -> Name:
    words = words_of(_ZONE.sub(" utc ", header[:200]))
    sizes = [_LETTERS.get(word) or seconds_in(word) for word in words[1:]]
    # Without days or years beside it, `mm` is minutes.
    sizes = [] if {"dd", "yy", "yyyy"} & {*words} else sizes
    parts = next((own for own in _SPANS if sizes[-len(own) :] == [*own]), ())
    letters = _LETTERS.get(words[-1]) if sizes and not parts else None
    words = words[: -len(parts) or None]
    shown = [word[0] for word in words if _FORMAT.fullmatch(word)]
    key = "".join(word for word in words if not _FORMAT.fullmatch(word))
    if role := next((role for role, known in _ROLES.items() if re.fullmatch(known, key)), None):
        return Name(role)
    if not (found := _TIME.fullmatch(key)):
        return Name(None)
    stem = found["stem"] or found["of"] or "onset"
    role = next(role for role, stems in _STEMS.items() if re.fullmatch(stems, stem))
    if "date" in (found["kind"], found["alone"]):
        role = "end_date" if role == "end" else "date"
    clock = next((word for word in _CLOCKS.split("|") if word in key and word != "local"), "")
    return Name(
        role,
        seconds_in(found["unit"] or "") or (letters if role == "duration" else None),
        {"utc": "", "gmt": "", "epoch": "unix", "posix": "unix"}.get(clock, clock),
        _zone_in(header) or "UTC" * (clock in ("utc", "gmt")),
        {"dm": "day first", "md": "month first"}.get("".join(shown[:2]), ""),
        parts if len(parts) == 2 else (),
    )
