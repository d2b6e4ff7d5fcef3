"""How the engine's functions are compiled and called."""

import inspect
import os
import sys
import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, partial, update_wrapper, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar
from weakref import WeakSet

import jax
from jax.stages import Compiled, Lowered

from jaxeco.engine.runtime import fusing, maps, store, xla
from jaxeco.importing import uncollected
from jaxeco.numerics.precision import float64

P = ParamSpec("P")
T = TypeVar("T")
# The settings of JAX that change a program, and that a thread may hold for a block of code.
_SETTINGS = ("jax_enable_x64", "jax_default_device", "jax_default_matmul_precision", "jax_threefry_partitionable")
# Under these, `jax.jit` does more than run the program.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
# A function keeps this many programs in memory, so that a long session does not grow without end.
_MOST_SHAPES = 512


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_device() -> Any:
    """The device that JAX would use here, which `jax.default_device` may have changed."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.devices(chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run in double precision without touching the caller's setting. Each thread must ask for itself."""

    @wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        with float64():
            return function(*arguments, **keywords)

    return wrapped


def can_fuse() -> bool:
    """Whether a processor's `Program` may be `fused`. Later versions of JAX gain nothing by it."""
    return xla.HAS_OLD_GENERATOR and xla.is_tried() and not _is_debugging()


def _is_debugging() -> bool:
    return any(getattr(jax.config, name) for name in _DEBUGGING)


class _Call(NamedTuple):
    """All that a call's program depends on: the arguments but for the arrays' values, and JAX's settings."""

    static: tuple[tuple[str, type, Hashable], ...]
    structure: Any
    arrays: tuple[Hashable, ...]
    settings: tuple[Hashable, ...]


class _Slot:
    """Holds a program once it is made. Threads that want it at the same time wait for the first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Compiled | None = None


class Program:
    """A function that is compiled for each shape of its arguments, as by `jax.jit`, and kept on disk between runs.

    With a static argument `fused=True` it is one kernel: see `fusing`.
    """

    def __init__(self, function: Callable, static: tuple[str, ...], options: dict[str, Any] | None) -> None:
        update_wrapper(self, function)
        self._function, self._static, self._options = function, static, options
        self._signature = inspect.signature(function)
        self._jitted = jax.jit(function, static_argnames=static)
        self._slot = lru_cache(_MOST_SHAPES)(lambda call: _Slot())
        self._lock = threading.Lock()
        self.trace, self.lower = self._jitted.trace, self._jitted.lower
        _FUNCTIONS.add(self)

    def forget(self) -> None:
        """Let go of the programs in memory. Each is loaded or compiled again when it is next called."""
        self._slot.cache_clear()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        static, leaves, structure = self._split(arguments, keywords)
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if is_traced or _is_debugging():
            return self._jitted(*arguments, **keywords)
        result = self._program(static, leaves, structure)(*leaves)
        return result[0] if static.get("fused") else result

    def __reduce__(self) -> str | tuple:
        """By its name if it has one in a module, as a function is, and else by what it is made of."""
        name = self._function.__qualname__
        if getattr(sys.modules.get(self._function.__module__), name, None) is self:
            return name
        return Program, (self._function, self._static, self._options)

    def executable(self, *arguments: Any, **keywords: Any) -> Compiled:
        """The program for these arguments, or for their `jax.ShapeDtypeStruct`s, as for its `memory_analysis`."""
        return self._program(*self._split(arguments, keywords))

    def _split(self, arguments: tuple, keywords: dict[str, Any]) -> tuple[dict[str, Any], list[Any], Any]:
        """The static arguments by name, and the others as leaves and their structure."""
        given = self._signature.bind(*arguments, **keywords).arguments
        static = {name: given.pop(name) for name in self._static if name in given}
        return static, *jax.tree.flatten(given)

    def _program(self, static: dict[str, Any], leaves: list[Any], structure: Any) -> Compiled:
        call = _Call(
            static=tuple((name, type(value), value) for name, value in static.items()),
            structure=structure,
            arrays=tuple(map(_kind_of, leaves)),
            settings=tuple(getattr(jax.config, name) for name in _SETTINGS),
        )
        with self._lock:
            slot = self._slot(call)
        with slot.lock:
            if slot.program is None:
                maps.make_room(_forget_all)
                options = (self._options or {}) | fusing.OPTIONS if static.get("fused") else self._options
                lower = partial(self._lowered, static, leaves, structure, options)
                everything = (self._function, call, cores())
                slot.program = store.obtain(everything, options, lower, len(leaves), _device_of(leaves))
            return slot.program

    def _lowered(self, static: dict[str, Any], leaves: list[Any], structure: Any, options: Any) -> Lowered:
        def called(*leaves: Any) -> Any:
            given = inspect.BoundArguments(self._signature, jax.tree.unflatten(structure, leaves) | static)
            return self._function(*given.args, **given.kwargs)

        def flat(*leaves: Any) -> Any:
            return fusing.as_one_kernel(called, *leaves) if static.get("fused") else called(*leaves)

        flat.__name__ = self._function.__name__
        # With unused arguments dropped, two programs could have one text and yet read different arguments.
        with uncollected():
            return jax.jit(flat, keep_unused=True, compiler_options=options).lower(*leaves)


_FUNCTIONS: WeakSet[Program] = WeakSet()


def _forget_all() -> None:
    for function in list(_FUNCTIONS):
        function.forget()


def _placement(leaf: Any) -> jax.sharding.Sharding | None:
    """Where an argument is tied to, if anywhere."""
    if isinstance(leaf, jax.ShapeDtypeStruct) or getattr(leaf, "committed", False):
        return leaf.sharding
    return None


def _kind_of(leaf: Any) -> tuple[Any, ...]:
    if not hasattr(leaf, "dtype"):
        return (type(leaf),)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), _placement(leaf)


def _device_of(leaves: list[Any]) -> jax.Device | None:
    """The one device that a program with these arguments runs on, or None if there are several."""
    placements = [placement for placement in map(_placement, leaves) if placement is not None]
    devices = {device for placement in placements for device in placement.device_set} or {default_device()}
    return devices.pop() if len(devices) == 1 else None


def compiled(static: tuple[str, ...] = (), brief: bool = False, short_sums: bool = False) -> Callable[[Callable], Any]:
    """Makes a `Program` of one of the engine's outermost functions. A `brief` one takes longer to compile than run."""
    return partial(Program, static=static, options=xla.options(brief, short_sums))
