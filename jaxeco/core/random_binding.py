"""Adding a model's random terms to it, with their spreads, correlations and ranges as parameters of their own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.core.bound import Bound
from jaxeco.core.declarations import Settings
from jaxeco.core.parameters import Parameter
from jaxeco.core.priors import family
from jaxeco.core.random_terms import RandomTerms
from jaxeco.core.specification import Priors
from jaxeco.engine.problem.blueprint import Linear
from jaxeco.engine.problem.terms import Covariance, RandomPart, Scales, Term
from jaxeco.errors import DataError, DataWarning, warn
from jaxeco.formulas.bases import Waves
from jaxeco.formulas.formula import Formula
from jaxeco.formulas.matrices import KeyedMatrix
from jaxeco.formulas.random_columns import BasisColumns, GroupColumns, RandomColumns
from jaxeco.numerics.links import LINKS
from jaxeco.tables.layout import Cells

# The search starts from effects that move a predictor by this much, and from a range of this share of the map.
_FIRST_SPREAD, _FIRST_RANGE = 0.5, 0.4
# With no link there is no natural size, so the search starts from this share of the parameter's own.
_SHARE_OF_VALUE = 0.1
# The default prior of a spread has a scale of this many first guesses, which is 2 for an intercept on a link's scale.
_PRIOR_SCALE = 4.0
# A covariate whose mean is this many standard deviations from 0 is far from centred.
_FAR_FROM_CENTRE = 2.0
_KINDS = {"sd": ("log", "Spread of"), "cor": ("atanh", "Correlation of"), "range": ("log", "Range of")}


class _Scale(NamedTuple):
    """One coefficient of the parameter `name`, with a link-scale value to start from."""

    name: str
    term: str
    guess: float


def scale_parameters(formulas: Mapping[str, Formula]) -> list[Parameter]:
    """Those that these formulas could have, such as `sd_psi`."""
    if not (random := [name for name, formula in formulas.items() if formula.random]):
        return []
    return [
        Parameter(f"{kind}_{name}", link, f"{words} effects on {name}", per=f"{kind}_{name}", keyed=True)
        for kind, (link, words) in _KINDS.items()
        for name in random
    ]


def with_random_terms(bound: Bound, settings: Settings, integration: str) -> Bound:
    """`bound` has the fixed part of each formula."""
    possible = {parameter.name: parameter for parameter in scale_parameters(settings.formulas)}
    if not possible:
        return bound
    if clashes := [name for name in possible if name in bound.parameters]:
        raise DataError(f"{clashes[0]} would name both a parameter and the scale of a random term. Rename the first.")
    columns, terms, scales = _terms(bound, settings)
    present = [name for name in possible if any(scale.name == name for scale in scales)]
    for name in (
        name for name in possible if name in settings.held or (name in settings.fixed and name not in present)
    ):
        raise DataError(f"{name} cannot be fixed so. One number fixes all the values of any of {', '.join(present)}.")
    parameters, matrices, linears = dict(bound.parameters), dict(bound.matrices), dict(bound.blueprint.parameters)
    cells, guesses = dict(bound.layout.cells), {}
    known, position, count = np.full(len(scales), np.nan), np.zeros(len(scales), int), bound.blueprint.count
    for name in present:
        own = [i for i, scale in enumerate(scales) if scale.name == name]
        parameters[name], cells[name] = (
            possible[name],
            Cells.keyed(pd.DataFrame({"term": [scales[i].term for i in own]})),
        )
        matrix, link = KeyedMatrix(name, cells[name]), possible[name].link
        if name in settings.fixed:
            known[own] = LINKS[link].finite(settings.fixed[name])
            linears[name] = Linear(
                link, matrix.columns.plain(cells[name].places, np.empty((1, 0))), settings.fixed[name]
            )
        else:
            position[own] = np.arange(count, count := count + len(own))
            matrices[name], linears[name] = matrix, Linear(link, matrix.columns)
            guesses[name] = np.array([scales[i].guess for i in own])
    part = RandomPart(terms, Scales(known, position), present, integration)
    starts = bound.blueprint.starts
    starts = np.hstack([starts, *(np.tile(guess, (len(starts), 1)) for guess in guesses.values())])
    # A closed form knows nothing of random terms.
    kernel = bound.blueprint.kernel._replace(solve=None)
    blueprint = replace(bound.blueprint, kernel=kernel, parameters=linears, starts=starts, random=part)
    links = {name: parameter.link for name, parameter in bound.parameters.items()}
    specification = replace(
        bound.specification,
        layout=replace(bound.layout, cells=cells),
        priors=partial(_priors, bound.specification.priors, guesses, links),
        plotted=bound.plotted,
    )
    changes: dict[str, Any] = {"specification": specification, "parameters": parameters, "matrices": matrices}
    return replace(bound, **changes, blueprint=blueprint, random=RandomTerms(columns, part))


def _terms(bound: Bound, settings: Settings) -> tuple[list[RandomColumns], list[Term], list[_Scale]]:
    columns: list[RandomColumns] = []
    terms: list[Term] = []
    scales: list[_Scale] = []
    for name, _, at in bound.blueprint.free():
        if name not in settings.formulas:
            continue
        formula, cells, linear = settings.formulas[name], bound.matrices[name].cells, bound.blueprint.parameters[name]
        where, first = f"The formula of {name}, {formula.text[:200]!r}", len(columns)
        size = (
            _SHARE_OF_VALUE * float(np.linalg.norm(bound.blueprint.starts[0, at])) if linear.link == "identity" else 0
        )
        for written in formula.random:
            own = (BasisColumns if written.left is None else GroupColumns)(written, cells, where)
            level, values = own.on(cells)
            covariance = _covariance(name, own, values, size or _FIRST_SPREAD, scales)
            columns.append(own)
            terms.append(Term(name, cells.places, level, int(level.max()) + 1, values, covariance))
            _refuse_shared_levels(bound, own, terms[-1], where)
        _check_groups(columns[first:], terms[first:], where)
    for name in (name for name, formula in settings.formulas.items() if formula.random):
        if not any(term.parameter == name for term in terms):
            raise DataError(f"{name} has random terms but no coefficient to estimate. Give it an intercept.")
    return columns, terms, scales


def _covariance(name: str, own: RandomColumns, values: np.ndarray, spread: float, scales: list[_Scale]) -> Covariance:
    """It adds the term's own to the `scales`."""

    def added(kind: str, terms: list[str], guesses: Any) -> np.ndarray:
        guesses = np.broadcast_to(guesses, len(terms))
        scales.extend(_Scale(f"{kind}_{name}", term, float(x)) for term, x in zip(terms, guesses, strict=True))
        return np.arange(len(scales) - len(terms), len(scales))

    mean_squares, group = (values**2).mean(axis=0), own.term.group
    if isinstance(own, GroupColumns):
        spreads = added("sd", [f"{column} | {group}" for column in own.names], np.log(spread / np.sqrt(mean_squares)))
        if own.term.kind == "||" or len(own.names) == 1:
            return Covariance(spreads)
        given = [f" given {', '.join(own.names[:j])}" if j else "" for j in range(len(own.names))]
        pairs = [f"{own.names[j]}, {b}{given[j]} | {group}" for i, b in enumerate(own.names) for j in range(i)]
        return Covariance(spreads, added("cor", pairs, 0.0))
    spreads = added("sd", [group], np.log(spread)).repeat(values.shape[1])
    if not isinstance(own.basis, Waves):
        return Covariance(spreads)
    waves, (reach,) = own.basis.frequencies, added("range", [group], np.log(_FIRST_RANGE * own.extent))
    return Covariance(spreads, None, np.array(reach), (waves**2).sum(axis=1), mean_squares, waves.shape[1])


def _check_groups(columns: list[RandomColumns], terms: list[Term], where: str) -> None:
    """Refuse an effect that is there twice, and warn of independent ones that depend on a covariate's origin."""
    groups = [(own, term) for own, term in zip(columns, terms, strict=True) if isinstance(own, GroupColumns)]
    for (one, first), (other, second) in combinations(groups, 2):
        if not (both := [name for name in one.names if name in other.names]):
            continue
        if set(one.term.keys) == set(other.term.keys):
            raise DataError(
                f"{where}: both {one.term.text} and {other.term.text} have an effect on {both[0]}. Keep one. "
                "A slope alone is written (0 + x | group)."
            )
        if first.levels == second.levels == len(np.unique(first.level * second.levels + second.level)):
            raise DataError(
                f"{where}: {one.term.group} and {other.term.group} divide the data into the same groups, so their "
                f"effects on {both[0]} cannot be told apart. Keep one."
            )
    with_intercept = {own.term.group for own, _ in groups if "Intercept" in own.names}
    for own, term in groups:
        if own.term.group in with_intercept:
            _warn_of_constant_slopes(own, term, where)
        if own.term.group in with_intercept and (own.term.kind == "||" or "Intercept" not in own.names):
            is_far = np.abs(term.columns.mean(axis=0)) > _FAR_FROM_CENTRE * term.columns.std(axis=0)
            is_far &= ~np.isin(term.columns, (0, 1)).all(axis=0)
            for column in np.array(own.names)[is_far][:1]:
                warn(
                    f"{where}: {column} is far from centred. Its slopes are independent of the intercepts where it "
                    f"is 0, well outside the data, and the fit depends on that. Consider scale({column}).",
                    DataWarning,
                )


def _warn_of_constant_slopes(own: GroupColumns, term: Term, where: str) -> None:
    """A level that has one value of a covariate cannot tell its own slope from its own intercept."""
    first = np.unique(term.level, return_index=True)[1]
    is_constant = np.isclose(term.columns, term.columns[first][term.level], rtol=1e-12, atol=0).all(axis=0)
    for column in [name for name, flag in zip(own.names, is_constant, strict=True) if flag and name != "Intercept"][:1]:
        warn(
            f"{where}: {column} never changes within a level of {own.term.group}, so {own.term.text} cannot measure "
            f"a slope on it for each, and only lets the spread depend on it. Write the term for {own.term.group} "
            f"yourself, without {column}.",
            DataWarning,
        )


def _refuse_shared_levels(bound: Bound, own: RandomColumns, term: Term, where: str) -> None:
    """A row that stands for several individuals would give them all one effect, where each should have its own."""
    unit, weights = term.places.unit, bound.blueprint.weights
    if bound.layout.frequency is None or unit is None or term.levels == 1 or weights.max() <= 1:
        return
    if len(np.unique(unit * term.levels + term.level)) == term.levels:
        raise DataError(
            f"{where}: each level of {own.term.group} is one row, but a row stands for as many as {weights.max():g} "
            "individuals, who would have to share its effect. Give each individual its own row."
        )


def _priors(own: Priors, guesses: Mapping[str, np.ndarray], links: Mapping[str, str]) -> dict[str, Any]:
    """A correlation keeps the usual prior of its link."""
    found = dict(own())
    for name, guess in guesses.items():
        kind, _, parameter = name.partition("_")
        if kind == "sd":
            # With no link the size of a spread is a guess, so the prior's tail is long.
            shape = "HalfCauchy" if links[parameter] == "identity" else "HalfNormal"
            found[name] = family(shape, np.round(_PRIOR_SCALE * np.exp(guess), 12))
        elif kind == "range":
            found[name] = family("LogNormal", guess, 1)
    return found
