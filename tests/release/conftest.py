"""Unpacks what release 0.1 and commit 87b9f78 wrote.

These tests use nothing but the public API, `espjax.cli.main` and the import paths that the
release's configs and notebooks used. A change to espjax must pass them as they are.
"""

import json
import shutil
import tarfile
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures"


def unpack(name, root):
    with tarfile.open(FIXTURES / name) as archive:
        for entry in archive:
            (root / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (root / entry.name).write_bytes(archive.extractfile(entry).read())
    return root


def copier(root):
    def copy(*names):
        for name in names:
            source = root / name
            (shutil.copytree if source.is_dir() else shutil.copy)(source, name)

    return copy


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    return unpack("release_0_1.tar.xz", tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def expected(unpacked):
    return json.loads((unpacked / "expected.json").read_text())


@pytest.fixture
def enter(unpacked, tmp_path, monkeypatch):
    """Moves to an empty folder, and returns a function that copies fixtures into it."""
    monkeypatch.chdir(tmp_path)
    return copier(unpacked)


@pytest.fixture(scope="session")
def unpacked_87b9f78(unpacked, tmp_path_factory):
    """Its runs on EEG were trained on release 0.1's `lab`."""
    root = unpack("release_87b9f78.tar.xz", tmp_path_factory.mktemp("release_87b9f78"))
    shutil.copytree(unpacked / "lab", root / "lab")
    return root


@pytest.fixture(scope="session")
def expected_87b9f78(unpacked_87b9f78):
    return json.loads((unpacked_87b9f78 / "expected.json").read_text())


@pytest.fixture
def enter_87b9f78(unpacked_87b9f78, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return copier(unpacked_87b9f78)
