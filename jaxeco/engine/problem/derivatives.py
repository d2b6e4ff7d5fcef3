"""The gradient and the Hessian in z of a packed problem's log-likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.engine.problem import chain
from jaxeco.engine.problem.blueprint import Arrays
from jaxeco.engine.problem.likelihood import (
    linear_predictor,
    natural_value,
    natural_values,
    summarised,
    unit_data,
    weighted_sum,
    with_summaries,
)
from jaxeco.engine.problem.loops import Loop, loop_for
from jaxeco.engine.problem.packing import CACHED_WORK, Part, Predictor, Problem
from jaxeco.engine.problem.stacking import shape_of
from jaxeco.engine.runtime import xla
from jaxeco.engine.runtime.compiling import compiled

# A chance is 2e-9 at this logit, so that even a product of several has finite derivatives.
_SAFE_LOGIT = 20
# The directions of a Hessian are taken all at once while they hold no more than so many runs of units do.
# The newer code generator makes one quick kernel of a loop over them.
_DIRECTIONS_TOGETHER = 8 if xla.HAS_OLD_GENERATOR else 2


def gradient(problem: Problem, z: Array, in_turn: bool = False) -> Array:
    """`in_turn` says that a processor takes one data set at a time, and so that `vmap` does not enclose this."""

    def of_part(part: Part) -> Array:
        if in_turn and (loop := _loop(problem, part, z)):
            return loop.only(1).sums(part, replace(problem, parts=()), z)[0]
        return jax.grad(lambda z: weighted_sum(problem, part, natural_values(part, z)))(z)

    return _over_chunks(problem, of_part, z, directions=lambda part: 1)


def derivatives(problem: Problem, z: Array, in_turn: bool = False) -> tuple[Array, Array, Array]:
    """The log-likelihood, its gradient and its Hessian. `in_turn` is as for `gradient`.

    A Hessian costs a pass for each direction, so it is taken in a unit's linear predictors or in the
    coefficients, whichever are fewer.
    """

    def of_part(part: Part) -> tuple[Array, ...]:
        if in_turn and (loop := _loop(problem, part, z)):
            return tuple(loop.sums(part, replace(problem, parts=()), z))
        if chain.predictor_count(part) >= len(z):
            return _in_coefficients(problem, part, z)
        rule = chain.in_a_loop if in_turn and chain.suits_a_loop(part) else chain.by_products
        return _in_predictors(part, problem, z, rule)

    like = (z[0], z, z[:, None] * z)
    return _over_chunks(problem, of_part, like, directions=lambda part: min(chain.predictor_count(part), len(z)))


def is_plain(problem: Problem) -> bool:
    """Whether its summaries, and its derivatives `in_turn`, are plain arithmetic throughout."""
    return all(map(chain.suits_a_loop, problem.parts)) and _is_plain(*shape_of(problem))


@lru_cache(maxsize=64)
def _is_plain(structure: Any, kinds: tuple) -> bool:
    problem = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
    ready, z = jax.eval_shape(summarised, problem), jax.ShapeDtypeStruct((problem.count,), float)
    summaries = (loop_for(_summaries, part, replace(problem, parts=())) for part in problem.parts)
    return all(summaries) and all(_loop(ready, part, z) for part in ready.parts)


def _summaries(part: Part, problem: Problem) -> Arrays:
    return with_summaries(unit_data(problem, part), problem.kernel)


def _loop(problem: Problem, part: Part, z: Any) -> Loop | None:
    return loop_for(_in_predictors, part, replace(problem, parts=()), z) if chain.suits_a_loop(part) else None


def _in_predictors(part: Part, problem: Problem, z: Array, rule: Callable = chain.for_one_unit) -> tuple[Array, ...]:
    total, etas = _of_predictors(problem, part, z)
    value, first, second = _second_order(total, etas, chain.directions(part, z.dtype), part, problem.run_work)
    return value, *rule(part, first, second, len(z))


def _second_order(
    function: Callable[[Any], Array], at: Any, directions: Any, part: Part, work: int
) -> tuple[Array, Any, Any]:
    """A function's value, its gradient, and the gradient's change along each of `directions`.

    Many directions that would overflow the cache together are taken in turn.
    """
    count = len(jax.tree.leaves(directions)[0])
    if count > 16 and count * part.units * part.size > _DIRECTIONS_TOGETHER * work:
        (value, first), change = jax.linearize(jax.value_and_grad(function), at)
        return value, first, lax.map(lambda direction: change(direction)[1], directions)

    def along(direction: Any) -> tuple[Array, Any, Any]:
        (value, first), (_, second) = jax.jvp(jax.value_and_grad(function), (at,), (direction,))
        return value, first, second

    return jax.vmap(along, out_axes=(None, None, 0))(directions)


def _guarded(part: Part, predictor: Predictor, eta: Array) -> Array:
    """The predictor, kept moderate in the units that have no weight, such as those that a resample left out.

    The fit may make their data all but impossible, and 0 times their infinite derivatives would spoil the sum.
    """
    if predictor.link != "logit" or eta.shape[-1] != part.units:
        return eta
    return jnp.where(part.data["_weight"] > 0, eta, lax.stop_gradient(jnp.clip(eta, -_SAFE_LOGIT, _SAFE_LOGIT)))


def _in_coefficients(problem: Problem, part: Part, z: Array) -> tuple[Array, Array, Array]:
    def total(z: Array) -> Array:
        values = {n: natural_value(p, _guarded(part, p, linear_predictor(p, z))) for n, p in part.predictors.items()}
        return weighted_sum(problem, part, values)

    return _second_order(total, z, jnp.eye(len(z), dtype=z.dtype), part, problem.run_work)


def _of_predictors(problem: Problem, part: Part, z: Array) -> tuple[Callable[[Arrays], Array], Arrays]:
    """The log-likelihood as a function of every unit's free linear predictors, and their values at z."""

    def total(etas: Arrays) -> Array:
        every = {n: etas[n] if n in etas else linear_predictor(p, z) for n, p in part.predictors.items()}
        return weighted_sum(problem, part, {n: natural_value(p, every[n]) for n, p in part.predictors.items()})

    return total, {
        name: _guarded(part, own.predictor, jnp.broadcast_to(linear_predictor(own.predictor, z), own.shape))
        for name, own in chain.free(part).items()
    }


def chunk_length(part: Part, directions: int, work: int = CACHED_WORK) -> int:
    """How many units to take at a time. Small parts are taken whole."""
    wanted = max(256, work // (part.size * directions))
    length = math.gcd(part.units, 1 << wanted.bit_length())
    return length if part.units * part.size * directions > 32 * work and length >= 32 else part.units


def _over_chunks(problem: Problem, function: Callable[[Part], Any], like: Any, directions: Callable) -> Any:
    """The sum of a function over all parts, a run of units at a time, so that memory stays flat."""

    def over_part(part: Part) -> Any:
        length = chunk_length(part, directions(part), problem.run_work)
        if length == part.units:
            return function(part)

        def add_chunk(i: Array, total: Any) -> Any:
            def cut(a: Array) -> Array:
                whole = a.ndim == 0 or a.shape[-1] != part.units
                return a if whole else lax.dynamic_slice_in_dim(a, i * length, length, a.ndim - 1)

            return jax.tree.map(jnp.add, total, function(jax.tree.map(cut, part)))

        chunks = part.units // length
        used = jnp.ceil(problem.share * chunks)
        total = lax.fori_loop(0, used.astype(jnp.int32), add_chunk, jax.tree.map(jnp.zeros_like, like))
        return jax.tree.map(lambda a: a * (chunks / used), total)

    return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *map(over_part, problem.parts))


@compiled(brief=True)
def input_derivatives(problem: Problem, z: Array) -> Array:
    """How the gradient changes with `shared["inputs"]`: (z, inputs)."""

    def slope(inputs: Array) -> Array:
        return gradient(summarised(replace(problem, shared=problem.shared | {"inputs": inputs})), z)

    return jax.jacfwd(slope)(problem.shared["inputs"])
