"""A built dataset is used again exactly when the code would compute the same from its files."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

from espjax.datasets import computation
from espjax.datasets.cache_key import KEY_FILE
from espjax.datasets.store import build_store
from espjax.features import make_front_end
from espjax.features.raw import Raw
from tests.fixtures.plans import RATE, FormulaSignal, expected_window, formula_plan

RAW = Raw(RATE, 256)
FRONT_END = '''
import dataclasses
from espjax.features.raw import Raw
import my_helper

@dataclasses.dataclass(frozen=True)
class Mine(Raw):
    on_host = True

    def __call__(self, x):
        """Scales."""
        return my_helper.scaled(x)  # A comment.
'''


def files_of(store):
    return {path: path.stat().st_mtime_ns for path in store.folder.glob("*array_record*")}


def edit_reading(monkeypatch, name):
    """As if `name` had been edited before this process began."""
    tree = computation._our_tree
    edited = Path(computation.__file__).parents[1] / name
    assert edited.exists()
    monkeypatch.setattr(computation, "_our_tree", lambda f: tree(f) + "edit" * (f == edited))


@pytest.fixture
def own_build(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def build(helper, source=FRONT_END):
        (tmp_path / "my_helper.py").write_text(f"def scaled(x):\n    return {helper}\n")
        monkeypatch.delitem(computation.sys.modules, "my_helper", raising=False)
        (tmp_path / "mine.py").write_text(f"{source}# {helper}")  # So that it is imported anew.
        front_end = make_front_end({"name": f"{tmp_path}/mine.py:Mine"}, RATE, 256)
        return build_store(formula_plan(), front_end, tmp_path / "built")

    return build


def test_a_moved_comment_builds_nothing_and_reads_nothing(own_build, monkeypatch):
    before = files_of(own_build("2 * x"))
    monkeypatch.delattr(FormulaSignal, "read")
    moved = "# A comment.\n" + FRONT_END.replace("  # A comment.", "").replace("Scales", "Twice")
    assert files_of(own_build("(2*x)  # Another.", moved)) == before


def test_other_code_for_the_same_values_builds_nothing(own_build):
    assert files_of(own_build("2 * x")) == files_of(own_build("x + x"))


def test_a_change_that_meets_one_rare_value_builds_again(own_build):
    first, second = own_build("x"), own_build("x * (x != 1996)")
    assert 1996 in np.array(list(first))
    assert 1996 not in np.array(list(second))
    assert own_build("x").folder == first.folder


@pytest.mark.parametrize("name", ["eeg/formats/edf.py", "eeg/montage.py", "eeg/resampling.py"])
def test_a_change_in_reading_montage_or_resampling_builds_again(name, tmp_path, monkeypatch):
    plan, read = formula_plan(), FormulaSignal.read
    build_store(plan, RAW, tmp_path)
    edit_reading(monkeypatch, name)
    # Only the last file reads otherwise.
    monkeypatch.setattr(FormulaSignal, "read", lambda s, *span: read(s, *span) + (s.seed == 2))
    last = len(plan.windows) - 1
    built = build_store(plan, RAW, tmp_path)
    np.testing.assert_array_equal(built[last], expected_window(plan, last) + 1)


def test_a_dataset_of_the_first_release_is_checked_once_and_used(tmp_path, monkeypatch):
    home = build_store(formula_plan(), RAW, tmp_path).folder.parent
    (home / "1.0.0" / KEY_FILE).unlink()
    earlier = shutil.move(home, home.with_name(f"formula_raw_{'0' * 20}"))
    assert build_store(formula_plan(), RAW, tmp_path).folder.parent == earlier
    monkeypatch.delattr(FormulaSignal, "read")
    assert build_store(formula_plan(), RAW, tmp_path).folder.parent == earlier
    assert not home.exists()


@pytest.mark.parametrize("failures", [1, 2])
def test_one_read_fails_once_during_a_build(failures, tmp_path, monkeypatch):
    plan, read, left = formula_plan(), FormulaSignal.read, [failures]

    def flaky(self, *span):
        if self.seed == 1 and left[0]:
            left[0] -= 1
            return read(dataclasses.replace(self, fault="unreadable"), *span)
        return read(self, *span)

    monkeypatch.setattr(FormulaSignal, "read", flaky)
    assert len(build_store(plan, RAW, tmp_path).skipped) == failures - 1
    built = build_store(plan, RAW, tmp_path)
    assert not built.skipped
    np.testing.assert_array_equal(
        list(built), [expected_window(plan, r) for r in range(len(built))]
    )
