"""The record behind the fits of many data sets or many formulas."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from jaxeco.columns.source import first_few
from jaxeco.core.bound import Bound, index_of
from jaxeco.core.quantity import COLUMNS, Coefficients
from jaxeco.engine.batch.fits import solve_many
from jaxeco.engine.batch.runner import Options, Runner
from jaxeco.engine.optimise.solution import STATUSES, Solution
from jaxeco.errors import DataError, DataWarning, FitWarning, warn
from jaxeco.inference.maximum import Maximum
from jaxeco.inference.stack import Stack
from jaxeco.storage.saving import Form


@dataclass(frozen=True)
class Unfittable:
    """Stands for the `Bound` of a group whose rows cannot support the model, so that the group keeps its row."""

    title: str
    reason: str
    n_obs = 0
    terms = effects = ()
    random = None
    index = pd.MultiIndex.from_arrays([[], []], names=["parameter", "term"])
    coefficients = Coefficients.of(index)
    is_log_scale = np.empty(0, bool)
    dropped = pd.DataFrame({"reason": []})

    @property
    def name(self) -> str:
        return self.title

    @property
    def notes(self) -> list[str]:
        return []

    @property
    def blueprint(self) -> NoReturn:
        """Whatever would compute with the model is refused, with the reason."""
        raise DataError(self.reason)

    def quantity(self, name: str, newdata: Any = None) -> NoReturn:
        raise DataError(self.reason)

    def as_model(self) -> NoReturn:
        raise DataError(f"This group has no model. {self.reason}")

    def listed(self, derived: bool = True) -> list:
        return []

    def marks(self) -> dict[str, Any]:
        return {}

    def saved_form(self) -> Form:
        return Form("unfittable", title=self.title, reason=self.reason)


class Unfitted(Maximum):
    """The row of an `Unfittable` group."""

    @classmethod
    def of_group(cls, group: Any) -> "Unfitted":
        return cls(group, Solution.failure(0))

    @cached_property
    def cautions(self) -> list[str]:
        return [cast(Unfittable, self.bound).reason]


def fit_groups(bounds: Mapping[Hashable, Bound | Unfittable], names: Sequence[str], options: Options) -> "Grouped":
    runner = Runner.of(options)
    real = {key: bound for key, bound in bounds.items() if isinstance(bound, Bound)}
    for bound in real.values():
        bound.require_maximum()
        bound.require_responses()
    found = solve_many([bound.blueprint for bound in real.values()], runner)
    fitted = {key: Maximum.of(real[key], each, runner.prefer) for key, each in zip(real, found, strict=True)}
    fits = {key: fitted.get(key) or Unfitted.of_group(bound) for key, bound in bounds.items()}
    if doubtful := [f"{key} ({fit.status})" for key, fit in fits.items() if fit.status != "converged"]:
        warn(f"Not every fit converged: {first_few(doubtful, 6)}. See batch[key].problems.", FitWarning)
    for key, fit in fits.items():
        if fit.status == "converged" and fit.warnings:
            warn(f"{key}: {' '.join(fit.warnings)}", FitWarning)
    return Grouped(fits, list(names))


@cache
def _numbered(count: int) -> Coefficients:
    return Coefficients.of(pd.MultiIndex.from_arrays([range(count)]))


def _errors(fit: Maximum) -> np.ndarray:
    """The `se` of its summary, without making the table."""
    return fit.intervals(_numbered(len(fit.bound.terms)), 0.95, "wald")["se"]


def _coefficient_errors(fits: Sequence[Maximum]) -> np.ndarray:
    """Of fits with as many coefficients as each other."""
    solutions = Solution.stacked(fit.solution for fit in fits)
    to_user = np.array([fit.bound.blueprint.to_user for fit in fits])
    return solutions.errors(np.eye(to_user.shape[1]), to_user)[0]


@dataclass(frozen=True, eq=False)
class Grouped(Stack):
    """Fits of different data or formulas, under keys that `names` name. A term that a fit lacks is NaN in its row."""

    fits: Mapping[Hashable, Maximum]
    names: list[str]

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(list(self.fits), tupleize_cols=len(self.names) > 1).set_names(self.names)

    @property
    def statuses(self) -> tuple[str, ...]:
        return STATUSES

    @property
    def notes(self) -> list[str]:
        return ["Every fit has its own rows, whatever its status."]

    @property
    def fittable(self) -> dict[Hashable, Maximum]:
        return {key: fit for key, fit in self.fits.items() if not isinstance(fit, Unfitted)}

    def row(self, position: int) -> Maximum:
        return list(self.fits.values())[position]

    def stacked(self, what: str) -> Any:
        fits = self.fits.values()
        if what in ("status", "loglik"):
            return pd.Series([getattr(fit, what) for fit in fits], self.index, name=what)
        if what == "estimates":
            rows = [fit.tabulate(fit.bound.listed())["estimate"].to_dict() for fit in fits]
            return pd.DataFrame(rows, self.index, dtype=float)
        columns, places = self._terms
        table = np.full((len(self.fits), len(columns)), np.nan)
        sizes = np.array([0 if fit.failed else len(own) for fit, own in zip(fits, places, strict=True)])
        for size in set(sizes.tolist()) - {0}:
            alike = list(compress(fits, sizes == size))
            found = [fit.solution.params for fit in alike] if what == "params" else _coefficient_errors(alike)
            table[np.flatnonzero(sizes == size)[:, None], list(compress(places, sizes == size))] = found
        return pd.DataFrame(table, self.index, columns.copy())

    @cached_property
    def _terms(self) -> tuple[pd.MultiIndex, list[list[int]]]:
        """Every (parameter, term) of any fit, with each parameter's together, and where each fit's own lie."""
        each = [fit.bound.terms for fit in self.fits.values()]
        pairs = list(dict.fromkeys(pair for own in dict.fromkeys(each) for pair in own))
        order = list(dict.fromkeys(parameter for parameter, _ in pairs))
        place = {pair: i for i, pair in enumerate(sorted(pairs, key=lambda pair: order.index(pair[0])))}
        return index_of(tuple(place)), [list(map(place.__getitem__, own)) for own in each]

    def _blocks(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(tables)
        groups = self.index.repeat([len(t) for t in tables])
        levels = [groups.get_level_values(i) for i in range(groups.nlevels)]
        return table.set_axis(pd.MultiIndex.from_arrays([*levels, table.index], names=[*self.names, table.index.name]))

    def predict(self, name: str, newdata: Any = None, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        return self.tabulate(lambda fit: fit.predict(name, newdata, level, method), same_rows=newdata is not None)

    def tabulate(self, table_of: Callable[[Maximum], pd.DataFrame], same_rows: bool = True) -> pd.DataFrame:
        """A block for each fit, which is empty for one that cannot give it."""
        tables, refusals = {}, {}
        for key, fit in self.fittable.items():
            try:
                tables[key] = table_of(fit)
            except DataError as error:  # a level or a parameter that this fit lacks must not stop the rest
                refusals[key] = error
        if refusals:
            first = next(iter(refusals.values()))
            if not tables:
                raise first
            warn(f"The rows of {first_few([repr(key) for key in refusals])} are left empty. {first}", DataWarning)
        rows = next(iter(tables.values())).index if same_rows and tables else [0]
        return self._blocks([tables.get(key, pd.DataFrame(np.nan, rows, COLUMNS)) for key in self.fits])

    def summary(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        def table_of(fit: Maximum) -> pd.DataFrame:
            table = fit.tabulate([fit.bound.coefficients, *fit.bound.listed()], level, method)
            table = table if len(table) else pd.DataFrame(np.nan, [""], COLUMNS)
            return table.assign(status=fit.status).rename_axis("quantity")

        return self._blocks([table_of(fit) for fit in self.fits.values()]).assign(**self.counts())

    def saved_form(self) -> Form:
        return Form("groups", fits=self.fits, names=self.names)
