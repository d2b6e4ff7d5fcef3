"""Design columns as the solver wants them: orthonormal, and stored at the size at which they vary.

Orthonormal columns make metres and kilometres the same problem. A column that depends only on the step, or
only on the unit, is kept at that size, so `C(occasion) + mass` costs occasions + animals, not their product.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxeco.limits import check_limit
from jaxeco.tables.layout import Places

# Cells are taken this many at a time, so that no dense copy of a large design is made.
_CHUNK = 50_000
# A column of length 1 is a sum of earlier ones if less than this is left once they are taken out: rounding only.
_LEAST_LEFT = 1e-10
# An earlier column with a smaller share in that sum is not worth naming.
_LEAST_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Columns:
    """A parameter's columns in three blocks: (steps or 1, a), (units, b) and (cells, c).

    The user's coefficients are `to_user` times the coefficients of these a + b + c columns.
    """

    places: Places
    cells: int
    by_step: np.ndarray
    by_unit: np.ndarray
    by_cell: np.ndarray
    to_user: np.ndarray
    offset: np.ndarray | None = None

    @classmethod
    def plain(cls, places: Places, by_step: np.ndarray) -> "Columns":
        none = np.empty((0, 0))
        return cls(places, len(by_step), by_step, none, none, np.eye(by_step.shape[1]))

    @property
    def count(self) -> int:
        return len(self.to_user)

    def dense(self, cells: slice) -> np.ndarray:
        """All the columns on a run of cells."""
        length = len(range(self.cells)[cells])
        step = np.zeros(length, int) if self.places.step is None else self.places.step[cells]
        blocks = [self.by_step[step]]
        if self.by_unit.shape[1] and self.places.unit is not None:
            blocks.append(self.by_unit[self.places.unit[cells]])
        if self.by_cell.shape[1]:
            blocks.append(self.by_cell[cells])
        return np.hstack(blocks)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, self.cells, _CHUNK):
            yield slice(start, start + _CHUNK), self.dense(slice(start, start + _CHUNK))

    def coefficients(self, predictor: np.ndarray | float) -> np.ndarray:
        """The coefficients that come closest to a linear predictor: one number, or one for each cell."""
        if self.offset is None and isinstance(predictor, float) and predictor == 0:
            return np.zeros(self.count)
        target = np.broadcast_to(predictor - (0 if self.offset is None else self.offset), self.cells)
        every = slice(None, None, 1 + self.cells // _CHUNK)
        return np.linalg.lstsq(self.dense(every), target[every])[0]

    @cached_property
    def reach(self) -> np.ndarray:
        """The most that a unit change in each coefficient moves the predictor."""
        blocks = (self.by_step, self.by_unit, self.by_cell)
        return np.concatenate([np.maximum(b.max(axis=0, initial=0), -b.min(axis=0, initial=0)) for b in blocks])


def _indexes(places: Places, cells: int) -> list[tuple[np.ndarray, int]]:
    steps = (np.zeros(cells, int) if places.step is None else places.step, max(places.steps, 1))
    return [steps] if places.unit is None else [steps, (places.unit, int(places.unit.max(initial=0)) + 1)]


def check_size(columns: Iterable[np.ndarray], places: Places, cells: int) -> None:
    """Refuse columns that would be too large as they are stored, without keeping any."""
    indexes, size = _indexes(places, cells), 0
    for column in columns:
        size += len(_compress(column, indexes)[1])
        check_limit("array_cells", size, f"A design matrix needs over {size:,} numbers")


class Standardiser:
    """Takes the user's columns one at a time, so that they need never all exist at full size."""

    def __init__(self, columns: Iterable[np.ndarray], places: Places, weights: np.ndarray | None, cells: int):
        indexes = _indexes(places, cells)
        blocks: list[list[np.ndarray]] = [[], [], []]
        kinds, self._intercept = [], None
        for j, column in enumerate(columns):
            kind, stored = _compress(column, indexes)
            blocks[kind].append(stored)
            kinds.append(kind)
            if j == 0 and (stored == 1).all():
                self._intercept = j
        self._kinds = np.array(kinds, dtype=int)
        self._order = np.argsort(self._kinds, kind="stable")
        empty = [np.empty((max(places.steps, 1), 0)), np.empty((0, 0)), np.empty((0, 0))]
        stacks = [np.column_stack(block) if block else none for block, none in zip(blocks, empty, strict=True)]
        self._raw = Columns(places, cells, stacks[0], stacks[1], stacks[2], np.eye(len(kinds)))
        self._root = self._gram_root(np.ones(cells) if weights is None else weights)

    def _gram_root(self, weights: np.ndarray) -> np.ndarray:
        """A small matrix whose columns, in the user's order, have the inner products of the design's."""
        root, scale = np.empty((0, len(self._kinds))), np.sqrt(weights / weights.sum())
        for cells, chunk in self._raw.chunks():
            root = np.asarray(np.linalg.qr(np.vstack([root, chunk * scale[cells, None]]), mode="r"))
        return root[:, np.argsort(self._order)]

    def aliased(self) -> dict[int, list[int]]:
        """The columns that earlier ones add up to, each with those earlier ones."""
        lengths = np.linalg.norm(self._root, axis=0)
        unit = self._root / np.where(lengths > 0, lengths, 1)
        basis, kept, aliased = np.empty((len(unit), 0)), [], {}
        for j, column in enumerate(unit.T):
            rest = column - basis @ (basis.T @ column)
            rest -= basis @ (basis.T @ rest)
            if (left := np.linalg.norm(rest)) > _LEAST_LEFT:
                basis = np.column_stack([basis, rest / left])
                kept.append(j)
            else:
                shares = np.linalg.lstsq(unit[:, kept], column)[0]
                aliased[j] = [k for k, share in zip(kept, shares, strict=True) if abs(share) > _LEAST_SHARE]
        return aliased

    def columns(self, leave_out: Iterable[int], offset: np.ndarray | None) -> Columns:
        keep = ~np.isin(np.arange(len(self._kinds)), list(leave_out))
        step, unit, cell = (list(np.flatnonzero(keep & (self._kinds == kind))) for kind in range(3))
        constant = [] if self._intercept is None else [self._intercept]
        # A block may only mix in columns that keep it at its size.
        maps = [self._whiten([], step), self._whiten(constant, unit), self._whiten(step + unit, cell)]
        raw = self._raw
        by_step = raw.by_step @ maps[0][self._kinds == 0]
        by_unit = raw.by_unit @ maps[1][self._kinds == 1] + maps[1][constant].sum(axis=0)
        by_cell = np.empty((raw.cells if cell else 0, len(cell)))
        for cells, chunk in raw.chunks() if cell else ():
            by_cell[cells] = chunk @ maps[2][self._order]
        return Columns(raw.places, raw.cells, by_step, by_unit, by_cell, np.hstack(maps)[keep], offset)

    def _whiten(self, earlier: list, own: list) -> np.ndarray:
        """Weights on all the user's columns that make `own` orthonormal, and orthogonal to `earlier`."""
        weights = np.zeros((len(self._kinds), len(own)))
        if own:
            triangle = np.linalg.qr(self._root[:, earlier + own], mode="r")
            weights[earlier + own] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])[:, len(earlier) :]
        return weights


def _compress(column: np.ndarray, indexes: list[tuple[np.ndarray, int]]) -> tuple[int, np.ndarray]:
    """Which block a column belongs in, and its values there."""
    for kind, (index, size) in enumerate(indexes):
        stored = np.full(size, column[0] if len(column) else 0.0)
        stored[index] = column
        if (stored[index] == column).all():
            return kind, stored
    return 2, column
