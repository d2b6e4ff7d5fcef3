"""A formula and its cells as a model matrix, with everything learnt from the data kept for new data."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.columns.memo import MOST_ROWS, Memo, column_key, value_key
from jaxeco.columns.source import first_few, fold, show
from jaxeco.errors import TooLittleDataError
from jaxeco.formulas.expression import Expression
from jaxeco.formulas.formula import Formula
from jaxeco.formulas.standard import Columns, Standardiser, check_size
from jaxeco.limits import check_limit, is_within
from jaxeco.tables.layout import Cells
from jaxeco.tables.levels import level_codes

Term = tuple[Expression, ...]
# The numbers that each memo may hold: 32 MB. An entry counts as at least a thousand, for its keys and names.
_ROOM, _LEAST_SIZE = 4_000_000, 1000
# See `KeyedMatrix`.
_KEYED_COPIES = 16


class _Recipe(NamedTuple):
    """A column's name, its term, and which level or column of each of the term's expressions it multiplies."""

    name: str
    term: Term
    picks: list[int | None]


class _Evaluated(NamedTuple):
    """An expression on a model's own cells, with what it learnt there. A factor's `values` are codes of `levels`."""

    values: np.ndarray
    levels: pd.Index | None
    learnt: dict


_expressions: Memo[_Evaluated] = Memo(_ROOM, lambda found: 4 * found.values.size + _LEAST_SIZE)
_matrices: Memo[dict[str, Any]] = Memo(
    _ROOM, lambda made: made["columns"].cells * (made["columns"].count + 4) + _LEAST_SIZE
)


def _cells_key(cells: Cells, weights: np.ndarray | None) -> Hashable | None:
    """All that a model matrix depends on but its formula and variables, or None if it is too large to remember."""
    if len(cells) > MOST_ROWS or any(len(source) > MOST_ROWS for source, _ in cells.tables):
        return None
    return cells.key, value_key(weights)


def _reading_key(cells_key: Hashable | None, cells: Cells, variables: Iterable[str]) -> Hashable | None:
    if cells_key is None:
        return None
    return cells_key, *[(name, column_key(*cells.locate(name)[::2])) for name in variables]


class FormulaMatrix:
    """The columns of one parameter: `names` as the user sees them and `columns` as the solver does.

    Equal formulas on equal covariates share their columns, and different ones share their expressions' values.
    """

    def __init__(self, formula: Formula, cells: Cells, weights: np.ndarray | None = None) -> None:
        self.formula, self.cells = formula, cells
        cells_key = _cells_key(cells, weights)
        reading = _reading_key(cells_key, cells, formula.variables)
        key = None if reading is None else (formula.key, reading)
        vars(self).update(_matrices.get(key, lambda: self._make(weights, cells_key)))

    def _make(self, weights: np.ndarray | None, cells_key: Hashable | None) -> dict[str, Any]:
        """Sets the other attributes, and returns them. None of them refers to the table."""
        cells, found = self.cells, {}
        for e in self.formula.expressions:
            reading = _reading_key(cells_key, cells, e.variables)
            found[e] = _expressions.get(None if reading is None else (e, reading), partial(self._learn, e, weights))
        self._learnt = {e: each.learnt for e, each in found.items()}
        self._levels = {e: each.levels for e, each in found.items() if each.levels is not None}
        values = {e: each.values for e, each in found.items()}
        self._recipes = self._plan(values)
        if not is_within("array_cells", len(cells) * len(self._recipes)):
            check_size(self._columns(values, len(cells)), cells.places, len(cells))
        standardiser = Standardiser(self._columns(values, len(cells)), cells.places, weights, len(cells))
        aliased = standardiser.aliased()
        self._allow_aliases(aliased, values)
        self._recipes = [recipe for j, recipe in enumerate(self._recipes) if j not in aliased]
        self.names = [recipe.name for recipe in self._recipes]
        self.columns: Columns = standardiser.columns(aliased, self._offset(values))
        return {name: part for name, part in vars(self).items() if name not in ("formula", "cells")}

    @property
    def variables(self) -> list[str]:
        return self.formula.variables

    @property
    def is_categorical(self) -> bool:
        """Whether the parameter depends on factors alone, if on anything."""
        return all(e in self._levels for e in self.formula.expressions)

    @property
    def factors(self) -> list[str]:
        """The variables that have levels, and so take only the values that were met."""
        return [variable for e in self._levels for variable in e.variables]

    @property
    def column_terms(self) -> list[Term]:
        """The term that each column belongs to."""
        return [recipe.term for recipe in self._recipes]

    @property
    def trends(self) -> list[str]:
        """The variables that enter bare, as straight lines."""
        return [fold(e.label) for e in self.formula.expressions if self._learnt[e].get("kind") == "numbers"]

    @property
    def has_transforms(self) -> bool:
        """Whether a term, such as `scale(x)` or a spline, would be another function on other data."""
        return any(key != "kind" for learnt in self._learnt.values() for key in learnt)

    def on(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The user-scale columns (cells, names) and the offset (cells,) for any cells."""
        values = {e: self._encode(e, cells) for e in self.formula.expressions}
        for factors, seen in self._combinations.items():
            unseen = ~np.isin(self._combination(factors, values), seen)
            advice = f"The fit never met this combination of {' and '.join(e.label for e in factors)}."
            cells.refuse(unseen, factors[0].variables, advice)
        offset = self._offset(values)
        matrix = np.column_stack([np.empty((len(cells), 0)), *self._columns(values, len(cells))])
        return matrix, np.zeros(len(cells)) if offset is None else offset

    def _learn(self, expression: Expression, weights: np.ndarray | None) -> _Evaluated:
        learnt: dict = {}
        value = expression.evaluate(self.cells, learnt, weights)
        if expression.variables == (expression.label,):
            learnt["kind"] = "labels" if isinstance(value, pd.Categorical) else "numbers"
        if not isinstance(value, pd.Categorical):
            return _Evaluated(value, None, learnt)
        if len(value.categories) < 2:
            raise TooLittleDataError(
                f"{self._where}: {expression.label} has only the level {show(value.categories[0])}. Remove it."
            )
        return _Evaluated(value.codes, value.categories, learnt)

    def _encode(self, expression: Expression, cells: Cells) -> np.ndarray:
        value: Any = expression.evaluate(cells, self._learnt[expression])
        if expression not in self._levels:
            return value
        return level_codes(value, self._levels[expression], cells, expression.variables)

    def _plan(self, values: dict[Expression, np.ndarray]) -> list[_Recipe]:
        """As in R, a factor drops its first level wherever the term without it is in the model too."""
        present, plans = {frozenset(term) for term in self.formula.terms}, []
        self._overlapping: set[Term] = set()
        for term in self.formula.terms:
            choices: list[list[tuple[str, int | None]]] = []
            for e in term:
                if e in self._levels:
                    first = int(frozenset(term) - {e} in present)
                    levels = enumerate(self._levels[e][first:], first)
                    contrast = "T." if first else ""
                    choices.append([(f"{e.label}[{contrast}{level}]", i) for i, level in levels])
                    if len(term) > 1 and (not first or sum(other in self._levels for other in term) > 1):
                        self._overlapping.add(term)
                elif values[e].ndim == 2:
                    choices.append([(f"{e.label}[{i + 1}]", i) for i in range(values[e].shape[1])])
                else:
                    choices.append([(e.label, None)])
            if all(e in self._levels for e in term):
                present.add(frozenset())
            plans.append((term, choices))
        count = sum(math.prod(map(len, choices)) for _, choices in plans)
        check_limit("design_columns", count, f"{self._where}: it makes {count:,} columns")
        return [
            _Recipe(":".join(name for name, _ in picks[::-1]) or "Intercept", term, [i for _, i in picks[::-1]])
            for term, choices in plans
            for picks in itertools.product(*choices[::-1])
        ]

    def _columns(self, values: dict[Expression, np.ndarray], length: int) -> Iterator[np.ndarray]:
        for _, term, picks in self._recipes:
            column = np.ones(length)
            for e, pick in zip(term, picks, strict=True):
                column *= values[e] == pick if e in self._levels else values[e] if pick is None else values[e][:, pick]
            yield column

    def _offset(self, values: dict[Expression, np.ndarray]) -> np.ndarray | None:
        return np.sum([values[e] for e in self.formula.offsets], axis=0) if self.formula.offsets else None

    def _allow_aliases(self, aliased: dict[int, list[int]], values: dict[Expression, np.ndarray]) -> None:
        """Crossed factors with an empty combination need fewer columns. Any other repeat is a mistake."""
        self._combinations: dict[Term, np.ndarray] = {}
        for j, others in aliased.items():
            name, term, _ = self._recipes[j]
            if term not in self._overlapping:
                partners = first_few([self._recipes[k].name for k in others], 6)
                fault = f"is collinear with {partners}" if others else "is 0 on every row"
                raise TooLittleDataError(
                    f"{self._where}: {name} {fault}, so the data cannot show its effect. Remove a term."
                )
            factors = tuple(e for e in term if e in self._levels)
            self._combinations[factors] = np.unique(self._combination(factors, values))

    def _combination(self, factors: Term, values: dict[Expression, np.ndarray]) -> np.ndarray:
        return np.ravel_multi_index([values[e] for e in factors], [len(self._levels[e]) for e in factors])

    @property
    def _where(self) -> str:
        return f"The formula of {self.formula.parameter}, {self.formula.text[:200]!r}"


class KeyedMatrix:
    """One coefficient for each of `Cells.keyed`."""

    is_categorical, trends = True, ()

    def __init__(self, parameter: str, cells: Cells) -> None:
        # The maps between all of a model's coefficients are square, and several times the size of this one's.
        check_limit(
            "array_cells",
            _KEYED_COPIES * len(cells) ** 2,
            f"The {len(cells):,} values of {parameter} need too many numbers",
        )
        self.cells, self._keys = cells, cells.tables[0][0].frame
        self.variables = self.factors = list(self._keys)
        keys = self._keys.itertuples(index=False) if self.variables else [("Intercept",)]
        self.names = [", ".join(map(str, key)) for key in keys]
        self.columns = Columns.plain(cells.places, np.eye(len(cells)))

    def on(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        match = np.ones((len(cells), len(self.names)), dtype=bool)
        for name in self.variables:
            known = self.cells.read(name, "labels")
            match &= level_codes(cells.read(name, "labels"), known.categories, cells, [name])[:, None] == known.codes
        cells.refuse(~match.any(axis=1), self.variables, "The fit never met this combination of keys.")
        return match.astype(float), np.zeros(len(cells))


ModelMatrix = FormulaMatrix | KeyedMatrix
