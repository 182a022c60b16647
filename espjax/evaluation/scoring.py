"""Scores any system's predictions from two tables."""

import dataclasses
import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from espjax.config.settings import AlarmSettings
from espjax.core.cohort import UNLABELLED, TableReading
from espjax.core.input_profile import Flaw
from espjax.core.spans import TOLERANCE
from espjax.core.timing import Timing, format_duration, parse_duration, resolve_timing
from espjax.eeg import clocks
from espjax.errors import InputError, some_of
from espjax.evaluation.alarms import AlarmRule, above_usual_risk, alarm_rule, raise_alarms
from espjax.evaluation.controls import Design
from espjax.evaluation.events import Seizures, score_sessions
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from espjax.evaluation.seizure_tables import frames_of_run, frames_of_windows, listed_seizures
from espjax.evaluation.tables import column_uses, is_filled, predictions_in, read_prediction_table
from espjax.files.conventions import Conventions, applied
from espjax.files.tables import Table
from espjax.protocol.marks import count_marks
from espjax.protocol.readings import count_columns
from espjax.sources.common.moments import time_at_zero
from espjax.sources.tables.matching import refuse_twins
from espjax.sources.tables.names import unknown_headers
from espjax.sources.tables.windows import TimedRows

# Rounded times let neighbouring recordings overlap a little.
_ROUNDING = 1.0
_MOST_TOLD, _SEE_ALL = 12, "Left out: more rows. --json and --report list them all."


class ScoredTable(NamedTuple):
    """What `write_report` takes; `rule` is None where the alarms were given."""

    metrics: dict[str, Any]
    predictions: Predictions
    seizures: Seizures | None
    timing: Timing
    rule: AlarmRule | None


def score_tables(
    path: Path,
    seizures_path: Path | None,
    durations: Mapping[str, object],
    *,
    threshold: float | None = None,
    k_of_n: tuple[int, int] | None = None,
    refractory: str | None = None,
    conventions: Mapping[str, str] | None = None,
) -> ScoredTable:
    """Without seizures the rows are clips, and their `label` column is the truth.

    Args:
        durations: The fields of `Timing` that the user gave. A run's own predictions get the
            others from that run.
        conventions: Likewise, the fields of `Conventions`.
    """
    stored, own = _metrics_of_run(path), Conventions.of(conventions or {})
    run = stored.get("run", {})
    marks: dict[str, Any] = {name: stored.get(name) is True for name in ("simulated", "leaky")}
    marks["weaknesses"] = stored.get("weaknesses", ())
    timing = resolve_timing(durations, _run_timing(stored, durations))
    with applied(own):
        windows = read_prediction_table(path)
        table, predictions = windows.table, _predictions(windows, threshold)
    reading = TableReading(path.name, column_uses(windows))
    notices = [f"{path}: {text}." for text in dict.fromkeys(windows.notices)]
    if unused := [repr(header[:60]) for header, use in reading.columns if use == "not used"]:
        notices.append(f"{path}: columns that are not used: {some_of(unused, 20)}.")
    if not stored:
        refuse_twins(path, list(dict.fromkeys(predictions.subject)))
    if seizures_path is None:
        if not (is_filled(table, "label") and predictions.has_probability):
            raise InputError(
                f"{path}: nothing to score against. Give --seizures=SEIZURES.csv, or for clips "
                "the columns probability and label (1 for preictal, 0 for interictal)."
            )
        if not is_filled(table, "recording"):
            predictions = dataclasses.replace(predictions, recording=_row_names(table))
        score = run.get("clip_score", "mean")
        metrics = evaluate(predictions, None, timing, clip_score=score, **marks) | _override(table)
        _tell(notices)
        metrics |= {"notices": notices, "columns": count_columns([reading])}
        return ScoredTable(metrics, predictions, None, timing, None)

    _check_clock(table, predictions, windows.notices)
    predictions = predictions.select(predictions.time_order())
    trained_on = [(session["subject"], session["session"]) for session in run.get("sessions", ())]
    sessions = predictions.sessions()
    is_whole_run = set(sessions) <= set(trained_on)
    frames = frames_of_run(run["sessions"], predictions) if is_whole_run else None
    frames = frames or frames_of_windows(predictions)
    with applied(Conventions.of_run(_run_folder(path) if stored else None, conventions or {})):
        listed = listed_seizures([seizures_path], frames, timing)
    seizures, tables = listed.seizures, [reading, *listed.cohort.tables]
    if not stored:
        _refuse_milliseconds(windows, predictions, seizures, timing)
    with applied(own):
        notices += [*unknown_headers(tables), *listed.notices]
    if unlisted := [name for name, session in sessions if (name, session) not in seizures]:
        notices.append(
            f"{seizures_path}: no seizure is listed for {some_of(unlisted)}: "
            "all of it is interictal."
        )
    design = Design.of_run(run, seizures) if is_whole_run else _design(predictions, seizures)
    if not is_whole_run and "split" in run:
        design = dataclasses.replace(design, split=run["split"], pooled=run["scope"] == "pooled")
    if threshold is None and not is_filled(table, "positive"):
        predictions = dataclasses.replace(predictions, positive=above_usual_risk(predictions))

    settings = AlarmSettings(
        refractory=parse_duration(refractory, "--refractory") if refractory else None
    )
    if k_of_n:
        settings = dataclasses.replace(settings, rule="k_of_n", k=k_of_n[0], n=k_of_n[1])
    step, given = _step(predictions), is_filled(table, "alarm")
    if given and k_of_n:
        raise InputError(f"{path}: its alarms are scored as they are. Drop --k-of-n or the column.")
    rule = alarm_rule(settings, timing, step)
    # Windows that are far apart by design are no gap.
    rule = dataclasses.replace(rule, max_gap=max(rule.max_gap, step))
    if not given:
        predictions = raise_alarms(predictions, rule)
    elif "alarms" in run and refractory is None:
        rule = AlarmRule(**run["alarms"])
    labels = _labels(predictions, seizures, timing)
    notices += [f"{path}: {text}" for text in _cautions(predictions, labels, step, rule, timing)]
    predictions = dataclasses.replace(predictions, label=labels)
    metrics = evaluate(predictions, seizures, timing, design=design, rule=rule, **marks)
    notices += _unscored(metrics["seizures"])
    left_out = [f"Left out: {item.path}: {item.reason}." for item in listed.skipped]
    _tell([*notices, *left_out[:_MOST_TOLD], *[_SEE_ALL] * (len(left_out) > _MOST_TOLD)])
    metrics |= {"alarm_rule": None if given else str(rule), "notices": notices} | _override(table)
    metrics["columns"] = count_columns(tables)
    annotations = count_marks([listed.cohort])
    if any(row["use"] != "seizure" for row in annotations):
        metrics["annotations"] = annotations
    metrics["skipped"] = [dataclasses.asdict(item) for item in listed.skipped]
    return ScoredTable(metrics, predictions, seizures, timing, None if given else rule)


def _unscored(seizures: Sequence[Mapping[str, Any]]) -> list[str]:
    names = [
        f"{seizure['subject']} at {seizure['onset_seconds']:.0f} s"
        for seizure in seizures
        if "scored" in (seizure["not_counted"] or "")
    ]
    text = "These seizures are neither predicted nor missed, as no window before them was scored"
    return [f"{text}: {some_of(names)}."] * bool(names)


def _tell(notices: Sequence[str]) -> None:
    for notice in notices:
        logging.getLogger(__name__).warning("%s", notice)


def _design(predictions: Predictions, seizures: Seizures) -> Design:
    """Where the rows have dates, the controls know the time of day."""
    design = Design.of_table(predictions, seizures)
    histories, starts = dict(design.histories), {}
    for key, rows in predictions.sessions().items():
        if zero := clocks.from_text(predictions.clock[rows[0]]):
            hour = time_at_zero(zero, float(predictions.start[rows[0]]))
            histories[key] = dataclasses.replace(histories[key], time_of_day=hour)
            starts[key] = zero
    return dataclasses.replace(design, histories=histories, starts=starts)


def _refuse_milliseconds(
    windows: TimedRows, predictions: Predictions, seizures: Seizures, timing: Timing
) -> None:
    """Windows last whole seconds, quarters of an hour or hours, but not thousands of seconds."""
    length = float(np.median(predictions.duration))
    onsets = [seizure.onset for own in seizures.values() for seizure in own]
    is_early = bool(onsets) and 500 * max(onsets) < predictions.end.max()
    if length % 500 == 0 and length % 900 and (length > timing.preictal or is_early):
        raise InputError(
            f"{windows.table.path}: its windows last {length:g} s, which looks like milliseconds. "
            "Give seconds, or call the columns start_ms and duration_ms. If they are that long, "
            "give a --preictal span that is longer."
        )


def _override(table: Table) -> dict[str, bool]:
    """Passes on what `espjax predict` said of its input."""
    quality = set(table.texts("quality")) if "quality" in table else ()
    return {"missing_band": True} if any(Flaw.MISSING_BAND.words in q for q in quality) else {}


def _predictions(windows: TimedRows, threshold: float | None) -> Predictions:
    table = windows.table
    if not len(table):
        raise InputError(f"{table.path}: no row follows the header. Give one for each window.")
    has_probability = is_filled(table, "probability")
    if not (has_probability or is_filled(table, "alarm")):
        raise InputError(
            f"{table.path}: no column probability or alarm holds a value (found: "
            f"{', '.join(table.columns)[:200]}). Fill at least one of them."
        )
    if threshold is not None and not 0 <= threshold <= 1:
        raise InputError(f"--threshold: {threshold} is no probability. Give one from 0 to 1.")
    predictions = predictions_in(windows, has_probability)
    if threshold is None and is_filled(table, "positive"):
        return predictions
    positive = predictions.probability >= (0.5 if threshold is None else threshold)
    return dataclasses.replace(predictions, positive=positive)


def _row_names(table: Table) -> np.ndarray:
    return np.array([f"line {line}" for line in table.lines], dtype=object)


def _check_clock(table: Table, predictions: Predictions, notices: Sequence[str]) -> None:
    """Times that restart with each file would be matched with the wrong seizures."""
    start, end = predictions.start, predictions.end
    for (subject, _), rows in predictions.sessions().items():
        rows = rows[np.argsort(start[rows], kind="stable")]
        earlier, later = rows[:-1], rows[1:]
        other_file = predictions.recording[earlier] != predictions.recording[later]
        clash = (start[later] - start[earlier] < TOLERANCE) | (
            other_file & (end[earlier] - start[later] > _ROUNDING)
        )
        if clash.any():
            first, second = earlier[clash][0], later[clash][0]
            raise table.error(
                second,
                f"{subject} already has a window at {start[second]:.10g} s, in line "
                f"{table.lines[first]}. Remove repeated rows, and give times on one clock for all "
                "of a subject's recordings, or a session column in both tables."
                + "".join(f" Note that {text}." for text in notices[:1]),
            )


def _step(predictions: Predictions) -> float:
    """Returns the usual seconds from one window to the next."""
    sessions = predictions.sessions().values()
    steps = np.concatenate([np.diff(np.sort(predictions.start[rows])) for rows in sessions])
    return float(np.median(steps if len(steps) else predictions.duration))


def _labels(predictions: Predictions, seizures: Seizures, timing: Timing) -> np.ndarray:
    labels, end = np.full(len(predictions), UNLABELLED, dtype=np.int8), predictions.end
    everything = dataclasses.replace(predictions, has_probability=False)
    sessions = score_sessions(everything, seizures, timing, timing.warning)
    for session, rows in zip(sessions, predictions.sessions().values(), strict=True):
        labels[rows] = session.timeline.label(predictions.start[rows], end[rows])
    return labels


def _cautions(
    predictions: Predictions, labels: np.ndarray, step: float, rule: AlarmRule, timing: Timing
) -> list[str]:
    """Returns what is legal, but probably not what the user meant."""
    doubts, end = [], predictions.end
    if predictions.alarm.all():
        doubts.append("every row is an alarm. List the windows without one too, or they are gaps.")
    elif step > 1.01 * (duration := float(np.median(predictions.duration))):
        doubts.append(
            f"windows of {duration:g} s start every {step:g} s. The time between them counts as "
            "not scored, which raises the rates per hour."
        )
    hasty = sum(
        np.sum(np.diff(end[rows[predictions.alarm[rows]]]) < rule.refractory - 2 * TOLERANCE)
        for rows in predictions.sessions().values()
    )
    if hasty:
        doubts.append(
            f"{hasty} alarms follow another within {format_duration(rule.refractory)}. Each is "
            "counted. If the system's refractory period is shorter, give it with --refractory."
        )
    if differing := np.sum((predictions.label != UNLABELLED) & (predictions.label != labels)):
        doubts.append(
            f"the label of {differing} rows is replaced by what the seizures give with {timing}."
        )
    return doubts


def _run_folder(path: Path) -> Path:
    folder = path.absolute().parent
    return folder.parent if folder.name == "baseline" else folder


def _metrics_of_run(path: Path) -> dict[str, Any]:
    """Returns the metrics.json of the run that wrote `path`, or nothing for any other table."""
    try:
        stored = dict(json.loads((_run_folder(path) / "metrics.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    return stored if path.name == "predictions.csv" and "format_version" in stored else {}


def _run_timing(stored: Mapping[str, Any], given: Mapping[str, object]) -> dict[str, str]:
    """A lead gap that followed from the run's horizon and preictal span follows the user's."""
    texts = dict(stored.get("timing") or {})
    own = resolve_timing(texts)
    if own.lead_gap == own.warning and (given.get("horizon") or given.get("preictal")):
        texts.pop("lead_gap", None)
    return texts
