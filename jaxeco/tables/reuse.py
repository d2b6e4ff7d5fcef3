"""One arrangement of rows as units, for all the tables that share a design.

The species of a survey differ only in their responses, and candidate models only in the covariates that they name.
So the design is checked and arranged once, and each later table has only its responses read.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxeco.columns.excerpt import Excerpt
from jaxeco.columns.memo import MOST_ROWS, Memo, column_keys, source_key, value_key
from jaxeco.columns.source import Source
from jaxeco.errors import DataError, warnings_so_far
from jaxeco.records import changed
from jaxeco.tables.layout import Layout
from jaxeco.tables.table import Table, is_missing

# The fields of a Table that hold rows or name variables. Any other is a setting, which must agree.
_ROW_FIELDS = ("source", "whole", "kept", "dropped", "variables")


class _Arranged(NamedTuple):
    """A layout, and the keys of the covariates that are known to leave no row out of it and to raise no warning."""

    layout: Layout
    sound: frozenset[tuple[str, Hashable]]


# Room for tables of two million cells in all, or for two thousand tiny ones.
_designs: Memo[_Arranged] = Memo(2_000_000, lambda known: known.layout.table.whole.frame.size + 1000)


def arrange_once(
    arrange: Callable[[Table], Layout],
    table: Table,
    design: Sequence[str],
    response: str,
    convert: Callable[[Source, str], np.ndarray],
) -> Layout:
    """`arrange(table)`, without the work if a table of the same design has been arranged.

    `arrange` is a function at the top of a module. It may depend on the roles in `design`, on the formulas'
    variables through `table.complete`, and on which rows have a response. The values of the response, as `convert`
    reads them, must go only to `rows[response]`.
    """
    if len(table) > MOST_ROWS or len(table.dropped):
        return arrange(table)
    try:
        values = table.read(response, convert)
        present = tuple(filter(table.has, design))
        roles = present, column_keys(table.source, list(map(table.column, present)))
        covariates = _covariate_keys(table)
    except DataError:
        return arrange(table)  # which names the faults in its own order
    surveyed = ~np.isnan(values)
    key = (arrange, roles, surveyed.tobytes(), source_key(table.source), value_key(table, without=_ROW_FIELDS))
    known = _designs.find(key)
    new = covariates if known is None else covariates - known.sound
    # All the formulas on one table get the same cells, by which they know that they can share columns.
    if known is not None and new and known.layout.table.whole is table.whole and _are_complete(table, new, surveyed):
        _designs.keep(key, known := known._replace(sound=known.sound | new))
    if known is not None and covariates <= known.sound:
        return _moved(known.layout, table, surveyed, response, values[surveyed])
    before = warnings_so_far()
    layout = arrange(table)
    if warnings_so_far() == before and _is_plain(layout, table, surveyed):
        _designs.keep(key, _Arranged(layout, covariates if known is None else covariates | known.sound))
    return layout


def _covariate_keys(table: Table) -> frozenset[tuple[str, Hashable]]:
    columns = [column for column in map(table.source.find, table.variables) if column is not None]
    return frozenset(zip(columns, column_keys(table.source, columns), strict=True))


def _are_complete(table: Table, covariates: frozenset[tuple[str, Hashable]], surveyed: np.ndarray) -> bool:
    return not any(is_missing(table.source.series(column))[surveyed].any() for column, _ in covariates)


def _is_plain(layout: Layout, table: Table, surveyed: np.ndarray) -> bool:
    """Whether the layout has just the surveyed rows of the table, with no column added."""
    own = layout.table
    has_same_rows = own.whole is table.whole and np.array_equal(own.kept, table.kept[surveyed])
    return has_same_rows and not len(own.dropped) and own.source.frame.columns.equals(table.source.frame.columns)


def _moved(layout: Layout, table: Table, surveyed: np.ndarray, response: str, values: np.ndarray) -> Layout:
    """The layout on the surveyed rows of another table, with that table's responses."""
    before, cells, kept = layout.table, layout.cells, table.kept[surveyed]
    if before.whole is table.whole and np.array_equal(before.kept, kept):
        source = before.source
    else:
        source = table.source if surveyed.all() else Excerpt.of(table.source, surveyed.nonzero()[0])
        cells = {name: own.moved(before.source, source) for name, own in cells.items()}
    return changed(
        layout,
        table=changed(table, source=source, kept=kept, unsurveyed=before.unsurveyed),
        cells=cells,
        rows=layout.rows | {response: values.astype(layout.rows[response].dtype)},
    )
