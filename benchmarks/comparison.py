"""Runs a row's contenders in turn, checks that they agree, and tabulates them."""

import dataclasses
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.measure import Result, measure
from benchmarks.rows import ROWS

_OURS = "espjax"


@dataclasses.dataclass(frozen=True)
class Comparison:
    """`shortcut` is the fastest of the peers when they take our shortcut in their last layer."""

    row: str
    ours: Result
    peers: dict[str, Result]
    shortcut: Result | None

    @property
    def fastest(self) -> str:
        return min(self.peers, key=lambda name: self.peers[name].median)

    @property
    def ratio(self) -> float:
        return self.peers[self.fastest].median / self.ours.median


def compare(name: str, folder: Path) -> Comparison:
    row = ROWS[name]
    contenders = {_OURS: row.ours, **row.peers}
    if row.shortcut:
        for title, (function, options) in row.peers.items():
            contenders[f"{title}, our shortcut"] = function, options | {"shortcut": True}
    results = measure(name, contenders, folder)
    for title, result in results.items():
        print(f"{name}, {title}: {_warm(result)}", file=sys.stderr)
        if not (apart := difference(result, results[_OURS])) <= row.tolerance:
            raise SystemExit(
                f"{name}: {title} differs from espjax by {apart:.2g}, more than "
                f"{row.tolerance:g}. Their times cannot be compared."
            )
    ours, peers = results.pop(_OURS), {title: results.pop(title) for title in row.peers}
    return Comparison(
        name, ours, peers, min(results.values(), key=lambda r: r.median, default=None)
    )


def difference(first: Result, second: Result) -> float:
    if first.output.shape != second.output.shape:
        return np.inf
    return float(np.abs(first.output - second.output).mean())


def format_tables(comparisons: Sequence[Comparison], peak_rate: float) -> str:
    """Returns Markdown; `peak_rate` is the machine's operations a second in a large product."""
    ratios, details = [], []
    for each in comparisons:
        row, ours = ROWS[each.row], each.ours
        share = ours.operations and f"{ours.operations / ours.median / peak_rate:.0%}"
        shortcut = each.shortcut and f"{each.shortcut.median / ours.median:.1f}"
        ratio = f"**{each.ratio:.2f}**" + " (short)" * (each.ratio < row.at_least)
        times = _duration(ours.median), each.fastest, _duration(each.peers[each.fastest].median)
        ratios.append([f"`{each.row}`", *times, ratio, row.at_least, row.aim, shortcut, share])
        for title, result in {_OURS: ours, **each.peers}.items():
            compiling = f"{max(result.first - result.median, 0):.1f} s"
            apart = result is not ours and f"{difference(result, ours):.0e}"
            memory = f"{result.peak_bytes / 1e6:.0f} MB"
            details.append([f"`{each.row}`", title, _warm(result), compiling, memory, apart])
    return "\n\n".join(
        [
            _table(
                "Row|espjax|Fastest peer|Its time|Ratio|At least|Aim|"
                "Ratio if PyTorch takes our shortcut|Share of the matrix rate",
                ratios,
            ),
            _table("Row|Contender|Median (range, runs)|Compiling|Peak memory|Difference", details),
        ]
    )


def _warm(result: Result) -> str:
    low, high = _duration(min(result.seconds)), _duration(max(result.seconds))
    return f"{_duration(result.median)} ({low} to {high}, {len(result.seconds)})"


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def _table(header: str, rows: Iterable[Sequence[object]]) -> str:
    titles = header.split("|")
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join(f"| {' | '.join(str(cell or '') for cell in line)} |" for line in lines)
