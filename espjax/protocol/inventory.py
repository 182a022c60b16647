"""What a dataset holds for a prediction task: found, used and dropped."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from espjax.config.settings import Settings
from espjax.core import spans
from espjax.core.cohort import INTERICTAL, PREICTAL, Cohort, Subject
from espjax.core.timing import resolve_timing
from espjax.eeg import clocks
from espjax.eeg.feature_signal import FeatureSignal
from espjax.errors import printable, some_of
from espjax.files.tables import text_table
from espjax.protocol.channels import account_for_channels
from espjax.protocol.labels import Timeline, label_sessions, unused_seizures
from espjax.protocol.marks import count_marks, format_marks, mark_notices
from espjax.protocol.plan import make_plans
from espjax.protocol.readings import count_columns, format_columns
from espjax.protocol.selection import feature_layouts, select_subjects
from espjax.sources.common.amplitudes import amplitude_notices, odd_channels

_COUNTS = {"recordings": "recordings", "seizures": "seizures", "usable": "usable_seizures"}
_MOST_LISTED = 12


def take_inventory(cohort: Cohort, settings: Settings, *, for_model: bool) -> dict[str, Any]:
    """Returns what `espjax inspect --json` prints, and the notices.

    Args:
        for_model: Drops the recordings that cannot give the config's windows, as a run does.
    """
    if for_model:
        plans = make_plans(cohort, settings)
        cohorts, timing = [plan.cohort for plan in plans], plans[0].timing
        windows = list(dict.fromkeys(str(plan.layout) for plan in plans))
        channels = account_for_channels((plan.cohort, plan.layout.channels) for plan in plans)
    else:
        cohort = select_subjects(cohort, settings.data)
        channels = account_for_channels([(cohort, None)])
        told = (*cohort.notices, *_channel_notices(cohort), *channels.notices())
        cohorts = [dataclasses.replace(cohort, notices=told)]
        timing, windows = resolve_timing(vars(settings.protocol), cohort.timing), []
    has_timeline = cohorts[0].has_timeline
    subjects = [subject for used in cohorts for subject in used.subjects]
    given = feature_layouts(recording.signal for _, _, recording in cohort.recordings())
    notices = [notice for used in cohorts for notice in used.notices]
    if has_timeline and not for_model and any(one.seconds > timing.preictal for one in given):
        notices.append("A row outlasts the preictal span. Raise --config.protocol.preictal.")
    timelines = {k: v for used in cohorts for k, v in label_sessions(used, timing).items()}
    notices += [] if for_model else mark_notices(cohort, timelines)
    unused = [] if for_model else unused_seizures(timelines)
    skipped = dict.fromkeys([*(item for used in cohorts for item in used.skipped), *unused])
    odd = odd_channels(dataclasses.replace(cohort, subjects=tuple(subjects)))
    notices += amplitude_notices(odd)
    return {
        "format": cohort.format,
        "simulated": cohort.simulated,
        "timing": timing.as_texts() if has_timeline else None,
        "windows": windows,
        "subjects": [_count(subject, timelines) for subject in subjects],
        "skipped": [dataclasses.asdict(item) for item in skipped],
        "annotations": count_marks(cohorts),
        "columns": count_columns(cohort.tables),
        "amplitudes": [dataclasses.asdict(channel) for channel in odd],
        "seizures": [row for subject in subjects for row in _seizures(subject)],
        "channels_left_out": channels.rows(),
        "notices": list(dict.fromkeys(notices)),
    }


def _count(subject: Subject, labelled: Mapping[tuple[str, str], Timeline]) -> dict[str, Any]:
    recordings = [recording for session in subject.sessions for recording in session.recordings]
    if not labelled:
        usable = len(
            {
                (s.id, r.seizure)
                for s in subject.sessions
                for r in s.recordings
                if r.seizure is not None
            }
        )
        preictal, interictal = (
            sum(recording.signal.duration for recording in recordings if recording.label == label)
            for label in (PREICTAL, INTERICTAL)
        )
    else:
        timelines = [labelled[subject.id, session.id] for session in subject.sessions]
        usable = sum(len(timeline.usable) for timeline in timelines)
        preictal = sum(spans.total(timeline.preictal) for timeline in timelines)
        interictal = sum(spans.total(timeline.interictal) for timeline in timelines)
    counts = {
        "id": subject.id,
        "recordings": len(recordings),
        "recorded_seconds": round(sum(recording.signal.duration for recording in recordings), 6),
        "seizures": sum(len(session.seizures) for session in subject.sessions),
        "usable_seizures": usable,
        "preictal_seconds": round(preictal, 6),
        "interictal_seconds": round(interictal, 6),
        "rates": sorted({recording.signal.rate for recording in recordings}),
        "channels": sorted({len(recording.signal.channels) for recording in recordings}),
    }
    if given := [r.signal for r in recordings if isinstance(r.signal, FeatureSignal)]:
        missing = np.concatenate([np.isnan(signal.values) for signal in given])
        counts |= {
            "rates": [],
            "rows": len(missing),
            "row_seconds": given[0].seconds,
            "shape": list(missing.shape[1:]),
            "feature_names": list(given[0].names),
            "missing_values": int(missing.sum()),
        }
    return counts


def _seizures(subject: Subject) -> Iterator[dict[str, Any]]:
    for session in subject.sessions:
        for seizure in session.seizures:
            yield {
                "subject": subject.id,
                "session": session.id,
                "onset_seconds": float(seizure.onset),
                "end_seconds": float(seizure.end),
                "time": session.start and clocks.in_words(session.start, seizure.onset),
            }


def _channel_notices(cohort: Cohort) -> Iterator[str]:
    """Names the usual channels that some recordings cannot give."""
    if given := feature_layouts(recording.signal for _, _, recording in cohort.recordings()):
        yield from ["The subjects' features differ, so each gets a model."] * (len(given) > 1)
        return
    groups = [cohort.subjects] if cohort.shared_channels else [(one,) for one in cohort.subjects]
    for subjects in groups:
        recordings = [r for subject in subjects for s in subject.sessions for r in s.recordings]
        layouts = collections.Counter(recording.signal.channels for recording in recordings)
        usual = max(layouts, key=lambda channels: (layouts[channels], len(channels)))
        lacking = collections.defaultdict(list)
        for recording in recordings:
            if recording.signal.cannot_derive(usual):
                names = tuple(name for name in usual if recording.signal.cannot_derive([name]))
                lacking[names].append(recording.name)
        for names, files in lacking.items():
            yield (
                f"{len(files)} of {len(recordings)} recordings cannot give {', '.join(names)} "
                f"({some_of(files, 3)}). A run skips them if it needs those channels; "
                "--config shows which."
            )


def format_inventory(inventory: Mapping[str, Any]) -> str:
    timing = inventory["timing"]
    lines = [f"Format: {inventory['format']}" + " (not real EEG)" * inventory["simulated"]]
    if timing:
        durations = (f"{name.replace('_', ' ')} {text}" for name, text in timing.items())
        lines.append(f"Task: {', '.join(durations)}")
    lines += [f"Windows: {windows}" for windows in inventory["windows"]]

    table = inventory_table(inventory)
    lines += ["", *text_table(table, "l" + "r" * len(table[0])).splitlines()]
    lines += format_columns(inventory["columns"])
    lines += format_marks(inventory["annotations"])
    return "\n".join(map(printable, [*lines, *_skipped(inventory["skipped"])]))


def inventory_table(inventory: Mapping[str, Any]) -> list[list[str]]:
    """Returns a header, a row for each subject, and their total if there are several."""
    subjects, has_timeline = inventory["subjects"], bool(inventory["timing"])
    rows = [_row(subject["id"], [subject], has_timeline) for subject in subjects]
    if len(subjects) > 1:
        rows.append(_row(f"all {len(subjects)}", subjects, has_timeline))
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def _row(name: str, subjects: Sequence[Mapping[str, Any]], has_timeline: bool) -> dict[str, str]:
    def total(key: str) -> float:
        return sum(subject[key] for subject in subjects)

    def extent(key: str) -> str:
        values = np.hstack([subject[key] for subject in subjects])
        return "-".join(f"{value:g}" for value in sorted({values.min(), values.max()}))

    counts = _COUNTS if has_timeline else {"clips": "recordings"}
    times = ("recorded", "preictal", "interictal")
    cells = {
        "subject": name,
        **{title: f"{total(key):,}" for title, key in counts.items()},
        **{title: _time(total(f"{title}_seconds")) for title in times},
    }
    if "shape" not in subjects[0]:
        return cells | {"channels": extent("channels"), "Hz": extent("rates")}
    shapes = {"x".join(map(str, subject["shape"])) for subject in subjects}
    return cells | {
        "rows": f"{total('rows'):,}",
        "s/row": extent("row_seconds"),
        "shape": shapes.pop() if len(shapes) == 1 else "various",
        "missing": f"{total('missing_values'):,}",
    }


def _time(seconds: float) -> str:
    if seconds >= 3600:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds / 60:.0f} min" if seconds >= 600 else f"{seconds:.0f} s"


def _skipped(skipped: Sequence[Mapping[str, str]]) -> Iterator[str]:
    by_kind = collections.defaultdict(list)
    for item in skipped:
        by_kind["Seizures not used" if ", seizure at " in item["path"] else "Left out"].append(item)
    for title, items in sorted(by_kind.items()):
        yield from ("", f"{title}: {len(items)}")
        yield from (f"  {item['path']}: {item['reason']}" for item in items[:_MOST_LISTED])
        if len(items) > _MOST_LISTED:
            yield f"  and {len(items) - _MOST_LISTED} more; --json lists them all"
