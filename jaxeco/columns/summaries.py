"""Rows that sum up other rows: totals, subtotals, means and the like.

A label is seldom proof, since SE is an aspect and Max may be an animal. So the row's numbers are checked as well.
"""

import re
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.columns.distinct import distinct, spread
from jaxeco.columns.memo import MOST_ROWS, Memo, column_key, of_whole
from jaxeco.columns.source import Source, first_few, show
from jaxeco.columns.trust import is_trusted
from jaxeco.errors import DataWarning, warn

# Words that seldom name anything else, and those that often do.
_PLAIN = (
    r"(?:sub|grand )?[- ]?(?:totals?|totale|totaal)|sums?|summe|gesamt|suma|somme|means?|averages?|avg|median"
    r"|mittelwert|moyenne|promedio|gemiddelde|st(?:an)?d(?:ard)?\.? ?(?:dev|err)\w*|variance"
)
_AMBIGUOUS = r"s\.?d\.?|s\.?e\.?m?|std|var|cv|min(?:imum)?|max(?:imum)?|range|count|n|media|overall|all"
_LABEL = re.compile(
    rf"(?im)^(?:(?P<plain>{_PLAIN})|(?P<ambiguous>{_AMBIGUOUS}))[.:= ]*$"
    rf"|^(?P<phrase>(?:{_PLAIN})[ :(_-].{{1,40}}|.{{1,40}}[ (_-](?:{_PLAIN})[.:)]?)$"
)
# A label on more of the rows than this is a level of a factor.
_MOST_ROWS = 0.34
# A number agrees with a statistic by more than chance if it is rounded to less than this share of the column's spread.
_TELLING = 0.25
_MOST_DECIMALS = 6
# A column with fewer different labels than this share of its rows is a factor, which may have a level called Average.
_FACTOR = 0.8
# Such a level is a summary only if rows of data would agree with its statistic as well less often than this.
_UNLIKELY_LEVEL = 1e-4
# The same for a name such as Somme 2 or Mean Creek, which fewer tables have.
_UNLIKELY_NAME = 1e-2
# Columns that agree more easily than this, as a sparse species' zeros do, tend to do so together and show nothing.
_EASY = 0.1
# This many of a label's rows show what it is, however long the table.
_ENOUGH_ROWS = 30
_SUBTOTAL = "(?i) *sub[- ]?total"
# Hundreds of species or formulas may share one column of sites.
_unlabelled: Memo[bool] = Memo(64)


def _deviation(block: np.ndarray, axis: int, ddof: int = 1) -> np.ndarray:
    return np.nanstd(block, axis, ddof=ddof)


_STATISTICS: tuple[Callable[..., np.ndarray], ...] = (
    *(np.nansum, np.nanmean, np.nanmedian, np.nanmin, np.nanmax, _deviation, partial(_deviation, ddof=0)),
    lambda block, axis: _deviation(block, axis) ** 2,
    lambda block, axis: _deviation(block, axis) / np.sqrt(np.isfinite(block).sum(axis)),
    lambda block, axis: np.isfinite(block).sum(axis),
)
# The statistics that a label may name. Any other label may be any of them.
_NAMED = {
    "tota|s[uo]m|gesamt": (np.nansum,),
    "median": (np.nanmedian,),
    "mean|av[eg]|mittel|moyenne|promedio|gemiddelde": (np.nanmean,),
}


class _Labelled(NamedTuple):
    """A column's rows by the kind of their label, and those whose label occurs once."""

    plain: np.ndarray
    ambiguous: np.ndarray
    phrase: np.ndarray
    single: np.ndarray


def summary_rows(source: Source) -> np.ndarray:
    """Which rows sum up others. One warning names them as left out."""
    found = np.zeros(len(source), dtype=bool)
    for position in of_whole(source, _with_labels):
        name = source.names[position]
        if is_trusted(name) or not np.any((labelled := _labelled(source, position))[:3]):
            continue
        rows = _confirmed(source, position, labelled) & ~found
        if rows.any():
            labels = first_few([show(label) for label in source.frame.iloc[rows, position].unique()])
            warn(
                f"{source.where(rows, name)}: found {labels}, and left {'them' if rows.sum() > 1 else 'it'} out as "
                f"a summary of other rows. To keep such rows as data, say trust=[{name!r}].",
                DataWarning,
            )
        found |= rows
    return found


def may_have_summaries(source: Source) -> bool:
    """Whether any cell of the whole table that it is from could be a summary's label."""
    return bool(of_whole(source, _with_labels))


def is_summary_label(text: str) -> bool:
    match = _LABEL.fullmatch(text)
    return match is not None and match.lastgroup != "ambiguous"


def rounding(numbers: np.ndarray) -> np.ndarray:
    """Half a unit in each number's last decimal place."""
    decimals = np.sum([np.round(numbers, digits) != numbers for digits in range(_MOST_DECIMALS)], axis=0)
    return 0.5 * 10.0**-decimals


def _with_labels(source: Source) -> list[int]:
    """The positions of the columns in which any cell could be a summary's label."""

    def is_unlabelled(position: int) -> bool:
        return not _LABEL.search("\n".join(map(str, distinct(source.frame.iloc[:, position])[1])))

    def key(name: str) -> Hashable | None:
        return column_key(source, name) if len(source) <= MOST_ROWS and source.names.count(name) == 1 else None

    texts = [position for position, kind in enumerate(source.frame.dtypes.tolist()) if kind.kind == "O"]
    return [at for at in texts if not _unlabelled.get(key(source.names[at]), partial(is_unlabelled, at))]


def _labelled(source: Source, position: int) -> _Labelled:
    codes, values = distinct(source.frame.iloc[:, position])
    texts = [*map(str, values)]
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))
    kinds = np.array([match.lastgroup if (match := _LABEL.fullmatch(text)) else "" for text in texts])
    kinds[counts > max(1, _MOST_ROWS * len(codes))] = ""
    plain, ambiguous, phrase = (spread(kinds == kind, codes, False) for kind in ("plain", "ambiguous", "phrase"))
    # An ambiguous word that is repeated is a summary's only if it always stands by a plain one.
    runs = np.cumsum(~(plain | ambiguous))
    is_alone = ambiguous & ~np.isin(runs, runs[plain])
    single = spread(counts == 1, codes, False)
    ambiguous &= single | ~np.isin(codes, codes[is_alone])
    return _Labelled(plain, ambiguous, phrase, single)


def _confirmed(source: Source, position: int, labelled: _Labelled) -> np.ndarray:
    """The labelled rows whose numbers bear the label out, and those that stand with them or end the table."""
    numbers = np.column_stack([_numbers(column) for _, column in source.frame.items()])
    is_level, found = _levels_and_summaries(source, position, labelled, numbers)
    labelled = _Labelled(*(rows & ~is_level for rows in labelled))
    is_labelled = labelled.plain | labelled.ambiguous | labelled.phrase
    edges, labels = _runs(is_labelled), source.frame.iloc[:, position].astype(str)
    everything = _statistics(numbers[~is_labelled])
    for i, (start, stop) in enumerate(edges):
        blocks = [everything, *map(_statistics, _beside(numbers, edges, i))]
        for row in range(start, stop):
            found[row] |= any(_agrees(numbers[row], block, labelled.ambiguous[row]) for block in blocks)
        ends_table = stop == len(source) and (labelled.plain & labelled.single)[start:stop].any()
        if found[start:stop].any() or ends_table or labels[start:stop].str.match(_SUBTOTAL).any():
            first = start + np.argmax((found | labelled.plain)[start:stop])  # the last animal may be called Max
            found[first:stop] |= ~labelled.phrase[first:stop] | (stop == len(source))
    return found


def _runs(rows: np.ndarray) -> np.ndarray:
    """The start and stop of each run of these rows."""
    return np.flatnonzero(np.diff(rows, prepend=False, append=False)).reshape(-1, 2)


def _beside(numbers: np.ndarray, edges: np.ndarray, run: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows above a run and those below it, as far as the next runs."""
    above = numbers[edges[run - 1, 1] if run else 0 : edges[run, 0]]
    return above, numbers[edges[run, 1] : edges[run + 1, 0] if run + 1 < len(edges) else None]


def _levels_and_summaries(
    source: Source, position: int, labelled: _Labelled, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the labelled rows that are filled in like the others, those that are data and those that are summaries.

    Some rows of a level such as Average agree with a statistic by chance, so all of a label's rows are judged together.
    """
    is_labelled = labelled.plain | labelled.ambiguous | labelled.phrase
    is_level, is_summary = np.zeros((2, len(source)), dtype=bool)
    codes, values = distinct(source.frame.iloc[:, position])
    others = codes[~is_labelled & (codes >= 0)]
    is_factor = len(np.unique(others)) < _FACTOR * len(others)
    is_blank = np.column_stack([distinct(column)[0] < 0 for _, column in source.frame.items()])
    is_filled = is_blank[:, ~is_blank[~is_labelled].any(axis=0)].sum(axis=1) == 0
    edges, data = _runs(is_labelled), numbers[~is_labelled]
    foot = edges[-1, 0] if edges[-1, 1] == len(source) else len(source)
    for code in np.unique(codes[labelled.plain | labelled.phrase]):
        rows, label = np.flatnonzero(codes == code), str(values[code])
        may_be_level = is_factor or len(rows) > 1
        is_like_data = (may_be_level or labelled.phrase[rows[0]]) and is_filled[rows].mean() >= 0.5
        if is_like_data and not re.match(_SUBTOTAL, label) and not (len(rows) == 1 and rows[0] >= foot):
            chance = _chance(label, rows, numbers, edges, data)
            is_summary[rows] = chance < (_UNLIKELY_LEVEL if may_be_level else _UNLIKELY_NAME)
            is_level[rows] = ~is_summary[rows]
    return is_level, is_summary


def _chance(label: str, rows: np.ndarray, numbers: np.ndarray, edges: np.ndarray, data: np.ndarray) -> float:
    """Roughly how often rows of `data` would hold the label's statistic in every column in which these rows all do."""
    runs, first = np.unique(np.searchsorted(edges[:, 0], rows, side="right") - 1, return_index=True)
    runs, cells = runs[:_ENOUGH_ROWS], numbers[rows[first[:_ENOUGH_ROWS]]]
    if (whole := _statistics(data)) is None:
        return 1.0
    named = next((each for words, each in _NAMED.items() if re.search(words, label, re.IGNORECASE)), _STATISTICS)
    above, below = zip(*([*map(_statistics, _beside(numbers, edges, run))] for run in runs), strict=True)
    half_digit, least = rounding(cells) * (1 + 1e-6), 1.0
    with np.errstate(all="ignore"):
        z = (cells - whole[0][_STATISTICS.index(np.nanmean)]) / whole[1]
        ease = np.fmax([(data == row).mean(axis=0) for row in cells], half_digit / whole[1] * np.exp(-(z**2) / 2))
    for blocks, statistic in product(([whole] * len(runs), above, below), named):
        chances, agrees = np.ones(numbers.shape[1]), np.ones(numbers.shape[1], dtype=bool)
        for i, block in enumerate(blocks):
            if block is not None:
                agrees &= np.abs(block[0][_STATISTICS.index(statistic)] - cells[i]) <= half_digit[i]
                # Every visit to a site has the mean of that site's covariates.
                chances *= np.where((block[1] > 0) | (statistic is np.nansum), np.fmin(ease[i], 1), 1)
        least = min(least, chances[agrees & (chances < _EASY)].prod())
    return least


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iufb":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = distinct(column)
    texts = np.array([str(value).replace(",", ".") for value in values], dtype=object)
    return spread(np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float), codes, np.nan)


def _statistics(block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each statistic of each column, and how far apart a column's values lie."""
    if len(block) < 2:
        return None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # about columns of text
        return np.array([statistic(block, axis=0) for statistic in _STATISTICS]), _deviation(block, 0)


def _agrees(row: np.ndarray, block: tuple[np.ndarray, np.ndarray] | None, is_ambiguous: bool) -> bool:
    """Whether most of a row's numbers are one statistic of the block, to the digits that they show."""
    given = np.isfinite(row)
    if block is None or not given.any():
        return False
    statistics, deviation, row = block[0][:, given], block[1][given], row[given]
    agrees = np.abs(statistics - row) <= rounding(row) * (1 + 1e-6)
    is_beyond = row > statistics[_STATISTICS.index(np.nanmax)] + 1
    telling = (agrees & ((rounding(row) < _TELLING * deviation) | is_beyond)).sum(axis=1)
    if is_ambiguous:
        return bool(((telling >= min(2, len(row))) & (2 * agrees.sum(axis=1) > len(row))).any())
    return bool(((telling > 0) & (2 * agrees.sum(axis=1) >= len(row))).any())
