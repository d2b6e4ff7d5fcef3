import gc
import json
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes millions of objects that live on, and by default Python searches them for garbage again and again.
gc.set_threshold(200_000, 20, 20)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time. Its workers, notebooks and commands share one cache, new by default."""
    if hasattr(config, "workerinput"):
        return
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    config.add_cleanup(folder.cleanup)
    kept = os.environ.get("JAXECO_TEST_CACHE")
    os.environ.update(JAX_COMPILATION_CACHE_DIR=kept or folder.name, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2")
    os.environ.pop("JAXECO_CACHE", None)
    if version("jax").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")  # see engine/runtime/xla.py


@pytest.fixture(scope="session", autouse=True)
def newer_names_for_old_jax():
    """Tests switch precision as users of a current JAX do. Ruff keeps the package itself from relying on that name."""
    import jax.experimental

    if not hasattr(jax, "enable_x64"):
        jax.enable_x64 = jax.experimental.enable_x64


@pytest.fixture(scope="session", autouse=True)
def optimised_searches():
    """A search runs its programs thousands of times, so these repay optimising even in a test."""
    from jaxeco.engine.optimise.runs import newton_runs
    from jaxeco.engine.random.integrals import integrate

    optimised = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    for program in (newton_runs, integrate):
        program._options = (program._options or {}) | optimised


@pytest.fixture(autouse=True)
def quick_compiling(request, monkeypatch):
    """Most other programs run once on a small table, so optimising their machine code would take longer than it saves.

    Slow and lengthy tests, and those marked `optimised`, are compiled as a user's fits are.
    """
    import jax

    is_optimised = any(request.node.get_closest_marker(name) for name in ("slow", "lengthy", "optimised"))
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(not is_optimised)))  # for notebooks and commands


@pytest.fixture(autouse=True)
def no_cache_enabled(monkeypatch):
    """A command that ran in this process has called `enable_cache`, which must not choose a later test's folder."""
    monkeypatch.setattr("jaxeco.engine.runtime.cache._enabled", None)


@pytest.fixture(scope="session")
def shared():
    """The folder that holds data/ and reference/: real data that the project does not ship."""
    folder = Path(os.environ.get("JAXECO_DATA") or Path(__file__).parents[2] / "shared")
    if not (folder / "data").is_dir():
        pytest.skip("the real data sets are not here; set JAXECO_DATA")
    return folder


@pytest.fixture(scope="session")
def reference(shared):
    """Every reference fit, by its key."""
    files = sorted((shared / "reference").glob("*.json"))
    return {key: fit for file in files for key, fit in json.loads(file.read_text()).items()}


@pytest.fixture
def compiles():
    """The names of the functions that JAX compiles during a test."""
    import jax

    names = []

    def record(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    if hasattr(jax.monitoring, "unregister_event_duration_listener"):
        jax.monitoring.unregister_event_duration_listener(record)
    else:
        jax.monitoring.clear_event_listeners()
