"""The compiled solver: runs of an optimiser, each from its own start on its own data set.

A lane is one such run. With `together` the lanes are vmapped, and otherwise taken in turn: runs differ much in
length, so that is faster on a processor unless the data sets are tiny. With `fused` the program is one kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.engine.optimise.bfgs import bfgs, descend
from jaxeco.engine.optimise.goals import Goal
from jaxeco.engine.optimise.newton import NewtonState, newton
from jaxeco.engine.problem.objective import Objective, objective_of
from jaxeco.engine.problem.stacking import Pool
from jaxeco.engine.runtime.compiling import compiled

# Any other optimiser stops at a gradient this small, or after so many steps without so small a gain.
_LEVEL_SLOPE, _PATIENCE, _LEAST_GAIN = 1e-6, 300, 1e-10


class Lanes(NamedTuple):
    """On data set `row` of a pool, a run moves along the columns of `basis` from `origin`, for at most `steps`.

    A zero column is a frozen coordinate. `reach` and `has_units` describe the columns, as `newton` asks.
    A run stops early at its `goal`.
    """

    row: Any
    origin: Any
    basis: Any
    reach: Any
    has_units: Any
    steps: Any
    goal: Goal


class Progress(NamedTuple):
    """A Newton run so far, from which a later call can go on. `trial` is the point to be judged next."""

    trial: Any
    state: NewtonState

    def with_axes(self, axes: Any) -> "Progress":
        return self._replace(state=self.state._replace(axes=axes))

    def is_at(self, goal: Goal) -> Any:
        """Whether it has come to the goal, and has been no higher."""
        return goal.holds(self.trial) & (-self.state.value <= goal.height)


class _Ascent(NamedTuple):
    progress: Progress
    taken: Any


class _Descent(NamedTuple):
    point: Any
    state: Any
    best: Any
    least: Any
    patience: Any
    taken: Any


def _over_lanes(run: Callable[..., Any], pool: Pool, lanes: Lanes, more: tuple, together: bool) -> Any:
    only = objective_of(pool.problem_at(0), not together) if pool.depth == 1 else None

    def one(arguments: tuple) -> Any:
        lane = arguments[0]
        return run(objective_of(pool.problem_at(lane.row), not together) if only is None else only, *arguments)

    return jax.vmap(one)((lanes, *more)) if together else lax.map(one, (lanes, *more))


@compiled(static=("together", "fused"), brief=True, short_sums=True)
def newton_runs(pool: Pool, lanes: Lanes, progress: Progress, together: bool, fused: bool = False) -> Progress:
    def run(objective: Objective, lane: Lanes, progress: Progress) -> Progress:
        basis, optimizer = lane.basis, newton(lane.reach, lane.has_units)
        frozen = jnp.eye(len(basis)) * (basis == 0).all(axis=0)

        def going(now: _Ascent) -> Array:
            return ~now.progress.state.done & ~now.progress.is_at(lane.goal) & (now.taken < lane.steps)

        def step(now: _Ascent) -> _Ascent:
            trial, state = now.progress
            value, slope, hessian = objective.derivatives(lane.origin + basis @ trial)
            curvature = frozen - basis.T @ hessian @ basis
            move, state = optimizer.update(-slope @ basis, state, trial, value=-value, hessian=curvature)
            return _Ascent(Progress(trial + move, state), now.taken + 1)

        first = progress.with_axes(jnp.eye(len(basis)) if fused else None)
        return lax.while_loop(going, step, _Ascent(first, 0)).progress.with_axes(None)

    return _over_lanes(run, pool, lanes, (progress,), together)


@compiled(static=("together", "fused"), brief=True, short_sums=True)
def bfgs_runs(pool: Pool, lanes: Lanes, metrics: Array, tolerance: Array, together: bool, fused: bool = False) -> Array:
    """How far along its basis BFGS takes each run, from an inverse Hessian of its own. It needs only gradients."""

    def run(objective: Objective, lane: Lanes, metric: Array, tolerance: Array) -> Array:
        def gradient(point: Array) -> Array:
            return -objective.gradient(lane.origin + lane.basis @ point) @ lane.basis

        start = jnp.zeros_like(lane.origin)
        return descend(gradient, start, bfgs(metric, lane.reach), tolerance, lane.steps, lane.goal.holds)

    return _over_lanes(run, pool, lanes, (metrics, tolerance), together)


@compiled(static=("optimizer", "together"), brief=True)
def optax_runs(pool: Pool, lanes: Lanes, optimizer: Any, together: bool) -> Array:
    """The best point that any optax optimiser visits before it stops improving. It moves in every coordinate.

    None stands for L-BFGS.
    """
    import optax  # slow to import, and not needed by a program that comes from the disk

    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)

    def run(objective: Objective, lane: Lanes) -> Array:
        def loss(z: Array) -> Array:
            return -objective.value(z)

        def step(now: _Descent) -> _Descent:
            value, slope = jax.value_and_grad(loss)(now.point)
            move, state = optimizer.update(slope, now.state, now.point, value=value, grad=slope, value_fn=loss)
            patience = jnp.where(value < now.least - _LEAST_GAIN, _PATIENCE, now.patience - 1)
            return _Descent(
                point=optax.apply_updates(now.point, move),
                state=state,
                best=jnp.where(value < now.least, now.point, now.best),
                least=jnp.fmin(value, now.least),
                patience=jnp.where(jnp.abs(slope).max() > _LEVEL_SLOPE, patience, 0),
                taken=now.taken + 1,
            )

        first = _Descent(lane.origin, optimizer.init(lane.origin), lane.origin, jnp.inf, 1, 0)
        return lax.while_loop(lambda now: (now.patience > 0) & (now.taken < lane.steps), step, first).best

    return _over_lanes(run, pool, lanes, (), together)
