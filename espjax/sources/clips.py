"""Folders of clips: `preictal/` and `interictal/`, for everyone or for each subject."""

import collections
import hashlib
from collections.abc import Iterator
from pathlib import Path

from espjax.core.cohort import INTERICTAL, PREICTAL, Cohort, Credit, Recording, Session, Subject
from espjax.eeg.signal import Signal
from espjax.errors import InputError
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, subfolders
from espjax.sources.common.recordings import find_recordings

_LABELS = {"preictal": PREICTAL, "interictal": INTERICTAL}
_SPLITS = {"train": "train", "val": "validation", "validation": "validation", "test": "test"}
_SAMPLES_COMPARED = 4096


def detects(path: Path) -> bool:
    return any(_class_folders(folder) for folder in (path, *subfolders(path)))


def read(path: Path, rate: float | None = None) -> Cohort:
    findings = Findings(path)
    recordings = collections.defaultdict(list)
    groups: dict[bytes, str] = {}
    for owner, label, file_path in _clips(path, findings):
        file, file_name = findings.open(file_path, rate), findings.name(file_path)
        for number, (_, signal) in enumerate(file.parts if file else ()):
            name = f"{file_name}#{number + 1}" if number else file_name
            # The pieces of a file with gaps stay in the group of its first.
            if not number:
                group = groups.setdefault(_fingerprint(signal), name)
            if group != file_name:
                findings.notice("the same samples as another clip, so they share a fold", name)
            recordings[owner].append(Recording(name, signal, label=label, group=group))
    subjects = [
        Subject(owner or "all", (Session("1", tuple(own)),), _SPLITS.get(owner.lower()))
        for owner, own in recordings.items()
    ]
    return findings.cohort(
        "clips",
        subjects,
        Credit(f"Preictal and interictal clips from {path.resolve().name}."),
        has_timeline=False,
        has_subject_ids=not any(owner.lower() in ("", *_SPLITS) for owner in recordings),
    )


def _class_folders(folder: Path) -> dict[Path, int]:
    names = {sub: "".join(filter(str.isalpha, sub.name.lower())) for sub in subfolders(folder)}
    return {sub: _LABELS[name] for sub, name in names.items() if name in _LABELS}


def _clips(root: Path, findings: Findings) -> Iterator[tuple[str, int, Path]]:
    """Yields each clip's subject, which may be empty, its label and its path."""
    homes = [root] if _class_folders(root) else list(filter(_class_folders, subfolders(root)))
    classes = {folder: label for home in homes for folder, label in _class_folders(home).items()}
    if len(set(classes.values())) < len(_LABELS):
        lacking = next(name for name, label in _LABELS.items() if label not in classes.values())
        raise InputError(f"{root}: no {lacking}/ folder. Clips of both classes are needed.")
    inner = [{sub.name for sub in subfolders(folder)} for folder in classes]
    subjects_inside = homes == [root] and set.intersection(*inner)
    for path in find_recordings(root, findings, arrays=True):
        folder = next((parent for parent in path.parents if parent in classes), None)
        if folder is None:
            left_out = path.parent if path.parent not in (root, *homes) else path
            findings.notice("left out: not in preictal/ or interictal/", findings.name(left_out))
        elif subjects_inside and path.parent != folder:
            yield path.relative_to(folder).parts[0], classes[folder], path
        else:
            yield "" if folder.parent == root else folder.parent.name, classes[folder], path


def _fingerprint(signal: Signal) -> bytes:
    """Hashes samples, since equal clips differ in their bytes if a header holds a date."""
    channels = [name for name in sorted(signal.channels) if not signal.cannot_derive([name])]
    if not channels:
        return signal.identity().encode(errors="replace")
    count = min(signal.length(signal.rate), _SAMPLES_COMPARED)
    return hashlib.sha256(signal.read(channels, signal.rate, 0, count).tobytes()).digest()


SOURCE = Source("clips", detects, read)
