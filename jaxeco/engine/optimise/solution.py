"""A maximum with its verdict, as the engine hands it over."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

STATUSES = ("converged", "boundary", "unidentified", "failed")
CONVERGED, BOUNDARY, UNIDENTIFIED, FAILED = range(4)
# A combination of coefficients with less than this share of its squared length along flat directions is
# determined all the same: that much comes from rounding in the directions.
_STRAY_LOADING = 1e-8


class Solution(NamedTuple):
    """A maximum on the user's scale, or one for each data set along a first axis.

    Of the columns of `axes`, the first `ridge` run along ridges, and the others up to `flat` out to boundaries.
    The rest times their transpose are the covariance. `rival` is the height of another optimum, or NaN. It is
    above `loglik` where an interior maximum was preferred to the highest.
    """

    params: np.ndarray
    loglik: Any
    axes: np.ndarray
    ridge: Any
    flat: Any
    status: Any
    rival: Any

    @classmethod
    def failure(cls, count: int) -> "Solution":
        return cls(np.full(count, np.nan), np.nan, np.full((count, count), np.nan), 0, 0, FAILED, np.nan)

    @classmethod
    def stacked(cls, solutions: Iterable["Solution"]) -> "Solution":
        return cls(*map(np.array, zip(*solutions, strict=True)))

    def take(self, index: Any) -> "Solution":
        return Solution(*(np.asarray(field)[index] for field in self))

    def errors(self, rows: np.ndarray, to_user: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors of `rows @ params`, NaN where it is not determined, and where it is on a ridge."""
        loadings, column = (rows @ self.axes) ** 2, np.arange(self.axes.shape[-1])
        flat, ridge = (column < np.asarray(n)[..., None, None] for n in (self.flat, self.ridge))
        if not flat.any():
            return np.sqrt(loadings.sum(axis=-1)), np.zeros(loadings.shape[:-1], dtype=bool)
        noise = _STRAY_LOADING * ((rows @ to_user) ** 2).sum(axis=-1)
        loose, on_ridge = ((loadings * mask).sum(axis=-1) > noise for mask in (flat, ridge))
        return np.where(loose, np.nan, np.sqrt((loadings * ~flat).sum(axis=-1))), on_ridge

    def spelt_out(self) -> dict[str, Any]:
        """For a saved file, whose format stays as it is whatever becomes of these fields."""
        numbers = {
            "params": self.params,
            "loglik": self.loglik,
            "rival_loglik": self.rival,
            "directions": self.axes,
            "ridges": self.ridge,
            "boundaries": self.flat - self.ridge,
            "status": self.status,
        }
        return {name: np.asarray(value) for name, value in numbers.items()} | {"statuses": list(STATUSES)}


class Found(NamedTuple):
    """A data set's preferred maximum, and the other optima that the search found, highest first."""

    solution: Solution
    others: tuple[Solution, ...] = ()
