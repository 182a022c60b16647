"""What lies on disk from earlier, and is no longer true or was never ours."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from ml_collections import ConfigDict

import espjax
from espjax import cli
from espjax.eeg.formats import edf
from espjax.errors import InputError
from espjax.experiment import results
from tests.fixtures.runs import brief, command, contents, rows_of, write_lab

pytestmark = pytest.mark.slow

QUICK = {"train__solver": "convex", "final_model": False}
OWN_MODEL = """
import flax.linen as nn

class Net(nn.Module):
    @nn.compact
    def __call__(self, x, *, train):
        return nn.Dense(2)(x.reshape(len(x), -1))
"""
OWN_FRONT_END = """
import dataclasses, pathlib
from espjax.features.band_power import BandPower

@dataclasses.dataclass(frozen=True)
class Mine(BandPower):
    def __call__(self, x):
        return super().__call__(x) * float(pathlib.Path(__file__).with_name("gain").read_text())
"""


def train(data, workdir, **changes):
    return espjax.train_and_evaluate(brief(data, **QUICK | changes), workdir)


@pytest.fixture(scope="module")
def whole(lab, tmp_path_factory):
    run = tmp_path_factory.mktemp("whole")
    train(lab, run, baseline=True)
    return run


def overwrite_keeping_the_date(path, source):
    status = path.stat()
    path.write_bytes(source.read_bytes())
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size


def test_frames_py_is_edited_and_a_new_run_starts(lab, tmp_path):
    """Runs a copy of the package. The edit spares the probe, so only the source shows it."""
    root = Path(espjax.__file__).parents[1]
    for name in ("espjax", "configs"):
        shutil.copytree(root / name, tmp_path / name)
    frames = tmp_path / "espjax/features/frames.py"
    words = ["build", *command(lab, "", data__cache=tmp_path / "built")[1:]]
    words.remove("--workdir=")
    assert cli.main(words) == 0
    line = "    cut = functools.partial(jax.lax.dynamic_slice_in_dim"
    edit = "    signal *= 1 + (jnp.abs(signal.std(-1) - 10) < 1)[..., None]\n"
    assert line in frames.read_text()
    frames.write_text(frames.read_text().replace(line, edit + line))
    code = f"import espjax.cli as cli; assert cli.__file__.startswith({str(tmp_path)!r})"
    subprocess.run(
        [sys.executable, "-c", f"{code}; raise SystemExit(cli.main({words!r}))"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": ""},
        check=True,
    )
    first, second = (path.read_bytes() for path in (tmp_path / "built").rglob("*record-00000*1"))
    assert first != second


def test_a_run_does_not_go_on_with_a_front_end_that_computes_otherwise(lab, tmp_path, caplog):
    def start(gain, workdir):
        # A new process would compile the front end anew.
        (tmp_path / "gain").write_text(gain)
        (tmp_path / "mine.py").write_text(OWN_FRONT_END)
        espjax.runtime.batches.compiled_front_end.cache_clear()
        config = brief(lab, **QUICK)
        config.front_end = ConfigDict({"name": f"{tmp_path}/mine.py:Mine"})
        return espjax.train_and_evaluate(config, tmp_path / workdir)["window"]["auc"]

    area = start("1", "run")
    with pytest.raises(InputError, match="a front end that computed other features"):
        start("-1", "run")
    assert start("-1", "new") == pytest.approx(area, abs=0.02)
    assert area > 0.9
    for run, is_stale in (("new", False), ("run", True)):
        (tmp_path / run / "gain").write_text("-1")
        espjax.load_predictor(tmp_path / run, fold=0).predict(lab / "a/a_00.edf")
        assert ("CHANGED FRONT END" in caplog.text) == is_stale


@pytest.mark.parametrize("stage", ["header", "signal"])
def test_a_file_that_cannot_be_read_for_a_whole_run_is_tried_again(
    stage, whole, lab, tmp_path, monkeypatch
):
    flags = {"data__cache": str(tmp_path / "built"), "baseline": True}
    owner, name = (Path, "open") if stage == "header" else (edf.EdfSignal, "read")
    real = getattr(owner, name)

    def failing(self, *arguments, **options):
        if (path := getattr(self, "path", self)).name == "a_04.edf":
            error = OSError(errno.EIO, os.strerror(errno.EIO))
            raise error if stage == "header" else InputError(f"{path}: {error.strerror}")
        return real(self, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, failing)
        skipped = train(lab, tmp_path / "run", **flags)["skipped"]
    assert any("a_04.edf" in item["path"] for item in skipped)
    assert rows_of(tmp_path / "run") != rows_of(whole)
    assert "a_04" not in str(train(lab, tmp_path / "run", **flags)["skipped"])
    assert rows_of(tmp_path / "run") == rows_of(whole)
    assert rows_of(tmp_path / "run/baseline") == rows_of(whole / "baseline")


def test_the_data_changed_and_folds_was_deleted(whole, tmp_path):
    run, other = shutil.copytree(whole, tmp_path / "run"), write_lab(tmp_path / "lab", seed=1)
    shutil.rmtree(run / "folds")
    with (run / "espjax-files.txt").open("a") as ledger:
        ledger.write("ranking.json\n")
    (run / "ranking.json").write_text('{"format_version": 1, "channels": [], "bands": []}')
    for folder in (run, tmp_path / "fresh"):
        train(other, folder, baseline=True)
    assert rows_of(run / "baseline") == rows_of(tmp_path / "fresh/baseline")
    assert rows_of(run / "baseline") != rows_of(whole / "baseline")
    assert not (run / "ranking.json").exists()


def test_models_whose_fingerprints_were_deleted_are_not_trusted(whole, tmp_path):
    run, other = shutil.copytree(whole, tmp_path / "run"), write_lab(tmp_path / "lab", seed=1)
    for file in run.rglob("fingerprint.txt"):
        file.unlink()
    for folder in (run, tmp_path / "fresh"):
        train(other, folder)
    assert rows_of(run) == rows_of(tmp_path / "fresh")
    assert not (run / "baseline/predictions.csv").exists()


def test_a_file_that_is_replaced_with_its_size_and_date_kept(tmp_path):
    data, other = write_lab(tmp_path / "lab"), write_lab(tmp_path / "other", seed=1)
    train(data, tmp_path / "run")
    overwrite_keeping_the_date(data / "a/a_01.edf", other / "a/a_01.edf")
    with pytest.raises(InputError, match="trained on other data"):
        train(data, tmp_path / "run")


def test_a_file_that_changes_during_the_run_gives_no_result(tmp_path, monkeypatch):
    data, other = write_lab(tmp_path / "lab"), write_lab(tmp_path / "other", seed=1)
    monkeypatch.setattr(
        results, "announce", lambda *_: shutil.copy(other / "a/a_01.edf", data / "a")
    )
    with pytest.raises(InputError, match=r"a_01\.edf: the file changed while"):
        train(data, tmp_path / "run")
    assert not (tmp_path / "run/metrics.json").exists()


@pytest.mark.parametrize(
    "name",
    [
        *("model.py", "config.json", "metrics.json", "predictions.csv", "seizures.csv"),
        *("report.html", "baseline/predictions.csv", "folds/0/model.json", "final/notes.txt"),
        *("front_end/tokenizer.json", "unread.json", "espjax-files.txt"),
    ],
)
def test_the_workdir_holds_the_users_own_model_py(name, lab, tmp_path, capsys):
    (tmp_path / "net.py").write_text(OWN_MODEL)
    (mine := tmp_path / "run" / name).parent.mkdir(parents=True)
    mine.write_text("mine")
    words = command(lab, tmp_path / "run", model__name=f"{tmp_path}/net.py:Net", baseline=True)
    assert cli.main(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert name.partition("/")[0] in line
    assert contents(tmp_path / "run") == {mine: b"mine"}


def test_every_name_in_a_run_folder_is_on_its_list_and_others_are_kept(whole, lab, tmp_path):
    run = shutil.copytree(whole, tmp_path / "run")
    listed = {*(run / "espjax-files.txt").read_text().splitlines(), "espjax-files.txt"}
    assert {path.name for path in run.iterdir()} - listed <= {"config.json", ".lock"}
    mine = [run / name for name in ("model.py", "submission.csv", "ranking.json")]
    for path in mine:
        path.write_text("mine")
    (run / "predictions.csv").write_text("of an earlier start")
    train(lab, run)
    assert {path.read_text() for path in mine} == {"mine"}
    with pytest.raises(InputError, match=r"holds a ranking\.json that is not from"):
        espjax.run_folder.workdir.reserve(run, "ranking.json")


@pytest.mark.parametrize(
    ("verb", "name"),
    [("benchmark", "results.md"), ("benchmark", "results.csv"), ("audit", "audit.json")],
)
def test_a_benchmark_or_an_audit_leaves_a_users_file(verb, name, lab, tmp_path, capsys):
    (tmp_path / name).write_text("# Benchmark\n\nMy notes.")
    assert cli.main([verb, *command(lab, tmp_path)[1:]]) == 2
    assert f"holds a {name}" in capsys.readouterr().err
    assert contents(tmp_path) == {tmp_path / name: b"# Benchmark\n\nMy notes."}


def test_a_killed_runs_partial_files_are_cleared(whole, lab, tmp_path):
    run = shutil.copytree(whole, tmp_path / "run")
    for folder in (run, run / "baseline", run / "folds/1"):
        (folder / ".predictions.999999999.partial.csv").write_text("half")
    train(lab, run, baseline=True)
    assert not list(run.rglob("*.partial*"))
