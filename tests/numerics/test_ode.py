import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.numerics.ode import advance, integrate, step_error


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def logistic(r, time, start=0.1):
    return 1 / (1 + (1 / start - 1) * jnp.exp(-r * time))


def test_error_is_fourth_order_and_within_its_estimate():
    times = jnp.array([0, 0.5, 2, 6])
    coarse, fine = (integrate(lambda n: n * (1 - n), jnp.array(0.1), times, steps) for steps in (16, 32))
    errors = [np.abs(path / logistic(1, times) - 1) for path in (coarse, fine)]
    assert errors[0][-1] / errors[1][-1] == pytest.approx(16, rel=0.15)
    assert np.all(errors[1][1:] < step_error(fine, coarse)[1:])


def test_derivatives_pass_through_a_batch():
    rates = jnp.array([0.3, 1.0])
    found = jax.vmap(jax.grad(lambda r: advance(lambda n: r * n * (1 - n), jnp.array(0.1), 3.0, 64)))(rates)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(logistic), (0, None))(rates, 3.0), rtol=1e-6)


def test_a_failed_solution_has_infinite_error():
    fine, coarse = jnp.array([jnp.nan, jnp.inf, 1, 0]), jnp.array([1, jnp.inf, jnp.nan, 0])
    assert step_error(fine, coarse).tolist() == [np.inf, np.inf, np.inf, 0]
