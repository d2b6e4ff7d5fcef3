"""The models of groups that differ only in their responses, as the species of one survey do.

Each is specified by its model, and has its responses checked. The checks of its other columns, and its formulas'
columns, are those of the first such group.
"""

from collections.abc import Hashable

from jaxeco.columns.excerpt import within
from jaxeco.columns.memo import MOST_ROWS, column_keys, value_key
from jaxeco.columns.source import Source, fold
from jaxeco.columns.summaries import may_have_summaries
from jaxeco.columns.trust import trusting
from jaxeco.core.binding import checked_and_assembled, checked_settings
from jaxeco.core.bound import Bound
from jaxeco.core.responses import response_roles
from jaxeco.core.specification import Specification
from jaxeco.formulas.covariates import check_column, use_of_role
from jaxeco.records import changed
from jaxeco.tables.table import open_table


class Siblings:
    """Of the model `first`, which raised no warning and `can_have_siblings`."""

    def __init__(self, first: Bound) -> None:
        recipe = first.recipe
        self._first, self._outline = first, _outline(first.specification)
        settings = checked_settings(recipe.declaration, recipe.arguments)
        self._settings = changed(settings, options={k: v for k, v in settings.options.items() if k != "site_table"})
        self._trusted = recipe.declaration.trusted(recipe.arguments)
        variables, arguments = settings.variables(*settings.formulas, *settings.complete_in), recipe.arguments
        self._table = table = open_table(
            recipe.source, recipe.declaration.roles, arguments["columns"], variables, arguments["missing"]
        )
        responses = response_roles(recipe, first.specification)
        self._responses = {column: role for role in responses if (column := recipe.source.find(table.name(role)))}
        roles = [table.name(role) for role in recipe.declaration.roles if role not in responses]
        self._design = list(filter(None, map(recipe.source.find, [*roles, *table.variables])))
        self._keys = column_keys(recipe.source, self._design)

    def includes(self, source: Source) -> bool:
        """For another excerpt of the same table."""
        return column_keys(source, self._design) == self._keys and not may_have_summaries(source)

    def bind(self, source: Source) -> Bound:
        """As `binding.bind`, with the first's arguments."""
        first, recipe = self._first, changed(self._first.recipe, source=source)
        with trusting(self._trusted):
            specification = recipe.declaration.specify(self._table.reshaped(source), self._settings)
            if not (_has_plain_rows(specification, source) and _outline(specification) == self._outline):
                return checked_and_assembled(recipe, specification, self._settings)
            layout = specification.layout
            for column, role in self._responses.items():
                check_column(layout.table, layout.table.source, column, {use_of_role(role)})
        own = {"kernel": specification.kernel, "data": layout.data, "rows": layout.rows, "shared": layout.shared}
        matrices = {n: changed(m, cells=layout.cells[first.parameters[n].per]) for n, m in first.matrices.items()}
        blueprint = changed(first.blueprint, **own)
        return Bound(recipe, specification, first.parameters, matrices, blueprint, first.rebind)


def can_have_siblings(bound: Bound) -> bool:
    """Whether its columns come from its own rows' covariates, and from nothing else."""
    source = bound.recipe.source
    is_clear = len(set(map(fold, source.names))) == len(source.names)
    return is_clear and bound.random is None and not bound.held and _has_plain_rows(bound.specification, source)


def _has_plain_rows(specification: Specification, source: Source) -> bool:
    layout, table = specification.layout, specification.layout.table
    is_excerpt = table.whole is source and within(table.source)[0] is within(source)[0] and len(source) <= MOST_ROWS
    reads_it = all(each is table.source for cells in layout.cells.values() for each, _ in cells.tables)
    return is_excerpt and reads_it and layout.weights is None and specification.hierarchy is None


def _outline(specification: Specification) -> Hashable:
    """All else of a specification that the formulas' columns, the starts and the checks depend on."""
    layout, own = specification.layout, specification
    cells = tuple((name, cells.key) for name, cells in layout.cells.items())
    parts = [own.parameters, own.guesses, own.responses, own.response_roles, layout.table.kept, layout.table.roles]
    return cells, len(layout.units), layout.frequency, value_key(parts)
