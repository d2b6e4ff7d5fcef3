"""Log densities of counts, safe to differentiate twice where a probability or a rate is at its limit."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


def times_log(count: Array, x: Array) -> Array:
    """count * log(x), and 0 with finite derivatives where the count is 0."""
    return count * jnp.log(jnp.where(count == 0, 1, x))


def log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def log_factorial(k: Array) -> Array:
    """log(k!) for whole k, several times faster than `gammaln`: small ones from a table, others by Stirling."""
    table = gammaln(jnp.arange(1, 33, dtype=k.dtype))
    x = k + 1
    large = (x - 0.5) * jnp.log(x) - x + 0.9189385332046727 + _stirling(1 / x)
    return jnp.where(k < 32, table.at[k.astype(jnp.int32)].get(mode="clip"), large)


def binomial_kernel(k: Array, n: Array, p: Array) -> Array:
    """The binomial log density, without `log_choose(n, k)`."""
    return times_log(k, p) + times_log(n - k, 1 - p)


def beta_binomial_kernel(k: Array, n: Array, p: Array, kappa: Array) -> Array:
    """The log density with shapes p / kappa and (1 - p) / kappa, without `log_choose(n, k)`."""
    shares = jnp.stack(jnp.broadcast_arrays(p, 1 - p, jnp.ones_like(k)))
    counts = jnp.stack(jnp.broadcast_arrays(k, n - k, n, p)[:3])
    terms = _log_rising(shares, counts, jnp.maximum(kappa, 1e-12))
    return terms[0] + terms[1] - terms[2]


@jax.custom_jvp
def _log_rising(a: Array, n: Array, step: Array) -> Array:
    """The sum of log(a + i * step) for i below n.

    A difference of `gammaln` loses every digit as the step goes to 0, which is where data without
    overdispersion put it. This is Stirling's series for that difference, taken 8 terms up to be exact.
    """
    return _rising_and_slope(a, n, step)[0]


@_log_rising.defjvp
def _log_rising_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Scaling a and step together adds n times the scale's log, so the slope in a gives that in step too."""
    (a, n, step), (da, _, dstep) = primals, tangents
    value, slope = _rising_and_slope(a, n, step)
    return value, slope * da + (n - a * slope) * (dstep / step)


def _rising_and_slope(a: Array, n: Array, step: Array) -> tuple[Array, Array]:
    """The slope in a is written out, with digamma's series, as that halves the cost of a gradient."""
    a = jnp.where(n == 0, 1, a)
    inverse = 1 / (a + 8 * step)
    t = step * inverse

    def eight_terms(x: Array) -> tuple[Array, Array]:
        value, slope = x, jnp.ones_like(x)
        for i in range(1, 8):
            value, slope = value * (x + i * t), slope * (x + i * t) + value
        return value, slope / value

    def digamma_rest(t: Array) -> Array:
        s = t * t
        return t / 2 + s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))

    (below, from_below), (above, from_above) = eight_terms(a * inverse), eight_terms(a * inverse + n * t)
    growth, u = jnp.log1p(n * t) / t, t / (1 + n * t)
    series = (1 + (n - 0.5) * t) * growth - n + _stirling(u) - _stirling(t)
    slope = inverse * (growth + (digamma_rest(t) - digamma_rest(u)) / t + from_below - from_above)
    return series - n * jnp.log(inverse) + jnp.log(below / above), slope


def _stirling(t: Array) -> Array:
    """What Stirling's formula leaves out of log Gamma(1 / t): within 1e-12 for t up to 1/8."""
    s = t * t
    return t * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))


@jax.custom_jvp
def product(x: Array) -> Array:
    """The product over the first axis of positive factors. Its derivatives are far cheaper than `jnp.prod`'s."""
    return jnp.prod(x, axis=0)


@product.defjvp
def _product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    result = product(x)
    # The floor keeps a factor of exactly 0, as from a parameter fixed at 1, from making 0 / 0.
    return result, jnp.sum(dx * (result / jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.25)), axis=0)


def scaled_product(x: Array) -> tuple[Array, Array | float]:
    """The product over the first axis of probabilities, as `factor * exp(log_scale)`, without underflow.

    A short product needs no log at all, and a long one a log for every 4 or 12 factors, by the precision.
    """
    run = 12 if x.dtype == jnp.float64 else 4
    if len(x) <= run:
        return product(x), 0.0
    padded = jnp.concatenate([x, jnp.ones((-len(x) % run, *x.shape[1:]), x.dtype)])
    runs = product(padded.reshape(run, -1, *x.shape[1:]))
    possible = runs > 0
    return possible.all(axis=0).astype(x.dtype), jnp.log(jnp.where(possible, runs, 1)).sum(axis=0)


def log_product(x: Array) -> Array:
    """The log of `scaled_product`. A product of 0 gives a finite floor, whose derivatives are 0 and not NaN."""
    factor, log_scale = scaled_product(x)
    floor = jnp.finfo(x.dtype).tiny ** 0.45
    return jnp.where(factor > floor, jnp.log(jnp.maximum(factor, floor)) + log_scale, -1e30)


def log_zero_inflated(seen: Array, psi: Array, factor: Array, log_scale: Array | float) -> Array:
    """log(psi * L + (1 - psi) * (not seen)), where L = factor * exp(log_scale) is the chance given presence."""
    if isinstance(log_scale, float):
        return jnp.log(psi * factor + jnp.where(seen, 0, 1 - psi))
    # L is only exponentiated where it is added to something, so that it cannot underflow to nothing.
    alone = seen | (psi == 1)
    present = psi * factor * jnp.exp(jnp.where(alone, 0, log_scale))
    return jnp.log(present + jnp.where(seen, 0, 1 - psi)) + jnp.where(alone, log_scale, 0)
