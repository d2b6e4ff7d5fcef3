import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from jaxeco.numerics import lambert


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_rogers_is_lamberts_w():
    search, handling = np.meshgrid(np.geomspace(0.01, 50, 25), np.geomspace(0.01, 300, 25))
    left = lambertw(handling * np.exp(handling - search)).real / handling
    np.testing.assert_allclose(np.exp(-jax.jit(lambert.rogers)(search, handling)), left, rtol=1e-11)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_rogers_solves_its_equation_at_any_size(dtype, error):
    sizes = np.append(0, np.geomspace(1e-10, 1e6, 161)).astype(dtype)
    search, handling = np.meshgrid(sizes, sizes)
    x = np.asarray(jax.jit(lambert.rogers)(search, handling), float)
    np.testing.assert_allclose(x - handling * np.expm1(-x), search, rtol=error)


def test_a_flexible_response_follows_its_differential_equation():
    cases = np.array(list(itertools.product([0.05, 1.5, 12], [0, 0.7, 40], [-0.4, 0, 1e-9, 0.3, 1, 3])))

    def left(search, handling, q):
        def rate(_, n):
            return -search * max(n[0], 0) ** (1 + q) / (1 + handling * max(n[0], 0) ** (1 + q))

        return solve_ivp(rate, (0, 1), [1.0], rtol=1e-11, atol=1e-13).y[0, -1]

    found = np.exp(-jax.jit(lambert.flexible)(*cases.T))
    assert (found == 0).any()  # some prey ran out
    np.testing.assert_allclose(found, [left(*case) for case in cases], atol=1e-8)


@pytest.mark.parametrize(
    ("function", "points"),
    [(lambert.rogers, [[2, 0.5], [2, 1000]]), (lambert.flexible, [[2, 0.5, 0], [2, 1000, 1], [1, 3, -0.3]])],
)
def test_two_derivatives_match_finite_differences(function, points):
    def value(point):
        return function(*point)

    every = jax.jit(lambda point: (value(point), jax.grad(value)(point), jax.hessian(value)(point)))
    for point in np.array(points, float):
        for i, step in enumerate(np.diag(1e-5 * np.maximum(point, 1))):
            above, below, here = every(point + step), every(point - step), every(point)
            for order in (0, 1):
                difference = (above[order] - below[order]) / (2 * step[i])
                np.testing.assert_allclose(here[order + 1][i], difference, rtol=1e-5, atol=1e-12)
