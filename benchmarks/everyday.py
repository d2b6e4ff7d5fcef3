"""Everyday jobs against unmarked, from the table to the results."""

import itertools
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from benchmarks import surveys
from benchmarks.harness import (
    HERE,
    Result,
    has_r,
    in_new_process,
    none_below,
    origin,
    over_rounds,
    peak_megabytes,
    scaled,
    started,
    timed,
)

OF_SITES, OF_VISITS = ["elev", "forest", "length"], ["date", "ivel"]
TERMS = {"psi": ["elev", "I(elev**2)", "forest", "length"], "p": ["date", "I(date**2)", "ivel", "length"]}
ROUNDS = 11


def community(count: int) -> pd.DataFrame:
    """Simulated species on the willow tit design, from rare to common, each with coefficients of its own."""
    design, rng = surveys.load("willow_tit"), np.random.default_rng(0)
    site, is_surveyed = pd.factorize(design["site"])[0], design["detected"].notna().to_numpy()
    x = design[OF_SITES + OF_VISITS].fillna(0)
    for_psi = np.stack([np.ones(len(x)), x["elev"], x["elev"] ** 2, x["forest"]])
    for_p = np.stack([np.ones(len(x)), x["date"], x["ivel"]])
    psi = expit(rng.normal([-0.2, 0.5, -0.5, 0.5], [0.8, 0.8, 0.3, 0.5], (count, 4)) @ for_psi)
    p = expit(rng.normal([0.3, 0, 0], [0.6, 0.3, 0.3], (count, 3)) @ for_p)
    detected = (rng.random((count, site.max() + 1))[:, site] < psi) & (rng.random(p.shape) < p)
    table = design.iloc[np.tile(np.arange(len(design)), count)].reset_index(drop=True)
    table["species"] = np.repeat([f"species {i:04}" for i in range(count)], len(design))
    return table.assign(detected=np.where(is_surveyed, detected, np.nan).ravel())


def fit_species(table: pd.DataFrame) -> Any:
    with warnings.catch_warnings(action="ignore", category=je.FitWarning):  # a few rare species lie on a boundary
        return _with_results(je.Occupancy.fit_by(table, "species", **surveys.WILLOW_TIT))


def _with_results(fits: Any) -> pd.Series:
    """The log-likelihoods, once the tables of coefficients and errors have been made too."""
    _, _, loglik = fits.params, fits.se, fits.loglik
    return loglik


def _against_unmarked(name: str, work: Callable, table: pd.DataFrame, formulas: list[dict], target: float) -> Result:
    """The two sides take turns, since a shared machine's speed drifts."""

    def ours(number: int) -> tuple[Any, float]:
        """jaxeco remembers the columns that it made, so each run has covariates that differ in their last digits."""
        return timed(partial(work, table.assign(**table[OF_SITES + OF_VISITS] * (1 + 1e-12 * number))))

    (loglik, first), later = ours(0), range(1, 1 + scaled(ROUNDS))
    figures = {"first run s": first, "design": origin(surveys.FILES["willow_tit"])}
    if not has_r(["unmarked"]):
        times = _medians([ours(number)[1] for number in later])
        return Result(name, "unmarked (missing)", None, target, figures=times | figures)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        task = {"table": str(path), "of_sites": OF_SITES, "of_visits": OF_VISITS, "formulas": [*map(_in_r, formulas)]}
        with started(["Rscript", "everyday.R"], task) as peer:
            theirs, own = np.array([(peer.turn(), ours(number)[1]) for number in later]).T
            agrees = none_below(loglik, peer.answer()["loglik"])
    ratio, spread = over_rounds(theirs / own)
    return Result(name, "unmarked", ratio, target, agrees=agrees, figures=_medians(own, theirs) | spread | figures)


def _medians(*seconds: Any) -> dict[str, Any]:
    """Of our rounds, and of unmarked's if it ran."""
    return dict(zip(["s", "unmarked s"], np.median(seconds, axis=1), strict=False))


def _in_r(formulas: dict[str, str]) -> str:
    return f"~ {formulas['p']} ~ {formulas['psi']}".replace("**", "^")


def species() -> list[Result]:
    table = community(scaled(300))
    return [_against_unmarked("300 species", fit_species, table, [surveys.WILLOW_TIT], 10)]


def candidates() -> list[dict[str, str]]:
    """Every subset of four terms for psi, with every subset of four for p."""

    def subsets(terms: list[str]) -> list[str]:
        return [
            " + ".join(some) or "1" for size in range(len(terms) + 1) for some in itertools.combinations(terms, size)
        ]

    return [{"psi": psi, "p": p} for psi in subsets(TERMS["psi"]) for p in subsets(TERMS["p"])]


def fit_formulas(table: pd.DataFrame) -> Any:
    models = {i: je.Occupancy(table, **formulas) for i, formulas in enumerate(candidates()[: scaled(256)])}
    return _with_results(je.fit_many(models))


def formulas() -> list[Result]:
    table = surveys.load("willow_tit")
    return [_against_unmarked("256 formulas", fit_formulas, table, candidates()[: scaled(256)], 8)]


def species_cost(count: int) -> tuple[float, float]:
    """Seconds once compiled, and the peak megabytes of the process."""
    table = community(count)
    fit_species(table[table["species"] < "species 0300"].assign(elev=lambda t: t["elev"] + 1))
    return timed(lambda: fit_species(table))[1], peak_megabytes()


def many_species() -> list[Result]:
    few, many = (in_new_process(species_cost, scaled(count)) for count in (300, 3000))
    return [
        Result(f"{what} for 3,000 species", "300", large / small, 11, True, figures={unit: large, "for 300": small})
        for what, unit, small, large in zip(("time", "memory"), ("s", "MB"), few, many, strict=True)
    ]


def script() -> list[Result]:
    """A whole process that reads a file, fits one model and prints it, in Python and in R, in turns."""
    with tempfile.TemporaryDirectory() as folder:
        surveys.load("willow_tit").to_csv(path := Path(folder, "survey.csv"), index=False)
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        environment |= {"JAXECO_CACHE": folder, "PYTHONPATH": str(HERE.parent)}

        def run(*command: str) -> tuple[float, float]:
            """The log-likelihood, which is the last thing printed, and the seconds."""
            done, seconds = timed(
                lambda: subprocess.run([*command, path], cwd=HERE, env=environment, capture_output=True, check=True)
            )
            return float(done.stdout.split()[-1]), seconds

        python = (sys.executable, "peers/one_fit.py")
        commands = [python, ("Rscript", "peers/one_fit.R")] if has_r(["unmarked"]) else [python]
        _, first = run(*python)
        logliks, seconds = np.array([[run(*command) for command in commands] for _ in range(scaled(ROUNDS))]).T
    work, figures = "a script's second run", _medians(*seconds) | {"first run s": first}
    if len(commands) == 1:
        return [Result(work, "unmarked (missing)", None, 1.25, True, figures=figures)]
    ratio, spread = over_rounds(seconds[0] / seconds[1])
    return [Result(work, "unmarked", ratio, 1.25, True, none_below(*logliks), figures | spread)]
