import jax
import numpy as np

from espjax.network import make_network
from espjax.training.parallel import cpu_micro_batch
from espjax.training.step import is_decayed, pack, unpack


def test_packing_loses_nothing_and_keeps_undecayed_parameters_apart():
    shapes = {
        "a/kernel": (2, 3),
        "a/bias": (3,),
        "b/scale": (2,),
        "places": (4, 2),
        "big": (2**16,),
    }
    params = {
        name: np.float32(np.random.default_rng(0).normal(size=s)) for name, s in shapes.items()
    }
    packed = jax.jit(pack)(params)
    assert sorted((x.size, is_decayed(name)) for name, x in packed.items()) == [
        (5, False),
        (14, True),
        (2**16, True),
    ]
    np.testing.assert_equal(jax.device_get(jax.jit(unpack)(packed, params)), params)


def test_a_cpu_takes_long_sequences_one_at_a_time_and_small_models_whole():
    def examples(front_end, model):
        return cpu_micro_batch(make_network({"name": front_end}, {"name": model}, (20, 1280), 256))

    assert examples("raw", "espformer") == 1
    assert examples("band_power", "band_power") > 1000
