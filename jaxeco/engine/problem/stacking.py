"""Many problems in one set of arrays, so that one executable solves them all."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxeco.engine.problem.blueprint import Blueprint
from jaxeco.engine.problem.datasets import Dataset, attach
from jaxeco.engine.problem.packing import Part, Predictor, Problem
from jaxeco.records import changed

# A stack holds at most so many numbers for every so many problems, so that padding it out costs next to nothing.
_MOST_NUMBERS, _USUAL_STACK = 1 << 20, 64


class Pool(NamedTuple):
    """Numbered data sets: problems stacked on a first axis, or else one problem and a stack of `datasets` for it."""

    problem: Problem
    datasets: Dataset | None = None

    @property
    def depth(self) -> int:
        return len(jax.tree.leaves(self.problem if self.datasets is None else self.datasets)[0])

    def problem_at(self, row: Any) -> Problem:
        def taken(stack: Any) -> Any:
            return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, row, keepdims=False), stack)

        if self.datasets is None:
            return taken(self.problem)
        # Replicates may have been drawn for a first pass in single precision.
        dataset = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, taken(self.datasets))
        return attach(self.problem, dataset)


class Placed(NamedTuple):
    """A blueprint's problem, which may have more coefficients than it, and where its own lie among them."""

    problem: Problem
    positions: np.ndarray

    @classmethod
    def leading(cls, blueprint: Blueprint, problem: Problem) -> "Placed":
        return cls(problem, np.arange(blueprint.count))


def shape_of(tree: Any) -> tuple[Hashable, tuple]:
    """Equal for problems that one executable can take."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def stack_depth(problem: Problem, most: int) -> int:
    """How many such problems go in a stack. It depends on the shapes alone, since each depth is compiled."""
    numbers = sum(leaf.size for leaf in jax.tree.leaves(problem))
    return int(np.clip(_MOST_NUMBERS * most // _USUAL_STACK // numbers, 1, most))


def stacked(problems: Sequence[Problem], depth: int) -> Pool:
    """Rows beyond the last problem are zero, and are never solved."""

    def stack(*arrays: Any) -> np.ndarray:
        if depth == 1:
            return np.asarray(arrays[0])[None]
        result = np.zeros((depth, *arrays[0].shape), arrays[0].dtype)
        result[: len(arrays)] = arrays
        return result

    return Pool(jax.tree.map(stack, *problems))


def shape_without_columns(problem: Problem) -> Hashable:
    """Equal for problems that an `Alignment` can give one shape."""
    parts = [({n: (p.offset, p.fixed) for n, p in part.predictors.items()}, part.data) for part in problem.parts]
    links = tuple((n, p.link, p.slots) for part in problem.parts for n, p in part.predictors.items())
    return problem.kernel, links, shape_of((parts, problem.shared))


class _Kind(NamedTuple):
    """A block of columns: its parameter, and its shape in each part. `repeat` tells apart two of the same shape."""

    name: str
    shapes: tuple[tuple[int, ...], ...]
    repeat: int


class _Widened(NamedTuple):
    """A parameter's blocks for each part, where they begin, and the `positions` of its own coefficients."""

    blocks: list[tuple[np.ndarray, ...]]
    first: int
    positions: list[int]


def _kinds(name: str, predictors: Sequence[Predictor]) -> list[_Kind]:
    """Of a parameter's blocks, given its predictor in every part."""
    found: list[_Kind] = []
    for blocks in zip(*(predictor.blocks for predictor in predictors), strict=True):
        shapes = tuple(block.shape[1:] for block in blocks)
        found.append(_Kind(name, shapes, sum(kind.shapes == shapes for kind in found)))
    return found


def _parameters(problem: Problem) -> dict[tuple[str, int], list[Predictor]]:
    """Each parameter's predictor in every part, under a key that the problems which share its columns share."""
    first = problem.parts[0].predictors
    return {(name, id(own.blocks)): [part.predictors[name] for part in problem.parts] for name, own in first.items()}


class Alignment:
    """Room for the columns of several formulas: each kind of block is as wide as the widest that any of them has."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        parameters = {key: own for problem in problems for key, own in _parameters(problem).items()}
        widths: dict[_Kind, int] = defaultdict(int)
        for (name, _), predictors in parameters.items():
            for kind, block in zip(_kinds(name, predictors), predictors[0].blocks, strict=True):
                widths[kind] = max(widths[kind], len(block))
        self._widths = dict(sorted(widths.items()))
        self._firsts = dict(zip(self._widths, np.cumsum([0, *self._widths.values()]).tolist(), strict=False))
        self.count = sum(widths.values())
        self._widened = {key: self._widen(key[0], own) for key, own in parameters.items()}

    def place(self, problem: Problem) -> Placed:
        """One of the problems that it was made for."""
        first = problem.parts[0].predictors
        own = {name: self._widened[name, id(predictor.blocks)] for name, predictor in first.items()}
        positions = [i for name in sorted(first, key=lambda name: first[name].first) for i in own[name].positions]
        parts = tuple(
            Part(
                {n: changed(p, blocks=own[n].blocks[j], first=own[n].first) for n, p in part.predictors.items()},
                part.data,
            )
            for j, part in enumerate(problem.parts)
        )
        return Placed(changed(problem, parts=parts, count=self.count), np.array(positions, dtype=int))

    def _widen(self, name: str, predictors: list[Predictor]) -> _Widened:
        own, kinds = _kinds(name, predictors), [kind for kind in self._widths if kind.name == name]
        blocks = []
        for j, predictor in enumerate(predictors):
            wide = {kind: np.zeros((self._widths[kind], *kind.shapes[j])) for kind in kinds}
            for kind, block in zip(own, predictor.blocks, strict=True):
                wide[kind][: len(block)] = block
            blocks.append(tuple(wide.values()))
        sizes = zip(own, map(len, predictors[0].blocks), strict=True)
        positions = [self._firsts[kind] + i for kind, size in sizes for i in range(size)]
        return _Widened(blocks, self._firsts[kinds[0]] if kinds else 0, positions)
