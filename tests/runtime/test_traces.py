import dataclasses

import jax
import numpy as np
import pytest

from espjax.runtime import batches, traces

TRACED = []
ROWS = np.float32([1, 2])


@dataclasses.dataclass(frozen=True)
class Scale:
    factor: float

    def apply(self, rows):
        TRACED.append(self.factor)
        return rows * self.factor


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_folders", [tmp_path])
    TRACED.clear()
    return tmp_path


def scaled(factor, rows=ROWS):
    """Like a new process, it knows no program but those on disk."""
    return batches.over_devices(Scale(factor).apply, 2)(rows).tolist()


def test_a_program_is_traced_once_for_each_setting_and_shape():
    assert [scaled(2.0), scaled(2.0), scaled(3.0), scaled(2.0)] == [[2, 4], [2, 4], [3, 6], [2, 4]]
    assert scaled(2.0, ROWS[:, None]) == [[2], [4]]
    assert TRACED == [2, 3, 2]


def test_other_source_code_or_other_options_of_jax_are_traced_again(monkeypatch, tmp_path):
    scaled(2.0)
    with jax.default_matmul_precision("highest"):
        scaled(2.0)
    monkeypatch.setattr(traces, "_surroundings", traces._surroundings.__wrapped__)
    monkeypatch.setattr("espjax.__file__", str(tmp_path / "__init__.py"))
    for source in ("a = 1", "a = 2", "a = 2"):
        (tmp_path / "layer.py").write_text(source)
        scaled(2.0)
    assert len(TRACED) == 4


def test_a_damaged_file_is_replaced(folder):
    scaled(2.0)
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:-9] + bytes(byte ^ 1 for byte in whole[-9:]))
    assert [scaled(2.0), scaled(2.0)] == [[2, 4], [2, 4]]
    assert len(TRACED) == 2


def test_a_cache_that_cannot_be_written_is_done_without(folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setattr(traces, "_folders", [folder / "file" / "traces"])
    assert scaled(2.0) == [2, 4]


def test_a_function_that_its_text_does_not_describe_is_never_kept(folder):
    assert batches.over_devices(lambda rows: rows + 1, 2)(ROWS).tolist() == [2, 3]
    assert not list(folder.iterdir())
