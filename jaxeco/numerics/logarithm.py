"""A logarithm in plain arithmetic. XLA calls the C library for each one, which keeps a loop from using vectors."""

import math

import jax.numpy as jnp
from jax import Array, lax

# The series of atanh reaches rounding within this many terms, where its argument is under 0.172.
_TERMS = 10


def plain_log(x: Array) -> Array:
    """As `jnp.log`, to rounding. It is not for differentiating."""
    if x.dtype != jnp.float64:
        return lax.log(x)
    # x is 2 ** power times a number between the roots of a half and of 2, whose bits begin with 0x3FE6A09E.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - (0x3FE6A09E << 32)) >> 52
    near_one = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    s = (near_one - 1) / (near_one + 1)
    square, series = s * s, jnp.zeros((), x.dtype)
    for k in reversed(range(_TERMS)):
        series = series * square + 2 / (2 * k + 1)
    result = power.astype(jnp.int32) * math.log(2) + s * series
    return jnp.where((x > 0) & (x < jnp.inf), result, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))
