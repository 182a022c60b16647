"""Explains one window of a file, and the alarm that it raised, if any."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from tqdm.auto import tqdm

from espjax.core.spans import TOLERANCE
from espjax.errors import InputError
from espjax.evaluation.alarms import AlarmRule
from espjax.evaluation.predictions import Predictions
from espjax.files.conventions import applied
from espjax.inference.explain.attribution import Attribution, attribute, check_differentiable
from espjax.inference.files import windows_in
from espjax.inference.input_check import output_cautions
from espjax.inference.predictor import Predictor
from espjax.models.mvit import MViT
from espjax.models.three_tower import ThreeTower
from espjax.runtime.batches import front_end_inputs

_MOST_ALARM_WINDOWS = 8
_MOST_LINES = 5


@dataclasses.dataclass(frozen=True)
class Explanation:
    """One window of `predictions`, which hold the whole file's.

    Attributes:
        behind_alarm: If the window raised an alarm, the positive windows that led to it, by
            row. Of many, a few are taken at even steps.
    """

    path: Path
    channels: tuple[str, ...]
    predictions: Predictions
    row: int
    microvolts: Float[np.ndarray, "channel sample"]
    attribution: Attribution
    attention: Float[np.ndarray, "channel frequency time"] | None
    gates: dict[str, float] | None
    behind_alarm: dict[int, Attribution]
    cautions: list[str]

    @property
    def start(self) -> float:
        return float(self.predictions.start[self.row])

    @property
    def title(self) -> str:
        own, row = self.predictions, self.row
        return (
            f"{self.path.name}, {self.start:.10g} s to {own.end[row]:.10g} s: "
            f"risk {own.probability[row]:.3f}{', alarm' if own.alarm[row] else ''}"
            + f" (quality: {own.quality[row]})"
            * (own.quality[row] != "ok")
        )

    def summary(self) -> dict[str, Any]:
        """Returns the figures as JSON takes them. Attributions are in log odds."""
        own, alarm = self.attribution, None
        if behind := list(self.behind_alarm.values()):
            mean = dataclasses.replace(own, values=np.mean([a.values for a in behind], axis=0))
            starts = self.predictions.start[list(self.behind_alarm)].tolist()
            alarm = {"start_seconds": starts, **self._ranked(mean)}
        return {
            "start_seconds": self.start,
            "duration_seconds": float(self.predictions.duration[self.row]),
            "probability": float(self.predictions.probability[self.row]),
            "log_odds": own.log_odds,
            "baseline_log_odds": own.baseline_log_odds,
            "attributed": float(own.values.sum()),
            **self._ranked(own),
            "gates": self.gates,
            "alarm": alarm,
            "quality": self.predictions.quality[self.row],
            "cautions": self.cautions,
        }

    def __str__(self) -> str:
        figures, own = self.summary(), self.attribution
        lines = [
            self.title,
            f"Its log odds are {own.log_odds:+.2f}, which is "
            f"{own.log_odds - own.baseline_log_odds:+.2f} from the baseline's. "
            f"The attributions sum to {figures['attributed']:+.2f}.",
            *_listed(figures),
        ]
        if self.gates:
            lines.append(f"  Gates: {', '.join(f'{k} {v:.0%}' for k, v in self.gates.items())}")
        if alarm := figures["alarm"]:
            starts = alarm["start_seconds"]
            lines += [
                f"The alarm, as the mean of {len(starts)} of the positive windows behind it:",
                *_listed(alarm),
            ]
        return "\n".join(lines)

    def _ranked(self, attribution: Attribution) -> dict[str, list[tuple[str, float]]]:
        parts = {
            "channels": zip(self.channels, attribution.by_channel().tolist(), strict=True),
            "bands": attribution.by_band().items(),
        }
        return {kind: sorted(own, key=lambda pair: -abs(pair[1])) for kind, own in parts.items()}


def explain_file(
    predictor: Predictor,
    path: Path,
    at: float | None = None,
    rate: float | None = None,
    allow_missing_band: bool = False,
) -> Explanation:
    """Explains the window that holds second `at`; else the first alarm, or the highest risk."""
    check_differentiable(predictor)
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give one of its files.")
    with applied(predictor.conventions):
        windows, reader, signal, start, _ = files = windows_in([path], predictor.card, rate)
    row = None if at is None else _row_at(windows, at, path)
    scored = predictor.decide(*predictor.score_files(files, allow_missing_band))
    if not scored.has_signal[slice(None) if row is None else row].any():
        where = "" if at is None else f" at {at:.10g} s"
        cause = next(iter(reader.unreadable.values()), "It is flat, saturated or missing.")
        raise InputError(f"{path}: no signal{where}, so there is no score to explain. {cause}")
    if row is None:
        row = int(scored.alarm.argmax() if scored.alarm.any() else np.nanargmax(scored.probability))

    def read(row: int) -> Float[np.ndarray, "channel sample"]:
        return reader.read(signal[[row]], start[[row]]).microvolts[0]

    rows = _behind_alarm(scored, row, predictor.card.rule).tolist() if scored.alarm[row] else []
    found = {
        each: attribute(predictor, read(each))
        for each in tqdm(sorted({row, *rows}), desc="Explaining", leave=False, disable=None)
    }
    microvolts = read(row)
    return Explanation(
        path=path,
        channels=predictor.channels,
        predictions=scored,
        row=row,
        microvolts=microvolts,
        attribution=found[row],
        attention=branch_attention(predictor, microvolts),
        gates=tower_gates(predictor, microvolts),
        behind_alarm={each: found[each] for each in rows},
        cautions=output_cautions(predictor.card, scored.select(np.array([row, *rows]))),
    )


def _row_at(windows: Predictions, at: float, path: Path) -> int:
    holding = np.flatnonzero((windows.start <= at + TOLERANCE) & (at + TOLERANCE < windows.end))
    if not len(holding):
        nearest = windows.start[np.abs(windows.start - at).argmin()]
        raise InputError(
            f"{path}: no window holds {at:.10g} s. The nearest is at --at={nearest:.10g}s."
        )
    return int(holding[0])


def _behind_alarm(scored: Predictions, row: int, rule: AlarmRule) -> Int[np.ndarray, " window"]:
    counted = np.flatnonzero(scored.has_signal[: row + 1])[-rule.n :]
    gaps = scored.start[counted[1:]] - scored.end[counted[:-1]]
    counted = counted[np.max(np.flatnonzero(gaps > rule.max_gap + TOLERANCE) + 1, initial=0) :]
    positive = counted[scored.positive[counted]]
    return np.unique(positive[np.linspace(0, len(positive) - 1, _MOST_ALARM_WINDOWS, dtype=int)])


def _listed(figures: dict[str, Any]) -> list[str]:
    return [
        f"  {kind.title()}: "
        + ", ".join(f"{name} {value:+.2f}" for name, value in figures[kind][:_MOST_LINES])
        for kind in ("channels", "bands")
    ]


def branch_attention(
    predictor: Predictor, microvolts: Float[np.ndarray, "channel sample"]
) -> Float[np.ndarray, "channel frequency time"] | None:
    """Returns each branch's attention over its scalogram, as a multiple of even attention.

    It is the class token's, rolled out through all blocks (Abnar and Zuidema 2020).
    """
    module = predictor.network.module
    if not isinstance(module, MViT):
        return None
    blocks = _collect(predictor, microvolts)["branches"]["encoder"]
    flow = None
    for layer in reversed(range(module.depth)):
        weights = blocks[f"block_{layer}"]["attention"]["weights"][0][0].mean(axis=1)
        # The residual connection passes each token on as it is.
        step = (weights + np.eye(*weights.shape[1:])) / 2
        flow = step if flow is None else flow @ step
    channels, frequencies, times = predictor.network.input_shape
    rows, columns = map(min, module.patch, (frequencies, times))
    patches = np.asarray(flow)[:, 0, 1:].reshape(channels, -(-frequencies // rows), -1)
    patches = patches / patches.mean(axis=(1, 2), keepdims=True)
    return patches.repeat(rows, axis=1).repeat(columns, axis=2)[:, :frequencies, :times]


def tower_gates(
    predictor: Predictor, microvolts: Float[np.ndarray, "channel sample"]
) -> dict[str, float] | None:
    module = predictor.network.module
    if not isinstance(module, ThreeTower):
        return None
    gates = _collect(predictor, microvolts)["gates"][0][0]
    return dict(zip(module.towers, gates.tolist(), strict=True))


def _collect(predictor: Predictor, microvolts: Float[np.ndarray, "channel sample"]) -> dict:
    inputs = front_end_inputs(predictor.network.front_end, microvolts[None], 1)
    apply = jax.jit(functools.partial(predictor.network.apply, mutable=["intermediates"]))
    sown = apply(predictor.variables, inputs)[1]["intermediates"]
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), sown)
