"""Bad values for every key of every packaged config. The keys come from the configs themselves."""

import copy
import dataclasses
import functools
import math
import pkgutil

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import espjax
from espjax import cli, models
from espjax.config import base_config
from espjax.config.loading import apply_changes, flatten, packaged_configs
from espjax.config.settings import settings_of, shared_settings
from espjax.config.table import FRONT_ENDS, MODELS
from espjax.errors import InputError
from espjax.features import FRONT_ENDS as FRONT_END_CLASSES

config_named = functools.cache(espjax.get_config)


def every_key():
    """Each shared key once, and each config's own."""
    shared = flatten(base_config().to_dict())
    own = [
        (name, key)
        for name in packaged_configs()
        for key in flatten(config_named(name).to_dict())
        if key.startswith(("model.", "front_end.")) and not key.endswith(".name")
    ]
    return [*(("mvit", key) for key in shared), ("mvit", "model.name"), *own]


def section_of(config, key):
    *parents, last = key.split(".")
    return functools.reduce(lambda section, name: section[name], parents, config), last


def checked(name, key, value, *, as_flag):
    """A config file can put any type into a key, which a flag cannot."""
    config = copy.deepcopy(config_named(name))
    if as_flag:
        apply_changes(config, {key: value})
    else:
        section, last = section_of(config, key)
        del config.unlock()[key]
        section[last] = value
    return settings_of(config)


NUMBERS = st.one_of(st.integers(max_value=-1), st.floats(max_value=-1e-9))
NEVER = st.sampled_from([math.nan, math.inf, -math.inf, 10**400, b"1", 1j, "\0", {1}])
WORDS = st.text("bcxyz_ ;(", min_size=1).filter(str.strip)
# What no setting of a type may hold. This knows nothing of the table of rules.
BAD = {
    bool: st.one_of(NUMBERS, WORDS, st.integers(min_value=2), st.just((True,))),
    int: st.one_of(NUMBERS, WORDS, st.sampled_from([0.5, 2.5, 10**12, True, (1,)])),
    float: st.one_of(NUMBERS, WORDS, st.sampled_from([True, (1.0,)])),
    str: st.one_of(NUMBERS, st.sampled_from([3, 2.5, True, ("a",)])),
    tuple: st.one_of(NUMBERS, WORDS, st.just(4), st.lists(NUMBERS | NEVER, min_size=1).map(tuple)),
}
ANYTHING = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=8), NEVER),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
    max_leaves=4,
)


@pytest.mark.parametrize(("name", "key"), every_key())
@settings(max_examples=10, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
@given(data=st.data())
def test_a_bad_value_gives_one_message_that_names_its_key(name, key, data):
    section, last = section_of(config_named(name), key)
    value = data.draw(BAD[section.get_type(last)] | NEVER)
    with pytest.raises(InputError) as refusal:
        checked(name, key, value, as_flag=False)
    assert f"config.{key}" in str(refusal.value)
    assert "\n" not in str(refusal.value)

    value = data.draw(ANYTHING)
    for given_as in (value, repr(value)):
        try:
            checked(name, key, given_as, as_flag=True)
        except InputError as error:
            message = str(error)
            assert f"config.{key}" in message or "config.alarms" in message


def test_the_table_has_every_key_and_no_other():
    assert set(shared_settings()) == set(flatten(base_config().to_dict())) - {
        "front_end.name",
        "estimator.name",
    }
    names = [m.name for m in pkgutil.iter_modules(models.__path__) if not m.ispkg]
    classes = {name: pkgutil.resolve_name(f"espjax.models.{name}:Model") for name in names}
    front_ends = {name: pkgutil.resolve_name(path) for name, path in FRONT_END_CLASSES.items()}
    of_the_data = {"parent", "name", "rate", "samples", "channels"}
    for table, found in ((MODELS, classes), (FRONT_ENDS, front_ends)):
        assert table.keys() == found.keys()
        for name, kind in found.items():
            fields = [f for f in dataclasses.fields(kind) if f.name not in of_the_data]
            assert set(table[name]) == {field.name for field in fields}
            assert all(table[name][field.name].rule.allows(field.default) for field in fields)


def refusal(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.iterdir())
    assert cli.main(["train", "--data_dir=built", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert set(tmp_path.iterdir()) == before
    return line


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--config=mvit --config.model.heads=0", "model.heads is 0. Give a whole number of at"),
        ("--config=mvit --config.model.dropout=1.5", "at least 0 and below 1"),
        ("--config=mvit --config.model.dropout=1", "at least 0 and below 1"),
        ("--config=mvit --config.model.patch=(4,)", "Give 2 values in brackets"),
        ("--config=mvit --config.train.learning_rate=nan", "learning_rate is nan"),
        ("--config=mvit --config.protocol.preictal=0s", "a duration above 0s"),
        ("--config=three_tower --config.alarms.k=31", "31 of 30"),
        ("--config=gtn --config.model.towers=('time',)", "one of step, channel, frequency"),
        ("--config=forecast --config.model.periods=(1,7)", "each a duration"),
        ("--config=mvit.yaml", "no such config"),
        ("--config=configs/mvit.json:paper", "no such config"),
        ("--config=~nobody_here/mine.py", "no such config"),
    ],
)
def test_heads_0_dropout_above_1_a_short_patch_and_a_yaml_config_give_one_message_each(
    flags, message, tmp_path, monkeypatch, capsys
):
    assert message in refusal(flags.split(), tmp_path, monkeypatch, capsys)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("config.train.epochs = (", "SyntaxError"),
        ("config.train.epochs = undefined", "NameError in line 4"),
        ("config.train.epochs = 2.5", "TypeError in line 4"),
        ("return {}", "returns dict"),
        ("config.train = None", "config.train holds no settings"),
        ("config.train.epochs = None", "config.train.epochs is not set"),
        ("config.unlock().activation = max", "config.activation cannot be stored"),
    ],
)
def test_a_fault_in_a_users_config_file_gives_one_message(
    body, message, tmp_path, monkeypatch, capsys
):
    lines = ["import espjax", "def get_config():", " config = espjax.get_config('mvit')"]
    (tmp_path / "mine.py").write_text("\n".join([*lines, f" {body}", " return config"]))
    assert message in refusal(["--config=mine.py"], tmp_path, monkeypatch, capsys)


@pytest.mark.parametrize("command", ["train", "build", "audit"])
@pytest.mark.parametrize("section", ["data", "protocol", "train", "model", "front_end"])
def test_a_config_file_without_a_section_gives_one_message(command, section, tmp_path, capsys):
    lines = ["import espjax", "def get_config():", " config = espjax.get_config('mvit')"]
    (path := tmp_path / "mine.py").write_text(
        "\n".join([*lines, f" config.{section} = None", " return config"])
    )
    assert cli.main([command, f"--config={path}", f"--data={tmp_path}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"config.{section} holds no settings" in line


@pytest.mark.parametrize("key", ["data.path", "data.cache", "train.init_from"])
def test_a_tilde_in_a_setting_is_the_home_folder(key, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    section, field = key.split(".")
    found = getattr(checked("mvit", key, "~/x", as_flag=True), section)
    assert getattr(found, field) == str(tmp_path / "x")
