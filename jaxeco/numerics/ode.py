"""Fixed-step Runge-Kutta integration, with an estimate of its error.

The systems here have one to three smooth equations. On those, an adaptive solver (diffrax's Tsit5) took four
to five times as long to compile, which is most of the wait, and two to three times as long to run.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

Rate = Callable[[jax.Array], jax.Array]


def advance(rate: Rate, state: jax.Array, duration: jax.Array | float, steps: jax.Array | int) -> jax.Array:
    """The state after `duration` under d(state)/dt = rate(state), by `steps` classical Runge-Kutta steps.

    `state` has any shape, and `duration` broadcasts against it. Reverse-mode derivatives need `steps` as
    a Python integer; a traced one changes without recompiling.
    """
    step = duration / steps

    def one_step(_: int, now: jax.Array) -> jax.Array:
        k1 = rate(now)
        k2 = rate(now + step / 2 * k1)
        k3 = rate(now + step / 2 * k2)
        k4 = rate(now + step * k3)
        return now + step / 6 * (k1 + 2 * (k2 + k3) + k4)

    return jax.lax.fori_loop(0, steps, one_step, state)


def integrate(rate: Rate, state: jax.Array, times: jax.Array, steps: jax.Array | int) -> jax.Array:
    """The states (T, ...) at `times` (T,), from `state` at the first, with `steps` steps between two."""

    def interval(now: jax.Array, duration: jax.Array) -> tuple[jax.Array, jax.Array]:
        later = advance(rate, now, duration, steps)
        return later, later

    return jnp.concatenate([state[None], jax.lax.scan(interval, state, jnp.diff(times))[1]])


def step_error(fine: jax.Array, coarse: jax.Array, floor: float = 0.0) -> jax.Array:
    """The error of each element of `fine`, relative to its size plus `floor`; infinite where either failed.

    `coarse` is the same solution from half as many steps. Their gap is 15 times the error once the steps
    are short enough, but is not divided by 15, because it is needed most when they are not.
    """
    gap = jnp.abs(fine - coarse)
    error = gap / jnp.where(gap > 0, jnp.abs(fine) + floor, 1)
    return jnp.where(jnp.isnan(error), jnp.inf, error)
