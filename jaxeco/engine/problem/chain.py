"""The chain rule, from derivatives in each unit's linear predictors to derivatives in z.

`first` has the slopes in each free parameter's predictors, and `second` their changes along the `directions`.
Matrix products suit many data sets at once. For one small data set a processor spends longer setting each product up
than on its arithmetic, so there it is taken for one unit, and `loops` adds the units up.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.engine.problem.blueprint import Arrays
from jaxeco.engine.problem.loops import loop_for
from jaxeco.engine.problem.packing import Part, Predictor

# A loop has an instruction for each multiplication that one unit needs, and with more it is slow to compile.
_MOST_MULTIPLICATIONS = 300
# On fewer units than this there is little to gain.
_LEAST_UNITS = 32


class Free(NamedTuple):
    """A predictor that has coefficients. `shape` has the slots along which it really varies, and then the units.

    `rows` are its own among the `directions`.
    """

    predictor: Predictor
    shape: tuple[int, ...]
    rows: range

    @property
    def coefficients(self) -> int:
        return sum(len(block) for block in self.predictor.blocks)


def free(part: Part) -> dict[str, Free]:
    found, used = {}, 0
    for name, p in part.predictors.items():
        if p.blocks:
            offset = () if p.offset is None else p.offset.shape[:-1]
            slots = jnp.broadcast_shapes(*(block.shape[1:-1] for block in p.blocks), offset)
            found[name] = Free(p, (*slots, part.units), range(used, used := used + math.prod(slots)))
    return found


def predictor_count(part: Part) -> int:
    return sum(len(own.rows) for own in free(part).values())


def directions(part: Part, dtype: Any) -> Arrays:
    """Units are independent, so each direction moves the same predictor of every unit at once."""
    count, found = predictor_count(part), {}
    for name, own in free(part).items():
        moved = np.eye(count, len(own.rows), -own.rows.start, dtype=dtype).reshape(count, *own.shape[:-1], 1)
        found[name] = jnp.broadcast_to(moved, (count, *own.shape))
    return found


def _design(own: Free) -> Array:
    """(coefficients, rows, units)."""
    dense = jnp.concatenate([jnp.broadcast_to(block, (len(block), *own.shape)) for block in own.predictor.blocks])
    return dense.reshape(len(dense), -1, own.shape[-1])


def by_products(part: Part, first: Arrays, second: Arrays, count: int) -> tuple[Array, Array]:
    """The gradient and the Hessian in `count` coefficients."""
    each = free(part)
    designs = {name: _design(own) for name, own in each.items()}

    def placed(block: Array, *names: str) -> Array:
        edges = [(each[n].predictor.first, count - each[n].predictor.first - each[n].coefficients, 0) for n in names]
        return lax.pad(block, jnp.zeros((), block.dtype), edges)

    names, dtype = list(each), part.data["_weight"].dtype
    slope, half = jnp.zeros(count, dtype), jnp.zeros((count, count), dtype)
    for i, b in enumerate(names):
        slope += placed(_contract(first[b].reshape(-1, part.units), designs[b]), b)
        for a in names[: i + 1]:
            cross = second[b].reshape(len(second[b]), -1, part.units)[each[a].rows.start : each[a].rows.stop]
            block = _contract((cross * designs[b][:, None]).sum(axis=2), designs[a])
            half += placed(block * (0.5 if a == b else 1), b, a)
    return slope, half + half.T


def _contract(left: Array, right: Array) -> Array:
    """The sum over the last two axes of both. What differs between data sets goes left, where it is not transposed."""
    return jnp.inner(left.reshape(*left.shape[:-2], -1), right.reshape(*right.shape[:-2], -1))


def suits_a_loop(part: Part) -> bool:
    widths = [len(own.rows) for own in free(part).values() for _ in range(own.coefficients)]
    multiplications = sum(widths) * (predictor_count(part) + (len(widths) + 1) / 2)
    return 0 < multiplications <= _MOST_MULTIPLICATIONS and part.units >= _LEAST_UNITS


def in_a_loop(part: Part, first: Arrays, second: Arrays, count: int) -> tuple[Array, ...]:
    """As `by_products`, where the likelihood cannot be written out but this rule can."""
    given, z = (replace(part, data={"_weight": part.data["_weight"]}), first, second), np.empty(count)
    loop = loop_for(_of_given, given, z)
    return by_products(part, first, second, count) if loop is None else tuple(loop.sums(given, z))


def _of_given(given: tuple[Part, Arrays, Arrays], z: Array) -> tuple[Array, Array]:
    return for_one_unit(*given, len(z))


def for_one_unit(part: Part, first: Arrays, second: Arrays, count: int) -> tuple[Array, Array]:
    """As `by_products`, to be written out. Only half of each symmetric matrix is read, and so worked out."""
    each, columns = free(part), []
    for own in each.values():
        edges = (own.predictor.first, count - own.predictor.first - own.coefficients)
        columns.append(jnp.pad(_design(own)[..., 0].T, [(0, 0), edges]))
    design = jnp.concatenate(columns)
    slopes = jnp.concatenate([first[name].ravel() for name in each])
    changes = jnp.concatenate([second[name].reshape(len(design), -1) for name in each], axis=1)
    return slopes @ design, _mirrored(design.T @ (_mirrored(changes) @ design))


def _mirrored(matrix: Array) -> Array:
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)
