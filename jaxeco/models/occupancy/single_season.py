"""Single-season occupancy (MacKenzie et al. 2002; Reitan, Ergon and Liow, equations 1 to 4).

A site is occupied with probability psi, and an occupied site gives a detection with probability p:

    P(history) = psi * P(history | occupied) + (1 - psi) * [nothing was detected]

Detections are one trial for each visit, or a count among subsamples. Counts are binomial, or with
overdispersion beta-binomial with shapes p / kappa and (1 - p) / kappa.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.arguments import whole
from jaxeco.columns import convert
from jaxeco.core.declarations import Settings
from jaxeco.core.derived import Conditional
from jaxeco.core.parameters import Option, Parameter
from jaxeco.core.specification import Observed, Specification
from jaxeco.engine.problem.blueprint import Arrays, Kernel
from jaxeco.engine.problem.misfit import Statistic, history_chi_square, summed
from jaxeco.errors import DataError
from jaxeco.model.visits import VisitModel, explain_absence, specify_visits
from jaxeco.numerics import counts, draws
from jaxeco.records import changed
from jaxeco.tables.layout import Layout, by_group, refuse_repeats
from jaxeco.tables.table import Table


def summarise(data: Arrays) -> Arrays:
    if "detected" in data:
        return {"seen": data["detected"].any()}
    return {"seen": data["detections"].any(), "ways": counts.log_choose(data["subsamples"], data["detections"]).sum()}


def given_presence(values: Arrays, data: Arrays) -> tuple[Array, Array | float]:
    """The chance of a site's detections if it is occupied, as factor * exp(log_scale)."""
    p = values["p"]
    if "detected" in data:
        return counts.scaled_product(jnp.where(data["mask"], jnp.where(data["detected"], p, 1 - p), 1))
    k, n = data["detections"], data["subsamples"]
    terms = (
        counts.beta_binomial_kernel(k, n, p, values["kappa"]) if "kappa" in values else counts.binomial_kernel(k, n, p)
    )
    return jnp.ones((), p.dtype), terms.sum(axis=0) + data["ways"]


def log_likelihood(values: Arrays, data: Arrays) -> Array:
    return counts.log_zero_inflated(data["seen"], values["psi"], *given_presence(values, data))


def simulate(key: Array, values: Arrays, data: Arrays) -> Arrays:
    p = values["p"]
    if "detected" in data:
        uniform = draws.uniforms(key, 1 + len(p))
        return {"detected": (uniform[0] < values["psi"]) & (uniform[1:] < p) & data["mask"]}
    key, shape_key = jax.random.split(key)
    uniform = draws.uniforms(key, 1 + len(p))
    if "kappa" in values:
        p = draws.beta(shape_key, p, values["kappa"])
    return {"detections": (uniform[0] < values["psi"]) * draws.binomial(uniform[1:], data["subsamples"], p)}


def expected(values: Arrays, data: Arrays) -> Arrays:
    chance = values["psi"] * values["p"]
    return {"detected": chance} if "detected" in data else {"detections": chance * data["subsamples"]}


def occupied(values: Arrays, data: Arrays) -> Array:
    """The chance that a site is occupied, given its history."""
    (factor, log_scale), psi = given_presence(values, data), values["psi"]
    missed = psi * factor * jnp.exp(log_scale)
    return jnp.where(data["seen"] | (psi == 1), 1, missed / jnp.where(psi == 1, 1, missed + 1 - psi))


def pearson(values: Arrays, data: Arrays) -> Array:
    """Counts have too many possible histories to tabulate, so their misfit is the squared residual of a site."""
    psi, p, n, kappa = values["psi"], values["p"], data["subsamples"], values.get("kappa", 0)
    mean = (n * p).sum()
    variance = psi * (n * p * (1 - p) * (1 + n * kappa) / (1 + kappa)).sum() + psi * (1 - psi) * mean**2
    return (data["detections"].sum() - psi * mean) ** 2 / (variance + 1e-30)


def _derived(seen: np.ndarray) -> list[Conditional]:
    """A site where the species was `seen` is certainly occupied."""
    sites = Conditional("occupied_sites", occupied, total="sum", range=(seen, 1))
    return [Conditional("occupied", occupied, "logit"), sites]


def _kernel(statistic: Statistic) -> Kernel:
    return Kernel(log_likelihood, simulate, summarise, statistic=statistic, broadcasts=True, expected=expected)


def _specify_counts(table: Table) -> Specification:
    keys = ["site", "visit"] if table.has("visit") else ["site"]
    refuse_repeats(table, keys)
    k, n = table.read("detections", convert.counts), table.read("subsamples", convert.counts)
    table.refuse(k > n, "detections", "That is more detections than subsamples. Correct one of them.")
    table = table.complete(~np.isnan(k) & (n != 0), [*keys, "subsamples"])
    k, n = table.read("detections", convert.counts), table.read("subsamples", convert.counts)
    layout = by_group(table, "site", {"detections": k, "subsamples": n}, table.read(keys[-1], convert.labels).codes)
    # The guess reads no response, so a study's replicates have the very starts that fits of their data have.
    guess = {"p": 2 / max(n.mean(), 4), "kappa": 0.1}
    explain = partial(explain_absence, k)
    return Specification(layout, _kernel(summed(pearson)), ["detections"], guesses=[guess], explain=explain)


def _shares(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Each row's share of detections, and its site."""
    rows, site = layout.rows, np.asarray(layout.cells["row"].places.unit)
    return rows["detected"] * 1.0 if "detected" in rows else rows["detections"] / rows["subsamples"], site


def _observed(shares: np.ndarray, site: np.ndarray) -> dict[str, Callable[..., Observed]]:
    """Naive occupancy would lie below a true curve, and detection at sites known to be occupied above one."""

    def occupancy(predict: Callable[[str], pd.DataFrame]) -> Observed:
        return Observed(predict("occupied")["estimate"].to_numpy(), words="sites occupied, given their detections")

    def detection(predict: Callable[[str], pd.DataFrame]) -> Observed:
        return Observed(shares, occupancy(predict).values[site], "detection rates at occupied sites")

    return {"psi": occupancy, "p": detection}


class Occupancy(VisitModel):
    """Site occupancy with imperfect detection.

    Columns: `site, visit, detected`; or `history` and perhaps `freq`; or `site, detections, subsamples`.
    Parameters: `psi` for each site; `p` for each visit; with `overdispersed` counts, `kappa`.
    Derived: `occupied`, for each site given its history, and their sum `occupied_sites`.
    A design takes `sites=` with `visits=` or `subsamples=`.

    >>> import jaxeco as je
    >>> fit = je.Occupancy(je.example("survey"), psi="elevation + forest", p="day").fit()
    >>> fit.predict("psi", {"elevation": [500, 1500], "forest": 40}).shape
    (2, 4)
    """

    roles = (*VisitModel.roles, "detections", "subsamples")
    parameters = (
        Parameter("psi", "logit", "Occupancy probability", binary=True),
        Parameter("p", "logit", "Detection probability", per="row"),
        Parameter("kappa", "log", "Overdispersion of counts", per="row"),
    )
    options = {"overdispersed": Option(False, bool, "Counts are beta-binomial")}
    sizes = ("sites", "visits", "subsamples")
    blank = {"detected": 0, "detections": 0}

    @classmethod
    def specify(cls, table: Table, settings: Settings) -> Specification:
        parameters = ["psi", "p", "kappa"] if settings["overdispersed"] else ["psi", "p"]
        if table.has("detections") and (table.has("subsamples") or not table.has("detected")):
            found = _specify_counts(table)
        elif settings["overdispersed"]:
            raise DataError("overdispersed=True is for counts, in the columns detections and subsamples.")
        else:
            found = specify_visits(table, _kernel(history_chi_square("detected")))
        shares, site = _shares(found.layout)
        derived = _derived((np.bincount(site, shares) > 0) * 1.0)
        return changed(found, parameters=parameters, derived=derived, observed=_observed(shares, site))

    @classmethod
    def design_table(cls, table: pd.DataFrame | None, roles: Mapping[str, str], **sizes: Any) -> pd.DataFrame:
        name, count = roles.get("subsamples", "subsamples"), sizes.pop("subsamples", None)
        if count is None and (table is None or name not in table):
            return super().design_table(table, roles, **sizes)
        if table is None or roles.get("visit", "visit") not in table:
            single = "visits" not in sizes
            table = super().design_table(table, roles, **({"visits": 1} | sizes))
            table = table.drop(columns=roles.get("visit", "visit")) if single else table
        return table if count is None else table.assign(**{name: whole("subsamples", count)})

    @classmethod
    def stand_ins(cls, source: Any, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        is_counts = source.find((arguments.get("columns") or {}).get("subsamples", "subsamples"))
        return {"detections" if is_counts else "detected": 0}
