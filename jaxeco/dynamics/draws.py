"""Draws of attack rates and the table of their prey, read and matched by name."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data import cells
from jaxeco.data.opening import Data, open_source
from jaxeco.data.source import Source, first_few, from_frame
from jaxeco.errors import DataError, DataWarning, warn

_LABEL = re.compile(r"attack_rate\[(.*)\]", re.DOTALL)
_NEXT_KEY = re.compile(r",\s*(?=(?:prey|survey)=)")


class Draws(NamedTuple):
    """`rates` has a row per draw, chain after chain, and a column per prey. `chains` is 0 if independent."""

    rates: pd.DataFrame
    chains: int


def _choose_survey(where: str, found: list[str], survey: Any) -> str:
    if str(survey) in found or (survey is None and len(found) == 1):
        return found[0] if survey is None else str(survey)
    raise DataError(f"{where}: the surveys are {first_few([*map(repr, found)], 8)}. Choose one of them with survey=.")


def _prey_columns(source: Source, survey: Any) -> dict[str, str]:
    """Each prey's column. Beside labelled attack rates, other columns are other quantities."""
    keys = {
        column: {key: value for key, _, value in (part.partition("=") for part in _NEXT_KEY.split(match[1]))}
        for column in source.frame
        if (match := _LABEL.fullmatch(column))
    }
    if not keys:
        return {column.strip(): column for column in source.frame if column not in ("chain", "draw", "replicate")}
    if surveys := sorted({key["survey"] for key in keys.values() if "survey" in key}):
        chosen = _choose_survey(source.name, surveys, survey)
        keys = {column: key for column, key in keys.items() if key.get("survey") == chosen}
    return {key.get("prey", column): column for column, key in keys.items()}


def read_draws(draws: Any, survey: Any) -> Draws:
    """From a table, a posterior, its DataArray, or a result whose `estimates()` has a row per draw."""
    chains = 0
    if not isinstance(draws, pd.DataFrame) and callable(getattr(draws, "draws", None)):
        draws = draws.draws("attack_rate")
    elif not isinstance(draws, pd.DataFrame) and callable(getattr(draws, "estimates", None)):
        draws = draws.estimates()
    if hasattr(draws, "dims"):
        if "survey" in draws.dims:
            surveys = [*map(str, draws["survey"].values)]
            draws = draws.isel(survey=surveys.index(_choose_survey("the draws", surveys, survey)))
            draws = draws.dropna("prey", how="all") if "prey" in draws.dims else draws  # other surveys' prey
        if set(draws.dims) != {"chain", "draw", "prey"}:
            raise DataError(f"The draws have dimensions {draws.dims}. They need chain, draw and prey.")
        values = draws.transpose("chain", "draw", "prey").values
        chains, draws = len(values), pd.DataFrame(np.concatenate(values), columns=draws["prey"].values)
    if isinstance(draws, (str, os.PathLike)):
        source = open_source(draws)
    elif isinstance(draws, pd.DataFrame) and not {"estimate", "se"} <= set(draws.columns):
        source = from_frame(draws.rename_axis([None] * draws.index.nlevels), "the draws")
    else:
        raise DataError(
            "The draws need a row per draw and a column per prey. Give such a table, or the result of "
            "fit.bootstrap(n) or model.sample()."
        )
    columns = _prey_columns(source, survey)
    rates = {prey: cells.non_negative(source, source.column(column)) for prey, column in columns.items()}
    return Draws(pd.DataFrame(rates, pd.Index(source.rows, name="draw")), chains)


def read_prey(prey_table: Data, survey: Any, rates: pd.DataFrame) -> pd.DataFrame:
    """A row for each column of `rates`, with repeated rows averaged. Prey never eaten need no values."""
    source = open_source(prey_table, text=["prey", "survey"])
    if column := source.find("survey"):
        surveys = cells.labels(source, column).rename_categories(str)
        source.refuse(surveys.isna(), column, "Name the survey.")
        source = source.take(surveys == _choose_survey(source.name, list(surveys.categories), survey))
    names = cells.labels(source, source.column("prey")).rename_categories(str)
    source.refuse(names.isna(), source.column("prey"), "Name the prey.")
    wanted = ["density", "handling_time", *filter(source.find, ["weight", "efficiency"])]
    table = pd.DataFrame({name: cells.non_negative(source, source.column(name)) for name in wanted})
    table = table.groupby(np.asarray(names)).mean()
    if unused := [*map(repr, table.index.difference(rates.columns))]:
        warn(f"{source.name}: {first_few(unused)} had no attack rates, and counted as not eaten.", DataWarning)
    table, eaten = table.reindex(rates.columns), (rates.fillna(0) > 0).any() | rates.isna().all()
    for name in wanted:
        if lacking := [*map(repr, table.index[eaten & table[name].isna()])]:
            raise DataError(
                f"{source.name}: there is no {name} for {first_few(lacking)}, which the draws include. "
                "Add it, or remove that prey from the draws."
            )
    return table.fillna(0)
