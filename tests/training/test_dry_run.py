"""Models and front ends that are refused before anything is built, and their sound twins."""

import pytest
from ml_collections import ConfigDict

import espjax
from espjax.config.settings import settings_of
from espjax.errors import InputError
from espjax.experiment.study import network_for
from tests.fixtures.plans import formula_plan
from tests.fixtures.runs import brief, write_lab

MODEL = """
import flax.linen as nn
import jax
import jax.numpy as jnp
from espjax.layers import BATCH_AXES

class Net(nn.Module):
    @nn.compact
    def __call__(self, x, *, train):
        x = x.reshape(len(x), -1)
        return {}
"""
FRONT_END = """
import dataclasses
from espjax.features import FrontEnd

@dataclasses.dataclass(frozen=True)
class Mine(FrontEnd):
    def feature_shape(self):
        return (4,)

    def __call__(self, x):
        return {}
"""
SILENT = "nn.Dense(2, kernel_init=nn.initializers.zeros)"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    return write_lab(tmp_path_factory.mktemp("lab"))


def refusal(config, tmp_path):
    config.data.cache = str(tmp_path / "built")
    with pytest.raises(InputError) as error:
        espjax.train_and_evaluate(config, tmp_path / "run")
    assert not (tmp_path / "built").exists()
    assert "\n" not in str(error.value)
    return str(error.value)


def with_model(lab, tmp_path, source):
    (tmp_path / "net.py").write_text(source)
    return brief(lab, model__name=f"{tmp_path}/net.py:Net")


@pytest.mark.parametrize(
    ("output", "remedy"),
    [
        ("nn.Dense(2)(nn.BatchNorm(not train)(x))", "axis_name=BATCH_AXES"),
        ("nn.Dense(1)(x)", "end it with nn.Dense(2)"),
        (f"{SILENT}(nn.BatchNorm(not train, axis_name='example')(x))", "axis_name=BATCH_AXES"),
        ("nn.Dense(2)(x - x.mean(axis=0) * train)", "statistics over the batch"),
        ("nn.Dense(2)(x - x.mean(axis=0))", "another score when the rest of its batch changes"),
        ("nn.Dense(2)(nn.BatchNorm(False)(x))", "use_running_average=not train"),
        ("nn.Dense(1)(x)[:, 0]", "two logits"),
        ("nn.Dense(3)(x)", "two logits"),
        ("nn.Dense(2)(x).squeeze()", "squeeze no axis"),
        ("nn.Dense(2)(x), {}", "Return the logits alone"),
        ("nn.Dense(2)(x).astype(int)", "no gradient"),
        ("x[:, :2]", "no parameter to train"),
        ("nn.Dense(2)(nn.Dropout(0.5, deterministic=False)(x))", "deterministic=not train"),
        ("nn.Dense(2)(x) + undefined", "NameError in line 11"),
        ("nn.Dense(2)(x", "SyntaxError"),
    ],
)
def test_an_own_model_with_a_stock_batchnorm_or_one_logit_is_refused_before_the_build(
    output, remedy, lab, tmp_path
):
    message = refusal(with_model(lab, tmp_path, MODEL.format(output)), tmp_path)
    assert "net.py" in message
    assert remedy in message


@pytest.mark.parametrize(
    ("old", "new", "remedy"),
    [
        (", *, train", "", "unexpected keyword argument 'train'"),
        ("    @nn.compact", "    width: int\n    @nn.compact", "width"),
        ("    @nn.compact", "    def combine(self, p): return p\n    @nn.compact", "combine"),
        ("    @nn.compact", "    def is_trainable(self, p): return 0\n    @nn.compact", "no param"),
    ],
)
def test_a_fault_in_its_interface_is_refused(old, new, remedy, lab, tmp_path):
    source = MODEL.format("nn.Dense(2)(x[..., None])").replace(old, new)
    assert remedy in refusal(with_model(lab, tmp_path, source), tmp_path)


@pytest.mark.parametrize(
    "output",
    [
        "nn.Dense(2)(nn.BatchNorm(not train, axis_name=BATCH_AXES)(x))",
        "nn.Dense(2)(nn.BatchNorm(True)(nn.Dropout(0.5, deterministic=not train)(x)))",
        "nn.softmax(nn.Dense(2)(nn.LayerNorm()(x)))",
    ],
)
def test_a_sound_model_passes_and_a_softmax_gets_a_note(output, lab, tmp_path, caplog):
    config = with_model(lab, tmp_path, MODEL.format(output))
    assert type(network_for(settings_of(config), formula_plan()).module).__name__ == "Net"
    assert ("Remove its last softmax" in caplog.text) == ("softmax" in output)


@pytest.mark.parametrize(
    ("output", "remedy"),
    [
        ("x[..., :5]", "feature_shape() promises (3, 2, 4)"),
        ("x[..., :4] / x.std()", "Treat each window on its own"),
        ("x[..., :4] if x.max() > 0 else x", "TracerBoolConversionError in line 11"),
    ],
)
def test_a_faulty_front_end_is_refused(output, remedy, lab, tmp_path):
    (tmp_path / "mine.py").write_text(FRONT_END.format(output))
    config = brief(lab)
    config.front_end = ConfigDict({"name": f"{tmp_path}/mine.py:Mine"})
    assert remedy in refusal(config, tmp_path)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("mvit", {"model__heads": 9}, "keys of config.model fit each other"),
        ("mvit", {"model__width": 2**20}, "Choose smaller sizes"),
        ("resnet", {"model__strides": (1,)}, "4 widths and 1 strides"),
        ("stft_cnn", {"model__pad_short_axes": False}, "pad_short_axes=True"),
        ("espformer", {"front_end__name": "cwt"}, "espformer cannot read inputs of shape"),
        ("forecast", {"protocol__shuffle_labels": True}, "takes no clips, protocol.shuffle"),
        ("band_power", {"train__init_from": "nowhere"}, "must name a finished run"),
    ],
)
def test_settings_that_do_not_fit_each_other_are_refused_before_the_build(
    name, changes, message, lab, tmp_path
):
    assert message in refusal(brief(lab, name, **changes), tmp_path)
