"""What the devices are, and how work is sized and rounded for them."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax

from espjax.config.settings import TrainSettings
from espjax.runtime import cores

# An accelerator scores a CPU's batch for each of these in its memory: four on a T4 or a v5e.
_BYTES_PER_CPU_BATCH, _MOST_CPU_BATCHES = 2.5e9, 8
_ASSUMED_BYTES = 16e9
_STEPS_AHEAD, _MOST_READERS = 16, 8
_FIRST_WITH_BFLOAT16 = 8  # NVIDIA's compute capability: Ampere. A T4 has 7.5.


@dataclasses.dataclass(frozen=True)
class Devices:
    """The defaults are a CPU's, whose cores have nothing to do while they wait for each other.

    Attributes:
        name: Those of all processes, as in "4 x Tesla T4".
        local: How many this process has.
        cpu_batches: How many of a CPU's batches each scores at once.
        steps_ahead: How many train steps may be under way before their losses are fetched.
        reader_threads: How many threads load batches.
    """

    name: str
    platform: str
    local: int
    default_dtype: str = "float32"
    cpu_batches: int = 1
    steps_ahead: int = 0
    reader_threads: int = 1

    @property
    def cpu_devices(self) -> int:
        return self.local if self.platform == "cpu" else 1


@functools.cache
def current() -> Devices:
    """Starts JAX."""
    return devices_of(jax.local_devices(), jax.device_count())


def devices_of(local: Sequence[Any], count: int) -> Devices:
    """Describes this process's JAX devices, of `count` in all processes."""
    first = local[0]
    found = Devices(f"{count} x {first.device_kind}", first.platform, len(local))
    if first.platform == "cpu":
        return found
    generation = str(getattr(first, "compute_capability", "")).partition(".")[0]
    is_recent = generation.isdecimal() and int(generation) >= _FIRST_WITH_BFLOAT16
    batches = int(min(max(_memory(first) // _BYTES_PER_CPU_BATCH, 1), _MOST_CPU_BATCHES))
    return dataclasses.replace(
        found,
        default_dtype="bfloat16" if first.platform == "tpu" or is_recent else "float32",
        cpu_batches=1 << batches.bit_length() - 1,
        steps_ahead=_STEPS_AHEAD,
        reader_threads=min(cores.count(), _MOST_READERS),
    )


def _memory(device: Any) -> float:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return _ASSUMED_BYTES


def describe(dtype: str) -> str:
    processes = f" in {jax.process_count()} processes" if jax.process_count() > 1 else ""
    return f"{current().name}{processes}, computing in {dtype}"


def precision(dtype: str) -> contextlib.AbstractContextManager:
    """Left alone, a TPU multiplies float32 in bfloat16, and a recent GPU in TensorFloat-32."""
    if dtype == "float32" and current().platform != "cpu":
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()


def windows_at_once(on_a_cpu: int) -> int:
    """Returns how many windows this process's devices score together."""
    found = current()
    return on_a_cpu if found.platform == "cpu" else on_a_cpu * found.cpu_batches * found.local


def micro_batch(train: TrainSettings, platform: str | None = None) -> int | None:
    """Returns the limit on the examples that one device trains on at once, if there is one."""
    on_cpu = (platform or current().platform) == "cpu"
    limits = (train.micro_batch, train.cpu_micro_batch if on_cpu else None)
    return min(filter(None, limits), default=None)
