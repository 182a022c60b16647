"""Filters as matrix products: overlapping frames of a signal times a small matrix.

Processors and accelerators multiply matrices many times faster than they take FFTs, and a
product needs no complex numbers, so it exports to any runtime.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Accelerators would otherwise multiply in bfloat16, and EEG power spans eight decades.
EXACT = jax.lax.Precision.HIGHEST


def cut_frames(
    signal: Float[Array, "*lead sample"], *, start: int, hop: int, length: int, count: int
) -> Float[Array, "*lead count length"]:
    """Returns frames that begin at `start + i * hop`; the signal is zero beyond its ends."""
    lead, hops = signal.shape[:-1], -(-length // hop)
    rows = count + hops - 1
    before, after = max(-start, 1), max(start + rows * hop - signal.shape[-1], 1)
    # Unlike padding, this is not fused into the gather, which would then copy value by value.
    zeros = [jnp.zeros((*lead, size), signal.dtype) for size in (before, after)]
    padded, first = jnp.concatenate([zeros[0], signal, zeros[1]], axis=-1), start + before

    def joined(padded: Array) -> Array:
        lines = padded[..., first : first + rows * hop].reshape(*lead, rows, hop)
        shifts = [jax.lax.slice_in_dim(lines, at, at + count, axis=-2) for at in range(hops)]
        return jax.lax.concatenate(shifts, lines.ndim - 1)[..., :length]

    # A gather is a row of plain copies on a CPU. On a TPU it is a loop with a pass for each frame.
    gathered = functools.partial(gather_frames, start=first, hop=hop, length=length, count=count)
    return jax.lax.platform_dependent(padded, cpu=gathered, default=joined)


def gather_frames(
    signal: Float[Array, "*lead sample"], *, start: int, hop: int, length: int, count: int
) -> Float[Array, "*lead count length"]:
    """A CPU's `cut_frames`, for frames that lie within the signal."""
    lead = signal.shape[:-1]
    cut = functools.partial(jax.lax.dynamic_slice_in_dim, signal.ravel(), slice_size=length)
    origins = jnp.arange(math.prod(lead))[:, None] * signal.shape[-1] + start
    starts = (origins + hop * jnp.arange(count)).astype(np.uint32)
    return jax.vmap(cut)(starts.ravel()).reshape(*lead, count, length)


def sum_of_rows(rows: Float[Array, "row *rest"]) -> Float[Array, "*rest"]:
    """On a CPU, additions run in one loop with the squares, and `sum` would take three."""
    left_over: list[Array] = []
    while half := len(rows) // 2:
        if len(rows) % 2:
            left_over.append(rows[-1:])
        rows = rows[:half] + rows[half : 2 * half]
    return sum(left_over, rows)[0]


def shifted_copies(
    taps: Float[np.ndarray, " tap"], count: int, step: int = 1
) -> Float[np.ndarray, "count length"]:
    """Returns the matrix that applies `taps` to a frame at `count` places, `step` apart."""
    matrix = np.zeros((count, len(taps) + (count - 1) * step), taps.dtype)
    for row in range(count):
        matrix[row, row * step : row * step + len(taps)] = taps
    return matrix


def fourier_basis(
    taper: Float[np.ndarray, " sample"], bins: np.ndarray, *, remove_mean: bool = True
) -> Float[np.ndarray, "sample 2 bin"]:
    """Returns the cosines and sines that take a frame's DFT, by default less its mean."""
    phase = 2 * np.pi * np.outer(np.arange(len(taper)), bins) / len(taper)
    basis = taper[:, None, None] * np.stack([np.cos(phase), np.sin(phase)], axis=1)
    return basis - basis.mean(axis=0) if remove_mean else basis


def frame_power(
    frames: Float[Array, "*lead sample"], basis: Float[np.ndarray, "sample 2 bin"]
) -> Float[Array, "*lead bin"]:
    """Returns each frame's squared magnitudes in a `fourier_basis`."""
    parts = jnp.tensordot(frames, basis.astype(np.float32), 1, precision=EXACT)
    return parts[..., 0, :] ** 2 + parts[..., 1, :] ** 2
