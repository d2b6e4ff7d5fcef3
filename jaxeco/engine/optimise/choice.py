"""From the ends of a search to each data set's preferred maximum, and its other optima."""

from typing import NamedTuple

import numpy as np

from jaxeco.engine.optimise.curvature import FLAT, is_possible, shapes
from jaxeco.engine.optimise.ends import Ends, firsts, places_within
from jaxeco.engine.optimise.multistart import Climbers
from jaxeco.engine.optimise.solution import CONVERGED, FAILED, Found, Solution
from jaxeco.engine.optimise.verdict import judge

# The highest few other optima are kept. So are the highest interior one and a twin.
_HIGHEST_OTHERS = 7
# Ends that differ in height by more than this are different optima.
SAME_HEIGHT = 1e-3
# So are ends of the same height, such as mirror images, that are this many squared standard errors apart.
_ELSEWHERE = 0.1
# Another optimum within this of the highest explains the data almost as well.
_RIVAL_MARGIN = 2


class Optima(NamedTuple):
    """Solutions in the order of their data sets, `row`: the preferred one, and then the others, highest first."""

    row: np.ndarray
    solutions: Solution

    @classmethod
    def of(cls, found: Found) -> "Optima":
        """Of one data set."""
        every = (found.solution, *found.others)
        return cls(np.zeros(len(every), int), Solution.stacked(every))

    def preferred(self) -> Solution:
        return self.solutions.take(places_within(self.row) == 0)

    def only(self) -> Found:
        """Those of a search on one data set."""
        return Found(self.solutions.take(0), tuple(map(self.solutions.take, range(1, len(self.row)))))


def distinct(rows: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The position of one end for each height on each data set, in order of data set and highest first."""
    order = np.lexsort((-heights, rows))
    is_lower = heights[order] < np.roll(heights[order], 1) - SAME_HEIGHT
    return order[(places_within(rows[order]) == 0) | is_lower]


def chosen(climbers: Climbers, best: Ends, ends: Ends, prefer: str, with_others: bool) -> Optima:
    """`best` has each data set's highest end, in order, and `ends` all that its search reached."""
    ends = ends.take(ends.settled & is_possible(ends.loglik))
    lower, twins = _rivals(best, ends)
    candidates = best.join(*_worth_judging(climbers, lower, prefer, with_others))
    is_twin = np.arange(len(candidates.row) + len(twins.row)) >= len(candidates.row)
    candidates = candidates.join(twins)
    row, solutions = candidates.row, judge(climbers, candidates)
    is_best = np.arange(len(row)) < len(best.row)

    # The verdict may itself have climbed from a lower end, to the top or past it.
    height = np.where(solutions.status == FAILED, candidates.loglik, solutions.loglik)
    rank = np.where(is_best, height + SAME_HEIGHT, np.where(solutions.status == FAILED, -np.inf, height))
    top = firsts(row, -rank, ~is_best)
    first, own = top, np.searchsorted(best.row, row)
    if prefer == "interior":
        is_interior = solutions.status == CONVERGED
        first = firsts(row, ~is_interior, -rank, ~is_best)

    is_mirror = is_twin & (solutions.status == CONVERGED) & (solutions.status[first] == CONVERGED)[own]
    is_other = (solutions.status != FAILED) & ~np.isclose(height, height[first][own], rtol=0, atol=SAME_HEIGHT)
    others = np.flatnonzero(is_other)
    others = np.append(others[distinct(row[others], height[others])], np.flatnonzero(is_mirror & ~is_other))
    others = others[~np.isin(others, first)]

    rival = np.full(len(best.row), -np.inf)
    np.maximum.at(rival, np.searchsorted(best.row, lower.row), lower.loglik)
    np.maximum.at(rival, own[is_mirror], height[is_mirror])
    rival = np.where((rival > height[top] - _RIVAL_MARGIN) & (solutions.status[first] != FAILED), rival, np.nan)
    solutions.rival[first] = np.where(height[top] > height[first] + SAME_HEIGHT, height[top], rival)

    kept = np.append(first, others if with_others else others[:0])
    kept = kept[np.lexsort((-height[kept], np.arange(len(kept)) >= len(first), row[kept]))]
    return Optima(row[kept], solutions.take(kept))


def _rivals(best: Ends, ends: Ends) -> tuple[Ends, Ends]:
    """One end for each lower height, highest first; and at most one as high as the best, but elsewhere."""
    own = np.searchsorted(best.row, ends.row)
    is_lower = ends.loglik < best.loglik[own] - SAME_HEIGHT
    lower, level, own = ends.take(is_lower), ends.take(~is_lower), own[~is_lower]
    gap = level.z - best.z[own]
    level = level.take(np.einsum("ni,nij,nj->n", gap, level.information, gap) > _ELSEWHERE)
    level = level.take(firsts(level.row, -level.loglik))
    is_curved = np.linalg.eigvalsh(level.information).min(axis=1, initial=np.inf) > FLAT
    return lower.take(distinct(lower.row, lower.loglik)), level.take(is_curved)


def _worth_judging(climbers: Climbers, lower: Ends, prefer: str, with_others: bool) -> list[Ends]:
    """The highest few of the lower ends if they are wanted, and the highest interior one."""
    if not with_others and prefer == "highest":
        return []
    shape = shapes(climbers, lower)
    lower, is_interior = lower.take(shape.is_top), shape.flat[shape.is_top] == 0
    wanted = with_others & (places_within(lower.row) < _HIGHEST_OTHERS)
    interior = np.flatnonzero(is_interior)
    wanted[interior[places_within(lower.row[interior]) == 0]] = True
    return [lower.take(wanted)]
