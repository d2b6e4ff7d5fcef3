"""Runs of an optimiser on many data sets from many starts, over all coefficients or a subspace of them.

The data stay on their device. Only the runs' own small arrays go to and fro, between passes.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import jax
import numpy as np

from jaxeco.engine.optimise import hardware
from jaxeco.engine.optimise.ends import Ends
from jaxeco.engine.optimise.goals import goals, no_goals
from jaxeco.engine.optimise.newton import FIRST_RADIUS, NewtonState
from jaxeco.engine.optimise.runs import Lanes, Progress, bfgs_runs, newton_runs, optax_runs
from jaxeco.engine.optimise.space import Space
from jaxeco.engine.problem.blueprint import Blueprint
from jaxeco.engine.problem.derivatives import is_plain
from jaxeco.engine.problem.packing import Problem
from jaxeco.engine.problem.stacking import Pool, shape_of, stack_depth, stacked
from jaxeco.engine.runtime.compiling import can_fuse, cores, in_float64
from jaxeco.engine.runtime.heap import trimming
from jaxeco.numerics.precision import float64

# Nearly every run that is going to settle does so within this many steps.
STEPS = 100
# A lone problem is padded to a stack of this depth, so that small batches share its executable.
SMALL_STACK = 16
# A block of vmapped lanes waits for its slowest, so the unfinished are gathered again after so many steps.
_PASS = 6
# A processor vmaps this many lanes on data sets of up to this size, where a step is mostly overhead.
_TINY_LANES, _TINY_SIZE = 128, 400
# Otherwise a call takes so many in turn, or a whole stack, or fewer if their Hessians would hold more numbers.
_LANES_IN_TURN, _HESSIAN_NUMBERS = 32, 1 << 16
# An accelerator takes the least of these that holds all the lanes, since each is compiled.
_ACCELERATOR_LANES = (16, 256, 4096)
# With more coefficients than this, LAPACK's eigenvectors are worth more than a single kernel is.
_FUSED_COEFFICIENTS = 12
# From this size on, even one run is worth a thread.
_LARGE_SIZE = 20_000
# From this many numbers in a Hessian on, starts are tried sparingly.
_DEAR_STEP = 100_000

_bytes_for_a_lane: dict[Hashable, float] = {}


def is_dear(problem: Problem) -> bool:
    return problem.size * problem.count > _DEAR_STEP


class Climbing(Protocol):
    """What a verdict needs: see `Climbers`."""

    space: Space

    @property
    def is_dear(self) -> bool: ...

    def newton(self, rows: np.ndarray, starts: np.ndarray, steps: int = ..., basis: Any = ...) -> Ends: ...

    def heights(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray: ...


class Climbers:
    """A pool of data sets on a device. `like` is any one of its problems, for its sizes."""

    def __init__(self, space: Space, pool: Pool, like: Problem, device: Any, threads: bool = False) -> None:
        self.space, self.like, self.device = space, hardware.suited(like, device), device
        self._threads = cores() if threads and not hardware.is_accelerator(device) else 1
        self._most_lanes, self._is_large = _ACCELERATOR_LANES[-1], like.size > _LARGE_SIZE
        with float64():
            self.pool = jax.device_put(pool._replace(problem=hardware.suited(pool.problem, device)), device)

    @cached_property
    def together(self) -> bool:
        """Whether lanes are vmapped."""
        is_tiny = self.like.size <= _TINY_SIZE and self.pool.depth > SMALL_STACK and not self.like.kernel.costly
        return hardware.is_accelerator(self.device) or is_tiny

    @cached_property
    @in_float64
    def fused(self) -> bool:
        """Whether each run is compiled as one kernel."""
        is_small = self.like.count <= _FUSED_COEFFICIENTS and not self._is_large
        return is_small and not self.together and can_fuse() and is_plain(self.like)

    @property
    def is_dear(self) -> bool:
        return is_dear(self.like)

    def newton(
        self,
        rows: np.ndarray,
        starts: np.ndarray,
        steps: int = STEPS,
        basis: Any = None,
        share: float = 1,
        tops: Ends | None = None,
    ) -> Ends:
        """An end for each start, on the data set in `rows`. With a `basis` for each, derivatives are along that.

        With a `share` below 1, a large data set is judged by that share of its units. A run that comes to its data
        set's end in `tops` is given that end.
        """
        count, pool = self.space.count, self.pool
        if share != 1:
            pool = pool._replace(problem=replace(pool.problem, share=np.full(pool.problem.share.shape, share)))
        lanes = self.lanes(rows, starts, basis, tops)
        progress, going = unstarted(*lanes.origin.shape), np.arange(len(rows))
        while steps > 0 and len(going):
            length = min(steps, _PASS) if self.together and len(going) > _TINY_LANES else steps
            lanes.steps[:], steps = length, steps - length
            self._run(partial(newton_runs, pool, fused=self.fused), (lanes, progress), going, progress)
            going = going[~(progress.state.done | progress.is_at(lanes.goal))[going]]
        state, moves = progress.state, progress.state.params[:, :count]
        z = starts + (moves if basis is None else np.einsum("nij,nj->ni", basis, moves))
        ends = Ends(rows, z, -state.value, -state.grad[:, :count], state.hessian[:, :count, :count], state.calm > 0)
        if tops is None:
            return ends
        is_there = progress.is_at(lanes.goal)
        return ends.put(is_there, tops.take(np.searchsorted(tops.row, rows[is_there])))

    def bfgs(
        self,
        rows: np.ndarray,
        starts: np.ndarray,
        metrics: np.ndarray,
        tolerance: float,
        steps: int,
        tops: Ends | None = None,
    ) -> np.ndarray:
        """Where BFGS leads from each start, given an inverse Hessian for each. It stops near an end in `tops`."""
        lanes, count = self.lanes(rows, starts, None, tops), self.space.count
        lanes.steps[:], moves, padded = steps, np.empty_like(lanes.origin), np.zeros_like(lanes.basis)
        padded[:, :count, :count] = metrics
        arguments = (lanes, padded, np.full(len(rows), tolerance))
        self._run(partial(bfgs_runs, self.pool, fused=self.fused), arguments, np.arange(len(rows)), moves)
        return starts + moves[:, :count]

    def optax(self, rows: np.ndarray, starts: np.ndarray, optimizer: Any, steps: int) -> np.ndarray:
        """The best point of a run of any optax optimiser from each start."""
        lanes = self.lanes(rows, starts, None)
        lanes.steps[:], best = steps, np.empty_like(lanes.origin)
        self._run(partial(optax_runs, self.pool, optimizer=optimizer), (lanes,), np.arange(len(rows)), best)
        return np.take_along_axis(best, self.space.positions[self.space.models(rows)], axis=1)

    def heights(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The log-likelihood at each point; minus infinity where it or a derivative is not finite."""
        return self.newton(rows, points, steps=1).loglik

    def lanes(
        self, rows: np.ndarray, starts: np.ndarray, basis: np.ndarray | None = None, tops: Ends | None = None
    ) -> Lanes:
        """Runs in the problem's own coefficients, of which those that only pad it are frozen."""
        space, n, room = self.space, len(rows), self.like.count
        models, count = space.models(rows), space.count
        lanes = Lanes(
            row=rows.astype(np.int32),
            origin=np.zeros((n, room)),
            basis=np.zeros((n, room, room)),
            reach=np.zeros((n, room)),
            has_units=np.zeros((n, room), bool),
            steps=np.zeros(n, np.int32),
            goal=no_goals(n, room) if tops is None else goals(tops, np.searchsorted(tops.row, rows), starts, room),
        )
        own, reach = (np.arange(n)[:, None], space.positions[models]), space.reach[models]
        lanes.origin[own] = starts
        lanes.basis[:, :, :count][own] = np.eye(count) if basis is None else basis
        lanes.reach[:, :count] = reach if basis is None else np.sqrt(np.einsum("ni,nij->nj", reach**2, basis**2))
        lanes.has_units[:, :count] = space.has_units[models]
        return lanes

    def _run(self, program: Callable[..., Any], arguments: tuple, which: np.ndarray, results: Any) -> None:
        """Call a program on the lanes `which`, a block at a time, and write what it gives into `results`."""
        program, is_large = partial(program, together=self.together), self._is_large

        @in_float64
        def call(length: int, block: np.ndarray) -> None:
            given = _block(arguments, block, length)
            for result, found in zip(jax.tree.leaves(results), jax.tree.leaves(program(*given)), strict=True):
                result[block] = np.asarray(found)[: len(block)]

        if hardware.is_accelerator(self.device):
            while len(which):
                wanted = self._accelerator_lanes(program, arguments, len(which))
                _, length = hardware.halving(lambda length, left=which: call(length, left[:length]), wanted)  # type: ignore[misc]
                self._most_lanes = length if length < wanted else self._most_lanes
                which = which[length:]
        elif len(which):
            most = max(_LANES_IN_TURN, self.pool.depth if self.pool.datasets is None else 0)
            in_turn = int(np.clip(_HESSIAN_NUMBERS // max(self.like.count, 1) ** 2, 1, most))
            length = _TINY_LANES if self.together else in_turn
            least = min(self._threads, len(which)) if is_large else 1
            blocks = np.array_split(which, max(least, -(-len(which) // length)))
            with trimming(is_large), ThreadPoolExecutor(self._threads) as threads:
                list((threads.map if min(self._threads, len(blocks)) > 1 else map)(partial(call, length), blocks))

    @in_float64
    def _accelerator_lanes(self, program: Any, arguments: tuple, count: int) -> int:
        """Enough lanes for `count` runs, if the memory allows."""
        key, probe = (program.func, program.keywords.get("optimizer"), shape_of(self.pool)), _ACCELERATOR_LANES[0]
        if key not in _bytes_for_a_lane:
            given = _block(arguments, np.zeros(1, int), probe)
            _bytes_for_a_lane[key] = (
                hardware.bytes_needed(program.func, *program.args, *given, **program.keywords) / probe
            )
        wanted = next((length for length in _ACCELERATOR_LANES if length >= count), _ACCELERATOR_LANES[-1])
        return hardware.most_at_once(_bytes_for_a_lane[key], self.device, min(wanted, self._most_lanes))


def _block(arguments: tuple, which: np.ndarray, length: int) -> tuple:
    """These lanes' arguments, filled out to `length` with lanes that take no steps."""
    index = which[np.minimum(np.arange(length), len(which) - 1)]
    given = jax.tree.map(lambda array: array[index], arguments)
    given[0].steps[len(which) :] = 0
    return given


def unstarted(n: int, count: int) -> Progress:
    """What `newton(...).init` gives, for each of n runs, without a call to the device."""
    state = NewtonState(
        params=np.zeros((n, count)),
        value=np.full(n, np.inf),
        grad=np.zeros((n, count)),
        hessian=np.zeros((n, count, count)),
        radius=np.full(n, FIRST_RADIUS),
        length=np.zeros(n),
        calm=np.zeros(n, np.int32),
    )
    return Progress(np.zeros((n, count)), state)


def lone_climbers(blueprint: Blueprint, problem: Problem, device: Any = None, threads: bool = False) -> Climbers:
    """The pool of one data set, which is row 0."""
    device = device or hardware.device_for(problem.size * problem.count)
    pool = stacked([problem], stack_depth(problem, SMALL_STACK))
    return Climbers(Space([blueprint]), pool, problem, device, threads)
