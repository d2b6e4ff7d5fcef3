"""One Source for a DataFrame that is given again and again, as it is to each of a set of candidate models."""

import pickle
from weakref import WeakKeyDictionary

import pandas as pd

from jaxeco.columns.source import Source, from_frame

# A larger table takes longer to recognise than to open again.
_MOST_CELLS = 100_000
# The latest source, for as long as a model holds it, and its table as a pickle. A pickle has every value, label and
# type, where `equals` overlooks the order of a factor's levels and takes 1, 1.0 and True as one.
_latest: WeakKeyDictionary[Source, bytes] = WeakKeyDictionary()


def shared_source(table: pd.DataFrame) -> Source:
    """As `from_frame`, for a caller that will not change it. Any change to the table in between gives a new one."""
    global _latest
    if len(table) * len(table.columns) > _MOST_CELLS:
        return from_frame(table)
    try:
        content = pickle.dumps(table, pickle.HIGHEST_PROTOCOL)
    except Exception:  # a cell may hold any object
        return from_frame(table)
    for source, known in _latest.items():
        if known == content:
            return source
    source = from_frame(table.copy())
    _latest = WeakKeyDictionary({source: content})
    return source
