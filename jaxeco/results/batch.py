"""What every batch of results has in common."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pandas as pd

from jaxeco.results.result import Result


class Batch(Result):
    """Many results, a row for each data set: a bootstrap, a study, or the fits of `fit_by` or `fit_many`.

    A row that failed stays, with NaN. `batch[key]` is that row's whole result. A study also has `separation`.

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

    def _counts(self) -> dict[str, int]:
        counts = self.status.value_counts()
        return {name: int(counts.get(name, 0)) for name in self._statuses}

    def _tally(self) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in self._counts().items() if count)
