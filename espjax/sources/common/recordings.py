"""Finds the recordings in a folder, whatever their format."""

from pathlib import Path

from espjax.eeg.read import RECORDING_FILES
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import find_files


def find_recordings(
    folder: Path, findings: Findings, stem: str = ".*", depth: int = 6
) -> list[Path]:
    """Returns one path for each recording whose name, less its suffix, matches `stem`."""
    return list(find_files(folder, rf"(?={stem}\.){RECORDING_FILES}", depth))
