"""What a person or a recorder noted about some moment, and what became of the note."""

import dataclasses
from typing import Literal, TypeAlias

# Only the first is used. A doubtful mark may mean a seizure; an unknown one was not understood.
Use: TypeAlias = Literal["seizure", "doubtful", "unknown", "other"]

# The origin of the seizures that a corpus lists in a format of its own.
OWN_LIST = "the dataset's list of seizures"
# A row with this text is meant to lie outside the file that it counts from.
UNRECORDED = "unrecorded seizure"


@dataclasses.dataclass(frozen=True, slots=True)
class Mark:
    """One annotation, event or row of a table.

    Attributes:
        onset: Seconds on the session's clock; until it is placed, from the start of `file`.
        origin: Where it stands, such as `seizures.csv, line 3`.
        is_listed: It comes from a list of seizures, so it is one unless its text says otherwise.
        overruled_by: The table that has the last word on this file's seizures, if another has.
        fault: Why its time cannot be believed, if it cannot.
        number: Tells the marks of one folder apart, so that none can get lost.
        reason: Why it has this `use`.
    """

    onset: float
    end: float
    text: str
    origin: str
    file: str = ""
    is_listed: bool = False
    overruled_by: str = ""
    fault: str = ""
    number: int = -1
    use: Use = "unknown"
    reason: str = ""

    def moved(self, seconds: float) -> "Mark":
        return dataclasses.replace(self, onset=self.onset + seconds, end=self.end + seconds)

    def settled(self, use: Use, reason: str) -> "Mark":
        return dataclasses.replace(self, use=use, reason=reason)
