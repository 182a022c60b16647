"""A dataset, a model and a front end are each one new file, as docs/contributing.md says.

The same for a metric is in evaluation/test_records.py.
"""

import csv
import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import espjax
from espjax import cli, features, models, sources
from espjax.sources import registry
from tests.fixtures.runs import RATE, command, write_lab

SOURCE = r"""
from espjax.core.cohort import Credit, Recording, Seizure, Session, Subject
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import Source, find_files

def read(path, rate=None):
    findings, recordings = Findings(path), []
    for number, file in enumerate(find_files(path, r".*\.edf")):
        signal = findings.open(file).parts[0][1]
        recordings.append(Recording(findings.name(file), signal, 100.0 * number))
    onsets = map(float, (path / "ward.onsets").read_text().split())
    session = Session("1", tuple(recordings), tuple(Seizure(t, t + 8) for t in onsets))
    return findings.cohort("ward", [Subject("a", (session,))], Credit("A ward's EEG."))

SOURCE = Source("ward", r"ward\.onsets", read)
"""
MODEL = """
import flax.linen as nn

class Flat(nn.Module):
    @nn.compact
    def __call__(self, inputs, *, train):
        return nn.Dense(2, name="flat")(inputs.reshape(len(inputs), -1))

Model = Flat
"""
PAGE = (Path(__file__).parents[1] / "docs/how-to/own-model.md").read_text(encoding="utf-8")
FRONT_END = PAGE.partition("## Your own front end")[2].split("```")[1].removeprefix("python")
FRONT_END += """
    def save(self, folder):
        folder.mkdir(exist_ok=True)
"""


@pytest.fixture
def add_file(tmp_path, monkeypatch):
    added = []

    def add(package, name, text):
        folder = tmp_path / package.__name__
        folder.mkdir()
        (folder / f"{name}.py").write_text(text)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])
        added.append(f"{package.__name__}.{name}")
        return added[-1]

    yield add
    for name in added:
        sys.modules.pop(name, None)


def config_with(tmp_path, front_end):
    """band_power's config, less the fields of its own front end."""
    (tmp_path / "own.py").write_text(
        "import espjax\n"
        "def get_config():\n"
        "    config = espjax.get_config('band_power').unlock()\n"
        f"    config.front_end = type(config)({{'name': {front_end!r}}})\n"
        "    return config\n"
    )
    return tmp_path / "own.py"


@pytest.mark.slow
def test_a_new_dataset_front_end_and_model_train_together(add_file, tmp_path, monkeypatch):
    source = importlib.import_module(add_file(sources, "ward", SOURCE)).SOURCE
    monkeypatch.setattr(registry, "SOURCES", [source, *registry.SOURCES])
    spread = add_file(features, "spread", FRONT_END)
    monkeypatch.setitem(features.FRONT_ENDS, "spread", f"{spread}:Spread")
    add_file(models, "flat", MODEL)
    ward = write_lab(tmp_path / "ward", sign=20.0)
    (ward / "seizures.csv").unlink()
    (ward / "ward.onsets").write_text("220 520 820")

    run, config = tmp_path / "run", config_with(tmp_path, "spread")
    changes = {"model__name": "flat", "train__learning_rate": 0.3}
    assert cli.main(command(ward, run, config, **changes)) == 0

    metrics = json.loads((run / "metrics.json").read_text())
    assert (metrics["run"]["dataset"], metrics["event"]["seizures"]) == ("ward", 3)
    assert metrics["window"]["auc"] > 0.95
    assert espjax.load_predictor(run).variables["params"]["flat"]["kernel"].shape == (2, 2)


@pytest.mark.slow
def test_a_front_end_in_a_users_file_trains_and_predicts_without_that_file(tmp_path, capsys):
    file, lab, run = (
        tmp_path / "spread.py",
        write_lab(tmp_path / "lab", sign=20.0),
        tmp_path / "run",
    )
    file.write_text(FRONT_END)
    config = config_with(tmp_path, f"{file}:Spread")
    assert cli.main(command(lab, run, config, train__solver="convex")) == 0
    file.unlink()

    night = lab / "a/a_01.edf"
    capsys.readouterr()
    assert cli.main(["predict", str(run), str(night)]) == 0
    rows = csv.DictReader(capsys.readouterr().out.splitlines())
    risk = np.array([float(row["probability"]) for row in rows])
    # The model is linear in what the front end gives, and that is worked out here in NumPy.
    windows = espjax.read_eeg(night).microvolts[:, : 96 * RATE].reshape(2, 24, -1)
    inputs = np.column_stack([*np.log(windows.std(axis=-1) + 1e-3), np.ones(24)])
    logits = np.log(risk / (1 - risk))
    np.testing.assert_allclose(inputs @ np.linalg.lstsq(inputs, logits)[0], logits, atol=1e-3)
    assert risk[12:].min() > risk[:11].max()  # The rhythm begins 45 s into the file.
