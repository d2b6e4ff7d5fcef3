"""What the benchmarks share: data, clocks, peers and checks of agreement."""

import importlib
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
OUT = HERE / "out"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# Log-likelihoods that differ by less lead to the same conclusions.
_SAME_HEIGHT = 1e-3
# A peer that has not finished by then is stopped.
_MOST_SECONDS = 1800


@dataclass
class Result:
    """A ratio, whose `target` is a least value, or a greatest if `at_most`. `figures` are what it was made from."""

    work: str
    against: str
    ratio: float | None
    target: float | None = None
    at_most: bool = False
    agrees: bool | None = None
    figures: dict[str, Any] = field(default_factory=dict)


def real_data(name: str) -> Path | None:
    path = Path(os.environ.get("JAXECO_DATA") or HERE.parents[1] / "shared") / "data" / name
    return path if path.exists() else None


def origin(name: str) -> str:
    return "real" if real_data(name) else "simulated, of the same shape"


def scaled(count: int) -> int:
    """A size, or a twentieth of it under --quick."""
    return max(count // 20, 1) if os.environ.get("JAXECO_QUICK") else count


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the median seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return result, float(np.median(times))


def over_rounds(ratios: np.ndarray) -> tuple[float, dict[str, str]]:
    """The median ratio of two sides that took turns, and its range as a figure."""
    return float(np.median(ratios)), {"rounds": f"{ratios.min():.2f} to {ratios.max():.2f}"}


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the peak of the process that started this one
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    if sys.platform == "win32":
        import psutil  # which Dask brings

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(function: Callable, *arguments: Any, cores: int | None = None) -> Any:
    """`function(*arguments)` in a fresh interpreter: for its own peak memory, or on Linux on fewer `cores`."""
    lines = ["import json, os, benchmarks"]
    if cores and hasattr(os, "sched_setaffinity"):
        lines.append(f"os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])")
    lines += [f"from {function.__module__} import {function.__name__} as f", f"print(json.dumps(f(*{arguments!r})))"]
    code = "\n".join(lines)
    environment = os.environ | {"JAXECO_CACHE": "off"}  # so that a first run compiles
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=HERE.parent, env=environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def other_process(package: str) -> ProcessPoolExecutor:
    """An interpreter that stays open, with the jaxeco that is in the folder `package`."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _import_from, (package,))


def _import_from(package: str) -> None:
    sys.path.insert(0, package)
    if not Path(importlib.import_module("jaxeco").__path__[0]).resolve().is_relative_to(Path(package).resolve()):
        raise ImportError(f"There is no jaxeco in {package}.")


def has_r(packages: list[str]) -> bool:
    check = f"stopifnot(nzchar(sapply(c({str([*packages, 'jsonlite'])[1:-1]}), function(p) system.file(package = p))))"
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(["Rscript", "-e", check], capture_output=True).returncode
    )


def run_r(script: str, packages: list[str], task: dict[str, Any]) -> dict[str, Any] | None:
    """A peer's answer, or None if R or one of its packages is missing. A DataFrame in `task` becomes a data.frame."""
    return run_peer(["Rscript", script], task) if has_r(packages) else None


def _as_json(value: Any) -> Any:
    if hasattr(value, "to_json"):  # a record for each row, with null for what is missing
        return json.loads(value.to_json(orient="records", double_precision=15))
    return value.tolist()


class Peer:
    """Another program, started on a task."""

    def __init__(self, name: str, process: subprocess.Popen, folder: Path) -> None:
        self._name, self._process, self._folder = name, process, folder

    def turn(self) -> float:
        """The seconds of one more round, for a peer that calls `in_turns`."""
        assert self._process.stdin is not None and self._process.stdout is not None
        with suppress(BrokenPipeError):
            self._process.stdin.write(b"\n")
        if not (line := self._process.stdout.readline()):
            raise self._failure()
        return float(line)

    def answer(self) -> dict[str, Any]:
        self._process.communicate()
        if self._process.returncode:
            raise self._failure()
        return json.loads((self._folder / "answer.json").read_text())

    def _failure(self) -> RuntimeError:
        errors = (self._folder / "errors").read_text(errors="replace")[-2000:]
        return RuntimeError(f"{self._name} failed, or ran for over {_MOST_SECONDS} s:\n{errors}")


@contextmanager
def started(command: list[str], task: dict[str, Any]) -> Iterator[Peer]:
    OUT.mkdir(exist_ok=True)
    if os.name == "posix":
        command = ["sh", "-c", f'ulimit -d {12 << 20} 2>/dev/null; exec "$@"', "sh", *command]  # 12 GB
    # R forks a worker for each core. If each started threads too, they would fight, and run 30 times slower.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder, Path(folder, "errors").open("wb") as errors:
        files = [Path(folder, name) for name in ("task.json", "answer.json")]
        files[0].write_text(json.dumps(task | {"cores": CORES, "build": str(OUT)}, default=_as_json))
        streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors, "bufsize": 0}
        with subprocess.Popen([*command, *map(str, files)], cwd=HERE / "peers", env=environment, **streams) as process:
            limit = threading.Timer(_MOST_SECONDS, process.kill)
            limit.start()
            try:
                yield Peer(command[-1], process, Path(folder))
            finally:
                limit.cancel()
                process.kill()


def run_peer(command: list[str], task: dict[str, Any]) -> dict[str, Any]:
    with started(command, task) as peer:
        return peer.answer()


def first_and_later(work: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the seconds of the first run, which compiles, and the median seconds of later ones."""
    _, first = timed(work)
    result, later = timed(work, repeats)
    return result, first, later


def none_below(ours: Any, theirs: Any) -> bool:
    """Whether every log-likelihood of ours is as high as the peer's, wherever the peer gave one."""
    ours, theirs = (np.asarray(a, dtype=float).ravel() for a in (ours, theirs))
    return bool(len(ours) == len(theirs) and ((ours >= theirs - _SAME_HEIGHT) | np.isnan(theirs)).all())


def same_fit(fit: Any, theirs: list[float]) -> bool:
    """`theirs` is the coefficients, their SEs and the log-likelihood."""
    params, se = np.reshape(theirs[:-1], (2, -1))
    close = np.allclose(fit.se, se, rtol=0.005) and abs(fit.loglik - theirs[-1]) < 1e-4 + 1e-9 * abs(fit.loglik)
    return bool(close and (np.abs(fit.params - params) < np.maximum(1e-3, 0.01 * se)).all())


def same_distribution(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two sets of refits, from different random numbers, pass a Kolmogorov-Smirnov test in every column."""
    from scipy.stats import ks_2samp

    # Refits on a boundary stop at an arbitrary large value, which differs between programs.
    ours, theirs = (
        np.clip(np.asarray(a, dtype=float), *np.nanquantile(ours, [0.05, 0.95], axis=0)) for a in (ours, theirs)
    )
    # Where estimates take only certain values, their last digits must not tell the programs apart.
    return bool(ks_2samp(ours.round(7), theirs.round(7), nan_policy="omit").pvalue.min() > 1e-4 / ours.shape[1])
