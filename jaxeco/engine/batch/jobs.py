"""Replicates of one model: drawn, and given a first pass from the parent's estimate, in vmapped blocks or in turn."""

import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.engine.batch.devices import everywhere, mapped
from jaxeco.engine.batch.runner import Rows
from jaxeco.engine.optimise import hardware
from jaxeco.engine.optimise.closed_form import closed_form
from jaxeco.engine.optimise.replicates import Doubt
from jaxeco.engine.optimise.search import Search
from jaxeco.engine.optimise.solution import CONVERGED, Solution
from jaxeco.engine.optimise.space import Space
from jaxeco.engine.optimise.warm import Refit, Warm, warm_refit
from jaxeco.engine.problem.blueprint import Blueprint
from jaxeco.engine.problem.datasets import Dataset, attach, draw, replicate_key, seed_words
from jaxeco.engine.problem.derivatives import is_plain
from jaxeco.engine.problem.misfit import misfit
from jaxeco.engine.problem.packing import Problem, pack
from jaxeco.engine.problem.stacking import Placed
from jaxeco.engine.runtime.compiling import can_fuse, compiled, in_float64
from jaxeco.numerics.precision import float64

# A block of about this many numbers keeps its gradient in a core's cache. A longer one waits for its slowest.
_BLOCK_SIZE, _LONGEST_BLOCK = 23_000, 256
# Matrix products pay from about 8 data sets on, so large ones still go together while their Hessians' work fits.
# With room for under half as many, they are faster apart.
_PRODUCTS_PAY, _HESSIAN_WORK = 8, 730_000
# A span, which is one call, has about so many numbers, in at most so many blocks.
_SPAN_SIZE, _MOST_BLOCKS = 1 << 19, 32
# An accelerator's block is the least of these that holds the batch, since each is compiled, if the memory allows.
_ACCELERATOR_BLOCKS = (16, 256, 4096, 16_384)
# The information is averaged over at most so many replicates, and no direction is taken to have less than this.
_PILOTS, _LEAST_INFORMATION = 16, 1e-3
# BFGS gets this many steps, and one more for each coefficient.
_WARM_STEPS = 25


def simulate_one(index: Any, problem: Problem, z: Any, seed: Any, *, kind: str, dtype: str) -> Dataset:
    return _cast(draw(problem, z, replicate_key(seed, index), kind), dtype)


def refit_one(dataset: Dataset, problem: Problem, warm: Warm) -> Refit:
    return warm_refit(attach(problem, dataset), warm)


@compiled(static=("fused",), brief=True, short_sums=True)
def refit_in_turn(datasets: Dataset, problem: Problem, warm: Warm, fused: bool) -> Refit:
    return jax.lax.map(lambda dataset: warm_refit(attach(problem, dataset), warm, in_turn=True), datasets)


def _solve(dataset: Dataset, problem: Problem) -> Solution:
    return closed_form(attach(problem, dataset))


def _misfit(fitted: tuple[Dataset, Any], problem: Problem) -> Any:
    return misfit(attach(problem, fitted[0]), fitted[1])


def _cast(tree: Any, dtype: str) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)


class Candidate(NamedTuple):
    """The model that data sets are refitted with, and coefficients that it is likely to have on them."""

    blueprint: Blueprint
    placed: Placed
    params: np.ndarray


class Ready(NamedTuple):
    """A job's arrays on its devices, as simulated (float64) and as fitted."""

    source: tuple
    problem: Problem
    warm: Warm


@dataclass(eq=False)
class Replicates:
    """`count` data sets drawn around `params`, and refitted by the same model unless there is a `candidate`.

    `kind` is as in `datasets.draw`. Rows that are marked `is_doubtful` await the search, in `doubtful.py`.
    """

    blueprint: Blueprint
    params: np.ndarray
    kind: str
    seed: int
    count: int
    dtype: str = "float64"
    with_misfit: bool = False
    at_least: tuple[int, int] | None = None
    block: int | None = None
    how: Search = field(default_factory=Search)
    candidate: Candidate | None = None
    _ready: dict[tuple, Ready] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self._problem, self._lock = pack(self.blueprint, "exact", self.at_least), threading.RLock()
        self._blocks: dict[tuple, int] = {}
        self.fitted = self.candidate or Candidate(
            self.blueprint, Placed.leading(self.blueprint, self._problem), self.params
        )
        self.start = self.fitted.blueprint.from_user @ self.fitted.params
        self.space = Space([self.fitted.blueprint], [self.fitted.placed.positions])

    def __reduce__(self) -> tuple:
        return type(self), tuple(getattr(self, f) for f in self.__dataclass_fields__ if f != "_ready")

    @property
    def has_closed_form(self) -> bool:
        return self.fitted.blueprint.kernel.solve is not None and self.how.is_newton

    def block_length(self, devices: tuple) -> int:
        """Data sets solved at once on a device: a cache's worth on a core, or what an accelerator's memory holds."""
        with self._lock:
            if devices not in self._blocks:
                is_accelerator = hardware.is_accelerator(devices[0])
                own = self._accelerator_block if is_accelerator else self._processor_block
                self._blocks[devices] = self.block or own(devices)
            return self._blocks[devices]

    def _processor_block(self, devices: tuple) -> int:
        problem = self.fitted.placed.problem
        together = min(_PRODUCTS_PAY, _HESSIAN_WORK // (problem.size * max(problem.count, 1)))
        together = together if 2 * together >= _PRODUCTS_PAY else 1
        return hardware.power_of_2(min(_LONGEST_BLOCK, max(_BLOCK_SIZE // problem.size, together)))

    @in_float64
    def _accelerator_block(self, devices: tuple) -> int:
        probe, each = _ACCELERATOR_BLOCKS[0], -(-self.count // len(devices))
        wanted = next((length for length in _ACCELERATOR_BLOCKS if length >= each), _ACCELERATOR_BLOCKS[-1])
        source, problem, warm = self._cold(devices[:1])
        simulate = mapped(simulate_one, devices[:1], probe, kind=self.kind, dtype=self.dtype)
        indices = np.arange(probe, dtype=np.uint32)
        drawing, datasets = (
            hardware.bytes_needed(simulate, indices, *source),
            jax.eval_shape(simulate, indices, *source),
        )
        function, more = (_solve, ()) if self.has_closed_form else (refit_one, (warm,))
        with float64(self.dtype == "float64"):
            solving = hardware.bytes_needed(mapped(function, devices[:1], probe), datasets, problem, *more)
        return hardware.most_at_once((drawing + solving) / probe, devices[0], wanted)

    def span(self, devices: tuple) -> int:
        block = self.block_length(devices)
        if hardware.is_accelerator(devices[0]):
            return block * len(devices)
        return block * len(devices) * int(np.clip(_SPAN_SIZE // (block * self._problem.size), 1, _MOST_BLOCKS))

    def identity(self, devices: tuple) -> tuple[str, np.ndarray]:
        """A text and some numbers that together change with the model's functions, data, truth, seed or search."""
        text = f"{self.blueprint.digest()} {self.kind} {self.seed} {self.dtype} {self.with_misfit}"
        search, numbers = self.how.identity()
        text += f" {search} {self.fitted.blueprint.digest()}"
        return text, np.concatenate([self.params, self.start, numbers, np.ravel(self.prepare(devices).warm.covariance)])

    def compute(self, start: int, stop: int, devices: tuple) -> Rows:
        return self.in_spans(self._first_pass, np.arange(start, stop), devices)

    def in_spans(self, work: Any, indices: np.ndarray, devices: tuple) -> Rows:
        """The rows that `work(indices, devices)` gives a span at a time. If memory runs out, blocks are halved."""
        spans = []
        while len(indices):
            block, length = self.block_length(devices), self.span(devices)
            try:
                spans.append(work(indices[:length], devices))
                indices = indices[length:]
            except jax.errors.JaxRuntimeError as error:
                if not hardware.is_out_of_memory(error) or block == 1:
                    raise
                with self._lock:
                    self._blocks[devices] = min(self._blocks[devices], block // 2)
        return {name: np.concatenate([span[name] for span in spans]) for name in spans[0]}

    @in_float64
    def draw(self, source: tuple, indices: np.ndarray, devices: tuple) -> Dataset:
        """These replicates, filled out to a span with the last of them."""
        simulate = mapped(simulate_one, devices, self.block_length(devices), kind=self.kind, dtype=self.dtype)
        filled = indices[np.minimum(np.arange(max(self.span(devices), len(indices))), len(indices) - 1)]
        return simulate(filled.astype(np.uint32), *source)

    def call(self, function: Any, devices: tuple, *arguments: Any) -> Any:
        with float64(self.dtype == "float64"):
            return jax.tree.map(np.asarray, mapped(function, devices, self.block_length(devices))(*arguments))

    @in_float64
    def refits(self, datasets: Dataset, ready: Ready, devices: tuple) -> Refit:
        """The first pass. A processor is fastest with one data set at a time, if all its work can be one kernel."""
        is_processor = len(devices) == 1 and not hardware.is_accelerator(devices[0])
        if not (is_processor and can_fuse() and is_plain(self.fitted.placed.problem)):
            return self.call(refit_one, devices, datasets, ready.problem, ready.warm)
        with float64(self.dtype == "float64"):
            return jax.tree.map(np.asarray, refit_in_turn(datasets, ready.problem, ready.warm, fused=True))

    def misfits(self, datasets: Dataset, params: np.ndarray, devices: tuple) -> np.ndarray:
        """For the first data sets of a span, which have these estimates."""
        z = np.zeros((len(jax.tree.leaves(datasets)[0]), params.shape[1]))
        z[: len(params)] = params @ self.blueprint.from_user.T
        return self.call(_misfit, devices, (datasets, z), self.prepare(devices).problem)[: len(params)]

    def _first_pass(self, indices: np.ndarray, devices: tuple) -> Rows:
        ready = self.prepare(devices)
        datasets = self.draw(ready.source, indices, devices)
        if self.has_closed_form:
            rows = _cast(self.call(_solve, devices, datasets, ready.problem), "float64")._asdict()
        else:
            rows = self._rows_of(self.refits(datasets, ready, devices), ready.warm)
        rows |= {name: np.asarray(array, dtype=float) for name, array in datasets.shared.items()}
        if self.with_misfit:
            rows["misfit"] = self.misfits(datasets, rows["params"], devices)
        return {name: array[: len(indices)] for name, array in rows.items()}

    def _rows_of(self, fits: Refit, warm: Warm) -> Rows:
        to_user, own = self.fitted.blueprint.to_user, self.fitted.placed.positions
        z, root, zeros = fits.z, fits.root, np.zeros(len(fits.z), np.int16)
        if self.candidate is not None:
            z, root = z[:, own], root[:, own[:, None], own]
        # A first pass that is all but level is worth going on from. Any other may have strayed.
        z = np.where(fits.is_level[:, None], z, self.start)
        with np.errstate(invalid="ignore", over="ignore"):
            # Stacks of small products, since one large one would wake BLAS's own threads.
            params, axes = (to_user @ z[..., None])[..., 0], to_user @ root
            variances = np.einsum("nij,nij->ni", root, root)
            is_sure = fits.is_regular & self.doubt(warm).spares(self.space, self.fitted.placed.problem, variances)
        fields = (params, fits.loglik.astype(float), axes, zeros, zeros.copy(), zeros + CONVERGED, zeros + np.nan)
        return Solution(*fields)._asdict() | {"is_doubtful": ~(is_sure & self.how.is_newton)}

    def doubt(self, warm: Warm) -> Doubt:
        typical = np.diag(np.asarray(warm.covariance))[self.fitted.placed.positions]
        return Doubt.of(self.space, typical, self.kind == "nonparametric")

    def prepare(self, devices: tuple) -> Ready:
        with self._lock:
            if devices not in self._ready:
                self._ready[devices] = self._warm_up(devices)
            return self._ready[devices]

    @in_float64
    def _cold(self, devices: tuple) -> Ready:
        """With a first pass that takes no steps."""
        (problem, own), z = self.fitted.placed, self.blueprint.from_user @ self.params
        start, reach, padding = np.zeros(problem.count), np.zeros(problem.count), np.ones(problem.count)
        start[own], reach[own], padding[own] = self.start, self.fitted.blueprint.reach, 0
        warm = Warm(start, np.eye(problem.count), reach, padding, np.int32(0))
        source = everywhere((self._problem, z, seed_words(self.seed)), devices)
        return Ready(source, *everywhere(_cast((hardware.suited(problem, devices[0]), warm), self.dtype), devices))

    @in_float64
    def _warm_up(self, devices: tuple) -> Ready:
        """Average the information at the start over the first few replicates, however they are blocked."""
        ready = self._cold(devices)
        if self.has_closed_form:
            return ready

        def information(indices: np.ndarray, devices: tuple) -> Rows:
            fits = self.refits(self.draw(ready.source, indices, devices), ready, devices)
            return {"information": fits.information[: len(indices)]}

        pilots = np.arange(np.clip(_SPAN_SIZE // self._problem.size, 1, _PILOTS))
        found = self.in_spans(information, pilots, devices)["information"]
        values, vectors = np.linalg.eigh(np.nan_to_num(found, posinf=0, neginf=0).mean(axis=0, dtype=float))
        covariance = vectors / np.maximum(np.abs(values), _LEAST_INFORMATION) @ vectors.T
        # The user's own optimiser does all the work, in the search.
        steps = _WARM_STEPS + len(self.start) if self.how.is_newton else 0
        learnt = everywhere(_cast({"covariance": covariance, "steps": np.int32(steps)}, self.dtype), devices)
        return ready._replace(warm=ready.warm._replace(**learnt))
