"""Durations with a unit, and the four that define a prediction task."""

import dataclasses
import re
from collections.abc import Mapping

from espjax.errors import InputError

_SECONDS_PER = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_LONGEST = 1e11
_PART = r"([0-9]{1,12}(?:\.[0-9]{0,12})?|\.[0-9]{1,12}) ?(ms|min|s|h|d) ?"

_USUAL = {"horizon": "5min", "preictal": "30min", "interictal_margin": "4h"}


def parse_duration(text: object, name: str = "duration") -> float:
    """Returns the seconds in `5min`, `4h`, `10s` or `1h30min`; `name` goes into errors."""
    cleaned = str(text).strip().lower()
    if cleaned == "0":
        return 0.0
    if not re.fullmatch(f"(?:{_PART}){{1,5}}", cleaned):
        raise InputError(
            f"{name}: cannot read {text!r} as a duration. "
            "Give a number and a unit, such as 10s, 5min or 4h."
        )
    seconds = sum(float(number) * _SECONDS_PER[unit] for number, unit in re.findall(_PART, cleaned))
    if seconds > _LONGEST:
        raise InputError(f"{name}: {text!r} is thousands of years. Give a shorter duration.")
    return seconds


def format_duration(seconds: float) -> str:
    """Returns the shortest text that `parse_duration` reads back as `seconds`."""
    for unit in ("h", "min"):
        if seconds and seconds % _SECONDS_PER[unit] == 0:
            return f"{seconds / _SECONDS_PER[unit]:.0f}{unit}"
    return f"{seconds:.9f}".rstrip("0").rstrip(".") + "s"


@dataclasses.dataclass(frozen=True)
class Timing:
    """All in seconds.

    Attributes:
        horizon: From the end of the preictal span to onset.
        preictal: Length of the preictal span, and of an alarm's validity after the horizon.
        interictal_margin: Least distance of interictal EEG from any seizure.
        lead_gap: Least time from the end of one seizure to the onset of a lead seizure.
    """

    horizon: float
    preictal: float
    interictal_margin: float
    lead_gap: float

    @property
    def warning(self) -> float:
        """How long an alarm's warning lasts."""
        return self.horizon + self.preictal

    def as_texts(self) -> dict[str, str]:
        return {name: format_duration(value) for name, value in dataclasses.asdict(self).items()}

    def __str__(self) -> str:
        return ", ".join(
            f"{name.replace('_', ' ')} {text}" for name, text in self.as_texts().items()
        )


def resolve_timing(*choices: Mapping[str, object]) -> Timing:
    """Takes each duration, as text or seconds, from the first of `choices` that sets it."""
    seconds: dict[str, float] = {}
    for field in dataclasses.fields(Timing):
        texts = [choice.get(field.name) for choice in (*choices, _USUAL)]
        if given := [text for text in texts if text is not None]:
            first = given[0]
            seconds[field.name] = (
                first if isinstance(first, float) else parse_duration(first, field.name)
            )
    if seconds["preictal"] <= 0:
        raise InputError("preictal: the span must be longer than 0s. The usual one is 30min.")
    seconds.setdefault("lead_gap", seconds["horizon"] + seconds["preictal"])
    return Timing(**seconds)
