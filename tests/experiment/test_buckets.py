"""Runs and datasets in a bucket. No test makes a gs:// client, which would look for credentials."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow_datasets as tfds

import espjax
import espjax.datasets
from espjax import cli
from espjax.datasets import shard_files
from espjax.files import buckets
from espjax.training.loop import Trainer
from tests.fixtures import s3
from tests.fixtures.runs import brief, command
from tests.fixtures.tusz import write_tiny_tusz

pytestmark = pytest.mark.slow

# Dies without warning in the second fold, two steps after its last checkpoint was uploaded.
KILLED = """
import os, signal, sys
from espjax import cli
from espjax.training.loop import Trainer

learn = Trainer._learn

def learn_or_die(trainer, batch):
    learn(trainer, batch)
    step = trainer.progress.step if trainer.folder.name == "1" else 0
    trainer._save_every = 0 if step in (2, 3, 4) else 1e9
    if step == 6:
        os.kill(os.getpid(), signal.SIGKILL)

Trainer._learn = learn_or_die
cli.main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    with s3.server(tmp_path_factory.mktemp("s3")) as client:
        yield client


@pytest.fixture(autouse=True)
def new_machine(tmp_path, monkeypatch):
    """Each test starts with an empty disk, and gets another by calling this."""
    disks = (tmp_path / f"disk{number}" for number in range(99))

    def switch():
        (disk := next(disks)).mkdir()
        monkeypatch.setenv("XDG_CACHE_HOME", str(disk / "cache"))
        monkeypatch.setattr(buckets, "_copies", None)
        monkeypatch.chdir(disk)
        return disk

    switch()
    return switch


@pytest.fixture(scope="module")
def finished(bucket, unbroken):
    """A run folder that another tool copied to the bucket."""
    bucket.put(str(unbroken), "lab/mes runs/copied", recursive=True)
    return "s3://lab/mes runs/copied"


def objects(bucket, prefix):
    found = bucket.find(prefix, detail=True)
    return {key.removeprefix(f"{prefix}/"): about["ETag"] for key, about in found.items()}


def test_a_killed_run_goes_on_from_the_bucket_on_an_empty_disk(
    bucket, unbroken, lab, new_machine, monkeypatch, capsys
):
    flags = [*command(lab, "s3://lab/killed", "mvit"), "--data_dir=s3://lab/built"]
    first = subprocess.run([sys.executable, "-c", KILLED, *flags], capture_output=True, text=True)
    assert first.returncode == -signal.SIGKILL, first.stderr
    assert {Path(name).parts[0] for name in objects(bucket, "lab/killed/folds/1/checkpoints")} == {
        "3",
        "4",
    }
    shutil.rmtree("cache")
    disk, learn, starts = new_machine(), Trainer._learn, {}

    def noting(trainer, batch):
        starts.setdefault(trainer.folder.name, trainer.progress.step)
        learn(trainer, batch)

    monkeypatch.setattr(Trainer, "_learn", noting)
    monkeypatch.setattr(shard_files, "write_shard", None)  # The dataset is in the bucket too.
    assert cli.main(flags) == 0
    assert starts == {"1": 4, "refit": 0, "2": 0, "pooled": 0}
    assert bucket.cat("lab/killed/predictions.csv") == (unbroken / "predictions.csv").read_bytes()
    assert not [name for name in objects(bucket, "lab/killed") if "checkpoints" in name]
    assert "The report is s3://lab/killed/report.html" in capsys.readouterr().err
    assert [path.name for path in disk.iterdir()] == ["cache"]

    new_machine()
    ours, local = (espjax.load_predictor(run) for run in ("s3://lab/killed", unbroken))
    np.testing.assert_array_equal(*(p.predict(lab / "a").probability for p in (ours, local)))


@pytest.mark.thorough
def test_two_hosts_without_a_shared_disk_go_on_with_a_run_that_one_began(
    bucket, unbroken, lab, new_machine, monkeypatch
):
    flags = command(lab, "s3://lab/pod", "mvit", final_model=False, train__save_every="0s")
    learn = Trainer._learn

    def stopped(trainer, batch):
        learn(trainer, batch)
        if trainer.folder.name == "2" and trainer.progress.step == 4:
            trainer.progress.seconds = 1e6  # Only reading the checkpoint passes this on.
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Trainer, "_learn", stopped)
    assert cli.main(flags[:-1]) == 130
    address, hosts = f"127.0.0.1:{s3.free_ports(1)[0]}", []
    for index in (0, 1):
        new_machine()
        words = [sys.executable, "-m", "espjax", *flags, f"--hosts={address},2,{index}"]
        hosts.append(subprocess.Popen(words, stderr=subprocess.PIPE, text=True))
    try:
        said = [host.communicate(timeout=400)[1] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0], said
    assert "Devices: 2 x cpu in 2 processes" in said[0]
    ours, local = (espjax.load_predictor(run, fold=2) for run in ("s3://lab/pod", unbroken))
    assert ours.card.training["seconds"] > 1e6
    np.testing.assert_allclose(
        *(p.predict(lab / "a").probability for p in (ours, local)), atol=2e-3
    )


def test_predict_downloads_only_the_model_and_changes_nothing(
    bucket, finished, unbroken, lab, capsys
):
    before, printed = objects(bucket, "lab/mes runs"), []
    for run in (finished, unbroken):
        assert cli.main(["predict", str(run), str(lab / "a/a_01.edf")]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]
    assert not (buckets.run_folder(finished) / "folds").exists()
    assert (
        espjax.load_predictor(finished, fold=1).card == espjax.load_predictor(unbroken, fold=1).card
    )
    assert [path.name for path in (buckets.run_folder(finished) / "folds").iterdir()] == ["1"]
    buckets.push()
    assert objects(bucket, "lab/mes runs") == before


def test_another_configs_run_and_a_users_files_are_left_alone(bucket, finished, lab, capsys):
    bucket.pipe("lab/eeg/night.edf", b"mine")
    before = objects(bucket, "lab")
    assert cli.main(command(lab, finished, "mvit", protocol__horizon="20s")) == 2
    assert f"espjax: {finished}: holds a run with another config" in capsys.readouterr().err
    with pytest.raises(espjax.InputError, match=r"s3://lab/eeg: holds night\.edf"):
        espjax.train_and_evaluate(brief(lab), "s3://lab/eeg")
    assert objects(bucket, "lab") == before


def test_a_benchmark_keeps_its_tables_in_the_bucket_but_replaces_no_users(bucket, lab, new_machine):
    def benchmark(name):
        new_machine()
        return cli.main(
            ["benchmark", *command(lab, f"s3://lab/{name}", train__solver="convex")[1:]]
        )

    assert benchmark("bench") == 0
    table = bucket.cat("lab/bench/results.csv")
    assert table.splitlines()[1].startswith(b"band_power,")
    assert benchmark("bench") == 0
    assert bucket.cat("lab/bench/results.csv") == table
    bucket.pipe("lab/paper/results.md", b"mine")
    assert benchmark("paper") == 2
    assert bucket.cat("lab/paper/results.md") == b"mine"


def test_a_missing_run_a_missing_bucket_and_a_wrong_key_get_one_message(bucket, monkeypatch):
    with pytest.raises(espjax.InputError, match="s3://lab/nothing: not a run folder"):
        espjax.load_predictor("s3://lab/nothing")
    with pytest.raises(espjax.InputError, match="s3://nonesuch/run: cannot use the bucket"):
        espjax.load_predictor("s3://nonesuch/run")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    type(bucket).clear_instance_cache()
    with pytest.raises(espjax.InputError, match=r"s3://lab/run: cannot use .* credentials"):
        espjax.load_predictor("s3://lab/run")
    type(bucket).clear_instance_cache()


def write(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)


def test_an_upload_that_is_cut_short_marks_nothing_as_finished_and_deletes_nothing(
    bucket, monkeypatch
):
    put = type(bucket)._put_file

    async def failing(client, local, remote, **options):
        if remote.endswith("weights/b"):
            raise ConnectionResetError("Connection reset")
        await put(client, local, remote, **options)

    def train():
        with buckets.working_in("s3://lab/cut", alone=False) as run:
            write(run, "config.json", "checkpoints/1")
            buckets.push()
            write(run, "model.json", "weights/a", "weights/b")
            (run / "checkpoints/1").unlink()
            monkeypatch.setattr(type(bucket), "_put_file", failing)
            type(bucket).clear_instance_cache()

    with pytest.raises(espjax.InputError, match="Connection reset"):
        train()
    type(bucket).clear_instance_cache()
    # The upload of weights/a may or may not have begun before that of weights/b failed.
    assert set(objects(bucket, "lab/cut")) - {"weights/a"} == {"config.json", "checkpoints/1"}


def test_machines_with_a_fold_each_keep_each_others_files(bucket, new_machine, monkeypatch):
    with buckets.working_in("s3://lab/folds", alone=False) as first:
        copies = buckets._copies
        write(first, "config.json", "folds/0/checkpoints/1")
        buckets.push()
        new_machine()
        with buckets.working_in("s3://lab/folds", alone=False) as second:
            write(second, "folds/1/model.json")
        monkeypatch.setattr(buckets, "_copies", copies)
        shutil.rmtree(first / "folds/0/checkpoints")
        write(first, "folds/0/model.json")
    assert set(objects(bucket, "lab/folds")) == {
        "config.json",
        "folds/0/model.json",
        "folds/1/model.json",
    }


def test_a_process_stops_when_a_later_one_has_taken_its_run_over(bucket, new_machine, monkeypatch):
    def two_machines():
        with buckets.working_in("s3://lab/twice", alone=True) as first:
            copies = buckets._copies
            write(first, "config.json")
            buckets.push()
            new_machine()
            with buckets.working_in("s3://lab/twice", alone=True) as second:
                write(second, "later")
            monkeypatch.setattr(buckets, "_copies", copies)
            write(first, "earlier")

    with pytest.raises(espjax.InputError, match="taken this run over"):
        two_machines()
    assert set(objects(bucket, "lab/twice")) == {".writer", "config.json", "later"}


def test_the_copy_of_a_dead_process_is_cleared_and_that_of_a_live_one_kept(monkeypatch):
    write(live := buckets.run_folder("s3://lab/run"), "config.json")
    copies, dead = buckets._copies, Path(os.environ["XDG_CACHE_HOME"], "espjax/bucket-runs/dead")
    write(dead, ".lock", "s3/lab/run/config.json")
    monkeypatch.setattr(buckets, "_copies", None)
    assert not buckets.run_folder("s3://lab/run").is_relative_to(copies.root)
    assert (live / "config.json").exists()
    assert not dead.exists()


def test_a_named_dataset_opens_on_a_machine_without_its_source(bucket, tmp_path, new_machine):
    name, options = "mlspred_bench/bm01_raw", {"split": "train", "data_dir": "s3://lab/tfds"}
    source = write_tiny_tusz(tmp_path / "tusz")
    built = list(tfds.data_source(name, builder_kwargs={"source_dir": source}, **options))
    shutil.rmtree(source)
    new_machine()
    assert built
    np.testing.assert_equal(list(tfds.data_source(name, **options)), built)

    # An upload that was cut short has no metadata.json yet.
    marker = f"lab/tfds/{name}/1.0.0/metadata.json"
    assert json.loads(bucket.cat(marker))["rate"] == 256
    bucket.rm_file(marker)
    new_machine()
    with pytest.raises(espjax.InputError, match="name its data's folder"):
        tfds.data_source(name, **options)
