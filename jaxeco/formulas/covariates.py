"""What a model's columns are checked for before they are used: cells that read without fault, but not as meant."""

import re
from collections.abc import Iterable, Set
from functools import lru_cache, partial
from itertools import compress, repeat

import numpy as np
import pandas as pd

from jaxeco.columns import clock, convert, dates
from jaxeco.columns.distinct import distinct, spread
from jaxeco.columns.memo import MOST_ROWS, Memo, column_keys, floats, source_key
from jaxeco.columns.source import Source, fold, show
from jaxeco.formulas.formula import Formula
from jaxeco.tables.layout import Layout
from jaxeco.tables.table import Table

_NINES = [float(f"{'9' * n}{tail}") for n in range(2, 8) for tail in ("", ".9", ".99", ".999")]
# The fill values of climate models and of NetCDF.
_FILLS = [*(float(f"1e{power}") for power in range(20, 39)), 9.969209968386869e36, 9.96921e36]
# In a raster of single precision, -999.9 is not quite that. Longer runs of nines would become round numbers.
_SINGLE = [float(np.float32(x)) for x in (*_NINES, *_FILLS) if not 1e4 < x < 1e20]
_CODES = frozenset(
    [sign * x for x in (*_NINES, *_FILLS, *_SINGLE) for sign in (1, -1)]
    + [-9, -888, -8888, -777, -7777, 8888, -32768, -32767, 32767, 65535]
)
# Rasters mark an empty cell with the lowest number of single precision.
_RASTER_CODE = 1e38
# A code stands further from the other values than this many times their range. Below 100 it could well be real.
_FAR, _FAR_IF_SMALL = 1, 3
_SPREADSHEET_ERROR = re.compile(r"^(#[A-ZÄÖÜ¡¿/0]{3,12}[!?]|#{3,}|Err: ?5\d\d|=[A-Z$(].*)$", re.MULTILINE)
_MISSING_LEVEL = re.compile(r"(?i)-9{2,}(\.[09]*)?|null|\\N|n\.a\.|no_?data|\?+|-{2,}")
_DITTO = re.compile(r"^([\"“”„〃]|''|,,|-\"-|-?//-?|[Dd]itto|do\.)$", re.MULTILINE)
# Dates, times and measurements that are not read, in spellings that a label could have too.
_DISGUISED = re.compile(
    r"[0-3]?\d/(0?\d|1[0-2])|(0?\d|1[0-2])/[0-3]?\d|[0-3]?\d\.[01]?\d\.\d\d"  # 5/16 and 4.5.19
    r"|[0-3]?\d(er)?[-./ ]*(de )?[^\W\d]+[-./ ]*(de )?(1[89]|20)\d\d"  # 4 mai 2019 and 4.V.2019
    r"|\d\d?:\d\d(:\d\d)? ?[a-z]+|\d+ ?h ?\d+ ?m(in)?"  # 05:30 CET and 1 h 30 min
    r"|[nsew]? ?-?\d+ ?[°º˚'′] ?\d.*|([nsew]|ph) ?\d+[.,]\d+|-?[\d.,]+ ?(±|\+/-) ?[\d.,]+"  # 45°30'N and 12.1±0.3
)
_UNITS = (
    r"[°º˚] ?[cfnsew]?|℃|℉|deg ?[cf]?|[µμumck]?m(?:\^?[23]|[²³]|/s|/h)?|ft|in|mi|ha|ac|[µμumk]?g(?:/l)?|lbs?|oz|m?l"
    r"|s|sec|mins?|h|hrs?|hours?|days?|weeks?|months?|yrs?|years?|ppm|ppt|psu|mph|kph|kn|kts?|db|hpa|lux|masl|[\"'″′]"
)
# After a space, any one word is a unit. Without one, 12B may be a label.
_WITH_UNIT = re.compile(rf"[-+−]?\d[\d.,]*(?:( ?(?:{_UNITS}))|( [^\W\d]\D{{0,11}}))")
# 2M and 3S are plots, and not metres and seconds.
_LETTERED = re.compile(r"\d+[A-Z]")
_CLOCK_NAME = re.compile(r"(.*[ ._])?(time|clock)|start[ ._]?time")
# With this many values, and this many different minutes, it is no accident that none has a minute above 59.
_TELLING_TIMES, _TELLING_MINUTES = 12, 4
# Roles whose numbers are names or tallies, which may take any value.
_NOT_MEASURED = frozenset(["site", "visit", "season", "interval", "species", "history", "freq", "taxon", "region"])
_DUSK, _DAWN = 16, 9
_passed: Memo[bool] = Memo(64)


def check_columns(layout: Layout, roles: Iterable[str], formulas: Iterable[Formula]) -> None:
    """Look at the columns of these roles and formulas, in whichever of the model's tables they are."""
    table = layout.table
    if table.rules < 2:
        return
    uses = (*(use for formula in formulas for use in formula.uses), *_of_roles(tuple(roles), *table.roles.items()))
    sources = list(dict.fromkeys([table.source, *(s for cells in layout.cells.values() for s, _ in cells.tables)]))
    for source, columns in zip(sources, _columns_used(uses, *(source.names for source in sources)), strict=True):
        if len(source) > MOST_ROWS:
            for column, own in columns.items():
                check_column(table, source, column, own)
            continue
        # A column that passed is not looked at again for another group or formula.
        keys = list(zip(column_keys(source, columns), columns.values(), repeat(source_key(source))))
        for key, column in compress(zip(keys, columns, strict=True), _passed.lacks(keys)):
            _passed.get(key, partial(_passes, table, source, column, columns[column]))


def use_of_role(role: str) -> str:
    return "name" if role in _NOT_MEASURED else "role"


@lru_cache(maxsize=64)
def _of_roles(roles: tuple[str, ...], *named: tuple[str, str]) -> list[tuple[str, str]]:
    return [(fold(dict(named).get(role, role)), use_of_role(role)) for role in roles]


@lru_cache(maxsize=256)
def _columns_used(uses: tuple[tuple[str, str], ...], *tables: tuple[str, ...]) -> list[dict[str, frozenset[str]]]:
    """For each table's names, its columns with their uses. A name belongs to the first table that has it."""
    left: dict[str, frozenset[str]] = {}
    for name, use in uses:
        left[name] = left.get(name, frozenset()) | {use}
    return [
        {column: own for column in names if names.count(column) == 1 and (own := left.pop(fold(column), None))}
        for names in tables
    ]


def _passes(table: Table, source: Source, column: str, uses: Set[str]) -> bool:
    check_column(table, source, column, uses)
    return True


def check_column(table: Table, source: Source, column: str, uses: Set[str]) -> None:
    """`uses` are those of `Expression.use`, and for a role "name" or "role"."""
    if (numbers := floats(source, column)) is not None:
        if uses - {"label", "name"}:
            _check_numbers(table, source, column, numbers, uses)
        elif "label" in uses:
            _check_levels(table, source, column)
    elif (series := source.series(column)).dtype.kind == "O":
        codes, values = distinct(series)
        texts = [str(value) for value in values]
        if _SPREADSHEET_ERROR.search("\n".join(texts)):
            is_error = np.array([_SPREADSHEET_ERROR.fullmatch(text) is not None for text in texts])
            advice = "That is a spreadsheet's error. Correct it, or leave the cell empty if it is missing."
            source.refuse(spread(is_error, codes, False), column, advice)
        if _DITTO.search("\n".join(texts)):
            is_ditto = np.array([_DITTO.fullmatch(text) is not None for text in texts])
            advice = "That is a ditto mark, which would be taken as a label of its own. Write the value on every row."
            source.refuse(spread(is_ditto, codes, False), column, advice)
        if uses & {"bare", "inside"} and not isinstance(series.dtype, pd.CategoricalDtype):
            _check_text(table, source, column, uses)
        elif uses & {"bare", "label"}:
            _check_levels(table, source, column)


def _check_levels(table: Table, source: Source, column: str) -> None:
    codes, values = distinct(source.frame[column])
    is_code = np.array([_MISSING_LEVEL.fullmatch(str(value)) is not None for value in values], dtype=bool)
    rows = spread(is_code, codes, False)
    if rows.any():
        table.doubt(
            column,
            f"{source.where(rows, column)}: found {show(values[is_code][0])}, and took it as a level like the others. "
            "If it means missing, leave such cells empty or write NA.",
        )


def _check_text(table: Table, source: Source, column: str, uses: Set[str]) -> None:
    codes, values = distinct(source.frame[column])
    texts = [" ".join(str(value).lower().split()) for value in values]
    name = column if column.isidentifier() else f"`{column}`"

    def refuse_most(found: list[bool], advice: str) -> None:
        rows = spread(np.array(found, dtype=bool), codes, False)
        if "bare" in uses and 2 * rows.sum() > (codes >= 0).sum():
            source.refuse(rows, column, f"{advice} If the column holds labels, write C({name}) in the formula.")

    if dates.looks_like_dates(values):
        return
    if clock.looks_like_times(values):
        if "bare" in uses:
            _check_times(table, source, column, name)
        return
    refuse_most([*map(dates.lacks_century, texts)], "A date needs its year in four digits. Write dates as 2019-04-17.")
    scales = {str(value)[-1] for value in values}
    spelt = [str(value).replace(" ", "") if len(scales) > 1 else str(value) for value in values]
    is_plot = [_LETTERED.fullmatch(text) is not None for text in spelt]
    # Beside 1f or 1a, which have no unit, 1m is a label too.
    if all(_LETTERED.fullmatch(text.upper()) for text in texts) and not all(map(_WITH_UNIT.fullmatch, texts)):
        is_plot = [plot or len(scales) > 1 for plot in is_plot]
    units = [None if plot else _WITH_UNIT.fullmatch(text) for text, plot in zip(texts, is_plot, strict=True)]
    if all(is_plot) and scales in ({"C"}, {"F"}):
        refuse_most(is_plot, "This is a number with its unit. Write the temperatures alone.")
    words = {match[2] for match in units if match and match[2]}
    refuse_most(
        [match is not None and (match[1] is not None or len(words) == 1) for match in units],
        "This is a number with its unit, which would be taken as a label. Write the numbers alone, all in one unit.",
    )
    is_disguised = np.array([_DISGUISED.fullmatch(text) is not None for text in texts], dtype=bool)
    if "bare" in uses and is_disguised.sum() > max(2, len(texts) / 2):
        table.doubt(
            column,
            f"{source.where([], column)}: values such as {show(values[is_disguised][0])} look like dates, times or "
            f"measurements, but were taken as {len(texts):,} labels. Write dates as 2019-04-17, times as 17:30 and "
            "measurements as plain numbers.",
        )
    numbers = pd.to_numeric(np.array([text.replace(",", ".") for text in texts], dtype=object), errors="coerce")
    numbers = np.asarray(numbers, dtype=float)
    if 2 * np.isfinite(numbers).sum() > len(numbers):
        _check_numbers(table, source, column, spread(numbers, codes, np.nan), uses)
    else:
        _check_levels(table, source, column)


def _check_times(table: Table, source: Source, column: str, name: str) -> None:
    hours = convert.measures(source, column)
    if (hours >= _DUSK).any() and (hours < _DAWN / 2).any() and not ((hours > _DAWN) & (hours < _DUSK)).any():
        table.doubt(
            column,
            f"{source.where([], column)}: these times run across midnight, where hours start again from 0. For hours "
            f"since noon, write I(({name} + 12) % 24) in the formula.",
        )


def _check_numbers(table: Table, source: Source, column: str, values: np.ndarray, uses: Set[str]) -> None:
    if not len(values):
        return
    lowest, highest = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if may_hold_codes(lowest, highest):
        is_code = missing_codes(values) & np.isfinite(values)  # infinity is refused when the column is read
        if is_code.any():
            table.doubt(
                column,
                f"{source.where(is_code, column)}: found {show(values[is_code][0])}, far from the other values, and "
                "used it as it is. If this code means missing, leave such cells empty or write NA.",
            )
    if uses & {"bare", "inside"} and dates.are_compact(values, lowest, highest):
        table.doubt(
            column,
            f"{source.where([], column)}: values such as {show(lowest)} look like dates, but were used as plain "
            "numbers, which jump at the end of each month. Write dates as 2019-04-26, or convert the column with "
            "pandas.to_datetime(table[column], format='%Y%m%d').",
        )
    if "bare" in uses and _CLOCK_NAME.fullmatch(fold(column)) and _are_clock_times(values):
        table.doubt(
            column,
            f"{source.where([], column)}: values such as {show(highest)} look like times of day, but were used as "
            "plain numbers, which jump at the end of each hour. Write times as 17:30.",
        )


def _are_clock_times(values: np.ndarray) -> bool:
    times = np.unique(values[~np.isnan(values)])
    minutes = np.unique(times % 100)
    is_telling = len(times) >= _TELLING_TIMES and len(minutes) >= _TELLING_MINUTES and 100 <= times[-1] <= 2400
    return bool(is_telling and times[0] >= 0 and minutes[-1] < 60 and not (minutes % 1).any())


def may_hold_codes(lowest: float, highest: float) -> bool:
    """A quick look at a column's extremes, which spares most columns the work of `missing_codes`."""
    return lowest in _CODES or highest in _CODES or max(-lowest, highest) > _RASTER_CODE


def missing_codes(values: np.ndarray) -> np.ndarray:
    """Which values are usual codes for missing, and stand apart from the rest."""
    size = np.abs(values)
    is_code = np.isin(values, list(_CODES)) | (size > _RASTER_CODE)
    others = values[~is_code & ~np.isnan(values)]
    if not len(others):
        return is_code & (values <= -99)
    gap = np.maximum(others.min() - values, values - others.max())
    is_far = gap > np.where(size < 100, _FAR_IF_SMALL, _FAR) * np.ptp(others)
    is_only_negative = (values <= -99) & (others.min() >= 0)
    return is_code & (is_far | is_only_negative)
