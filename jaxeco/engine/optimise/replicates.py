"""How much of a fit's search a replicate needs, after a first pass from the parent's estimate.

That depends on the `Space.softness` of its own maximum, and on that of a typical replicate's.
"""

from typing import NamedTuple

import numpy as np

from jaxeco.engine.optimise.choice import chosen
from jaxeco.engine.optimise.multistart import Climbers, is_dear
from jaxeco.engine.optimise.search import FIRM, Opening, Search, finished, first_runs, search
from jaxeco.engine.optimise.solution import BOUNDARY, CONVERGED, Solution
from jaxeco.engine.optimise.space import Space
from jaxeco.engine.optimise.verdict import judge
from jaxeco.engine.problem.packing import Problem

# Where a typical replicate is firmer than the first, so few are soft that one up to the second needs no search.
_WELL_INFORMED, _FIRM_ENOUGH = 0.25, 1.0
# A resample can have a higher maximum, at a steeper slope of a chance, beside even a firm one. In occupancy
# surveys that happened only where the chance was typically softer than this.
_FIRM_RESAMPLES = 0.1
# A replicate with no more coefficients than this has no room for such maxima.
_PLAIN = 2


def _softness(space: Space, variances: np.ndarray) -> np.ndarray:
    return space.softness(np.zeros(len(variances), int), variances)


def _may_steepen(space: Space, softness: np.ndarray) -> bool:
    """Whether a chance that applies once to each unit, as occupancy does, is soft and has a measured covariate."""
    return any(
        space.slopes(0)[:, own].any()
        for _, linear, own in space.blueprints[0].free()
        if linear.columns.places.position is None and linear.columns.places.step is None
        if softness[own.start] >= _FIRM_RESAMPLES
    )


class Doubt(NamedTuple):
    """A batch's `typical` softness. If doubt `is_general`, even a firm maximum may lie below another."""

    typical: float
    is_general: bool

    @classmethod
    def of(cls, space: Space, variances: np.ndarray, is_resample: bool) -> "Doubt":
        """From a typical replicate's `variances` of z."""
        each = _softness(space, variances[None])[0]
        typical = float(each.max(initial=0))
        return cls(typical, typical >= FIRM or (is_resample and _may_steepen(space, each)))

    def spares(self, space: Space, problem: Problem, variances: np.ndarray) -> np.ndarray:
        """Which well-curved maxima need no search, given their `variances` of z."""
        if is_dear(problem) or space.count <= _PLAIN:
            return np.ones(len(variances), bool)
        most = _FIRM_ENOUGH if self.typical < _WELL_INFORMED else FIRM
        return (_softness(space, variances).max(axis=1) < most) & (not self.is_general)


def search_again(climbers: Climbers, how: Search, reached: np.ndarray, doubt: Doubt) -> Solution:
    """The preferred maximum of each of the first data sets of a pool, on which a first pass `reached` these points.

    They get the very search of a single fit. But where steps are dear, a run from that point serves unless it ends
    on a ridge or on no top.
    """
    rows = np.arange(len(reached))
    if not (climbers.is_dear and how.is_newton):
        opening: Opening = "plain" if climbers.space.count <= _PLAIN else "wary" if doubt.is_general else "few"
        return search(climbers, rows, how, None, opening, with_others=False).preferred()
    solutions = judge(climbers, finished(climbers, climbers.newton(rows, reached)))
    rows = rows[solutions.status > (BOUNDARY if how.prefer == "highest" else CONVERGED)]
    if len(rows):
        ends = first_runs(climbers, rows, reached[rows])
        found = chosen(climbers, finished(climbers, ends), ends, how.prefer, with_others=False).preferred()
        for field, new in zip(solutions, found, strict=True):
            field[rows] = new
    return solutions
