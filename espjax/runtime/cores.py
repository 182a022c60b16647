"""Shares a CPU's cores out among JAX devices.

Left alone, XLA splits each operation among the cores. These models' operations are so small
that handing them over takes longer than doing them. So each core is made a device, and gets
whole windows to work on.
"""

import contextlib
import importlib.util
import os

import numpy as np

# Every device holds a copy of the weights and repeats the optimiser's update.
_MOST_DEVICES = 8
MOST_FOR_A_WINDOW = 4
_BYTES_PER_DEVICE = 2 * 2**30
_LARGEST_KEPT_BLOCK = 31 * 2**20  # glibc stops adapting at 32 MiB.


def count() -> int:
    """Returns how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def use_all() -> None:
    """Prepares JAX for batches of windows. See `_configure` for when it is left alone."""
    devices = devices_for(count(), _memory_bytes())
    _configure(devices, split_operations=count() >= 2 * devices)


def use_one(*, sharing: bool = False) -> None:
    """Prepares JAX for one window at a time, which a single thread scores soonest.

    Args:
        sharing: For a model whose layers divide one window among devices.
    """
    devices = min(devices_for(count(), _memory_bytes()), MOST_FOR_A_WINDOW) if sharing else 1
    _configure(devices, split_operations=False)


def use_beside_reading() -> None:
    """Prepares JAX for a run that trains no network, and reads about as long as it computes."""
    _configure(devices_for(count() - 1, _memory_bytes()), split_operations=False, inline=True)


def _memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def devices_for(cores: int, memory_bytes: int) -> int:
    """Returns a power of two, since those divide the usual batches."""
    most = max(min(cores, memory_bytes // _BYTES_PER_DEVICE, _MOST_DEVICES), 1)
    return 1 << most.bit_length() - 1


def keep_freed_memory() -> None:
    """Spares each call of a compiled program the page faults of new scratch space.

    glibc returns freed blocks to the system unless it has seen a larger one freed (mallopt(3),
    "dynamic mmap threshold"). This block is never touched, so it costs nothing.
    """
    np.empty(_LARGEST_KEPT_BLOCK, np.uint8)


def _configure(devices: int, *, split_operations: bool, inline: bool = False) -> None:
    """Leaves JAX alone if it has started or been told, or has accelerators or other hosts.

    Args:
        inline: A single device computes in the calling thread, whose cache holds the input.
    """
    import jax

    keep_freed_memory()
    in_flags = "host_platform_device_count" in os.getenv("XLA_FLAGS", "")
    was_told = in_flags or jax.config.values["jax_num_cpu_devices"] > 0
    if was_told or _may_use_accelerator() or jax.distributed.is_initialized():
        return
    with contextlib.suppress(RuntimeError):  # JAX has started.
        jax.config.update("jax_num_cpu_devices", devices)
        if not split_operations:
            os.environ.setdefault("PJRT_NPROC", "1")
        if inline and devices == 1:
            jax.config.update("jax_cpu_enable_async_dispatch", False)


def _may_use_accelerator() -> bool:
    """Asking JAX would start it."""
    has_plugin = any(map(importlib.util.find_spec, ("libtpu", "jax_plugins")))
    return has_plugin and os.getenv("JAX_PLATFORMS") != "cpu"
