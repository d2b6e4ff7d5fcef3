"""Newton's method with safeguards, as an optax transformation."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxeco.numerics import jacobi

if TYPE_CHECKING:
    import optax

# A point is calm when a full step promises less than half this gain, which is near the rounding of a log-likelihood.
TOLERANCE = 1e-11
# The first step moves no linear predictor by more than this: from 0.5 to 0.98 on the logit scale.
FIRST_RADIUS = 4.0
# A run whose steps have shrunk to this is stuck.
LEAST_RADIUS = 1e-10
# A value may be worse by this share of itself, and still be as good but for rounding.
_ROUNDING = 1e-14
# An eigenvalue below this share of the largest is rounding, and is raised to it.
_LEAST_EIGENVALUE = 1e-13
# These only keep a division by 0 away.
_NO_CURVATURE, _NO_EIGENVALUE = 1e-40, 1e-30
# One standard error of a coefficient with units counts as a tenth of a step on the link scale.
_ERRORS_IN_A_STEP = 10
# Towards a boundary the objective decays as exp(-x), where Newton's steps would creep by 1 at a time. A direction
# with less curvature than this, and a step longer than this, is taken to do so, and its step is stretched.
_CREEPING_CURVATURE, _CREEPING_STEP, _STRETCH = 1e-4, 0.3, 4


class NewtonState(NamedTuple):
    """The best point so far, with the objective and its derivatives there.

    `length` is that of the step on trial, and `calm` counts accepted points in a row that met the tolerance.
    A state that is given `axes` keeps the latest eigenvectors there, and finds the next from them without LAPACK.
    """

    params: Any
    value: Any
    grad: Any
    hessian: Any
    radius: Any
    length: Any
    calm: Any
    axes: Any = None

    @property
    def done(self) -> Any:
        # Two calm points, not one: only after a further step is the curvature along a ridge seen to be 0.
        return (self.calm >= 2) | ~(self.radius > LEAST_RADIUS)


def newton(reach: Array, has_units: Array) -> "optax.GradientTransformationExtraArgs":
    """Minimise by Newton steps. `update` takes the objective as `value=` and its Hessian as `hessian=`.

    Each call judges the point that the last one proposed, so the line search needs no loop of its own: a
    point that is no better is dropped for a shorter step from the best. Along each eigenvector the step goes
    downhill whatever the sign of the curvature, and moves the linear predictors by no more than a radius,
    so that a flat direction neither runs away nor holds the others back.

    `reach` is how far each coordinate moves the predictors. Coordinates that `has_units` are scaled by
    their own curvature.
    """
    import optax  # slow to import, and not needed by a program that comes from the disk

    def init(params: Any) -> NewtonState:
        zero = jnp.zeros((), params.dtype)
        square = jnp.zeros((len(params), len(params)), params.dtype)
        return NewtonState(params, zero + jnp.inf, square[0], square, zero + FIRST_RADIUS, zero, jnp.int32(0))

    def update(grad: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, NewtonState]:
        value, hessian = extra["value"], extra["hessian"]
        is_finite = jnp.isfinite(value + grad.sum() + hessian.sum())
        better = is_finite & (value <= state.value + _ROUNDING * (1 + jnp.abs(value)))
        trial = (params, value, grad, hessian)
        best, value, grad, hessian = (lax.select(better, *pair) for pair in zip(trial, state, strict=False))
        radius = lax.select(better, lax.max(state.radius, 2 * state.length), state.length / 4)
        step, length, decrement, axes = _step(grad, hessian, radius, reach, has_units, state.axes)
        calm = (state.calm + 1) * (decrement < TOLERANCE)
        return best + step - params, NewtonState(best, value, grad, hessian, radius, length, calm, axes)

    return optax.GradientTransformationExtraArgs(init, update)


def _step(grad: Array, hessian: Array, radius: Array, reach: Array, has_units: Array, axes: Any) -> tuple[Any, ...]:
    """The step, its length, twice the gain that a full Newton step promises, and the next `axes`."""
    curvature = jnp.abs((hessian * jnp.eye(len(grad), dtype=grad.dtype)).sum(axis=0))
    own_unit = _ERRORS_IN_A_STEP * lax.rsqrt(curvature + _NO_CURVATURE)
    scale = lax.select(has_units & (curvature > 0), own_unit, jnp.ones_like(grad))
    scaled = hessian * scale * scale[:, None]
    vectors, values = _eigh(scaled) if axes is None else jacobi.eigh(scaled, axes)
    values = jnp.abs(values)
    values = jnp.maximum(values, _LEAST_EIGENVALUE * values.max() + _NO_EIGENVALUE)
    slopes, reaches = (grad * scale) @ vectors, jnp.sqrt(reach**2 @ vectors**2)
    pull = jnp.abs(slopes) * reaches
    creeping = (values < _CREEPING_CURVATURE) & (pull > _CREEPING_STEP * values)
    moves = -slopes / jnp.maximum(values / (1 + (_STRETCH - 1) * creeping), pull / radius)
    length, decrement = (jnp.abs(moves) * reaches).max(), slopes @ (slopes / values)
    return scale * (vectors @ moves), length, decrement, None if axes is None else vectors


def _plain_eigh(matrices: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrices, symmetrize_input=False)
    return vectors, values


_eigh = custom_vmap(_plain_eigh)


@_eigh.def_vmap
def _eigh_of_each(count: int, batched: Any, matrices: Array) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    """A processor takes the matrices in turn, since a batch of them can hang the process.

    JAX shares a batch of LAPACK calls among XLA's threads, and waits for them on one of those same threads. Once as
    many programs wait as there are threads, none is left to do the work.
    """
    found = lax.platform_dependent(matrices, cpu=lambda each: lax.map(_eigh, each), default=_plain_eigh)
    return found, (True, True)
