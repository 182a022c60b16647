"""Runs a command in child processes, kills twenty with SIGKILL, and lets the last one finish.

Children are forked after the imports, which take far longer than the run.
"""

import collections
import json
import multiprocessing
import random
import signal
import sys
import time

from espjax import cli
from espjax.datasets import builder
from espjax.experiment import (
    results,
)
from espjax.run_folder import checkpoints
from espjax.training.loop import Trainer

# Where each phase begins, and about how many seconds it lasts.
PHASES = {
    "build": (builder.WindowBuilder, "download_and_prepare", 0.1),
    "step": (Trainer, "_learn", 0.005),
    "save": (checkpoints, "save_arrays", 0.05),
    "report": (results, "write", 0.02),
}
KILLS = ["build"] * 3 + ["step", "save"] * 6 + ["save"] * 2 + ["report"] * 3


def announce(phase, calls_before, pipe):
    owner, name, _ = PHASES[phase]
    function, calls = getattr(owner, name), iter(range(10**6))

    def announced(*args, **options):
        chosen = next(calls) == calls_before
        if chosen:
            pipe.send("begun")
        result = function(*args, **options)
        if chosen:
            time.sleep(600)  # The kill must not miss its phase on a busy machine.
        return result

    setattr(owner, name, announced)
    sys.exit(cli.main(sys.argv[1:]))


def main():
    rng, killed = random.Random(0), collections.Counter()
    context = multiprocessing.get_context("fork")
    for phase in KILLS:
        receiver, sender = context.Pipe(duplex=False)
        calls_before = rng.randrange(5) if phase in ("step", "save") else 0
        child = context.Process(target=announce, args=(phase, calls_before, sender))
        child.start()
        sender.close()
        receiver.recv()
        time.sleep(rng.uniform(0, PHASES[phase][2]))
        child.kill()
        child.join()
        killed[phase] += child.exitcode == -signal.SIGKILL
    code = cli.main(sys.argv[1:])
    print(json.dumps(killed))
    return code


if __name__ == "__main__":
    sys.exit(main())
