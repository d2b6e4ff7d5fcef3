"""Imports of heavy libraries, and other work that makes no garbage, without the pauses of Python's collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# Only the first import of a large library sets off so many searches of the youngest objects.
_MANY_SEARCHES = 10
_NEVER = 1 << 30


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
    """A library's objects last, so each is searched once while it is new, and then goes to the oldest generation.

    Freezing and then thawing moves them there. It is left undone if the program has frozen objects of its own.
    """
    thresholds, searches = gc.get_threshold(), gc.get_count()[1]
    if thresholds[1] == _NEVER:  # another import is under way
        yield
        return
    gc.set_threshold(thresholds[0], _NEVER, _NEVER)
    try:
        yield
        if gc.get_count()[1] - searches > _MANY_SEARCHES and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
    finally:
        gc.set_threshold(*thresholds)
