"""Random draws for simulators. Counts invert one uniform, which is many times faster than `jax.random`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.numerics.counts import log_factorial, times_log

_LARGEST_MEAN = 200.0


def uniforms(key: Array, count: int) -> Array:
    """`count` uniforms strictly between 0 and 1, in steps of 2**-32. The first ones do not depend on `count`.

    Random bits are most of what a simulator costs, and this takes two uniforms from each 64 of them.
    """
    words = jax.random.key_data(jax.random.split(key, -(-count // 2))).ravel()[:count]
    return (words.astype(float) + 0.5) * 2.0**-32


def beta(key: Array, mean: Array, kappa: Array) -> Array:
    """Beta draws with shapes mean / kappa and (1 - mean) / kappa, for any mean from 0 to 1 and kappa from 0."""
    shapes = jnp.maximum(jnp.stack([mean, 1 - mean]), 1e-30) / jnp.maximum(kappa, 1e-12)
    # A key for each draw, so that padding an array does not change the draws before it.
    keys = jax.random.split(key, mean.size).reshape(mean.shape)
    logs = jnp.vectorize(jax.random.loggamma, signature="(),(k)->(k)")(keys, jnp.moveaxis(shapes, 0, -1))
    return jax.nn.sigmoid(logs[..., 0] - logs[..., 1])


def poisson(uniform: Array, mean: Array) -> Array:
    """The Poisson quantile at `uniform`, as floats."""
    start = _start(mean, mean)
    return _invert(uniform, start, _log_poisson(start, mean), lambda k: mean / k, jnp.inf)


def binomial(uniform: Array, n: Array, p: Array) -> Array:
    """A binomial count for each `uniform`, as floats."""
    q = jnp.minimum(p, 1 - p)
    start = _start(n * q, n * q * (1 - q))
    log_first = jax.scipy.stats.binom.logpmf(start, n, q)
    count = _invert(uniform, start, log_first, lambda k: (n - k + 1) / k * q / (1 - q), n)
    return jnp.where(p > 0.5, n - count, count)


def _start(mean: Array, variance: Array) -> Array:
    """0, or for a large mean a count so far below it that the chance of less is under 1e-16."""
    return jnp.where(mean > _LARGEST_MEAN, jnp.floor(mean - 8.5 * jnp.sqrt(variance)), 0)


def _log_poisson(k: Array, mean: Array) -> Array:
    return times_log(k, mean) - mean - log_factorial(k)


def _invert(
    uniform: Array, start: Array, log_first: Array, ratio: Callable[[Array], Array], most: Array | float
) -> Array:
    """Count up from `start` until the summed probabilities pass `uniform`. `ratio(k)` is P(k) / P(k - 1)."""
    uniform, start, first = jnp.broadcast_arrays(uniform, start, jnp.exp(log_first))

    def going(state: tuple[Array, Array, Array]) -> Array:
        count, chance, left = state
        return (left > 0) & (chance > 0) & (count < most)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, chance, left = state
        chance = jnp.where(going(state), chance * ratio(count + 1), 0)
        return count + going(state), chance, left - chance

    return lax.while_loop(lambda state: going(state).any(), advance, (start, first, uniform - first))[0]
