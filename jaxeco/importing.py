"""Imports of heavy libraries, and other work that makes no garbage, without the pauses of Python's collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# Only the first import of a large library makes so many objects.
_MANY_OBJECTS = 10_000


@contextmanager
def uncollected() -> Iterator[None]:
    """For work that makes many objects and no garbage. Searching them for it only takes time."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """A library's objects last, so they go straight to the oldest generation, and skip two searches on the way.

    Freezing and then thawing moves them there. It is left undone if the program has frozen objects of its own.
    """
    with uncollected():
        before = gc.get_count()[0]
        yield
        if gc.get_count()[0] - before > _MANY_OBJECTS and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
