"""The second pass over a batch: the replicates that the first left in doubt, gathered and searched as `fit` would.

A replicate depends only on its seed and number, so it is drawn again on the device and never leaves it.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxeco.engine.batch.jobs import Replicates
from jaxeco.engine.batch.runner import Rows, Runner
from jaxeco.engine.optimise import hardware
from jaxeco.engine.optimise.multistart import Climbers
from jaxeco.engine.optimise.replicates import search_again
from jaxeco.engine.problem.stacking import Pool
from jaxeco.engine.runtime.compiling import cores

# The cores share the doubtful, but a task takes at least about this many numbers, since any search costs milliseconds.
_LEAST_TASK_SIZE = 1 << 14


@dataclass(eq=False)
class Doubtful:
    """The replicates `indices` of a job, each with the coefficients that its first pass reached."""

    replicates: Replicates
    indices: np.ndarray
    params: np.ndarray

    def __post_init__(self) -> None:
        self.count = len(self.indices)

    def span(self, devices: tuple) -> int:
        most = self.replicates.span(devices[:1])
        if hardware.is_accelerator(devices[0]):
            return most
        least = _LEAST_TASK_SIZE // self.replicates.fitted.placed.problem.size
        return min(most, max(least, -(-self.count // cores())))

    def identity(self, devices: tuple) -> tuple[str, np.ndarray]:
        return self.replicates.identity(devices)

    def compute(self, start: int, stop: int, devices: tuple) -> Rows:
        device = devices[start // self.span(devices) % len(devices)]
        return self.replicates.in_spans(self._searched, np.arange(start, stop), (device,))

    def _searched(self, positions: np.ndarray, devices: tuple) -> Rows:
        job, ready = self.replicates, self.replicates.prepare(devices)
        datasets = job.draw(ready.source, self.indices[positions], devices)
        problem = job.fitted.placed.problem
        climbers = Climbers(job.space, Pool(problem, datasets), problem, devices[0])
        reached = (job.fitted.blueprint.from_user @ self.params[positions, :, None])[..., 0]
        rows = search_again(climbers, job.how, reached, job.doubt(ready.warm))._asdict()
        return rows | ({"misfit": job.misfits(datasets, rows["params"], devices)} if job.with_misfit else {})


def refit_all(jobs: Sequence[Any], runner: Runner, label: str) -> list[Rows]:
    """Each job's rows after both passes."""
    results, again = runner.run(jobs, label), []
    for job, rows in zip(jobs, results, strict=True):
        if len(indices := np.flatnonzero(rows.pop("is_doubtful", []))):
            again.append((rows, Doubtful(job, indices, rows["params"][indices])))
    if not again:
        return results
    second = [job for _, job in again]
    which = hashlib.sha256(b" ".join(job.indices.tobytes() for job in second)).hexdigest()
    runner = runner.within(f"doubtful-{which[:16]}")
    for (rows, job), found in zip(again, runner.run(second, f"{label}, harder refits"), strict=True):
        for name, array in found.items():
            rows[name][job.indices] = array
    return results
