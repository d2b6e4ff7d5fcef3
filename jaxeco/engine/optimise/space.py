"""What the search knows of each data set's coefficients: where to start, and which values are ordinary."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxeco.engine.problem.blueprint import Blueprint, Linear

# The usual number of starts, and how many more go to a top that few of those reach.
STARTS, MORE_STARTS = 16, 48
# The scatter of starts cycles through these sizes on the link scale. A logit takes half as much again.
_SCATTER, _LOGIT_SCATTER = np.array([0.5, 1, 2, 3]), 1.5
# It shrinks for a column with outliers beyond the first, and for more columns than the second, to spare predictors.
_USUAL_REACH, _USUAL_COLUMNS = 3, 4
# So many distinct cells from each chunk of a parameter's columns show well enough what a direction moves.
_MOST_CELLS = 2000
# A factor's column has no more values than this, and so no threshold to find.
_LEVELS_OF_A_DUMMY = 2


@cache
def _noise(count: int, coefficients: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, coefficients))


@cache
def _scatter(count: int, guesses: int, coefficients: int) -> np.ndarray:
    """None for the first starts, which are the guesses themselves."""
    every = np.arange(count)
    return _noise(count, coefficients) * np.where(every < guesses, 0, _SCATTER[every % len(_SCATTER)])[:, None]


def spread(blueprint: Blueprint, count: int) -> np.ndarray:
    """The model's guesses, then a fixed scatter around them, from near to far."""
    return _spreads([blueprint], count)[0]


def _spreads(blueprints: Sequence[Blueprint], count: int) -> np.ndarray:
    guesses = np.array([blueprint.starts for blueprint in blueprints])
    reach = np.maximum(np.array([blueprint.reach for blueprint in blueprints]) / _USUAL_REACH, 1)
    scale = _for_each_coefficient(blueprints, lambda linear, _: _LOGIT_SCATTER if linear.link == "logit" else 1)
    crowding = _for_each_coefficient(blueprints, lambda linear, _: max(linear.columns.count / _USUAL_COLUMNS, 1) ** 0.5)
    size = (scale / reach / crowding)[:, None]
    return guesses[:, np.arange(count) % guesses.shape[1]] + _scatter(count, *guesses.shape[1:]) * size


def _for_each_coefficient(
    blueprints: Sequence[Blueprint], of_parameter: Callable[[Linear, slice], float]
) -> np.ndarray:
    """(blueprints, coefficients)."""
    values: list[list[float]] = [[] for _ in blueprints]
    for row, blueprint in zip(values, blueprints, strict=True):
        for _, linear, own in blueprint.free():
            row += [of_parameter(linear, own)] * (own.stop - own.start)
    return np.array(values, float)


class Cells(NamedTuple):
    """The distinct rows of all the parameters' columns, as (cells, z), with each one's share of its parameter."""

    columns: np.ndarray
    shares: np.ndarray


def _cells_of(blueprint: Blueprint) -> Cells:
    columns, shares = [], []
    for _, linear, own in blueprint.free():
        for _, chunk in linear.columns.chunks():
            codes = np.round(chunk @ _noise(1, chunk.shape[1])[0], 9)
            _, kept, counts = np.unique(codes, return_index=True, return_counts=True)
            if (stride := len(kept) // _MOST_CELLS) > 1:
                # A rare level is at an end of its own column, so the ends are always kept.
                ends = np.concatenate([chunk.argmin(axis=0), chunk.argmax(axis=0)])
                kept, counts = np.append(kept[::stride], ends), np.append(counts[::stride] * stride, ends * 0 + 1)
            columns.append(np.zeros((len(kept), blueprint.count)))
            columns[-1][:, own] = chunk[kept]
            shares.append(counts / linear.columns.cells)
    return Cells(np.vstack(columns), np.concatenate(shares))


def _slopes_of(blueprint: Blueprint, cells: Cells) -> np.ndarray:
    slopes = [np.empty((0, blueprint.count))]
    for _, linear, own in blueprint.free():
        if linear.link == "logit" and linear.columns.count > 1:
            level = np.zeros(blueprint.count)
            level[own] = linear.columns.coefficients(1.0) - linear.columns.coefficients(0.0)
            own_cells = cells.columns[cells.columns[:, own].any(axis=1)]
            for column in blueprint.from_user.T[own]:
                values = own_cells @ column
                if len(np.unique(np.round(values / np.abs(values).max(), 9))) > _LEVELS_OF_A_DUMMY:
                    centred = column - level * (level @ column)
                    slopes.append(centred / np.linalg.norm(centred))
    return np.vstack(slopes)


def _likeness(blueprint: Blueprint, positions: np.ndarray) -> Hashable:
    """Equal for blueprints that differ only in their responses."""
    columns = tuple((linear.link, id(linear.columns)) for linear in blueprint.parameters.values())
    return columns, blueprint.starts.tobytes(), positions.tobytes()


class Space:
    """Blueprints with as many coefficients, and as many guesses, as each other. `positions` are as in `Placed`.

    Arrays have a row for each model. The species of one design share a model, as replicates do.
    """

    def __init__(self, blueprints: Sequence[Blueprint], positions: Sequence[np.ndarray] | None = None) -> None:
        self.count, self.usual_starts = blueprints[0].count, max(STARTS, len(blueprints[0].starts))
        own = np.array([np.arange(self.count)] if positions is None else positions, dtype=int)
        seen: dict[Hashable, int] = {}
        firsts = [seen.setdefault(_likeness(each, own[i]), i) for i, each in enumerate(blueprints)]
        kept, self._models = np.unique(firsts, return_inverse=True)
        self.blueprints, self.positions = [blueprints[i] for i in kept], own[kept]
        self.starts = _spreads(self.blueprints, self.usual_starts + MORE_STARTS)
        self.reach = np.array([blueprint.reach for blueprint in self.blueprints])
        self.has_units = np.array([blueprint.has_units for blueprint in self.blueprints])
        self.centre = np.array([blueprint.centre for blueprint in self.blueprints])
        self.to_user = np.array([blueprint.to_user for blueprint in self.blueprints])
        # Which pairs of coefficients belong to one parameter that has a link.
        first = _for_each_coefficient(self.blueprints, lambda _, own: own.start)
        self._siblings = 1.0 * ((first[:, None] == first[:, :, None]) & ~self.has_units[:, None])
        self._cells: dict[int, Cells] = {}
        self._slopes: dict[int, np.ndarray] = {}

    def models(self, rows: np.ndarray) -> np.ndarray:
        """Which model each data set has."""
        return self._models[rows] if len(self.blueprints) > 1 else np.zeros_like(rows)

    def centres(self, rows: np.ndarray) -> np.ndarray:
        return self.centre[self.models(rows)]

    def softness(self, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The variance of a predictor on its link scale, averaged over its cells, for each coefficient's parameter.

        The less it is, the nearer a parabola is the likelihood. The columns are orthonormal, so it is a sum of the
        `variances` of z, which have a row for each data set.
        """
        siblings = self._siblings[self.models(rows)] if len(self.blueprints) > 1 else self._siblings
        return (siblings @ variances[:, :, None])[..., 0]

    def cells(self, model: int) -> Cells:
        if model not in self._cells:
            self._cells[model] = _cells_of(self.blueprints[model])
        return self._cells[model]

    def slopes(self, model: int) -> np.ndarray:
        """For each measured covariate of a chance, the z that gives its predictor a standard deviation of 1."""
        if model not in self._slopes:
            self._slopes[model] = _slopes_of(self.blueprints[model], self.cells(model))
        return self._slopes[model]
