"""Work on a table, remembered by what its columns hold.

Hundreds of species share one design, and hundreds of formulas one table. Keys are the values themselves, and not
the objects that hold them, so a table that was changed in between is never taken for the old one.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, is_dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from jaxeco.columns.excerpt import within
from jaxeco.columns.source import Source
from jaxeco.columns.trust import trusted
from jaxeco.errors import warnings_so_far
from jaxeco.limits import limits_in_force
from jaxeco.records import field_names
from jaxeco.rules import rules_in_force

T = TypeVar("T")
# Beyond this many rows the work is in NumPy and not in Python, and keeping it would cost more than it saves.
MOST_ROWS = 50_000
# The fields of a Source that hold its cells, or that only messages use.
_OWN_FIELDS = ("frame", "name", "rows", "origins", "elsewhere")
_PLAIN = (str, int, float, type(None))


@dataclass
class _Keys:
    """What is known of one source. `latest` has, by column and length, the cells of its last excerpt and their key."""

    columns: dict[str, Hashable] = field(default_factory=dict)
    arrays: dict[str, tuple[Any, np.ndarray | None]] = field(default_factory=dict)
    latest: dict[tuple[str, int], tuple[bytes, Hashable]] = field(default_factory=dict)
    facts: dict[Callable, Any] = field(default_factory=dict)
    reading: Hashable | None = None


class Memo(Generic[T]):
    """The latest results of some work, up to a total `size`, which by default is their number."""

    def __init__(self, room: int, size: Callable[[T], int] = lambda result: 1) -> None:
        self._room, self._size, self._used = room, size, 0
        self._kept: OrderedDict[Hashable, T] = OrderedDict()
        self._lock = threading.Lock()

    def find(self, key: Hashable) -> T | None:
        key = _under_limits(key)
        with self._lock:
            found = self._kept.get(key)
            if found is not None:
                self._kept.move_to_end(key)
        return found

    def lacks(self, keys: Iterable[Hashable]) -> list[bool]:
        """For several keys at once, which is quicker than to `find` each."""
        _, *limits = _under_limits(None)
        return [(key, *limits) not in self._kept for key in keys]

    def keep(self, key: Hashable, result: T) -> None:
        key = _under_limits(key)
        with self._lock:
            if key in self._kept:
                self._used -= self._size(self._kept.pop(key))
            self._kept[key] = result
            self._used += self._size(result)
            while self._used > self._room:
                self._used -= self._size(self._kept.popitem(last=False)[1])

    def get(self, key: Hashable | None, work: Callable[[], T]) -> T:
        """`work()`, or its result for an equal key. Work that warns is done each time, so that it warns each time."""
        if key is None:
            return work()
        if (found := self.find(key)) is not None:
            return found
        before = warnings_so_far()
        result = work()
        if warnings_so_far() == before:
            self.keep(key, result)
        return result


def _under_limits(key: Hashable) -> tuple[Hashable, ...]:
    """What was allowed under one size limit, or one set of reading rules, may be refused under another."""
    return key, rules_in_force(), trusted(), limits_in_force()


def hashed_once(key: Hashable) -> Hashable:
    """For a long key that is looked up often. A frozenset remembers its hash, which a tuple does not."""
    return frozenset([key])


def _keys_of(source: Source) -> _Keys:
    kept = vars(source)
    return kept.get("_keys") or kept.setdefault("_keys", _Keys())


def column_key(source: Source, column: str) -> Hashable:
    """Equal for columns that hold the same values, of the same type, in the same order."""
    return column_keys(source, [column])[0]


def column_keys(source: Source, columns: Collection[str]) -> tuple[Hashable, ...]:
    """Groups that share a design get the very same keys, which are quicker to look up than equal ones."""
    keys, (whole, rows) = _keys_of(source).columns, within(source)
    known = _keys_of(whole)
    for column in columns:
        if column in keys:
            continue
        kind, values = known.arrays.get(column) or _array(whole, column)
        if values is None or rows is None:
            own = _series_key(source.frame[column]) if values is None else _array_key(kind, values)
            keys[column] = hashed_once(own)
            continue
        # The bytes of text are its addresses, which stay as they are while the whole's array is kept.
        place, cells = (column, len(rows)), (values := values[rows]).tobytes()
        if (latest := known.latest.get(place)) is None or latest[0] != cells:
            latest = known.latest[place] = (cells, hashed_once(_array_key(kind, values)))
        keys[column] = latest[1]
    return tuple(map(keys.__getitem__, columns))


def of_whole(source: Source, work: Callable[[Source], T]) -> T:
    """`work` on the whole table that an excerpt is from, done once for all its groups."""
    whole = within(source)[0]
    known = _keys_of(whole)
    if work not in known.facts:
        known.facts[work] = work(whole)
    return known.facts[work]


def floats(source: Source, column: str) -> np.ndarray | None:
    """A new array of a column that is typed as numbers, or else None. It spares making a Series where it can."""
    if within(source)[1] is not None or column in _keys_of(source).arrays:
        kind, values = _array(source, column)
        if values is not None:
            return values.astype(float) if kind.kind in "iuf" else None
    series = source.series(column)
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True) if series.dtype.kind in "iuf" else None


def _array(source: Source, column: str) -> tuple[Any, np.ndarray | None]:
    """A column's type and, if they are plain numbers or text, its values."""
    whole, rows = within(source)
    known = _keys_of(whole).arrays
    if column not in known:
        series = whole.frame[column]
        known[column] = (series.dtype, np.asarray(series.array) if _is_plain(series.dtype) else None)
    kind, values = known[column]
    return kind, values if values is None or rows is None else values[rows]


def _is_plain(kind: Any) -> bool:
    return isinstance(kind, pd.StringDtype) or (isinstance(kind, np.dtype) and not kind.hasobject)


def _array_key(kind: Any, values: np.ndarray) -> Hashable:
    return kind, tuple(values.tolist()) if values.dtype.hasobject else values.tobytes()


def source_key(source: Source) -> Hashable:
    """All that bears on how a source is read, apart from its cells."""
    known = _keys_of(source)
    if known.reading is None:
        known.reading = value_key(source, without=_OWN_FIELDS)
    return source.names, known.reading


def _series_key(series: pd.Series | pd.Index) -> Hashable:
    kind = series.dtype
    if _is_plain(kind):
        return _array_key(kind, np.asarray(series.array))
    if isinstance(kind, pd.CategoricalDtype):
        return value_key(pd.Categorical(series).codes), _series_key(kind.categories), kind.ordered
    return kind, tuple(map(repr, series.tolist()))  # 1, 1.0 and True are equal in Python, but not in a table


def value_key(value: object, without: Collection[str] = ()) -> Hashable:
    """A key for arrays, plain values and collections of them, or for a dataclass `without` some of its fields."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, (list, tuple)):
        return tuple(map(value_key, value))
    if isinstance(value, (dict, Mapping)):
        return tuple(zip(value, map(value_key, value.values()), strict=True))
    if isinstance(value, (set, frozenset)):
        return frozenset(value)
    if is_dataclass(value) and (without or not isinstance(value, Source)):
        kind: Any = type(value)
        own = [getattr(value, name) for name in field_names(kind) if name not in without]
        return tuple([each if isinstance(each, _PLAIN) else value_key(each) for each in own])
    return object()  # equal to no other key
