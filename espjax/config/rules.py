"""What a setting may hold. A rule checks a value, and says in words what it takes."""

import abc
import dataclasses
import math
import numbers
from typing import Any, ClassVar

from espjax.core.timing import parse_duration
from espjax.errors import InputError
from espjax.files.atomic import from_home


class Rule(abc.ABC):
    @abc.abstractmethod
    def allows(self, value: Any) -> bool: ...

    @abc.abstractmethod
    def __str__(self) -> str: ...

    def read(self, value: Any) -> Any:
        """Returns an allowed value as the code uses it."""
        return value

    def remedy(self) -> str:
        return f"Give {self}."


@dataclasses.dataclass(frozen=True)
class Number(Rule):
    """`above` and `below` leave out the limits themselves."""

    least: float = 0
    most: float = math.inf
    above: bool = False
    below: bool = False

    _kind: ClassVar[Any] = numbers.Real
    _noun: ClassVar[str] = "a number"

    def allows(self, value: Any) -> bool:
        return (
            isinstance(value, self._kind)
            and not isinstance(value, bool)
            and self.least <= value <= min(self.most, 1e300)
            and not (self.above and value == self.least)
            and not (self.below and value == self.most)
        )

    def __str__(self) -> str:
        lower = f"above {self.least:,}" if self.above else f"of at least {self.least:,}"
        if self.most == math.inf:
            return f"{self._noun} {lower}"
        return f"{self._noun} {lower} and {'below' if self.below else 'at most'} {self.most:,}"


class Whole(Number):
    _kind, _noun = numbers.Integral, "a whole number"


class Flag(Rule):
    def allows(self, value: Any) -> bool:
        return isinstance(value, int) and value in (0, 1)

    def __str__(self) -> str:
        return "true or false"


class Text(Rule):
    def allows(self, value: Any) -> bool:
        return isinstance(value, str) and "\0" not in value

    def __str__(self) -> str:
        return "text"


class Location(Text):
    def read(self, value: str) -> str:
        return str(from_home(value)) if value.startswith("~") else value

    def __str__(self) -> str:
        return "a path"


class Choice(Rule):
    def __init__(self, *words: str) -> None:
        self.words = words

    def allows(self, value: Any) -> bool:
        return isinstance(value, str) and value in self.words

    def __str__(self) -> str:
        return ", ".join(self.words)

    def remedy(self) -> str:
        return f"Use {self}."


@dataclasses.dataclass(frozen=True)
class Duration(Rule):
    """It is read as seconds."""

    positive: bool = False

    def allows(self, value: Any) -> bool:
        try:
            return parse_duration(value) > 0 or not self.positive
        except InputError:
            return False

    def read(self, value: Any) -> float:
        return parse_duration(value)

    def __str__(self) -> str:
        return "a duration" + " above 0s" * self.positive

    def remedy(self) -> str:
        return f"Give {self}: a number and a unit, such as 10s, 5min or 4h."


@dataclasses.dataclass(frozen=True)
class Several(Rule):
    each: Rule
    fewest: int = 1
    most: int = 64

    def allows(self, value: Any) -> bool:
        return (
            isinstance(value, tuple | list)
            and self.fewest <= len(value) <= self.most
            and all(map(self.each.allows, value))
        )

    def __str__(self) -> str:
        count = self.most if self.fewest == self.most else f"{self.fewest} to {self.most}"
        each = f"one of {self.each}" if isinstance(self.each, Choice) else self.each
        return f"{count} values in brackets, each {each}"


@dataclasses.dataclass(frozen=True)
class Setting:
    """One key of a config.

    Attributes:
        meaning: One sentence of Markdown, for docs/reference/configuration.md.
        unset: What applies without a value, which may be "". None if a value is needed.
        default: Of a shared setting. The others have theirs in the configs.
    """

    rule: Rule
    meaning: str
    unset: str | None = None
    default: Any = None

    def checked(self, key: str, value: Any) -> Any:
        if value is None and self.unset is not None:
            return None
        if not self.rule.allows(value):
            shown = "not set" if value is None else " ".join(repr(value).split())[:80]
            raise InputError(f"config.{key} is {shown}. {self.rule.remedy()}")
        return self.rule.read(value)


# Upper limits only catch slips of the finger: they lie far beyond any useful value.
FLAG, TEXT, PATH, DURATION = Flag(), Text(), Location(), Duration()
AMOUNT, SHARE, HERTZ = Number(), Number(0, 1), Number(0, 10**6, above=True)
COUNT, SIZE = Whole(1, 10**9), Whole(1, 2**20)
