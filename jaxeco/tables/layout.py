"""How a table's rows make up independent units, and where each parameter applies."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.columns import convert
from jaxeco.columns.clock import looks_like_times
from jaxeco.columns.dates import looks_like_dates
from jaxeco.columns.distinct import distinct
from jaxeco.columns.memo import hashed_once, source_key, value_key
from jaxeco.columns.source import Source, fold, from_frame, show
from jaxeco.errors import DataError
from jaxeco.records import changed
from jaxeco.tables.table import Table

_RESPONSES = ("detected", "detections", "count")
_TIME = re.compile(r"(.*[ ._])?(time|date|datetime|timestamp|hour|minute|day)")
_ROW_NAME = re.compile(r"(record|row|photo|image|file|obs|observation)?[ ._]?(id|no|number|name)?")
# Stacked species or years repeat most keys. A few repeats are slips, whatever column happens to differ.
_SHARE_REPEATED = 0.25


@dataclass(frozen=True, eq=False)
class Places:
    """Where each of a list of cells goes in an array of shape ([steps], [width], units).

    Without `unit`, all units share the cells. With `step`, a unit has a fixed grid of `steps`, such as
    occasions. With `position`, it has a list of its own length, such as visits, padded to a width.
    """

    unit: np.ndarray | None = None
    step: np.ndarray | None = None
    steps: int = 0
    position: np.ndarray | None = None

    @cached_property
    def key(self) -> Hashable:
        """Equal for equal places."""
        return hashed_once(value_key(self))

    @cached_property
    def widths(self) -> np.ndarray:
        """The length of each unit's list, up to the last unit that has one, and at least 1."""
        if self.position is None or self.unit is None:
            return np.ones(0, dtype=int)
        widths = np.ones(self.unit.max(initial=-1) + 1, dtype=int)
        np.maximum.at(widths, self.unit, self.position + 1)
        return widths


@dataclass(frozen=True, eq=False)
class Cells:
    """The cases that a parameter has a value for, and the covariates of each.

    `tables` are searched in order for a variable. Each comes with the row of it that every cell reads.
    If a cell stands for several rows of the first table, `spans` has each row's cell, `span_name` says what
    that is, and a variable must be the same on all of them. `roles` gives other names for columns.
    """

    tables: Sequence[tuple[Source, np.ndarray]]
    places: Places = field(default_factory=Places)
    roles: Mapping[str, str] = field(default_factory=dict)
    spans: np.ndarray | None = None
    span_name: str = "site"

    @classmethod
    def of(cls, source: Source, roles: Mapping[str, str] | None = None) -> "Cells":
        """A cell for each row."""
        rows = np.arange(len(source))
        return cls([(source, rows)], Places(rows), roles or {})

    @classmethod
    def keyed(cls, keys: pd.DataFrame) -> "Cells":
        """For a keyed parameter: every unit sees one vector, with a value for each row of `keys`."""
        rows = np.arange(len(keys))
        return cls([(from_frame(keys.reset_index(drop=True)), rows)], Places(None, rows, len(keys)))

    def __len__(self) -> int:
        return len(self.tables[0][1])

    @cached_property
    def key(self) -> Hashable:
        """Equal for cells that read the same rows of tables that are read alike, whatever those tables hold."""
        tables = tuple((source_key(source), value_key(rows)) for source, rows in self.tables)
        return hashed_once((tables, self.places.key, value_key(self, without=["tables", "places"])))

    def moved(self, before: Source, source: Source) -> "Cells":
        """The same cells, with `source` in place of `before`. The two must be read alike."""
        return changed(
            self, tables=[(source if each is before else each, rows) for each, rows in self.tables], key=self.key
        )

    def take(self, mask: np.ndarray) -> "Cells":
        """Some of the cells, for their covariates alone."""
        return Cells([(source, rows[mask]) for source, rows in self.tables], roles=self.roles)

    def locate(self, name: str) -> tuple[Source, np.ndarray, str]:
        for wanted in (name, self.roles.get(name, name)):
            for source, rows in self.tables:
                if (column := source.find(wanted)) is not None:
                    return source, rows, column
        names = dict.fromkeys(column for source, _ in self.tables for column in source.frame)
        everything = from_frame(pd.DataFrame(columns=list(names)), self.tables[0][0].name)
        return self.tables[0][0], self.tables[0][1], everything.column(name, "for the formula")

    def read(self, name: str, kind: str = "covariate") -> Any:
        """A variable on every cell. `kind` is "numbers", "labels" or "covariate", as in `convert`.

        Dates and times of day count as numbers. "plain" is for showing it: fractions as numbers, all else as labels.
        """
        source, rows, column = self.locate(name)
        if kind == "plain":
            typed = source.frame[column]
            kind = "numbers" if typed.dtype.kind == "f" and (typed % 1 > 0).any() else "labels"
        values = getattr(convert, "measures" if kind == "numbers" else kind)(source, column)
        if isinstance(values, pd.Series):
            values = values.array if isinstance(values.dtype, pd.CategoricalDtype) else values.to_numpy()
        is_factor = isinstance(values, pd.Categorical)
        if self.spans is not None and source is self.tables[0][0]:
            self._require_constant(values.codes if is_factor else values, column)
        values = values[rows]
        self.refuse(pd.isna(values), [name], "The model needs a value here, and cannot leave it out. Fill it in.")
        return values.remove_unused_categories() if is_factor else values

    def refuse(self, bad: Any, variables: Iterable[str], advice: str) -> None:
        """Raise a DataError for the cells under the mask, at the first of these variables."""
        if np.any(bad):
            for name in variables:
                source, rows, column = self.locate(name)
                source.refuse(np.isin(np.arange(len(source)), rows[bad]), column, advice)
            raise DataError(advice)

    def _require_constant(self, values: np.ndarray, column: str) -> None:
        source, rows = self.tables[0]
        first = rows[self.spans]
        changes = np.flatnonzero((values != values[first]) & ~(pd.isna(values) & pd.isna(values[first])))
        if len(changes):
            pair = [first[changes[0]], changes[0]]
            named = source.find(self.roles.get(self.span_name, self.span_name))
            which = f"{self.span_name} {show(source.frame[named].iloc[pair[0]])}" if named else self.span_name
            found = " and ".join(show(value) for value in source.frame[column].iloc[pair])
            raise DataError(
                f"{source.where(pair, column)}: found {found} within {which}. This parameter has one value "
                f"for each {self.span_name}, so {column!r} must not change within one. Correct it, or use a "
                "summary of it such as its mean."
            )


@dataclass(frozen=True, eq=False)
class Layout:
    """A table as independent units. A model's `specify` makes one.

    `units` has the key columns of each unit, and `cells` what each parameter's `per` names. A unit's function
    gets, in one dict: its entry of each array in `data` (units first); each array in `rows` (a value for each
    of `cells["row"]`) padded with zeros, along with `mask`; and the arrays in `shared`, whole.
    `weights` counts identical units, and `frequency` is the role that it came from.
    """

    table: Table
    units: pd.DataFrame
    cells: dict[str, Cells]
    data: dict[str, np.ndarray] = field(default_factory=dict)
    rows: dict[str, np.ndarray] = field(default_factory=dict)
    shared: dict[str, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray | None = None
    frequency: str | None = None


def by_row(table: Table, data: dict[str, np.ndarray], **more: Any) -> Layout:
    """Each row is a unit.

    Args:
        table: The model's table, after `complete`.
        data: The arrays that the kernel gets, by name, with a value for each row.
        **more: Other fields of the `Layout`.
    """
    units = pd.DataFrame({"row": table.source.rows})
    return Layout(table, units, {"unit": Cells.of(table.source, table.roles)}, data, **more)


def by_group(
    table: Table,
    role: str,
    rows: dict[str, np.ndarray],
    order: np.ndarray | None = None,
    step: np.ndarray | None = None,
    steps: int = 0,
    **more: Any,
) -> Layout:
    """The rows that share a label in `role` are a unit, in the given `order`.

    With `step`, a unit's rows are arranged as (steps, width) and not as (width,).

    Args:
        table: The model's table, after `complete`.
        role: The model's name for a column, such as "site".
        rows: The arrays that the kernel gets, by name, with a value for each row.
        order: What to sort a unit's rows by. By default they stay in the table's order.
        step: Each row's step, such as its season, counted from 0.
        steps: The number of steps.
        **more: Other fields of the `Layout`.
    """
    labels = table.read(role, convert.labels)
    table.refuse(labels.codes < 0, role, f"Every row needs its {role}. Fill it in.")
    unit = labels.codes.astype(np.intp)
    group = unit if step is None else unit * steps + step
    sorting = np.argsort(group, kind="stable") if order is None else np.lexsort((order, group))
    ordered, every = group[sorting], np.arange(len(unit))
    position = np.empty_like(every)
    position[sorting] = every - np.maximum.accumulate(np.where(np.diff(ordered, prepend=-1) > 0, every, 0))
    first = sorting[np.diff(unit[sorting], prepend=-1) > 0]
    cells = {
        "unit": Cells([(table.source, first)], Places(np.arange(len(first))), table.roles, unit, role),
        "row": Cells([(table.source, every)], Places(unit, step, steps, position), table.roles),
    }
    units = pd.DataFrame({role: labels.categories})
    for part in table.parts.get(role, ()):
        if part != role and part in table.source.frame:
            units[part] = np.asarray(convert.labels(table.source, part)[first])
    return Layout(table, units, cells, rows=rows, **more)


def refuse_repeats(table: Table, roles: Sequence[str]) -> None:
    """No two rows may have the same labels in all these roles."""
    keys = pd.DataFrame({role: table.read(role, convert.labels).codes for role in roles})
    repeats = np.flatnonzero(keys.duplicated() & (keys >= 0).all(axis=1))
    if not len(repeats):
        return
    frame, pair = table.source.frame, np.flatnonzero((keys == keys.iloc[repeats[0]]).all(axis=1))[:2]
    what = " and ".join(f"{role} {show(frame[table.column(role)].iloc[pair[0]])}" for role in roles)
    raise DataError(f"{table.source.where(pair)}: both are {what}. {_remedy_for_repeats(table, roles, keys)}")


def _remedy_for_repeats(table: Table, roles: Sequence[str], keys: pd.DataFrame) -> str:
    """A column that tells the rows apart may hold groups, such as species, or be a time or an identifier."""
    frame, advice = table.source.frame, "Remove or renumber one."
    most_repeats = int(keys.value_counts().max())
    sizes = frame.nunique().to_numpy()
    for position in np.argsort(sizes, kind="stable"):
        name, column = frame.columns[position], frame.iloc[:, position]
        if fold(name) in _RESPONSES or name in table.roles.values() or keys.assign(_=column).duplicated().any():
            continue
        values = distinct(column)[1]
        is_time = looks_like_dates(values) or looks_like_times(values) or _TIME.fullmatch(fold(name))
        is_group = not is_time and column.dtype.kind != "f" and 2 * sizes[position] <= max(len(frame), 2 * most_repeats)
        if is_group and keys.duplicated(keep=False).mean() >= _SHARE_REPEATED and not _ROW_NAME.fullmatch(fold(name)):
            advice += f" The column {name!r} tells them apart: fit_by(data, {name!r}) fits each value."
            if "site" in roles and "site" not in table.parts:
                stacked = [table.column("site"), name]
                advice += f" For one fit in which each has its own sites, give columns={{'site': {stacked}}}."
            return advice
        if is_time and "visit" in roles:
            return (
                f"They differ in {name!r}. If they are records of one visit, combine them into one row. If they are "
                "separate visits, renumber them, or remove the visit column to have each site's rows numbered."
            )
    return advice
