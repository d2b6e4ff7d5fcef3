"""When each site's cameras were working, from a table of deployments."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.columns.instants import DAY, Instants, instants
from jaxeco.columns.source import Source, fold
from jaxeco.errors import DataError
from jaxeco.tables.cameras.clocks import on_clock

PROBLEM = re.compile(r"problem[ ._]?(\d+)[ ._]?(from|to)")


class Spells(NamedTuple):
    """Spans of time in milliseconds, each of one `row` of the deployments."""

    row: np.ndarray
    start: np.ndarray
    end: np.ndarray


@dataclass(frozen=True)
class Deployed:
    """Each row's `start` and `end`, and the spells between them that are left when its problems are taken out.

    `last_record` is the latest moment at which a record belongs to the row, and `has_zone` whether times are UTC.
    `zone` is the named one whose clock the starts were written by, if any.
    """

    start: Instants
    end: np.ndarray
    last_record: np.ndarray
    working: Spells
    problems: Spells
    has_zone: bool
    zone: tzinfo | None


def read_spells(source: Source, start: str, end: str, timezone: str | None) -> Deployed:
    periods = _problem_columns(source)
    times = _read_together(source, [start, end, *(name for pair in periods for name in pair)], timezone)
    for column in (start, end):
        source.refuse(np.isnan(times[column].wall), column, "Every deployment needs its start and end. Fill it in.")
    first, last = times[start].exact, times[end].exact
    source.refuse(last < first, end, f"That is before its {start}. Correct one of them.")
    # In camtrapR, the whole day of a retrieval counts for records. Effort is the days from setup to retrieval.
    is_whole_day = ~times[end].has_clock & (fold(end) == "retrieval_date")
    rows = np.arange(len(source))
    working, problems = Spells(rows, first, last), [Spells(rows[:0], first[:0], last[:0])]
    for begins, ends in periods:
        problem = _problem(source, times, begins, ends)
        source.refuse((problem.end < first) | (problem.start > last), begins, "It lies outside the deployment.")
        working = _without(working, problem)
        problems.append(Spells(*(part[~np.isnan(problem.start)] for part in problem)))
    return Deployed(
        times[start],
        last,
        np.where(is_whole_day, last + DAY - 1, last),
        working,
        Spells(*map(np.concatenate, zip(*problems, strict=True))),
        has_zone=not np.isnan(times[start].offset).all(),
        zone=_zone_of(source.frame[start], times[start], timezone),
    )


def _zone_of(column: pd.Series, starts: Instants, timezone: str | None) -> tzinfo | None:
    """A typed column's own zone, or else `timezone` unless the starts give offsets that are not that zone's."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dtype.tz
    if timezone is None:
        return None
    zone = pd.Timestamp(0, tz=timezone).tz
    # Most must agree, and not all, since a start in an hour that the clocks skipped was moved on to the next.
    return zone if (on_clock(starts.exact, zone) == starts.wall).mean() >= 0.5 else None


def require_one_clock(source: Source, column: str, found: Instants) -> None:
    """Times with a zone and times without cannot be compared."""
    lacks_zone = np.isnan(found.offset) & ~np.isnan(found.wall)
    if not np.isnan(found.offset).all():
        source.refuse(lacks_zone, column, 'Other times have a zone. Give that of the rest, as in timezone="UTC".')


def _problem_columns(source: Source) -> list[tuple[str, str]]:
    found = {match.groups(): name for name in source.frame if (match := PROBLEM.fullmatch(fold(name)))}
    for (number, side), name in found.items():
        if (number, other := "to" if side == "from" else "from") not in found:
            raise DataError(f"{source.name}: the column {name!r} needs another, 'Problem{number}_{other}'.")
    return [(name, found[number, "to"]) for (number, side), name in found.items() if side == "from"]


def _read_together(source: Source, columns: list[str], timezone: str | None) -> dict[str, Instants]:
    """As one column, so that 14/05/2009 in any of them shows that the day comes first in all."""
    parts = [source.frame[column] for column in columns]
    # A typed column of midnights holds dates alone.
    parts = [p.dt.date if p.dtype.kind == "M" and p.dt.tz is None and p.dt.normalize().equals(p) else p for p in parts]
    frame = pd.DataFrame({"time": np.concatenate([part.to_numpy(dtype=object) for part in parts])})
    origins = {"time": np.repeat(np.array(columns, dtype=object), len(source))}
    stacked = Source(frame, source.name, np.tile(source.rows, len(columns)), origins)
    found = instants(stacked, "time", timezone)
    require_one_clock(stacked, "time", found)
    pieces = zip(*(np.split(field, len(columns)) for field in found), strict=True)
    return {column: Instants(*piece) for column, piece in zip(columns, pieces, strict=True)}


def _problem(source: Source, times: dict[str, Instants], begins: str, ends: str) -> Spells:
    """A problem on each row, or NaN. A date alone is its last day, which is lost as well."""
    start, end = times[begins].exact, times[ends].exact + np.where(times[ends].has_clock, 0, DAY)
    for column, lacking in ((begins, np.isnan(start) > np.isnan(end)), (ends, np.isnan(end) > np.isnan(start))):
        source.refuse(lacking, column, "A problem needs both its start and its end. Fill it in.")
    source.refuse(times[ends].exact + ~times[ends].has_clock * (DAY - 1) < start, ends, f"That is before its {begins}.")
    return Spells(np.arange(len(source)), start, end)


def _without(working: Spells, problem: Spells) -> Spells:
    """What comes before each spell's problem, and what comes after. With NaN for a problem, all comes before."""
    row, start, end = working
    before = Spells(row, start, np.fmin(end, problem.start[row]))
    after = Spells(row, np.maximum(start, problem.end[row]), end)
    both = Spells(*map(np.concatenate, zip(before, after, strict=True)))
    return Spells(*(part[both.end > both.start] for part in both))
