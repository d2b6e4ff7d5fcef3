"""One Source for a DataFrame that is given again and again, as it is to each of a set of candidate models."""

import pickle
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxeco.columns.source import Source, from_frame

# A larger table takes longer to recognise than to open again.
_MOST_CELLS = 100_000
# The latest source, for as long as a model holds it, and its table's content.
_latest: WeakKeyDictionary[Source, list] = WeakKeyDictionary()


def shared_source(table: pd.DataFrame) -> Source:
    """As `from_frame`, for a caller that will not change it. Any change to the table in between gives a new one."""
    global _latest
    if len(table) * len(table.columns) > _MOST_CELLS:
        return from_frame(table)
    try:
        content = _content(table)
    except Exception:  # a cell may hold any object
        return from_frame(table)
    for source, known in _latest.items():
        if known == content:
            return source
    source = from_frame(table.copy())
    _latest = WeakKeyDictionary({source: content})
    return source


def _content(table: pd.DataFrame) -> list:
    """Every value, label and type. `equals` overlooks the order of a factor's levels, and takes 1 and True as one."""
    # This way to the columns is several times as fast as any that pandas promises to keep.
    arrays = table._iter_column_arrays() if hasattr(table, "_iter_column_arrays") else [table]  # noqa: SLF001
    names = table.columns
    labels = pickle.dumps((names.tolist(), list(names.names), table.index))
    return [labels, *((a.dtype, a.tobytes()) if _is_numeric(a) else pickle.dumps(a) for a in arrays)]


def _is_numeric(array: object) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind in "biuf"
