"""A config's pmapped train step with the shapes of its arguments, to compile without data."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from espjax.config.loading import get_config, packaged_configs
from espjax.config.settings import settings_of
from espjax.core.timing import parse_duration
from espjax.eeg.montage import MONTAGES
from espjax.errors import InputError
from espjax.network import Network, make_network
from espjax.runtime.reading import Reading
from espjax.training.parallel import parallel_step
from espjax.training.step import Batch, TrainStep

# A config that names no montage or rate is sized for CHB-MIT.
_MONTAGE, _RATE = "chbmit23", 256.0


def paper_configs() -> list[str]:
    """Names every config at its published size, or at its only one."""

    def published(name: str) -> str:
        try:
            return get_config(f"{name}:paper").name
        except InputError:
            return name

    # The forecaster is fitted in NumPy, and has no train step.
    return [
        published(name)
        for name in packaged_configs()
        if name not in ("forecast", "trees", "ensemble")
    ]


def paper_network(config: ConfigDict, dtype: str = "float32") -> Network:
    """Returns the config's network for the windows of its paper's dataset."""
    rate = config.data.resample_to or _RATE
    channels = len(MONTAGES[config.data.channels or _MONTAGE])
    shape = (channels, round(rate * parse_duration(config.data.window)))
    return make_network(config.front_end.to_dict(), config.model.to_dict(), shape, rate, dtype)


def abstract_step(
    config: ConfigDict, devices: Sequence[jax.Device], dtype: str = "bfloat16"
) -> tuple[Any, tuple]:
    """Returns the step and its arguments, with a whole batch on each of `devices`."""
    network = paper_network(config, dtype)
    reading = Reading(None, network.front_end, 1, raw=config.data.store == "raw")
    raw = reading.stored != network.front_end
    step = TrainStep.from_settings(network, raw, settings_of(config).train)

    def per_example(dtype: type, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(devices), config.train.batch_size, *shape), dtype)

    if raw:
        inputs = per_example(np.float32, network.channels, network.front_end.samples)
    else:
        inputs = per_example(network.front_end.stored_dtype, *network.input_shape)
    batch = Batch(inputs, per_example(np.int32), per_example(np.float32), per_example(np.int32))
    if config.train.drift:
        batch = batch._replace(offset=per_example(np.float32, *network.statistics_shape))
    key, rate = jax.ShapeDtypeStruct((2,), np.uint32), jax.ShapeDtypeStruct((), np.float32)
    state = jax.eval_shape(lambda key: step.initial_state(network.initial_variables(key)), key)
    return parallel_step(step, tuple(devices)), (state, batch, key, rate)
