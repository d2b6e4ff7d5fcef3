"""The logarithm and the exponential in plain arithmetic, for loops that a processor does several units at a time.

XLA calls the C library for each logarithm, which keeps a loop from using vectors, and its exponential is slower than
this one. These agree with JAX's to rounding, and are not for differentiating.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

# The series of 2 atanh(s) / s in s ** 2 for s under 0.172, and of exp(r) for r under 0.347, each down to rounding.
_ATANH = [2 / (2 * k + 1) for k in range(10)]
_EXP = [1 / math.factorial(k) for k in range(14)]
# A double has so many bits below its exponent, to which this is added. The root of a half begins with the third.
_FRACTION, _BIAS, _ROOT_OF_A_HALF = 52, 1023, 0x3FE6A09E << 32
# log(2) in two parts, of which the first is so short that its multiples are exact.
_LOG_2 = (0.693145751953125, 1.4286068203094173e-06)
# Beyond these an exponential is taken as 0 or as infinite.
_LEAST, _MOST = -708.0, 709.0


def _series(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def log(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return lax.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _ROOT_OF_A_HALF) >> _FRACTION
    near_one = lax.bitcast_convert_type(bits - (power << _FRACTION), jnp.float64)
    s = (near_one - 1) / (near_one + 1)
    result = power.astype(jnp.int32) * math.log(2) + s * _series(_ATANH, s * s)
    return jnp.where((x > 0) & (x < jnp.inf), result, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


def exp(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return lax.exp(x)
    power = lax.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - power * _LOG_2[0] - power * _LOG_2[1]
    # Adding 2 ** 52 leaves a whole number in the lowest bits.
    bits = lax.bitcast_convert_type(power + (2.0**_FRACTION + _BIAS), jnp.int64) << _FRACTION
    result = _series(_EXP, rest) * lax.bitcast_convert_type(bits, jnp.float64)
    return jnp.where(x < _LEAST, 0, jnp.where(x > _MOST, jnp.inf, result))


def logistic(x: Array) -> Array:
    return 1 / (1 + exp(-x))
