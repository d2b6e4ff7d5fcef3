"""Tops that are already known, at which a later run may stop.

Most starts lead to the same top, and a run that has come close would spend a third of its steps finding it again.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxeco.engine.optimise.ends import Ends

# A run is close when it is within this many squared standard errors of a top,
AT_THE_TOP = 0.1
# and its predictors differ by less than the first, or than the second times the top's least curvature. The flatter
# a top is, the nearer a saddle can lie.
_NEAR, _NEAR_FOR_CURVATURE = 0.1, 0.5
# A top with less curvature than this is no goal.
_LEAST_CURVATURE = 1e-3


class Goal(NamedTuple):
    """An ellipsoid around a top of this `height`, for one run or along a first axis. A `point` of NaN is no goal."""

    point: Any
    metric: Any
    height: Any

    def holds(self, point: Any) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):  # a run may have strayed very far
            gap = point - self.point
            return (gap[..., None, :] * self.metric * gap[..., None]).sum(axis=(-2, -1)) < 1


def no_goals(n: int, count: int) -> Goal:
    return Goal(np.full((n, count), np.nan), np.zeros((n, count, count)), np.full(n, np.inf))


def goals(tops: Ends, whose: np.ndarray, starts: np.ndarray, room: int) -> Goal:
    """For runs from `starts` that may stop at the tops `whose`, as moves in `room` coordinates."""
    found, count = no_goals(len(whose), room), starts.shape[1]
    needed, whose = np.unique(whose, return_inverse=True)
    tops = tops.take(needed)
    least = np.linalg.eigvalsh(tops.information)[:, 0]
    is_goal = tops.settled & (least > _LEAST_CURVATURE)
    radius = np.minimum(_NEAR, _NEAR_FOR_CURVATURE * np.maximum(least, _LEAST_CURVATURE))
    found.point[is_goal[whose]] = 0
    found.point[:, :count] += tops.z[whose] - starts
    metric = tops.information / AT_THE_TOP + np.eye(count) / radius[:, None, None] ** 2
    found.metric[:, :count, :count] = metric[whose]
    return found._replace(height=tops.loglik[whose])
