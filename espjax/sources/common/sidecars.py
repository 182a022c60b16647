"""BIDS's inheritance: which sidecars hold for a recording."""

from pathlib import Path

from espjax.sources.common.folders import find_files


class Sidecars:
    """A sidecar holds for the files below it whose names have all of its entities."""

    def __init__(self, folder: Path) -> None:
        # One subject's folder, or one session's, still inherits from the dataset above it.
        self._above: list[Path] = []
        self._folder, top = folder, folder.resolve()
        while top.name.lower().startswith(("sub-", "ses-")) or (
            top.name.lower() in ("eeg", "ieeg")
            and top.parent.name.lower().startswith(("sub-", "ses-"))
        ):
            self._above.append(top := top.parent)
        self._listed: dict[tuple[Path, str], list[tuple[frozenset[str], Path]]] = {}

    def every(self, recording: Path, ending: str) -> list[Path]:
        """Returns those that end in `events.tsv` or the like, the most specific first."""
        own = entities(recording)
        below = [folder for folder in recording.parents if folder.is_relative_to(self._folder)]
        return [
            path
            for folder in (*below, *self._above)
            for named, path in self._in(folder, ending)
            if named <= own
        ]

    def of(self, recording: Path, ending: str) -> Path | None:
        """Tables are not merged: the most specific one counts."""
        return next(iter(self.every(recording, ending)), None)

    def _in(self, folder: Path, ending: str) -> list[tuple[frozenset[str], Path]]:
        if (folder, ending) not in self._listed:
            found = [(entities(p), p) for p in find_files(folder, rf"(?:.*_)?{ending}", depth=0)]
            self._listed[folder, ending] = sorted(found, key=lambda item: -len(item[0]))
        return self._listed[folder, ending]


def entities(path: Path) -> frozenset[str]:
    """The parts of a split recording are one, and share their sidecars."""
    parts = path.name.lower().split("_")[:-1]
    return frozenset(part for part in parts if not part.startswith("split-"))
