"""What every command does with the paths and the names that it is given."""

import argparse
import importlib
import json
import pkgutil
from pathlib import Path

import pytest

from espjax import cli

COMMANDS = [m.name for m in pkgutil.iter_modules(cli.__path__) if m.name[0] != "_"]
ESCAPES = "\x1b]0;title\x07\x1b[2J\x9b31m"


def actions(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"espjax.cli.{command}").add_arguments(parser)
    return parser._actions


def needed(command, path="x"):
    """The fewest words that the command's parser takes."""
    return [
        "=".join([*action.option_strings[:1], next(iter(action.choices or [path]))])
        for action in actions(command)
        if action.required and action.nargs != "*"
    ]


PATH_FLAGS = [
    (command, action.option_strings[0], action.dest)
    for command in COMMANDS
    for action in actions(command)
    if action.option_strings
    and (action.type is Path or str(action.metavar).startswith(("PATH", "DIR", "FILE")))
]
OUTPUT_FLAGS = [(command, flag) for command, flag, name in PATH_FLAGS if name in cli._OUTPUTS]


@pytest.mark.parametrize(("command", "flag", "name"), PATH_FLAGS)
def test_a_tilde_in_a_path_flag_is_the_home_folder(command, flag, name, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    args = cli._parse([command, *needed(command), f"{flag}=~/x"])
    assert getattr(args, name) == tmp_path / "x"


def test_a_tilde_in_a_list_of_paths_and_one_that_names_no_user(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    args = cli._parse(["predict", "~/run", "~/a.edf", "~$b.edf"])
    assert [args.folder, *args.paths] == [
        tmp_path / "run",
        tmp_path / "a.edf",
        Path.cwd() / "~$b.edf",
    ]


@pytest.mark.parametrize(("command", "flag"), OUTPUT_FLAGS)
def test_a_users_own_file_is_refused_before_any_input_is_read(command, flag, tmp_path, capsys):
    (mine := tmp_path / "mine.html").write_text("my notes")
    assert cli.main([command, *needed(command, "missing"), f"{flag}={mine}"]) == 2
    assert f"{mine}: espjax did not write this file" in capsys.readouterr().err
    assert mine.read_text() == "my notes"


def test_the_output_flags_are_found():
    assert {"--report", "--events", "--plot", "--out"} <= {flag for _, flag in OUTPUT_FLAGS}


def test_two_flags_may_not_name_one_file(tmp_path, capsys):
    assert cli.main(["predict", "r", "e", f"--events={tmp_path}/x", f"--plot={tmp_path}/x"]) == 2
    assert "--events and --plot name one file" in capsys.readouterr().err


def write_clips(path, subject="a"):
    rows = [f"{subject},{n},0,5,{0.2 + 0.6 * (n % 2)},{n % 2}" for n in range(8)]
    header = "subject,recording,start_seconds,duration_seconds,probability,label"
    path.write_text("\n".join([header, *rows]))
    return str(path)


def test_the_same_command_runs_twice_also_on_another_machine(tmp_path, monkeypatch):
    command = ["score", write_clips(tmp_path / "p.csv"), f"--report={tmp_path}/r.html"]
    assert cli.main(command) == cli.main(command) == 0
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "another cache"))
    assert cli.main(command) == 0


def test_terminal_escape_codes_in_names_are_shown_as_text(tmp_path, capsys):
    from tests.fixtures.runs import write_lab

    lab = write_lab(tmp_path / "lab", subjects=["a\x1b[2Jb"], seizures=1)
    (lab / "a\x1b[2Jb" / f"{ESCAPES}.edf").write_text("not EEG")
    for words in (["inspect", str(lab)], ["inspect", f"{tmp_path}/{ESCAPES}"], [ESCAPES]):
        cli.main(words)
        shown = "".join(capsys.readouterr())
        assert "[2J" in shown
        assert not set(shown) & set("\x1b\x07\x9b")
    assert cli.main(["inspect", str(lab), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["subjects"][0]["id"] == "a\x1b[2Jb"
