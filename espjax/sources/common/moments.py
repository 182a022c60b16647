"""Dates and times of day, as people and spreadsheets write them."""

import contextlib
import re
from datetime import date, datetime

DAY = 86400.0

_CLOCK = re.compile(
    r"(\d{1,3})[:.](\d\d?)(?:[:.](\d\d?(?:[.,]\d{1,9})?))?\s*(?:([ap])\.?\s?m\.?)?", re.IGNORECASE
)
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d\d?|[a-z]{3,9})[-/.,]{0,2} ?(\d{4}|\d\d?)"
    r"(?:(?:T|,?\s+)(.*))?",
    re.IGNORECASE,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def time_of_day(moment: datetime) -> float:
    """Returns the seconds after midnight."""
    return (moment - datetime.combine(moment.date(), datetime.min.time())).total_seconds()


def parse_clock(text: str) -> float | None:
    """Returns the seconds in `14:05:09`, `14.05.09` or `2:05 pm`. Hours may pass 24."""
    if not (match := _CLOCK.fullmatch(text.strip())):
        return None
    hours, minutes = int(match[1]), int(match[2])
    seconds = float((match[3] or "0").replace(",", "."))
    if minutes >= 60 or seconds >= 60 or (match[4] and hours > 12):
        return None
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "p")
    return 3600 * hours + 60 * minutes + seconds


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
