import os
import subprocess
import sys

import pytest

from espjax.errors import InputError
from espjax.files import atomic


def write(path, text):
    atomic.claim(path, "--out")
    atomic.write_text(path, text)


@pytest.mark.parametrize("cache", ["cache", "file/cache"])
def test_our_file_is_replaced_until_the_user_edits_it(cache, tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # No cache can be made under it.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / cache))
    write(table := tmp_path / "seizures.csv", "first")
    write(table, "second")
    assert table.read_text() == "second"
    table.write_text("second, corrected")
    with pytest.raises(InputError, match="changed since"):
        write(table, "third")
    assert table.read_text() == "second, corrected"


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    atomic.claim(path := tmp_path / "late.txt", "--out")
    path.write_text("mine")
    with pytest.raises(InputError, match="did not write"):
        atomic.write_text(path, "ours")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("late.txt", "mine")]


def test_an_alarm_table_is_ours_only_while_it_holds_nothing_else(tmp_path):
    text = "onset\tduration\ttrial_type\tprobability\trecording\n1\t2\tprediction_alarm\t1\ta\n"
    (path := tmp_path / "events.tsv").write_text(text)
    atomic.claim(path, "--events")
    path.write_text(text + "5\t2\tseizure\tn/a\ta\n")
    with pytest.raises(InputError, match="did not write"):
        atomic.claim(path, "--events")


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("f/x", "is not a folder")])
def test_a_path_that_cannot_be_written_is_refused(name, cause, tmp_path):
    (tmp_path / "f").touch()
    with pytest.raises(InputError, match=cause):
        atomic.claim(tmp_path / name, "--out")


def test_partial_files_of_dead_processes_are_cleared_and_no_others(tmp_path):
    killed = (
        "import os, pathlib, sys; from espjax.files import atomic\n"
        "with atomic.replacing(pathlib.Path(sys.argv[1])) as scratch:\n"
        "    scratch.touch(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", killed, tmp_path / "a.csv"], check=True)
    (dead,) = tmp_path.iterdir()
    elsewhere, old = (tmp_path / f".b.{n}@00000000.partial.csv" for n in (999999998, 999999999))
    kept = {elsewhere, tmp_path / "mine.partial", tmp_path / ".mine.partial.csv"}
    for path in [*kept, old]:
        path.touch()
    os.utime(old, (0, 0))
    with atomic.replacing(tmp_path / "live.csv") as live:
        live.touch()
        atomic.clear_partials(tmp_path)
        assert set(tmp_path.iterdir()) == kept | {live}
    assert "partial" in dead.name
