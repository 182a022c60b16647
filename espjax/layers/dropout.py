"""Dropout whose random bits cost a few integer operations each.

JAX's Threefry generator takes longer on a CPU than the layers that it regularises. Here it
only supplies a seed for each mask; an element's bits are a hash of that seed and its index,
which the compiler fuses into the multiplication and a backward pass can compute again.
"""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32


def draw_seeds(module: nn.Module, shape: tuple[int, ...] = ()) -> UInt32[Array, "*shape 2"]:
    """Returns fresh seeds from the module's "dropout" stream."""
    seed = jax.random.key_data(module.make_rng("dropout"))[:2]
    return _hash(seed, _numbered((*shape, 2))) if shape else seed


def keep_mask(
    seed: UInt32[Array, " 2"], index: UInt32[Array, "*shape"], rate: float
) -> Bool[Array, "*shape"]:
    """Returns False for a share `rate` of the indices."""
    return _hash(seed, index) >= np.uint32(rate * 2**32)


def _numbered(shape: tuple[int, ...]) -> UInt32[Array, "*shape"]:
    return jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _hash(seed: UInt32[Array, " 2"], index: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    # MurmurHash3's finaliser, with a word of the seed entering before each multiplication.
    bits = index + seed[0]
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B) + seed[1]
    return (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)


class Dropout(nn.Module):
    """In training, zeroes a share `rate` of the values and scales up the rest."""

    rate: float

    @nn.compact
    def __call__(self, values: Float[Array, "..."], *, train: bool) -> Float[Array, "..."]:
        if not train or self.rate == 0:
            return values
        keep = keep_mask(draw_seeds(self), _numbered(values.shape), self.rate)
        return jnp.where(keep, values * (1 / (1 - self.rate)), 0)
