"""How the engine's functions are compiled and called."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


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
        with jax.enable_x64(True):
            return function(*arguments, **keywords)

    return wrapped


def compiled(static: tuple[str, ...] = ()) -> Callable[[Callable], Any]:
    """`jax.jit` for the engine's outermost functions."""
    return lambda function: jax.jit(function, static_argnames=static)
