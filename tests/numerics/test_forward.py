import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.numerics import forward


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def random_chain(times, *units):
    rng = np.random.default_rng(times)
    start, entry, survival, present = (
        rng.uniform(0.05, 0.95, (*n, *units)) for n in [(), (times - 1,), (times - 1,), (times,)]
    )
    absent = 1.0 * (rng.uniform(size=present.shape) < 0.7)
    absent[1:2] = present[1:2] = 1  # a time with no observations
    return forward.Chain(start, entry, survival, absent, present)


def enumerate_states(chain):
    """Every path, and its joint chance with the observations."""
    z = np.array(list(itertools.product([0, 1], repeat=len(chain.if_present))))
    on = np.column_stack([np.full(len(z), chain.start), np.where(z[:, :-1], chain.survival, chain.entry)])
    return z, np.where(z, on * chain.if_present, (1 - on) * chain.if_absent).prod(axis=1)


def in_logs(chain):
    with np.errstate(divide="ignore"):
        state = np.log([(1 - chain.start) * chain.if_absent[0], chain.start * chain.if_present[0]])
        for g, s, *seen in zip(chain.entry, chain.survival, chain.if_absent[1:], chain.if_present[1:], strict=True):
            state = np.logaddexp.reduce(state[:, None] + np.log([[1 - g, g], [1 - s, s]])) + np.log(seen)
    return np.logaddexp(*state)


@pytest.mark.parametrize("times", [1, 2, 7])
def test_everything_equals_enumeration(times):
    chain = random_chain(times)
    z, joint = enumerate_states(chain)
    given = joint / joint.sum()

    @jax.jit
    def everything(chain):
        logs = [forward.log_likelihood(chain, factors) for factors in (1, 11, 100)]
        return logs, forward.smoothed(chain), forward.projected(*chain[:3])

    logs, smoothed, projected = everything(chain)
    np.testing.assert_allclose(logs, np.log(joint.sum()), rtol=1e-12)
    np.testing.assert_allclose(smoothed, given @ z)
    z, joint = enumerate_states(forward.Chain(*chain[:3], np.ones(times), np.ones(times)))
    np.testing.assert_allclose(projected, joint @ z)


def test_draws_have_the_chances_of_their_paths():
    chain, n = random_chain(4), 100_000
    uniform = np.random.default_rng(0).uniform(size=(n, 4))
    blind = forward.Chain(*chain[:3], np.ones(4), np.ones(4))
    drawn, joint = jax.jit(jax.vmap(lambda u: forward.simulate(u, *chain[:3])))(uniform), enumerate_states(blind)[1]
    np.testing.assert_allclose(np.bincount(np.asarray(drawn) @ [8, 4, 2, 1], minlength=16) / n, joint, atol=0.005)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_a_thousand_steps_do_not_underflow(dtype, tolerance):
    chain = random_chain(1001)
    cast = forward.Chain(*(np.asarray(a, dtype) for a in chain))
    value, slope = jax.jit(jax.value_and_grad(forward.log_likelihood))(cast)
    assert value.dtype == dtype and value < np.log(np.finfo(float).tiny)
    assert value == pytest.approx(in_logs(chain), rel=tolerance)
    # The slope in the log of an observation's chance is the chance of its state.
    np.testing.assert_allclose(slope.if_present * chain.if_present, jax.jit(forward.smoothed)(chain), atol=1e-4)


def test_units_broadcast_along_the_last_axis():
    chain = random_chain(30, 5)
    shared = chain._replace(start=chain.start[:1], entry=chain.entry[:, :1])
    each = [forward.Chain(*(a[..., min(i, a.shape[-1] - 1)] for a in shared)) for i in range(5)]
    np.testing.assert_allclose(jax.jit(forward.log_likelihood)(shared), [*map(in_logs, each)])


@pytest.mark.parametrize("factors", [1, 100])
def test_limits_keep_derivatives_finite(factors):
    @jax.jit
    def second(x, if_absent):
        def total(x):
            chain = forward.Chain(x[0], jnp.full(2, x[1]), jnp.full(2, x[2]), if_absent, jnp.full(3, x[3]))
            return forward.log_likelihood(chain, factors)

        return total(x), jax.hessian(total)(x)

    possible, impossible = (second(np.array([start, 0, 1, 0.5]), np.array([1.0, 0, 1])) for start in (1, 0))
    assert possible[0] == pytest.approx(np.log(0.125)) and impossible[0] < -1e20
    assert np.isfinite(possible[1]).all() and np.isfinite(impossible[1]).all()
