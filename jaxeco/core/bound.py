"""A model's specification with its formulas bound to it: what results, plots and saved files know of a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxeco import registry
from jaxeco.arguments import one_of
from jaxeco.core.cases import Cases
from jaxeco.core.declarations import Recipe
from jaxeco.core.held import Held
from jaxeco.core.parameters import Parameter
from jaxeco.core.quantity import Coefficients, LinearQuantity, Quantity
from jaxeco.core.random_terms import RandomTerms
from jaxeco.core.specification import Specification
from jaxeco.engine.problem.blueprint import Blueprint
from jaxeco.engine.problem.packing import Problem, pack
from jaxeco.errors import DataError
from jaxeco.formulas.matrices import FormulaMatrix, ModelMatrix
from jaxeco.numerics.links import LINKS
from jaxeco.storage.saving import Form, Function
from jaxeco.tables.fingerprint import fingerprint
from jaxeco.tables.layout import Layout

_TIME_STEPS = {"visit", "season", "occasion"}


@lru_cache(maxsize=64)
def index_of(terms: tuple[tuple[str, str], ...]) -> pd.MultiIndex:
    """Made once for all the groups of a table. Factorising the names here is much quicker than pandas' way."""
    levels = [{name: code for code, name in enumerate(sorted({term[i] for term in terms}))} for i in range(2)]
    codes = [[level[term[i]] for term in terms] for i, level in enumerate(levels)]
    return pd.MultiIndex(list(map(list, levels)), codes, names=["parameter", "term"], verify_integrity=False)


@dataclass(frozen=True, eq=False)
class Bound:
    """`binding.bind` makes one. A replicate or a design is a copy with a change.

    `parameters` are those that this model has, and `matrices` the columns of those that are not fixed.
    `changes` has what no table holds of a bootstrap's data set: its resampled `_weight` and redrawn `inputs`.
    `rebind` makes it again from the recipe, since a specification's functions need not pickle.
    `held` has the values that are fixed for single cells, and `random` the formulas' random terms.
    """

    recipe: Recipe
    specification: Specification
    parameters: Mapping[str, Parameter]
    matrices: Mapping[str, ModelMatrix]
    blueprint: Blueprint
    rebind: Callable[..., "Bound"]
    changes: Mapping[str, np.ndarray] = field(default_factory=dict)
    has_responses: bool = True
    is_replicate: bool = False
    held: Mapping[str, Held] = field(default_factory=dict)
    random: RandomTerms | None = None

    def __reduce__(self) -> tuple:
        return self.rebind, (self.recipe, self.changes, self.has_responses, self.is_replicate)

    @property
    def name(self) -> str:
        return self.recipe.declaration.kind.__name__

    @property
    def layout(self) -> Layout:
        return self.specification.layout

    @property
    def fixed(self) -> Mapping[str, float]:
        """The parameters that are fixed as a whole."""
        return {name: value for name, value in self.recipe.arguments["fixed"].items() if name not in self.held}

    @property
    def dropped(self) -> pd.DataFrame:
        return self.layout.table.dropped

    @property
    def n_obs(self) -> int:
        return round(self.specification.sample_size(self.blueprint.weights))

    @cached_property
    def index(self) -> pd.MultiIndex:
        """Each coefficient's (parameter, term)."""
        return index_of(self.terms).copy()

    @property
    def terms(self) -> tuple[tuple[str, str], ...]:
        """The same in plain Python, which is quicker for hundreds of models."""
        return tuple([(name, term) for name, matrix in self.matrices.items() for term in matrix.names])

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients.of(self.index)

    @property
    def is_log_scale(self) -> np.ndarray:
        """Which coefficients are logs of random terms' spreads or ranges, for which 0 does not mean no effect."""
        scales = () if self.random is None else self.random.part.parameters
        return np.array([name in scales and self.parameters[name].link == "log" for name, _ in self.terms], bool)

    @cached_property
    def problem(self) -> Problem:
        return pack(self.blueprint)

    @property
    def effects(self) -> tuple[str, ...]:
        """The parameters that are random effects. A model with any has no maximum worth finding, and only samples."""
        hierarchy = self.specification.hierarchy
        families = () if hierarchy is None else hierarchy.families
        return tuple(name for family in families for name in (family.shared, family.own) if name in self.parameters)

    @property
    def title(self) -> str:
        formulas = [f"{name} ~ {m.formula.text}" for name, m in self.matrices.items() if isinstance(m, FormulaMatrix)]
        fixed = [f"{name} = {value:g}" for name, value in self.fixed.items()]
        fixed += [f"{name}[{key}] = {x:g}" for name, held in self.held.items() for key, x in held.values.items()]
        terms = formulas if self.specification.title is None else [self.specification.title]
        return f"{self.name}({', '.join(terms + fixed)})"

    @property
    def notes(self) -> list[str]:
        """What a reader should know of the data and the formulas."""
        notes, table = list(self.specification.notes), self.layout.table
        for name, matrix in self.matrices.items():
            for step in sorted(_TIME_STEPS.intersection(matrix.trends)):
                notes.append(f"In {name}, {step} is a linear trend. C({step}) would give each its own value.")
        notes += [] if self.random is None else self.random.notes
        if table.unsurveyed:
            notes.append(f"Rows with no response, taken as not surveyed: {table.unsurveyed:,}.")
        if len(table.dropped):
            notes.append(f"Rows left out, which `dropped` lists: {len(table.dropped):,}.")
        return notes

    @property
    def plotted(self) -> list[str]:
        """The quantities that `plot()` draws unless told otherwise."""
        return list(self.specification.plotted or self.matrices or self.parameters)

    def as_model(self) -> Any:
        """The user's side of it: an instance of its model's class."""
        model = object.__new__(self.recipe.declaration.kind)
        model.internal = self
        return model

    def variables(self, name: str, with_held: bool = False) -> list[str]:
        """Those of a parameter's formula and, if asked, those that pick its fixed cells or its random effects."""
        own = self.matrices[name].variables if name in self.matrices else []
        if with_held and self.random is not None:
            own = [*own, *self.random.variables(name)]
        return [*own, *self.held[name].variables] if with_held and name in self.held else own

    def is_categorical(self, name: str) -> bool:
        return name not in self.matrices or self.matrices[name].is_categorical

    def quantity(self, name: str, newdata: Any = None) -> Quantity:
        """A parameter or a derived quantity, on each row of `newdata` or else on each distinct case."""
        if self.random is not None and self.random.supplier is not None:
            return self.random.supplier(name, newdata)
        derived = {each.name: each for each in self.specification.derived}
        if one_of("The name to predict", name, {**self.parameters, **derived}) in derived:
            return derived[name].quantity(self, newdata)
        cells = self.layout.cells[self.parameters[name].per]
        return self.linear(name, Cases.of(cells, self.variables(name, newdata is None), newdata))

    def linear(self, name: str, cases: Cases) -> LinearQuantity:
        """A parameter on these cases."""
        parameter = self.blueprint.parameters[name]
        matrix, offset = np.zeros((len(cases.keys), self.blueprint.count)), np.zeros(len(cases.keys))
        fixed: float | np.ndarray | None = parameter.fixed
        if name in self.held:
            values = self.held[name].on(cases.cells)
            fixed = cases.spread(values)
            offset[~cases.complete] = np.nan
            cases = Cases(cases.keys, cases.cells.take(np.isnan(values)), cases.complete & np.isnan(fixed))
        for other, _, own in self.blueprint.free():
            if other == name and (name not in self.held or len(cases.cells)):
                columns, shift = self.matrices[name].on(cases.cells)
                matrix[:, own], offset = cases.spread(columns, 0), cases.spread(shift)
                if name in self.held:
                    offset[~np.isnan(np.asarray(fixed))] = 0
        linear = LinearQuantity(name, cases.keys, LINKS[parameter.link], matrix, offset, fixed)
        return linear if self.random is None else self.random.added(linear, cases)

    def on_cells(self, params: np.ndarray, name: str) -> np.ndarray:
        """A parameter's natural value on each of its own cells."""
        cells = self.layout.cells[self.parameters[name].per]
        cases = Cases(pd.DataFrame(index=range(len(cells))), cells, np.ones(len(cells), dtype=bool))
        return self.linear(name, cases).values(params[None], np.empty((1, 0)))[0]

    def listed(self, derived: bool = True) -> list[Quantity]:
        """The quantities that depend on factors and keys alone."""
        others = self.specification.derived
        hidden = {*self.effects, *(each.name for each in others)}
        names = [name for name in self.parameters if name not in hidden and self.is_categorical(name)]
        if derived:
            names += [each.name for each in others if each.is_listed(self)]
        return [self.quantity(name) for name in names]

    def marks(self) -> dict[str, Any]:
        """Marks of the rows and responses used. Models can be compared if those that both have agree."""
        own = self.specification.marks
        return fingerprint(self.layout, self.specification.responses) if own is None else own()

    def independent(self) -> tuple[Blueprint, pd.DataFrame]:
        """The model with a unit for each thing that cross-validation leaves out, and their keys."""
        if self.specification.individuals is None:
            return self.blueprint, self.layout.units
        units = self.specification.individuals()
        return replace(self.blueprint, data=units.data, weights=units.weights), units.keys

    def require_responses(self) -> None:
        if not self.has_responses:
            raise DataError("This is a design, with no responses yet. Use simulate(truth), or a study's batch[i].")

    def require_maximum(self) -> None:
        if self.effects:
            raise DataError(
                f"{self.title} has random effects, so maximum likelihood does not apply. "
                'Use sample(), or for a study refit="nuts".'
            )

    def saved_form(self) -> Form:
        arguments = {
            name: Function(name, value, self.specification.learnt) if callable(value) else value
            for name, value in self.recipe.arguments.items()
        }
        return Form(
            "model",
            name=registry.saved_name(self.recipe.declaration.kind),
            source=self.recipe.source,
            arguments=arguments,
            rules=self.recipe.rules,
            weights=self.changes.get("_weight"),
            inputs=self.changes.get("inputs"),
            has_responses=self.has_responses,
            terms=[list(term) for term in self.index],
        )
