import json
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import espjax
from espjax.cli import main
from tests.release.test_released_names import NO_DATA, assert_takes, keys


def config_of(pinned, changes):
    return espjax.get_config(pinned["name"], pinned["changes"] | changes)


def assert_holds(found, wanted, place="metrics"):
    """Keys may be added and sentences reworded, but every number and mark stays."""
    if isinstance(wanted, dict):
        assert found.keys() >= wanted.keys(), place
        for key in wanted.keys() - {"notices", "skipped"}:
            assert_holds(found[key], wanted[key], f"{place}.{key}")
    elif isinstance(wanted, list):
        assert len(found) == len(wanted), place
        for index, pair in enumerate(zip(found, wanted, strict=True)):
            assert_holds(*pair, f"{place}[{index}]")
    elif isinstance(wanted, float):
        assert found == pytest.approx(wanted, rel=1e-4, abs=1e-6, nan_ok=True), place
    elif not (isinstance(wanted, str) and " " in wanted):
        assert found == wanted, place


def test_functions_and_methods_keep_their_signatures(unpacked_87b9f78, expected_87b9f78):
    for name, released in expected_87b9f78["signatures"].items():
        assert_takes(pkgutil.resolve_name(name), released)
    dataset = espjax.open_dataset(unpacked_87b9f78 / "lab", window="4s")
    owners = {
        "predictor": espjax.load_predictor(unpacked_87b9f78 / "band_power"),
        "forecaster": espjax.load_predictor(unpacked_87b9f78 / "forecast", "anna"),
        "dataset": dataset,
        "windows": dataset.folds[0].test,
    }
    for kind, methods in expected_87b9f78["methods"].items():
        for name, released in methods.items():
            assert_takes(getattr(owners[kind], name), released)


def test_a_predictor_and_its_results_keep_their_names(unpacked_87b9f78):
    predictor = espjax.load_predictor(unpacked_87b9f78 / "band_power")
    assert (predictor.channels, predictor.rate, predictor.window_seconds) == (("C3", "C4"), 64, 4)
    found = predictor.predict(unpacked_87b9f78 / "lab/a/a_0.edf")
    for name in ("subject", "recording", "start", "duration", "probability", "alarm", "quality"):
        assert len(getattr(found, name)) == 97 // 4


@pytest.mark.parametrize("name", ["people", "in_time", "clips", "counts"])
def test_an_opened_dataset_keeps_its_folds_and_scores(name, unpacked_87b9f78, expected_87b9f78):
    pinned = expected_87b9f78["opened"][name]
    dataset = espjax.open_dataset(unpacked_87b9f78 / pinned["path"], **pinned["settings"])
    for fold, then in zip(dataset.folds, pinned["folds"], strict=True):
        assert fold.holds_out == then["holds_out"]
        for part in ("train", "validation", "test"):
            windows, wanted = getattr(fold, part), then[part]
            for column, values in wanted["columns"].items():
                assert getattr(windows, column).tolist() == values, (part, column)
            assert (list(windows.channels), windows.rate) == (wanted["channels"], wanted["rate"])
            read = windows.read()
            assert (list(read.shape), read.dtype) == (wanted["shape"], np.float32)
            np.testing.assert_allclose(read.ravel()[::211], wanted["values"], atol=1e-4)
        assert sum(map(len, fold.test.batches(size=7))) == len(fold.test)
        assert fold.test[[2, 0]].start.tolist() == fold.test.start[[2, 0]].tolist()
    for threshold, wanted in pinned["scores"]:
        assert_holds(dataset.score(pinned["given"], threshold=threshold), wanted)


def test_open_dataset_takes_each_of_its_keywords(unpacked_87b9f78):
    data = {"window": "4s", "channels": ["C3"], "resample_to": 32, "subjects": ["a"]}
    timing = {"horizon": "10s", "preictal": "60s", "interictal_margin": "80s", "lead_gap": "70s"}
    dataset = espjax.open_dataset(
        unpacked_87b9f78 / "lab",
        **data | timing | dict.fromkeys(("rate", "without", "cache", "benchmark")),
        split="seizure",
        scope="pooled",
        folds=2,
        repeat_interictal=True,
        drop_duplicates=False,
        shuffle_labels=False,
        seed=1,
        simulated={"subjects": 2},
        alarms={"rule": "k_of_n", "k": 2, "n": 3},
    )
    assert [fold.test.read().shape[1:] for fold in dataset.folds] == [(1, 128)] * 2


def test_commands_keep_their_flags(expected_87b9f78, capsys):
    for command, flags in expected_87b9f78["flags"].items():
        assert main([command, "--help"]) == 0
        assert set(re.findall(r"--[\w-]+", capsys.readouterr().out)) >= set(flags), command


def test_configs_and_variants_keep_their_keys(expected_87b9f78):
    for pinned in expected_87b9f78["configs"]:
        now = set(keys(config_of(pinned, {}).to_dict()))
        assert now >= set(keys(pinned["stored"]["config"])), pinned["name"]


@pytest.mark.usefixtures("enter_87b9f78")
@pytest.mark.parametrize(
    ("kind", "changes"), [("folder", {"data.path": NO_DATA}), ("simulated_folder", {})]
)
def test_default_run_folders_keep_their_names(kind, changes, expected_87b9f78):
    """A stranger's file in the folder makes the run name it, and stop."""
    for pinned in expected_87b9f78["configs"]:
        folder = Path(pinned[kind])
        folder.mkdir(parents=True)
        (folder / "metrics.json").touch()
        # A run that went elsewhere fails at once too, as it can write no cohort below a file.
        config = config_of(pinned, changes | {"data.cache": str(folder / "metrics.json")})
        with pytest.raises(espjax.InputError, match=re.escape(f"{folder}: holds a metrics.json")):
            espjax.train_and_evaluate(config)


@pytest.mark.usefixtures("enter_87b9f78")
def test_each_configs_command_is_let_into_its_released_run(expected_87b9f78):
    """The missing data is found only after the configs have been compared."""
    Path("run").mkdir()
    for pinned in expected_87b9f78["configs"]:
        Path("run/config.json").write_text(json.dumps(pinned["stored"]))
        with pytest.raises(espjax.InputError, match=f"^{NO_DATA}"):
            espjax.train_and_evaluate(config_of(pinned, {"data.path": NO_DATA}), "run")
        with pytest.raises(espjax.InputError, match="another config"):
            espjax.train_and_evaluate(config_of(pinned, {"data.path": NO_DATA, "seed": 1}), "run")
