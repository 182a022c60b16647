"""Dates and times of day, as people and spreadsheets write them."""

import contextlib
import re
from datetime import date, datetime, timedelta, tzinfo

from espjax.eeg import clocks
from espjax.files.conventions import zone_named

DAY = 86400.0
ORDERS = ("day first", "month first")

_CLOCK = re.compile(
    r"(\d{1,3})(?:[:.](\d\d?)(?:[:.](\d\d?(?:[.,]\d{1,9})?))?|(?= ?[ap]))"
    r"\s*(?:([ap])\.?\s?m\.?)?",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d\d?(?!\d)|[a-z]{3,9})[-/.,]{0,2} ?(\d{4}|\d\d?)"
    r"(?:(?:T|,?\s+(?:at )?)(.*))?",
    re.IGNORECASE,
)
_ZONE = re.compile(r"(?i)(.*?[\dm.]) ?(Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|UTC|GMT| [a-z]+/[\w/-]+)")
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def time_of_day(moment: datetime) -> float:
    """Returns the seconds after midnight."""
    return 3600.0 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6


def time_at_zero(start: datetime, first: float) -> float:
    """Returns `Session.time_of_day`, by the offset that its zone has `first` seconds in."""
    return (time_of_day(clocks.shown(start, first)) - first) % DAY


def parse_clock(text: str) -> float | None:
    """Returns the seconds in `14:05:09`, `14.05.09` or `2:05 pm`. Hours may pass 24."""
    if not (match := _CLOCK.fullmatch(text.strip())):
        return None
    hours, minutes = int(match[1]), int(match[2] or 0)
    seconds = float((match[3] or "0").replace(",", "."))
    if minutes >= 60 or seconds >= 60 or (match[4] and hours > 12):
        return None
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "p")
    return 3600 * hours + 60 * minutes + seconds


def split_zone(text: str) -> tuple[str, tzinfo | None]:
    """Parts `14:05:09+01:00` into the time and its zone."""
    match = _ZONE.fullmatch(text.strip()[:100])
    zone = zone_named(match[2].strip()) if match else None
    return (match[1], zone) if match and zone else (text, None)


def parse_moment(text: str) -> dict[str, datetime]:
    """Returns what a date and time can mean, keyed as by `split_moment`. A date means midnight."""
    if _ISO.match(text):
        with contextlib.suppress(ValueError):
            return dict.fromkeys(ORDERS, datetime.fromisoformat(text))
    dates, rest = split_moment(text)
    clock, zone = split_zone(rest)
    if (seconds := parse_clock(clock) if clock else 0.0) is None:
        return {}
    shown = {
        order: datetime(day.year, day.month, day.day) + timedelta(seconds=seconds)
        for order, day in dates.items()
        if 1000 < day.year < 9000
    }
    return {order: clocks.zoned(one, zone) if zone else one for order, one in shown.items()}


def split_moment(text: str) -> tuple[dict[str, date], str]:
    """Returns what the date at the start of the text can mean, and the rest of the text.

    The dates are keyed by the order that gives them, "day first" or "month first".
    A date that is not in doubt stands under both keys; no date gives none.
    """
    if len(text) > 100 or not (match := _DATE.fullmatch(text.strip())):
        return {}, text
    first, mark, second, third = (part.lower() for part in match.groups()[:4])
    if len(first) == 4 and first.isdigit():
        day_first = month_first = (first, second, third)
    else:
        day_first, month_first = (third, second, first), (third, first, second)
        if first.isalpha():
            day_first = month_first
        elif second.isalpha() or mark == ".":
            month_first = day_first
    dates = {}
    for order, (year, month, day) in {"day first": day_first, "month first": month_first}.items():
        with contextlib.suppress(ValueError):
            century = 0 if len(year) > 2 else 1900 if int(year) >= 85 else 2000
            number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
            dates[order] = date(century + int(year), number, int(day))
    return dates, match[5] or ""
