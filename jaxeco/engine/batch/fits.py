"""Fits of many real data sets or formulas. Those of one shape are stacked, and searched as one batch."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np

from jaxeco.engine.batch.runner import Rows, Runner
from jaxeco.engine.optimise import hardware
from jaxeco.engine.optimise.choice import Optima
from jaxeco.engine.optimise.ends import places_within
from jaxeco.engine.optimise.multistart import SMALL_STACK, Climbers
from jaxeco.engine.optimise.quasi_newton import climber_for
from jaxeco.engine.optimise.search import Opening, Search, find, search
from jaxeco.engine.optimise.solution import Found, Solution
from jaxeco.engine.optimise.space import Space
from jaxeco.engine.problem.blueprint import Blueprint
from jaxeco.engine.problem.packing import is_small, pack
from jaxeco.engine.problem.sharing import pack_for_stacks
from jaxeco.engine.problem.stacking import Alignment, Placed, shape_of, shape_without_columns, stack_depth, stacked
from jaxeco.importing import uncollected

T = TypeVar("T")
# From this many problems of one shape on, a solver compiled for exactly that shape repays its compiling.
_WORTH_COMPILING, _LARGE_STACK = 48, 64
# Each stack costs milliseconds of Python, so from this many problems on, which fill three, stacks are larger.
_VERY_MANY, _LARGEST_STACK = 257, 128
# A checkpoint knows a model's functions by the height at this distance from its first guess.
_PROBE = 0.1


@dataclass(eq=False)
class RealFits:
    """Data sets that fill one stack of this `depth`, or without `placed` one that is fitted alone.

    `number` spreads such jobs over the devices. With `may_move`, small work may leave an accelerator.
    """

    blueprints: list[Blueprint]
    placed: list[Placed] | None
    depth: int
    how: Search
    number: int
    may_move: bool

    def __post_init__(self) -> None:
        self.count = len(self.blueprints)

    def span(self, devices: tuple) -> int:
        return self.count

    def identity(self, devices: tuple) -> tuple[str, np.ndarray]:
        text, numbers = self.how.identity()
        points = np.array([blueprint.starts[0] + _PROBE for blueprint in self.blueprints])
        if self.placed is None:
            heights = climber_for(self.blueprints[0]).heights(points)
        else:
            heights = self._climbers(devices).heights(np.arange(self.count), points)
        return " ".join([text, *(blueprint.digest() for blueprint in self.blueprints)]), np.append(numbers, heights)

    def compute(self, start: int, stop: int, devices: tuple) -> Rows:
        if self.placed is None:
            return _as_rows(
                Optima.of(find(self.blueprints[0], self.how, device=self._device(devices, 0), in_batch=True))
            )
        opening: Opening = "quick" if self.depth > SMALL_STACK else "few"
        return _as_rows(search(self._climbers(devices), np.arange(self.count), self.how, None, opening))

    def _device(self, devices: tuple, work: int) -> object:
        device = devices[self.number % len(devices)]
        return hardware.device_for(work, device) if self.may_move and work else device

    def _climbers(self, devices: tuple) -> Climbers:
        assert self.placed is not None
        problems, positions = zip(*self.placed, strict=True)
        device = self._device(devices, self.count * problems[0].size * problems[0].count)
        return Climbers(Space(self.blueprints, positions), stacked(problems, self.depth), problems[0], device)


def solve_many(blueprints: Sequence[Blueprint], runner: Runner, label: str = "Fitting") -> list[Found]:
    """Each blueprint's optima, in order."""
    jobs: list[RealFits] = []
    places: list[list[int]] = []

    def add(members: list[int], placed: list[Placed] | None, depth: int) -> None:
        own = [blueprints[i] for i in members]
        jobs.append(RealFits(own, placed, depth, runner.search, len(jobs), not runner.has_named_devices))
        places.append(members)

    alone = {i for i, blueprint in enumerate(blueprints) if _is_alone(blueprint)}
    for i in sorted(alone):
        add([i], None, 1)
    with uncollected():
        placings = list(_placings({i: blueprint for i, blueprint in enumerate(blueprints) if i not in alone}))
    for placed, most in placings:
        depth = stack_depth(next(iter(placed.values())).problem, most)
        for members in _grouped(placed, lambda i: blueprints[i].starts.shape):
            for some in np.array_split(members, -(-len(members) // depth)):
                add(some.tolist(), [placed[i] for i in some], depth)
    found: dict[int, Found] = {}
    for members, rows in zip(places, runner.run(jobs, label), strict=True):
        found.update(zip(members, _from_rows(rows), strict=True))
    return [found[i] for i in range(len(blueprints))]


def _is_alone(blueprint: Blueprint) -> bool:
    """Whether it has nothing to gain from a stack. A large one is then packed only when its turn comes."""
    is_special = blueprint.kernel.solve is not None or not blueprint.count or blueprint.random is not None
    return is_special or not is_small(blueprint)


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _placings(blueprints: dict[int, Blueprint]) -> Iterable[tuple[dict[int, Placed], int]]:
    """Sets of problems that share an executable, each with the most that go in a stack.

    Many of a kind get a solver of their own shape. The rest are padded as for a single fit, and share its solver.
    """
    rest, exact = dict(blueprints), {}
    if len(blueprints) >= _WORTH_COMPILING:
        exact = pack_for_stacks(blueprints)
    for members in _grouped(exact, lambda i: shape_without_columns(exact[i])):
        if len(members) >= _WORTH_COMPILING:
            alignment = Alignment([exact[i] for i in members])
            most = _LARGE_STACK if len(members) < _VERY_MANY else _LARGEST_STACK
            yield {i: alignment.place(exact[i]) for i in members}, most
            rest = {i: rest[i] for i in sorted(rest.keys() - set(members))}
    padded = {i: Placed.leading(blueprint, pack(blueprint, "fit")) for i, blueprint in rest.items()}
    for members in _grouped(padded, lambda i: shape_of(padded[i].problem)):
        yield {i: padded[i] for i in members}, SMALL_STACK


def _as_rows(optima: Optima) -> Rows:
    """Arrays (data sets, optima, ...), filled out with zeros, and each data set's count of `optima`."""
    counts, places = np.bincount(optima.row), places_within(optima.row)
    rows = {"optima": counts}
    for name, values in optima.solutions._asdict().items():
        rows[name] = np.zeros((len(counts), counts.max(), *values.shape[1:]), values.dtype)
        rows[name][optima.row, places] = values
    return rows


def _from_rows(rows: Rows) -> list[Found]:
    counts = rows["optima"]
    is_kept = np.arange(counts.max()) < counts[:, None]
    every = map(Solution._make, zip(*(rows[name][is_kept] for name in Solution._fields), strict=True))
    return [Found(next(every), tuple(islice(every, count - 1))) for count in counts.tolist()]
