"""A table that knows where its rows came from, so that every message can name the cell."""

import difflib
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxeco.errors import DataError


@lru_cache(maxsize=4096, typed=True)
def fold(name: Hashable) -> str:
    """A name as it is compared: without case, outer spaces or differences in how accents are stored."""
    return unicodedata.normalize("NFC", str(name)).strip().casefold()


def show(value: object) -> str:
    """A cell as a message quotes it: short, and with control characters escaped."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...") if value else "an empty cell"
    if pd.isna(value) is True:
        return "a missing value"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def first_few(items: Sequence[object] | np.ndarray, most: int = 3) -> str:
    """The start of a list, as "3, 9, 12 and 4 more"."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


@dataclass(frozen=True, eq=False)
class Source:
    """A table with its name and the row numbers that its user sees.

    `frame` has a RangeIndex and `rows` an entry for each of its rows. For a column that was stacked from
    several, `origins` has the name that each row's cell had in the file. For one that was joined on,
    `elsewhere` has the name of its own table and each row's number there.
    """

    frame: pd.DataFrame
    name: str
    rows: np.ndarray
    origins: Mapping[str, np.ndarray] = field(default_factory=dict)
    elsewhere: Mapping[str, tuple[str, np.ndarray]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frame)

    def __getstate__(self) -> dict[str, Any]:
        """Without what has been worked out from it and kept."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def names(self) -> tuple[str, ...]:
        """Of the columns. pandas is slow to list them, so they are kept for as long as its index of them is."""
        columns, listed = self.frame.columns, vars(self).get("_listed")
        if listed is None or listed[0] is not columns:
            listed = vars(self)["_listed"] = (columns, tuple(columns.tolist()))
        return listed[1]

    def find(self, name: str) -> str | None:
        """The column called `name`, whatever its case or outer spaces. An exact match wins."""
        found = _matches(self.names, name)
        if len(found) > 1:
            raise DataError(
                f"{self.name}: {len(found)} columns could be {name!r}: "
                f"{first_few([repr(c) for c in found])}. Give each its own name, or remove all but one."
            )
        return found[0] if found else None

    def column(self, name: str, purpose: str = "") -> str:
        """As `find`, but the column must be there. `purpose` follows its name: "for the formula of p"."""
        if (found := self.find(name)) is not None:
            return found
        names = {fold(c): c for c in self.frame.columns}
        near = difflib.get_close_matches(fold(name), names)
        hint = f"The nearest names are {first_few([repr(names[c]) for c in near])}. " if near else ""
        wanted = f"{name!r} {purpose.strip()}".strip()
        listed = first_few([show(c) for c in names.values()], 12) or "none"
        raise DataError(f"{self.name}: there is no column {wanted}. {hint}Its columns are {listed}.")

    def take(self, positions: ArrayLike) -> "Source":
        """The rows at these positions (or under this mask), with their row numbers."""
        at = _as_positions(positions)
        frame = self.frame.take(at)
        frame.index = pd.RangeIndex(len(at))
        return replace(self, frame=frame, **self.provenance(at))

    def provenance(self, at: np.ndarray) -> dict[str, Any]:
        """The fields that say where the rows at these positions came from."""
        return {
            "rows": self.rows[at],
            "origins": {column: names[at] for column, names in self.origins.items()},
            "elsewhere": {column: (name, rows[at]) for column, (name, rows) in self.elsewhere.items()},
        }

    def series(self, column: str) -> pd.Series:
        """The cells of the column that has exactly this name."""
        return self.frame[column]

    def where(self, positions: ArrayLike, column: str | None = None) -> str:
        """The start of a message: "birds.csv, rows 3, 9, 12 and 4 more, column 'elev'"."""
        name, numbers = self.elsewhere.get(column or "", (self.name, self.rows))
        at, parts = _as_positions(positions), [name]
        if len(at):
            rows = pd.unique(numbers[at])
            parts.append(f"{'row' if len(rows) == 1 else 'rows'} {first_few(rows)}")
        if column is not None:
            names = pd.unique(self.origins[column][at]) if column in self.origins and len(at) else [column]
            parts.append(f"{'column' if len(names) == 1 else 'columns'} {first_few([*map(repr, names)])}")
        return ", ".join(parts)

    def refuse(self, bad: ArrayLike, column: str | None, advice: str) -> None:
        """Raise a DataError for the rows under the mask `bad`, if there are any."""
        if np.count_nonzero(bad):
            at = np.flatnonzero(bad)
            found = f"found {show(self.frame[column].iloc[at[0]])}. " if column in self.frame else ""
            raise DataError(f"{self.where(at, column)}: {found}{advice}")


@lru_cache(maxsize=4096)
def _matches(names: tuple[str, ...], name: str) -> tuple[str, ...]:
    """Hundreds of groups and formulas look for the same names among the same columns."""
    wanted = fold(name)
    return tuple([c for c in names if c == name] or [c for c in names if fold(c) == wanted])


def _as_positions(positions: ArrayLike) -> np.ndarray:
    at = np.atleast_1d(np.asarray(positions))
    return np.flatnonzero(at) if at.dtype == bool else at.astype(np.intp, copy=False)


def from_frame(table: pd.DataFrame, name: str = "the table") -> Source:
    """A DataFrame as a Source. Named levels of its index become columns."""
    frame = table.reset_index(drop=True)
    if table.columns.dtype != "str" or table.columns.hasnans or table.columns.name is not None:
        frame.columns = pd.Index([str(c) for c in table.columns], dtype=str)
    for level, label in reversed(list(enumerate(table.index.names))):
        if label is not None and str(label) not in frame:
            frame.insert(0, str(label), table.index.get_level_values(level).array)
    return Source(frame, name, table.index.to_flat_index().to_numpy())
