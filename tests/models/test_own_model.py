"""Runs docs/how-to/own-model.md as it is written."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import espjax
from espjax.cli import main

PAGE = (Path(__file__).parents[2] / "docs/how-to/own-model.md").read_text(encoding="utf-8")
CUT_SHORT = [
    "--config.simulated.subjects=1",
    "--config.simulated.seizures=2",
    "--config.simulated.confounds=",
    "--config.protocol.split=seizure",
    "--config.train.epochs=3",
    "--config.baseline=False",
]


@pytest.mark.slow
def test_the_page_trains_a_model_that_outlives_its_source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = dict(re.findall(r"`(\w+\.py)`[^`]*```python\n(.*?)```", PAGE, re.DOTALL))
    assert list(files) == ["small_cnn.py", "small_cnn_config.py"]
    for name, source in files.items():
        Path(name).write_text(source)
    (command,) = re.findall(r"```sh\nespjax (.*)\n```", PAGE)

    assert main([*shlex.split(command), *CUT_SHORT]) == 0

    metrics = json.loads(Path("runs/small_cnn/metrics.json").read_text())
    assert metrics["window"]["auc"] > 0.6
    for name in files:
        Path(name).unlink()
    predictor = espjax.load_predictor("runs/small_cnn")
    assert np.shape(predictor.variables["params"]["Conv_0"]["kernel"])[::2] == (32, 8)
