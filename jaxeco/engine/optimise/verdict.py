"""Whether the ends of runs are maxima, and of what kind.

An eigenvector of the information with no curvature is flat. It leads to a boundary if the likelihood rises
all the way out along it, and is a ridge if ordinary parameter values do just as well.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxeco.engine.optimise.curvature import Shapes, losses, on_the_crest, shapes
from jaxeco.engine.optimise.ends import TIE, Ends, firsts
from jaxeco.engine.optimise.multistart import Climbing
from jaxeco.engine.optimise.solution import BOUNDARY, CONVERGED, FAILED, UNIDENTIFIED, Solution
from jaxeco.engine.optimise.space import Cells

# A predictor this far from an ordinary value is at its limit: 7 on the logit scale is 0.999.
_EXTREME = 7.0
# A ridge may reach only a little way in from a limit, so a predictor is tried this far out: 0.993.
_JUST_INSIDE = 5.0
# A flat direction is a ridge if more than this share of what it moves is ordinary.
_ORDINARY_SHARE = 0.01
# A pull is given these numbers of steps in turn, for as long as a step promises this share of what it lacks.
_PULL_STEPS, _HOPEFUL_SHARE = (1, 2, 5, 32), 0.05
# Each round of pulls frees at least one ridge from its limit, and few models have more that end on one.
_PULL_ROUNDS = 12
# A change in height that is surely not rounding, and a loss that is surely a fall.
_SURE_CHANGE, _FALL = 100 * TIE, 1e-3
# A curvature, or a share of a size, that is only rounding; and a number that only keeps a division by 0 away.
_ROUNDING, _TINY = 1e-12, 1e-300
# An ordinary cell is held in a pull only if it moves so much more than any extreme one.
_ORDINARY_WEIGHT = 1e-3
# Ends are taken in runs whose cells hold about this many numbers.
_CELL_NUMBERS = 1 << 20


class _Pulls(NamedTuple):
    """Starts with some extreme predictors brought back, and held there by `basis`. `end` says whose each is."""

    end: np.ndarray
    z: np.ndarray
    basis: np.ndarray


def judge(climbers: Climbing, ends: Ends) -> Solution:
    """A solution for each end, on the user's scale."""
    ends = on_the_crest(climbers, ends)
    shape = shapes(climbers, ends)
    ridges = _split(climbers, ends, shape)
    doubtful = np.flatnonzero(shape.is_top & (ridges < shape.flat))
    for _ in range(_PULL_ROUNDS):
        if not len(doubtful):
            break
        own = Shapes(*(field[doubtful] for field in shape))
        moved, tamer = _pulled_back(climbers, ends.take(doubtful), own, ridges[doubtful])
        doubtful, own = doubtful[moved], shapes(climbers, tamer)
        ends, ridges[doubtful] = ends.put(doubtful, tamer), _split(climbers, tamer, own)
        shape.axes[doubtful], shape.flat[doubtful] = own.axes, own.flat
        doubtful = doubtful[ridges[doubtful] < own.flat]
    axes, ridges = _without_one_sided(climbers, ends, shape, ridges)
    to_user, failed = climbers.space.to_user[climbers.space.models(ends.row)], ~shape.is_top
    status = np.select([failed, ridges > 0, shape.flat > 0], [FAILED, UNIDENTIFIED, BOUNDARY], CONVERGED)
    return Solution(
        params=np.where(failed[:, None], np.nan, np.einsum("nij,nj->ni", to_user, ends.z)),
        loglik=np.where(failed, np.nan, ends.loglik),
        axes=np.where(failed[:, None, None], np.nan, to_user @ axes),
        ridge=np.where(failed, 0, ridges),
        flat=np.where(failed, 0, shape.flat),
        status=status,
        rival=np.full(len(status), np.nan),
    )


def _alike(climbers: Climbing, ends: Ends, counts: np.ndarray) -> Iterator[tuple[np.ndarray, int, Cells]]:
    """The positions of ends that have the same model and the same positive count, with that count and its cells."""
    models = climbers.space.models(ends.row)
    for model, count in sorted({*zip(models[counts > 0].tolist(), counts[counts > 0].tolist(), strict=True)}):
        cells, positions = climbers.space.cells(model), np.flatnonzero((models == model) & (counts == count))
        length = max(_CELL_NUMBERS // (len(cells.shares) * count), 1)
        yield from ((positions[i : i + length], count, cells) for i in range(0, len(positions), length))


def _split(climbers: Climbing, ends: Ends, shape: Shapes) -> np.ndarray:
    """How many flat directions move ordinary parameter values. Turns `shape.axes` so that those come first."""
    ridges, offsets = np.zeros(len(ends.row), int), ends.z - climbers.space.centres(ends.row)
    for at, count, cells in _alike(climbers, ends, shape.flat * shape.is_top):
        flat = shape.axes[at, :, :count]
        flat /= np.linalg.norm(flat, axis=1, keepdims=True)
        moves = (cells.columns * np.sqrt(cells.shares)[:, None]) @ flat
        sizes, turn = np.linalg.eigh(moves.mT @ moves)
        whiten = turn / np.sqrt(np.maximum(sizes, _ROUNDING * sizes[:, -1:] + _TINY))[:, None]
        ordinary = moves @ whiten * (np.abs(cells.columns @ offsets[at, :, None]) < _EXTREME)
        shares, turn = np.linalg.eigh(ordinary.mT @ ordinary)
        directions = flat @ whiten @ turn[:, :, ::-1]
        shape.axes[at, :, :count] = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        ridges[at] = (shares > _ORDINARY_SHARE).sum(axis=1)
    return ridges


def _pulled_back(climbers: Climbing, ends: Ends, shape: Shapes, ridges: np.ndarray) -> tuple[np.ndarray, Ends]:
    """Which ends do as well or better with a limit brought back, as a ridge's far end does, and their new ends."""
    pulls = _Pulls(*map(np.concatenate, zip(*_pulls(climbers, ends, shape, ridges), strict=True)))
    wanted, z, going = ends.loglik[pulls.end], pulls.z, np.arange(len(pulls.end))
    gaps = np.full(len(going), np.inf)
    for steps in _PULL_STEPS:
        pulled = climbers.newton(ends.row[pulls.end[going]], z[going], steps, pulls.basis[going])
        z[going], gaps[going] = pulled.z, wanted[going] - pulled.loglik
        going = going[~pulled.settled & (_HOPEFUL_SHARE * (gaps[going] - TIE) < pulled.promise(_ROUNDING))]
    is_free = gaps < _ROUNDING * (1 + np.abs(wanted))
    whose, z, is_free = (each[gaps <= TIE] for each in (pulls.end, z, is_free))
    released = on_the_crest(climbers, climbers.newton(ends.row[whose], z))
    centres = climbers.space.centres(released.row)
    distance, held, before = (np.linalg.norm(point - centres, axis=1) for point in (released.z, z, ends.z[whose]))
    is_higher = released.loglik > ends.loglik[whose] + _SURE_CHANGE
    is_better = shapes(climbers, released).is_top & (is_higher | (distance < before))
    # Where a pull costs nothing, rounding alone can carry a released run out again. It then stays where it was held.
    strayed = np.flatnonzero(is_free & (held < before) & ~np.isin(whose, whose[is_better]))
    stayed = climbers.newton(released.row[strayed], z[strayed], steps=1)
    is_better[strayed] = _split(climbers, stayed, shapes(climbers, stayed)) > ridges[whose[strayed]]
    released, is_higher[strayed], distance[strayed] = released.put(strayed, stayed), False, held[strayed]
    better = np.flatnonzero(is_better)
    best = better[firsts(whose[better], np.where(is_higher, -released.loglik, np.inf)[better], distance[better])]
    return whose[best], released.take(best)


def _pulls(climbers: Climbing, ends: Ends, shape: Shapes, ridges: np.ndarray) -> Iterator[_Pulls]:
    """Each limit brought back alone, since the others may be true boundaries, and then all of them together."""
    offsets = ends.z - climbers.space.centres(ends.row)
    for at, count, cells in _alike(climbers, ends, shape.flat - ridges):
        limits = np.take_along_axis(shape.axes[at], ridges[at, None, None] + np.arange(count), axis=2)
        predictors = (cells.columns @ offsets[at, :, None])[..., 0]
        chosen = _spanning(cells.columns @ limits, np.abs(predictors) >= _EXTREME)
        held, predictors = cells.columns[chosen], np.take_along_axis(predictors, chosen, axis=1)
        ways = limits @ np.linalg.pinv(held @ limits)  # each moves one chosen cell, and leaves the others
        excess = predictors - np.clip(predictors, -_JUST_INSIDE, _JUST_INSIDE)
        for i in range(count):
            yield _Pulls(at, ends.z[at] - ways[:, :, i] * excess[:, i, None], keeping(held[:, i : i + 1]))
        if count > 1 or not climbers.is_dear:
            # All the way back, a run may also find a higher maximum. That takes more steps.
            back = excess if climbers.is_dear else predictors
            yield _Pulls(at, ends.z[at] - np.einsum("nij,nj->ni", ways, back), keeping(held))


def _spanning(moves: np.ndarray, is_extreme: np.ndarray) -> np.ndarray:
    """For moves (ends, cells, directions), as many cells as directions that pin them down: extreme ones if it can."""
    left, chosen = moves * np.where(is_extreme, 1, _ORDINARY_WEIGHT)[..., None], []
    for _ in range(moves.shape[2]):
        chosen.append((left**2).sum(axis=2).argmax(axis=1))
        way = left[np.arange(len(left)), chosen[-1]]
        way /= np.linalg.norm(way, axis=1, keepdims=True) + _TINY
        left = left - (left @ way[:, :, None]) * way[:, None]
    return np.stack(chosen, axis=1)


def keeping(held: np.ndarray) -> np.ndarray:
    """Bases for the moves that change none of the predictors `held`, which is (ends, predictors, z)."""
    basis = np.linalg.qr(held.mT, mode="complete")[0]
    basis[:, :, : held.shape[1]] = 0
    return basis


def _without_one_sided(
    climbers: Climbing, ends: Ends, shape: Shapes, ridges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The axes and the count of ridges, less those that are level one way and fall the other.

    There the likelihood has saturated at an ordinary value, which is a boundary in all but name.
    """
    is_ridge = np.arange(shape.axes.shape[2]) < ridges[:, None]
    end, column = np.nonzero(is_ridge)
    loss = losses(climbers, ends.take(end), _JUST_INSIDE * shape.axes[end, :, column])
    is_ridge[end, column] = ~((loss.min(axis=0) < _SURE_CHANGE) & (loss.max(axis=0) > _FALL))
    order = np.argsort(~is_ridge, axis=1, kind="stable")
    return np.take_along_axis(shape.axes, order[:, None], axis=2), is_ridge.sum(axis=1)
