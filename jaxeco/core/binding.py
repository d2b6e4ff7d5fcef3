"""From a model's declaration, a table and the user's arguments to the bound model."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.arguments import INTEGRATIONS, one_of
from jaxeco.columns.latest import shared_source
from jaxeco.columns.trust import trusting
from jaxeco.core.bound import Bound
from jaxeco.core.declarations import Declaration, Recipe, Settings
from jaxeco.core.held import Held, for_engine, free_cells
from jaxeco.core.parameters import Parameter, natural
from jaxeco.core.random_binding import scale_parameters, with_random_terms
from jaxeco.core.responses import without_responses
from jaxeco.core.specification import Specification
from jaxeco.engine.problem.blueprint import Blueprint, Linear
from jaxeco.errors import DataError, DataWarning
from jaxeco.formulas.covariates import check_columns
from jaxeco.formulas.formula import Formula, parse_formula
from jaxeco.formulas.matrices import FormulaMatrix, KeyedMatrix, ModelMatrix
from jaxeco.formulas.standard import Columns
from jaxeco.io.opening import Data
from jaxeco.numerics.links import LINKS
from jaxeco.records import changed
from jaxeco.rules import CURRENT_RULES, reading_under
from jaxeco.tables.layout import Cells, Layout
from jaxeco.tables.sites import doubt_sites_without_rows, with_site_table
from jaxeco.tables.table import open_table

# The keywords that every model takes.
_COMMON = ("columns", "fixed", "missing", "trust", "integration")
# The one that the package adds to a recipe: see `Settings`.
_COMPLETE_IN = "complete_in"


def bind(declaration: Declaration, data: Data, arguments: Mapping[str, Any], rules: int = CURRENT_RULES) -> Bound:
    """`arguments` are the keywords of the model's constructor."""
    with reading_under(rules), trusting(declaration.trusted(arguments)):
        return _bind(declaration, data, declaration.with_sites_open(arguments), rules)


def _bind(declaration: Declaration, data: Data, arguments: Mapping[str, Any], rules: int) -> Bound:
    settings, missing = checked_settings(declaration, arguments), arguments.get("missing", "drop")
    source = declaration.open(shared_source(data) if isinstance(data, pd.DataFrame) else data, arguments)
    variables = settings.variables(*settings.formulas, *settings.complete_in, *settings.held)
    table = open_table(source, declaration.roles, arguments.get("columns"), variables, missing)
    table = with_site_table(table, settings.options.get("site_table"))
    kept = {name: arguments.get(name) for name in settings.formulas} | dict(settings.options)
    fixed = {**settings.fixed, **{name: held.values for name, held in settings.held.items()}}
    kept |= {"columns": table.named, "fixed": fixed, "missing": missing}
    if trust := declaration.trusted(arguments):
        kept["trust"] = trust
    settings = changed(settings, options={k: v for k, v in settings.options.items() if k != "site_table"})
    if "integration" in arguments and "integration" not in settings.formulas:
        kept["integration"] = one_of("integration", arguments["integration"], INTEGRATIONS)
    if settings.complete_in:
        kept[_COMPLETE_IN] = settings.complete_in
    recipe = Recipe(declaration, source, kept, rules)
    return checked_and_assembled(recipe, declaration.specify(table, settings), settings)


def checked_and_assembled(recipe: Recipe, specification: Specification, settings: Settings) -> Bound:
    """What remains of `bind` once the model has specified its table."""
    check_columns(specification.layout, recipe.declaration.roles, settings.formulas.values())
    doubt_sites_without_rows(specification.layout, specification.responses, recipe.source)
    return _assemble(recipe, specification, settings)


def rebind(
    recipe: Recipe, changes: Mapping[str, np.ndarray], has_responses: bool = True, is_replicate: bool = False
) -> Bound:
    """A model made again, without repeating its warnings. The other arguments are fields of `Bound`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        bound = bind(recipe.declaration, recipe.source, recipe.arguments, recipe.rules)
    blueprint = bound.blueprint.with_copies(changes["_weight"]) if "_weight" in changes else bound.blueprint
    shared = bound.blueprint.shared | {name: array for name, array in changes.items() if name != "_weight"}
    blueprint = replace(blueprint, shared=shared)
    return replace(bound, blueprint=blueprint, changes=changes, has_responses=has_responses, is_replicate=is_replicate)


def reformulated(bound: Bound, arguments: Mapping[str, Any]) -> Bound:
    """The model with these arguments changed, on its specification as it stands. They must need no other rows."""
    recipe = replace(bound.recipe, arguments={**bound.recipe.arguments, **arguments})
    return _assemble(recipe, bound.specification, checked_settings(recipe.declaration, recipe.arguments))


def checked_settings(declaration: Declaration, arguments: Mapping[str, Any]) -> Settings:
    known = [*declaration.with_formulas, *declaration.options]
    for name in arguments:
        if name not in (*_COMMON, _COMPLETE_IN):
            one_of(f"An argument of {declaration.kind.__name__}", name, known)
    options = {name: o.check(name, arguments.get(name, o.default)) for name, o in declaration.options.items()}
    formulas = declaration.formulas(arguments)
    fixed, held = _checked_fixed(declaration, formulas, arguments.get("fixed") or {})
    return Settings(options, formulas, fixed, arguments.get(_COMPLETE_IN) or {}, held)


def _checked_fixed(
    declaration: Declaration, formulas: Mapping[str, Formula], fixed: Any
) -> tuple[dict[str, float], dict[str, Held]]:
    """The parameters that are fixed as a whole, and those that are fixed on some cells."""
    if not isinstance(fixed, Mapping):
        raise DataError('fixed maps a parameter to its value, as in fixed={"p": 1}.')
    declared = {p.name: p for p in [*scale_parameters(formulas), *declaration.parameters]}
    checked: dict[str, float] = {}
    held: dict[str, Held] = {}
    for name, value in fixed.items():
        parameter = declared[one_of("A name in fixed", name, declared)]
        if isinstance(value, Mapping):
            held |= {name: Held.checked(parameter, declaration.roles, value)} if value else {}
            continue
        number = natural(name, value, LINKS[parameter.link])
        if number.ndim or (name in formulas and formulas[name].variables):
            raise DataError(f"{name} is fixed, so it takes one number and no formula.")
        checked[name] = float(number)
    return checked, held


def _assemble(recipe: Recipe, specification: Specification, settings: Settings) -> Bound:
    specification = without_responses(recipe, specification, settings)
    layout, parameters = specification.layout, _active(recipe.declaration, specification, settings)
    matrices: dict[str, ModelMatrix] = {}
    linears, is_free = {}, {}
    for name, parameter in parameters.items():
        cells, held = layout.cells[parameter.per], None
        places = cells.places
        if name in settings.held:
            values = settings.held[name].on_own(cells)
            held, is_free[name] = for_engine(cells.places, values), np.isnan(values)
            cells = free_cells(cells, is_free[name], settings.variables(name))
        if name not in settings.fixed and (held is None or len(cells)):
            matrices[name] = _matrix(parameter, settings.formulas.get(name), cells, layout)
        columns = matrices[name].columns if name in matrices else Columns.plain(places, np.empty((1, 0)))
        linears[name] = Linear(parameter.link, columns, settings.fixed.get(name), held)
    blueprint = Blueprint(
        # A closed form knows nothing of single fixed cells.
        kernel=specification.kernel._replace(solve=None) if settings.held else specification.kernel,
        parameters=linears,
        weights=np.ones(len(layout.units)) if layout.weights is None else layout.weights.astype(float),
        data=layout.data,
        rows=layout.rows,
        row_places=layout.cells["row"].places if "row" in layout.cells else None,
        shared=layout.shared,
        starts=np.array([_guessed(guess, linears, is_free) for guess in specification.guesses]),
    )
    bound = Bound(recipe, specification, parameters, matrices, blueprint, rebind, held=settings.held)
    for name in set(bound.effects) & set(settings.fixed):
        raise DataError(f"{name} is a random effect. To remove it, fix sigma_{name} at 0.")
    return with_random_terms(bound, settings, recipe.arguments.get("integration", "auto"))


def _active(declaration: Declaration, specification: Specification, settings: Settings) -> dict[str, Parameter]:
    """This model's parameters, in the order of their declaration."""
    declared = {parameter.name: parameter for parameter in declaration.parameters}
    chosen = declaration.parameters if specification.parameters is None else specification.parameters
    own = {p.name: p for p in (declared[each] if isinstance(each, str) else each for each in chosen)}
    written = [name for name, formula in settings.formulas.items() if formula.text != "1"]
    for name in [*settings.fixed, *settings.held, *written]:
        if name not in own and name in declared:
            raise DataError(f"With these columns and options the model has no {name}: only {', '.join(own)}.")
    return {name: own[name] for name in declared if name in own}


def _matrix(parameter: Parameter, formula: Formula | None, cells: Cells, layout: Layout) -> ModelMatrix:
    if parameter.keyed:
        return KeyedMatrix(parameter.name, cells)
    unit = cells.places.unit
    counts = None if layout.weights is None or unit is None else layout.weights.astype(float)[unit]
    return FormulaMatrix((formula or parse_formula(parameter.name, parameter.formula)).fixed_part, cells, counts)


def _guessed(guess: Mapping[str, Any], linears: dict[str, Linear], is_free: dict[str, np.ndarray]) -> np.ndarray:
    parts = [np.empty(0)]
    for name in (name for name, linear in linears.items() if linear.columns.count):
        linked: Any = 0.0
        if name in guess:
            with np.errstate(all="ignore"):
                linked = LINKS[linears[name].link].forward(np.asarray(guess[name], float))
            linked = np.where(np.isfinite(linked), linked, 0)
        if name in is_free and np.ndim(linked):
            linked = linked[is_free[name]]
        parts.append(linears[name].columns.coefficients(linked))
    return np.concatenate(parts)
