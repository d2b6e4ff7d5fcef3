import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.numerics.linearity import linearity


def test_indices_are_slopes_of_the_functional_response():
    c, h, density = np.array([[0.02, 0.001, 0.3], [2, 10, 0.5], [30, 400, 1]])
    mu, sigma = linearity(jnp.array(c * h * density))
    together = jax.jacfwd(lambda n: c * n / (1 + jnp.sum(c * h * n)))(density)
    alone = jax.jacfwd(lambda n: c * n / (1 + c * h * n))(density)
    np.testing.assert_allclose([mu, sigma], [np.diag(together) / c, np.diag(alone) / c], rtol=1e-5)


def test_a_specialist_has_the_square_of_its_share_not_feeding():
    feeding = jnp.array([[0.0], [0.2], [0.8]])
    np.testing.assert_allclose(linearity(feeding / (1 - feeding)), [(1 - feeding) ** 2] * 2, rtol=1e-5)
