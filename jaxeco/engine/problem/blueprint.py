"""Everything the engine knows of a model: its pure functions, its parameters' columns and its data."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxeco.engine.problem.terms import RandomPart
from jaxeco.errors import DataError
from jaxeco.formulas.standard import Columns
from jaxeco.numerics.links import LINKS
from jaxeco.tables.layout import Places

Arrays = dict[str, Array]


class Kernel(NamedTuple):
    """A model's pure functions. Equal kernels share executables, so make no new closures for each model.

    `values` has each parameter on its natural scale and `data` the arrays of the `Layout`, both for one unit.

    log_likelihood(values, data): the unit's scalar.
    simulate(key, values, data): new responses, under the names that they have in `data`.
    summarise(data): more entries for `data`, worked out once for each data set and not at every step.
    additive: the log-likelihood reads only what `summarise` gives, and is linear in it. Units with the same
        parameter values then add up to one.
    statistic(values, data, kernel): a measure of misfit, from all units on the last axis: see `misfit.py`.
    resample(key, data): responses resampled within a unit, where the independent things are not the units.
    draw_inputs(key, shared): a draw of `shared["inputs"]`, if a normal one will not do.
    broadcasts: `log_likelihood` also works on all units at once, with units (or 1) on the last axis of every
        array. `vmap` moves that axis to the front, so this is 2 to 3 times faster where units have vectors.
    options: constants that the functions find in `data` as plain Python values.
    costly: a unit takes so long, as when it solves a differential equation, that a few are not padded to many.
    solve(data): the maximum in closed form, from all units on the last axis, as the `params`, `axes`, `ridge` and
        `flat` of a `Solution`. It spares the full solver to a model whose replicates mostly lie on a boundary.
    expected(values, data): the mean of each response, named and shaped as by `simulate`, with NaN for an entry that
        is no observation. It makes fitted values exact, and the residuals of a response that is true or false.
    tails(values, data): for each response, the pair P(Y < y) and P(Y <= y) at its observed value, for exact residuals.
        What these two leave out is estimated from `simulate`.
    """

    log_likelihood: Callable[..., Array]
    simulate: Callable[..., Arrays] | None = None
    summarise: Callable[..., Arrays] | None = None
    additive: bool = False
    statistic: Callable[..., Array] | None = None
    resample: Callable[..., Arrays] | None = None
    draw_inputs: Callable[..., Array] | None = None
    broadcasts: bool = False
    options: tuple[tuple[str, Any], ...] = ()
    costly: bool = False
    solve: Callable[..., tuple] | None = None
    expected: Callable[..., Arrays] | None = None
    tails: Callable[..., dict[str, tuple[Array, Array]]] | None = None


class HeldValues(NamedTuple):
    """A natural value for each of a parameter's cells that is fixed, and NaN for the others."""

    places: Places
    values: np.ndarray


class Linear(NamedTuple):
    """A parameter: the inverse link of its columns times their coefficients, or a fixed value.

    Where single cells are `held`, the columns cover only the others.
    """

    link: str
    columns: Columns
    fixed: float | None = None
    held: HeldValues | None = None


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A model on one data set, in NumPy arrays. `data`, `rows` and `shared` are those of its `Layout`.

    The engine works on the coefficients of the standardised columns, called z throughout. `starts` (starts, z)
    are the model's guesses. `shared["inputs"]`, if there, holds estimates from elsewhere that the likelihood
    takes as known, and `shared["inputs_root"]` a matrix whose product with its transpose is their covariance.
    With `random` terms the likelihood is an integral, and their scales are the last of the parameters.
    """

    kernel: Kernel
    parameters: dict[str, Linear]
    weights: np.ndarray
    data: dict[str, np.ndarray]
    rows: dict[str, np.ndarray]
    row_places: Places | None
    shared: dict[str, np.ndarray]
    starts: np.ndarray
    random: RandomPart | None = None

    @property
    def count(self) -> int:
        return self.starts.shape[1]

    def free(self) -> tuple[tuple[str, Linear, slice], ...]:
        """The parameters that have coefficients, each with its slice of z."""
        return self._free

    @cached_property
    def _free(self) -> tuple[tuple[str, Linear, slice], ...]:
        found, first = [], 0
        for name, linear in self.parameters.items():
            if count := linear.columns.count:
                found.append((name, linear, slice(first, first := first + count)))
        return tuple(found)

    def given(self, effects: np.ndarray | None) -> "Blueprint":
        """The ordinary model that has these effects as offsets, or none. Its coefficients are the first of these."""
        if self.random is None:
            return self
        parameters = {name: linear for name, linear in self.parameters.items() if name not in self.random.parameters}
        for name, shift in ({} if effects is None else self.random.shifts(effects)).items():
            columns = parameters[name].columns
            offset = shift if columns.offset is None else columns.offset + shift
            parameters[name] = parameters[name]._replace(columns=replace(columns, offset=offset))
        count = sum(linear.columns.count for linear in parameters.values())
        return replace(self, parameters=parameters, starts=self.starts[:, :count], random=None)

    def with_copies(self, copies: np.ndarray) -> "Blueprint":
        """Resampled: each unit counts this many times. With random terms, each copy of a group has its own effects."""
        if self.random is None:
            return replace(self, weights=copies)
        return replace(self, random=replace(self.random, copies=copies))

    def require_fixed(self) -> None:
        """For work that would otherwise go on as if the random terms were not there."""
        if self.random is not None:
            raise DataError(
                "This is not available for a model with random terms, such as (1 | group), s(x) or gp(x, y)."
            )

    @cached_property
    def to_user(self) -> np.ndarray:
        matrix = np.zeros((self.count, self.count))
        for _, linear, own in self.free():
            matrix[own, own] = linear.columns.to_user
        return matrix

    @cached_property
    def from_user(self) -> np.ndarray:
        return np.linalg.inv(self.to_user)

    @cached_property
    def reach(self) -> np.ndarray:
        return np.concatenate([[], *[linear.columns.reach for _, linear, _ in self.free()]])

    @cached_property
    def has_units(self) -> np.ndarray:
        """Which coefficients have no link, and so are in the data's own units, which may be of any size."""
        flags = np.zeros(self.count, bool)
        for _, linear, own in self.free():
            flags[own] = linear.link == "identity"
        return flags

    @cached_property
    def centre(self) -> np.ndarray:
        """Ordinary values: the middle of a bounded parameter's range, else the model's first guess."""
        centre = self.starts[0].copy()
        for _, linear, own in self.free():
            if LINKS[linear.link].upper < np.inf:
                centre[own] = linear.columns.coefficients(0.0)
        return centre

    def digest(self) -> str:
        """The same for the same model and data. Standardised columns are rounded: machines differ in them."""
        digest = hashlib.sha256(repr([(n, p.link, p.fixed) for n, p in self.parameters.items()]).encode())
        arrays = [self.weights, *self.data.values(), *self.rows.values()]
        arrays += [array.astype(np.float32) for array in self.shared.values()]
        arrays += [linear.held.values for linear in self.parameters.values() if linear.held is not None]
        for _, linear, _ in self.free():
            arrays += [np.round(chunk, 6) + 0.0 for _, chunk in linear.columns.chunks()]
        if self.random is not None:
            digest.update(repr([self.random.integration, *(term.parameter for term in self.random.terms)]).encode())
            arrays += [] if self.random.copies is None else [self.random.copies]
            arrays += [array for term in self.random.terms for array in (term.level, np.round(term.columns, 6) + 0.0)]
        for array in arrays:
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()
