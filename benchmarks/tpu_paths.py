"""The ways to compute the CWT and attention that `tpu_check` compares."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from espjax.features.cwt import Cwt
from espjax.layers.cpu_kernels import attend_one_head

_WINDOWS = (8, 23, 2560)
_FFT_LENGTH = 3584
# ESPFormer's first block: (batch, head, token, size).
_HEADS = (32, 4, 1281, 16)


@dataclasses.dataclass(frozen=True)
class Path:
    """`passes` is how often its loop runs, since XLA counts a loop's body once."""

    work: str
    way: str
    function: Callable
    arguments: tuple[jax.ShapeDtypeStruct, ...]
    passes: int = 1


def paths() -> Iterator[Path]:
    windows = (jax.ShapeDtypeStruct(_WINDOWS, np.float32),)
    for work, pool in (("CWT, pooled by 32", 32), ("CWT, full", 1)):
        cwt = Cwt(256.0, _WINDOWS[-1], pool=pool)
        yield Path(work, "matrix products (used)", cwt.as_stored, windows)
        yield Path(work, "one batched FFT", functools.partial(_by_fft, cwt), windows)

    work, heads = "Attention and its gradient", (jax.ShapeDtypeStruct(_HEADS, jnp.bfloat16),) * 3
    yield Path(work, "all queries at once (used)", _with_gradient(_ours), heads)
    yield Path(work, "the CPU's blocks", _as_on_cpu(_with_gradient(_ours)), heads, 32 * 21)
    yield Path(work, "`jax.nn.dot_product_attention`", _with_gradient(_jax_attention), heads)


def _as_on_cpu(function: Callable) -> Callable:
    def choose(*arguments: Any, cpu: Callable, default: Callable) -> Any:
        return cpu(*arguments)

    return mock.patch("jax.lax.platform_dependent", choose)(lambda *arrays: function(*arrays))


def _by_fft(cwt: Cwt, microvolts: jax.Array) -> jax.Array:
    """The same Morlet transform, up to each scale's gain."""
    cycles = np.outer(cwt.rate / cwt.frequencies(), np.fft.fftfreq(_FFT_LENGTH))
    spectra = np.float32(np.exp(-1.5 * np.pi**2 * (cycles - 1) ** 2))
    found = jnp.fft.ifft(jnp.fft.fft(microvolts, _FFT_LENGTH)[..., None, :] * spectra)
    power = (found.real**2 + found.imag**2)[..., : cwt.samples]
    pooled = power.reshape(*power.shape[:-1], -1, cwt.pool).mean(axis=-1)
    return jnp.log(pooled).astype(cwt.stored_dtype)


def _ours(query: jax.Array, key: jax.Array, value: jax.Array) -> jax.Array:
    one_head = functools.partial(attend_one_head, hidden=None, seed=None, dropout=0.0)
    return jax.vmap(jax.vmap(one_head))(query, key, value)


def _jax_attention(*heads: jax.Array) -> jax.Array:
    return jax.nn.dot_product_attention(*(array.swapaxes(1, 2) for array in heads))


def _with_gradient(attend: Callable) -> Callable:
    return jax.grad(lambda *heads: jnp.sum(jnp.float32(attend(*heads)) ** 2), argnums=(0, 1, 2))
