"""Makes each read, write and rename of a small run fail in turn, and then runs it again.

Python's audit events show every such operation, so one that is added later is covered too. By
default one of each kind is tried, chosen with a seed; ESPJAX_EVERY_FAILURE=1 tries them all.
"""

import collections
import errno
import os
import random
import re
import shutil
import sys
import threading

import pytest

from espjax import cli
from espjax.datasets import shard_files, store
from tests.fixtures.runs import command, write_lab

pytestmark = pytest.mark.slow


class Disk:
    """Counts the operations below `root`, and fails the one that `failing` names."""

    def __init__(self):
        self.root, self.lock = None, threading.Lock()

    def watch(self, root, failing=None):
        self.root, self.failing, self.seen = str(root), failing, collections.Counter()

    def on_event(self, event, arguments):
        if self.root and event in ("open", "os.rename"):
            writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
            verb = "write" if writes else {"open": "read", "os.rename": "rename"}[event]
            self.operate(verb, arguments[0])

    def operate(self, verb, path):
        if not (self.root and str(path).startswith(self.root)):
            return
        name = re.sub(r"\.[0-9a-f]+\.\d+@\w+", "", str(path).removeprefix(self.root))
        with self.lock:
            self.seen[verb, name] += 1
            if (verb, name, self.seen[verb, name]) == self.failing:
                code = errno.ENOSPC if verb == "write" else errno.EIO
                raise OSError(code, os.strerror(code), str(path))

    def operations(self):
        return [(*key, n) for key, count in sorted(self.seen.items()) for n in range(1, count + 1)]


@pytest.fixture(scope="module")
def disk():
    disk = Disk()
    sys.addaudithook(disk.on_event)  # It cannot be removed, but does nothing without a root.

    def watched(verb, open_file):
        """ArrayRecord opens its files outside Python, and has errors of its own."""

        def opened(path, *arguments, **options):
            try:
                disk.operate(verb, path)
            except OSError as error:
                raise RuntimeError(f"open() failed: {error.strerror}; opening {path}") from None
            return open_file(path, *arguments, **options)

        return opened

    with pytest.MonkeyPatch.context() as patch:
        writer, reader = shard_files.ArrayRecordWriter, store.ArrayRecordReader
        patch.setattr(shard_files, "ArrayRecordWriter", watched("write", writer))
        patch.setattr(store, "ArrayRecordReader", watched("read", reader))
        yield disk
    disk.root = None


def one_of_each_kind(operations):
    """Files whose names differ only in their numbers are of one kind."""
    if os.environ.get("ESPJAX_EVERY_FAILURE"):
        return operations
    kinds, rng = collections.defaultdict(list), random.Random(0)
    for verb, name, turn in operations:
        kinds[verb, re.sub(r"final/pooled|folds/\d|\d", "", name), min(turn, 3)].append(
            (verb, name, turn)
        )
    return [rng.choice(alike) for alike in kinds.values()]


@pytest.mark.parametrize(
    ("changes", "where"),
    [
        ({"train__solver": "convex"}, ""),
        (
            {
                "train__solver": "gradient",
                "train__epochs": 1,
                "train__batch_size": 32,
                "train__save_every": "0s",
            },
            "/folds/0/[cwt]",
        ),
    ],
    ids=["every_file", "checkpoints"],
)
def test_a_failed_read_write_or_rename_ends_in_recovery_or_one_message(
    changes, where, disk, tmp_path, capsys
):
    lab, run = write_lab(tmp_path / "lab", seizures=2), tmp_path / "run"
    words = command(lab, run, data__cache=tmp_path / "built", final_model=False, **changes)

    def start(failing=None):
        disk.watch(tmp_path, failing)
        code = cli.main(words)
        disk.root = None
        return code, capsys.readouterr().err

    assert start()[0] == 0
    unbroken = (run / "predictions.csv").read_bytes()
    cases = one_of_each_kind([case for case in disk.operations() if re.search(where, case[1])])
    assert {verb for verb, _, _ in cases} >= {"write", "rename"}
    assert where or len(cases) > 40
    endings = collections.Counter()
    for case in cases:
        shutil.rmtree(run, ignore_errors=True)
        if "built" in case[1] or "lab" in case[1]:
            shutil.rmtree(tmp_path / "built")
        code, said = start(case)
        assert disk.seen[case[:2]] >= case[2], f"{case} never came"
        assert "Traceback" not in said, case
        if code == 0:
            assert (run / "predictions.csv").read_bytes() == unbroken, (case, said)
        else:
            assert (code, said.count("\nespjax: ") + said.startswith("espjax: ")) == (2, 1), (
                case,
                said,
            )
            assert str(tmp_path) in said.splitlines()[-1], (case, said)
        endings["a message" if code else "recovery"] += 1

        code, said = start()
        assert code == 0, (case, said)
        assert (run / "predictions.csv").read_bytes() == unbroken, case
        assert not list(tmp_path.rglob("*.partial*")), case
    print(f"{len(cases)} failures: {dict(endings)}")
