"""A model's view of its table: columns by role, and the rule for missing values."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.columns import convert
from jaxeco.columns.distinct import distinct
from jaxeco.columns.source import Source, first_few, fold
from jaxeco.columns.summaries import summary_rows
from jaxeco.columns.trust import doubt, is_trusted
from jaxeco.errors import DataError, DataWarning, TooLittleDataError, warn
from jaxeco.records import changed
from jaxeco.rules import CURRENT_RULES, rules_in_force

# The roles that name something, and so may be made of several columns.
_IDENTIFIERS = ("site", "visit", "species", "animal", "taxon", "region")
# With fewer blank cells than this, they are slips and not a way of writing the table.
_SHARE_BLANK = 0.25

_NONE_DROPPED = pd.DataFrame({"reason": pd.Series(dtype=str)})


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of `whole` that a model uses, as `source`, and an account of the others.

    `roles` maps a role to the user's column. `variables` are the names in the model's formulas.
    `rules` are older than the current ones only for the model of an older saved file: see `jaxeco.rules`.
    `parts` has the columns of a role that is made of several. `added` are the columns that the user's table lacks.
    `sites` is any table with a row for each site, whose columns have been joined on.
    """

    source: Source
    whole: Source
    kept: np.ndarray
    roles: Mapping[str, str]
    variables: tuple[str, ...] = ()
    missing: str = "drop"
    dropped: pd.DataFrame = field(default_factory=lambda: _NONE_DROPPED)
    unsurveyed: int = 0
    rules: int = CURRENT_RULES
    parts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    added: tuple[str, ...] = ()
    sites: Source | None = None

    def __len__(self) -> int:
        return len(self.source)

    @property
    def named(self) -> dict[str, str | list[str]]:
        """The roles as `columns=` would name them."""
        return {**self.roles, **{role: list(parts) for role, parts in self.parts.items()}}

    def reshaped(self, source: Source) -> "Table":
        """The same roles and formulas on another source, such as the long form of this one.

        Args:
            source: The new rows.
        """
        return changed(self, source=source, whole=source, kept=np.arange(len(source)))

    def take(self, mask: np.ndarray) -> "Table":
        """Only these rows. For rows that hold no data, such as a frequency of 0; `complete` reports the rest.

        Args:
            mask: Whether to keep each row.
        """
        return self if mask.all() else replace(self, source=self.source.take(mask), kept=self.kept[mask])

    def name(self, role: str) -> str:
        """What the user calls a role, whether or not there is such a column.

        Args:
            role: The model's name for a column, such as "site".
        """
        return self.roles.get(role, role)

    def has(self, role: str) -> bool:
        """Whether an optional role is there. One that the user named must be.

        Args:
            role: The model's name for a column, such as "site".
        """
        return role in self.roles or self.source.find(role) is not None

    def column(self, role: str) -> str:
        """The name of a role's column, or a DataError if there is none.

        Args:
            role: The model's name for a column, such as "site".
        """
        purpose = f"for the role {role!r}" if role in self.roles else f"(name yours: columns={{{role!r}: ...}})"
        return self.source.column(self.name(role), purpose)

    def read(self, role: str, reader: Callable[[Source, str], Any], default: float | None = None) -> Any:
        """A role's column through a function of `convert`. With `default`, the column is optional.

        Args:
            role: The model's name for a column, such as "site".
            reader: A function such as `numbers` or `labels`.
            default: The value for every row if there is no such column.
        """
        if default is not None and not self.has(role):
            return np.full(len(self), float(default))
        return reader(self.source, self.column(role))

    def refuse(self, bad: np.ndarray, role: str, advice: str) -> None:
        """Raise a DataError that names the bad rows, if there are any.

        Args:
            bad: Whether each row is wrong.
            role: The model's name for a column, such as "site".
            advice: A sentence that tells the user what to do.
        """
        self.source.refuse(bad, self.column(role), advice)

    def doubt(self, column: str, message: str) -> None:
        """Warn that a column may not mean what it was taken to, unless the user trusts it.

        Args:
            column: The column's name.
            message: The warning.
        """
        if self.rules >= 2:
            doubt(column, message)

    def complete(
        self,
        surveyed: np.ndarray,
        needs: Iterable[str] = (),
        variables: Iterable[str] | None = None,
        reasons: np.ndarray | None = None,
    ) -> "Table":
        """Apply the missing-value rule, and return the rows that are left.

        A surveyed row that lacks something is left out and reported.

        Args:
            surveyed: Whether each row has a response.
            needs: The roles that a surveyed row must have.
            variables: The covariates that it must have. By default, those of every formula.
            reasons: The model's own reason for leaving out each row, or "".
        """
        named = self.variables if variables is None else variables
        columns = [self.column(role) for role in needs if self.has(role)]
        columns += filter(None, (self.source.find(name) for name in named))
        reasons = np.full(len(self), "", dtype=object) if reasons is None else reasons.copy()
        for column in reversed(dict.fromkeys(columns)):
            is_blank = is_missing(self.source.frame[column])
            absent = surveyed & is_blank
            if absent.any() and self.rules >= 2:
                self._refuse_filled_once(column, is_blank)
            if self.missing == "error":
                self.source.refuse(absent, column, 'Fill it in, or leave such rows out with missing="drop".')
            reasons[absent] = f"{column} is missing"
        table = self.leave_out(reasons).take(surveyed[reasons == ""])
        if not len(table):
            why = first_few(pd.unique(reasons[reasons != ""])) or "every response is missing"
            raise TooLittleDataError(f"{self.source.name}: no row has both a response and its covariates: {why}.")
        return replace(table, unsurveyed=self.unsurveyed + int((~surveyed).sum()))

    def _refuse_filled_once(self, column: str, is_blank: np.ndarray) -> None:
        """A spreadsheet's merged cell, saved as CSV, has its value on the first of its rows alone."""
        site = self.source.find(self.name("site"))
        if site is None or is_blank[0] or is_blank.mean() < _SHARE_BLANK or is_trusted(column):
            return
        codes = distinct(self.source.frame[site])[0]
        continues = np.append(False, (codes[1:] == codes[:-1]) & (codes[1:] >= 0))
        is_own_row = column in self.source.origins or column in self.source.elsewhere
        if (not continues.any()) if column == site else (not is_own_row and (continues == is_blank).all()):
            self.source.refuse(
                is_blank,
                column,
                "Each value seems to be written only on a site's first row, as merged cells are when saved as CSV. "
                f"Fill it down, as table[{column!r}].ffill() does, or read the workbook itself. If these values are "
                f"really missing, say trust=[{column!r}].",
            )

    def leave_out(self, reasons: np.ndarray) -> "Table":
        """Drop the rows that have a reason other than "", with one warning.

        Args:
            reasons: Why each row is left out, or "" to keep it.
        """
        out = reasons != ""
        if not out.any():
            return self
        listed = _listed(self.source.take(out), reasons[out])
        warn(
            f"{self.source.where(out)}: left out {len(listed):,} {'row' if len(listed) == 1 else 'rows'} where "
            f"{first_few(pd.unique(reasons[out]))}. The result lists them in `dropped`.",
            DataWarning,
        )
        dropped = pd.concat([self.dropped, listed]) if len(self.dropped) else listed
        return replace(self.take(~out), dropped=dropped)

    def filled(self, values: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """The whole table with new values for these roles: one for each kept row, and missing elsewhere.

        Args:
            values: The new values, by role.
        """
        frame = self.whole.frame.copy()
        for role, new in values.items():
            frame[self.column(role)] = pd.Series(new, index=self.kept).reindex(frame.index)
        return frame.drop(columns=list(self.added), errors="ignore")

    def with_responses(self, responses: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """As `filled`, with simulated counts written as integers.

        Args:
            responses: The simulated values, by role.
        """
        return self.filled({role: _tidy(values) for role, values in responses.items()})


def _listed(rows: Source, reasons: np.ndarray | str) -> pd.DataFrame:
    listed = rows.frame.drop(columns="reason", errors="ignore").assign(reason=reasons)
    return listed.set_axis(pd.Index(rows.rows, name="row"))


def _tidy(values: np.ndarray) -> np.ndarray:
    is_whole = values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and not (values % 1).any()
    return values.astype(int) if is_whole or values.dtype == bool else values


def is_missing(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy() if column.dtype.kind in "iufb" else distinct(column)[0] < 0


def open_table(
    source: Source,
    known: Iterable[str],
    columns: Mapping[str, Any] | None,
    variables: Iterable[str],
    missing: str,
) -> Table:
    if missing not in ("drop", "error"):
        raise DataError(f'missing must be "drop" or "error", not {missing!r}.')
    roles = find_roles(source, known, columns)
    parts: dict[str, tuple[str, ...]] = {}
    for role, given in (columns or {}).items():
        if isinstance(given, list | tuple):
            names = _parts(source, role, given)
            roles[role] = " / ".join(names)
            parts |= {role: names} if len(names) > 1 else {}
    table = Table(source, source, np.arange(len(source)), roles, tuple(variables), missing, rules=rules_in_force())
    if table.rules >= 2 and (is_summary := summary_rows(source)).any():
        table = replace(table, dropped=_listed(source.take(is_summary), "a summary of other rows"))
        source = source.take(~is_summary)
    joined = {roles[role]: joined_labels(source, names) for role, names in parts.items()}
    if joined:
        source = replace(source, frame=source.frame.assign(**joined))
    return changed(table.reshaped(source), parts=parts, added=tuple(joined))


def _parts(source: Source, role: str, given: Sequence[Any]) -> tuple[str, ...]:
    if not given or (len(given) > 1 and role not in _IDENTIFIERS):
        raise DataError(
            f"columns gives {role!r} the list {list(given)}, but it takes one name. Numbered columns such as y.1 and "
            "y.2 go by their stem, 'y'."
        )
    if len(given) == 1:
        return (str(given[0]),)
    return tuple(dict.fromkeys(source.column(str(name), f"for the role {role!r}") for name in given))


def joined_labels(source: Source, names: Sequence[str]) -> pd.Categorical:
    """A label for each combination of these columns, in their order. It is missing where any of them is."""
    labels = [convert.labels(source, name) for name in names]
    codes = np.zeros(len(source), np.int64)
    for column in labels:
        codes = pd.factorize(codes * (len(column.categories) + 1) + column.codes + 1, sort=True)[0]
    whole = np.flatnonzero(np.all([column.codes >= 0 for column in labels], axis=0))
    _, first, codes[whole] = np.unique(codes[whole], return_index=True, return_inverse=True)
    spelt = [[str(level) for level in column[whole[first]]] for column in labels]
    levels = [" / ".join(parts) for parts in zip(*spelt, strict=True)]
    if len(set(levels)) < len(levels):  # a label holds the separator
        levels = [" / ".join(map(repr, parts)) for parts in zip(*spelt, strict=True)]
    placed = np.full(len(source), -1)
    placed[whole] = codes[whole]
    return pd.Categorical.from_codes(placed, levels)


def find_roles(source: Source, known: Iterable[str], columns: Mapping[str, Any] | None) -> dict[str, str]:
    """The roles whose columns have other names."""
    if not isinstance(columns or {}, Mapping):
        raise DataError('columns maps a role to your column, as in columns={"site": "Plot ID"}.')
    roles, known = {role: str(name) for role, name in (columns or {}).items()}, list(known)
    for role in roles:
        if role not in known:
            raise DataError(f"columns names {role!r}, but the roles are: {', '.join(known) or 'none'}.")
    if not len(source):
        raise TooLittleDataError(f"{source.name} has no rows.")
    for role in known:  # a spreadsheet has "Length Marked", and R makes that Length.Marked
        if "_" in role and role not in roles and source.find(role) is None:
            spelt = [name for name in source.frame if re.sub("[ .-]", "_", fold(name)) == role]
            roles |= {role: spelt[0]} if len(spelt) == 1 else {}
    return roles
