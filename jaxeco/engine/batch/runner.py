"""Runs jobs a span of rows at a time: on threads or a Dask cluster, with a checkpoint and a progress bar."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Protocol, TypedDict

import numpy as np

from jaxeco.arguments import one_of
from jaxeco.engine.batch.checkpoint import Checkpoint
from jaxeco.engine.optimise import hardware
from jaxeco.engine.optimise.search import Search
from jaxeco.engine.runtime.compiling import cores, default_device
from jaxeco.engine.runtime.heap import trimming
from jaxeco.engine.runtime.threads import one_lapack_thread
from jaxeco.errors import DataError

Rows = dict[str, np.ndarray]
Span = tuple[int, int, int]
# A cluster's scheduler takes milliseconds over a task, so a job of more spans than this gets several in each.
_MANY_SPANS, _SPANS_IN_A_TASK = 256, 8
# A cluster is sent at least so many tasks ahead, which workers that are still in a queue find when they arrive.
_LEAST_SENT = 128


class Job(Protocol):
    """Work with `count` rows of results, any run of which can be computed anywhere with the same answer."""

    count: int

    def span(self, devices: tuple) -> int:
        """How many rows make one task."""

    def identity(self, devices: tuple) -> tuple[str, np.ndarray]:
        """What a checkpoint must match: the text exactly, and the numbers closely."""

    def compute(self, start: int, stop: int, devices: tuple) -> Rows: ...


class Options(TypedDict, total=False):
    """The keywords of every batched call."""

    devices: Sequence[Any] | None
    cluster: Any
    dtype: Any
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None
    optimizer: Any
    prefer: str


@dataclass
class Runner:
    """The `Options` of one call, checked."""

    devices: Any = None
    cluster: Any = None
    dtype: Any = "float64"
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    optimizer: Any = "newton"
    prefer: str = "highest"

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Runner":
        for name in options:
            one_of("An option of a batch", name, Options.__annotations__)
        return cls(**options)

    def __post_init__(self) -> None:
        self.search, self.has_named_devices = Search(self.optimizer, self.prefer), self.devices is not None
        try:
            self.dtype = np.dtype(self.dtype or "float64").name
        except TypeError:
            self.dtype = repr(self.dtype)
        if self.dtype not in ("float64", "float32"):
            raise DataError(f'dtype must be "float64" or "float32", not {self.dtype}.')
        if self.cluster is not None and (self.devices is not None or not hasattr(self.cluster, "get_executor")):
            raise DataError("cluster takes a dask.distributed Client, whose workers choose their own devices.")
        given = (default_device(),) if self.devices is None else self.devices
        self.devices = tuple(given) if isinstance(given, Sequence) else (given,)
        kinds = {getattr(device, "platform", None) for device in self.devices}
        if len(kinds) != 1 or None in kinds or len(set(self.devices)) < len(self.devices):
            raise DataError("devices takes a list of different JAX devices of one kind, such as jax.devices().")

    def run(self, jobs: Sequence[Job], label: str = "Fitting") -> list[Rows]:
        """Each job's rows. Memory is that of the results and of a few spans under way."""
        results: list[Rows] = [{} for _ in jobs]
        store = None
        if self.checkpoint is not None:
            store = Checkpoint(self.checkpoint, [job.identity(self.devices) for job in jobs])

        handles = self._handles(jobs)
        total = sum(job.count for job in jobs)
        with trimming(), one_lapack_thread(), progress_bar(label, total, self.progress) as advance:

            def keep(span: Span, rows: Rows) -> None:
                number, start, stop = span
                for name, array in rows.items():
                    if name not in results[number]:
                        results[number][name] = np.empty((jobs[number].count, *array.shape[1:]), array.dtype)
                    results[number][name][start:stop] = array
                advance(stop - start)

            def unfinished() -> Iterator[Span]:
                for span in self._spans(jobs, handles):
                    if store is not None and (rows := store.read(span)) is not None:
                        keep(span, rows)
                    else:
                        yield span

            for span, rows in self._finished(handles, unfinished()):
                if store is not None:
                    store.write(span, rows)
                keep(span, rows)
        if store is not None and not store.is_writable:
            self.checkpoint = None
        return results

    def within(self, name: str) -> "Runner":
        """The same, with a checkpoint of its own inside this one's."""
        inner = copy(self)
        inner.checkpoint = None if self.checkpoint is None else Path(self.checkpoint, name)
        return inner

    def _handles(self, jobs: Sequence[Job]) -> list[Any]:
        """The jobs as tasks refer to them."""
        if self.cluster is None:
            return list(jobs)
        import cloudpickle

        # Unpickled once on each worker, and again by the scheduler if that worker dies.
        return [self.cluster.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False) for job in jobs]

    def _spans(self, jobs: Sequence[Job], handles: list[Any]) -> Iterator[Span]:
        lengths: Iterable[int]
        if self.cluster is None:
            lengths = (job.span(self.devices) for job in jobs)
        else:
            # Only a worker knows what its device holds.
            lengths = self.cluster.gather([self.cluster.submit(_span, handle, pure=False) for handle in handles])
        for number, (job, length) in enumerate(zip(jobs, lengths, strict=True)):
            if self.cluster is not None and job.count > _MANY_SPANS * length:
                length *= _SPANS_IN_A_TASK
            yield from ((number, start, min(start + length, job.count)) for start in range(0, job.count, length))

    def _workers(self) -> int:
        """How many tasks run at once. A cluster's may arrive at any time, so they are counted anew."""
        if self.cluster is not None:
            return max(sum(self.cluster.nthreads().values()), _LEAST_SENT // 2)
        if hardware.is_accelerator(self.devices[0]):
            return hardware.IN_FLIGHT
        # XLA runs operations this small on one core. One thread more fills the gaps while another is in Python.
        return max(cores(), len(self.devices)) + 1

    def _finished(self, handles: list[Any], spans: Iterator[Span]) -> Iterator[tuple[Span, Rows]]:
        pool: Executor
        if self.cluster is None:
            pool, devices = ThreadPoolExecutor(self._workers()), self.devices
        else:
            pool, devices = self.cluster.get_executor(pure=False), None
        running: dict[Future, Span] = {}
        try:
            while True:
                for span in islice(spans, max(2 * self._workers() - len(running), 0)):
                    running[pool.submit(_compute, handles[span[0]], *span[1:], devices)] = span
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()
            pool.shutdown(wait=False)


def _span(job: Job) -> int:
    return job.span((default_device(),))


def _compute(job: Job, start: int, stop: int, devices: tuple | None) -> Rows:
    return job.compute(start, stop, devices or (default_device(),))


@contextmanager
def progress_bar(label: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    if not (sys.stderr.isatty() if wanted is None else wanted):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=wanted is None, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
