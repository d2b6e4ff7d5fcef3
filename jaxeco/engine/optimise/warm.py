"""The first pass over a replicate: a few cheap steps from the parent's estimate, then one Newton step.

A replicate's Hessian is close to the average one, so BFGS from that average needs only gradients, which cost
a fraction of a Hessian. The exact Hessian at the end gives the standard errors, and proves the point to be a
well-curved maximum. Anything less goes on to Newton's method.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxeco.engine.optimise.bfgs import bfgs, descend
from jaxeco.engine.problem.objective import objective_of
from jaxeco.engine.problem.packing import Problem

# BFGS stops at these decrements, and the Newton step squares what error is left. Single precision can see no
# less than the first. A likelihood pooled to a few numbers costs nothing, so it takes the last.
_SINGLE_TOLERANCE, _TOLERANCE, _POOLED_TOLERANCE = 1e-6, 1e-8, 1e-14
_POOLED_SIZE = 10
# The exact decrement may be this many times what BFGS took it to be.
_SLACK = 30
# Within this decrement of a top, a point is worth going on from.
_NEARLY_LEVEL = 0.01
# Short of the exact top, a ridge or a boundary still shows a curvature about as large as the slope. A maximum is
# well curved if its variances sum to less than the first, and that sum times the slope is less than the second.
_MOST_VARIANCE, _MOST_DRIFT = 100, 0.02


class Warm(NamedTuple):
    """What replicates share: a start, the inverse of their average information, and a cap on steps.

    `padding` is 1 for a coefficient that only fills out the problem's shape, and otherwise 0.
    """

    z: Any
    covariance: Any
    reach: Any
    padding: Any
    steps: Any


class Refit(NamedTuple):
    """`root` times its transpose is the covariance of z."""

    z: Any
    loglik: Any
    root: Any
    information: Any
    is_level: Any
    is_regular: Any


def warm_refit(problem: Problem, warm: Warm, in_turn: bool = False) -> Refit:
    objective = objective_of(problem, in_turn)
    tolerance = _POOLED_TOLERANCE if objective.size < _POOLED_SIZE else _TOLERANCE
    tolerance = tolerance if warm.z.dtype == jnp.float64 else _SINGLE_TOLERANCE
    z = descend(lambda z: -objective.gradient(z), warm.z, bfgs(warm.covariance, warm.reach), tolerance, warm.steps)
    loglik, slope, hessian = objective.derivatives(z)
    information = jnp.eye(len(z), dtype=z.dtype) * warm.padding - hessian
    root = _inverse_root(information)
    whitened = (slope[:, None] * root).sum(axis=0)
    decrement, variance = (whitened**2).sum(), (root**2).sum() - warm.padding.sum()
    curved = (variance < _MOST_VARIANCE) & (variance * jnp.sqrt((slope**2).sum()) < _MOST_DRIFT)
    is_level = (decrement < _NEARLY_LEVEL) & jnp.isfinite(loglik)
    is_regular = (decrement < _SLACK * tolerance) & curved & jnp.isfinite(loglik)
    return Refit(z + (root * whitened).sum(axis=1), loglik + decrement / 2, root, information, is_level, is_regular)


def _inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor, transposed; NaN unless the matrix is positive definite.

    Written out, since LAPACK takes a block's small matrices one call at a time.
    """
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, rows: Array) -> Array:
        """Column k is then 0 below the diagonal, so the inverse's column k can take its place."""
        row = jnp.where(index == k, 1, rows[k]) * lax.rsqrt(rows[k, k])
        below = jnp.where(index == k, 0, rows) - row[:, None] * row
        return jnp.where((index > k)[:, None], below, jnp.where((index == k)[:, None], row, rows))

    return jnp.tril(lax.fori_loop(0, len(matrix), eliminate, matrix)).T
