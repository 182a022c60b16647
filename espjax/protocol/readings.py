"""Accounts for the columns of a cohort's tables."""

import collections
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from espjax.core.cohort import TableReading
from espjax.errors import some_of
from espjax.files.tables import text_table


def count_columns(tables: Iterable[TableReading]) -> list[dict[str, Any]]:
    """Returns each column's use. Tables that were read alike share an entry."""
    alike = collections.defaultdict(list)
    for table in tables:
        alike[table.columns].append(table.path)
    return [
        {"table": some_of(paths, 3), "columns": [{"header": h, "use": use} for h, use in columns]}
        for columns, paths in alike.items()
    ]


def by_use(entry: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Returns headers beside their use, with those of one use together, as features are."""
    headers = collections.defaultdict(list)
    for column in entry["columns"]:
        headers[column["use"]].append(column["header"][:60] or "(no header)")
    return [(some_of(own, 12), use) for use, own in headers.items()]


def format_columns(entries: Sequence[Mapping[str, Any]], most: int = 6) -> Iterator[str]:
    """Yields the lines of `inspect`."""
    for entry in entries[:most]:
        yield from ("", f"Columns of {entry['table']}:")
        yield from (f"  {line}" for line in text_table(by_use(entry), "ll").splitlines())
    if len(entries) > most:
        yield f"  and {len(entries) - most} more tables; --json lists them all"
