"""The softmax's exponential, in half the operations that XLA's takes on a CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

# Of 2**x on [-0.5, 0.5], highest power first; the relative error is that of float32.
_POLYNOMIAL = (1.3266980e-3, 9.6754692e-3, 5.5507425e-2, 0.24022122, 0.69314694, 1.0000001)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
# Adding this rounds a number, and leaves the biased exponent of 2**number in the lowest bits.
_ROUNDER = np.float32(1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS)


def exp_of_negative(values: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """Returns exp(values), for values up to about 0. It cannot be differentiated."""
    return jax.lax.platform_dependent(values, cpu=_from_bits, default=jnp.exp)


def _from_bits(values: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    power = values * math.log2(math.e)
    power = jnp.where(power < -_EXPONENT_BIAS, -_EXPONENT_BIAS, power)
    bits = (power + _ROUNDER).view(np.int32)
    fraction = power - (bits - _ROUNDER.view(np.int32))
    result = fraction * _POLYNOMIAL[0] + _POLYNOMIAL[1]
    for coefficient in _POLYNOMIAL[2:]:
        result = result * fraction + coefficient
    return result * (bits << _MANTISSA_BITS).view(np.float32)
