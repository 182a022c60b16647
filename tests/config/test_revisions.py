import json
from pathlib import Path

import pytest

import espjax
from espjax.config import revisions
from espjax.config.loading import flatten
from espjax.features.raw import Raw
from espjax.run_folder import workdir


@pytest.fixture(autouse=True)
def _a_changed_recipe(tmp_path, monkeypatch):
    """As if ResNet's kernel had been 8 in revision 1, and it had had no momentum."""
    monkeypatch.chdir(tmp_path)
    changed = {"model.kernel": 8, "model.momentum": revisions.ABSENT}
    monkeypatch.setitem(revisions._RELEASED[1], "resnet", changed)


def resnet(**changes):
    return espjax.get_config("resnet", {k.replace("__", "."): v for k, v in changes.items()})


def write_released(run, kernel=8):
    settings = resnet(model__kernel=kernel).to_dict()
    del settings["model"]["momentum"]
    for key in flatten(settings).keys() - revisions._KNOWN:
        section, _, last = key.rpartition(".")
        del settings.get(section, settings)[last]
    run.mkdir(parents=True)
    (run / "config.json").write_text(json.dumps({"format_version": 1, "config": settings}))
    return run


def test_a_released_run_goes_on_with_its_values_and_the_callers_config_is_untouched():
    run, config = write_released(Path("run")), resnet(train__save_every="5s")
    before = config.to_dict()
    for _ in range(2):
        earlier = workdir.config_for(run, config)
        workdir.check_workdir(run, earlier)
        assert (earlier.revision, earlier.simulated.confounds, earlier.model.kernel) == (1, "", 8)
        assert "momentum" not in earlier.model
        assert earlier.train.save_every == "5s"
        workdir.write_config(run, earlier, Raw(1.0, 1))
    assert config.to_dict() == before


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("revision", 3),
        ("simulated.confounds", "drift"),
        ("train.solver", "convex"),
        ("model.kernel", 16),  # Today's default, but asked for by name.
        ("model.momentum", 0.9),
    ],
)
def test_asking_a_released_run_for_something_else_is_refused(key, value):
    run = write_released(Path("run"))
    with pytest.raises(espjax.InputError, match=f"another config: its {key} is"):
        espjax.train_and_evaluate(resnet(**{key: value}), run)


def test_a_value_set_from_python_is_refused_too():
    config = resnet()
    config.simulated.confounds = "sleep"
    with pytest.raises(espjax.InputError, match=r"its simulated\.confounds is '', not 'sleep'"):
        espjax.train_and_evaluate(config, write_released(Path("run")))


def test_only_a_released_run_gets_the_notice(caplog):
    config = resnet(data__path="nowhere")
    workdir.write_config(Path("new"), config, Raw(1.0, 1))
    for run, count in ((Path("new"), 0), (write_released(Path("old")), 1)):
        with pytest.raises(espjax.InputError, match="nowhere"):
            espjax.train_and_evaluate(config, run)
        assert caplog.text.count("A new --workdir gives today's") == count


def test_different_settings_never_share_a_default_folder():
    configs = [
        resnet(),
        resnet(model__kernel=8),
        resnet(model__kernel=4),
        resnet(model__momentum=0.5),
        resnet(revision=1),
        resnet(simulated__confounds=""),
        resnet(train__seed=1),
    ]
    names = [workdir.default_workdir(config) for config in configs]
    assert len(set(names)) == len(configs)

    # In revision 1 the first two were one command, so both find its run.
    write_released(names[0])
    assert [workdir.default_workdir(c) for c in configs] == [names[0], names[0], *names[2:]]


def test_a_released_run_that_asked_for_todays_default_is_found():
    run = write_released(workdir._named(resnet(model__kernel=16), 1, judging=True), kernel=16)
    assert workdir.default_workdir(resnet(model__kernel=16)) == run
    assert workdir.default_workdir(resnet()) != run


def test_a_release_adds_a_config_key_and_renames_no_folder(monkeypatch):
    before, base = workdir.default_workdir(resnet()), espjax.config.base_config

    def grown():
        config = base()
        config.train.added = 3
        return config

    monkeypatch.setattr(espjax.config, "base_config", grown)
    assert resnet().train.added == 3
    assert workdir.default_workdir(resnet()) == before
    assert workdir.default_workdir(resnet(train__added=4)) != before


def test_a_release_adds_a_key_to_a_model_and_its_runs_go_on(tmp_path):
    before = espjax.get_config("mvit:separate")
    workdir.write_config(tmp_path, before, Raw(1.0, 1))
    grown = espjax.get_config("mvit:separate").unlock()
    grown.model.shared = False
    workdir.check_workdir(tmp_path, grown)
    grown.model.shared = True
    with pytest.raises(espjax.InputError, match=r"its model\.shared is False, not True"):
        workdir.check_workdir(tmp_path, grown)


def test_a_run_that_starts_from_a_released_one_takes_its_network_and_nothing_else():
    config = resnet(train__init_from=str(write_released(Path("old"))))
    for _ in range(2):
        own = workdir.config_for(Path("new"), config)
        workdir.check_workdir(Path("new"), own)
        assert (own.model.kernel, "momentum" in own.model) == (8, False)
        assert (own.revision, own.simulated.confounds) == (3, config.simulated.confounds)
        workdir.write_config(Path("new"), own, Raw(1.0, 1))
