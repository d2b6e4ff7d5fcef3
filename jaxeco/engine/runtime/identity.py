"""What makes a compiled program the same in another process, as text."""

import glob
import hashlib
import os
import platform
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from types import FunctionType, NoneType
from typing import Any

import jax
import numpy as np
from jax.stages import Lowered

_PACKAGE = Path(__file__).parents[2]
_PLAIN = (NoneType, bool, int, float, str, bytes)
_CONTAINERS = (NoneType, tuple, list, dict)
# Their code is traced into the engine's programs.
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
# JAX's options with these words in their names change what is logged or kept, and not what is computed.
_IDLE_OPTIONS = ("cache", "log", "traceback")
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part")


class ForeignError(Exception):
    """Something that the package's own source does not settle, such as a user's function."""


def digest(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:40]


def source_digest() -> str | None:
    """Of the package's source as it now is on disk. None if there is none to read."""
    found, paths = hashlib.sha256(), sorted(glob.glob("**/*.py", root_dir=_PACKAGE, recursive=True))
    try:
        for path in paths:
            with open(os.path.join(_PACKAGE, path), "rb", buffering=0) as file:
                found.update(path.encode() + file.read())
    except OSError:
        return None
    return found.hexdigest() if paths else None


def running_code() -> str:
    """The constants and functions of the package's loaded modules, which a program may have replaced in memory."""
    modules = sorted((name, module) for name, module in sys.modules.copy().items() if name.startswith("jaxeco."))
    marks = [
        (module_name, name, _mark(value))
        for module_name, module in modules
        for name, value in getattr(module, "__dict__", {}).copy().items()
        if name.isupper() or callable(value)
    ]
    return repr(marks)


def _mark(value: object) -> object:
    """Enough to tell a value from one that was put in its place."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, FunctionType):
        return value.__code__.co_qualname, value.__code__.co_firstlineno, _mark(value.__defaults__)
    if isinstance(value, dict):
        return [_mark(item) for item in value.items()]
    if isinstance(value, tuple | list):
        return [_mark(item) for item in value]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, type) and _is_own_class(value):
        return [_mark(member) for member in vars(value).copy().values() if isinstance(member, FunctionType)]
    return type(value).__name__


def setting(device: jax.Device) -> str:
    """All that bears on the machine code, apart from the program itself."""
    options = jax.config.values.items()
    chosen = sorted((name, str(value)) for name, value in options if not any(word in name for word in _IDLE_OPTIONS))
    hardware = (device.platform, device.device_kind, device.id, device.client.platform_version)
    return repr((_installation(), hardware, os.environ.get("XLA_FLAGS", ""), chosen))


@cache
def _installation() -> str:
    """A cluster's nodes share a home folder, and code made for one kind of processor can crash another."""
    processor = [platform.node()]
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        processor = [line for line in first.splitlines() if line.startswith(_PROCESSOR_FIELDS)] or processor
    versions = []
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append((name, metadata.version(name)))
    return repr((sys.version, platform.machine(), processor, versions, jax.__version__))


def describe_lowered(lowered: Lowered, count: int) -> str:
    """All that a program of `count` arguments computes. Raises `ForeignError` if it holds more than can be written."""
    text = lowered.as_text()
    if "callback" in text:  # it calls a Python function of this process
        raise ForeignError
    # Recent versions of JAX leave large constants out of the text, and pass them as hidden arguments.
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", [])
    module: Any = lowered.compiler_ir()
    mains = [each for each in module.body.operations if str(getattr(each, "name", "")) == '"main"']
    if [len(main.arguments) for main in mains] != [count + len(constants)]:
        raise ForeignError
    try:
        marks = [hashlib.sha256(np.asarray(constant).tobytes()).hexdigest() for constant in constants]
    except TypeError:  # a random key
        raise ForeignError from None
    return "\n".join([repr(lowered.args_info), text, *marks])


def describe(value: object) -> str:
    """Text that, with the package's source, settles how a static value is traced. Raises `ForeignError`."""
    try:
        return _describe(value)
    except (RecursionError, ValueError):  # a closure that holds itself, or has an empty cell
        raise ForeignError from None


def _describe(value: object) -> str:
    if type(value) in _PLAIN or isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, np.number | np.bool_ | np.str_):
        return f"{value.dtype} {value.tobytes().hex()}"
    if isinstance(value, type):
        if value not in (*_CONTAINERS, *_PLAIN) and not _is_own_class(value):
            raise ForeignError
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, jax.Device):
        return f"{value.platform} {value.id}"
    if isinstance(value, jax.sharding.Sharding) and len(value.device_set) == 1:
        return _describe((*value.device_set, value.memory_kind))
    if isinstance(value, FunctionType):
        return _describe_function(value)
    if type(value) is partial:
        return _describe(("partial", value.func, value.args, value.keywords))
    kind = _describe(type(value))
    if isinstance(value, Enum):
        return f"{kind}.{value.name}"
    if isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, tuple | list):
        parts = list(value)
    elif is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in fields(value)]
    else:
        raise ForeignError
    return f"{kind}({', '.join(map(_describe, parts))})"


def _is_own_class(kind: type) -> bool:
    """Whether it stands at the top of one of the package's modules, and so was not made while running."""
    module = sys.modules.get(kind.__module__) if kind.__module__.startswith("jaxeco.") else None
    return getattr(module, kind.__qualname__, None) is kind


def _describe_function(function: FunctionType) -> str:
    """By its place in the package's source, and by whatever it has closed over."""
    code = function.__code__
    if not Path(code.co_filename).is_relative_to(_PACKAGE):
        raise ForeignError
    place = (function.__globals__["__name__"], code.co_qualname, digest(repr(list(code.co_positions()))))
    closed_over = [cell.cell_contents for cell in function.__closure__ or ()]
    return _describe((place, closed_over, function.__defaults__, function.__kwdefaults__))
