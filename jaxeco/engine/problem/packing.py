"""A blueprint as padded arrays, with units on the last axis, where the processor's vectors run along them.

Data are arguments of the compiled functions and never constants, so equal shapes share an executable.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from jaxeco.engine.problem.blueprint import Blueprint, Kernel, Linear
from jaxeco.limits import check_limit
from jaxeco.tables.layout import Places

_STATIC = {"static": True}
# Up to this many numbers in a Hessian, padding costs less time than compiling for the exact shapes would.
_SMALL_WORK = 1_500_000
# Fewer units than this take no less time.
_LEAST_STACKED = 32
# A run of units with about this many intermediate numbers stays in a processor's cache.
CACHED_WORK = 1 << 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Predictor:
    """Blocks of shape (coefficients, *slots, units), with 1 for any axis that they do not vary along.

    They take their coefficients in turn from z[first:]. `fixed` is None or NaN for a free parameter, and may be
    an array (*slots, units or 1) that is NaN on the free cells.
    """

    blocks: tuple[Any, ...]
    offset: Any
    fixed: Any
    first: int = field(metadata=_STATIC)
    slots: tuple[int, ...] = field(metadata=_STATIC)
    link: str = field(metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """Units of about one width. `data` includes each unit's `_weight`, which is 0 for padding, and its `_id`."""

    predictors: dict[str, Predictor]
    data: dict[str, Any]

    @property
    def units(self) -> int:
        return self.data["_weight"].shape[-1]

    @property
    def size(self) -> int:
        """Roughly the numbers that one unit's likelihood handles."""
        slots = sum(math.prod(predictor.slots) for predictor in self.predictors.values())
        return max(slots, *(math.prod(array.shape[:-1]) for array in self.data.values()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """What the compiled functions take. With a `share` below 1, a large part is judged by its first units.

    A large part is taken in runs of units with about `run_work` intermediate numbers.
    """

    parts: tuple[Part, ...]
    shared: dict[str, Any]
    share: Any
    kernel: Kernel = field(metadata=_STATIC)
    count: int = field(metadata=_STATIC)
    run_work: int = field(default=CACHED_WORK, metadata=_STATIC)

    @property
    def size(self) -> int:
        return sum(part.units * part.size for part in self.parts)


def pack(
    blueprint: Blueprint, purpose: Literal["fit", "exact", "stack"] = "exact", at_least: tuple[int, int] | None = None
) -> Problem:
    """Lay a blueprint out for the compiled functions.

    "exact" wastes least, for work that is repeated thousands of times. `at_least` (units, width) pads it so
    that designs of several sizes share executables. For a "fit", a small problem is padded to one of a few
    shapes, and a large one has its equal units merged and its order shuffled, so that any run is a fair sample.
    For a "stack" only its units are padded, and its shape does not depend on the values of its data.
    """
    blueprint.require_fixed()
    widths = unit_widths(blueprint)
    groups = _buckets(widths)
    count, work = _general_count(blueprint), _general_work(blueprint, widths)
    general = purpose == "fit" and work <= _SMALL_WORK
    parts, cheap = [], not blueprint.kernel.costly
    for units in groups:
        width = int(widths[units].max())
        width = max(width if width <= 8 else _round_up(width, 2 if general else 4), (at_least or (0, 0))[1])
        if purpose == "fit" and not general:
            units = np.random.default_rng(0).permutation(units)
        part = _Packer(blueprint, units, width).part(count if general else None)
        if general:
            least = 256 if width <= 8 and cheap else 1
            parts.append(_padded(part, max(_round_up(part.units, 1 if work < _SMALL_WORK / 16 else 4), least)))
        elif purpose == "stack":
            parts.append(_padded(part, _staggered(max(_round_up(part.units, 2), _LEAST_STACKED if cheap else 1))))
        elif at_least:
            parts.append(_padded(part, _round_up(max(part.units, at_least[0]), 5)))
        else:
            part = _merged(part) if purpose == "fit" else part
            parts.append(_padded(_squeezed(part), _round_up(part.units, 5)))
    shared = {name: canonical(array) for name, array in blueprint.shared.items()}
    return Problem(tuple(parts), shared, np.float64(1), blueprint.kernel, count if general else blueprint.count)


def is_small(blueprint: Blueprint) -> bool:
    """Whether a fit pads it to one of a few shapes."""
    return _general_work(blueprint, unit_widths(blueprint)) <= _SMALL_WORK


def _general_count(blueprint: Blueprint) -> int:
    return max(16, _round_up(blueprint.count, 1))


def _general_work(blueprint: Blueprint, widths: np.ndarray) -> float:
    count, width = _general_count(blueprint), widths.sum() / len(widths)
    places = [linear.columns.places for linear in blueprint.parameters.values()]
    slots = sum(max(each.steps, 1) * (width if each.position is not None else 1) for each in places)
    # Many coefficients mean many steps too, and dense columns cost more in each.
    return len(widths) * slots * count * (count / 16) ** 3


def unpack(blueprint: Blueprint, problem: Problem, arrays: list[Any], by_row: bool = False) -> np.ndarray:
    """One array for each part of an exact problem as one with units first, or with a value for each row."""
    places, result = blueprint.row_places, None
    for part, array in zip(problem.parts, arrays, strict=True):
        ids = np.asarray(part.data["_id"])
        real = np.unique(ids, return_index=True)[1]
        array = np.moveaxis(np.asarray(array), -1, 0)
        if by_row and places is not None and places.unit is not None:
            local = _local(ids[real], len(blueprint.weights), real)[places.unit]
            at, length = np.flatnonzero(local >= 0), len(local)
            values = array[(local[at], *(i[at] for i in (places.step, places.position) if i is not None))]
        else:
            at, length, values = ids[real], len(blueprint.weights), array[real]
        result = np.zeros((length, *values.shape[1:]), values.dtype) if result is None else result
        result[at] = values
    assert result is not None
    return result


def unit_widths(blueprint: Blueprint) -> np.ndarray:
    widths, places = np.ones(len(blueprint.weights), dtype=int), blueprint.row_places
    if places is not None:
        widths[: len(places.widths)] = places.widths
    return widths


def _buckets(widths: np.ndarray) -> list[np.ndarray]:
    """Units in groups of similar width, so that one long unit does not pad all the others."""
    if widths.max() <= max(8, 2 * widths.mean()):
        return [np.arange(len(widths))]
    rank = np.ceil(np.log2(np.maximum(widths, 4)) / 2)
    return [np.flatnonzero(rank == value) for value in np.unique(rank)]


def _round_up(n: int, bits: int) -> int:
    """The next number with at most this many leading binary digits."""
    step = 1 << max(n.bit_length() - bits, 0)
    return -(-n // step) * step


def _staggered(units: int) -> int:
    """A few more, if a small part's rows would lie a multiple of 1,024 bytes apart and so collide in the cache."""
    return units + 8 if units % 128 == 0 and units <= 1024 else units


def _local(units: np.ndarray, total: int, positions: np.ndarray) -> np.ndarray:
    local = np.full(total, -1)
    local[units] = positions
    return local


def canonical(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array.astype({"f": np.float64, "i": np.int32, "u": np.int32, "b": bool}[array.dtype.kind], copy=False)


class _Packer:
    def __init__(self, blueprint: Blueprint, units: np.ndarray, width: int) -> None:
        self.blueprint, self.units, self.width = blueprint, units, width
        self.local = _local(units, len(blueprint.weights), np.arange(len(units)))

    def part(self, general_count: int | None) -> Part:
        blueprint = self.blueprint
        data = {**blueprint.data, "_weight": blueprint.weights.astype(float), "_id": np.arange(len(self.local))}
        data = {name: np.moveaxis(canonical(array)[self.units], 0, -1) for name, array in data.items()}
        if (places := blueprint.row_places) is not None and places.unit is not None:
            rows = {**blueprint.rows, "mask": np.ones(len(places.unit), dtype=bool)}
            data |= {name: self.scatter(canonical(array), places) for name, array in rows.items()}
        firsts = {name: own.start for name, _, own in blueprint.free()}
        predictors = {name: self.predictor(p, firsts.get(name, 0)) for name, p in blueprint.parameters.items()}
        if general_count is not None:
            predictors = {
                name: self.general(predictor, general_count, blueprint.parameters[name].columns.places)
                for name, predictor in predictors.items()
            }
        return Part(predictors, data)

    def slots(self, places: Places) -> tuple[int, ...]:
        return (places.steps,) * (places.step is not None) + (self.width,) * (places.position is not None)

    def scatter(self, values: np.ndarray, places: Places) -> np.ndarray:
        """(cells, ...) as (..., *slots, units)."""
        shape = (*values.shape[1:], *self.slots(places), len(self.units))
        check_limit("array_cells", math.prod(shape), f"The padded data need {math.prod(shape):,} numbers")
        local = self.local[places.unit]
        here = slice(None) if len(self.units) == len(self.local) else local >= 0
        index: list[Any] = [i[here] for i in (places.step, places.position, local) if i is not None]
        result = np.zeros(shape, values.dtype)
        result[(..., *index)] = np.moveaxis(values[here], 0, -1)
        return result

    def predictor(self, linear: Linear, first: int) -> Predictor:
        columns, slots = linear.columns, self.slots(linear.columns.places)
        blocks = []
        if count := columns.by_step.shape[1]:
            by_step = columns.by_step[:1] if (columns.by_step == columns.by_step[0]).all() else columns.by_step
            blocks.append(by_step.T.reshape(count, -1, *(1,) * len(slots)))
        if count := columns.by_unit.shape[1]:
            # Units after the last that has a cell have no row here, and never use the value.
            by_unit = columns.by_unit.take(self.units, axis=0, mode="clip")
            blocks.append(by_unit.T.reshape(count, *(1,) * len(slots), -1))
        if columns.by_cell.shape[1]:
            blocks.append(self.scatter(columns.by_cell, columns.places))
        offset = None if columns.offset is None else self.scatter(columns.offset, columns.places)
        return Predictor(tuple(blocks), offset, self.fixed(linear), first, slots, linear.link)

    def fixed(self, linear: Linear) -> Any:
        if linear.held is None:
            return None if linear.fixed is None else np.float64(linear.fixed)
        places, values = linear.held
        if places.unit is None:
            return values[:, None]
        return np.where(self.scatter(~np.isnan(values), places), self.scatter(values, places), np.nan)

    def general(self, predictor: Predictor, count: int, places: Places) -> Predictor:
        """One dense block over all the coefficients, whose shape says nothing of the formula."""
        shape = (*predictor.slots, 1 if places.unit is None else len(self.units))
        dense, first = np.zeros((count, *shape)), predictor.first
        for block in predictor.blocks:
            dense[first : (first := first + len(block))] = block
        offset = np.zeros(shape) if predictor.offset is None else predictor.offset
        fixed = np.float64(np.nan) if predictor.fixed is None else predictor.fixed
        return replace(predictor, blocks=(dense,), offset=offset, fixed=fixed, first=0)


def _taken(part: Part, index: np.ndarray) -> Part:
    units = part.units
    return jax.tree.map(lambda a: a.take(index, axis=-1) if a.ndim and a.shape[-1] == units else a, part)


def _padded(part: Part, units: int) -> Part:
    """Padding repeats a real unit with no weight, so that it is as safe to evaluate as the data are."""
    padded = _taken(part, np.minimum(np.arange(units), part.units - 1))
    padded.data["_weight"][part.units :] = 0
    return padded


def _squeezed(part: Part) -> Part:
    """Data that all units share are stored once, and so is whatever is computed from them alone."""
    same = {k: a[..., :1] for k, a in part.data.items() if k != "_weight" and (a == a[..., :1]).all()}
    return replace(part, data=part.data | same)


def _merged(part: Part) -> Part:
    """Equal units as one with their summed weight, if that at least halves a sample of them."""

    def groups(part: Part) -> tuple[np.ndarray, np.ndarray]:
        data = {name: array for name, array in part.data.items() if name not in ("_weight", "_id")}
        code = np.zeros(part.units, np.uint64)
        for array in jax.tree.leaves((part.predictors, data)):
            for row in array.reshape(-1, part.units) if array.ndim and array.shape[-1] == part.units else ():
                code = pd.util.hash_array(code) ^ pd.util.hash_array(row)
        return np.unique(code, return_index=True, return_inverse=True)[1:]

    if part.units < 4096 or len(groups(_taken(part, np.arange(4096)))[0]) > 2048:
        return part
    first, group = groups(part)
    merged = _taken(part, first)
    merged.data["_weight"] = np.bincount(group, part.data["_weight"])
    return merged
