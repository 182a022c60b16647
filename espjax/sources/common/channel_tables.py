"""BIDS's channels.tsv, which says what each channel is and which ones are bad."""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

from espjax.core.cohort import Cohort
from espjax.eeg.channels import MOST_CHANNELS
from espjax.eeg.labels import electrodes
from espjax.eeg.signal import Signal
from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError, some_of
from espjax.files.tables import MISSING, read_table
from espjax.sources.common.sidecars import Sidecars


@dataclasses.dataclass(frozen=True)
class _Row:
    name: str
    type: str | None
    is_bad: bool


def with_channel_tables(cohort: Cohort) -> Cohort:
    """Gives each recording the types and the status that its channels.tsv states."""
    names_by_notice: dict[str, list[str]] = collections.defaultdict(list)
    sidecars, rows_of = Sidecars(cohort.root), functools.cache(_read_rows)

    def typed(signal: Signal) -> Signal:
        if not isinstance(signal, StoredSignal) or not (
            table := sidecars.of(signal.path, "channels.tsv")
        ):
            return signal
        try:
            rows = _matched(signal.labels, rows_of(table))
        except InputError as error:
            cause = str(error).removeprefix(str(table)).lstrip(":, ").rstrip(".")
            names_by_notice[f"not used, so the labels decide what is EEG: {cause}"] += [table.name]
            return signal
        pairs = list(zip(signal.labels, rows, strict=True))
        if unlisted := [label for label, row in pairs if row is None]:
            notice = f"has no row for {some_of(unlisted)}, so the labels decide what is EEG there"
            names_by_notice[notice] += [table.name]
        bad = [label for label, row in pairs if row and row.is_bad]
        return signal.with_types([row.type if row else None for row in rows], bad)

    cohort = cohort.with_signals(typed)
    notices = (f"{some_of(names)}: {text}." for text, names in names_by_notice.items())
    return dataclasses.replace(cohort, notices=(*cohort.notices, *notices))


def _read_rows(path: Path) -> tuple[_Row, ...]:
    table = read_table(path, ["name"])
    if len(table) > MOST_CHANNELS:
        raise InputError(f"{path}: it lists more than {MOST_CHANNELS:,} channels.")
    types, states = (
        [cell.lower() for cell in table.texts(column)] if column in table else [""] * len(table)
        for column in ("type", "status")
    )
    return tuple(
        _Row(name, None if kind in MISSING else kind[:20], state == "bad")
        for name, kind, state in zip(table.texts("name"), types, states, strict=True)
    )


@functools.lru_cache(maxsize=64)
def _matched(labels: tuple[str, ...], rows: tuple[_Row, ...]) -> Sequence[_Row | None]:
    """Converters often drop a label's prefix and its `-Ref` from the table, but not the file."""
    exact = {row.name: row for row in reversed(rows)}
    alike = {electrodes(row.name): row for row in reversed(rows) if row.name not in labels}
    return [exact.get(label) or alike.get(electrodes(label)) for label in labels]
