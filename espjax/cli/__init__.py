"""The `espjax` command: finds the subcommand, and turns a user's mistake into one message."""

import argparse
import atexit
import contextlib
import errno
import gc
import importlib
import logging
import os
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO, cast

import espjax
from espjax.errors import InputError, printable
from espjax.files import atomic, buckets, urls
from espjax.runtime import device_faults

_MISTAKE, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141
# In every command, these flags name a file to write.
_OUTPUTS = ("report", "events", "plot", "out", "write_seizures")
# Only these commands take a run folder.
_RUN_FLAGS = {
    **dict.fromkeys(("train", "audit", "benchmark"), "workdir"),
    **dict.fromkeys(("predict", "explain", "stream", "export"), "folder"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command line and returns its exit code."""
    _set_library_defaults()
    _collect_garbage_less()
    try:
        with contextlib.redirect_stderr(_as_text(sys.stderr)):
            args = _parse(list(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _only_our_notices(), contextlib.redirect_stdout(_as_text(sys.stdout)):
            _open_buckets(args)
            _claim_outputs(args)
            with device_faults.explained():
                args.run(args)
            buckets.push()
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (InputError, OSError, MemoryError) as error:
        print(printable(buckets.as_urls(f"espjax: {_explain(error)}")), file=sys.stderr)
        return _MISTAKE
    except KeyboardInterrupt as stop:
        print(printable(f"\nespjax: stopped. {stop}".rstrip()), file=sys.stderr)
        return _INTERRUPTED
    return 0


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="espjax",
        description="Seizure prediction from EEG. Research software, not a medical device.",
        epilog="example: espjax train --config=mvit --data=chb01",
    )
    parser.add_argument("--version", action="version", version=f"espjax {espjax.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    names = [m.name for m in pkgutil.iter_modules(__path__) if m.name[0] != "_"]
    for name in [argv[0]] if argv and argv[0] in names else names:
        module = importlib.import_module(f"espjax.cli.{name}")
        command = commands.add_parser(
            name,
            help=str(module.__doc__).splitlines()[0],
            description=module.__doc__,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run, run_flag=_RUN_FLAGS.get(name))
    others, changes = _take_config_changes(argv)
    args = parser.parse_args(others)
    if changes and "config" not in args:
        parser.error(f"this command takes no --config.{next(iter(changes))}")
    for name, value in vars(args).items():
        setattr(args, name, _from_home(value))
    args.config_changes = changes
    return args


def _from_home(value: Any) -> Any:
    """A shell leaves the `~` of `--flag=~/file` as it is."""
    if isinstance(value, list):
        return list(map(_from_home, value))
    return atomic.from_home(value) if isinstance(value, Path) else value


def _open_buckets(args: argparse.Namespace) -> None:
    """A run folder and the built datasets may lie in a bucket; no other path may be a URL."""
    for name, value in vars(args).items():
        for path in value if isinstance(value, list) else [value]:
            if not isinstance(path, Path):
                continue
            if name == args.run_flag:
                setattr(args, name, buckets.run_folder(path))
            elif name == "data_dir":
                args.data_dir = urls.url_of(path) or path
            else:
                urls.refuse_url(path)


def _claim_outputs(args: argparse.Namespace) -> None:
    taken: dict[Path, str] = {}
    for name in _OUTPUTS:
        if isinstance(path := getattr(args, name, None), Path):
            flag = f"--{name.replace('_', '-')}"
            if (other := taken.setdefault(path.resolve(), flag)) != flag:
                raise InputError(f"{path}: {other} and {flag} name one file. Give each its own.")
            atomic.claim(path, flag)


class _AsText:
    """A stream on which the escape codes in a file's or a subject's name do nothing."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(printable(buckets.as_urls(text)))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _as_text(stream: TextIO) -> TextIO:
    return cast(TextIO, _AsText(stream))


def _take_config_changes(argv: list[str]) -> tuple[list[str], dict[str, str]]:
    """Parts `--config.KEY=VALUE` and `--config.KEY VALUE` from the flags that argparse knows."""
    others, changes = [], {}
    words = list(argv)
    while words:
        word = words.pop(0)
        if not word.startswith("--config."):
            others.append(word)
            continue
        key, equals, value = word.removeprefix("--config.").partition("=")
        if not equals:
            value = words.pop(0) if words and not words[0].startswith("--") else "true"
        changes[key] = value
    return others, changes


def _set_library_defaults() -> None:
    """Libraries read these when they are imported."""
    # NumPy only meets small matrices here, and its idle threads would spin beside ours and XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A second run skips compiling.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(atomic.cache_folder() / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def _collect_garbage_less() -> None:
    """Searching the libraries' objects for cycles takes a second on import and exit."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


@contextlib.contextmanager
def _only_our_notices() -> Iterator[None]:
    """Hides libraries' warnings and logs, unless Python's own -W option asks for them."""
    ours, root = logging.getLogger("espjax"), logging.getLogger()
    handler, level, others = logging.StreamHandler(_as_text(sys.stderr)), ours.level, root.handlers
    said: set[str] = set()

    def is_news(record: logging.LogRecord) -> bool:
        """Hundreds of folds may have the same thing to say."""
        text, before = record.getMessage(), len(said)
        said.add(text)
        return len(said) > before or not record.name.endswith(("decision", "alarms"))

    handler.addFilter(is_news)
    ours.addHandler(handler)
    ours.setLevel(logging.INFO)
    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")
            os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
            # With a handler here, neither logging nor absl installs one that prints.
            root.handlers = [logging.NullHandler()]
        try:
            yield
        finally:
            root.handlers = others
            ours.removeHandler(handler)
            ours.setLevel(level)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory ({error}). Choose smaller sizes, such as train.batch_size."
    if not isinstance(error, OSError):
        return str(error)
    where = f"{error.filename}: " if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"{where}the disk is full. Free some space and run the same command again."
    return f"{where}{error.strerror or error}. Put that right and run the same command again."
