"""The visits of all sites end to end on one line of time, so that one search places every record."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from jaxeco.columns.instants import DAY
from jaxeco.limits import check_limit
from jaxeco.tables.cameras.clocks import off_clock, on_clock
from jaxeco.tables.cameras.spells import Deployed

# The numbers that the result holds for each species and visit.
_COLUMNS = 7


@dataclass(frozen=True)
class Timeline:
    """Slot k is the milliseconds from `edges[k]` up to, but without, `edges[k + 1]`. By the clock it lasts `width`.

    Site i has `visits[i]` slots from `first_slot[i]`, which start at its time `origin[i]`. An empty slot follows
    each site. The cameras worked from each of `starts` to the same one of `ends`: these are sorted, and never touch.
    """

    width: int
    origin: np.ndarray
    first_slot: np.ndarray
    visits: np.ndarray
    edges: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, deployed: Deployed, site: np.ndarray, days: float, species: int) -> "Timeline":
        """`site` numbers each deployment's site from 0."""
        origin, last = np.full(site.max() + 1, np.inf), np.full(site.max() + 1, -np.inf)
        np.minimum.at(origin, site, deployed.start.exact)
        np.maximum.at(last, site, deployed.end)
        origin, last, zone = origin.astype(np.int64), last.astype(np.int64), deployed.zone
        span = np.maximum(on_clock(last, zone) - on_clock(origin, zone), last > origin)
        width = int(max(1, min(round(days * DAY), span.max())))
        visits = -(-span // width)
        size = float(visits.sum(dtype=float)) * species
        check_limit("array_cells", size * _COLUMNS, f"Visits of {days:g} days make a table of {size:,.0f} rows")
        first_slot = np.cumsum(visits + 1) - (visits + 1)
        edges = _edges(origin, last, first_slot, visits, width, zone)
        row, start, end = deployed.working
        shift = (edges[first_slot] - origin)[site[row]]
        spells = _union(start.astype(np.int64) + shift, end.astype(np.int64) + shift)
        return cls(width, origin, first_slot, visits, edges, *spells)

    def slots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every visit, its site, its number there from 0, and its slot."""
        site = np.repeat(np.arange(len(self.visits)), self.visits)
        slot = np.arange(len(site)) + site
        return site, slot - self.first_slot[site], slot

    def effort(self, slot: np.ndarray) -> np.ndarray:
        """The days in these slots on which any camera worked."""
        return (self._worked_by(self.edges[slot + 1]) - self._worked_by(self.edges[slot])) / DAY

    def place(self, site: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Each record's slot, or -1 if no camera was working. One at the last moment of a spell belongs to it."""
        elapsed = (time - self.origin[site]).astype(np.int64)
        at = self.edges[self.first_slot[site]] + elapsed
        end = np.append(self.ends, -1)[np.searchsorted(self.starts, at, side="right") - 1]
        is_inside = (elapsed >= 0) & (at <= self.edges[(self.first_slot + self.visits)[site]]) & (at <= end)
        return np.where(is_inside, np.searchsorted(self.edges, np.minimum(at, end - 1), side="right") - 1, -1)

    def _worked_by(self, at: np.ndarray) -> np.ndarray:
        begun = np.searchsorted(self.starts, at, side="right")
        to_come = np.maximum(np.append(0, self.ends)[begun] - at, 0)
        return np.append(0, np.cumsum(self.ends - self.starts))[begun] - to_come


def _edges(
    origin: np.ndarray, last: np.ndarray, first_slot: np.ndarray, visits: np.ndarray, width: int, zone: tzinfo | None
) -> np.ndarray:
    """Where each slot starts on the line. A visit in which the clocks change is longer or shorter than the others."""
    site = np.repeat(np.arange(len(visits)), visits + 1)
    number = np.arange(len(site)) - first_slot[site]
    elapsed = np.maximum(off_clock(on_clock(origin, zone)[site] + number * width, zone) - origin[site], 0)
    ends = first_slot + visits
    elapsed[ends] = np.maximum(elapsed[ends], last - origin)  # which may be in an hour that occurs twice
    room = elapsed[ends] + 1
    return (np.cumsum(room) - room)[site] + elapsed


def _union(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spells that overlap or touch, as one."""
    order = np.argsort(starts)
    order = order[(ends > starts)[order]]
    starts, reach = starts[order], np.maximum.accumulate(ends[order])
    is_first = starts > np.append(-1, reach)[:-1]
    return starts[is_first], reach[np.roll(is_first, -1)]
