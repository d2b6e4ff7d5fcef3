"""Copies of frozen dataclasses, for the places that hundreds of models pass through."""

from dataclasses import fields
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


@cache
def field_names(kind: Any) -> tuple[str, ...]:
    return tuple(each.name for each in fields(kind))


def changed(record: T, **changes: Any) -> T:
    """As `dataclasses.replace`, but quicker. It runs no `__init__`, and keeps any cached properties."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record), **changes)
    return copy
