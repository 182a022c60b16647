import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

import espjax
from espjax.cli import main

NO_DATA = "/no-such-folder/eeg"


def assert_takes(function, released):
    """The released parameters keep their places and defaults, and any new one is optional."""
    now = list(inspect.signature(function).parameters.values())
    found = [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in now]
    in_order = [entry for entry in released if entry[1] != "KEYWORD_ONLY"]
    assert found[: len(in_order)] == in_order, function
    assert all(entry in found for entry in released), function
    assert all(entry[2] is not None for entry in found if entry not in released), function


def keys(settings, prefix=""):
    for key, value in settings.items():
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def test_functions_keep_their_import_paths_and_signatures(expected):
    for name, released in expected["signatures"].items():
        assert_takes(pkgutil.resolve_name(name), released)
    assert issubclass(espjax.InputError, ValueError)
    axes = pkgutil.resolve_name("espjax.models.axes")
    assert (axes.DEVICE_AXIS, axes.EXAMPLE_AXIS) == axes.BATCH_AXES
    assert pkgutil.resolve_name("espjax.main")


def test_a_predictor_and_its_results_keep_their_names(unpacked, expected):
    predictor, file = espjax.load_predictor(unpacked / "band_power"), unpacked / "lab/a/a_0.edf"
    for name, released in expected["methods"].items():
        assert_takes(getattr(predictor, name), released)
    assert (predictor.channels, predictor.rate, predictor.window_seconds) == (("C3", "C4"), 64, 4)
    found, eeg = predictor.predict(file), espjax.read_eeg(file)
    for name in ("subject", "recording", "start", "duration", "probability", "alarm"):
        assert len(getattr(found, name)) == 97 // 4
    assert (tuple(eeg.channels), eeg.rate, eeg.microvolts.shape) == (("C3", "C4"), 64, (2, 97 * 64))
    first = predictor.probabilities(eeg.microvolts[None, :, :256])
    assert first == pytest.approx(found.probability[:1], abs=1e-4)


def test_commands_keep_their_flags(expected, capsys):
    for command, flags in expected["flags"].items():
        assert main([command, "--help"]) == 0
        assert set(re.findall(r"--[\w-]+", capsys.readouterr().out)) >= set(flags), command


def test_configs_and_variants_keep_their_keys(expected):
    for name, pinned in expected["configs"].items():
        now = set(keys(espjax.get_config(name).to_dict()))
        assert now >= set(keys(pinned["stored"]["config"])), name


@pytest.mark.usefixtures("enter")
@pytest.mark.parametrize(
    ("kind", "changes"), [("folder", {"data.path": NO_DATA}), ("simulated_folder", {})]
)
def test_default_run_folders_keep_their_names(kind, changes, expected):
    """A stranger's file in the folder makes the run name it, and stop."""
    for name, pinned in expected["configs"].items():
        folder = Path(pinned[kind])
        folder.mkdir(parents=True)
        (folder / "metrics.json").touch()
        # A run that went elsewhere fails at once too, as it can write no cohort below a file.
        config = espjax.get_config(name, changes | {"data.cache": str(folder / "metrics.json")})
        with pytest.raises(espjax.InputError, match=re.escape(f"{folder}: holds a metrics.json")):
            espjax.train_and_evaluate(config)


@pytest.mark.usefixtures("enter")
def test_each_configs_command_is_let_into_its_released_run(expected):
    """The missing data is found only after the configs have been compared."""
    Path("run").mkdir()
    for name, pinned in expected["configs"].items():
        Path("run/config.json").write_text(json.dumps(pinned["stored"]))
        with pytest.raises(espjax.InputError, match=f"^{NO_DATA}"):
            espjax.train_and_evaluate(espjax.get_config(name, {"data.path": NO_DATA}), "run")
        other = espjax.get_config(name, {"data.path": NO_DATA, "seed": 1})
        with pytest.raises(espjax.InputError, match="another config"):
            espjax.train_and_evaluate(other, "run")
