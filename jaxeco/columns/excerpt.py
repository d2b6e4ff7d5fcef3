"""Some rows of a table, not copied out until they are wanted.

Most of the hundreds of groups in a table are fitted from their responses alone, since they share a design. Making a
DataFrame for each would take longer than all the rest of building its model.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from jaxeco.columns.source import Source


class Excerpt(Source):
    """The rows `at` of `whole`. A copy made by `replace` has a frame of its own, and no `whole`."""

    whole: Source | None = None
    at: np.ndarray
    _names: tuple[str, ...]

    @classmethod
    def of(cls, source: Source, at: np.ndarray) -> "Excerpt":
        """As `source.take(at)`, for a `source` that will not be changed."""
        excerpt, (whole, rows) = object.__new__(cls), within(source)
        own = at if rows is None else rows[at]
        vars(excerpt).update(whole=whole, at=own, name=source.name, _names=whole.names, **source.provenance(at))
        return excerpt

    @cached_property
    def frame(self) -> pd.DataFrame:  # type: ignore[override]
        assert self.whole is not None
        return self.whole.take(self.at).frame

    @property
    def names(self) -> tuple[str, ...]:
        return super().names if "frame" in vars(self) else self._names

    def __len__(self) -> int:
        return len(self.rows)

    def series(self, column: str) -> pd.Series:
        if self.whole is None or "frame" in vars(self):
            return self.frame[column]
        whole = self.whole.series(column)
        return pd.Series(whole.array.take(self.at), dtype=whole.dtype, name=column, copy=False)

    def __reduce__(self) -> tuple:
        return Source, (self.frame, self.name, self.rows, self.origins, self.elsewhere)


def within(source: Source) -> tuple[Source, np.ndarray | None]:
    """The table that an excerpt is from, with its rows there. Any other source is its own table, with None."""
    if isinstance(source, Excerpt) and source.whole is not None:
        return source.whole, source.at
    return source, None
