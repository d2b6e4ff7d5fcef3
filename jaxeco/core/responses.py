"""A formula cannot read a response, and a table cannot be split by one.

The likelihood is a density of the responses given the covariates. With a response among the covariates it is no
density at all, and its maximum finds effects that are not there.
"""

from collections.abc import Iterable
from dataclasses import replace

from jaxeco.columns.source import fold
from jaxeco.core.declarations import Recipe, Settings
from jaxeco.core.specification import Estimates, Specification
from jaxeco.errors import DataError
from jaxeco.rules import FIRST_RULES


def response_roles(recipe: Recipe, specification: Specification) -> list[str]:
    """The roles of the columns that the likelihood is a density of. A frequency says how common a response was."""
    roles, named = recipe.declaration.roles, specification.response_roles
    if named is None:
        named = [role for role in (*specification.responses, "history") if role in roles]
    frequency = specification.layout.frequency
    return [*named] if frequency is None else [*named, frequency]


def responses_among(recipe: Recipe, specification: Specification, variables: Iterable[str]) -> list[str]:
    """Those of these columns, or roles, that are responses. In a wide table, each visit's column is one."""
    table = specification.layout.table
    responses = {fold(table.name(role)) for role in response_roles(recipe, specification)}
    for column in [column for column in table.source.origins if fold(column) in responses]:
        responses.update(map(fold, set(table.source.origins[column])))
    return [name for name in variables if fold(table.source.find(name) or table.name(name)) in responses]


def refuse_groups_of_responses(recipe: Recipe, specification: Specification, by: Iterable[str]) -> None:
    for column in responses_among(recipe, specification, by):
        raise DataError(
            f"The table cannot be split by {column!r}, which is a response of this model. Each group would be chosen "
            "by its outcome, so its estimates would be wrong. Group by what was fixed before the responses came about."
        )


def without_responses(recipe: Recipe, specification: Specification, settings: Settings) -> Specification:
    """Refuses a formula that reads a response. The model of an older file stands, and its results say what is wrong."""
    readers = [(f"The formula of {name}", formula.variables) for name, formula in settings.formulas.items()]
    readers += [(f"A fixed value of {name}", held.variables) for name, held in settings.held.items()]
    responses = responses_among(recipe, specification, [name for _, variables in readers for name in variables])
    if not responses:
        return specification
    faults = [
        f"{reader} reads {variable!r}, which is a response of this model. That finds effects which "
        "are not there. Use only what was fixed before the responses came about."
        for reader, variables in readers
        for variable in variables
        if variable in responses
    ]
    if recipe.rules > FIRST_RULES:
        raise DataError(faults[0])

    def inaccuracies(estimates: Estimates) -> list[str]:
        return [*faults, *specification.inaccuracies(estimates)]

    return replace(specification, inaccuracies=inaccuracies)
