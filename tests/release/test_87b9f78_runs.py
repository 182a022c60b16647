import csv
import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow_datasets as tfds

import espjax
from espjax.cli import main
from tests.release.test_released_data import released_fingerprint
from tests.release.test_released_runs import SCORED, TRAINED

NETWORKS = ("mvit", "fine_tuned", "overlap")
CONVEX = ("band_power", "chronological", "budget", "classic", "clips", "own_front_end")
FORECASTERS = ("forecast", "own_forecast")
FITS = (*NETWORKS, *CONVEX, *FORECASTERS)
FAMILIES = ("mvit_separate", "espformer", "three_tower", "sdcn")


@pytest.fixture
def enter_run(enter_87b9f78, unpacked_87b9f78):
    """Returns a function that copies a run, and all that its command reads."""

    def copy(name):
        enter_87b9f78(name, "spread.py", "spread_config.py", "own_forecast.py")
        if name.endswith("fine_tuned"):
            enter_87b9f78("mvit")
        # Runs share the datasets that are built from data in one place.
        for data in ("lab", "bands", "counts"):
            Path(data).symlink_to(unpacked_87b9f78 / data)
        return Path(name)

    return copy


def assert_close(found, wanted, tolerance):
    """A model that has learnt little, or a forecast, spreads its probabilities little."""
    spread = np.nanmax(wanted) - np.nanmin(wanted)
    np.testing.assert_allclose(found, wanted, atol=min(tolerance, 0.03 * spread))


def assert_ends_as(run, pinned, tolerance):
    for file, wanted in pinned["held_out"].items():
        found = {
            (r["subject"], r["recording"], float(r["start_seconds"] or 0), r["fold"]): r
            for r in csv.DictReader((run / file).read_text().splitlines())
        }
        assert found.keys() == {tuple(row[:4]) for row in wanted}, file
        probabilities = [float(found[tuple(row[:4])]["probability"] or "nan") for row in wanted]
        assert_close(probabilities, [row[4] for row in wanted], tolerance)
    for file, wanted in pinned["decisions"].items():
        found = json.loads((run / file).read_text())["decision"]
        assert found["threshold"] == pytest.approx(wanted["threshold"], rel=0.02), file
    assert (run / "report.html").exists()


def states(paths):
    """A convex fit would write the same bytes again, but at another time."""
    found = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths if path.is_file()}
    assert found
    return found


def weights(folder):
    return states([*folder.glob("**/weights/**/*"), *folder.glob("**/weights.npz")])


def assert_kept(folder, before, *, refitted):
    """The release fits a forecaster again at every start, which another CPU rounds differently."""
    after = weights(folder)
    assert after.keys() == before.keys()
    for path in before:
        if not refitted or "baseline" in path.parts:
            assert after[path] == before[path], path
            continue
        then, now = (np.load(io.BytesIO(files[path][0])) for files in (before, after))
        for name in set(then) - {"checksum"}:
            np.testing.assert_allclose(now[name], then[name], rtol=1e-4, atol=1e-5)


def predicted(run, which, pinned):
    path, options = pinned["predicted"]
    return espjax.load_predictor(run, **which).predict(path, **options)


@pytest.mark.parametrize("name", [*FITS, *FAMILIES])
def test_a_finished_run_predicts_as_it_did(name, enter_run, expected_87b9f78):
    run, pinned = enter_run(name), expected_87b9f78["finished"][name]
    Path("spread.py").unlink()  # The run has its own copy.
    for which, probability, alarm in pinned["models"]:
        found = predicted(run, which, pinned)
        assert_close(found.probability, probability, SCORED)
        assert found.alarm.tolist() == alarm


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_its_command_scores_a_finished_run_again_alike(name, enter_run, expected_87b9f78):
    run, pinned = enter_run(name), expected_87b9f78["finished"][name]
    before, then = weights(run), json.loads((run / "metrics.json").read_text())
    for file in pinned["held_out"]:
        (run / file).unlink()
    assert main(pinned["command"]) == 0
    assert_kept(run, before, refitted=name in FORECASTERS)
    assert_ends_as(run, pinned, SCORED)
    now = json.loads((run / "metrics.json").read_text())
    assert now["run"]["split"] == then["run"]["split"]
    assert now["window"]["auc"] == pytest.approx(then["window"]["auc"], abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_stopped_run_ends_as_the_releases_unbroken_one_did(name, enter_run, expected_87b9f78):
    """Fold 0 is done. Fold 1 is in its second epoch, or has its weights but no model.json."""
    run, pinned = enter_run(f"stopped_{name}"), expected_87b9f78["finished"][name]
    done = weights(run / "folds/0")
    if name in NETWORKS:
        # Training anew would end alike, so the checkpoint gets a mark that only reading passes on.
        (file,) = run.glob("folds/1/checkpoints/*/_CHECKPOINT_METADATA")
        facts = json.loads(file.read_text())
        facts["custom_metadata"]["seconds"] = 1e6
        file.write_text(json.dumps(facts))
    assert main(expected_87b9f78["stopped"][name]) == 0
    if name in NETWORKS:
        assert json.loads((run / "folds/1/model.json").read_text())["training"]["seconds"] > 1e6
    assert_kept(run / "folds/0", done, refitted=name in FORECASTERS)
    tolerance = TRAINED if name in NETWORKS else SCORED
    assert_ends_as(run, pinned, tolerance)
    final, probability, _ = pinned["models"][-1]
    assert_close(predicted(run, final, pinned).probability, probability, tolerance)


@pytest.mark.slow
def test_a_runs_stored_windows_are_used_again(enter_87b9f78, expected_87b9f78):
    enter_87b9f78("lab", "built")
    stored, pinned = expected_87b9f78["windows"], expected_87b9f78["finished"]["band_power"]
    for path in Path("lab").rglob("*.edf"):
        os.utime(path, (stored["modified"],) * 2)
    # The dataset gets the name that the release would have given it here.
    then, here = stored["fingerprint"], released_fingerprint(stored["shards"], Path.cwd())
    (home,) = Path("built").glob("*/*")
    for file in home.rglob("*.json"):
        file.write_text(file.read_text().replace(then, here))
    shutil.move(home, home.with_name(home.name.replace(then, here)))
    shards = states(Path("built").glob("*/*/*/*.array_record*"))

    assert main([*pinned["command"], "--data_dir=built"]) == 0
    assert states(shards) == shards
    # Another JAX or processor may round a last bit otherwise. Only that builds a second dataset.
    kept, *rebuilt = (
        np.stack(
            [
                own["inputs"]
                for own in tfds.builder_from_directory(folder).as_data_source(split="train")
            ]
        )
        for folder in sorted(
            Path("built").resolve().glob("*/*/1.0.0"), key=lambda path: len(str(path))
        )
    )
    for windows in rebuilt:
        assert not np.array_equal(windows, kept)
        np.testing.assert_allclose(windows, kept, atol=1e-4)
    assert_ends_as(Path("band_power"), pinned, SCORED)
