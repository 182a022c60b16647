import pkgutil
import shlex
import subprocess
import sys

import pytest

import espjax
from espjax import cli

COMMANDS = [m.name for m in pkgutil.iter_modules(cli.__path__) if m.name[0] != "_"]


def test_the_promised_commands_exist():
    promised = "train inspect build download predict score audit benchmark explain stream export"
    assert sorted(COMMANDS) == sorted([*promised.split(), "example"])


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_short_and_its_example_parses(name, capsys):
    assert cli.main([name, "--help"]) == 0
    text = capsys.readouterr().out
    assert len(text.splitlines()) < 50
    example = text.partition("example:")[2].strip().splitlines()[0]
    words = shlex.split(example.partition(" >")[0])
    assert words[:2] == ["espjax", name]
    assert cli._parse(words[1:]).run.__module__ == f"espjax.cli.{name}"


def test_help_imports_no_heavy_library():
    code = "import sys; from espjax import cli; cli.main(['--help']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "espjax.cli.train" in loaded.stdout.split()
    assert not {"jax", "scipy", "tensorflow_datasets", "matplotlib"} & set(loaded.stdout.split())


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.train.epoch=3", "Did you mean --config.train.epochs?"),
        ("--config.horizon=3min", "Did you mean --config.protocol.horizon?"),
        ("--config.train.epochs=many", "Give a whole number"),
        ("--config.train.epochs=0", "at least 1"),
        ("--config.train.schedule=cos", "Use cosine, linear"),
        ("--config.baseline=perhaps", "true or false"),
        ("--config.model.patch=(3,", "values in brackets"),
        ("--config=mvitt", "no such config"),
        ("--config=mvit:papre", "no variant 'papre'"),
        ("--data=nowhere", "nowhere"),
    ],
)
def test_a_mistake_exits_2_with_one_message(flag, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["train", "--config=mvit", flag]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_changes_are_read_as_each_settings_own_type():
    changes = {"data.rate": "200", "model.patch": "4,5", "baseline": "False", "data.channels": ""}
    config = espjax.get_config("configs/mvit.py:paper", changes)
    assert (config.data.rate, config.model.patch) == (200.0, (4, 5))
    assert (config.baseline, config.data.channels, config.name) == (False, None, "mvit:paper")


def test_a_users_own_config_file_needs_no_variants(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(
        "import espjax\ndef get_config():\n    return espjax.get_config('mvit', {'seed': 7})"
    )
    assert espjax.get_config(file).seed == 7
    with pytest.raises(espjax.InputError, match="has no variants"):
        espjax.get_config(f"{file}:paper")
