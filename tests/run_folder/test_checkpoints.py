import os
import shutil

import numpy as np
import pytest

from espjax.run_folder import checkpoints

FROZEN = ["encoder/kernel"]


def tree(step):
    """As a trainer has it: its present variables, and the best so far."""
    kernel = np.random.default_rng(0).normal(size=2**18).astype(np.float32)
    now, best = (
        {"params": {"encoder": {"kernel": kernel}, "head": {"kernel": np.full(4, value)}}}
        for value in (step, step - 0.5)
    )
    return {"variables": now}, best


def size(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def test_frozen_parameters_are_written_once_and_come_back(tmp_path):
    steps = checkpoints.Steps(tmp_path, FROZEN)
    steps.save(1, tree(1), {})
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "frozen").rglob("*")}
    resumed = checkpoints.Steps(tmp_path, FROZEN)
    resumed.load_newest(tree(0))
    for step in (2, 3):
        resumed.save(step, tree(step), {"step": step})
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert sorted(path.name for path in tmp_path.iterdir()) == ["2", "3", "frozen"]
    assert size(tmp_path / "3") < 2**20 / 20 < size(tmp_path) < 1.1 * 2**20
    blank = tree(0)
    blank[1]["params"]["encoder"]["kernel"][:] = 0
    np.testing.assert_equal(resumed.load_newest(blank), (tree(3), {"step": 3}))

    shutil.rmtree(tmp_path / "frozen")
    assert checkpoints.Steps(tmp_path, FROZEN).load_newest(blank) is None


def test_a_step_that_holds_its_frozen_parameters_as_in_release_0_1_goes_on(tmp_path):
    checkpoints.save_arrays(tmp_path / "7", tree(7), {"step": 7})
    steps = checkpoints.Steps(tmp_path, FROZEN)
    np.testing.assert_equal(steps.load_newest(tree(0)), (tree(7), {"step": 7}))
    steps.save(8, tree(8), {})
    np.testing.assert_equal(steps.load_newest(tree(0))[0], tree(8))


@pytest.mark.parametrize(("megabytes", "seconds"), [(1, 60), (200, 240), (5000, 900)])
def test_a_large_checkpoint_is_saved_less_often(megabytes, seconds, tmp_path):
    def of(size):
        return {"kernel": np.broadcast_to(np.uint8(0), size * 10**6)}

    large = ({"params": {"encoder": of(600), "head": of(megabytes)}},)
    assert checkpoints.Steps(tmp_path, FROZEN).interval(large, 60) == pytest.approx(seconds)


def test_files_are_emptied_before_they_are_deleted_but_not_a_linked_backup(tmp_path):
    (old := tmp_path / "1").mkdir()
    for path in (old / "own", old / "linked", tmp_path / "elsewhere"):
        path.write_text("weights")
    os.link(old / "linked", tmp_path / "backup")
    (old / "pointer").symlink_to(tmp_path / "elsewhere")
    with (old / "own").open() as as_in_a_bin:
        checkpoints.remove(old)
        assert not as_in_a_bin.read()
    assert {path.read_text() for path in tmp_path.iterdir()} == {"weights"}
