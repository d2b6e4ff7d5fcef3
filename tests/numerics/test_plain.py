import jax
import numpy as np
import pytest
from scipy.special import expit

from jaxeco.numerics import jacobi, plain
from jaxeco.numerics.precision import float64

RNG = np.random.default_rng(0)
POWERS = np.concatenate([RNG.uniform(-708, 709, 5000), RNG.normal(size=5000), RNG.normal(size=100) * 1e-9])
EDGES = np.array([0, 1, -1, np.inf, -np.inf, np.nan, 1e300, -1e300, 800, -800])


@pytest.mark.parametrize(
    ("own", "usual", "x"),
    [(plain.exp, np.exp, POWERS), (plain.logistic, expit, POWERS), (plain.log, np.log, np.exp(POWERS))],
    ids=["exp", "logistic", "log"],
)
def test_plain_functions_are_right_to_rounding_and_at_their_edges(own, usual, x):
    x = np.append(x, EDGES)
    with float64(), np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(own)(x), usual(x), rtol=1e-15, atol=0)


def matrices(size):
    """Indefinite, graded over many orders, singular, with equal eigenvalues, and tiny, huge or nothing."""
    turn = np.linalg.qr(RNG.normal(size=(size, size)))[0]
    spectra = [RNG.normal(size=size), np.logspace(-9, 3, size), np.arange(size) % 2, np.ones(size), np.zeros(size)]
    found = [turn * spectrum @ turn.T for spectrum in spectra]
    return [(each + each.T) / 2 for each in [*found, found[0] * 1e-200, found[0] * 1e200]]


@pytest.mark.parametrize("size", [1, 2, 3, 7, 12])
def test_jacobi_finds_even_the_small_eigenvalues_from_any_start(size):
    with float64():
        eigh = jax.jit(jacobi.eigh)
        for matrix in matrices(size):
            for near in (np.eye(size), np.linalg.qr(RNG.normal(size=(size, size)))[0]):
                vectors, values = map(np.asarray, eigh(matrix, near))
                largest = np.abs(matrix).max()
                np.testing.assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-13)
                np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-8 * largest)
                expected = np.linalg.eigvalsh(matrix)
                np.testing.assert_allclose(np.sort(values), expected, rtol=1e-8, atol=1e-14 * largest)
