"""The search for each data set's maxima. Real data have several, and a wrong one can look healthy.

A few starts serve where they agree on a firm maximum. The other data sets go on to more, all in one batch.
"""

from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxeco.arguments import one_of
from jaxeco.engine.optimise.choice import Optima, chosen, distinct
from jaxeco.engine.optimise.closed_form import closed_form
from jaxeco.engine.optimise.curvature import is_possible, shapes
from jaxeco.engine.optimise.ends import Ends, firsts, places_within
from jaxeco.engine.optimise.goals import AT_THE_TOP
from jaxeco.engine.optimise.marginal import find_marginal
from jaxeco.engine.optimise.multistart import Climbers, lone_climbers
from jaxeco.engine.optimise.solution import Found, Solution
from jaxeco.engine.optimise.steps import towards_steps
from jaxeco.engine.problem.blueprint import Blueprint
from jaxeco.engine.problem.derivatives import chunk_length
from jaxeco.engine.problem.packing import pack
from jaxeco.engine.runtime.compiling import in_float64
from jaxeco.errors import DataError

Opening = Literal["all", "few", "quick", "plain", "wary"]
# A few starts are so many, and one more for each further guess that the model has.
_FEW_STARTS = 4
# A maximum is firm if its `softness` is less than this. In sparse occupancy surveys with covariates, the higher
# maxima that one start missed all lay beside softer ones.
FIRM = 0.4
# What `Climbers.optax` takes for L-BFGS.
_LBFGS = None
# BFGS hands over to Newton's method at the first decrement. A run that only checks a top stops at the second.
_HANDED_OVER, _CHECKED = 1e-8, 1e-3
# A quick search gives each run so many steps of BFGS, and its top so many of Newton's.
_QUICK_STEPS, _POLISHING_STEPS = 60, 5
# Its first step takes no direction to have less curvature than this.
_FIRST_CURVATURE = 1.0
# Ends this close in height have reached the same top.
_SAME_TOP = 1e-4
# A top that no more than this share of starts reach suggests another that none did.
_RARELY_REACHED = 0.25
# Beyond this, Hessians cost too much to take at every step from every start.
_MANY_COEFFICIENTS = 150
# On large data the starts explore this many units, for so many steps, if that is under this share of them.
_SCOUTED_UNITS, _SCOUT_STEPS, _MOST_SCOUTED = 2000, 40, 0.3
# The best few of what scouts or another optimiser find go on, if they are within this of the sample's top.
_FINALISTS, _SCOUT_MARGIN = 3, 10
# Caps on the steps of L-BFGS, of the user's optimiser, which may be slow, and of a last try at a top.
_LBFGS_STEPS, _OPTAX_STEPS, _LAST_STEPS = 1000, 20_000, 500
# A run towards a step function may creep, so it gets up to so many last tries while it still gains.
_LAST_ROUNDS = 8
# Where Newton's method reaches no top, L-BFGS is tried from so many starts.
_RETRIES = 8
# The user's optimiser did the work if a Newton step would gain less than this, taking so much curvature at least.
_NEAR_TOP, _NEAR_TOP_CURVATURE = 0.01, 1e-3


@dataclass(frozen=True)
class Search:
    """The user's choices: "newton", "lbfgs" or an optax optimiser, and the "highest" or an "interior" maximum."""

    optimizer: Any = "newton"
    prefer: str = "highest"

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            one_of("optimizer, unless it is an optax optimiser,", self.optimizer, ["newton", "lbfgs"])
        one_of("prefer", self.prefer, ["highest", "interior"])

    @property
    def is_newton(self) -> bool:
        return isinstance(self.optimizer, str) and self.optimizer == "newton"

    def require_named(self) -> None:
        if not isinstance(self.optimizer, str):
            raise DataError("A model with random terms has a search of its own. Leave out optimizer=.")

    @in_float64
    def identity(self) -> tuple[str, np.ndarray]:
        """A text and some numbers that tell searches apart. An optax optimiser is known by its steps on a parabola."""
        if isinstance(self.optimizer, str):
            return f"{self.optimizer} {self.prefer}", np.empty(0)
        import optax

        optimizer, x = optax.with_extra_args_support(self.optimizer), jnp.ones(1)
        state = optimizer.init(x)
        for _ in range(2):
            move, state = optimizer.update(2 * x, state, x, value=x @ x, grad=2 * x, value_fn=lambda x: x @ x)
            x += move
        return f"optax {self.prefer}", np.asarray(x)


def find(
    blueprint: Blueprint, how: Search, start: np.ndarray | None = None, device: Any = None, in_batch: bool = False
) -> Found:
    """One data set's optima. `start`, on the user's scale, is one more.

    Unless it is one of a batch, it has every core, and the usual number of starts costs hardly more than a few.
    """
    if blueprint.random is not None:
        how.require_named()
        return find_marginal(blueprint, None if start is None else blueprint.from_user @ start, how.prefer, device)
    if blueprint.kernel.solve is not None and how.is_newton:
        return Found(Solution(*map(np.asarray, in_float64(closed_form)(pack(blueprint)))).take(()))
    climbers = lone_climbers(blueprint, pack(blueprint, "fit"), device, threads=not in_batch)
    own = None if start is None else (blueprint.from_user @ start)[None]
    return search(climbers, np.zeros(1, int), how, own, opening="few" if in_batch else "all").only()


def maximise(blueprint: Blueprint, optimizer: Any = "newton", start: np.ndarray | None = None) -> Solution:
    """The highest maximum, with its verdict."""
    return find(blueprint, Search(optimizer), start).solution


def search(
    climbers: Climbers,
    rows: np.ndarray,
    how: Search,
    own: np.ndarray | None = None,
    opening: Opening = "few",
    with_others: bool = True,
) -> Optima:
    """The optima of the data sets `rows`, which are in order. `own` is one more start for each.

    The search opens with "all" the usual starts, or with a "few". A "quick" one takes those few by BFGS, which
    is several times faster once it is compiled. A "plain" one is content if the few agree, however soft their top,
    and a "wary" one never is.
    """
    if not climbers.space.count:
        ends = _from_starts(climbers, rows, slice(1), steps=1)
        return chosen(climbers, ends, ends, how.prefer, with_others=False)
    if how.is_newton and climbers.space.count <= _MANY_COEFFICIENTS:
        ends = _newton_search(climbers, rows, own, opening)
    else:
        ends = _optax_search(climbers, rows, own, how)
    best = finished(climbers, ends)
    # On the floor for impossible data every line search would fail, slowly.
    is_stuck = ~shapes(climbers, best).is_top & (is_possible(best.loglik) | (how.is_newton & np.isinf(best.loglik)))
    if is_stuck.any():
        again, starts = _starts(climbers, rows[is_stuck], slice(_RETRIES), None if own is None else own[is_stuck])
        retried = climbers.newton(again, climbers.optax(again, starts, _LBFGS, _LAST_STEPS))
        best = best.put(is_stuck, finished(climbers, best.take(is_stuck).join(retried)))
    return chosen(climbers, best, ends, how.prefer, with_others)


def finished(climbers: Climbers, ends: Ends) -> Ends:
    """Each data set's highest end, run on for longer if it had not settled."""
    best = ends.highest(climbers.space.centres(ends.row))
    going = ~best.settled & np.isfinite(best.loglik)
    if not going.any():
        return best
    rising = np.flatnonzero(going)
    for _ in range(_LAST_ROUNDS):
        further = climbers.newton(best.row[rising], best.z[rising], _LAST_STEPS)
        is_rising = ~further.settled & (further.loglik > best.loglik[rising] + _SAME_TOP)
        best, rising = best.put(rising, further), rising[is_rising]
    # Far out towards a step function, rounding stops a run short of level. Another as high may have been luckier.
    stuck = best.take(going)
    stuck = stuck.take(~shapes(climbers, stuck).is_top)
    others = ends.take(np.isin(ends.row, stuck.row))
    others = others.take(others.loglik > stuck.loglik[np.searchsorted(stuck.row, others.row)] - _SAME_TOP)
    others = others.take(shapes(climbers, others).is_top)
    others = others.take(firsts(others.row, -others.loglik))
    return best.put(np.searchsorted(best.row, others.row), others)


def agreement(ends: Ends, rows: np.ndarray) -> np.ndarray:
    """The share of each data set's ends that reached its top."""
    reached = np.bincount(ends.row, ends.loglik > ends.tops() - _SAME_TOP)
    return reached[rows] / np.bincount(ends.row)[rows]


def _starts(climbers: Climbers, rows: np.ndarray, which: slice, own: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the starts of the runs from these of the spread, and from `own`."""
    starts = climbers.space.starts[climbers.space.models(rows), which]
    starts = starts if own is None else np.concatenate([own[:, None], starts], axis=1)
    return np.repeat(rows, starts.shape[1]), starts.reshape(len(rows) * starts.shape[1], starts.shape[2])


def _from_starts(climbers: Climbers, rows: np.ndarray, which: slice, own: Any = None, **how: Any) -> Ends:
    return climbers.newton(*_starts(climbers, rows, which, own), **how)


def first_runs(climbers: Climbers, rows: np.ndarray, own: np.ndarray | None = None, tops: Ends | None = None) -> Ends:
    """Runs from the first few starts, which include every guess of the model's."""
    return _from_starts(climbers, rows, slice(_few(climbers)), own, tops=tops)


def _few(climbers: Climbers) -> int:
    return min(len(climbers.space.blueprints[0].starts) + _FEW_STARTS - 1, climbers.space.usual_starts)


def _newton_search(climbers: Climbers, rows: np.ndarray, own: np.ndarray | None, opening: Opening) -> Ends:
    largest, usual = max(climbers.like.parts, key=lambda part: part.units), climbers.space.usual_starts
    share = _SCOUTED_UNITS / largest.units
    if share < _MOST_SCOUTED and chunk_length(largest, climbers.space.count, climbers.like.run_work) < largest.units:
        return _scouted(climbers, rows, own, share)
    if opening == "all":
        return _widened(climbers, rows, _from_starts(climbers, rows, slice(usual), own))
    if opening == "quick":
        tops = _quick_tops(climbers, rows)
        is_sure = _are_confirmed(climbers, tops)
        return tops.take(is_sure).join(_from_few(climbers, rows[~is_sure], None, "few", tops))
    return _from_few(climbers, rows, own, opening)


def _from_few(
    climbers: Climbers, rows: np.ndarray, own: np.ndarray | None, opening: Opening, tops: Ends | None = None
) -> Ends:
    ends = first_runs(climbers, rows, own, tops)
    if not len(rows):
        return ends
    best = ends.highest(climbers.space.centres(ends.row))
    is_enough = best.settled if opening == "plain" else _is_firm(climbers, best)
    rows = rows[(agreement(ends, rows) < 1) | ~is_enough | (opening == "wary")]
    others = _from_starts(climbers, rows, slice(_few(climbers), climbers.space.usual_starts), tops=best)
    return _widened(climbers, rows, ends.join(others))


def _widened(climbers: Climbers, rows: np.ndarray, ends: Ends) -> Ends:
    """With runs from the further starts, where few of the usual ones reached the top, or some missed a soft one.

    Beside any soft top, a step function may be higher.
    """
    share, own = agreement(ends, rows), ends.take(np.isin(ends.row, rows))
    best = own.highest(climbers.space.centres(own.row))
    is_firm, is_soft = _firmness(climbers, best)
    is_doubtful = (share <= _RARELY_REACHED) | ((share < 1) & ~is_firm)
    further = _from_starts(climbers, rows[is_doubtful], slice(climbers.space.usual_starts, None), tops=best)
    return ends.join(further, towards_steps(climbers, best, is_soft))


def _quick_tops(climbers: Climbers, rows: np.ndarray) -> Ends:
    """Where each data set's first guess leads."""
    guessed = _from_starts(climbers, rows, slice(1), steps=1)
    near = climbers.bfgs(rows, guessed.z, guessed.metric(_FIRST_CURVATURE), _HANDED_OVER, _QUICK_STEPS)
    return climbers.newton(rows, np.where(np.isfinite(near), near, guessed.z), _POLISHING_STEPS)


def _are_confirmed(climbers: Climbers, ends: Ends) -> np.ndarray:
    """Which ends are firm tops, to which a few more starts lead too."""
    tops = ends.take(ends.settled & _is_firm(climbers, ends))
    again, starts = _starts(climbers, tops.row, slice(1, _few(climbers)))
    whose = np.searchsorted(tops.row, again)
    reached = climbers.bfgs(again, starts, np.linalg.inv(tops.information)[whose], _CHECKED, _QUICK_STEPS, tops)
    gaps = reached - tops.z[whose]
    is_there = np.einsum("ni,nij,nj->n", gaps, tops.information[whose], gaps) < AT_THE_TOP
    return np.isin(ends.row, np.setdiff1d(tops.row, again[~is_there]))


def _firmness(climbers: Climbers, best: Ends) -> tuple[np.ndarray, np.ndarray]:
    """Which ends are firm tops, and which of their coefficients belong to a soft parameter."""
    shape = shapes(climbers, best)
    is_soft = ~(climbers.space.softness(best.row, (shape.axes**2).sum(axis=2)) < FIRM)
    return shape.is_top & (shape.flat == 0) & ~is_soft.any(axis=1), is_soft


def _is_firm(climbers: Climbers, best: Ends) -> np.ndarray:
    return _firmness(climbers, best)[0]


def _scouted(climbers: Climbers, rows: np.ndarray, own: np.ndarray | None, share: float) -> Ends:
    """What the starts find on a sample is only a start for the whole. So is the first, in case it lacked a level."""
    again, starts = _starts(climbers, rows, slice(climbers.space.usual_starts), own)
    found = _finalists(climbers.newton(again, starts, _SCOUT_STEPS, share=share))
    found = found.take(found.loglik > found.tops() - _SCOUT_MARGIN / share)
    return climbers.newton(np.append(rows, found.row), np.vstack([starts[places_within(again) == 0], found.z]))


def _optax_search(climbers: Climbers, rows: np.ndarray, own: np.ndarray | None, how: Search) -> Ends:
    """Newton steps only sharpen the answers for the verdict. Where the user's optimiser came near no top, none."""
    is_named = isinstance(how.optimizer, str)
    again, starts = _starts(climbers, rows, slice(climbers.space.usual_starts), own)
    optimizer, steps = (_LBFGS, _LBFGS_STEPS) if is_named else (how.optimizer, _OPTAX_STEPS)
    ends = climbers.newton(again, climbers.optax(again, starts, optimizer, steps), steps=1)
    best = ends.highest(climbers.space.centres(ends.row))
    is_near = how.is_newton | (np.isfinite(best.loglik) & (best.promise(_NEAR_TOP_CURVATURE) < _NEAR_TOP))
    found = _finalists(ends, _FINALISTS if how.prefer == "highest" else len(starts))
    found, short = found.take(np.isin(found.row, rows[is_near])), best.take(~is_near)
    return climbers.newton(found.row, found.z).join(short._replace(loglik=np.full(len(short.row), -np.inf)))


def _finalists(ends: Ends, most: int = _FINALISTS) -> Ends:
    found = ends.take(distinct(ends.row, ends.loglik))
    return found.take(places_within(found.row) < most)
