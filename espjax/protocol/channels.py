"""Accounts for every stored channel of a cohort: it is used, or named with a reason."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from espjax.core.cohort import Cohort
from espjax.eeg.channels import MARKED_BAD
from espjax.eeg.signal import Signal
from espjax.eeg.stored import StoredSignal
from espjax.errors import some_of

_MOST_LABELS, _MOST_REASONS = 40, 12
_FULL_LIST = "`espjax inspect --json` lists them all"

# A cohort and the channels that are read from it; None stands for each signal's own.
Use: TypeAlias = tuple[Cohort, Sequence[str] | None]


@dataclasses.dataclass(frozen=True)
class ChannelAccount:
    """The channels that are not used, by reason.

    Attributes:
        labels: For each reason, the number of recordings in which it applies to each label.
        affected: For each reason, the number of recordings in which it applies at all.
        used_though_bad: The labels that are marked bad in a recording, and read from it.
    """

    recordings: int
    labels: dict[str, collections.Counter[str]]
    affected: collections.Counter[str]
    used_though_bad: collections.Counter[str]

    def rows(self) -> list[dict[str, str | int]]:
        return [
            {"label": label, "reason": reason, "recordings": count}
            for reason, counts in self.labels.items()
            for label, count in counts.items()
        ]

    def notices(self) -> Iterator[str]:
        """Yields a sentence for each reason, however many files there are."""
        for reason, count in self.affected.most_common(_MOST_REASONS):
            labels = [_legible(label) for label in self.labels[reason]]
            yield (
                f"Channels left out of {count:,} of {self.recordings:,} recordings ({reason}): "
                + some_of(labels, _MOST_LABELS)
                + f"; {_FULL_LIST}" * (len(labels) > _MOST_LABELS)
                + "."
            )
        if (more := len(self.affected) - _MOST_REASONS) > 0:
            yield f"Channels are left out for {more} more reasons; {_FULL_LIST}."
        if self.used_though_bad:
            counted = [f"{label} in {count}" for label, count in self.used_though_bad.items()]
            yield (
                "Channels that are used although some recordings mark them bad: "
                f"{some_of(counted, _MOST_LABELS)}. Name others with --config.data.channels=..."
            )


def _legible(label: str) -> str:
    return label if any(map(str.isalnum, label)) else f'"{label}"'


def account_for_channels(uses: Iterable[Use]) -> ChannelAccount:
    """Works on any source's cohort, since it asks the signals themselves."""
    alike: collections.Counter[tuple[tuple[tuple[str, str], ...], tuple[str, ...]]]
    alike = collections.Counter(
        (recording.signal.left_out(channels), bad_among(recording.signal, channels))
        for cohort, channels in uses
        for _, _, recording in cohort.recordings()
    )
    found = ChannelAccount(alike.total(), {}, collections.Counter(), collections.Counter())
    for (left_out, bad), count in alike.items():
        for label, reason in dict.fromkeys(left_out):
            found.labels.setdefault(reason, collections.Counter())[label] += count
        found.affected.update(dict.fromkeys((reason for _, reason in left_out), count))
        found.used_though_bad.update(dict.fromkeys(bad, count))
    return found


def bad_among(signal: Signal, channels: Sequence[str] | None) -> tuple[str, ...]:
    """Returns the labels that are marked bad, and that these channels are made from."""
    if channels is None or not isinstance(signal, StoredSignal) or MARKED_BAD not in signal.reasons:
        return ()
    rows = zip(signal.labels, signal.reasons, signal.uses(channels), strict=True)
    return tuple(label for label, reason, used in rows if used and reason == MARKED_BAD)


def with_released_channels(cohort: Cohort) -> Cohort:
    """Lets a run of revision 1 go on with the channels that it began with."""
    return cohort.with_signals(
        lambda signal: signal.as_released() if isinstance(signal, StoredSignal) else signal
    )
