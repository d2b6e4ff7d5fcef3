import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxeco.numerics import counts, draws

UNIFORMS = np.random.default_rng(0).random(2000)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_log_factorial():
    k = np.array([0.0, 1, 5, 31, 32, 33, 1000, 1e9])
    np.testing.assert_allclose(counts.log_factorial(k), special.gammaln(k + 1), rtol=1e-14, atol=1e-14)


def test_the_beta_binomial_has_the_right_curvature_at_equal_shapes():
    second = jax.jit(jax.hessian(lambda p: counts.beta_binomial_kernel(3.0, 10.0, p, 0.2)))(0.5)
    shape, trigamma = 2.5, lambda x: special.polygamma(1, x)
    assert second == pytest.approx((trigamma(shape + 3) + trigamma(shape + 7) - 2 * trigamma(shape)) / 0.04, rel=1e-9)


def test_poisson_draws_are_its_quantiles():
    means = np.resize([0, 1e-9, 0.3, 4, 17, 90, 5000, 900_000], len(UNIFORMS))
    np.testing.assert_array_equal(jax.jit(draws.poisson)(UNIFORMS, means), stats.poisson.ppf(UNIFORMS, means))


def test_binomial_draws_are_its_quantiles():
    n, p = np.resize([0, 1, 7, 60, 3000], len(UNIFORMS)), np.resize([0, 0.02, 0.3, 0.5], len(UNIFORMS))
    expected, binomial = stats.binom.ppf(UNIFORMS, n, p), jax.jit(draws.binomial)
    np.testing.assert_array_equal(binomial(UNIFORMS, n, p), expected)
    np.testing.assert_array_equal(binomial(UNIFORMS, n, 1 - p)[p < 0.5], (n - expected)[p < 0.5])


def test_units_get_independent_uniforms():
    of_unit = jax.jit(jax.vmap(lambda unit: draws.uniforms(draws.unit_key(jax.random.key(1), unit), 4)))
    values = np.asarray(of_unit(np.arange(50_000)))
    assert stats.kstest(values.ravel(), "uniform").pvalue > 0.001
    neighbours = np.corrcoef(np.hstack([values[1:], values[:-1]]).T)
    assert np.abs(neighbours - np.eye(8)).max() < 0.02
