"""What every batch of results has in common."""

import os
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pandas as pd

from jaxeco.results.display import Displayed


class Batch(Displayed):
    """Many results, a row for each data set: a bootstrap, a study, or the fits of `fit_by` or `fit_many`.

    A row that failed stays, with NaN. `batch[key]` is that row's whole result.

    >>> import jaxeco as je
    >>> study = je.RepairScars.design(shells=100).study({"R": 0.79, "p": 0.533}, n=500)
    >>> len(study), bool(study.summary().loc["R", "coverage"] > 0.9)
    (500, True)
    """

    _index: pd.Index
    _statuses: Sequence[str]

    @property
    def params(self) -> pd.DataFrame:
        """Link-scale coefficients, with a column for each (parameter, term)."""
        return self._stack("params")

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._stack("se")

    @property
    def loglik(self) -> pd.Series:
        """Each row's log-likelihood."""
        return self._stack("loglik")

    @property
    def status(self) -> pd.Series:
        """Each row's verdict."""
        return self._stack("status")

    def estimates(self) -> pd.DataFrame:
        """Natural-scale estimates, with a column for each label of `Fit.estimates()`."""
        return self._stack("estimates")

    def predict(self, name: str, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A quantity with percentile bands for a bootstrap, as in `summary` for a study, or for each group."""
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Coefficients (as `psi:elev`) and estimates (as `R`), with the count of each status.

        A bootstrap has SEs and percentile intervals. A study has `bias`, `rmse`, `coverage` and `power`, each
        with its Monte Carlo error (`bias_se` and so on). `used` counts the data sets behind each row.
        """
        raise NotImplementedError

    def plot(
        self,
        name: str | None = None,
        against: str | None = None,
        *,
        kind: str | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """A Matplotlib figure, as for a `Fit`.

        `kind` is "effects" or "distribution" for a bootstrap; "estimates" or "effects" for groups; and
        "distribution", "coverage", "power", "bias" or "rmse" for a study.
        """
        from jaxeco.results.plots import plot_batch

        return plot_batch(self, name, against, kind, level, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `jaxeco.load` opens."""
        from jaxeco.results.saving import save

        save(self, path)

    def __len__(self) -> int:
        return len(self._index)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._index)

    def __getitem__(self, key: Hashable) -> Any:
        position = self._index.get_loc(key) if key in self._index else None
        if position is None or not pd.api.types.is_integer(position):
            raise KeyError(f"{key!r} is not a row of this batch. Its rows start {list(self._index[:5])}.")
        return self._result(int(position))

    def _result(self, position: int) -> Any:
        raise NotImplementedError

    def _stack(self, what: str) -> Any:
        raise NotImplementedError

    def _counts(self, status: Any = None) -> dict[str, int]:
        counts = pd.Series(self.status if status is None else status).value_counts()
        return {name: int(counts.get(name, 0)) for name in self._statuses}

    def _tally(self) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in self._counts().items() if count)
