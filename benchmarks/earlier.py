"""Bootstraps and studies against an earlier jaxeco, whose checkout `$JAXECO_BASELINE` names."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import numpy as np

import jaxeco as je
from benchmarks import surveys
from benchmarks.harness import Result, other_process, over_rounds, scaled, timed

ROUNDS = 7
# The replicates in each batch, and the aim against the first release.
BATCHES = {
    "willow_tit bootstrap": (20_000, 1),
    "Royle-Nichols bootstrap": (500, 5),
    "40-site study": (2000, 5),
    "crossbill bootstrap": (600, 2),
}


@cache
def _batch(name: str) -> Callable[[int], Any]:
    """It uses nothing that the first release lacks."""
    if name == "40-site study":
        return partial(je.Occupancy.design(sites=40, visits=3).study, {"psi": 0.5, "p": 0.2})
    if name == "crossbill bootstrap":
        by_season = dict.fromkeys(["gamma", "epsilon", "p"], "C(season)")
        return je.DynamicOccupancy(surveys.load("crossbill"), **by_season).fit().bootstrap
    tit, formulas = surveys.load("willow_tit"), surveys.WILLOW_TIT
    if name == "Royle-Nichols bootstrap":
        return je.RoyleNichols(tit, abundance=formulas["psi"], r=formulas["p"]).fit().bootstrap
    return je.Occupancy(tit, **formulas).fit().bootstrap


def rate(name: str) -> float:
    """Refits a second. The first call for a batch compiles it."""
    count = scaled(BATCHES[name][0])
    return count / timed(partial(_batch(name), count))[1]


def earlier() -> list[Result]:
    """The two versions take turns, since a shared machine's speed drifts."""
    with ExitStack() as stack:
        versions: list[Callable[[str], float]] = [rate]
        if baseline := os.environ.get("JAXECO_BASELINE"):
            process = stack.enter_context(other_process(baseline))
            versions.append(lambda name: process.submit(rate, name).result())
        return [_compared(name, versions) for name in BATCHES]


def _compared(name: str, versions: list[Callable[[str], float]]) -> Result:
    _, *rounds = ([version(name) for version in versions] for _ in range(1 + ROUNDS))
    aim, figures = BATCHES[name][1], dict(zip(["refits/s", "earlier refits/s"], np.median(rounds, 0), strict=False))
    if len(versions) == 1:
        return Result(name, "an earlier jaxeco (missing)", None, aim, figures=figures)
    ratio, spread = over_rounds(np.array([now / before for now, before in rounds]))
    return Result(name, "an earlier jaxeco", ratio, aim, figures=figures | spread)
