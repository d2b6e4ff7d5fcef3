"""Occupancy over several seasons (MacKenzie, Nichols, Hines, Knutson and Franklin 2003).

A site is occupied in the first season with probability psi. Between seasons an empty site is colonised with
probability gamma, and an occupied one is deserted with probability epsilon. Within a season nothing changes, and
a visit to an occupied site gives a detection with probability p. The forward algorithm sums over the states.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxeco.arguments import whole
from jaxeco.columns.source import from_frame
from jaxeco.core.bound import Bound
from jaxeco.core.declarations import Settings
from jaxeco.core.derived import Conditional
from jaxeco.core.parameters import Option, Parameter
from jaxeco.core.quantity import Quantity
from jaxeco.core.specification import Specification
from jaxeco.engine.problem.blueprint import Arrays, Kernel
from jaxeco.engine.problem.misfit import freeman_tukey
from jaxeco.errors import DataError
from jaxeco.model.base import Model
from jaxeco.model.designs import repeated_rows
from jaxeco.model.visits import explain_responses
from jaxeco.numerics import counts, draws, forward
from jaxeco.tables.seasons import CELLS, by_season
from jaxeco.tables.table import Table


def summarise(data: Arrays) -> Arrays:
    return {"seen": data["detected"].any(axis=1)}


def chain(values: Arrays, data: Arrays) -> tuple[forward.Chain, Array | float]:
    """A site's chain, and the log of what was divided out of seasons with many visits."""
    p = values["p"]
    is_seen, is_missed = data["mask"] & data["detected"], data["mask"] & ~data["detected"]
    # This is p, 1 - p, or 1 without a visit. Its derivatives are cheaper than those of a choice among them.
    chances = ~is_seen + (is_seen.astype(p.dtype) - is_missed) * p
    if_present, log_scale = counts.scaled_product(jnp.moveaxis(chances, 1, 0))
    if not isinstance(log_scale, float):
        # Only a season with a detection rules absence out, so that a factor can be taken from it.
        if_present *= jnp.exp(jnp.where(data["seen"], 0, log_scale))
        log_scale = jnp.where(data["seen"], log_scale, 0).sum(axis=0)
    if_absent = 1 - data["seen"].astype(p.dtype)
    return forward.Chain(values["psi"], values["gamma"], 1 - values["epsilon"], if_absent, if_present), log_scale


def log_likelihood(values: Arrays, data: Arrays) -> Array:
    site, log_scale = chain(values, data)
    return forward.log_likelihood(site, factors=data["mask"].shape[1]) + log_scale


def simulate(key: Array, values: Arrays, data: Arrays) -> Arrays:
    seasons, visits = values["p"].shape
    # Seasons run fastest, so that padding the visits changes no draw.
    uniform = draws.uniforms(key, (1 + visits) * seasons).reshape(1 + visits, seasons)
    present = forward.simulate(uniform[0], values["psi"], values["gamma"], 1 - values["epsilon"])
    return {"detected": present[:, None] & (values["p"] > uniform[1:].T) & data["mask"]}


def projected(values: Arrays, data: Arrays) -> Array:
    return forward.projected(values["psi"], values["gamma"], 1 - values["epsilon"])


def expected_detections(values: Arrays, data: Arrays) -> Arrays:
    return {"detected": projected(values, data)[:, None] * values["p"]}


def smoothed(values: Arrays, data: Arrays) -> Array:
    return forward.smoothed(chain(values, data)[0])


def arrivals(values: Arrays, data: Arrays) -> Array:
    """The chances of being newly occupied, and of being occupied, in each season after the first."""
    occupancy = projected(values, data)
    return jnp.stack([(1 - occupancy[:-1]) * values["gamma"], occupancy[1:]])


def misfit(values: Arrays, data: Arrays, kernel: Kernel) -> Array:
    """Sites by their number of detections in each season, and by being seen or not in each two running seasons."""
    surveyed, weight = data["mask"].any(axis=1), data["_weight"]
    present, stays = projected(values, data), 1 - values["epsilon"]

    def tables(p: Array, present: Array, stays: Array) -> list[Array]:
        def add_visit(tally: Array, p: Array) -> tuple[Array, None]:
            return tally * (1 - p) + jnp.roll(tally, 1, axis=0) * p, None

        none = jnp.zeros((p.shape[1] + 1, len(p), len(weight))).at[0].set(1)
        tally = lax.scan(add_visit, none, jnp.moveaxis(p, 1, 0))[0]
        seen = present * (1 - tally[0])
        both = seen[:-1] * stays * (1 - tally[0, 1:])
        pairs = jnp.stack([both, seen[:-1] - both, seen[1:] - both, 1 - seen[:-1] - seen[1:] + both])
        by_count = (present * tally + (1 - present) * none) * surveyed
        return [by_count @ weight, (pairs * (surveyed[:-1] & surveyed[1:])) @ weight]

    observed = tables(data["detected"] * 1.0, jnp.ones_like(present), jnp.ones_like(stays))
    expected = tables(values["p"] * data["mask"], present, stays)
    return freeman_tukey(observed[0], expected[0]) + freeman_tukey(observed[1], expected[1])


@dataclass(frozen=True)
class _Ratio:
    both: Callable[..., Array]

    def __call__(self, *arguments: Any) -> Array:
        return jnp.divide(*self.both(*arguments))


class _Projection(Conditional):
    """A mean over the model's sites that reads no response, so that a design has it too."""

    def quantity(self, bound: Bound, newdata: Any) -> Quantity:
        if newdata is not None:
            raise DataError(f"{self.name} is a mean over the model's own sites, so it takes no newdata.")
        means = self.on_units(bound)
        return replace(means, function=_Ratio(means.function)) if self.function is arrivals else means


class DynamicOccupancy(Model):
    """Occupancy, colonisation and extinction over several seasons, with imperfect detection.

    Columns: `site, season, visit, detected`. `season_table` holds covariates by season, or by site and season.
    Parameters: `psi` in the first season; `gamma` and `epsilon` for each step, named by its start; `p` for each visit.
    Derived, for each season: `projected` and `smoothed` occupancy, and `turnover`; for each site too, `occupied`.
    A design takes `sites=`, `seasons=` and `visits=`.

    >>> import jaxeco as je
    >>> model = je.DynamicOccupancy(je.example("seasons"), psi="forest", epsilon="winter")
    >>> model.fit().predict("smoothed")["season"].tolist()
    [2018, 2019, 2020, 2021, 2022]
    """

    roles = ("site", "season", "visit", "detected")
    text_roles = ("site",)
    parameters = (
        Parameter("psi", "logit", "Occupancy probability in the first season", binary=True),
        Parameter(
            "gamma", "logit", "Chance that an empty site is colonised by the next season", per="step", binary=True
        ),
        Parameter(
            "epsilon", "logit", "Chance that an occupied site is empty by the next season", per="step", binary=True
        ),
        Parameter("p", "logit", "Detection probability", per="row"),
    )
    options = {
        "season_table": Option(None, "table", "Covariates by season, or by site and season"),
        "visits": Option(None, "any", "Visits in each season, for a table with a column for every survey"),
    }
    sizes = ("sites", "seasons", "visits")
    blank = {"detected": 0}

    @classmethod
    def specify(cls, table: Table, settings: Settings) -> Specification:
        used = {per: settings.variables(*(p.name for p in cls.parameters if p.per == per)) for per in CELLS}
        layout, seasons = by_season(table, settings["season_table"], used, settings["visits"])
        keys = pd.DataFrame({"season": np.asarray(seasons)})
        visits, seen = layout.cells["row"].places, np.zeros((len(layout.units), len(seasons)))
        empty = len(seasons) - len(pd.unique(visits.step))
        np.maximum.at(seen, (np.asarray(visits.unit), np.asarray(visits.step)), layout.rows["detected"])
        return Specification(
            layout,
            Kernel(
                log_likelihood, simulate, summarise, statistic=misfit, broadcasts=True, expected=expected_detections
            ),
            ["detected"],
            guesses=[{"gamma": 0.25, "epsilon": 0.25}],
            derived=[
                _Projection("projected", projected, "logit", "mean", keys),
                Conditional("smoothed", smoothed, "logit", "mean", keys, range=(seen, 1)),
                _Projection("turnover", arrivals, "logit", "mean", keys[1:]),
                Conditional("occupied", smoothed, "logit", None, keys),
            ],
            explain=partial(explain_responses, layout, "detected"),
            words={"smoothed": "Share of the sites occupied", "projected": "Expected occupancy"},
            plotted=["smoothed", *(p.name for p in cls.parameters if p.name not in settings.fixed)],
            notes=[f"Seasons with no survey, each still a step in time: {empty:,}."] if empty else [],
        )

    @classmethod
    def design_table(cls, table: pd.DataFrame | None, roles: Mapping[str, str], **sizes: Any) -> pd.DataFrame:
        frame = repeated_rows(table, "sites", sizes.get("sites"))
        for role, size in (("site", "sites"), ("season", "seasons"), ("visit", "visits")):
            name = from_frame(frame).find(roles.get(role, role))
            if name is not None and size in sizes:
                raise DataError(f"The table already has the column {name!r}. Leave out {size}=.")
            if name is None and role == "site":
                frame[roles.get(role, role)] = np.arange(1, len(frame) + 1)
            elif name is None:
                if size not in sizes:
                    raise DataError(f"A design needs {size}=, or a table with a {role} column.")
                numbers = np.tile(np.arange(1, whole(size, sizes[size], most=10**6) + 1), len(frame))
                frame = repeated_rows(frame, size, sizes[size]).assign(**{roles.get(role, role): numbers})
        return frame
