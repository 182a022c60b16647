"""Writes the cases: `python -m benchmarks.prepare FOLDER ROW...`. All signal is simulated."""

import json
import sys
from pathlib import Path

import edfio
import jax
import numpy as np
from flax import traverse_util
from ml_collections import ConfigDict
from scipy import signal

import espjax
from benchmarks.cohort import write_cohort
from benchmarks.rows import RATE, ROWS, Row
from espjax import network as forward
from espjax.config.settings import settings_of
from espjax.core.input_profile import EegProfile
from espjax.core.layout import Layout
from espjax.core.measures import measure
from espjax.core.timing import resolve_timing
from espjax.eeg.montage import MONTAGES
from espjax.evaluation.alarms import alarm_rule
from espjax.evaluation.calibration import Calibration
from espjax.network import Network, Variables, make_network
from espjax.run_folder import checkpoints, model_card
from espjax.runtime.batches import front_end_inputs


def write_case(row: Row, folder: Path) -> None:
    config = espjax.get_config(row.config, row.changes)
    network = make_network(config.front_end, config.model, row.windows[1:], RATE)
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps(config.to_dict()))
    if row.ours[0] == "ours:scalogram":
        np.save(folder / "inputs.npy", _microvolts(row.windows))
        return
    if row.ours[0] == "commands:espjax_study":
        write_cohort(folder / "ward", row.windows[0] * row.windows[2] / RATE / 3600)
        return
    variables = _random_variables(network)
    if row.ours[0] == "commands:espjax_predict":
        _write_hour_and_run(config, network, variables, _microvolts(row.windows), folder)
    else:
        inputs = np.random.default_rng(1).normal(size=(row.windows[0], *network.input_shape))
        np.save(folder / "inputs.npy", inputs.astype(network.front_end.stored_dtype))
    np.savez(folder / "variables.npz", **traverse_util.flatten_dict(variables, sep="/"))


def _microvolts(shape: tuple[int, int, int]) -> np.ndarray:
    """Noise whose power falls with frequency, at a level that differs between windows."""
    generator = np.random.default_rng(0)
    white = generator.normal(size=shape) * generator.uniform(2, 20, (*shape[:2], 1))
    return signal.lfilter([1], [1, -0.95], white).astype(np.float32)


def _random_variables(network: Network) -> Variables:
    generator = np.random.default_rng(0)

    def draw(path: tuple, leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        name = path[-1].key
        spread = {"kernel": leaf.shape[-2:][0] ** -0.5, "mean": 0, "scale": 0}.get(name, 0.02)
        return spread * generator.standard_normal(leaf.shape, np.float32) + (name == "scale")

    return jax.tree.map_with_path(
        draw, jax.eval_shape(network.initial_variables, jax.random.key(0))
    )


def _write_hour_and_run(
    config: ConfigDict, network: Network, variables: Variables, windows: np.ndarray, folder: Path
) -> None:
    """Writes hour.edf, and a run folder as training would, but with untrained weights."""
    channels = MONTAGES[config.data.channels]
    rows = windows.swapaxes(0, 1).reshape(len(channels), -1)
    # CHB-MIT lists one channel twice, and a reader takes the first for both.
    signals = [
        edfio.EdfSignal(rows[channels.index(name)], RATE, label=name, physical_dimension="uV")
        for name in channels
    ]
    edfio.Edf(signals).write(folder / "hour.edf")

    sample = np.float32(front_end_inputs(network.front_end, windows[:8], 8))
    variables["normalisation"] = {
        "mean": sample.mean(axis=(0, 3))[..., None],
        "scale": sample.std(axis=(0, 3))[..., None],
    }
    model = model_card.final_folder(folder / "run", None)
    model.mkdir(parents=True)
    model_card.write_versioned(folder / "run" / "config.json", config.to_dict())
    checkpoints.save_arrays(model / model_card.WEIGHTS_FOLDER, variables)
    layout, timing = Layout(channels, RATE, windows.shape[-1]), resolve_timing()
    found, reads = measure(layout.piece(windows), layout), network.front_end.band_read()
    model_card.ModelCard(
        subject=None,
        holds_out="nothing",
        layout=layout,
        front_end=config.front_end.to_dict(),
        model=config.model.to_dict(),
        dtype=config.train.dtype,
        batch=forward.scoring_batch(network.input_shape, config.train.cpu_micro_batch),
        data_rate=None,
        timing=timing,
        decision=Calibration(),
        rule=alarm_rule(settings_of(config).alarms, timing, layout.seconds),
        clips=False,
        simulated=True,
        leaky=False,
        training={},
        profile=EegProfile.of(found, np.full(len(windows), RATE), layout, reads, None),
    ).write(model)


if __name__ == "__main__":
    for name in sys.argv[2:]:
        write_case(ROWS[name], Path(sys.argv[1]) / name)
