"""The engine's compiled programs on disk. None of JAX's settings is changed, so other code in the process is as it was.

A program is kept under a digest of its lowered text and constants, which is right for any code, a user's too. Tracing
and lowering take most of a second, so a program that the package's own source settles is also listed under its call,
and is then loaded without them. That name covers the source, the constants and functions in memory, the static
arguments with all that they close over, the shapes, JAX's options, the libraries' versions and the processor.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxeco.engine.runtime.cache import programs_folder
from jaxeco.engine.runtime.identity import (
    ForeignError,
    describe,
    describe_lowered,
    digest,
    running_code,
    setting,
    source_digest,
)
from jaxeco.engine.runtime.shelf import Shelf
from jaxeco.importing import importing

_SOURCE = source_digest()
_loads_by_jax = 0


def obtain(
    call: object, options: object, lower: Callable[[], Lowered], count: int, device: jax.Device | None
) -> Compiled:
    """The program that `lower()` gives, compiled. It takes `count` arrays, and `call` holds all that it depends on.

    `options` are the compiler's. `device` is None for a program on several devices, which is not kept.
    """
    shelf = Shelf.open(programs_folder())
    if shelf is None or device is None:
        return lower().compile()
    surroundings, inputs = f"{setting(device)} {options}", jax.tree.structure(((0,) * count, {}))
    listing = _listing(call, surroundings, device)
    if listing is not None and (listed := _read_listing(shelf, listing)) is not None:
        _prepare_lapack()
        if (program := _load(shelf, listed[0], inputs, listed[1], device)) is not None:
            return program
    lowered = lower()
    try:
        name = f"{digest(surroundings, describe_lowered(lowered, count))}.program"
    except ForeignError:
        return lowered.compile()
    program = _load(shelf, name, inputs, lowered.out_tree, device) or _compile(shelf, name, lowered, device)
    if listing is not None and _is_source_unchanged():  # tracing may have imported more of it
        with suppress(pickle.PicklingError, AttributeError, TypeError):  # the outputs hold a closure
            shelf.write(listing, pickle.dumps((name, lowered.out_tree)))
    return program


def _listing(call: object, surroundings: str, device: jax.Device) -> str | None:
    """The name that a call is listed under, or None if only tracing can tell what it computes."""
    if device.platform != "cpu":  # on an accelerator, lowering also sets up the libraries that a program calls
        return None
    try:
        described = describe(call)
    except ForeignError:
        return None
    return f"{digest(str(_SOURCE), running_code(), surroundings, described)}.call" if _is_source_unchanged() else None


def _is_source_unchanged() -> bool:
    """After an upgrade or an edit, a running process may hold code that is neither the old source nor the new."""
    return _SOURCE is not None and source_digest() == _SOURCE


def _read_listing(shelf: Shelf, listing: str) -> tuple[str, Any] | None:
    """The name of the program, and the structure of its outputs."""
    content = shelf.read(listing)
    with suppress(Exception):  # whatever is wrong with an entry, it is made again
        return None if content is None else pickle.loads(content)
    return None


@cache
def _prepare_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A program that ran before that would crash."""
    with importing(), jax.default_device(jax.devices("cpu")[0]):
        jax.jit(lambda a: jax.lax.linalg.qr(a)).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _load(shelf: Shelf, name: str, inputs: Any, outputs: Any, device: jax.Device) -> Compiled | None:
    content = shelf.read(name)
    if content is not None:
        with suppress(Exception):  # as above
            return serialize_executable.deserialize_and_load(content, inputs, outputs, device.client, [device])
    return None


def _compile(shelf: Shelf, name: str, lowered: Lowered, device: jax.Device) -> Compiled:
    _listen_to_jax()
    before = _loads_by_jax
    program = lowered.compile()
    shardings = jax.tree.leaves((program.input_shardings, program.output_shardings))
    # A program that came from JAX's own cache has lost its object code, and would be written without it.
    if _loads_by_jax == before and all(sharding.device_set == {device} for sharding in shardings):
        with suppress(Exception):  # not every backend can write its programs
            shelf.write(name, serialize_executable.serialize(program)[0])
    return program


@cache
def _listen_to_jax() -> None:
    def count(event: str, **details: object) -> None:
        global _loads_by_jax
        if event.endswith("/cache_hits"):
            _loads_by_jax += 1

    jax.monitoring.register_event_listener(count)
