"""What the benchmarks share: data, clocks, peers and checks of agreement."""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
OUT = HERE / "out"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the peak of the process that started this one
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(function: Callable, *arguments: Any, cores: int | None = None) -> Any:
    """`function(*arguments)` in a fresh interpreter, for its own peak memory or on fewer cores."""
    code = (
        f"import json, os\nif {cores}: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])\n"
        f"from {function.__module__} import {function.__name__} as f\nprint(json.dumps(f(*{arguments!r})))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=HERE.parent, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def run_r(script: str, packages: list[str], task: dict[str, Any]) -> dict[str, Any] | None:
    """A peer's answer, or None if R or one of its packages is missing."""
    check = "; ".join(f"loadNamespace('{name}')" for name in [*packages, "jsonlite"])
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", check], capture_output=True).returncode:
        return None
    return run_peer(["Rscript", script], task)


def run_peer(command: list[str], task: dict[str, Any]) -> dict[str, Any]:
    OUT.mkdir(exist_ok=True)
    capped = ["sh", "-c", f'ulimit -d {12 << 20} 2>/dev/null; exec "$@"', "sh", *command]  # 12 GB
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("task.json", "answer.json")]
        files[0].write_text(json.dumps(task | {"cores": CORES, "build": str(OUT)}, default=lambda a: a.tolist()))
        done = subprocess.run(
            [*capped, *map(str, files)], cwd=HERE / "peers", capture_output=True, text=True, timeout=1800
        )
        if done.returncode:
            raise RuntimeError(f"{command[-1]} failed:\n{done.stderr[-2000:]}")
        return json.loads(files[1].read_text())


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
    return bool(ks_2samp(ours, theirs, nan_policy="omit").pvalue.min() > 1e-4 / ours.shape[1])
