"""Unpacks what release 0.1 wrote.

These tests use nothing but the public API, `espjax.cli.main` and the import paths that the
release's configs and notebooks used. A change to espjax must pass them as they are.
"""

import json
import shutil
import tarfile
from pathlib import Path

import pytest

ARCHIVE = Path(__file__).parents[1] / "fixtures" / "release_0_1.tar.xz"


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    root = tmp_path_factory.mktemp("release")
    with tarfile.open(ARCHIVE) as archive:
        for entry in archive:
            (root / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (root / entry.name).write_bytes(archive.extractfile(entry).read())
    return root


@pytest.fixture(scope="session")
def expected(unpacked):
    return json.loads((unpacked / "expected.json").read_text())


@pytest.fixture
def enter(unpacked, tmp_path, monkeypatch):
    """Moves to an empty folder, and returns a function that copies fixtures into it."""
    monkeypatch.chdir(tmp_path)

    def copy(*names):
        for name in names:
            source = unpacked / name
            (shutil.copytree if source.is_dir() else shutil.copy)(source, name)

    return copy
